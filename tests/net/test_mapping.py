"""Members' routers and senders' routers map each group to the same core."""
import collections
import contextlib
import types

import pytest

from cbtnet import Stream, check_delivery, wait_equal
from cbtnet.packets import UDP
from cbtnet.traffic import new_burst
from scene import on_tree


def in_use(router):
    return {(row["group"], row["core"], row["origin"])
            for row in router.show("cores") if row["in_use"]}


def cores_of(router):
    return {row["group"]: row["core"] for row in router.show("groups") if row["state"] == "on-tree"}


def choice(router, group):
    """The rule that `why` gives for the group's core, and that core."""
    finding = router.daemon.ask(f"why {group}")[0]
    return finding["reason"], finding["text"].split()[4].rstrip(":")


def await_mappings(net, expected):
    for router in net.running_routers:
        wait_equal(lambda: in_use(router), expected, f"the mappings of {router}")


def await_learned(net, cores):
    await_mappings(net, {(net.family.all_groups, core.address, "bootstrap") for core in cores})


def spread_groups(family, count):
    """The hash gives the first core under 3% of groups. It gets some of these in each family."""
    return [family.group(0x60000 + number * 0x280) for number in range(count)]


def build_star(net):
    """outsider - edge - hub - leaf - member, with three cores around the hub, which is the BSR."""
    net.timers.update({"bootstrap-interval": 0.6, "core-advertise-interval": 0.6})
    hub, edge, leaf, *cores = net.routers("hub", "edge", "leaf", "one", "two", "three")
    for router in edge, leaf, *cores:
        net.link(hub, router)
    net.host("outsider", edge)
    net.host("member", leaf)
    hub.statements = [f"candidate-bsr {hub.address}"]
    for core in cores:
        core.statements = [f"candidate-core {core.address}"]
    return types.SimpleNamespace(**net.nodes, cores=cores)


@pytest.fixture
def star(tc_net):
    return build_star(tc_net)


def test_the_first_packet_to_each_new_group_arrives(net):
    star, groups = build_star(net), spread_groups(net.family, 48)
    star.leaf.statements = [f"join {group} interface member" for group in groups]
    net.start()
    await_learned(net, star.cores)
    wait_equal(lambda: cores_of(star.leaf), {each: choice(star.edge, each)[1] for each in groups},
               "the trees")
    shares = collections.Counter(cores_of(star.leaf).values())
    assert len(shares) == 3
    wire = star.member.on().capture()
    for group in groups:
        star.outsider.sender(group).send(new_burst(), [0])

    wait_equal(lambda: sorted(each.destination for each in wire.packets(UDP)), sorted(groups),
               "one packet of each group")
    assert {core.address: core.counter("decapsulated") for core in star.cores} == shares
    assert star.edge.show("groups") == []


def test_only_the_groups_of_a_withdrawn_core_move(tc_net, star):
    groups, (leaving, *staying) = spread_groups(tc_net.family, 16), star.cores
    tc_net.start()
    await_learned(tc_net, star.cores)
    flows = {group: (star.outsider.sender(group), star.member.join(group)) for group in groups}
    wait_equal(lambda: on_tree(star.leaf), len(groups), "the trees")
    before = cores_of(star.leaf)
    kept = {group: core for group, core in before.items() if core != leaving.address}
    assert len(set(before.values())) == 3

    with contextlib.ExitStack() as streams:
        for sender, receiver in map(flows.get, kept):
            streams.enter_context(Stream(sender, [receiver]))
        leaving.statements = []
        leaving.reload()
        await_learned(tc_net, staying)
        check_delivery(*zip(*(flows[group] for group in before.keys() - kept.keys())), count=10)
    after = cores_of(star.leaf)
    assert after.keys() == before.keys() and kept.items() <= after.items()
    assert leaving.address not in after.values()


def test_precedence_of_static_and_learned_ranges(tc_net, family, star):
    wide, narrow = family.group_range(-0x10000, 24), family.group_range(0, 16)
    one, two, three = star.cores
    tc_net.core(one, wide)
    tc_net.core(one, narrow)
    one.statements = []
    two.statements = [f"candidate-core {two.address} group {wide} priority 5"]
    three.statements = [f"candidate-core {three.address} group {wide} priority 6"]
    pinned, covered = family.group(1), family.group(0x10001)
    tc_net.start()
    senders = [star.outsider.sender(group) for group in (pinned, covered)]
    receivers = [star.member.join(group) for group in (pinned, covered)]

    def expect(core, origin, reason):
        await_mappings(tc_net, {(narrow, one.address, "static"),
                                (wide, core.address, origin)})
        wait_equal(lambda: choice(star.leaf, covered), (reason, core.address), "the reason")
        check_delivery(senders, receivers, count=10)
        assert cores_of(star.leaf) == {pinned: one.address, covered: core.address}

    expect(two, "bootstrap", "core-by-priority")
    assert [(row["origin"], row["priority"], row["in_use"], row["expires"] is None)
            for row in star.leaf.show("cores")] == [
        ("static", None, True, True), ("bootstrap", 5, True, False),
        ("bootstrap", 6, False, False), ("static", None, False, True)]
    assert star.leaf.show("cores")[1]["bsr"]["address"] == star.hub.address
    for router, ending in (star.hub, "this router"), (star.leaf, "expires in"):
        assert f"BSR: {star.hub.address}, priority 64, {ending}" in router.daemon.ctl("sh", "cores")
    assert {f'cbtd_core_in_use{{core="{two.address}",range="{wide}",origin="bootstrap"}} 1',
            f'cbtd_bsr_known{{family="{family}"}} 1', f'cbtd_bsr_elected{{family="{family}"}} 0',
            } <= set(star.leaf.daemon.ctl("metrics").splitlines())

    with Stream(senders[0], receivers[:1]):
        for leaving, *outcome in (two, three, "bootstrap"), (three, one, "static"):
            leaving.statements = []
            leaving.reload()
            expect(*outcome, "core-by-range")
