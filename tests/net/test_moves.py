"""A group's interfaces change under a stream, and those that stay lose and repeat nothing.

After each change, the counters must show the stream on the hook that the change calls for.
"""
import itertools

import pytest

from cbtnet import Stream, check_delivery, wait_equal, wait_until
from cbtnet.traffic import PORT
from scene import star

MAX_DEVMAPS = 256
INTERVAL = 0.002
SAMPLE = 10

pytestmark = pytest.mark.needs_tc


@pytest.fixture
def datapath():
    return "xdp"


def expect_hook(router, source, hook):
    """Awaits a run of the stream's packets that this hook alone forwarded."""
    def counts():
        row = router.traffic(source.link)
        return {"xdp": row["in_by_xdp"], "tc": row["in_packets"] - row["in_by_xdp"]}

    other = "tc" if hook == "xdp" else "xdp"
    start = counts()

    def has_run():
        nonlocal start
        now = counts()
        if now[other] != start[other]:
            start = now
        return now[hook] - start[hook] >= SAMPLE

    wait_until(has_run, f"{hook} alone to carry the stream")


def expect_children(router, group, *hosts):
    wait_equal(lambda: router.branch(group), (None, {host.name for host in hosts}), "the branch")


@pytest.mark.vm
def test_group_moves_between_xdp_and_tc(net, group):
    router, source, (steady, slow, *visitors) = star(net, 7)
    router.on(slow.link).options["datapath"] = "auto"
    net.start()
    assert router.interface_status(slow.link)["datapath"] == "tc"
    sender, receiver = source.sender(group), steady.join(group)
    check_delivery([sender], [receiver])

    def visit_by_tc(present):
        """A link that only TC can serve comes and goes, and then a listener on the router."""
        guest = slow.join(group)
        expect_children(router, group, slow, *present)
        expect_hook(router, source, "tc")
        guest.leave()
        expect_hook(router, source, "xdp")

        guest = router.join(group, source.link)
        expect_hook(router, source, "tc")
        check_delivery([sender], [guest])
        guest.leave()
        expect_hook(router, source, "xdp")

    with Stream(sender, [receiver], interval=INTERVAL):
        expect_hook(router, source, "xdp")
        visit_by_tc([steady])

        # Five more outputs outgrow the smallest size of devmap.
        visits = []
        for host in visitors:
            visits.append(host.join(group))
            expect_children(router, group, steady, *visitors[:len(visits)])
            expect_hook(router, source, "xdp")
        with Stream(source.sender(group), visits, interval=INTERVAL):
            visit_by_tc([steady, *visitors])

        while visits:
            visits.pop().leave()
            expect_children(router, group, steady, *visitors[:len(visits)])
            expect_hook(router, source, "xdp")


def groups_on_xdp(router, sender, groups):
    """Sends one packet to each group, and returns how many of them XDP forwarded."""
    before = router.traffic(sender.link)["in_by_xdp"]
    for group in groups:
        sender.socket.sendto(b"probe", (group, PORT))
    return router.traffic(sender.link)["in_by_xdp"] - before


def test_group_falls_back_to_tc_while_the_devmaps_are_used_up(net, family, group):
    router, source, (one, two, visitor, *others) = star(net, 13)
    net.start()
    sender, receivers = source.sender(group), [one.join(group), two.join(group)]
    check_delivery([sender], receivers)
    # Each of these groups has links of its own, and so wants a devmap of its own.
    sets = [hosts for size in (2, 3, 4) for hosts in itertools.combinations(others, size)]
    fillers = {family.group(100 + number): hosts for number, hosts in enumerate(sets)}
    assert len(fillers) > MAX_DEVMAPS
    # This group keeps the stream's first devmap from going back to the pool.
    twins = [host.join(family.group(2)) for host in (one, two)]
    check_delivery([source.sender(family.group(2))], twins)

    with Stream(sender, receivers, interval=INTERVAL):
        expect_hook(router, source, "xdp")
        sockets = [sock for host in others for sock in
                   host.join_many([name for name, hosts in fillers.items() if host in hosts])]
        wait_equal(lambda: len(router.members()), sum(map(len, sets)) + 4, "the memberships")
        prober = visitor.sender(group)
        wait_equal(lambda: groups_on_xdp(router, prober, fillers), MAX_DEVMAPS - 1,
                   "the other groups that have a devmap")

        visit = visitor.join(group)
        expect_children(router, group, one, two, visitor)
        expect_hook(router, source, "tc")
        with Stream(source.sender(group), [visit], interval=INTERVAL):
            for sock in sockets:
                sock.close()
            expect_hook(router, source, "xdp")
        visit.leave()
        expect_children(router, group, one, two)
        expect_hook(router, source, "xdp")
