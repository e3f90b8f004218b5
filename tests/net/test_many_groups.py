"""Thousands of groups: joined at once, and listed in messages that no one packet can hold."""
import collections
import select
import time

from cbtnet import scaled, wait_equal, wait_until
from cbtnet.packets import CBT, Cbt
from cbtnet.traffic import PORT, RECEIVE_BUFFER, WINDOW
from scene import chain, on_tree

GROUPS = 10000
MTU = 1280
PATIENCE = 60


def faults_in_one_round(sender, receiver, groups):
    """Sends one packet to each group, and the first group a marker. Returns the wrong counts."""
    stamp = time.monotonic_ns()
    copies = collections.Counter()
    windows = [groups[at:at + WINDOW] for at in range(0, len(groups), WINDOW)]
    deadline = time.monotonic() + scaled(10)
    for window in [*windows, ["marker"]]:
        for name in window:
            sender.sendto(f"{stamp} {name}".encode(),
                          (groups[0] if name == "marker" else name, PORT))
        while not all(copies[name] for name in window):
            if not select.select([receiver], [], [], max(0, deadline - time.monotonic()))[0]:
                break
            its_stamp, name = receiver.recv(100).decode().split()
            copies[name] += int(its_stamp) == stamp
    return {group: copies[group] for group in groups if copies[group] != 1}


def listed(wire, kind, source):
    packets = wire.packets(CBT, kind=kind, source=source)
    assert all(len(packet.header + packet.payload) <= MTU for packet in packets)
    return {address for packet in packets for address in packet.addresses}


def test_thousand_joins_at_once_need_no_second_try(net, family):
    # No timer repeats a message within the test, so one that was lost would leave its group out.
    net.timers.update({"rtx-interval": 600, "query-interval": 600, "echo-interval": 600})
    *routers, source, member = chain(net, "core", "far", "near", "leaf")
    net.start()
    hops = [lower.on(net.links[f"{upper}-{lower}"]) for upper, lower in zip(routers, routers[1:])]
    wires = [hop.capture() for hop in hops]
    groups = [family.group(number) for number in range(1, 1001)]
    sender, receiver = source.sender(groups[0]).socket, member.udp_socket(RECEIVE_BUFFER)
    receiver.bind((family.any, PORT))
    member.join_many(groups)

    wait_equal(lambda: on_tree(routers[-1]), len(groups), "the leaf's groups")
    for wire in wires:
        wire.stop()
        for kind in Cbt.JOIN_REQUEST, Cbt.JOIN_ACK:
            assert (collections.Counter(each.addresses[0] for each in wire.packets(CBT, kind=kind))
                    == collections.Counter(groups))
    assert faults_in_one_round(sender, receiver, groups) == {}
    assert [router.counter("receive_overrun") for router in routers] == [0] * len(routers)


def test_ten_thousand_groups(net, scene, family):
    # A host's kernel takes long over so many reports, so it is asked less often.
    net.timers.update({"query-interval": 30, "echo-interval": 4})
    if scene.lossless:
        # No join needs repeating, and after the cut their repeats would only burn CPU time.
        net.timers["rtx-interval"] = 3
    core, parent, leaf, source, member = chain(net, "core", "parent", "leaf", mtu=MTU)
    link = net.links["parent-leaf"]
    scene.start()
    groups = [family.group(number) for number in range(1, GROUPS + 1)]
    sender, receiver = source.sender(groups[0]).socket, member.udp_socket(RECEIVE_BUFFER)
    receiver.bind((family.any, PORT))
    member.join_many(groups)

    def all_delivered():
        wait_equal(lambda: on_tree(leaf), GROUPS, "the leaf's groups", PATIENCE)
        faults = faults_in_one_round(sender, receiver, groups)
        assert not faults, f"{len(faults)} groups are wrong, as {next(iter(faults.items()))}"
        return True

    if scene.lossless:
        all_delivered()
    else:
        wait_until(all_delivered, "one copy in every group", PATIENCE)
    joined = time.monotonic()

    wire = leaf.on(link).capture()
    parents_address = parent.on(link).link_address
    wire.wait(CBT, kind=Cbt.ECHO_REQUEST)
    wait_until(lambda: listed(wire, Cbt.ECHO_REPLY, parents_address) >= set(groups),
               "echo replies that list every group")
    if not scene.lossless:
        return
    all_delivered()
    held = time.monotonic() - joined
    assert min(row["age"] for row in leaf.show("groups")) >= int(held), "a group had to rejoin"

    net.links["core-parent"].cut()
    wait_equal(lambda: on_tree(leaf), 0, "the leaf's groups", PATIENCE)
    wire.stop()
    assert listed(wire, Cbt.FLUSH, parents_address) == set(groups)
