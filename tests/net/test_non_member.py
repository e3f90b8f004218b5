"""Senders whose DR is off the tree reach it through the core, by IP-in-IP (RFC 2189 section 5)."""
import socket
import types

import pytest

from cbtnet import check_delivery, measure, wait_equal, wait_until
from cbtnet.packets import UDP, ip_packet, udp_datagram
from cbtnet.traffic import PORT, assert_exact, receive
from scene import chain, fragmentable

pytestmark = pytest.mark.full_matrix


@pytest.fixture
def remote(net, group):
    """outsider - edge - plain (no CBT) - core - leaf - member, with members at both routers."""
    core, leaf, source, member = chain(net, "core", "leaf")
    edge, plain = net.router("edge"), net.router("plain", cbt=False)
    net.link(edge, plain)
    net.link(plain, core)
    outsider = net.host("outsider", edge)
    net.start()
    receivers = [source.join(group), member.join(group)]
    check_delivery([outsider.sender(group)], receivers)
    return types.SimpleNamespace(**net.nodes, receivers=receivers)


@pytest.mark.vm
def test_tunnel_crosses_a_router_without_cbt(net, remote, family, group):
    wire = remote.plain.on(net.links["edge-plain"]).capture()
    before = remote.edge.counter("encapsulated"), remote.core.counter("decapsulated")
    assert_exact(measure([remote.outsider.sender(group, ttl=10)], remote.receivers, 29))

    assert remote.edge.counter("encapsulated") - before[0] == 30
    assert remote.core.counter("decapsulated") - before[1] == 30
    assert remote.edge.show("groups") == []
    assert [receiver.ttl for receiver in remote.receivers] == [8, 7]
    tunnelled = wire.packets(family.tunnel)
    assert len(tunnelled) == 30 and wire.packets(UDP) == []
    for outer in tunnelled:
        inner = outer.inner
        assert outer.source in (remote.edge.address, remote.edge.on().address)
        assert (outer.destination, outer.dont_fragment) == (remote.core.address, False)
        assert (outer.source_mac, outer.destination_mac) == (remote.edge.on().mac,
                                                             remote.plain.on().mac)
        assert (inner.source, inner.destination, inner.ttl) == (remote.outsider.address, group, 9)
        assert outer.is_intact and inner.is_intact


def test_full_size_packets_fragments_and_options_survive_the_tunnel(remote, family, group):
    full = family.udp_payload(1500)
    shapes = [(full, False), (64, True), (full, True), (4000, False), (4000, True)]
    if family.routers_fragment:
        sender = remote.outsider.sender(group, size=full)
        family.set_dont_fragment(sender.socket, True)
        assert_exact(measure([sender], remote.receivers))
    for size, options in shapes:
        sender = fragmentable(remote.outsider, group, remote.receivers, size)
        family.set_options(sender.socket, options)
        assert_exact(measure([sender], remote.receivers))
        assert {receiver.size for receiver in remote.receivers} == {size}


@pytest.mark.ipv6_only
@pytest.mark.needs_tc
def test_tunnel_over_links_of_the_least_mtu(net, family, group):
    """No sender goes below 1280 bytes, so the tunnel must carry that (RFC 2473 section 7.1)."""
    core, edge, member, outsider = chain(net, "core", "edge", mtu=family.least_mtu)
    net.start()
    receiver = member.join(group)
    check_delivery([outsider.sender(group)], [receiver])
    for size in family.udp_payload(family.least_mtu), 4000:
        assert_exact(measure([fragmentable(outsider, group, [receiver], size)], [receiver]))


def test_first_packet_needs_no_neighbour_entry(net, remote, group):
    remote.edge.ip("neighbour flush all")
    assert_exact(measure([remote.outsider.sender(group)], remote.receivers, 10))


def test_tunnel_follows_the_route(net, remote, family, group):
    sender = remote.outsider.sender(group)
    remote.edge.route(remote.core, via=None)
    net.reroute()

    def dropped_for_want_of_a_route():
        sender.emit(1)
        return remote.edge.counter("drop_no_route")

    wait_until(dropped_for_want_of_a_route, "a drop")

    # The new way leaves by an interface that the configuration does not name.
    bypass = net.link(remote.edge, remote.leaf, name="bypass")
    remote.edge.route_overrides.clear()
    remote.edge.route(remote.core, via=remote.leaf)
    net.build()
    wire = remote.leaf.on(bypass).capture()
    check_delivery([sender], remote.receivers)
    assert len(wire.packets(family.tunnel)) >= 50


def test_sender_changes_from_tunnel_to_tree_and_back(net, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    outsider = net.host("outsider", leaf)
    net.start()
    sender, receiver = outsider.sender(group), source.join(group)

    def tunnelled_of(receivers):
        check_delivery([sender], receivers)
        before = leaf.counter("encapsulated")
        assert_exact(measure([sender], receivers, 9))
        return leaf.counter("encapsulated") - before

    assert tunnelled_of([receiver]) == 10
    visitor = member.join(group)
    assert tunnelled_of([receiver, visitor]) == 0
    visitor.leave()
    wait_equal(lambda: leaf.branch(group), None, "the leaf's branch")
    assert tunnelled_of([receiver]) == 10


def test_only_the_dr_tunnels_and_its_successor_takes_over(net, group):
    core, first, second = net.routers("core", "first", "second")
    net.link(core, first)
    net.link(core, second)
    lan = net.lan("lan", first, second)
    lan.prefer(first)
    outsider, member = net.host("outsider", lan), net.host("member", core)
    net.core(core)
    net.start()
    sender, receiver = outsider.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    assert second.counter("encapsulated") == 0 and second.counter("drop_not_dr") >= 50

    first.stop()
    check_delivery([sender], [receiver])


def test_other_ip_in_ip_is_left_alone(net, remote, family, group):
    """Unicast tunnelled to the core reaches its stack, and a tunnel through it stays whole."""
    plain, core, member = remote.plain, remote.core, remote.member
    link = net.links["plain-core"]
    datagram = udp_datagram(PORT + 1, b"not for the tree")
    for node, inner_destination in ((core, member.address), (member, group)):
        listener = node.socket(family.domain, socket.SOCK_RAW, family.tunnel)
        inner = ip_packet(UDP, remote.outsider.address, inner_destination, datagram, ttl=9)
        before = core.counter("decapsulated")
        plain.on(link).inject(family.tunnel, node.address, inner, ttl=9, to=core.on(link))
        assert receive(listener).endswith(inner)
        assert core.counter("decapsulated") == before
