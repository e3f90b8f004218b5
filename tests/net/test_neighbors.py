"""Trees across networks that carry only unicast."""
import json
import re

import pytest

from cbtnet import Stream, check_delivery, measure, wait_equal, wait_until
from cbtnet.packets import CBT, UDP, Cbt, cbt_message, ethernet_frame, ip_packet, udp_datagram
from cbtnet.traffic import HEADER, PORT, assert_exact, new_burst
from cloud import (attach, hub_and_spokes, neighbour_row, outside, pair_up, talk, wait_state,
                   wrapped)
from scene import assert_stopped, fragmentable
from test_floods import RECEIVE_BURST, flood
from test_manual import TOP, examples
from test_restart import PATIENT, hand_over, traces

pytestmark = pytest.mark.needs_tc

SECRET = "neighbour-secret-" * 3


def reasons(router, *words):
    return {row["reason"]: row for row in router.daemon.ask(" ".join(["why", *words]))}


def teardowns(*routers):
    return [router.daemon.log().count("left the tree") for router in routers]


@pytest.mark.parametrize("encap", ["ipip", "cbt"])
def test_one_tree_mixes_native_links_and_neighbours(net, family, group, encap):
    """core -- hub ~~ left, and hub ~~ right -- leaf. No route leads from left to the core."""
    core, hub, left, right, leaf = routers = net.routers("core", "hub", "left", "right", "leaf")
    near, far = net.router("near", cbt=False), net.router("far", cbt=False)
    for router, cloud in (hub, near), (left, far), (right, far):
        attach(router, cloud)
    for one, other in (near, far), (core, hub), (right, leaf):
        net.link(one, other)
    for spoke in left, right:
        pair_up(spoke, hub, core)
    for router in routers:
        router.statements.append(f"encap {encap}")
    left.route(core, None)
    net.core(core)
    hosts = [net.host(f"at-{router}", router) for router in (core, left, leaf)]
    net.start()
    assert "CBT data header" in reasons(left, group)["tunnelled"]["text"]
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers)
    assert net.tree(group) == {
        "core": (None, {"at-core", "core-hub"}),
        "hub": ("core-hub", {outside(left), outside(right)}),
        "left": (outside(hub), {"at-left"}),
        "right": (outside(hub), {"right-leaf"}),
        "leaf": ("right-leaf", {"at-leaf"}),
    }

    wire = near.on().capture()
    before = {row["name"]: row for row in hub.show("counters")["interfaces"]}
    assert_exact(measure(senders[1:2], receivers, 19))
    assert receivers[0].ttl == 29 and receivers[2].ttl == 28
    for source, destination, count in (left, hub, 20), (hub, right, 20), (hub, left, 0):
        copies = wrapped(wire, family, source=outside(source), destination=outside(destination))
        assert [packet.protocol for packet in copies] == (
            [CBT if encap == "cbt" else family.tunnel] * count)
    assert not wire.packets(UDP)
    after = {row["name"]: row for row in hub.show("counters")["interfaces"]}
    for spoke, counter in (left, "in_packets"), (right, "out_packets"):
        assert after[outside(spoke)][counter] - before[outside(spoke)][counter] == 20

    row = neighbour_row(left, outside(hub))
    assert [row[field] for field in ("state", "kind", "encap", "carrier", "address", "dr")] == [
        "up", "neighbor", encap, "left-far", outside(left), False]
    assert f"neighbor ({encap}) on left-far" in left.daemon.ctl("show", "interfaces")
    assert "it leads to the core" in left.daemon.ctl("why", group, outside(hub))
    assert (f'cbtd_interface_up{{interface="{outside(hub)}",family="{family}"}} 1'
            in left.daemon.ctl("metrics"))
    receivers[1].leave()
    wait_equal(lambda: hub.branch(group), ("core-hub", {outside(right)}), "the pruned tree")


