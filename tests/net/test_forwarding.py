"""What the data plane does to a packet, and what it counts."""
import pathlib

import pytest

from cbtnet import Stream, check_delivery, measure, wait_equal
from cbtnet.packets import UDP, UDP_HEADER_SIZE
from cbtnet.traffic import assert_exact
from scene import assert_stopped, chain, share_of_xdp, star, wait_for_fast_path

pytestmark = pytest.mark.full_matrix

# A frozen daemon's data plane goes on for this long.
LONG_LEASE = {"holdtime": 2, "hello-interval": 10, "rtx-interval": 2.5, "echo-interval": 20}


@pytest.mark.parametrize("outputs", [1, pytest.param(3, marks=pytest.mark.vm)])
def test_copies_and_counters_are_exact(net, family, group, outputs):
    router, source, hosts = star(net, outputs)
    bystander = net.host("bystander", router)
    net.start()
    sender, receivers = source.sender(group, ttl=9, size=100), [host.join(group) for host in hosts]
    check_delivery([sender], receivers)
    wait_for_fast_path(router, sender, receivers)
    wires = {host: host.on().capture() for host in (source, bystander, *hosts)}

    def counters():
        arrival, entry = router.traffic(source.link), router.group(group)
        outgoing = [router.traffic(host.link) for host in hosts]
        return {"packets": [arrival["in_packets"], entry["packets"],
                            *(each["out_packets"] for each in outgoing)],
                "bytes": [arrival["in_bytes"], entry["bytes"],
                          *(each["out_bytes"] for each in outgoing)],
                "xdp": [arrival["in_by_xdp"]], "drops": list(router.drops().values())}

    before = counters()
    assert_exact(measure([sender], receivers, 99))
    growth = {name: {new - old for old, new in zip(before[name], values)}
              for name, values in counters().items()}
    assert growth == {"packets": {100},
                      "bytes": {100 * (family.header_size + UDP_HEADER_SIZE + 100)},
                      "xdp": {100 if net.datapath == "xdp" else 0}, "drops": {0}}

    sent = wires[source].packets(UDP)
    assert [packet.source_mac for packet in sent] == [source.on().mac] * 100
    assert wires[bystander].packets(UDP) == []
    for host in hosts:
        copies = wires[host].packets(UDP)
        assert sorted(packet.payload for packet in copies) == sorted(each.payload for each in sent)
        assert ({(packet.source_mac, packet.destination_mac, packet.source, packet.ttl,
                  packet.is_intact) for packet in copies}
                == {(router.on(host.link).mac, family.group_mac(group), source.address, 8, True)})


def test_ttl_1_is_dropped_and_counted_and_ttl_2_arrives_as_1(net, group):
    router, source, member = chain(net, "router")
    net.start()
    sender, receiver = source.sender(group, ttl=2), member.join(group)
    check_delivery([sender], [receiver])
    assert receiver.ttl == 1

    burst = source.sender(group, ttl=1).emit(7)
    assert_exact(measure([sender], [receiver]))
    assert not receiver.copies(burst)
    assert router.counter("drop_ttl") == 7


@pytest.mark.parametrize("broken", [0, 1, 2])
def test_copy_that_is_too_big_does_not_stop_the_others(net, family, group, broken):
    router = net.router("router")
    hosts = [net.host(f"member{number}", router, mtu=1280 if number == broken else 1500)
             for number in range(3)]
    source = net.host("source", router)
    net.core(router)
    net.start()
    receivers = [host.join(group) for host in hosts]
    check_delivery([source.sender(group)], receivers)
    wait_for_fast_path(router, source.sender(group), receivers)

    sender = source.sender(group, size=1400)
    family.set_dont_fragment(sender.socket, True)
    del receivers[broken]
    assert_exact(measure([sender], receivers, 19))
    assert router.counter("drop_too_big") == 20


def test_dead_link_does_not_stop_the_other_copies(net, group):
    net.timers.update(LONG_LEASE)
    router, source, hosts = star(net, 3)
    net.start()
    sender, receivers = source.sender(group), [host.join(group) for host in hosts]
    check_delivery([sender], receivers)

    # The link stays in the tree for as long as the daemon cannot react.
    with router.daemon.frozen():
        hosts[0].ip("link set member0 down")
        assert_exact(measure([sender], receivers[1:]))


def test_other_members_lose_nothing_as_links_join_and_leave(net, group):
    router, source, (steady, *visitors) = star(net, 4)
    net.start()
    sender, receiver = source.sender(group), steady.join(group)
    check_delivery([sender], [receiver])

    with Stream(sender, [receiver]):
        visits = []
        for host in visitors:
            visits.append(host.join(group))
            check_delivery([source.sender(group)], visits)
        for visit in visits:
            visit.leave()
        wait_equal(lambda: router.branch(group), (None, {"member0"}), "the router's branch")


