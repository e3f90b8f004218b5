"""The daemon's picture of the kernel: devices that change or are many, and kinds of route."""
import pytest

from cbtnet import check_delivery, wait_equal
from cbtnet.packets import CBT, Cbt, cbt_message
from scene import bare_link, chain, give_stub_address, states, stub_address, stub_link

NEIGHBOUR_DISCOVERY = range(133, 138)


def test_state_says_why_an_interface_is_not_in_use(tc_net, family):
    router, _, _ = chain(tc_net, "router")
    router.statements += ["interface stub", "interface l*"]
    tc_net.start()
    steps = [("\n".join(bare_link("stub", "far")), "down"),
             ("link set stub up", "no-carrier"),
             ("link set far up", "no-address"),
             (give_stub_address(family, "stub", 0), "up"),
             ("link set far down", "no-carrier"),
             ("link set far up", "up"),
             ("address flush dev stub", "no-address"),
             ("link del stub", "absent")]
    for command, state in steps:
        router.ip(command)
        wait_equal(lambda: states(router), {"source": "up", "member": "up", "stub": state},
                   f"the states after `{command}`")


def test_renamed_interface_follows_its_new_statement(net, family, group):
    static = family.group(9)
    router, source, member = chain(net, "router")
    router.statements += [f"interface renamed preference 9 datapath {net.datapath}",
                          f"join {static} interface member"]
    net.start()
    sender, receiver = source.sender(group), member.join(group)

    def rename(old, new):
        router.ip(f"link set {old} down", f"link set {old} name {new}", f"link set {new} up")

    rename("member", "renamed")
    wait_equal(router.members, {(group, "renamed")}, "the members")
    assert [row["preference"] for row in router.show("interfaces")] == [None, 9, 255]
    check_delivery([sender], [receiver])

    rename("renamed", "unnamed")
    wait_equal(router.members, set(), "the members")
    wait_equal(lambda: router.run("tc", "filter", "show", "dev", "unnamed", "ingress"), "",
               "the filters")

    rename("unnamed", "member")
    wait_equal(router.members, {(group, "member"), (static, "member")}, "the members")
    check_delivery([sender], [receiver])


def test_lost_announcements_are_made_good(tc_net, family, group):
    router, _, _ = chain(tc_net, "router")
    router.statements += ["interface stub*", f"join {group} interface stub1"]
    router.queue(*stub_link(family, "stub0", 0), *stub_link(family, "stub1", 1),
                 *stub_link(family, "noise", 9))
    tc_net.start()
    with router.daemon.frozen():
        router.ip(*(f"link set noise mtu {1400 + step % 2}" for step in range(6000)),
                  "link del stub0", "link del stub1",
                  *stub_link(family, "stub1", 3), *stub_link(family, "stub2", 2))
    wait_equal(lambda: {row["name"]: row["address"] for row in router.show("interfaces")
                        if row["name"].startswith("stub")},
               {"stub1": stub_address(family, 3), "stub2": stub_address(family, 2)},
               "the addresses")
    assert router.counter("netlink_overrun") >= 1
    wait_equal(lambda: router.branch(group), (None, {"stub1"}), "the static join's branch")


@pytest.mark.any_family
def test_leaving_a_bridge_is_not_a_deletion(tc_net, group):
    router, source, member = chain(tc_net, "router")
    tc_net.start()
    router.ip("link add name bridge0 type bridge", "link set member master bridge0",
              "link set member nomaster")
    check_delivery([source.sender(group)], [member.join(group)])
    assert "is gone" not in router.daemon.log()


@pytest.fixture
def fork(tc_net, group):
    """A leaf with three links to the core, the last without CBT, and no route to it yet."""
    core, leaf = tc_net.routers("core", "leaf")
    links = [tc_net.link(core, leaf, name) for name in ("one", "two", "plain")]
    leaf.on(links[2]).configured = False
    leaf.statements.append(f"join {group} interface member")
    tc_net.host("member", leaf)
    tc_net.core(core)
    leaf.route(core, None)
    tc_net.start()
    return core, leaf, [core.on(link).as_next_hop() for link in links]