def test_a_carrier_is_otherwise_left_alone_and_senders_need_no_branch(tc_net, family, group):
    cloud, (hub, left, right), hosts = hub_and_spokes(tc_net, "left", "right")
    right.statements.append("encap cbt")
    tc_net.build()
    wire = cloud.on().capture()
    tc_net.start()
    receiver = hosts[0].join(group)
    cloud.join(group)
    check_delivery([host.sender(group) for host in hosts[1:]], [receiver])
    assert tc_net.tree(group) == {"hub": (None, {"at-hub"})}
    assert hub.interface_status(hub.on().link)["state"] == "neighbors-only"
    assert "ALLMULTI" not in hub.run("ip", "link", "show", "hub-cloud")

    burst = cloud.sender(group).emit(5)
    check_delivery([hosts[0].sender(group)], [receiver], 5)
    assert not receiver.copies(burst) and hub.members() == {(group, "at-hub")}
    sent = [packet for packet in wire.packets() if packet.source_mac == hub.on().mac]
    assert {packet.ttl for packet in sent if packet.protocol == CBT} == {64}
    assert not [packet for packet in sent if packet.destination in (
        group, family.all_cbt_routers, family.all_hosts, family.all_snoopers)]


@pytest.mark.parametrize("datapath", ["tc", pytest.param("xdp", marks=pytest.mark.vm)])
def test_full_size_packets_and_fragments_arrive(net, family, group):
    _, routers, hosts = hub_and_spokes(net, "spoke")
    net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers, 5)
    full = family.udp_payload(1500)
    for host in hosts:
        # IPv4 is cut in spite of DF. An IPv6 sender must heed Packet Too Big.
        if family.routers_fragment:
            sender = host.sender(group, size=full)
            family.set_dont_fragment(sender.socket, True)
            assert_exact(measure([sender], receivers, 5))
        for size in full, 5000:
            assert_exact(measure([fragmentable(host, group, receivers, size)], receivers, 5))
            assert {receiver.size for receiver in receivers} == {size}


def test_a_senders_tunnel_takes_its_neighbours_encapsulation_across_reloads(net, family, group):
    _, routers, hosts = hub_and_spokes(net, "outsider", "member")
    net.cores = [f"core {outside(routers[0])}"]
    net.start()
    sender, receivers = hosts[1].sender(group), [host.join(group) for host in hosts[::2]]
    check_delivery([sender], receivers, 5)
    for encap, protocol in ("ipip", family.tunnel), ("cbt", CBT):
        with Stream(sender, receivers):
            for router in routers:
                router.statements = [re.sub(r"encap \w+", f"encap {encap}", line)
                                     for line in router.statements]
                router.reload()
        wire = routers[0].on().capture()
        assert_exact(measure([sender], receivers, 4))
        assert [packet.protocol for packet in wrapped(wire, family)] == [protocol] * 10


def test_the_routes_mtu_is_kept_to(tc_net, family, group):
    cloud, (hub, spoke), hosts = hub_and_spokes(tc_net, "spoke")
    tc_net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers, 5)
    cloud.ip("link set spoke-cloud mtu 1400")
    hub.ip(f"route add {family.host_prefix(outside(spoke))} {cloud.on().as_next_hop()} mtu 1400")
    wait_equal(lambda: neighbour_row(hub, outside(spoke))["mtu"], 1400, "the neighbour's MTU")
    wire = cloud.on().capture()
    assert_exact(measure([fragmentable(hosts[0], group, receivers, 1400)], receivers, 5))
    assert 1392 < max(len(each.header + each.payload) for each in wrapped(wire, family)) <= 1400


