"""Trees mend after restarts, lost messages, routing loops and a change of core."""
import time

import pytest

from cbtnet import TIMERS, Stream, check_delivery, hold, scaled, wait_equal, wait_until
from cbtnet.packets import CBT, Cbt
from scene import chain


@pytest.mark.global_next_hops
@pytest.mark.parametrize("end", ["stop", "kill"])
def test_parent_restarts(net, scene, end):
    core, parent, leaf, source, member = chain(net, "core", "parent", "leaf")
    scene.start()
    scene.send_from(source, member)
    scene.join(source, member)
    scene.check()

    getattr(parent, end)()
    net.start(parent)
    scene.expect_tree(core=(None, "source", "core-parent"), parent=("core-parent", "parent-leaf"),
                      leaf=("parent-leaf", "member"))
    scene.check()


def test_lost_flush_with_a_route_reversal(net, scene, group):
    core, a, b = net.routers("core", "a", "b")
    upper, between, _ = net.link(core, a), net.link(a, b), net.link(core, b, cost=5)
    source, ha, hb = (net.host(f"h{router}", router) for router in (core, a, b))
    net.core(core)
    scene.start()
    scene.send_from(source, ha, hb)
    scene.join(source, ha, hb)
    scene.expect_tree(core=(None, "hcore", "core-a"), a=("core-a", "ha", "a-b"), b=("a-b", "hb"))
    scene.check()

    # The former parent joins through its child, which has heard neither the flush nor the news.
    flushes = b.on(between).drop_cbt(Cbt.FLUSH)
    wire = b.on(between).capture()
    b.route(core, via=a)
    upper.cut()
    net.reroute()
    wire.wait(CBT, kind=Cbt.JOIN_REQUEST, source=a.on(between).link_address)
    wait_equal(lambda: set(net.tree(group)), {"core"}, "the routers on the tree")
    assert flushes.dropped() or not scene.lossless

    b.route_overrides.clear()
    net.reroute()
    scene.expect_tree(core=(None, "hcore", "core-b"), b=("core-b", "hb", "a-b"), a=("a-b", "ha"))
    scene.check()


@pytest.mark.global_next_hops
def test_three_router_unicast_loop(net, scene, group):
    core, a, b, c = net.routers("core", "a", "b", "c")
    first = net.link(a, b)
    net.link(b, c)
    net.link(c, a, cost=5)
    net.link(core, c)
    c.route(core, via=a)
    source, member = net.host("source", core), net.host("member", a)
    net.core(core)
    scene.start()

    def nobody_is_on_the_tree():
        assert net.tree(group) == {}

    wire = b.on(first).capture()
    began = time.monotonic()
    scene.join(member)
    wire.wait(CBT, count=3, kind=Cbt.JOIN_REQUEST)
    hold(nobody_is_on_the_tree, TIMERS["rtx-interval"])
    joins = len(wire.packets(CBT, kind=Cbt.JOIN_REQUEST))
    # A join has no hop count: one that circled freely would pass thousands of times.
    assert joins <= 3 + 3 * (time.monotonic() - began) / scaled(TIMERS["rtx-interval"])

    c.route_overrides.clear()
    net.reroute()
    scene.send_from(source)
    scene.expect_tree(core=(None, "core-c"), c=("core-c", "b-c"), b=("b-c", "a-b"),
                      a=("a-b", "member"))
    scene.check()


@pytest.mark.parametrize("change", ["mapping", "address"])
def test_core_changes(net, scene, group, change):
    old, middle, new, source, member = chain(net, "old", "middle", "new")
    outsider = net.host("outsider", middle)
    scene.start()
    scene.send_from(source, member, outsider)
    scene.join(source, member)
    scene.check()

    if change == "mapping":
        net.cores = [f"core {new.address}"]
        for router in (new, middle, old):
            router.stop()
            net.start(router)
    else:
        address = net.family.host_prefix(old.address)
        old.ip(f"address del {address} dev lo")
        new.ip(f"address add {address} dev lo")
        old.route(old, via=middle)
        middle.route(old, via=new)
        new.route(old, via=None)
        net.reroute()
    wait_until(lambda: new.branch(group) == (None, {"member", "middle-new"}), "the new core")
    scene.expect_tree(new=(None, "member", "middle-new"), middle=("middle-new", "old-middle"),
                      old=("old-middle", "source"))
    scene.check()


@pytest.mark.parametrize("lost", [Cbt.ECHO_REQUEST, Cbt.ECHO_REPLY], ids=["request", "reply"])
def test_one_lost_echo_is_survived(tc_net, group, lost):
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    tc_net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    link = tc_net.links["core-leaf"]
    wire = leaf.on(link).capture()
    with Stream(sender, [receiver]):
        wire.wait(CBT, kind=Cbt.ECHO_REQUEST)
        loser = core if lost == Cbt.ECHO_REQUEST else leaf
        loss = loser.on(link).drop_cbt(lost, count=1)
        wait_until(loss.dropped, "the echo to be lost")
        wire.clear()
        wire.wait(CBT, count=2, kind=Cbt.ECHO_REQUEST)
    assert wire.packets(CBT, kind=Cbt.JOIN_REQUEST) == []


def test_silent_child_expires(tc_net, group):
    tc_net.timers["echo-interval"] = 1
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    tc_net.start()
    check_delivery([source.sender(group)], [member.join(group)])

    leaf.kill()
    wait_equal(lambda: core.branch(group), None, "the core's branch")


@pytest.mark.global_next_hops
def test_silent_parent_is_given_up_and_found_again(tc_net, group):
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    tc_net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    deafness = leaf.on(tc_net.links["core-leaf"]).drop_cbt()
    wait_equal(lambda: leaf.branch(group), None, "the leaf's branch")
    deafness.remove()
    check_delivery([sender], [receiver])
