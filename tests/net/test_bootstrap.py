"""Routers learn their cores from an elected BSR, and outlive the BSR and each core."""
import pytest

from cbtnet import Stream, check_delivery, hold, wait_equal, wait_until

PERIOD = 0.6
FIRST_CORE = "priority 1"


def row_of_routers(net, period=PERIOD, **link_options):
    """`bsr` beats `spare`, and `core` beats `backup`. No tree needs a router at an end."""
    net.timers.update({"bootstrap-interval": period, "core-advertise-interval": period})
    bsr, spare, backup, leaf, core = routers = net.routers("bsr", "spare", "backup", "leaf", "core")
    for upper, lower in zip(routers, routers[1:]):
        net.link(upper, lower, **link_options)
    bsr.statements = [f"candidate-bsr {bsr.address} priority 200"]
    spare.statements = [f"candidate-bsr {spare.address}"]
    backup.statements = [f"candidate-core {backup.address}"]
    core.statements = [f"candidate-core {core.address} {FIRST_CORE}"]
    return routers, net.host("source", backup), net.host("member", leaf)


def follows(router, bsr):
    return router.daemon.log().count(f"bootstrap router ({bsr.address})")


def core_at(router, group):
    return (router.group(group) or {}).get("core")


def keeps_core(router, group, core, seconds):
    def check():
        assert core_at(router, group) == str(core.address)

    hold(check, seconds)


def flowing(net, group, source, member, core):
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    wait_equal(lambda: core_at(net.nodes["leaf"], group), str(core.address), "the best core")
    check_delivery([sender], [receiver])
    return sender, receiver


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_nothing_is_lost_with_the_bsr(net, group, end):
    (bsr, spare, _, leaf, core), source, member = row_of_routers(net)
    sender, receiver = flowing(net, group, source, member, core)
    wait_until(lambda: follows(core, bsr), "the better BSR")
    check_delivery([sender], [receiver])
    before = follows(leaf, spare)
    with Stream(sender, [receiver]):
        getattr(bsr, end)()
        wait_until(lambda: follows(leaf, spare) > before, "the next BSR")
        # Past the holdtime of what the first one said.
        keeps_core(leaf, group, core, 4 * PERIOD)


@pytest.mark.global_next_hops
@pytest.mark.parametrize("end", ["kill", "stop"])
def test_groups_leave_a_dead_core(net, group, end):
    (_, _, backup, leaf, core), source, member = row_of_routers(net)
    sender, receiver = flowing(net, group, source, member, core)
    getattr(core, end)()
    wait_equal(lambda: core_at(leaf, group), str(backup.address), "the other core")
    check_delivery([sender], [receiver])


def pair(net, period, **link_options):
    net.timers.update({"bootstrap-interval": period, "core-advertise-interval": period})
    core, leaf = net.routers("core", "leaf")
    link = net.link(core, leaf, **link_options)
    core.statements = [f"candidate-bsr {core.address}", f"candidate-core {core.address}"]
    return core, leaf, link, net.host("source", core), net.host("member", leaf)


def lengthen_period(net, *routers):
    """From then on, nothing can be learned from a periodic message."""
    net.timers["bootstrap-interval"] = 3600
    for router in routers:
        router.reload()


@pytest.mark.global_next_hops
def test_a_newcomer_is_primed(net, group):
    core, leaf, _, source, member = pair(net, PERIOD)
    sender, receiver = flowing(net, group, source, member, core)
    lengthen_period(net, leaf, core)
    leaf.stop()
    leaf.start()
    check_delivery([sender], [receiver])


def test_the_set_survives_warm_restarts(net, group):
    net.timers.update({"lease": 20, "hello-interval": 30, "echo-interval": 30})
    core, leaf, _, source, member = pair(net, PERIOD)
    sender, receiver = flowing(net, group, source, member, core)
    lengthen_period(net, leaf, core)
    with Stream(sender, [receiver]):
        for router in (leaf, core):
            router.kill()
            router.start()
            assert "warm start" in router.daemon.log()
            assert core_at(router, group) == str(core.address)


def give_key(router, link, routed):
    path = router.daemon.config_file.with_name(f"{router}.key")
    path.touch(0o600)
    path.write_text("secret".ljust(64, "x"))
    router.statements += [f"key 1 file {path}", *(["routed-key 1"] if routed else [])]
    if link:
        router.on(link).options["key"] = 1


def messages_sent(router):
    return router.show("counters")["control"]["sent"]["bootstrap"]


def test_keys_cover_both_messages(net, group):
    bsr, leaf, link, source, member = pair(net, PERIOD)
    bsr.statements = [f"candidate-bsr {bsr.address}"]
    leaf.statements = [f"candidate-core {leaf.address}"]
    give_key(bsr, link, routed=True)
    net.build()
    bsr.start()
    leaf.start()
    wait_until(lambda: follows(bsr, bsr), "a BSR")
    sent = messages_sent(bsr)
    wait_until(lambda: messages_sent(bsr) > sent + 1, "two messages")
    assert not follows(leaf, bsr)

    give_key(leaf, link, routed=False)
    leaf.reload()
    wait_until(lambda: follows(leaf, bsr), "the BSR")
    sender, receiver = source.sender(group), member.join(group)
    unsigned = bsr.counter("auth_missing")
    wait_until(lambda: bsr.counter("auth_missing") > unsigned, "an unsigned advertisement")
    assert not core_at(leaf, group)

    leaf.statements.append("routed-key 1")
    leaf.reload()
    check_delivery([sender], [receiver])


def test_candidacies_follow_reloads_and_addresses(net, family, group):
    core, leaf, _, source, member = pair(net, PERIOD)
    flowing(net, group, source, member, core)
    leaf.statements = [f"candidate-core {family.stranger} {FIRST_CORE}"]
    leaf.reload()
    assert "not standing as a candidate" in leaf.daemon.log()
    assert (f"candidate-core {family.stranger} group {family.all_groups} priority 1"
            in str(leaf.show("config")))
    keeps_core(leaf, group, core, PERIOD)

    leaf.ip(f"address add {family.stranger} dev lo")
    wait_equal(lambda: core_at(leaf, group), family.stranger, "the new core")

    core.statements[0] += f" allow {family.host_prefix(core.address)}"
    core.reload()
    wait_equal(lambda: core_at(leaf, group), str(core.address), "the allowed core")
    wait_until(lambda: core.counter("core_not_allowed"), "a refusal")
