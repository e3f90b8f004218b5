"""Multicast router discovery (RFC 4286)."""
import struct

from cbtnet import TIMERS, Stream, check_delivery, hold, wait_until
from cbtnet.packets import UDP, with_checksum


def test_snooping_switch_finds_a_dr_that_is_not_the_querier(net, group):
    querier, dr, late = net.routers("querier", "dr", "late")
    lan = net.lan("lan", querier, dr, late, snooping=True)
    lan.prefer(dr)
    dr.on(lan).options["querier"] = late.on(lan).options["querier"] = "off"
    net.core(dr)
    near, bystander, far = net.host("near", lan), net.host("bystander", lan), net.host("far", dr)
    net.start(querier, dr)
    sender, receiver, wire = near.sender(group), far.join(group), bystander.on().capture()

    def reaches_router_ports_alone():
        wire.clear()
        check_delivery([sender], [receiver], 5)
        return not wire.packets(UDP)

    wait_until(reaches_router_ports_alone, "the switch to stop flooding")
    assert dr.on(lan).port in net.switch.run("bridge", "-d", "mdb", "show").partition(
        "router ports")[2]

    def has_one_dr():
        assert lan.drs() == [dr]

    # On this port it acts as a switch without router discovery. That floods 224.0.0.15, but sends
    # IPv6's group of CBT routers only to those who report it (RFC 4541 sections 2.1.2 and 3).
    net.switch.ip(f"link set {late.on(lan).port} type bridge_slave mcast_router 0")
    with Stream(sender, [receiver]):
        late.start()
        hold(has_one_dr, 3 * TIMERS["holdtime"])
    assert querier.counter("encapsulated") == late.counter("encapsulated") == 0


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
