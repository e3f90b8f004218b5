"""`cbtctl why`: each reason is brought about on a real network, and then asked for."""
import json
import socket

import pytest

from cbtnet import IPV4, IPV6, check_delivery, wait_equal, wait_until
from cbtnet.packets import ip_packet
from scene import chain


def findings(router, *words):
    """By reason, as the daemon gives them. test_mapping.py covers the choice of core."""
    return {row["reason"]: row for row in router.daemon.ask(" ".join(["why", *words]))
            if row["reason"] != "core-by-range"}


def expect(router, words, *reasons):
    __tracebackhide__ = True
    wait_equal(lambda: list(findings(router, *words.split())), list(reasons), f"why {words}")
    return findings(router, *words.split())


@pytest.fixture
def pair(tc_net):
    return chain(tc_net, "core", "leaf")


def test_a_working_tree(tc_net, pair, group):
    core, leaf, source, member = pair
    tc_net.start()
    check_delivery([source.sender(group)], [member.join(group)])
    found = expect(leaf, group, "on-tree", "forwarding")
    assert f"core {core.address} through {core.on().link_address} on core-leaf" in \
        found["on-tree"]["text"]
    assert found["forwarding"]["packets"] == leaf.group(group)["packets"] > 0
    expect(leaf, f"{group} member", "on-tree", "forwarding", "members")
    expect(leaf, f"{group} core-leaf", "on-tree", "forwarding", "parent")
    expect(core, f"{group} core-leaf", "is-core", "forwarding", "child-routers")
    expect(core, f"{group} source", "is-core", "forwarding", "no-members")
    text = leaf.daemon.ctl("why", group)
    assert "came from: core-leaf, member." in text and "so far, 0 in the last" in text


def test_groups_without_a_tree(tc_net, pair, family, group):
    core, leaf, _, _ = pair
    tc_net.start()
    assert expect(leaf, group, "no-members", "tunnelled")["tunnelled"]["interface"] == "core-leaf"
    expect(core, group, "no-members", "no-tree")
    expect(leaf, family.link_local_group, "link-local")
    expect(leaf, family.source_specific_group, "source-specific")
    expect(leaf, (IPV6 if family is IPV4 else IPV4).group(1), "family-not-routed")


@pytest.mark.any_family
def test_no_core(tc_net, pair, group):
    _, leaf, _, member = pair
    leaf.cores = []
    tc_net.start()
    expect(leaf, group, "no-core")
    member.join(group)
    expect(leaf, f"{group} member", "no-core", "members-waiting")
    assert '\n  To do: Add a "core" statement' in leaf.daemon.ctl("why", group)


def test_routes_that_joins_cannot_follow(tc_net, pair, group):
    core, leaf, _, member = pair
    leaf.on().configured = False
    tc_net.start()
    member.join(group)
    assert "by core-leaf" in \
        expect(leaf, group, "route-not-cbt", "tunnelled")["route-not-cbt"]["text"]
    expect(leaf, f"{group} core-leaf", "not-configured")
    if leaf.family is IPV4:
        leaf.sysctl({"ipv6/conf/member/disable_ipv6": 0})
        leaf.ip(f"route replace {core.address} via inet6 fe80::1 dev member")
        expect(leaf, group, "next-hop-of-other-family", "tunnelled")
    leaf.ip(f"route del {core.address}")
    expect(leaf, group, "no-route")


@pytest.mark.parametrize("reason", ["joining", "unanswered"])
def test_a_join_without_an_answer(tc_net, pair, group, reason):
    core, leaf, _, member = pair
    if reason == "joining":
        tc_net.timers["rtx-interval"] = 60
    tc_net.start(leaf)
    member.join(group)
    assert f"{core.on().link_address} on core-leaf" in \
        expect(leaf, group, reason, "tunnelled")[reason]["text"]


def test_a_lan_that_another_router_serves(tc_net, group):
    dr, other = tc_net.routers("dr", "other")
    lan = tc_net.lan("lan", dr, other)
    lan.prefer(dr)
    member = tc_net.host("member", lan)
    tc_net.core(dr)
    tc_net.start()
    member.join(group)
    wait_until(lambda: "off-tree" in findings(other, group), "the member to be seen")
    assert dr.on(lan).link_address in findings(other, group)["not-dr"]["text"]
    assert "not-dr" not in findings(dr, group, "lan")


@pytest.mark.any_family
def test_another_forwarder(tc_net, group):
    core, dr, leaf = tc_net.routers("core", "dr", "leaf")
    up = tc_net.router("up")
    tc_net.link(core, up)
    tc_net.lan("lan", dr, up, leaf).prefer(dr)
    member = tc_net.host("member", leaf)
    tc_net.core(core)
    tc_net.start()
    member.join(group)
    wait_until(lambda: "other-forwarder" in findings(dr, group), "the forwarder to be seen")
    assert findings(dr, group, "lan")["other-forwarder"]["interface"] == "lan"


@pytest.mark.any_family
def test_an_election_under_way(tc_net, group):
    router, _, _ = chain(tc_net, "router")
    tc_net.timers = {"holdtime": 20}
    tc_net.build()
    router.start()
    expect(router, f"{group} member", "no-members", "no-tree", "electing")


