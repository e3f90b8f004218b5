"""A LAN has one forwarder for a group, whichever routers are on the tree and whichever is DR."""
import pytest

from cbtnet import TIMERS, hold


@pytest.mark.parametrize("dr", ["on-tree", "joiner"])
def test_third_router_joins_two_on_tree_routers(net, scene, dr):
    core, a, b, c = net.routers("core", "a", "b", "c")
    net.link(core, a)
    net.link(core, b)
    lan = net.lan("lan", *([a, b, c] if dr == "on-tree" else [c, a, b]))
    lan.prefer(lan.nodes[0])
    c.route(core, via=b)
    source, ha, hb, hc = (net.host(f"h{router}", router) for router in (core, a, b, c))
    net.core(core)
    scene.start()
    scene.send_from(source, ha, hb, hc)
    scene.join(ha, hb)
    scene.expect_tree(core=(None, "core-a", "core-b"), a=("core-a", "ha"), b=("core-b", "hb"))

    scene.join(hc)
    # The DR answers a multicast join; its own join goes to its next hop.
    via_a, via_b = (["lan"], []) if dr == "on-tree" else ([], ["lan"])
    scene.expect_tree(core=(None, "core-a", "core-b"), a=("core-a", "ha", *via_a),
                      b=("core-b", "hb", *via_b), c=("lan", "hc"))
    scene.check()


@pytest.mark.global_next_hops
@pytest.mark.parametrize("dr_path", ["lan", "direct"])
def test_core_on_the_lan_is_not_its_dr(net, scene, dr_path):
    core, dr, joiner = net.routers("core", "dr", "joiner")
    net.link(core, dr, name="direct", cost=1 if dr_path == "direct" else 5)
    lan = net.lan("lan", dr, core, joiner, cost=2)
    lan.prefer(dr)
    source, near, far = net.host("source", core), net.host("near", dr), net.host("far", joiner)
    net.core(core)
    scene.start()
    scene.send_from(source, near, far)
    scene.join(source, near, far)
    scene.expect_tree(core=(None, "source", dr_path), joiner=("lan", "far"),
                      dr=("lan", "near") if dr_path == "lan" else ("direct", "near", "lan"))
    scene.check()


@pytest.mark.global_next_hops
@pytest.mark.parametrize("sender", ["remote", "local"])
def test_off_tree_dr_on_a_transit_lan(net, scene, sender):
    core, dr, up, down = net.routers("core", "dr", "up", "down")
    net.link(core, up)
    lan = net.lan("lan", dr, up, down)
    lan.prefer(dr)
    remote, local, member = net.host("remote", core), net.host("local", lan), net.host("far", down)
    net.core(core)
    scene.start()
    scene.send_from(local if sender == "local" else remote)
    scene.join(remote, member)
    scene.expect_tree(core=(None, "remote", "core-up"), up=("core-up", "lan"), down=("lan", "far"))
    scene.check()

    if scene.lossless:
        wire = net.nodes["up"].on(lan).capture()
        scene.check()
        assert wire.packets(net.family.tunnel) == []


def test_members_on_the_drs_upstream_link(net, scene):
    core, dr, up = net.routers("core", "dr", "up")
    net.link(core, up)
    lan = net.lan("lan", dr, up)
    lan.prefer(dr)
    source, member = net.host("source", core), net.host("member", lan)
    net.core(core)
    scene.start()
    scene.send_from(source, member)
    scene.join(source, member)
    scene.check()

    # The DR has no child, yet must not quit: its join is what feeds the LAN.
    with scene.undisturbed(member):
        hold(lambda: scene.expect_tree(core=(None, "source", "core-up"), up=("core-up", "lan"),
                                       dr=("lan",)), 3 * TIMERS["holdtime"])
    scene.check()


@pytest.mark.parametrize("dr", ["upstream", "downstream"])
def test_two_router_ethernet(net, scene, dr):
    core, leaf = net.routers("core", "leaf")
    link = net.link(*([core, leaf] if dr == "upstream" else [leaf, core]), name="wire")
    link.prefer(link.nodes[0])
    source, member = net.host("source", core), net.host("member", leaf)
    net.core(core)
    scene.start()
    link.wait_dr(link.nodes[0])
    scene.send_from(source, member)
    scene.join(source, member)
    scene.expect_tree(core=(None, "source", "wire"), leaf=("wire", "member"))
    scene.check()