def test_a_carrier_becomes_a_tree_link_goes_down_and_is_released(net, family, group):
    hub, spoke, cloud = *net.routers("hub", "spoke"), net.router("cloud", cbt=False)
    lan = net.lan("lan", hub, cloud)
    hub.on().configured = False
    attach(spoke, cloud)
    pair_up(spoke, hub)
    net.core(hub)
    hosts = [net.host("at-hub", hub), net.host("at-spoke", spoke), net.host("beside", lan)]
    net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders[:2], receivers[:2], 5)
    with Stream(senders[0], receivers[:2]):
        for hub.on().configured in True, False:
            hub.reload()
            count = 2 + hub.on().configured
            check_delivery(senders[1:count], receivers[:count], 5)
    assert hub.branch(group) == (None, {"at-hub", outside(spoke)})
    assert "ALLMULTI" not in hub.run("ip", "link", "show", "lan")

    spoke.on().link.cut()
    wait_state(spoke, outside(hub), "no-route")
    assert "no-route-for-senders" in reasons(spoke, family.group(2))
    spoke.on().link.restore()
    net.reroute()
    check_delivery(senders[:2], receivers[:2], 5)

    hub.statements = []
    hub.reload()
    assert [row["name"] for row in hub.show("interfaces")] == ["at-hub"]
    assert not traces(hub, "lan")


def test_next_hops_and_their_macs_are_followed(net, family, group):
    cloud, (hub, spoke), hosts = hub_and_spokes(net, "spoke")
    spare = net.router("spare", cbt=False)
    detour = attach(hub, spare)
    net.link(spare, cloud)
    net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers, 5)

    route = family.host_prefix(outside(spoke))
    wire = spare.on().capture()
    with Stream(senders[0], receivers), Stream(senders[1], receivers):
        hub.ip(f"route add {route} {spare.on().as_next_hop()}")
        wait_equal(lambda: neighbour_row(hub, outside(spoke))["carrier"], detour.name, "the move")
        wait_until(lambda: wrapped(wire, family), "data on the detour")
    # The kernel would now choose the detour's address, which the spoke does not know.
    assert neighbour_row(hub, outside(spoke))["address"] == outside(hub)

    # The new address is announced, as a router that takes over another's does.
    spare.sysctl({f"ipv4/conf/{detour.name}/arp_notify": 1,
                  f"ipv6/conf/{detour.name}/ndisc_notify": 1})
    spare.ip(f"link set {detour.name} address 02:aa:00:00:00:01")
    check_delivery(senders, receivers)
    assert wrapped(wire, family)[-1].destination_mac == bytes.fromhex("02aa00000001")

    hub.ip(f"route replace unreachable {route}")
    wait_state(hub, outside(spoke), "no-route")
    assert "no route to it" in reasons(hub, group)["neighbor-unreachable"]["text"]
    hub.ip(f"route del {route}")
    wait_state(hub, outside(spoke), "up")
    check_delivery(senders, receivers)
    assert teardowns(hub, spoke) == [0, 0]


def test_a_source_is_learned_or_set_and_the_way_back_may_differ(tc_net, group):
    """Only the spoke says `source`, and its packets reach the hub where no route leads out."""
    cloud, (hub, spoke), hosts = hub_and_spokes(tc_net, "spoke")
    back = tc_net.link(hub, cloud, name="back")
    hub.on(back).configured = False
    cloud.route(hub, hub, back)
    hub.statements = [f"neighbor {spoke.address}"]
    spoke.statements = [f"neighbor {hub.address} source {spoke.address}"]
    tc_net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers)
    row = neighbour_row(hub, spoke.address)
    assert (row["address"], row["carrier"]) == (hub.address, "hub-cloud")

    hub.statements = [f"neighbor {spoke.address} source {outside(hub)}"]
    hub.reload()
    wait_until(lambda: "neighbor-wrong-source" in reasons(hub, group), "the hub's finding")
    hub.statements = [f"neighbor {spoke.address} source {tc_net.family.stranger}"]
    hub.reload()
    wait_state(hub, spoke.address, "no-address")


