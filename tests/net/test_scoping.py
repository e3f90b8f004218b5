"""threshold, boundary, sources, passive, an interface's max-groups, and route-table."""
import pytest

from cbtnet import check_delivery, measure, wait_equal, wait_until
from cbtnet.packets import CBT, Cbt, cbt_message
from cbtnet.traffic import assert_exact
from scene import assert_stopped, chain, star


@pytest.mark.vm
@pytest.mark.needs_tc
def test_threshold_holds_back_only_what_leaves_by_its_link(net, group):
    router, source, (near, far) = star(net, 2)
    router.on(far.link).options["threshold"] = 16
    net.start()
    inside, outside = near.join(group), far.join(group)
    check_delivery([source.sender(group, ttl=17)], [inside, outside])
    assert_stopped(source.sender(group, ttl=16), [outside], router, "drop_threshold")
    assert_exact(measure([source.sender(group, ttl=16), far.sender(group, ttl=2)], [inside]))

    del router.on(far.link).options["threshold"]
    router.reload()
    check_delivery([source.sender(group, ttl=2)], [inside, outside])


def test_boundary_stops_members_and_senders_of_its_groups_alone(net, family, group):
    router, source, (near, far) = star(net, 2)
    router.on(far.link).options["boundary"] = f"{family.group_range(256, 8)} boundary {group}"
    net.start()
    inside, outside = near.join(group), far.join(group)
    check_delivery([source.sender(group)], [inside])
    wait_until(lambda: router.counter("boundary"), "the report to be refused")
    assert router.members() == {(group, near.link.name)}
    assert not outside.copies(source.sender(group).emit(1))
    assert_stopped(far.sender(group), [inside], router, "drop_boundary")
    other = family.group(2)
    check_delivery([source.sender(other), far.sender(other)], [near.join(other), far.join(other)])


@pytest.mark.parametrize("side", ["core", "leaf"])
def test_boundary_cuts_a_running_tree_until_it_is_lifted(net, group, side):
    core, leaf, source, member = chain(net, "core", "leaf")
    border = net.nodes[side]
    net.start()
    path = [source.sender(group)], [member.join(group)]
    check_delivery(*path)
    border.on(net.links["core-leaf"]).options["boundary"] = group
    border.reload()
    wait_until(lambda: border.counter("boundary") and not net.tree(group), "the tree to go")
    assert_stopped(path[0][0], path[1], core, "drop_no_tree")
    if border is leaf:
        assert "boundary" in leaf.group(group).values()
        assert "No join can be sent" in leaf.daemon.ctl("why", group)

    del border.on(net.links["core-leaf"]).options["boundary"]
    border.reload()
    check_delivery(*path)


@pytest.mark.needs_tc
def test_tunnels_stay_in_scope_at_every_hop(net, group):
    core, transit, edge, source, outsider = chain(net, "core", "transit", "edge")
    net.start()
    sender, receivers = outsider.sender(group, ttl=8), [source.join(group)]
    check_delivery([sender], receivers)
    wire = core.on(net.links["core-transit"]).capture()
    for router, link, option, value in [
            (edge, "transit-edge", "boundary", group), (edge, "transit-edge", "threshold", 8),
            (transit, "transit-edge", "boundary", group),
            (transit, "core-transit", "boundary", group), (transit, "core-transit", "threshold", 8),
            (core, "core-transit", "boundary", group)]:
        options = router.interfaces[link].options
        options[option] = value
        router.reload()
        wire.clear()
        assert_stopped(sender, receivers, router, f"drop_{option}")
        assert router is core or not wire.packets(net.family.tunnel)
        if option == "threshold":
            assert_exact(measure([outsider.sender(group, ttl=9)], receivers))
        del options[option]
        router.reload()
        assert_exact(measure([sender], receivers))


def test_sources_admits_senders_from_beyond_the_link(net, family, group):
    router, source, (member,) = star(net, 1)
    net.start()
    source.ip(f"address add {family.address(201, 1)} dev {source.link} {family.address_flags}")
    sender, receivers = source.sender(group), [member.join(group)]
    sender.socket.bind((family.address(201, 1), 0))
    local = source.sender(group)
    local.socket.bind((source.address, 0))
    check_delivery([local], receivers, 200)
    assert_stopped(sender, receivers, router, "drop_source_off_link")
    router.on(source.link).options["sources"] = f"{family.prefix(200)} sources {family.prefix(201)}"
    router.reload()
    check_delivery([sender], receivers)


def test_passive_link_serves_hosts_without_cbt(net, family, group):
    router, source, (member,) = star(net, 1)
    router.on(member.link).options["passive"] = True
    net.build()
    wire = member.on().capture()
    net.start()
    check_delivery([source.sender(group)], [member.join(group)])
    wire.wait(family.membership.protocol, kind=family.membership.QUERY)
    assert not wire.packets(CBT)
    member.on().inject(CBT, family.all_cbt_routers, cbt_message(family, Cbt.HELLO, tail=bytes(4)))
    wait_until(lambda: router.counter("cbt_passive_link"), "the HELLO to be refused")
    assert router.interface_status(member.link)["dr"]


@pytest.mark.parametrize("limited", ["leaf", "core"], ids=["members", "joins"])
def test_max_groups_of_a_link_spares_running_flows_and_other_links(net, family, limited):
    core, leaf, source, member = chain(net, "core", "leaf")
    router, other = net.nodes[limited], net.host("other", net.nodes[limited])
    router.on(member.link if router is leaf else net.links["core-leaf"]).options["max-groups"] = 2
    net.start()
    groups = [family.group(number) for number in (1, 2, 3)]
    senders = [source.sender(group) for group in groups]
    admitted = [member.join(group) for group in groups[:2]]
    check_delivery(senders, admitted)
    refused = member.join(groups[2])
    wait_until(lambda: router.counter("interface_group_limit") >= 2, "refusals")
    assert not leaf.branch(groups[2])
    assert router.daemon.log().count("at the interface's max-groups") == 1
    check_delivery(senders, [*admitted, other.join(groups[2])])
    admitted[0].leave()
    check_delivery(senders, [admitted[1], refused])


def test_route_table_leads_joins_and_tunnels(net, family, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    usual, side = net.links["core-leaf"], net.link(core, leaf, name="side", cost=5)
    leaf.statements.append("route-table 1000")
    net.start()
    receiver, other = member.join(group), family.group(2)
    tunnel = [member.sender(other)], [source.join(other)]
    wait_until(lambda: "no-route" in (leaf.group(group) or {}).values(), "no route in the table")

    def expect(link, command, prefix, via, metric=0):
        leaf.ip(f"route {command} {prefix} {core.on(via).as_next_hop()} metric {metric} table 1000")
        wait_equal(lambda: leaf.branch(group), (link.name, {member.link.name}), "the parent")
        check_delivery([source.sender(group)], [receiver])
        check_delivery(*tunnel)
        before = leaf.traffic(link)["out_packets"]
        assert_exact(measure(*tunnel, 9))
        assert leaf.traffic(link)["out_packets"] - before == 10

    host_route = family.host_prefix(core.address)
    expect(side, "add", family.default_route, side)
    expect(usual, "add", host_route, usual, 20)
    expect(side, "add", host_route, side, 10)
    expect(usual, "del", host_route, side, 10)
