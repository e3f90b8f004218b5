"""A restart within the lease goes unnoticed. Past it, forwarding stops and the start is cold."""
import json
import signal
import struct
import subprocess

import pytest

from cbtnet import Stream, check_delivery, hold, measure, wait_equal, wait_until
from cbtnet.clock import scaled
from cbtnet.daemon import CBTCTL, CBTD
from cbtnet.packets import CBT, Cbt
from cbtnet.system import run
from scene import chain, on_tree

# A start on a loaded machine takes longer than the usual short timers allow.
PATIENT = {"lease": 20, "hello-interval": 30, "echo-interval": 30, "query-interval": 4}


def attempt(router, *command):
    with router.entered():
        return subprocess.run([str(word) for word in command], capture_output=True, text=True,
                              timeout=scaled(60))


def detach(router):
    return attempt(router, CBTCTL, "detach", "--pin-dir", router.daemon.pin_dir)


def hand_over(router):
    router.daemon.process.send_signal(signal.SIGUSR2)
    router.daemon.wait_exit()


def kill(router):
    router.kill()


def traces(router, name):
    """What a daemon has changed on a device."""
    device, = json.loads(router.run("ip", "-j", "link", "show", name))
    present = {"xdp": "xdp" in device, "allmulti": "ALLMULTI" in device["flags"],
               "qdisc": "clsact" in router.run("tc", "qdisc", "show", "dev", name),
               "filter": "cbt_tc" in router.run("tc", "filter", "show", "dev", name, "ingress")}
    return {what for what, there in present.items() if there}


def standing(router):
    def pick(report, *fields):
        return sorted(str([row[field] for field in fields]) for row in router.show(report))

    return (pick("groups", "group", "state", "parent", "children"), router.members(),
            pick("interfaces", "name", "dr", "querier", "datapath"))


def settled_standing(net, routers):
    def queriers():
        return sum(row["querier"] for router in routers for row in router.show("interfaces"))

    wait_equal(queriers, len(net.links), "one querier on each link")
    return [standing(router) for router in routers]


def running_pair(net, group, **timers):
    net.timers.update(PATIENT, **timers)
    core, leaf, source, member = chain(net, "core", "leaf")
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    return core, leaf, sender, receiver


def assert_unnoticed(wires):
    for wire in wires:
        heard = wire.packets(CBT)
        assert heard, "the capture saw no keepalive"
        assert {each.kind for each in heard} <= {Cbt.HELLO, Cbt.ECHO_REQUEST, Cbt.ECHO_REPLY}
        assert all(each.payload[4] == 0 for each in heard if each.kind == Cbt.HELLO), "an election"


@pytest.mark.vm
def test_programs_are_swapped_under_a_stream(net, group):
    """Only in the VM does XDP sit in libxdp's dispatcher."""
    net.timers.update(PATIENT)
    router, source, member = chain(net, "router")
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    with Stream(sender, [receiver]):
        kill(router)
        router.start()
        assert "warm start" in router.daemon.log()
    assert router.interface_status(member.link)["datapath"] == net.datapath
    check_delivery([sender], [receiver])
    router.stop()
    assert traces(router, "member") == set()


@pytest.mark.parametrize("end", [kill, hand_over])
def test_leaf_transit_and_core_restart_unnoticed(net, group, end):
    net.timers.update(PATIENT)
    core, transit, leaf, source, member = chain(net, "core", "transit", "leaf")
    outsider = net.host("outsider", transit)
    net.start()
    senders = [host.sender(group) for host in (source, member, outsider)]
    receivers = [source.join(group), member.join(group)]
    check_delivery(senders, receivers)
    routers = leaf, transit, core
    before = settled_standing(net, routers)
    wires = [transit.on(net.links[name]).capture() for name in ("core-transit", "transit-leaf")]

    with Stream(senders[0], receivers, interval=0.003), Stream(senders[1], receivers), \
            Stream(senders[2], receivers):
        # The leaf goes twice, to show that what was restored is recorded again.
        for router in (*routers, leaf):
            end(router)
            router.start()
            assert "warm start" in router.daemon.log() and "cold" not in router.daemon.log()
            assert [standing(each) for each in routers] == before
    assert_unnoticed(wires)
    assert all(each.exact for each in measure(senders, receivers, 500))

    for receiver in receivers:
        receiver.leave()
    wait_equal(lambda: net.tree(group), {}, "the tree")
    leaf.stop()
    assert traces(leaf, "member") == set()


def test_routers_of_a_lan_keep_their_roles_and_claims(tc_net, group):
    tc_net.timers.update(PATIENT)
    core, dr, down = tc_net.routers("core", "dr", "down")
    lan = tc_net.lan("lan", dr, core, down)
    lan.prefer(dr)
    talker, member = tc_net.host("talker", lan), tc_net.host("member", down)
    source = tc_net.host("source", core)
    tc_net.core(core)
    tc_net.start()
    sender, receivers = talker.sender(group), [member.join(group), source.join(group)]
    check_delivery([sender], receivers)
    before = settled_standing(tc_net, (core, dr, down))
    wire = talker.on().capture()

    with Stream(sender, receivers):
        for router in (dr, core, down):
            router.kill()
            router.start()
        hold(lambda: lan.drs() == [dr], 0.4)
    assert [standing(router) for router in (core, dr, down)] == before
    assert_unnoticed([wire])


