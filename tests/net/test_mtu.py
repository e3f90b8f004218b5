"""Unequal MTUs and jumbo frames: a copy arrives whole or in fragments, or is counted."""
import socket
import struct
import time

import pytest

from cbtnet import check_delivery, measure, wait_equal, wait_until
from cbtnet.packets import ICMPV6, PACKET_TOO_BIG, ROUTER_ALERT, UDP, Packet, checksum
from cbtnet.traffic import HEADER, PORT, assert_exact, new_burst
from scene import chain, fragmentable

pytestmark = pytest.mark.full_matrix

UDP_SEGMENT = 103
TOO_BIG_RATE, TOO_BIG_BURST = 10, 10
NO_OPERATION = b"\x01"
RECORD_ROUTE = b"\x07\x07\x04" + bytes(4)


def unequal_star(net, group, source_mtu, *mtus):
    router = net.router("router")
    net.core(router)
    hosts = [net.host(f"member{number}", router, mtu=mtu) for number, mtu in enumerate(mtus)]
    source = net.host("source", router, mtu=source_mtu)
    net.start()
    receivers = [host.join(group) for host in hosts]
    check_delivery([source.sender(group)], receivers, 1)
    return router, source, receivers


@pytest.mark.ipv4_only
@pytest.mark.needs_tc
def test_only_the_small_links_get_fragments(net, group):
    router, source, receivers = unequal_star(net, group, 1500, 576, 1500, 1280, 1500)
    wires = [receiver.node.on().capture() for receiver in receivers]
    assert_exact(measure([fragmentable(source, group, receivers, 1471)], receivers, 9))
    assert [len(wire.packets(UDP)) for wire in wires] == [30, 10, 20, 10]
    assert {(receiver.size, receiver.ttl) for receiver in receivers} == {(1471, 31)}
    for wire in wires:
        assert ({packet.source_mac for packet in wire.packets(UDP)}
                == {router.on(wire.interface.link).mac})
    assert router.counter("fragmented") == 30

    # Around the sizes at which a further fragment is needed, and fragments of fragments.
    for size in (548, 549, 1096, 1100, 1101, 1252, 1253, 5000):
        assert_exact(measure([fragmentable(source, group, receivers, size)], receivers, 2))
    assert router.counter("drop_too_big") == router.counter("drop_output_failed") == 0


def reported_mtus(wire):
    return [int.from_bytes(packet.payload[4:8], "big")
            for packet in wire.packets(ICMPV6, kind=PACKET_TOO_BIG)]


@pytest.mark.ipv6_only
@pytest.mark.needs_tc
@pytest.mark.vm
def test_packet_too_big_makes_the_sender_fragment(net, group):
    """RFC 4443 section 3.2. The second narrow link is behind a router that is not the sender's."""
    core, leaf, source, member = chain(net, "core", "leaf")
    narrow, narrower = net.host("narrow", core, mtu=1400), net.host("narrower", leaf, mtu=1280)
    net.start()
    receivers, wire = [member.join(group)], source.on().capture()
    sender = source.sender(group, size=1452)
    check_delivery([sender], receivers, 1)

    for host, router in (narrow, core), (narrower, leaf):
        receivers.append(host.join(group))
        check_delivery([source.sender(group)], receivers, 1)
        wire.clear()
        burst = sender.emit(1)
        error, = wire.wait(ICMPV6, kind=PACKET_TOO_BIG)
        assert error.is_intact and error.destination == source.address
        assert error.source in {router.address,
                                *(each.address for each in router.interfaces.values())}
        quoted = Packet.parse(error.payload[8:])
        assert (quoted.source, quoted.destination) == (source.address, group)
        assert len(error.header + error.payload) <= 1280

        assert_exact(measure([sender], receivers, 9))
        assert {receiver.size for receiver in receivers} == {1452}
        assert [len(each.copies(burst)) for each in receivers] == [1] * (len(receivers) - 1) + [0]
        assert reported_mtus(wire) == [host.link.mtu]
        assert router.counter("drop_too_big") == 1


@pytest.mark.ipv6_only
def test_packet_too_big_is_rate_limited_and_names_the_narrowest_link(tc_net, family, group):
    router, source, (wide, *_) = unequal_star(tc_net, group, 1500, 1500, 1400, 1280, 1350)
    wire, sender = source.on().capture(), source.sender(group, size=1452)
    family.set_dont_fragment(sender.socket, True)
    began = time.monotonic()
    assert_exact(measure([sender], [wide], 1999))
    allowed = TOO_BIG_BURST + TOO_BIG_RATE * (time.monotonic() - began)
    assert router.counter("drop_too_big") == 3 * 2000
    answers = 2000 - router.counter("too_big_rate_limit")
    assert TOO_BIG_BURST <= answers <= allowed
    wait_equal(lambda: reported_mtus(wire), [1280] * answers, "the MTUs reported")
    assert router.counter("too_big_answered") == answers

    wire.clear()
    wait_until(lambda: sender.emit(1) and reported_mtus(wire), "the allowance to return")


