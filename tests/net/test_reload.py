"""A reload applies only the difference, and a bad file changes nothing."""
import os
import signal
import threading

import pytest

from cbtnet import Stream, check_delivery, wait_equal, wait_until
from scene import chain


@pytest.fixture
def flow(net, group):
    """Three routers that deliver. Returns a Stream factory for the flow."""
    *_, source, member = chain(net, "core", "middle", "leaf")
    net.host("spare", net.nodes["leaf"])
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    return lambda: Stream(sender, [receiver], interval=0.002)


def sent(router, message):
    return router.show("counters")["control"]["sent"][message]


def await_keepalives(router, count):
    goal = sent(router, "echo_request") + count
    wait_until(lambda: sent(router, "echo_request") >= goal, "keepalives")


def test_unchanged_file_disturbs_nothing(net, flow):
    flushes = [sent(router, "flush_tree") for router in net.cbt_routers]
    with flow():
        for router in net.cbt_routers * 3:
            router.reload()
    assert [sent(router, "flush_tree") for router in net.cbt_routers] == flushes


def test_bad_file_keeps_the_old_configuration(net, flow):
    leaf = net.nodes["leaf"]
    before = leaf.show("config")
    with flow():
        assert not leaf.daemon.reload(["interface spare", "core nowhere"])
        assert not leaf.daemon.reload([*leaf.configuration(), "max-groups 200000"])
    assert f'{leaf.daemon.config_file}:2: ' in leaf.daemon.log()
    assert "max-groups cannot grow to 200000" in leaf.daemon.log()
    assert leaf.show("config") == before
    assert leaf.counter("reload_failed") == 2


def test_interfaces_and_joins_come_and_go(net, flow, group):
    leaf, spare = net.nodes["leaf"], net.links["spare"]
    with flow():
        leaf.statements += [f"join {group} interface spare"] * 2
        leaf.reload()
        wait_equal(lambda: leaf.branch(group), ("middle-leaf", {"member", "spare"}), "the branch")
        leaf.statements.pop()
        leaf.reload()
        assert (group, "spare") in leaf.members()
        leaf.statements.pop()
        leaf.reload()
        wait_equal(lambda: leaf.branch(group), ("middle-leaf", {"member"}), "the branch")

        leaf.on(spare).configured = False
        leaf.reload()
        assert not leaf.interface_status(spare)
        leaf.on(spare).configured = True
        leaf.reload()
        spare.wait_dr(leaf)


def test_only_the_range_whose_core_changed_moves(net, flow, family, group):
    other = family.group(2)
    source, member, middle = (net.nodes[name] for name in ("source", "member", "middle"))
    senders, receivers = [source.sender(other)], [member.join(other)]
    check_delivery(senders, receivers)
    net.core(middle, family.host_prefix(other))
    with flow():
        for router in net.cbt_routers:
            router.reload()
        wait_equal(lambda: net.tree(other), {"middle": (None, {"middle-leaf"}),
                                             "leaf": ("middle-leaf", {"member"})}, "the new tree")
        check_delivery(senders, receivers)


@pytest.mark.any_family
def test_shorter_timers_take_effect_without_loss(tc_net, group):
    short = dict(tc_net.timers)
    tc_net.timers.update({"echo-interval": 60, "hello-interval": 60, "query-interval": 125})
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    tc_net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    tc_net.timers = short
    with Stream(sender, [receiver]):
        leaf.reload()
        core.reload()
        await_keepalives(leaf, 4)


def test_datapath_changes_under_a_stream(net, flow):
    middle = net.nodes["middle"]
    with flow():
        for mode in ("tc", net.datapath):
            for interface in middle.interfaces.values():
                interface.options["datapath"] = mode
            middle.reload()
            wait_equal(lambda: {row["datapath"] for row in middle.show("interfaces")}, {mode},
                       "the datapath")


@pytest.mark.any_family
def test_a_pipe_is_not_read_twice(tc_net):
    router, *_ = chain(tc_net, "router")
    tc_net.build()
    daemon = router.daemon
    os.mkfifo(daemon.config_file)
    text = "\n".join(router.configuration())
    threading.Thread(target=daemon.config_file.write_text, args=[text], daemon=True).start()
    daemon.launch(None)
    daemon.wait_ready()
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "a pipe cannot be read twice" in daemon.log(), "the refusal")
    assert len(router.show("interfaces")) == 2