def test_an_interface_that_a_stray_message_named_is_released(tc_net, family, group):
    tc_net.timers.update({"hello-interval": 0.5})
    _, (hub, spoke), hosts = hub_and_spokes(tc_net, "spoke")
    stray = tc_net.host("stray", hub)
    hub.on(stray.link).configured = False
    tc_net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers, 5)
    stray.on().inject(CBT, outside(hub), cbt_message(family, Cbt.QUIT, family.group(2),
                                                     outside(spoke)), source=outside(spoke), ttl=60)
    wait_until(lambda: "stray: attached" in hub.daemon.log(), "the interface to be attached")
    with Stream(senders[1], receivers):
        wait_until(lambda: "stray: released" in hub.daemon.log(), "the interface to be released")
    assert not traces(hub, "stray") and hub.daemon.log().count("released") == 1


def test_a_stranger_changes_nothing_until_it_is_named(net, family, group):
    cloud, (hub, spoke, stranger), hosts = hub_and_spokes(net, "spoke", "stranger")
    naming = hub.statements.pop()
    net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders[:2], receivers[:2], 5)
    wait_until(lambda: {"unanswered", "neighbor-silent"} <= set(reasons(stranger, group)),
               "the stranger's findings")
    assert f'"neighbor {outside(stranger)}"' in reasons(stranger, group)["neighbor-silent"]["text"]
    assert outside(stranger) in reasons(hub, group)["not-neighbor"]["text"]
    assert hub.branch(group) == (None, {"at-hub", outside(spoke)})

    # The spoke is no core, so only its neighbour may tunnel to it.
    towards, burst = cloud.on(spoke.on().link), new_burst()
    for number, source in enumerate([outside(stranger), outside(hub)]):
        inner = ip_packet(UDP, hosts[2].address, group,
                          udp_datagram(PORT, HEADER.pack(burst, number)), ttl=9)
        towards.inject(family.tunnel, outside(spoke), inner, source=source, ttl=60)
    wait_until(lambda: receivers[1].copies(burst), "the neighbour's packet")
    assert receivers[1].copies(burst) == {1: 1}
    towards.inject(CBT, outside(spoke), cbt_message(family, Cbt.FLUSH, family.any),
                   source=outside(stranger), ttl=60, copies=3)
    wait_equal(lambda: spoke.counter("not_neighbor"), 3, "the refusals")

    monitor = hub.daemon.spawn_ctl("--json", "monitor")
    events = map(json.loads, monitor.stdout)
    assert next(events)["event"] == "listening"
    with Stream(senders[0], receivers[:2]), Stream(senders[1], receivers[:2]):
        hub.statements.append(naming)
        hub.reload()
        check_delivery([host.sender(group) for host in hosts], receivers, 5)
        hub.statements.pop()
        hub.reload()
        wait_until(lambda: not stranger.branch(group), "the stranger to be flushed")
    monitor.terminate()
    assert [event["event"] for event in events if event["interface"] == outside(stranger)
            and event["event"].startswith(("neighbor", "link"))] == [
        "neighbor_route", "neighbor_up", "link_down"]
    assert teardowns(hub, spoke) == [0, 0] and not neighbour_row(hub, outside(stranger))