def test_no_data_crosses_the_daemons_or_the_kernels_multicast_router(net, family, group):
    net.timers.update(LONG_LEASE)
    core, leaf, source, member = chain(net, "core", "leaf")
    net.start()
    senders = [source.sender(group), member.sender(group)]
    receivers = [source.join(group), member.join(group)]
    check_delivery(senders, receivers)

    with core.daemon.frozen(), leaf.daemon.frozen():
        assert_exact(measure(senders, receivers))
    # A kernel that was built without a family's multicast router has no such setting.
    setting = pathlib.Path(f"/proc/sys/net/{family}/conf/all/mc_forwarding")
    with core.entered():
        assert not setting.exists() or setting.read_text() == "0\n"


@pytest.mark.vm
def test_auto_delivers_everything_on_default_veths(auto_net, group):
    core, leaf, source, member = chain(auto_net, "core", "leaf")
    edge = auto_net.router("edge")
    lan = auto_net.lan("lan", leaf)
    auto_net.link(core, edge)
    neighbour, outsider = auto_net.host("neighbour", lan), auto_net.host("outsider", edge)
    auto_net.start()
    assert "tx-checksumming: on" in source.run("ethtool", "-k", "source")

    members = [source, member, neighbour]
    check_delivery([host.sender(group, size=size) for host in (*members, outsider)
                    for size in (64, 1400)], [host.join(group) for host in members])
    assert {row["datapath"] for row in leaf.show("interfaces")} == {"tc"}


def test_fragments_and_options_arrive_whole_by_the_same_hook(net, family, group):
    """In IPv6 the options are a hop-by-hop and a destination header."""
    core, leaf, source, member = chain(net, "core", "leaf")
    net.start()
    receiver = member.join(group)
    check_delivery([source.sender(group)], [receiver])
    wait_for_fast_path(core, source.sender(group), [receiver])
    sent, arrived = source.on().capture(), member.on().capture()
    for size, options in (4000, False), (64, True), (4000, True):
        sender = source.sender(group, size=size)
        family.set_options(sender.socket, options)
        assert share_of_xdp(core, sender, [receiver], 20) == (net.datapath == "xdp")
        assert (receiver.size, receiver.ttl) == (size, 30)

    def beyond_the_header(wire):
        return sorted(packet.header[family.header_size:] + packet.payload
                      for packet in wire.packets(destination=group, source=source.address))

    assert beyond_the_header(arrived) == beyond_the_header(sent)
    assert len(beyond_the_header(sent)) == 21 * (3 + 1 + 3)


def test_link_local_source_is_never_forwarded(net, family, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    outsider = net.host("outsider", net.router("edge"))
    net.link(core, net.nodes["edge"])
    net.start()
    receiver, wire = member.join(group), member.on().capture()
    address = {"ipv4": "169.254.1.1", "ipv6": "fe80::99"}[family.name]
    for host, router in (source, core), (outsider, net.nodes["edge"]):
        check_delivery([host.sender(group)], [receiver])
        host.ip(f"address add {address} dev {host.link} {family.address_flags}")
        sender = host.sender(group)
        sender.socket.bind((address, 0))
        assert_stopped(sender, [receiver], router, "drop_bad_source")
    assert wire.packets(source=address) == []


@pytest.mark.ipv6_only
def test_scopes_wider_than_the_link_are_routed_and_no_others(net):
    """RFC 4291 section 2.7. The groups share their last 32 bits, and so their MAC address."""
    core, leaf, source, member = chain(net, "core", "leaf")
    net.start()
    routed = [f"ff{flags_and_scope}::1:7" for flags_and_scope in ("04", "15", "18", "0e", "1e")]
    senders, receivers = [source.sender(each) for each in routed], [*map(member.join, routed)]
    confined = ["ff10::1:7", "ff11::1:7", "ff02::1:7", "ff12::1:7", "ff32::1:7"]
    dialect = net.family.membership
    member.on().inject(dialect.protocol, dialect.report_destination, dialect.report(confined))
    check_delivery(senders, receivers, 10)
    assert {group for group, _ in leaf.members()} == set(routed)

    before = core.traffic(net.links["core-leaf"])["out_packets"]
    for group in confined:
        source.on().inject(UDP, group, bytes(UDP_HEADER_SIZE), ttl=9)
    assert_exact(measure(senders, receivers, 1))
    assert core.traffic(net.links["core-leaf"])["out_packets"] - before == 2 * len(routed)
