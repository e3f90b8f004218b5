"""Bad control packets are counted by reason, logged under a rate limit, and change no state."""
import collections

from cbtnet import Stream, check_delivery, wait_equal
from cbtnet.packets import CBT, Cbt, cbt_message, with_checksum
from scene import chain

Case = collections.namedtuple("Case", "counter payload protocol source", defaults=(CBT, None))


def corrupted(message):
    return message[:2] + bytes([message[2] ^ 0x55]) + message[3:]


def cases(family, group, core, origin):
    """Each would add a branch or a member, or take the DR role, if it were believed."""
    def join(group=group, core=core, **options):
        return cbt_message(family, Cbt.JOIN_REQUEST, group, core, origin, **options)

    dialect = family.membership
    report, prefix = dialect.older_report(group), dialect.name.lower()
    return [
        Case("drop_control_short", join()[:3]),
        Case("drop_control_short", cbt_message(family, Cbt.JOIN_REQUEST, group, core)),
        Case("drop_control_version", join(version=1)),
        Case("drop_control_type", cbt_message(family, 15, group, core, origin)),
        Case("drop_control_address_length", join(address_length=6)),
        Case("drop_control_address_length", join(address_length=20 - family.host_length // 8)),
        Case("cbt_bad_checksum", corrupted(join())),
        Case("cbt_bad_checksum", corrupted(cbt_message(family, Cbt.HELLO, tail=bytes(4)))),
        Case("cbt_bad_option", join(tail=b"\x01\x09\x00\x00")),
        Case("cbt_bad_list", cbt_message(family, Cbt.FLUSH, group, tail=b"\x01")),
        Case("cbt_bad_group", join(group=family.link_local_group)),
        Case("cbt_bad_router", join(core=group)),
        Case("cbt_bad_source", join(), source=family.stranger),
        Case("join_wildcard", join(group=family.any)),
        Case("join_wrong_core", join(core=family.stranger)),
        Case(f"{prefix}_truncated", with_checksum(report[:1] + bytes(3)), dialect.protocol),
        Case({"igmp": "igmp_bad_checksum", "mld": "icmpv6_bad_checksum"}[prefix],
             corrupted(report), dialect.protocol),
        Case(f"{prefix}_bad_group", dialect.older_report(origin), dialect.protocol),
        Case(f"{prefix}_bad_source", report, dialect.protocol, family.stranger),
    ]


def state(router):
    return (router.members(), {row["group"]: router.branch(row["group"])
                               for row in router.show("groups")},
            [(row["name"], row["dr"]) for row in router.show("interfaces")])


def test_each_fault_is_counted_by_name_and_changes_nothing(net, family, group):
    router, source, member = chain(net, "router")
    peer = net.host("peer", router)
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    state_before, counters_before = state(router), router.counters()

    def growth():
        return {name: value - counters_before[name] for name, value in router.counters().items()
                if value != counters_before[name]}

    bad = cases(family, group, router.address, peer.address)
    with Stream(sender, [receiver]):
        for case in bad:
            destination = family.all_cbt_routers if case.protocol == CBT else group
            peer.on().inject(case.protocol, destination, case.payload, source=case.source)
        wait_equal(growth, dict(collections.Counter(case.counter for case in bad)), "the counters")
    assert state(router) == state_before

    # The same path takes a sound join, so the faults alone were the reason.
    arrived = router.traffic(peer.link)["control"]["arrived"]
    peer.on().inject(CBT, family.all_cbt_routers,
                     cbt_message(family, Cbt.JOIN_REQUEST, group, router.address, peer.address))
    wait_equal(lambda: router.branch(group), (None, {"member", "peer"}), "the router's branch")
    assert router.traffic(peer.link)["control"]["arrived"] == {
        **arrived, "join_request": arrived["join_request"] + 1}


def test_flood_of_bad_packets_is_counted_in_full_and_logged_in_part(tc_net, family, group):
    router, source, member = chain(tc_net, "router")
    tc_net.start()
    lines_before = len(router.daemon.log().splitlines())
    message = corrupted(cbt_message(family, Cbt.QUIT, group, source.address))

    for batch in range(1, 11):
        source.on().inject(CBT, family.all_cbt_routers, message, copies=100)
        wait_equal(lambda: router.counter("cbt_bad_checksum"), 100 * batch, "the counter")
    lines = router.daemon.log().splitlines()[lines_before:]
    assert any("checksum" in line and source.on().link_address in line for line in lines)
    assert len(lines) < 50
