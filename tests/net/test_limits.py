"""At each limit everything works; one past it is refused aloud, and running flows never notice."""
import concurrent.futures
import threading

import pytest

from cbtnet import Stream, check_delivery, converge, measure, wait_equal, wait_until
from cbtnet.traffic import PORT, WINDOW, assert_exact
from scene import chain, share_of_xdp, states, wait_for_fast_path

MAX_LINKS = 512
MAX_LINK_PREFIXES = 64
HIGHEST_INDEX = 2**31 - 1


def lines_with(router, text):
    return [line for line in router.daemon.log().splitlines() if text in line]


def test_one_group_on_33_64_and_512_links_and_one_link_too_many(net, group):
    """One test, because building the network is most of its cost."""
    net.timers.update({"hello-interval": 60, "query-interval": 120, "echo-interval": 60})
    router, crowd = net.router("router"), net.host("crowd")
    net.core(router)
    source = net.host("source", router)
    links = [net.link(router, crowd, f"out{number}") for number in range(MAX_LINKS - 1)]
    router.statements.append(f"interface extra datapath {net.datapath}")
    net.start()
    sender, receivers = source.sender(group), []

    for outputs in 33, 64, len(links):
        receivers += [crowd.join(group, link) for link in links[len(receivers):outputs]]
        wait_equal(lambda: len((router.branch(group) or (None, ()))[1]), outputs, "the children")
        wait_for_fast_path(router, sender, receivers)
        # One at a time: all copies of a packet share one CPU's backlog of 1,000.
        for _ in range(5):
            assert share_of_xdp(router, sender, receivers, 1) == (net.datapath == "xdp")

    with Stream(sender, [receivers[0], receivers[-1]], interval=0.1):
        extra = net.link(router, crowd, "extra")
        net.build()
        wait_equal(lambda: {name: state for name, state in states(router).items() if state != "up"},
                   {"extra": "over-limit"}, "the interfaces that are not up")
        assert router.counter("interface_limit") >= 1
        assert len(lines_with(router, "extra: left out, as cbtd routes on at most 512")) == 1

        router.ip("link del out7")
        wait_equal(lambda: states(router)["extra"], "up", "the waiting interface's state")
        receivers[7] = crowd.join(group, extra)
        converge([sender], receivers[7:8])
    assert_exact(measure([sender], receivers, 1))

    crowd.ip(*(f"link set {name} group 1" for name in crowd.interfaces if name != "out7"),
             "link del group 1")
    wait_equal(lambda: router.branch(group), None, "the branch once all its links are deleted")


@pytest.mark.any_family
def test_thousand_unconfigured_links_and_the_highest_index(net, group):
    router = net.router("router")
    net.core(router)
    source = net.host("source", router)
    net.new_index = iter([HIGHEST_INDEX, 99]).__next__
    member = net.host("member", router)
    router.queue(*(f"link add name idle{number} index {1000 + number} up type veth "
                   f"peer name far{number} index {2000 + number}" for number in range(500)))
    net.start()

    assert router.on(member.link).index == HIGHEST_INDEX
    assert states(router) == {"source": "up", "member": "up"}
    check_delivery([source.sender(group), member.sender(group)],
                   [source.join(group), member.join(group)])
    assert router.run("tc", "filter", "show", "dev", "idle499", "ingress") == ""


def test_one_group_past_the_limit_waits_for_a_free_place(net, family):
    core, leaf, source, member = chain(net, "core", "leaf")
    leaf.statements.append("max-groups 4")
    net.start()
    *groups, surplus = [family.group(number) for number in range(1, 6)]
    senders = [source.sender(group) for group in groups]
    receivers = [member.join(group) for group in groups]
    check_delivery(senders, receivers)
    assert leaf.counter("group_limit") == 0

    with Stream(senders[0], receivers[:1]):
        waiting = member.join(surplus)
        wait_until(lambda: leaf.counter("group_limit"), "the refusal")
        assert {row["group"] for row in leaf.show("groups")} == set(groups)
        assert len(lines_with(leaf, "limit on groups")) == 1
        assert_exact(measure(senders, receivers))

        receivers[-1].leave()
        check_delivery([source.sender(surplus)], [waiting])


def test_one_prefix_past_the_limit_is_named(net, family, group):
    router, source, member = chain(net, "router")
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    with Stream(sender, [receiver]):
        router.ip(*(f"address add {family.on_link(100 + number, 1)} dev source "
                    f"{family.address_flags}" for number in range(MAX_LINK_PREFIXES)))
        wait_until(lambda: lines_with(router, f" {MAX_LINK_PREFIXES} "), "the warning")
        assert router.counter("subnet_limit") >= 1
        assert_exact(measure([sender], [receiver]))


def test_traffic_to_groups_nobody_joined_leaves_no_state_and_no_log(net, family, group):
    core, leaf, source, member = chain(net, "core", "leaf")
    flooder = net.host("flooder", leaf)
    net.start()
    unwanted = [family.group(number) for number in range(100, 2100)]
    sock, joined = flooder.sender(group).socket, threading.Event()
    # Tunnelled packets follow this one's path, whose next hop it has the kernel resolve.
    pace = flooder.sender(family.group(2)), source.join(family.group(2))
    check_delivery(pace[:1], pace[1:])
    logged = {router: len(router.daemon.log().splitlines()) for router in (core, leaf)}
    before = core.counter("drop_no_tree")

    def flood():
        """Keeps no more in flight than a veth's ring holds, so that every packet is counted."""
        for rounds in range(1, 201):
            for first in range(0, len(unwanted), 8 * WINDOW):
                for address in unwanted[first:first + 8 * WINDOW]:
                    sock.sendto(b"unwanted", (address, PORT))
                assert_exact(measure(pace[:1], pace[1:], 1))
            if joined.is_set() and rounds >= 5:
                return rounds * len(unwanted)
        raise AssertionError("the flood ended before the join was done")

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        sent = pool.submit(flood)
        try:
            wait_until(lambda: core.counter("drop_no_tree") > before, "the flood")
            receiver = member.join(group)
            wait_until(lambda: leaf.branch(group), "the join")
            assert_exact(measure([source.sender(group)], [receiver]))
        finally:
            joined.set()
    assert core.counter("drop_no_tree") - before == sent.result()
    assert {row["group"] for row in core.show("groups")} == {group, family.group(2)}
    assert [row["group"] for row in leaf.show("groups")] == [group]
    for router, lines in logged.items():
        assert len(router.daemon.log().splitlines()) - lines < 20
