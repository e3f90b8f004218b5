"""The CBT data header: where non-member senders enter the tree, and relaying between neighbours."""
import socket
import struct

import pytest

from cbtnet import check_delivery, measure, wait_equal
from cbtnet.packets import CBT, UDP_HEADER_SIZE, checksum
from cbtnet.traffic import HEADER, PORT, assert_exact, new_burst
from cloud import attach, pair_up, talk
from scene import fragmentable

pytestmark = pytest.mark.full_matrix

UDP_SEGMENT = 103


def start(net):
    for router in net.cbt_routers:
        router.statements.append("encap cbt")
    net.start()


def taken_in(*routers):
    return [router.counter("decapsulated") for router in routers]


def assert_segments_arrive(sender, receivers):
    burst = new_burst()
    datagrams = [HEADER.pack(burst, number).ljust(100) for number in range(5)]
    sender.socket.sendmsg(datagrams, [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", 100))], 0,
                          (sender.group, PORT))
    for receiver in receivers:
        wait_equal(lambda: dict(receiver.copies(burst)), dict.fromkeys(range(5), 1), "the segments")


def test_packets_enter_at_the_first_on_tree_router(net, family, group):
    """outsider - edge - middle - lan - entry - core, with members at the last three."""
    core, entry, middle, edge = net.routers("core", "entry", "middle", "edge")
    net.core(core)
    net.link(core, entry)
    lan = net.lan("lan", entry, middle)
    lan.prefer(entry)
    way_in = net.link(middle, edge)
    outsider = net.host("outsider", edge)
    hosts = [net.host("passed", lan), net.host("near", entry), net.host("far", core)]
    start(net)
    receivers = [host.join(group) for host in hosts]
    sender = outsider.sender(group, ttl=10)
    check_delivery([sender], receivers)

    wire = middle.on(way_in).capture()
    before = taken_in(middle, entry, core)
    assert_exact(measure([sender], receivers, 29))
    assert taken_in(middle, entry, core) == [before[0], before[1] + 30, before[2]]
    assert [receiver.ttl for receiver in receivers] == [8, 8, 7]
    assert set(net.tree(group)) == {"core", "entry"}
    addresses = b"".join(map(family.pack, (group, core.address, outsider.address)))
    size = 12 + len(addresses)
    tunnelled = [packet for packet in wire.packets(CBT) if packet.destination == core.address]
    assert len(tunnelled) == 30
    for packet in tunnelled:
        header = packet.payload[:size]
        assert header[:4] + header[6:] == bytes([0x10, 0xff, size, 17, 9, 0]) + addresses + bytes(4)
        assert checksum(header) == 0 and len(packet.payload) == size + 8 + sender.size

    for size, options in ((HEADER.size, False), (family.udp_payload(1500), False), (64, True),
                          (4000, False)):
        shaped = fragmentable(outsider, group, receivers, size)
        family.set_options(shaped.socket, options)
        assert_exact(measure([shaped], receivers))
        assert {receiver.size for receiver in receivers} == {size}

    # Once the router has left the tree, the same packets go on to the core.
    receivers.pop(0).leave()
    receivers.pop(0).leave()
    wait_equal(lambda: entry.branch(group), None, "the entry's branch")
    before = taken_in(entry, core)
    assert_exact(measure([sender], receivers, 9))
    assert taken_in(entry, core) == [before[0], before[1] + 10]

    # No daemon has seen a data packet, as control or as anything else.
    for router in net.cbt_routers:
        refusals = {name: count for name, count in router.counters().items()
                    if name.startswith(("cbt_", "ip_", "drop_control_"))}
        assert "cbt_bad_version" in refusals and not any(refusals.values())


def test_the_senders_own_lan_gets_no_second_copy(tc_net, group):
    """The DR's way to the core crosses the sender's LAN, to a router that is on the tree."""
    net = tc_net
    core, entry, edge = net.routers("core", "entry", "edge")
    net.core(core)
    net.link(core, entry)
    lan = net.lan("lan", entry, edge)
    lan.prefer(edge)
    outsider, beside = net.host("outsider", lan), net.host("beside", lan)
    hosts = [net.host("near", entry), net.host("far", core)]
    start(net)
    sender, receivers = outsider.sender(group), [host.join(group) for host in hosts]
    check_delivery([sender], receivers)
    before = entry.counter("decapsulated")
    assert_exact(measure([sender], receivers, 9))
    assert entry.counter("decapsulated") == before + 10

    # A buffer of many datagrams goes as IP-in-IP, and so by way of the core.
    before = core.counter("decapsulated")
    assert_segments_arrive(sender, receivers)
    assert core.counter("decapsulated") == before + 5

    # A member there puts the LAN on the tree, and nothing is tunnelled any more.
    receivers.append(beside.join(group))
    wait_equal(lambda: entry.branch(group), ("core-entry", {"near", "lan"}), "the entry's branch")
    check_delivery([sender], receivers)
    before = edge.counter("encapsulated")
    assert_exact(measure([sender], receivers))
    assert edge.counter("encapsulated") == before


def test_a_hub_rewraps_what_was_left_to_offload(tc_net, family, group):
    """Packets come in IP-in-IP, and leave under the header, which has less room."""
    hub, left, right = routers = tc_net.routers("hub", "left", "right")
    cloud = tc_net.router("cloud", cbt=False)
    for router in routers:
        attach(router, cloud)
    pair_up(left, hub, up="encap ipip")
    pair_up(right, hub, down="encap cbt")
    tc_net.core(hub)
    hosts = [tc_net.host(f"at-{router}", router) for router in routers]
    tc_net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers, 5)
    assert_segments_arrive(senders[1], receivers)
    fills_ip_in_ip = 2 * family.udp_payload(1500) - 1500 + UDP_HEADER_SIZE
    for size in HEADER.size, fills_ip_in_ip, 4000:
        assert_exact(measure([fragmentable(hosts[1], group, receivers, size)], receivers, 5))


def test_senders_off_the_tree_need_no_route_across_the_cloud(net, family, group):
    """leaf - edge ~~ relay ~~ hub - core. The cloud knows only the routers' outer addresses."""
    core, hub, relay, edge, leaf = net.routers("core", "hub", "relay", "edge", "leaf")
    cloud = net.router("cloud", cbt=False)
    for router in hub, relay, edge:
        attach(router, cloud)
    net.link(core, hub, mtu=1400)
    net.link(edge, leaf)
    pair_up(edge, relay, core)
    pair_up(relay, hub, core, up="encap cbt")
    leaf.statements.append("encap cbt")
    cloud.route(core, None)
    relay.route(core, None)
    net.core(core)
    hosts = [net.host(f"at-{router}", router) for router in (core, relay, edge, leaf)]
    net.start()
    senders, receivers = [host.sender(group, ttl=10) for host in hosts[1:]], [hosts[0].join(group)]
    check_delivery(senders, receivers, 5)
    assert set(net.tree(group)) == {"core"}
    assert_exact(measure(senders[-1:], receivers, 5))
    assert receivers[0].ttl == 5
    # The hub has to cut up what came to it by a tunnel.
    for size in 1380, 4000:
        assert_exact(measure([fragmentable(hosts[2], group, receivers, size)], receivers, 5))

    receivers.append(hosts[1].join(group))
    check_delivery(senders, receivers, 5)
    before = taken_in(relay, core)
    assert_exact(measure(senders[1:], receivers, 4))
    assert taken_in(relay, core) == [before[0] + 10, before[1]]
