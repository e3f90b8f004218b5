"""Multicast router discovery (RFC 4286)."""
import struct

from cbtnet import check_delivery, wait_until
from cbtnet.packets import with_checksum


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


def test_advertisements_start_answer_and_end(tc_net, family):
    dialect = family.membership
    tc_net.timers["query-interval"] = 25
    router = tc_net.router("router")
    host = tc_net.host("host", router)
    tc_net.build()
    wire = host.on().capture()
    tc_net.start()
    for packet in wire.wait(dialect.protocol, 3, kind=dialect.ADVERTISEMENT):
        assert (packet.source, packet.destination, packet.ttl) == (
            router.on().link_address, family.all_snoopers, 1)
        assert packet.has_router_alert and packet.is_intact
        interval, query_interval, robustness = struct.unpack("!xBxxHH", packet.payload)
        assert (interval, robustness) == (query_interval * 4 // 25, 2)

    # Periodic ones would take longer than the wait allows.
    for _ in range(4):
        wire.clear()
        host.on().inject(dialect.protocol, family.all_routers,
                         with_checksum(bytes([dialect.SOLICITATION, 0, 0, 0])))
        wait_until(lambda: wire.packets(dialect.protocol, kind=dialect.ADVERTISEMENT),
                   "an answer", 3)
    router.stop()
    wire.wait(dialect.protocol, kind=dialect.TERMINATION, destination=family.all_snoopers)