def test_keys_boundaries_and_thresholds_are_each_neighbours_own(net, family, group):
    _, (hub, left, right), hosts = hub_and_spokes(net, "left", "right")
    scoped = family.group(2)
    key = net.workspace.path / "key"
    key.touch(0o600)
    key.write_text(SECRET)
    hub.statements[0] += " key 1"
    hub.statements[1] += f" boundary {family.host_prefix(scoped)} threshold 9"
    for router in hub, left:
        router.statements.append(f"key 1 file {key}")
    net.start()
    senders, receivers = talk(hosts, group)
    wait_until(lambda: hub.counter("auth_missing"), "an unsigned message to be refused")
    wait_equal(lambda: hub.branch(group), (None, {"at-hub", outside(right)}), "the tree")
    assert neighbour_row(hub, outside(left))["state"] == "silent"

    left.statements[0] += " key 1"
    left.reload()
    check_delivery(senders, receivers)
    assert_stopped(hosts[0].sender(group, ttl=9), receivers[2:], hub, "drop_threshold")

    senders, receivers = talk(hosts, scoped)
    check_delivery(senders[:2], receivers[:2])
    wait_until(lambda: hub.counter("boundary"), "the join to be refused")
    assert hub.branch(scoped) == (None, {"at-hub", outside(left)})
    assert "boundary" in reasons(hub, scoped, outside(right))
    assert_stopped(senders[2], receivers[:2], hub, "drop_boundary")

    # The same holds at the near end of a non-member sender's tunnel.
    right.statements[0] += f" boundary {family.host_prefix(scoped)}"
    right.reload()
    assert_stopped(senders[2], receivers[:2], right, "drop_boundary")


def test_a_warm_restart_loses_nothing(net, group):
    net.timers.update(PATIENT)
    cloud, (hub, left, right), hosts = hub_and_spokes(net, "left", "right")
    # The hub has to learn which address `right` knows it by, and which way its packets come.
    right.statements = [f"neighbor {hub.address}"]
    back = net.link(hub, cloud, name="back")
    hub.on(back).configured = False
    cloud.route(hub, hub, back)
    net.start(hub)
    net.start()
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers, 5)
    tree = net.tree(group)
    # The links keep their numbers, whatever the order of the statements.
    hub.statements.reverse()
    with Stream(senders[0], receivers), Stream(senders[2], receivers, interval=0.002):
        hand_over(hub)
        hub.start()
        left.kill()
        left.start()
    assert all("warm start: took over" in router.daemon.log() for router in (hub, left))
    check_delivery(senders, receivers, 5)
    assert net.tree(group) == tree and teardowns(hub, left, right) == [0, 0, 0]


def test_a_dead_neighbour_expires_alone_and_its_equal_takes_over(tc_net, family, group):
    """`leaf` reaches the core through either spoke, and through the hub by a shorter prefix."""
    tc_net.timers.update({"hello-interval": 0.5, "echo-interval": 0.5})
    cloud, (hub, left, right), hosts = hub_and_spokes(tc_net, "left", "right")
    leaf = tc_net.router("leaf")
    attach(leaf, cloud)
    leaf.statements.append(f"neighbor {outside(hub)} reaches {family.default_route}")
    hub.statements.append(f"neighbor {outside(leaf)}")
    for spoke in left, right:
        pair_up(leaf, spoke, hub)
    hosts.append(tc_net.host("at-leaf", leaf))
    tc_net.start()
    for spoke in left, right:
        wait_state(leaf, outside(spoke), "up")
    senders, receivers = talk(hosts, group)
    check_delivery(senders, receivers, 5)
    dead, live = sorted((left, right), key=lambda each: outside(each) != leaf.branch(group)[0])
    assert leaf.branch(group)[0] == outside(dead)

    del senders[1 + (dead is right)], receivers[1 + (dead is right)]
    with Stream(senders[0], receivers[:2]):
        dead.kill()
        wait_equal(lambda: hub.branch(group), (None, {"at-hub", outside(live)}), "the hub's tree")
        wait_state(hub, outside(dead), "silent")
    check_delivery(senders, receivers, 5)
    assert leaf.branch(group)[0] == outside(live)
    assert f"{outside(dead)}: neighbor is silent" in hub.daemon.log()