def expect_route(leaf, route, *interfaces):
    def seen():
        core, entry = leaf.show("cores")[0], leaf.group(leaf.family.group(1))
        return (core["route"], [path["interface"] for path in core["paths"]],
                entry["state"] == "on-tree" and entry["parent"] in interfaces or entry["obstacle"])

    wait_equal(seen, (route, list(interfaces), bool(interfaces) or route), "the route and the join")


def test_equal_cost_paths_leave_out_dead_ones_and_those_without_cbt(fork):
    core, leaf, hops = fork
    expect_route(leaf, "no-route")
    leaf.ip(f"route add {core.address} " + " ".join(f"nexthop {hop}" for hop in hops))
    expect_route(leaf, "reachable", "one", "two")
    core.ip("link set one down")
    expect_route(leaf, "reachable", "two")
    leaf.ip("address flush dev two")
    expect_route(leaf, "route-not-cbt")
    leaf.ip(f"route replace blackhole {core.address}")
    expect_route(leaf, "no-route")
    assert leaf.counter("route_lookup_failed") == 0


@pytest.mark.parametrize("compatible", [1, 0], ids=["compat", "no-compat"])
def test_nexthop_objects_are_followed(fork, compatible):
    core, leaf, hops = fork
    leaf.sysctl({"ipv4/nexthop_compat_mode": compatible})
    leaf.ip(f"nexthop add id 1 {hops[0]}", f"nexthop add id 2 {hops[1]}",
            "nexthop add id 3 group 1", f"route add {core.address} nhid 3")
    expect_route(leaf, "reachable", "one")
    leaf.ip("nexthop replace id 3 group 2")
    expect_route(leaf, "reachable", "two")
    leaf.ip("nexthop replace id 3 group 1/2")
    expect_route(leaf, "reachable", "one", "two")


@pytest.mark.ipv4_only
def test_ipv6_next_hop_is_named_as_the_cause(fork):
    core, leaf, _ = fork
    leaf.sysctl({"ipv6/conf/one/disable_ipv6": 0})
    leaf.ip(f"route add {core.address} via inet6 fe80::1 dev one")
    expect_route(leaf, "next-hop-of-other-family")
    assert "IPv6 next hop fe80::1" in leaf.daemon.log()


def test_control_packets_pass_rp_filter_and_draw_no_icmp(tc_net, family, group):
    router, source, member = chain(tc_net, "router")
    tc_net.start()
    wire, own = member.on().capture(), router.on(member.link).link_address
    join = cbt_message(family, Cbt.JOIN_REQUEST, group, router.address, member.address)
    member.on().inject(CBT, own, join)
    wait_equal(lambda: router.branch(group), (None, {"member"}), "the branch")
    # Distant neighbours' messages pass through as any unicast does.
    passing = source.on().capture()
    other_join = cbt_message(family, Cbt.JOIN_REQUEST, family.group(2), router.address,
                             member.address)
    member.on().inject(CBT, source.address, other_join, to=router.on(member.link), ttl=9,
                       source=member.address)
    passing.wait(CBT, source=member.address)
    dialect = family.membership
    wire.wait(dialect.protocol, source=own, kind=dialect.QUERY)
    assert [packet for address in (own, router.on(member.link).address, router.address)
            for packet in wire.packets(family.icmp, source=address)
            if packet.kind not in NEIGHBOUR_DISCOVERY] == []
    assert {packet.ttl for protocol in (CBT, dialect.protocol)
            for packet in wire.packets(protocol, source=own)} == {1}
    assert all(packet.has_router_alert and packet.is_intact
               for packet in wire.packets(dialect.protocol, source=own))

    member.on().inject(CBT, source.address, other_join, to=router.on(member.link), ttl=1)
    wait_equal(lambda: router.counter("ip_not_for_us"), 1, "the packets for others")
    assert not router.group(family.group(2))

    # With the member's address routed elsewhere, IPv4's rp_filter refuses its packets.
    router.sysctl({"ipv4/conf/all/rp_filter": 1})
    router.ip(f"route add {member.address} via {source.address}")
    member.join(family.group(2))
    wait_equal(router.members, {(family.group(2), "member")}, "the members")
