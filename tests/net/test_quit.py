"""Leaving a tree prunes the branch that is no longer needed, and no other."""
import pytest

from cbtnet import TIMERS, hold, wait_equal
from cbtnet.packets import CBT, Cbt
from scene import chain

# Until the last repeat of a quit has gone and its deletion timer has run out.
QUIT_AFTERMATH = (2 + 1.5 + 1) * TIMERS["holdtime"]


@pytest.mark.global_next_hops
def test_dr_quits_while_a_sibling_remains(net, scene, group):
    core, dr, sibling = net.routers("core", "dr", "sibling")
    lan = net.lan("lan", dr, core, sibling)
    lan.prefer(dr)
    source, leaver, stayer = (net.host("source", core), net.host("leaver", dr),
                              net.host("stayer", sibling))
    net.core(core)
    scene.start()
    scene.send_from(source)
    scene.join(leaver, stayer)
    scene.check()

    with scene.undisturbed(stayer):
        scene.leave(leaver)
        wait_equal(lambda: dr.branch(group), None, "the DR's branch")
        hold(lambda: scene.expect_tree(core=(None, "lan"), sibling=("lan", "stayer")),
             QUIT_AFTERMATH)
    scene.check()

    scene.leave(stayer)
    scene.expect_tree()


def test_rejoin_while_quits_are_still_being_repeated(net, scene):
    core, leaf, source, member = chain(net, "core", "leaf")
    scene.start()
    scene.send_from(source)
    scene.join(member)
    scene.check()

    wire = leaf.on(net.links["core-leaf"]).capture()
    scene.leave(member)
    wire.wait(CBT, kind=Cbt.QUIT)
    scene.join(member)
    scene.check()
    with scene.undisturbed(member):
        hold(lambda: scene.expect_tree(core=(None, "core-leaf"), leaf=("core-leaf", "member")),
             QUIT_AFTERMATH)
    scene.check()