def test_cores_are_learned_and_ranked_across_neighbours(tc_net, family, group):
    """`left` is the BSR and a learned core, and the ranked cores are neighbours' own addresses."""
    tc_net.timers.update({"bootstrap-interval": 0.6, "core-advertise-interval": 0.6,
                          "core-probe-interval": 0.1, "core-timeout": 0.6, "core-hold-down": 1.5})
    _, (hub, left, right), hosts = hub_and_spokes(tc_net, "left", "right")
    ranked = family.group(2)
    tc_net.cores = [f"core {outside(router)} group {family.host_prefix(ranked)} rank {rank}"
                    for rank, router in ((1, left), (2, hub))]
    right.statements[0] += f" reaches {family.default_route}"
    left.statements.append(f"candidate-bsr {outside(left)}")
    hub.statements.append(f"candidate-core {outside(hub)} group {family.host_prefix(group)}")
    tc_net.start()
    for each, core in (group, hub), (ranked, left):
        senders, receivers = talk(hosts, each)
        check_delivery(senders, receivers, 5)
        assert right.group(each)["core"] == outside(core)
    left.stop()
    wait_equal(lambda: (right.group(ranked) or {}).get("core"), outside(hub), "the second core")
    check_delivery(senders[::2], receivers[::2], 5)
    assert [router.counter("probe_unasked") for router in (hub, right)] == [0, 0]


@pytest.mark.any_family
def test_64_neighbours_behind_one_interface(tc_net, group):
    tc_net.timers.update({"hello-interval": 30, "echo-interval": 30, "query-interval": 30})
    _, (hub, *spokes), hosts = hub_and_spokes(tc_net, *(f"s{number}" for number in range(64)))
    for router in hub, *spokes:
        router.statements += ["max-groups 16"]
        router.on(tc_net.links[f"at-{router}"]).options["passive"] = True
    tc_net.names_family = True
    tc_net.build()
    for router in tc_net.cbt_routers:
        router.launch()
    for router in tc_net.cbt_routers:
        router.daemon.wait_ready()
    senders, receivers = talk(hosts, group)
    wait_equal(lambda: hub.branch(group), (None, {"at-hub", *map(outside, spokes)}), "the tree")
    check_delivery([senders[0], senders[1], senders[-1]], receivers, 10)
    assert {row["carrier"] for row in hub.show("interfaces") if row["encap"]} == {"hub-cloud"}
    assert not any(value for name, value in hub.counters().items() if name.startswith("receive_"))


def test_neighbours_on_one_interface_each_have_their_own_allowance(tc_net, family, group):
    hub = tc_net.router("hub")
    cloud = tc_net.host("cloud", hub, mtu=32000)
    hub.on().configured = False
    noisy, quiet = (family.address(cloud.link.number, number) for number in (8, 9))
    hub.statements = [f"neighbor {noisy}", f"neighbor {quiet}"]
    tc_net.start()
    # Padding makes each count for 16 packets, so that a slow machine exceeds the rate too.
    frames = [ethernet_frame(cloud.on(), CBT, outside(hub),
                             cbt_message(family, Cbt.QUIT, group, source) + bytes(31000),
                             source=source, ttl=60) for source in (noisy, quiet)]
    flood(cloud, frames[:1] * (RECEIVE_BURST // 4) + frames[1:] * 100)
    wait_equal(lambda: [row["control"]["received"]["quit_notification"]
                        for row in hub.show("counters")["interfaces"] if row["name"] == quiet],
               [100], "the quiet neighbour's quits")
    assert hub.counter("receive_rate_limit") > 0


@pytest.mark.ipv4_only
def test_the_manuals_cloud_network(tc_net, group):
    texts = [text for text in examples(TOP / "docs/networks.md") if "neighbor" in text]
    routers, cloud = tc_net.routers("hub", "left", "right"), tc_net.router("cloud", cbt=False)
    for router in routers:
        attach(router, cloud)
    hosts = [tc_net.host(f"br{number}", router) for number, router in enumerate(routers)]
    tc_net.build()
    timers = [line for line in routers[0].configuration() if line.startswith("timer")]
    for router, text in zip(routers, [*texts, texts[1]], strict=True):
        router.daemon.launch([text, *timers])
    for router in routers:
        router.daemon.wait_ready()
    check_delivery(*talk(hosts, group))