def test_changes_made_meanwhile_are_applied_as_a_difference(tc_net, family, group):
    tc_net.timers.update(PATIENT)
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    dropped = tc_net.host("dropped", leaf)
    kept, ended, added = (family.group(number) for number in (2, 3, 4))
    leaf.statements = [f"join {each} interface member" for each in (kept, ended)]
    tc_net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver, dropped.join(group)])
    wait_equal(lambda: on_tree(core), 3, "the core's trees")
    wire = core.on(tc_net.links["core-leaf"]).capture()

    with Stream(sender, [receiver]):
        hand_over(leaf)
        leaf.on(dropped.link).configured = False
        leaf.statements = [f"join {each} interface member" for each in (kept, added)]
        leaf.statements.append("max-groups 1000")
        leaf.start()
        wait_equal(lambda: {row["group"] for row in core.show("groups")}, {group, kept, added},
                   "the core's groups")
    assert leaf.branch(group) == ("core-leaf", {"member"})
    assert traces(leaf, "dropped") == set()
    assert {each.addresses[0] for each in wire.packets(CBT, kind=Cbt.JOIN_REQUEST)} == {added}


def test_forwarding_ends_with_the_lease_and_the_next_start_is_cold(tc_net, group):
    core, leaf, sender, receiver = running_pair(tc_net, group, lease=1)
    wire = core.on(tc_net.links["core-leaf"]).capture()
    leaf.kill()
    wait_until(lambda: measure([sender], [receiver], 3, 0.1)[0].received == 0, "forwarding to end")
    leaf.start()
    assert "starting cold" in leaf.daemon.log() and "lease has run out" in leaf.daemon.log()
    wire.wait(CBT, kind=Cbt.FLUSH)
    check_delivery([sender], [receiver])


def test_unknown_layout_means_a_cold_start(net, group):
    core, leaf, sender, receiver = running_pair(net, group)
    leaf.kill()
    pin = leaf.daemon.pin_dir / "state"
    row, = json.loads(run("bpftool", "-j", "map", "dump", "pinned", pin))
    value = bytes(int(byte, 16) for byte in row["value"])
    state, = (each["state"] for each in row["formatted"]["value"][".bss"] if "state" in each)
    old, new = (struct.pack("=QI", state["lease_ends_at_jiffy"], number) for number in (1, 99))
    assert value.count(old) == 1
    run("bpftool", "map", "update", "pinned", pin, "key", 0, 0, 0, 0, "value",
        *value.replace(old, new))

    leaf.on(net.links["core-leaf"]).configured = False
    leaf.start()
    assert "starting cold" in leaf.daemon.log() and "layout version" in leaf.daemon.log()
    assert not traces(leaf, "core-leaf") & {"xdp", "filter"}


def test_detach_clears_a_dead_daemon_and_spares_a_live_one(net, group):
    core, leaf, sender, receiver = running_pair(net, group)
    refused = detach(leaf)
    assert refused.returncode == 1 and "is running" in refused.stderr
    leaf.kill()
    assert traces(leaf, "member") >= {"filter", "qdisc", "allmulti"}
    assert measure([sender], [receiver])[0].exact

    assert detach(leaf).returncode == 0
    assert traces(leaf, "member") == set() and not leaf.daemon.pin_dir.exists()
    assert measure([sender], [receiver], 5, 0.1)[0].received == 0
    again = detach(leaf)
    assert again.returncode == 0 and "nothing is left" in again.stderr


@pytest.mark.any_family
def test_second_daemon_on_the_same_pins_is_refused(tc_net, group, tmp_path):
    core, leaf, sender, receiver = running_pair(tc_net, group)
    with Stream(sender, [receiver]):
        second = attempt(leaf, CBTD, "-s", tmp_path / "socket", "--pin-dir", leaf.daemon.pin_dir,
                         "-e", "interface member")
    assert second.returncode == 1 and "already running with its pins" in second.stderr


@pytest.mark.parametrize("lease, status", [("199ms", 1), ("200ms", 0), ("3600s", 0), ("3601s", 1)])
def test_lease_has_limits(lease, status):
    done = subprocess.run([CBTD, "--check", "-e", f"timer lease {lease}"], capture_output=True,
                          text=True, timeout=scaled(60))
    assert done.returncode == status and ("expected 200ms to 1h" in done.stderr) == bool(status)


def test_thousands_of_groups_are_recovered(tc_net, family):
    tc_net.timers.update(PATIENT, **{"query-interval": 30})
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    tc_net.start()
    groups = [family.group(number) for number in range(1, 5001)]
    member.join_many(groups)
    wait_equal(lambda: on_tree(leaf), len(groups), "the leaf's trees")
    for router in (leaf, core):
        router.kill()
        router.start()
        assert on_tree(router) == len(groups)
        assert f"groups recovered: {len(groups)}" in router.daemon.log()
