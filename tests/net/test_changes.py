"""Routes, links and addresses are followed as they change."""
import pytest

from cbtnet import check_delivery, wait_equal, wait_until
from scene import chain


@pytest.fixture
def triangle(net, group):
    """A leaf with a direct link to the core and a detour. Returns a check of its parent."""
    core, leaf, source, member = chain(net, "core", "leaf")
    detour = net.router("detour")
    net.link(core, detour)
    net.link(detour, leaf)
    net.start()
    senders = [source.sender(group), member.sender(group)]
    receivers = [source.join(group), member.join(group)]

    def check_parent(name):
        wait_equal(lambda: leaf.branch(group), (name, {"member"}), "the leaf's branch")
        unused = "core-detour" if name == "core-leaf" else "core-leaf"
        wait_until(lambda: unused not in core.branch(group)[1], f"{unused} to be pruned")
        check_delivery(senders, receivers)

    check_parent("core-leaf")
    return check_parent


@pytest.mark.global_next_hops
def test_route_moves_while_all_links_stay_up(net, triangle):
    net.links["core-leaf"].cost = 5
    net.reroute()
    triangle("detour-leaf")


def test_route_returns_after_a_gap(net, triangle, group):
    core, leaf = net.nodes["core"], net.nodes["leaf"]
    leaf.route(core, via=None)
    net.reroute()
    wait_equal(lambda: leaf.branch(group), None, "the leaf's branch")
    leaf.route(core, via=net.nodes["detour"])
    net.reroute()
    triangle("detour-leaf")


def test_parent_link_fails_and_comes_back(net, triangle):
    net.links["core-leaf"].cut()
    net.reroute()
    triangle("detour-leaf")
    net.links["core-leaf"].restore()
    net.reroute()
    triangle("core-leaf")


def test_link_appears_after_the_start(net, group):
    router = net.router("router")
    source = net.host("source", router)
    router.statements.append(f"interface member datapath {net.datapath}")
    net.core(router)
    net.start()

    member = net.host("member", router)
    net.build()
    check_delivery([source.sender(group), member.sender(group)],
                   [source.join(group), member.join(group)])


def test_link_gets_its_address_after_the_start(net, group):
    router, source, member = chain(net, "router")
    interface = router.on(member.link)
    net.build()
    router.ip("address flush dev member")
    router.start()
    source.link.wait_dr(router)

    interface.replace_addresses()
    check_delivery([source.sender(group), member.sender(group)],
                   [source.join(group), member.join(group)])


def test_parent_is_renumbered(net, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    link = net.links["core-leaf"]
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    interface = core.on(link)
    interface.number, interface.link_local = 99, "fe80::99"
    interface.replace_addresses()
    core.routes = {}
    net.reroute()
    wait_equal(lambda: (leaf.group(group) or {}).get("parent_address"), interface.link_address,
               "the parent's address")
    check_delivery([sender], [receiver])


def test_senders_in_a_new_subnet_become_local(net, family, group):
    router, source, member = chain(net, "router")
    net.start()
    receiver = member.join(group)
    check_delivery([source.sender(group)], [receiver])

    subnet = 200
    source.ip(f"address add {family.on_link(subnet, 2)} dev source {family.address_flags}")
    sender = source.sender(group)
    sender.socket.bind((family.address(subnet, 2), 0))
    sender.emit(10)
    wait_equal(lambda: router.counter("drop_source_off_link"), 10, "drops of a stranger's packets")

    router.ip(f"address add {family.on_link(subnet, 1)} dev source {family.address_flags}")
    check_delivery([sender], [receiver])
