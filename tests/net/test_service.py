"""cbtd as a service: what it says on NOTIFY_SOCKET, and that it fits the unit's sandbox."""
import pathlib
import re
import socket

import pytest

from cbtnet import check_delivery, scaled, wait_until
from cbtnet.system import run
from scene import chain

UNIT = pathlib.Path(__file__).parents[2] / "user/system/cbtd.service"


@pytest.fixture
def router(tc_net):
    router, _, _ = chain(tc_net, "router")
    tc_net.build()
    return router


@pytest.fixture
def notices(router, monkeypatch):
    """An abstract socket, which only the router's network namespace can reach."""
    notices = router.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    notices.bind("\0notify")
    notices.settimeout(scaled(30))
    monkeypatch.setenv("NOTIFY_SOCKET", "@notify")
    return notices


@pytest.mark.any_family
def test_ready_means_that_the_interfaces_are_up(router, notices):
    router.launch()
    assert notices.recv(100) == b"READY=1"
    assert [row["datapath"] for row in router.show("interfaces")] == ["tc", "tc"]
    router.stop()
    assert notices.recv(100) == b"STOPPING=1"


@pytest.mark.any_family
def test_an_idle_daemon_feeds_the_watchdog(router, notices, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "1000000")
    router.launch()
    assert [notices.recv(100) for _ in range(4)] == [b"READY=1"] + 3 * [b"WATCHDOG=1"]


@pytest.mark.any_family
def test_a_daemon_that_cannot_start_is_never_ready(router, notices):
    router.daemon.socket = router.daemon.config_file / "not-a-folder.sock"
    router.launch()
    process, router.daemon.process = router.daemon.process, None
    assert process.wait(scaled(30)) == 1
    notices.setblocking(False)
    with pytest.raises(BlockingIOError):
        notices.recv(100)


def unit_setting(name):
    return " ".join(re.findall(rf"^{name}=(.*)", UNIT.read_text(), re.M)).split()


def system_calls(names):
    for name in names:
        if name.startswith("@"):
            listing = run("systemd-analyze", "syscall-filter", name)
            yield from system_calls(re.findall(r"^ +([@\w-]+)$", listing, re.M))
        else:
            yield name


def test_the_units_sandbox_allows_all_that_the_daemon_does(net, group, monkeypatch):
    router, source, member = chain(net, "router")
    trace = net.workspace.path / "trace"
    spawn = router.spawn
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # the leak checker cannot be traced
    monkeypatch.setattr(router, "spawn", lambda *command, **options: spawn(
        "strace", "--daemonize", "--follow-forks", "--output", trace, *command, **options))
    net.start()
    check_delivery([source.sender(group)], [member.join(group)])
    router.reload()
    pid = router.daemon.process.pid
    router.stop()
    wait_until(lambda: re.search(rf"^{pid} +\+\+\+ exited", trace.read_text(), re.M), "the trace")

    text = trace.read_text()
    calls = set(re.findall(r"^\d+ +(\w+)\(", text, re.M))
    assert "bpf" in calls
    assert calls - set(system_calls(unit_setting("SystemCallFilter"))) == set()
    assert set(re.findall(r"socket(?:pair)?\((\w+)", text)) <= set(
        unit_setting("RestrictAddressFamilies"))
    written = re.findall(r'openat\(AT_FDCWD, "(/[^"]*)", O_(?:WRONLY|RDWR)', text)
    assert [path for path in written if not path.startswith(str(net.workspace.path))] == []