@pytest.mark.ipv4_only
@pytest.mark.vm
def test_later_fragments_keep_only_the_copied_options(tc_net, group):
    _, source, receivers = unequal_star(tc_net, group, 1500, 576)
    wire, sender = receivers[0].node.on().capture(), fragmentable(source, group, receivers, 1400)
    sender.socket.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS,
                             RECORD_ROUTE + NO_OPERATION + ROUTER_ALERT)
    assert_exact(measure([sender], receivers, 0))
    first, *later = [packet.header for packet in wire.packets(UDP)]
    assert first[20:22] == RECORD_ROUTE[:2] and first.endswith(ROUTER_ALERT)
    assert [header[20:] for header in later] == [8 * NO_OPERATION + ROUTER_ALERT] * 2
    assert {checksum(header) for header in (first, *later)} == {0}


def test_segmented_buffer_is_measured_by_its_datagrams(tc_net, family, group):
    router, source, (small, large) = unequal_star(tc_net, group, 1500, 1280, 1500)
    sender, fitting = fragmentable(source, group, [large], HEADER.size), family.udp_payload(1280)
    for size, audience in (fitting, [small, large]), (fitting + 1, [large]):
        burst = new_burst()
        sender.socket.sendmsg([HEADER.pack(burst, number).ljust(size) for number in range(8)],
                              [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", size))], 0,
                              (group, PORT))
        for receiver in audience:
            wait_equal(lambda: receiver.copies(burst), dict.fromkeys(range(8), 1), "the copies")
    assert not small.copies(burst)
    assert router.counter("drop_too_big") == 8


@pytest.mark.any_family
def test_chained_gro_is_named_as_unsupported(tc_net, group):
    router, *_ = unequal_star(tc_net, group, 1500, 1500)
    assert "rx-gro-list" not in router.daemon.log()
    router.run("ethtool", "-K", "source", "gro", "on", "rx-gro-list", "on")
    wait_equal(lambda: router.daemon.log().count("source: with rx-gro-list"), 1, "the warning")


def test_datagrams_merged_on_arrival_leave_as_they_were_sent(tc_net, group):
    router, source, receivers = unequal_star(tc_net, group, 1500, 1500, 1500)
    router.run("ethtool", "-K", "source", "gro", "on", "rx-udp-gro-forwarding", "on")
    # The sender's kernel then cuts the buffer itself, and the pieces arrive in one batch.
    source.run("ethtool", "-K", "source", "tx-udp-segmentation", "off", "tso", "off")
    sent, arrived = source.on().capture(), router.on(source.link).capture()
    before, burst = router.group(group)["packets"], new_burst()
    source.sender(group).socket.sendmsg(
        [HEADER.pack(burst, number).ljust(1000) for number in range(8)],
        [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", 1000))], 0, (group, PORT))
    for receiver in receivers:
        wait_equal(lambda: receiver.copies(burst), dict.fromkeys(range(8), 1), "the copies")
        assert (receiver.size, receiver.ttl) == (1000, 31)
    assert len(arrived.packets(UDP)) < len(sent.packets(UDP)) == 8
    assert router.group(group)["packets"] == before + 8


def test_jumbo_frames_from_the_start(tc_net, family, group):
    router, source, receivers = unequal_star(tc_net, group, 9000, 9000, 8000, 1500)
    wire, size = receivers[0].node.on().capture(), family.udp_payload(9000)
    sender = source.sender(group, size=size)
    family.set_dont_fragment(sender.socket, True)
    assert_exact(measure([sender], receivers[:1], 9))
    assert [len(packet.header + packet.payload) for packet in wire.packets(UDP)] == [9000] * 10
    assert router.counter("drop_too_big") == 20

    sender = fragmentable(source, group, receivers, size)
    before = router.drops()
    wire.clear()
    assert_exact(measure([sender], receivers, 9))
    assert router.drops() == before
    # An IPv6 sender fragments for the narrowest link.
    assert len(wire.packets(UDP)) == (10 if family.routers_fragment else 70)


def test_link_that_cannot_have_xdp_at_its_mtu_says_so(auto_net, family, group):
    router = auto_net.router("router")
    auto_net.core(router)
    source, member = (auto_net.host(name, router, mtu=9000) for name in ("source", "member"))
    for interface in router.interfaces.values():
        interface.options["datapath"] = "xdp"
    auto_net.start()
    check_delivery([source.sender(group, size=family.udp_payload(9000))], [member.join(group)])
    for row in router.show("interfaces"):
        assert row["datapath"] == "tc" and "MTU" in row["datapath_reason"]
    router.stop()
