"""The DR of a LAN dies, gains a rival, or finds another way to the core."""
import pytest

from cbtnet import check_delivery, measure, wait_until
from cbtnet.packets import CBT, Cbt
from cbtnet.traffic import assert_exact


def two_uplinks(net):
    core, a, b = net.routers("core", "a", "b")
    net.link(core, a)
    net.link(core, b)
    lan = net.lan("lan", a, b)
    lan.prefer(a)
    net.core(core)
    return core, a, b, lan


def test_dr_killed(net, scene, group):
    core, a, b, lan = two_uplinks(net)
    source, member = net.host("source", core), net.host("member", lan)
    scene.start()
    scene.send_from(source, member)
    scene.join(source, member)
    scene.expect_tree(core=(None, "source", "core-a"), a=("core-a", "lan"))
    scene.check()

    a.kill()
    lan.wait_dr(b)
    wait_until(lambda: lan.owners(group) == [b], "the new DR to join")
    scene.check()


def test_dr_killed_while_a_host_only_sends(tc_net, group):
    core, a, b, lan = two_uplinks(tc_net)
    member, talker = tc_net.host("member", core), tc_net.host("talker", lan)
    tc_net.start()
    sender, receiver = talker.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    a.kill()
    lan.wait_dr(b)
    check_delivery([sender], [receiver])


def test_duplicates_end_with_the_first_hello_after_a_lan_heals(tc_net, group):
    core, a, b, lan = two_uplinks(tc_net)
    source, near_a, near_b = (tc_net.host("source", core), tc_net.host("ha", lan),
                              tc_net.host("hb", lan))
    tc_net.start()
    sender, receivers = source.sender(group), [near_a.join(group), near_b.join(group)]
    lan.split(b, near_b)
    wait_until(lambda: lan.owners(group) == [a, b], "each half to have its forwarder")

    lan.heal()
    # The bound is HELLO_INTERVAL. The second HELLO shows that the first has been acted on.
    near_b.on().capture().wait(CBT, count=2, kind=Cbt.HELLO, source=a.on(lan).link_address)
    assert_exact(measure([sender], receivers))


def test_partition_with_two_drs_heals(net, scene, group):
    core, a, b, lan = two_uplinks(net)
    source, near_a, near_b = net.host("source", core), net.host("ha", lan), net.host("hb", lan)
    scene.start()
    scene.send_from(source, near_a, near_b)
    scene.join(source, near_a, near_b)
    scene.check()

    lan.split(b, near_b)
    lan.wait_dr(a, b)
    wait_until(lambda: lan.owners(group) == [a, b], "each half to have its forwarder")

    lan.heal()
    lan.wait_dr(a)
    scene.expect_tree(core=(None, "source", "core-a"), a=("core-a", "lan"))
    scene.check()


@pytest.mark.global_next_hops
def test_drs_route_moves_while_another_router_forwards(net, scene, group):
    core, dr, up, down = net.routers("core", "dr", "up", "down")
    direct = net.link(core, dr, cost=5)
    net.link(core, up)
    lan = net.lan("lan", dr, up, down)
    lan.prefer(dr)
    down.route(core, via=up)
    source, near, far = net.host("source", core), net.host("near", lan), net.host("far", down)
    net.core(core)
    scene.start()
    scene.send_from(source, near, far)
    scene.join(source, near, far)
    scene.expect_tree(core=(None, "source", "core-up"), up=("core-up", "lan"), dr=("lan",),
                      down=("lan", "far"))
    scene.check()

    direct.cost = 1
    net.reroute()
    wait_until(lambda: dr.branch(group) == ("core-dr", {"lan"}), "the DR to take the new route")
    scene.expect_tree(core=(None, "source", "core-dr"), dr=("core-dr", "lan"), down=("lan", "far"))
    scene.check()
