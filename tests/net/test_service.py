"""Readiness and the watchdog, as a service manager hears them on NOTIFY_SOCKET."""
import socket

import pytest

from cbtnet import scaled
from scene import chain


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


def test_ready_means_that_the_interfaces_are_up(router, notices):
    router.launch()
    assert notices.recv(100) == b"READY=1"
    assert [row["datapath"] for row in router.show("interfaces")] == ["tc", "tc"]
    router.stop()
    assert notices.recv(100) == b"STOPPING=1"


def test_an_idle_daemon_feeds_the_watchdog(router, notices, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "1000000")
    router.launch()
    assert [notices.recv(100) for _ in range(4)] == [b"READY=1"] + 3 * [b"WATCHDOG=1"]


def test_a_daemon_that_cannot_start_is_never_ready(router, notices):
    router.daemon.socket = router.daemon.config_file / "not-a-folder.sock"
    router.launch()
    process, router.daemon.process = router.daemon.process, None
    assert process.wait(scaled(30)) == 1
    notices.setblocking(False)
    with pytest.raises(BlockingIOError):
        notices.recv(100)
