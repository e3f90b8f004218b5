"""Membership, learned from the kernel's own IGMP and MLD or given in the configuration."""
import time

import pytest

from cbtnet import TIMERS, Stream, check_delivery, hold, scaled, wait_equal, wait_until
from cbtnet.packets import UDP
from scene import chain

QUICK_QUERIES = {"query-interval": 1, "query-response-interval": 0.3}
MEMBERSHIP_INTERVAL = 2 * 1 + 0.3


def speak(host, version):
    """A version's number, or "older" or "newest"."""
    dialect = host.family.membership
    dialect.force_version(host, getattr(dialect, str(version), version))


def queries(wire, **fields):
    dialect = wire.interface.family.membership
    return wire.packets(dialect.protocol, kind=dialect.QUERY, **fields)


def general_queries(wire, **fields):
    return queries(wire, destination=wire.interface.family.all_hosts, **fields)


def send_query(host, version, source=None):
    dialect = host.family.membership
    query = dialect.query(version, scaled(QUICK_QUERIES["query-response-interval"]), scaled(1))
    host.on().inject(dialect.protocol, host.family.all_hosts, query, source=source)


def test_hosts_of_each_version_stay_members_under_a_foreign_querier(net, family, group):
    dialect = family.membership
    net.timers.update(QUICK_QUERIES)
    router = net.router("router")
    source = net.host("source", router)
    queriers, hosts = {}, {}
    for version in dialect.reports:
        queriers[version] = net.host(f"querier{version}")
        lan = net.lan(f"lan{version}", queriers[version], router)
        hosts[version] = net.host(f"host{version}", lan)
        speak(hosts[version], version)
    net.core(router)
    net.start()

    def query_everyone():
        # Linux takes up to 10 s to answer an IGMPv1 query, which no timer setting shortens.
        for version, querier in queriers.items():
            send_query(querier, max(version, dialect.older))

    query_everyone()
    sender, receivers = source.sender(group), [host.join(group) for host in hosts.values()]
    check_delivery([sender], receivers)
    query_everyone()
    wires = {version: querier.on().capture() for version, querier in queriers.items()}
    with Stream(sender, receivers):
        for _ in range(round(2 * 3 * MEMBERSHIP_INTERVAL)):
            query_everyone()
            time.sleep(scaled(0.5))

    for version, wire in wires.items():
        assert ({packet.source for packet in general_queries(wire)}
                == {queriers[version].on().link_address})
        reports = wire.packets(dialect.protocol, source=hosts[version].on().link_address)
        assert {packet.kind for packet in reports} == {dialect.reports[version]}


def wait_sole_querier(wire, address):
    def last_three():
        return [packet.source for packet in general_queries(wire)][-3:]

    wire.clear()
    wait_equal(last_three, [address] * 3, "the sources of the last queries")


def test_querier_is_replaced_and_the_others_agree(net, group):
    net.timers.update(QUICK_QUERIES)
    first, second, third = net.routers("first", "second", "third")
    lan = net.lan("lan", first, second, third)
    source, member = net.host("source", third), net.host("member", lan)
    net.core(third)
    net.start()
    wire = member.on().capture()

    def queriers():
        return {router.interface_status(lan)["querier_address"] for router in lan.speakers()}

    wait_equal(queriers, {first.on(lan).link_address}, "the queriers that the routers name")
    first.stop()
    wait_sole_querier(wire, second.on(lan).link_address)
    assert queriers() == {second.on(lan).link_address}
    check_delivery([source.sender(group)], [member.join(group)])


def test_query_from_the_unspecified_address_never_wins(net, family):
    net.timers.update(QUICK_QUERIES)
    router = net.router("router")
    host = net.host("host", router)
    net.start()
    wire = host.on().capture()

    def router_goes_on_querying():
        send_query(host, family.membership.older, source=family.any)
        send_query(host, family.membership.newest, source=family.any)
        return len(general_queries(wire, source=router.on().link_address)) >= 3

    wait_until(router_goes_on_querying, "three queries from the router")
    assert router.interface_status(host.link)["querier_address"] == router.on().link_address


