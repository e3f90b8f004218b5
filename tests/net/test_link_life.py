"""Links that are recreated, start without carrier or match a glob later, and a NAT bridge."""
import pytest

from cbtnet import check_delivery, wait_equal
from scene import chain, star, states


def test_parent_link_is_deleted_and_recreated_under_its_name(net, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    net.start()
    path = [source.sender(group), member.sender(group)], [member.join(group), source.join(group)]
    check_delivery(*path)
    name = "core-leaf"
    core.ip(f"link del {name}")
    wait_equal(lambda: leaf.branch(group), None, "the leaf's branch")
    del net.links[name]
    for router in (core, leaf):
        del router.interfaces[name]
    for node in net.nodes.values():
        node.routes = {}
    net.link(core, leaf)
    net.build()
    check_delivery(*path)


def test_link_has_no_carrier_at_the_start(net, group):
    router, source, (member,) = star(net, 1)
    net.build()
    member.ip(f"link set {member.link.name} down")
    router.start()
    wait_equal(lambda: states(router)[member.link.name], "no-carrier", "the state")
    member.ip(f"link set {member.link.name} up")
    member.routes = {}
    net.reroute()
    check_delivery([source.sender(group)], [member.join(group)])


def test_glob_takes_links_that_appear_later_with_its_options(net, family, group):
    router, source, (first,) = star(net, 1)
    router.on(first.link).configured = False
    router.statements.append(
        f"interface member* datapath {net.datapath} boundary {family.group(2)}")
    net.start()
    later = net.host("member1", router)
    net.build()
    check_delivery([source.sender(group)], [first.join(group), later.join(group)])
    later.sender(family.group(2)).emit(3)
    wait_equal(lambda: router.counter("drop_boundary"), 3, "drops at the boundary")


@pytest.mark.needs_tc
def test_container_behind_a_nat_bridge_sends_and_receives(net, family, group):
    core, leaf, source, _ = chain(net, "core", "leaf")
    bridge = net.router_bridge("docker0", leaf)
    container, sibling = net.host("container", bridge), net.host("sibling", bridge)
    net.build()
    ip = family.nft
    leaf.run("nft", f"add table {ip} nat; "
             f"add chain {ip} nat out {{ type nat hook postrouting priority srcnat; }}; "
             f"add rule {ip} nat out {ip} saddr {bridge.prefix} oifname != docker0 masquerade")
    net.start()
    outside, sender = source.join(group), container.sender(group)
    check_delivery([sender], [outside])
    check_delivery([sender, source.sender(group)],
                   [outside, container.join(group), sibling.join(group)])
