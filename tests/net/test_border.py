"""`interface NAME upstream`: the outside is a snooping bridge that queries, or a PIM router."""
import collections
import json
import pathlib
import re
import struct
import types

import pytest

from cbtnet import IPV4, Stream, check_delivery, converge, measure, scaled, wait_equal, wait_until
from cbtnet.packets import CBT, UDP, Capture, udp_datagram
from cbtnet.traffic import HEADER, PORT, assert_exact, new_burst
from scene import assert_stopped, chain, share_of_xdp, wait_for_fast_path
from test_manual import literal_blocks
from test_monitor import scrape
from test_ranked import rank
from test_restart import PATIENT, hand_over
from test_why import findings

MANUAL = pathlib.Path(__file__).parents[2] / "docs/networks.md"
IS_EXCLUDE, TO_INCLUDE, TO_EXCLUDE = 2, 3, 4
# A socket gets 20 by default, and its option memory holds under 3,000.
MANY_GROUPS = 10000


class Outside:
    """A LAN whose bridge is the querier, and passes a group only to the ports that have joined."""

    def __init__(self, net, *borders):
        self.net = net
        self.switch = net.router("switch", cbt=False)
        self.lan = net.router_bridge("outside", self.switch)
        # No route between routers inside leads over it.
        self.lan.cost = 100
        for border in borders:
            self.lan.attach(border).options["upstream"] = True
        self.host = net.host("stranger", self.lan)

    def port(self, node):
        peer = json.loads(node.run("ip", "-j", "link", "show", self.lan.name))[0]["link_index"]
        return f"port{peer}"

    def capture(self, node):
        return Capture(types.SimpleNamespace(node=self.switch, name=self.port(node)))

    def set(self, **options):
        self.switch.ip("link set outside type bridge " +
                       " ".join(f"mcast_{name} {value}" for name, value in options.items()))

    def start(self):
        self.net.build()
        for node in self.lan.nodes[1:]:
            self.switch.set_offloads(self.port(node), gro=True, tx=False)
        # In hundredths of a second.
        self.set(igmp_version=3, mld_version=2, hash_max=2 * MANY_GROUPS, startup_query_count=1,
                 last_member_interval=round(scaled(20)), query_response_interval=round(scaled(100)))
        self.net.start()
        self.query()

    def query(self):
        self.set(querier=0)
        self.set(querier=1)

    def joined(self, node):
        """The tests' groups that the bridge has on the node's port."""
        prefix = self.net.family.first_group.rstrip("0.")
        table = self.switch.run("bridge", "mdb", "show")
        return set(re.findall(rf"port {self.port(node)} grp ({prefix}\S+)", table))

    def expect(self, node, *groups):
        __tracebackhide__ = True
        wait_equal(lambda: self.joined(node) ^ set(groups), set(), f"the wrong groups of {node}")


def records(wire, border):
    """How often the border's newest reports have held each (type, group) of the tests."""
    family, found = border.family, collections.Counter()
    dialect, size = family.membership, 4 + family.host_length // 8
    for packet in wire.packets(dialect.protocol, kind=dialect.reports[dialect.newest],
                               source=border.link_address):
        assert packet.ttl == 1 and packet.has_router_alert and packet.is_intact
        assert len(packet.header + packet.payload) <= border.link.mtu
        assert len(packet.payload) == 8 + size * struct.unpack_from("!H", packet.payload, 6)[0]
        found.update((packet.payload[at], family.unpack(packet.payload[at + 4:at + size]))
                     for at in range(8, len(packet.payload), size))
    return {key: count for key, count in found.items()
            if key[1].startswith(family.first_group.rstrip("0."))}


def send_as(host, source, group, count=10):
    burst = new_burst()
    for number in range(count):
        host.on().inject(UDP, group, udp_datagram(PORT, HEADER.pack(burst, number)), source=source,
                         ttl=9)
    return burst