@pytest.mark.any_family
def test_interfaces_that_are_not_in_use(tc_net, group):
    router, _, _ = chain(tc_net, "router")
    tc_net.start()
    expect(router, f"{group} eth9", "no-such-interface")
    router.ip("link set member down")
    found = expect(router, f"{group} member", "interface-down")
    assert "is down" in found["interface-down"]["text"]
    expect(router, group, "no-members", "no-tree", "interface-down")
    router.ip("link set source down")
    expect(router, group, "no-members", "no-tree", "no-interfaces", "interface-down")


def test_boundary_and_threshold(tc_net, family, group):
    router, source, member = chain(tc_net, "router")
    router.on(member.link).options.update(boundary=family.host_prefix(group), threshold=16)
    tc_net.start()
    assert "router.conf:2" in expect(router, f"{group} member", "boundary")["boundary"]["text"]
    expect(router, group, "no-members", "no-tree", "boundary")
    member.join(family.group(2))
    expect(router, family.group(2), "is-core", "forwarding", "threshold")
    source.sender(family.group(2), ttl=8).emit(2)
    expect(router, family.group(2), "is-core", "forwarding", "threshold", "ttl-below-threshold")


@pytest.mark.any_family
def test_the_way_to_the_core_is_closed(tc_net, pair, family, group):
    _, leaf, _, member = pair
    leaf.on().options["boundary"] = family.host_prefix(group)
    tc_net.start()
    member.join(group)
    expect(leaf, group, "core-beyond-boundary", "boundary")


@pytest.mark.any_family
def test_the_way_to_the_core_is_passive(tc_net, pair, group):
    _, leaf, _, member = pair
    leaf.on().options["passive"] = True
    tc_net.build()
    leaf.start()
    member.join(group)
    expect(leaf, group, "route-not-cbt", "tunnelled")


@pytest.mark.any_family
def test_the_limit_of_an_interface(tc_net, family, group):
    router, _, member = chain(tc_net, "router")
    router.on(member.link).options["max-groups"] = 1
    tc_net.start()
    member.join(group)
    expect(router, group, "is-core", "forwarding")
    expect(router, family.group(2), "no-members", "no-tree", "interface-group-limit")


def test_tunnelled_packets_that_the_core_drops(tc_net, family, group):
    router, source, member = chain(tc_net, "router")
    router.statements.append(f"tunnel-source {family.host_prefix(source.address)}")
    tc_net.start()
    member.join(group)
    expect(router, group, "is-core", "forwarding")
    inner = ip_packet(socket.IPPROTO_UDP, source.address, group, bytes(8), ttl=9)
    source.on().inject(family.tunnel, router.address, inner, source=family.stranger, ttl=9,
                       to=router.on(source.link))
    expect(router, group, "is-core", "forwarding", "tunnel-source")
    with source.socket(family.domain, socket.SOCK_RAW, family.tunnel) as tunnel:
        family.set_dont_fragment(tunnel, False)
        tunnel.sendto(ip_packet(socket.IPPROTO_UDP, source.address, group, bytes(2000), ttl=9),
                      (router.address, 0))
    expect(router, group, "is-core", "forwarding", "tunnel-source", "tunnel-fragmented")


@pytest.mark.any_family
def test_the_limit_on_groups(tc_net, family, group):
    router, _, member = chain(tc_net, "router")
    router.statements.append("max-groups 1")
    tc_net.start()
    member.join(group)
    expect(router, group, "is-core", "forwarding")
    expect(router, family.group(2), "group-limit", "no-tree")


def test_counted_drops_are_told_apart_from_current_ones(tc_net, family, group):
    router, source, member = chain(tc_net, "router")
    tc_net.start()
    member.join(group)
    expect(router, group, "is-core", "forwarding")
    sender = source.sender(group, ttl=1)
    sender.emit(3)
    source.on().inject(socket.IPPROTO_UDP, group, bytes(8), source=family.stranger, ttl=9)
    expect(router, group, "is-core", "forwarding", "ttl-too-low", "source-off-link")
    rows = json.loads(router.daemon.ctl("--json", "why", group))
    assert [(row["packets"], row["recent_packets"]) for row in rows] == \
        [(None, None), (None, None), (0, 0), (3, 0), (1, 0)]

    asking = router.daemon.spawn_ctl("--json", "why", group)
    wait_until(lambda: sender.emit(1) and asking.poll() is not None, "the answer")
    assert json.load(asking.stdout)[3]["recent_packets"] > 0


def test_packets_too_big_for_an_output(tc_net, family, group):
    router, source, _ = chain(tc_net, "router")
    narrow = tc_net.host("narrow", router, mtu=1280)
    tc_net.start()
    narrow.join(group)
    expect(router, group, "is-core", "forwarding")
    sender = source.sender(group, size=1400)
    family.set_dont_fragment(sender.socket, True)
    sender.emit(1)
    assert expect(router, group, "is-core", "forwarding", "too-big")["too-big"]["packets"] == 1


@pytest.mark.any_family
def test_many_interfaces_still_give_few_lines(tc_net, group):
    router, _, _ = chain(tc_net, "router")
    router.statements += [f"interface eth{number}" for number in range(20)]
    tc_net.start()
    assert [row["reason"] for row in router.daemon.ask(f"why {group}")] == \
        ["core-by-range", "no-members", "no-tree", *["no-such-interface"] * 8, "more"]
