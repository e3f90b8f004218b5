"""The harness itself: its checks can fail, and a killed run leaves nothing behind."""
import json
import os
import pathlib
import re
import subprocess
import sys

import pytest

from cbtnet import Stream, check_delivery, measure, wait_equal, wait_until
from cbtnet.traffic import WINDOW, new_burst
from scene import star, wait_for_fast_path

DOOMED = """
import json, sys
from cbtnet import Network
net = Network()
router = net.router("router")
net.host("host", router)
net.start()
print(json.dumps([str(net.workspace.path), f"/proc/{router.daemon.process.pid}/fd/1"]), flush=True)
sys.stdin.read()
"""


@pytest.fixture
def pair(tc_net, group):
    lan = tc_net.lan("lan")
    one, other = tc_net.host("one", lan), tc_net.host("other", lan)
    tc_net.build()
    return one.sender(group), other.join(group)


@pytest.mark.any_family
def test_duplicates_are_seen(tc_net, pair):
    sender, receiver = pair
    bridge_port, other_port = sender.node.on().port, receiver.node.on().port
    tc_net.switch.run("nft", "-f", "-", stdin=(
        f'table netdev echo {{ chain in {{ type filter hook ingress device "{bridge_port}" '
        f'priority 0; dup to "{other_port}"; }}; }}'))
    tally, = measure([sender], [receiver], 30)
    assert (tally.lost, tally.duplicated, tally.exact) == (0, 30, False)


@pytest.mark.any_family
def test_loss_is_seen(tc_net, pair):
    sender, receiver = pair
    tc_net.links["lan"].split(receiver.node)
    tally, = measure([sender], [receiver], 30, patience=0.05)
    assert (tally.lost, tally.duplicated, tally.exact) == (30, 0, False)
    with pytest.raises(AssertionError, match="[1-9][0-9]* lost"):
        with Stream(sender, [receiver], patience=0.05):
            pass


def collected(matrix):
    """Each test, paired with each value of its parameters."""
    listing = subprocess.run([sys.executable, "-m", "pytest", "--collect-only", "-q"], check=True,
                             cwd=pathlib.Path(__file__).parent, capture_output=True, text=True,
                             env={**os.environ, "CBTD_MATRIX": matrix}).stdout
    cases = re.findall(r"^(\S+)\[(.*)\]$", listing, re.M)
    return len(cases), {(test, value) for test, values in cases for value in values.split("-")}


def test_default_cases_leave_no_test_without_a_family_or_a_datapath():
    (fewer, thinned), (more, full) = collected(""), collected("full")
    assert thinned == full and fewer < more


def test_killed_run_leaves_no_daemon_mount_or_file():
    with subprocess.Popen([sys.executable, "-c", DOOMED], cwd=pathlib.Path(__file__).parent,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        traces = [pathlib.Path(name) for name in json.loads(process.stdout.readline())]
        assert all(trace.exists() for trace in traces)
        process.kill()
    wait_until(lambda: not any(trace.is_symlink() or trace.exists() for trace in traces),
               "the daemon and its folder to go")
    assert str(traces[0]) not in pathlib.Path("/proc/self/mounts").read_text()


def test_a_receiver_holds_a_whole_stream_unread(net, group):
    router, source, hosts = star(net, 2)
    net.start()
    sender, receivers = source.sender(group), [host.join(group) for host in hosts]
    check_delivery([sender], receivers)
    wait_for_fast_path(router, sender, receivers)
    burst, before = new_burst(), router.group(group)["packets"]
    for sent in range(0, Stream.MAX_PACKETS, 4 * WINDOW):
        sender.send(burst, range(sent, sent + 4 * WINDOW))
        wait_until(lambda: router.group(group)["packets"] >= before + sent + 4 * WINDOW,
                   "the router to keep up")
    wait_equal(lambda: [len(receiver.copies(burst)) for receiver in receivers],
               [Stream.MAX_PACKETS] * 2, "the packets received", 3)
