"""Unequal MTUs and jumbo frames: a copy arrives whole or in fragments, or is counted."""
import socket
import struct

import pytest

from cbtnet import check_delivery, measure, wait_equal
from cbtnet.packets import ROUTER_ALERT, UDP, checksum
from cbtnet.traffic import HEADER, PORT, assert_exact, new_burst

UDP_SEGMENT = 103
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


def fragmentable(source, group, size):
    sender = source.sender(group, size=size)
    source.family.set_dont_fragment(sender.socket, False)
    return sender


@pytest.mark.needs_tc
def test_only_the_small_links_get_fragments(net, group):
    router, source, receivers = unequal_star(net, group, 1500, 576, 1500, 1280, 1500)
    wires = [receiver.node.on().capture() for receiver in receivers]
    assert_exact(measure([fragmentable(source, group, 1471)], receivers, 9))
    assert [len(wire.packets(UDP)) for wire in wires] == [30, 10, 20, 10]
    assert {(receiver.size, receiver.ttl) for receiver in receivers} == {(1471, 31)}
    for wire in wires:
        assert ({packet.source_mac for packet in wire.packets(UDP)}
                == {router.on(wire.interface.link).mac})
    assert router.counter("fragmented") == 30

    # Around the sizes at which a further fragment is needed, and fragments of fragments.
    for size in (548, 549, 1096, 1100, 1101, 1252, 1253, 5000):
        assert_exact(measure([fragmentable(source, group, size)], receivers, 2))
    assert router.counter("drop_too_big") == router.counter("drop_output_failed") == 0


@pytest.mark.vm
def test_later_fragments_keep_only_the_copied_options(tc_net, group):
    _, source, receivers = unequal_star(tc_net, group, 1500, 576)
    wire, sender = receivers[0].node.on().capture(), fragmentable(source, group, 1400)
    sender.socket.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS,
                             RECORD_ROUTE + NO_OPERATION + ROUTER_ALERT)
    assert_exact(measure([sender], receivers, 0))
    first, *later = [packet.header for packet in wire.packets(UDP)]
    assert first[20:22] == RECORD_ROUTE[:2] and first.endswith(ROUTER_ALERT)
    assert [header[20:] for header in later] == [8 * NO_OPERATION + ROUTER_ALERT] * 2
    assert {checksum(header) for header in (first, *later)} == {0}


def test_segmented_buffer_is_measured_by_its_datagrams(tc_net, group):
    router, source, (small, large) = unequal_star(tc_net, group, 1500, 1280, 1500)
    sender = fragmentable(source, group, 0)
    for size, audience in ((1252, [small, large]), (1253, [large])):
        burst = new_burst()
        sender.socket.sendmsg([HEADER.pack(burst, number).ljust(size) for number in range(8)],
                              [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", size))], 0,
                              (group, PORT))
        for receiver in audience:
            wait_equal(lambda: receiver.copies(burst), dict.fromkeys(range(8), 1), "the copies")
    assert not small.copies(burst)
    assert router.counter("drop_too_big") == 8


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


def test_jumbo_frames_from_the_start(tc_net, group):
    router, source, receivers = unequal_star(tc_net, group, 9000, 9000, 8000, 1500)
    wire = receivers[0].node.on().capture()
    assert_exact(measure([fragmentable(source, group, 8972)], receivers, 9))
    assert [len(packet.payload) for packet in wire.packets(UDP)] == [8980] * 10
    assert router.counter("drop_too_big") == router.counter("drop_output_failed") == 0


def test_link_that_cannot_have_xdp_at_its_mtu_says_so(auto_net, group):
    router = auto_net.router("router")
    auto_net.core(router)
    source, member = (auto_net.host(name, router, mtu=9000) for name in ("source", "member"))
    for interface in router.interfaces.values():
        interface.options["datapath"] = "xdp"
    auto_net.start()
    check_delivery([source.sender(group, size=8972)], [member.join(group)])
    for row in router.show("interfaces"):
        assert row["datapath"] == "tc" and "MTU" in row["datapath_reason"]
    router.stop()
