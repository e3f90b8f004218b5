"""`cbtctl monitor`, `metrics` and `reload`, as people and programs read them."""
import json
import os
import pathlib
import re
import select
import shutil
import socket
import subprocess

import pytest

from cbtnet import check_delivery, scaled, wait_equal, wait_until
from cbtnet.system import run
from scene import chain, on_tree

MAX_MONITORS = 16
MAX_CLIENTS = 32
FETCH = pathlib.Path(__file__).parents[2] / "vmtest/fetch"


def read_until(process, text):
    """The first line of the output that holds the text."""
    while select.select([process.stdout], [], [], scaled(10))[0]:
        line = process.stdout.readline().decode()
        assert line, f"the output ended without {text}"
        if text in line:
            return line
    raise AssertionError(f"no line with {text}")


def request_monitor(router):
    client = router.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    client.settimeout(scaled(20))
    client.connect(str(router.daemon.socket))
    client.sendall(b"monitor\n")
    with client:
        return client.makefile("rb")


@pytest.fixture
def single(tc_net):
    nodes = chain(tc_net, "router")
    tc_net.start()
    return nodes


def test_events_come_through_a_pipe_as_they_happen(single, group):
    router, _, member = single
    text, rows = router.daemon.spawn_ctl("monitor"), router.daemon.spawn_ctl("-j", "monitor")
    read_until(text, "listening")
    read_until(rows, "listening")
    member.join(group)
    assert re.match(rf"\d{{4}}-\d\d-\d\dT[\d:]{{8}}\.\d{{3}}Z member: {group}: first member",
                    read_until(text, "member"))
    event = json.loads(read_until(rows, '"member_joined"'))
    assert (event["interface"], event["group"]) == ("member", group)
    for state in ("down", "up"):
        router.ip(f"link set source {state}")
        assert json.loads(read_until(rows, f'"link_{state}"'))["interface"] == "source"
    router.daemon.ctl("reload")
    read_until(rows, '"reloaded"')

    router.daemon.config_file.write_text("interface member\ncroe 1\ntimer x\n")
    reload = router.daemon.spawn_ctl("reload")
    assert reload.wait() == 1
    assert re.findall(r"router\.conf:(\d): ", reload.stderr.read().decode()) == ["2", "3"]
    read_until(rows, '"reload_failed"')
    router.stop()
    assert text.wait(scaled(10)) == 1 and b"closed the connection" in text.stderr.read()


@pytest.mark.any_family
def test_a_stalled_monitor_is_told_what_it_missed(single, family):
    router, _, _ = single
    count = 3000
    with request_monitor(router) as stalled:
        assert b"listening" in stalled.readline()
        with router.daemon.config_file.open("a") as file:
            file.writelines(f"join {family.group(n)} interface member\n" for n in range(count))
        router.daemon.ctl("reload")
        wait_equal(lambda: on_tree(router), count, "the groups")
        events = []
        while not events or events[-1]["event"] != "missed":
            events.append(json.loads(stalled.readline()))
        *seen, missed = events
        per_group = sum(event["group"] == family.group(0) for event in seen)
        assert len(seen) + missed["count"] == 1 + per_group * count
        router.daemon.ctl("reload")
        assert json.loads(stalled.readline())["event"] == "reloaded"


@pytest.mark.any_family
def test_monitors_leave_room_for_other_commands(single):
    router, _, _ = single
    monitors = []
    for number in range(MAX_CLIENTS + 1):
        monitors.append(request_monitor(router))
        assert (b"listening" if number < MAX_MONITORS else b"too many") in monitors[-1].readline()
    assert router.show("interfaces")
    refused = router.daemon.spawn_ctl("monitor")
    assert refused.wait(scaled(10)) == 1 and b"too many monitors" in refused.stderr.read()
    monitors[0].close()
    wait_until(lambda: b"listening" in request_monitor(router).readline(), "a free place")


@pytest.mark.any_family
def test_a_reload_ends_a_listing_of_the_old_configuration(tc_net, family):
    router, _, _ = chain(tc_net, "router")
    router.statements += ["interface absent",
                          *(f"join {family.group(n)} interface absent" for n in range(8000))]
    tc_net.start()
    client = router.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    client.connect(str(router.daemon.socket))
    client.sendall(b"show config\n")
    with client.makefile("rb") as reply:
        reply.readline()
        router.daemon.ctl("reload")
        assert reply.readlines()[-1].startswith(b"error the configuration was reloaded")


def scrape(router):
    lines = router.daemon.ctl("metrics").splitlines()
    samples = [line.rsplit(" ", 1) for line in lines if not line.startswith("#")]
    assert len(dict(samples)) == len(samples), "a series comes twice"
    return {name: int(value) for name, value in samples}


def test_metrics_follow_the_router(single, family, group):
    router, source, member = single
    idle = scrape(router)
    check_delivery([source.sender(group)], [member.join(group)])
    source.sender(group, ttl=1).emit(3)
    wait_equal(lambda: router.counter("drop_ttl"), 3, "the drops")
    metrics = scrape(router)
    assert metrics.keys() == idle.keys()
    assert metrics['cbtd_datapath_drops_total{reason="ttl"}'] == 3
    label = f'family="{family}"'
    assert metrics[f"cbtd_groups{{{label}}}"] == metrics[f"cbtd_memberships{{{label}}}"] == 1
    assert metrics[f'cbtd_interface_dr{{interface="member",{label}}}'] == 1
    assert metrics[f'cbtd_interface_xdp{{interface="member",{label}}}'] == 0
    assert metrics['cbtd_interface_out_packets_total{interface="member"}'] == \
        router.traffic(member.link)["out_packets"] > 0
    labelled = set(re.findall(r'(?:reason|action)="(\w+)"', " ".join(metrics)))
    assert labelled == {name.removeprefix("drop_") for name in router.counters()}


@pytest.mark.any_family
def test_promtool_accepts_the_metrics_whatever_interfaces_are_called(tc_net, family):
    promtool = shutil.which("promtool") or subprocess.check_output(
        [FETCH, "promtool"], text=True).strip() + "/usr/bin/promtool"
    router, _, _ = chain(tc_net, "router")
    router.statements.append("interface x*")
    tc_net.start()
    name = os.fsdecode(b'x"\\\xff')
    router.run("ip", "link", "add", name, "up", "type", "veth", "peer", "peer")
    router.run("ip", "address", "add", family.on_link(200, 1), "dev", name)
    router.ip("link set peer up")
    series = rf'cbtd_interface_up{{interface="x\"\\\\xff",family="{family}"}}'
    wait_until(lambda: scrape(router).get(series), "the interface")
    metrics = router.daemon.ctl("metrics")
    run(promtool, "check", "metrics", stdin=metrics)
    with pytest.raises(RuntimeError):
        run(promtool, "check", "metrics", stdin=metrics.replace(r'\"', '"'))