@pytest.mark.needs_tc
@pytest.mark.parametrize("version", ["older", "newest"])
def test_one_of_two_receivers_leaves_a_snooping_bridge(net, group, version):
    router = net.router("router")
    bridge = net.router_bridge("bridge", router)
    source, leaver, stayer = (net.host("source", router), net.host("leaver", bridge),
                              net.host("stayer", bridge))
    speak(leaver, version)
    speak(stayer, version)
    net.core(router)
    net.start()
    sender, leaving, staying = source.sender(group), leaver.join(group), stayer.join(group)
    check_delivery([sender, leaver.sender(group)], [leaving, staying, source.join(group)])
    wire = stayer.on().capture()

    with Stream(sender, [staying]):
        leaving.leave()
        wait_until(lambda: len(general_queries(wire)) >= 2, "two general queries")
    assert (group, "bridge") in router.members()


def test_querier_off_sends_no_queries_and_still_learns_members(net, group):
    router, source, member = chain(net, "router")
    router.on(member.link).options["querier"] = "off"
    net.build()
    silent, queried = member.on().capture(), source.on().capture()
    net.start()

    receiver = member.join(group)
    check_delivery([source.sender(group)], [receiver])
    assert router.members() == {(group, "member")}
    receiver.leave()
    wait_until(lambda: len(queries(queried)) >= 3, "three queries")
    assert queries(silent) == []


@pytest.mark.parametrize("version", ["older", pytest.param("newest", marks=pytest.mark.vm)])
def test_last_leave_prunes_the_branch_without_waiting_for_expiry(net, group, version):
    net.timers["query-interval"] = 100
    core, leaf, source, member = chain(net, "core", "leaf")
    speak(member, version)
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    wire = member.on().capture()

    receiver.leave()
    wait_equal(lambda: core.show("groups") + leaf.show("groups"), [], "the groups")
    assert leaf.members() == set()
    # In MLD the source is link-local whatever the group's scope (RFC 3810 section 5.1.14).
    assert ({packet.source for packet in queries(wire, destination=group)}
            == {leaf.on(member.link).link_address})
    sender.emit(10)
    wait_equal(lambda: core.counter("drop_no_tree") >= 10, True, "drops at the core")
    assert wire.packets(UDP) == []


def test_silent_member_expires(tc_net, group):
    tc_net.timers.update(QUICK_QUERIES)
    router = tc_net.router("router")
    lan = tc_net.lan("lan", router)
    member = tc_net.host("member", lan)
    tc_net.core(router)
    tc_net.start()
    member.join(group)
    wait_equal(router.members, {(group, "lan")}, "the members")

    lan.split(member)
    wait_equal(router.members, set(), "the members")
    assert router.show("groups") == []


def test_static_join_feeds_a_link_whose_hosts_never_report(net, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    leaf.statements.append(f"join {group} interface member")
    member.mute_reports()
    net.start()
    wait_equal(lambda: leaf.branch(group), ("core-leaf", {"member"}), "the leaf's branch")
    check_delivery([source.sender(group)], [member.join(group)])
    assert leaf.members() == {(group, "member")}


def test_source_list_counts_as_interest_in_the_group(net, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    net.start()
    receiver = member.join(group, source=source.address)
    check_delivery([source.sender(group)], [receiver])

    receiver.leave()
    wait_equal(leaf.members, set(), "the members")


def test_link_local_and_source_specific_groups_are_not_routed(net, family, group):
    router, source, member = chain(net, "router")
    net.start()
    unrouted = [family.link_local_group, family.source_specific_group]
    member.join(unrouted[0])
    member.join(unrouted[1], source=source.address)
    wire = member.on().capture()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    def only_the_routable_group_has_members():
        assert router.members() == {(group, "member")}

    hold(only_the_routable_group_has_members, TIMERS["holdtime"])
    for each in unrouted:
        source.sender(each).emit(10)
    check_delivery([sender], [receiver])
    assert {packet.destination for packet in wire.packets(UDP)} == {group}
    assert router.counter("drop_source_specific") == 10
