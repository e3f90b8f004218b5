"""Multicast router discovery (RFC 4286)."""
import struct

from cbtnet import check_delivery, wait_until
from cbtnet.packets import IGMP, checksum, with_checksum

ADVERTISEMENT, SOLICITATION, TERMINATION = 0x30, 0x31, 0x32
ALL_SNOOPERS, ALL_ROUTERS = "224.0.0.106", "224.0.0.2"


def test_snooping_switch_finds_a_dr_that_is_not_the_querier(net, group):
    querier, dr = net.routers("querier", "dr")
    lan = net.lan("lan", querier, dr, snooping=True)
    lan.prefer(dr)
    dr.on(lan).options["querier"] = "off"
    net.core(dr)
    near, far = net.host("near", lan), net.host("far", dr)
    net.build()
    # Unknown groups are then sent to router ports alone.
    net.switch.ip(f"link set {dr.on(lan).port} type bridge_slave mcast_flood off")
    net.start()
    wait_until(lambda: dr.on(lan).port in net.switch.run("bridge", "-d", "mdb", "show").partition(
        "router ports")[2], "the switch to find the DR")
    check_delivery([near.sender(group)], [far.join(group)])


def test_advertisements_start_answer_and_end(tc_net):
    tc_net.timers["query-interval"] = 25
    router = tc_net.router("router")
    host = tc_net.host("host", router)
    tc_net.build()
    wire = host.on().capture()
    tc_net.start()
    wire.wait(IGMP, 3, kind=ADVERTISEMENT)
    for packet in wire.packets(IGMP, kind=ADVERTISEMENT):
        assert (packet.destination, packet.ttl, packet.header[20]) == (ALL_SNOOPERS, 1, 0x94)
        assert checksum(packet.payload) == 0
        interval, query_interval, robustness = struct.unpack("!xBxxHH", packet.payload)
        assert (interval, robustness) == (query_interval * 4 // 25, 2)

    # Periodic ones would take longer than the wait allows.
    for _ in range(4):
        wire.clear()
        host.on().inject(IGMP, ALL_ROUTERS, with_checksum(bytes([SOLICITATION, 0, 0, 0])))
        wait_until(lambda: wire.packets(IGMP, kind=ADVERTISEMENT), "an answer", 3)
    router.stop()
    wire.wait(IGMP, kind=TERMINATION, destination=ALL_SNOOPERS)
