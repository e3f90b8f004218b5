"""A flood on one link is refused at a limit, and the other links' trees never notice."""
import os
import pathlib
import resource
import socket
import time

import pytest

from cbtnet import Stream, check_delivery, scaled, wait_equal, wait_until
from cbtnet.packets import CBT, Cbt, cbt_message, ethernet_frame
from scene import chain
from test_limits import lines_with

RECEIVE_RATE, RECEIVE_BURST = 50000, 32768
MOST_FLOOD_PACKETS = 3000000
MAX_CLIENTS = 32
FIRST_GROUP = 0x7f0000


def reports(family, groups):
    """What frames_of() takes, for full reports that name so many groups between them."""
    dialect = family.membership
    size = dialect.groups_per_report
    return dialect.protocol, dialect.report_destination, [
        dialect.report(family.group(first + number) for number in range(size))
        for first in range(FIRST_GROUP, FIRST_GROUP + groups, size)]


def frames_of(host, protocol, destination, payloads):
    return [ethernet_frame(host.on(), protocol, destination, each) for each in payloads]


def flood(host, frames, rounds=1):
    with host.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        sock.bind((host.on().name, 0))
        for frame in frames * rounds:
            sock.send(frame)


def flooded_chain(net, group, *statements):
    core, leaf, source, member = chain(net, "core", "leaf")
    flooder = net.host("flooder", core)
    core.statements += statements
    net.daemon_arguments = []
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    return core, leaf, flooder, Stream(sender, [receiver])


@pytest.mark.parametrize("kind", ["reports", "joins"])
def test_flood_does_not_starve_the_keepalives_of_another_link(tc_net, family, group, kind):
    core, leaf, flooder, stream = flooded_chain(tc_net, group, "max-groups 2000")
    if kind == "reports":
        packets = reports(family, 100 * family.membership.groups_per_report)
    else:
        packets = CBT, family.all_cbt_routers, [
            cbt_message(family, Cbt.JOIN_REQUEST, family.group(100 + number), core.address,
                        flooder.address) for number in range(100)]
    frames = frames_of(flooder, *packets)

    def sent(name):
        return leaf.traffic(tc_net.links["core-leaf"])["control"]["sent"][name]

    joins, echoes = sent("join_request"), sent("echo_request")
    with stream:
        # For longer than a branch lives without keepalives.
        end = time.monotonic() + 1.7 * scaled(tc_net.timers["echo-interval"])
        for _ in range(MOST_FLOOD_PACKETS // 10000):
            if time.monotonic() < end:
                flood(flooder, frames, rounds=100)
    assert sent("echo_request") > echoes and sent("join_request") == joins
    counters = core.counters()
    print({name: value for name, value in counters.items() if value})
    assert counters["receive_overrun"] == 0
    if kind == "reports":
        assert counters["receive_queue_full"] > 0


def test_excess_is_counted_exactly_and_keepalives_have_their_own_allowance(tc_net, family):
    router, source, _ = chain(tc_net, "router")
    # Every IPv6 node reports groups of its own, which would be refused along with the flood.
    for node in router, source:
        node.mute_reports()
    tc_net.start()
    leave = cbt_message(family, Cbt.QUIT, family.group(1), source.address)
    echo = cbt_message(family, Cbt.ECHO_REQUEST, source.address)
    # Padding makes each count for 16 packets, so that a slow machine exceeds the rate too.
    for node, name in (router, "source"), (source, source.link.name):
        node.ip(f"link set {name} mtu 32000")
    count = RECEIVE_BURST // 4
    flood(source, frames_of(source, CBT, family.all_cbt_routers, [leave + bytes(31000)]), count)
    flood(source, frames_of(source, CBT, family.all_cbt_routers, [echo]), 1000)

    def accounts():
        received, counters = router.traffic(source.link)["control"]["received"], router.counters()
        return received["echo_request"], received["quit_notification"] + sum(
            counters[name] for name in ("receive_rate_limit", "receive_queue_full"))

    wait_equal(accounts, (1000, count), "the packets handled or refused")
    assert router.counter("receive_rate_limit") > 0
    assert len(lines_with(router, f"source: dropping control packets over the limit of "
                                  f"{RECEIVE_RATE} a second")) == 1


@pytest.mark.skipif(os.environ.get("CBTD_ASAN") == "1", reason="ASan maps its memory in advance")
@pytest.mark.parametrize("max_groups, spare_mib, counter",
                         [(2000, 16, "group_limit"), (131072, 4, "state_limit")])
def test_reports_under_a_memory_cap_are_refused_and_harm_no_flow(tc_net, group, max_groups,
                                                                 spare_mib, counter):
    """With room for the link's queue the limit on groups comes first; else memory ends first."""
    core, _, flooder, stream = flooded_chain(tc_net, group, f"max-groups {max_groups}")
    pid = core.daemon.process.pid
    data_pages = int(pathlib.Path(f"/proc/{pid}/statm").read_text().split()[5])
    cap = data_pages * resource.getpagesize() + (spare_mib << 20)
    user = pathlib.Path(f"/proc/{pid}/status").read_text()
    uid, gid = (user.split(f"{name}:")[1].split()[0] for name in ("Uid", "Gid"))
    # As the daemon's own user, which needs no CAP_SYS_RESOURCE.
    core.run("setpriv", f"--reuid={uid}", f"--regid={gid}", "--clear-groups",
             "prlimit", f"--pid={pid}", f"--data={cap}")

    with stream:
        frames = frames_of(flooder, *reports(tc_net.family, 54000))
        wait_until(lambda: flood(flooder, frames) or core.counter(counter), "the refusal")
        time.sleep(1.7 * scaled(tc_net.timers["echo-interval"]))
    assert len(lines_with(core, "limit")) == 1


@pytest.mark.any_family
def test_one_client_too_many_is_told_so(tc_net):
    router, *_ = chain(tc_net, "router")
    tc_net.start()
    clients = [socket.socket(socket.AF_UNIX) for _ in range(MAX_CLIENTS + 5)]
    for client in clients:
        client.settimeout(scaled(10))
        client.connect(str(router.daemon.socket))
    assert all(b"too many clients" in client.recv(100) for client in clients[MAX_CLIENTS:])
    clients[0].sendall(b"show cores\n")
    assert clients[0].makefile("rb").read().endswith(b"ok\n")
    assert router.counter("client_refused") == 5
    assert len(lines_with(router, "turned a control socket client away")) == 1
    for client in clients:
        client.close()
