"""Point-to-point, non-multicast and passive links, and cores that are not told that they are."""
import pytest

from cbtnet import check_delivery, wait_equal
from cbtnet.packets import CBT, Cbt
from scene import chain


def exchange_both_ways(one, other, group):
    receivers = [one.join(group), other.join(group)]
    check_delivery([one.sender(group), other.sender(group)], receivers)
    return receivers


def test_point_to_point_links_hold_no_election(net, group):
    core, middle, leaf, source, member = chain(net, "core", "middle", "leaf", point_to_point=True)
    net.build()
    wire = middle.on(net.links["middle-leaf"]).capture()
    net.start()

    _, receiver = exchange_both_ways(source, member, group)
    assert middle.branch(group) == ("core-middle", {"middle-leaf"})
    receiver.leave()
    wait_equal(lambda: net.tree(group), {"core": (None, {"source"})}, "the tree")
    assert wire.packets(CBT, kind=Cbt.JOIN_ACK)
    assert net.links["middle-leaf"].drs() == []
    # A HELLO here only shows that the peer is a router; preference 0 would claim the DR role.
    assert all(hello.payload[4] != 0 for hello in wire.packets(CBT, kind=Cbt.HELLO))


def test_control_is_unicast_on_a_link_without_multicast(net, group):
    core, leaf, source, member = chain(net, "core", "leaf", multicast=False)
    link = net.links["core-leaf"]
    net.build()
    wire = core.on(link).capture()
    net.start()

    _, receiver = exchange_both_ways(source, member, group)
    wire.wait(CBT, kind=Cbt.ECHO_REPLY)
    receiver.leave()
    wait_equal(lambda: net.tree(group), {"core": (None, {"source"})}, "the tree")
    assert {packet.kind for packet in wire.packets(CBT)} >= {
        Cbt.JOIN_REQUEST, Cbt.JOIN_ACK, Cbt.ECHO_REQUEST, Cbt.ECHO_REPLY, Cbt.QUIT}
    assert ({packet.destination for packet in wire.packets(CBT)}
            == {interface.link_address for interface in link.interfaces})


@pytest.mark.parametrize("address", ["loopback", "interface"])
def test_core_need_not_be_told_that_it_is_one(net, group, address):
    core, middle, leaf, source, member = chain(net, "core", "middle", "leaf")
    outsider = net.host("outsider", net.router("edge"))
    net.link(core, net.nodes["edge"])
    if address == "interface":
        net.cores = [f"core {core.on(source.link).address}"]
    core.cores = middle.cores = []
    net.start()

    check_delivery([source.sender(group), outsider.sender(group)], [member.join(group)])
    assert core.branch(group) == (None, {"core-middle"})


def test_each_range_of_groups_has_its_own_core(net, family):
    one, other, source, member = chain(net, "one", "other")
    general, special = family.group(1), family.group(2)
    net.core(other, family.host_prefix(special))
    net.start()

    exchange_both_ways(source, member, general)
    exchange_both_ways(source, member, special)
    assert one.branch(general) == (None, {"source", "one-other"})
    assert one.branch(special) == ("one-other", {"source"})