def test_traffic_crosses_both_ways_and_the_join_follows_the_tree(net, family, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    # Its only way to the core is over the outside LAN, so its tunnel comes in by the upstream link.
    remote = net.router("remote")
    visitor = net.host("visitor", remote)
    outside = Outside(net, core, leaf, remote)
    outside.start()
    inner = [host.sender(group) for host in (source, member, visitor)]
    outer, listener = outside.host.sender(group), outside.host.join(group)
    wire = outside.capture(core)

    # With no tree, from the core's own link and through tunnels.
    check_delivery(inner, [listener])
    assert core.group(group) is None and outside.joined(core) == set()
    assert "upstream-not-joined" in findings(core, group)

    receiver = member.join(group)
    outside.expect(core, group)
    check_delivery([*inner, outer], [receiver, listener])
    wait_for_fast_path(core, outer, [receiver])
    assert share_of_xdp(core, outer, [receiver], 200) == (net.datapath == "xdp")
    burst = send_as(outside.host, family.stranger, group)
    wait_equal(lambda: receiver.copies(burst), dict.fromkeys(range(10), 1), "a far sender's burst")

    assert outside.joined(leaf) == set() and leaf.traffic(outside.lan)["out_packets"] == 0
    assert "upstream-not-core" in findings(leaf, group, "outside")
    assert list(findings(core, group, "outside")) == ["is-core", "forwarding", "upstream-joined"]
    assert (core.group(group)["upstream"], leaf.group(group)["upstream"]) == ("outside", None)
    row = core.interface_status(outside.lan)
    assert not row["dr"] and not row["querier"] and row["upstream"]["has_querier"]
    assert row["upstream"]["version"] == family.membership.newest
    assert scrape(core)[f'cbtd_upstream_groups{{interface="outside",family="{family}"}}'] == \
        row["upstream"]["groups"] == len(core.show("groups"))
    assert "(core) upstream outside" in core.daemon.ctl("show", "groups")

    receiver.leave()
    outside.expect(core)
    assert core.group(group) is None
    assert_exact(measure(inner, [listener]))
    spoken = wire.packets(source=core.on(outside.lan).link_address)
    assert spoken and not any(each.protocol == CBT or each.kind == family.membership.QUERY
                              for each in spoken)


def test_many_groups_outlast_restarts_and_leave_at_the_end(tc_net, family):
    net = tc_net
    net.timers.update(PATIENT)
    core, _, member = chain(net, "core")
    outside = Outside(net, core)
    outside.start()
    border = core.on(outside.lan)
    groups = [family.group(number) for number in range(1, MANY_GROUPS + 1)]
    wire = outside.capture(core)

    def expect(kind, times):
        __tracebackhide__ = True
        wanted = {(kind, group): times for group in groups}
        wait_until(lambda: {key: count for key, count in records(wire, border).items()
                            if key[0] != IS_EXCLUDE or kind == IS_EXCLUDE} == wanted,
                   f"{times} of record type {kind} for each group, and no other change")

    wait_until(lambda: core.interface_status(outside.lan)["upstream"]["has_querier"], "a query")
    core.statements += [f"join {group} interface member" for group in groups]
    core.reload()
    outside.expect(core, *groups)
    expect(TO_EXCLUDE, 2)

    wire.clear()
    outside.query()
    expect(IS_EXCLUDE, 1)
    assert len(wire.packets(family.membership.protocol)) < \
        1.1 * MANY_GROUPS / family.membership.groups_per_report

    wire.clear()
    receiver = member.join(groups[-1])
    with Stream(outside.host.sender(groups[-1]), [receiver]):
        core.reload()
        hand_over(core)
        core.start()
        expect(IS_EXCLUDE, 1)

    wire.clear()
    core.stop()
    expect(TO_INCLUDE, 1)
    outside.expect(core)


def test_an_older_querier_is_answered_in_its_version(tc_net, family, group):
    core, _, member = chain(tc_net, "core")
    outside = Outside(tc_net, core)
    outside.start()
    dialect, border = family.membership, core.on(outside.lan)
    outside.set(igmp_version=2, mld_version=1)
    outside.query()
    wait_equal(lambda: core.interface_status(outside.lan)["upstream"]["version"], dialect.older,
               "the version")
    wire = outside.capture(core)
    receiver = member.join(group)
    outside.expect(core, group)
    check_delivery([outside.host.sender(group)], [receiver])
    receiver.leave()
    outside.expect(core)
    assert wire.packets(dialect.protocol, kind=dialect.reports[dialect.older], destination=group)
    assert records(wire, border) == {}


def test_scopes_hold_and_our_own_packets_do_not_return(net, family, group):
    core, source, member = chain(net, "core")
    outside = Outside(net, core)
    private, options = family.group(2), core.on(outside.lan).options
    options.update(boundary=family.host_prefix(private), inside=source.link.prefix)
    outside.start()
    listeners = [outside.host.join(each) for each in (group, private)]
    assert_stopped(source.sender(private), listeners, core, "drop_boundary")

    receivers = [member.join(each) for each in (group, private)]
    check_delivery([source.sender(private)], receivers)
    outside.expect(core, group)
    check_delivery([source.sender(group), outside.host.sender(group)], [receivers[0], listeners[0]],
                   count=200)
    # The bridge now sends the core every group.
    outside.switch.run("bridge", "link", "set", "dev", outside.port(core), "mcast_router", "2")
    assert_stopped(outside.host.sender(private), receivers, core, "drop_boundary")
    assert_stopped(outside.host.sender(family.group(3)), [], core, "drop_not_joined_upstream")
    assert core.traffic(outside.lan)["out_packets"] > 0
    burst = source.sender(private).emit(10)
    wait_equal(lambda: len(receivers[1].copies(burst)), 10, "the private burst")
    assert not listeners[1].copies(burst)

    burst = send_as(outside.host, source.address, group)
    wait_equal(lambda: core.counter("drop_inside_source"), 10, "the returned packets")
    assert not receivers[0].copies(burst) and "inside-source" in findings(core, group)

    options.update(boundary=family.host_prefix(group), threshold=8)
    core.reload()
    outside.expect(core, private)
    assert_stopped(source.sender(private, ttl=8), listeners, core, "drop_threshold")
    assert_exact(measure([source.sender(private, ttl=9), outside.host.sender(private, ttl=2)],
                         [receivers[1], listeners[1]], count=10))

    core.on(outside.lan).configured = False
    core.reload()
    outside.expect(core)
    assert_stopped(source.sender(family.group(3)), [], core, "drop_no_tree")


def test_the_border_moves_with_the_core(net, group):
    first, second, leaf = net.routers("first", "second", "leaf")
    for ends in (first, leaf), (second, leaf), (first, second):
        net.link(*ends)
    source, member = net.host("source", second), net.host("member", leaf)
    rank(net, first, second)
    outside = Outside(net, first, second)
    outside.start()
    senders = [source.sender(group), member.sender(group), outside.host.sender(group)]
    receivers = [member.join(group), outside.host.join(group)]

    def expect_border(router, other):
        outside.expect(router, group)
        outside.expect(other)
        check_delivery(senders, receivers, count=100)

    expect_border(first, second)
    first.stop()
    expect_border(second, first)
    first.start()
    expect_border(first, second)


@pytest.mark.needs_tc
def test_the_upstream_link_can_also_carry_a_neighbour(net, group):
    core, far = net.routers("core", "far")
    net.core(core)
    member = net.host("member", far)
    outside = Outside(net, core, far)
    here, there = core.on(outside.lan), far.on(outside.lan)
    core.statements.append(f"neighbor {there.address}")
    far.statements += [f"neighbor {here.address} reaches {net.family.host_prefix(core.address)}",
                       "encap cbt"]
    outside.start()
    senders, listener = [member.sender(group), outside.host.sender(group)], outside.host.join(group)
    check_delivery(senders, [listener])
    receiver = member.join(group)
    outside.expect(core, group)
    check_delivery(senders, [listener, receiver])
    assert net.tree(group) == {"core": (None, {there.address}), "far": (here.address, {"member"})}

    # It becomes an ordinary link, with a member that it could not have had before.
    del here.options["upstream"]
    core.statements.append(f"join {net.family.group(2)} interface outside")
    core.reload()
    outside.expect(core)
    wait_until(lambda: (net.family.group(2), "outside") in core.members(), "the new member")


@pytest.mark.needs_tc
def test_anycast_leaves_only_without_a_server_inside(net, group):
    core, source, member = chain(net, "core")
    net.cores[:] = [f"core {core.address} anycast"]
    outside = Outside(net, core)
    outside.start()
    client, far_server = source.sender(group), outside.host.join(group)
    check_delivery([client], [far_server])

    server = member.join(group)
    outside.expect(core, group)
    check_delivery([client, outside.host.sender(group)], [server])
    sent = core.traffic(outside.lan)["out_packets"]
    assert_exact(measure([client], [server]))
    assert core.traffic(outside.lan)["out_packets"] == sent


@pytest.mark.vm
@pytest.mark.vm_only
@pytest.mark.ipv4_only
def test_the_manuals_pim_border(tc_net, group):
    """Debian's pimd has no IPv6."""
    net = tc_net
    ours, theirs, route = (
        next(block for block in literal_blocks(MANUAL) if word in block)
        for word in (" upstream", "phyint", "ip route add 10.0.0.0/22"))
    core, pim = net.router("core"), net.router("pim", cbt=False)
    source, member = net.host("source"), net.host("member")
    net.link(core, source, name="eth1")
    net.link(core, member, name="eth2")
    net.lan("unused")
    net.link(core, pim, name="eth0")
    viewer = net.host("viewer")
    net.link(pim, viewer, name="eth3")
    net.build()
    pim.ip(*(f"route del {IPV4.prefix(host.link.number)}" for host in (source, member)))
    pim.run(*route.split())
    configuration = net.workspace.path / "pimd.conf"
    configuration.write_text(re.sub(r"(?m)^ +", "", theirs))
    listener = viewer.join(group)
    pim.spawn("pimd", "--foreground", f"--config={configuration}")
    core.daemon.launch(ours.splitlines())
    core.daemon.wait_ready()
    inner, outer = source.sender(group), viewer.sender(group)

    check_delivery([inner], [listener])
    receiver = member.join(group)
    converge([inner, outer], [receiver, listener])
    assert_exact(measure([inner, outer], [receiver, listener]))
