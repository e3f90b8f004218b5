"""cbtd and cbtctl as a user meets them: arguments, errors, the control socket, tables and JSON."""
import json
import os
import re
import signal
import socket
import stat
import subprocess

import pytest

from cbtnet import check_delivery, scaled, wait_equal, wait_until
from cbtnet.daemon import CBTCTL, CBTD, Daemon
from scene import chain

WITHOUT_PRIVILEGES = ("setpriv", "--bounding-set=-bpf,-sys_admin,-net_admin,-net_raw")
MAX_CLIENTS = 32


@pytest.fixture(autouse=True)
def show_by_cbtctl(monkeypatch):
    monkeypatch.setattr(Daemon, "show", Daemon.show_by_cbtctl)


def attempt(*command):
    return subprocess.run([str(word) for word in command], capture_output=True, text=True,
                          timeout=scaled(60))


def attempt_daemon(router, *arguments, wrapper=()):
    with router.entered():
        return attempt(*wrapper, CBTD, "-s", router.daemon.socket, "--pin-dir",
                       router.daemon.pin_dir, "-e", "interface member", *arguments)


def table(text):
    """Rows as dictionaries. Two spaces or more part the columns."""
    titles, *rows = (re.split(r" {2,}", line.strip()) for line in text.splitlines())
    assert all(len(row) == len(titles) for row in rows), text
    return [dict(zip(titles, row)) for row in rows]


def pick(rows, *fields):
    return [tuple(row[field] for field in fields) for row in rows]


def connect(router):
    client = router.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    client.connect(str(router.daemon.socket))
    client.settimeout(scaled(20))
    return client


@pytest.fixture
def router(tc_net):
    """Built, but not started."""
    router, _, _ = chain(tc_net, "router")
    tc_net.build()
    return router


@pytest.mark.parametrize("program", [CBTD, CBTCTL], ids=["cbtd", "cbtctl"])
def test_help_version_and_wrong_options(program):
    assert attempt(program, "--help").stdout.startswith(f"Usage: {program.name} ")
    assert re.fullmatch(rf"{program.name} \d+\.\d+\.\d+\n", attempt(program, "--version").stdout)
    wrong = attempt(program, "--fast")
    assert (wrong.returncode, wrong.stdout) == (2, "")
    assert "--fast" in wrong.stderr and "--help" in wrong.stderr


def test_unquoted_statement_is_explained():
    done = attempt(CBTD, "--check", "-e", "interface", "eth0")
    assert done.returncode == 2 and '"eth0"; quote each statement' in done.stderr


def test_check_needs_no_privileges_and_touches_nothing(tmp_path):
    done = attempt(*WITHOUT_PRIVILEGES, CBTD, "--check", "-s", tmp_path / "socket", "--pin-dir",
                   tmp_path / "pins", "-e", "interface absent0", "-e", "core 10.0.0.1")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert list(tmp_path.iterdir()) == []


def test_every_error_is_given_with_its_file_and_line(tmp_path):
    path = tmp_path / "cbtd.conf"
    path.write_text("# router\r\ninterface eth0 preference 300\r\n\r\ncoer 10.0.0.1", "utf-16")
    done = attempt(CBTD, "--check", "-c", path, "-e", "max-rtx 4", "-e", "core fe80::1")
    assert done.returncode == 1
    assert [re.match(r'(.*?): .*?"(.*?)".*; expected ', line).groups()
            for line in done.stderr.splitlines()] == [
        (f"{path}:2", "300"), (f"{path}:4", "coer"), ("-e:2", "fe80::1")]


@pytest.mark.parametrize("name, reason", [("missing", "No such file"), (".", "Is a directory")])
def test_unreadable_file_is_named(tmp_path, name, reason):
    done = attempt(CBTD, "--check", "-c", tmp_path / name)
    assert done.returncode == 1 and done.stderr.startswith(f"{tmp_path / name}: {reason}")


@pytest.mark.any_family
def test_missing_privileges_are_named_with_the_remedy(router):
    done = attempt_daemon(router, wrapper=WITHOUT_PRIVILEGES)
    assert done.returncode == 1 and not router.daemon.socket.exists()
    for word in ("CAP_BPF", "CAP_NET_ADMIN", "CAP_NET_RAW", "sudo"):
        assert word in done.stderr


@pytest.mark.parametrize("words, status, message", [
    ("shwo", 2, 'unknown word "shwo"; expected show'),
    ("show gruops", 2, "expected interfaces, groups, members, cores, counters or config"),
    ("sh co", 2, 'ambiguous word "co"; expected cores, counters or config'),
    ("why", 2, 'expected a group after "why"'),
    ("why 10.0.0.1", 2, '"10.0.0.1" is not a group'),
    ("why 239.1.1.1 sixteen--letters", 2, "cannot name an interface"),
    ("why 239.1.1.1 eth0 now", 2, 'unexpected "now"'),
    ("-j metrics", 2, "has no JSON form"),
    ("show groups all", 2, 'unexpected "all"'),
    ("show groups", 1, "No such file or directory; start cbtd"),
])
def test_client_says_what_is_wrong(tmp_path, words, status, message):
    done = attempt(CBTCTL, "-s", tmp_path / "socket", *words.split())
    assert (done.returncode, done.stdout) == (status, "") and message in done.stderr


def test_client_prints_nothing_of_a_reply_that_is_cut_short(tmp_path):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(tmp_path / "socket"))
        server.listen()
        server.settimeout(scaled(20))
        client = subprocess.Popen([CBTCTL, "-s", tmp_path / "socket", "--json", "show", "groups"],
                                  stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        with server.accept()[0] as connection:
            assert connection.recv(100) == b"show groups\n"
            connection.sendall(b'{"group":"239.1.1.1"}\n')
    output, errors = client.communicate()
    assert (client.returncode, output) == (1, "") and "cut short" in errors


@pytest.mark.any_family
def test_socket_is_private_and_has_one_daemon(router):
    router.start()
    assert stat.S_IMODE(router.daemon.socket.stat().st_mode) == 0o600
    assert "is ready" in router.daemon.log()
    pins = {path: path.stat().st_ino for path in router.daemon.pin_dir.iterdir()}
    second = attempt_daemon(router)
    assert second.returncode == 1 and "already running" in second.stderr
    assert pins and pins == {path: path.stat().st_ino for path in router.daemon.pin_dir.iterdir()}
    assert len(router.show("interfaces")) == 2

    router.kill()
    assert router.daemon.socket.exists()
    router.start()
    router.daemon.process.send_signal(signal.SIGINT)
    router.daemon.wait_exit()
    assert not router.daemon.socket.exists()


@pytest.mark.any_family
def test_file_at_the_sockets_path_is_kept(router):
    router.daemon.socket.write_text("notes")
    done = attempt_daemon(router)
    assert done.returncode == 1 and "is not a socket" in done.stderr
    assert router.daemon.socket.read_text() == "notes"


@pytest.mark.any_family
def test_wrong_requests_and_too_many_clients_get_an_error(router):
    router.start()
    for request, answer in ((b"restart\n", b"does not know"), (b"x" * 256, b"too long")):
        with connect(router) as client:
            client.sendall(request)
            assert re.fullmatch(b"error .*" + answer + b".*\n", client.makefile("rb").read())
    idle = [connect(router) for _ in range(MAX_CLIENTS)]
    with pytest.raises(RuntimeError, match="too many clients"):
        router.show("groups")
    for client in idle:
        client.close()
    wait_until(lambda: attempt(CBTCTL, "-s", router.daemon.socket).returncode == 0, "an answer")
    assert router.counter("client_refused") >= 1


def test_stalled_client_holds_up_nothing_and_gets_every_row_in_order(tc_net, family):
    router, source, member = chain(tc_net, "router")
    groups = [family.group(number) for number in range(1, 5001)]
    router.statements += [f"join {group} interface member" for group in reversed(groups)]
    tc_net.start()
    wait_equal(lambda: len(router.show("groups")), len(groups), "the number of groups")
    stalled, departed = connect(router), connect(router)
    for client in (stalled, departed):
        client.sendall(b"show groups\n")
        assert client.recv(1, socket.MSG_PEEK) == b"{"
    departed.close()

    late = family.group(9000)
    check_delivery([source.sender(late)], [member.join(late)])
    *rows, closing = stalled.makefile().read().splitlines()
    assert [json.loads(row)["group"] for row in rows] == groups and closing == "ok"
    assert "5001 groups are known" in router.daemon.ctl()


def test_tables_and_json_tell_the_same_state(tc_net, family, group):
    lost_range, lost = family.group_range(-256, 8), family.group(-255)
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    leaf.statements += ["interface late0", f"core {family.stranger} group {lost_range}",
                        f"join {lost} interface member"]
    tc_net.start()
    check_delivery([source.sender(group)], [member.join(group)])
    parent = core.on().link_address

    def shown(what):
        return table(leaf.daemon.ctl("show", what))

    assert pick(leaf.show("interfaces"), "name", "family", "state", "datapath") == [
        ("core-leaf", family.name, "up", "tc"), ("late0", family.name, "absent", None),
        ("member", family.name, "up", "tc")]
    assert pick(shown("int"), "INTERFACE", "STATE", "DR")[1:] == [
        ("late0", "absent", "-"), ("member", "up", "this router")]

    fields = "group", "core", "state", "obstacle", "parent", "children"
    assert pick(leaf.show("groups"), *fields) == [
        (lost, family.stranger, "joining", "no-route", None, []),
        (group, core.address, "on-tree", None, "core-leaf", ["member"])]
    assert pick(core.show("groups"), "parent", "children") == [(None, ["core-leaf"])]
    assert pick(shown("groups"), "STATE", "PARENT", "CHILDREN") == [
        ("joining (no route to the core)", "-", "-"),
        ("on-tree", f"core-leaf ({parent})", "member")]
    entry, row = leaf.group(group), shown("groups")[1]
    assert entry["packets"] >= 50 and row["PACKETS"] == str(entry["packets"])
    assert row["BYTES"] == f"{entry['bytes'] / 1024:.1f} KiB" and re.fullmatch(r"\d+s", row["AGE"])

    assert pick(leaf.show("members"), "group", "interface", "static", "reporter") == [
        (lost, "member", True, None), (group, "member", False, member.on().link_address)]
    assert pick(shown("members"), "LEARNED") == [
        ("static",), (f"{family.membership.name}v{family.membership.newest}",)]

    assert pick(leaf.show("cores"), "core", "group", "origin", "route") == [
        (family.stranger, lost_range, "static", "no-route"),
        (core.address, family.all_groups, "static", "reachable")]
    assert pick(table(core.daemon.ctl("show", "cores")), "ROUTE") == [("this router",)]

    source.sender(group, ttl=1).emit(3)
    wait_equal(lambda: core.counter("drop_ttl"), 3, "the drops")
    traffic, control, reasons = map(table, core.daemon.ctl("show", "counters").split("\n\n"))
    assert ("core-leaf", str(entry["packets"])) in pick(traffic, "INTERFACE", "OUT-PACKETS")
    assert len(control) == 9 and int(control[2]["SENT"]) >= 1
    assert ("drop_ttl", "3") in pick(reasons, "COUNTER", "COUNT")

    for overview in (leaf.daemon.ctl(), leaf.daemon.ctl("show")):
        assert [part.split()[0] for part in overview.split("\n\n")] == [
            "cbtd", "INTERFACE", "GROUPS", "GROUP"]
    assert json.loads(leaf.daemon.ctl("--json"))["cores"] == leaf.show("cores")


@pytest.mark.any_family
def test_no_counter_name_is_used_twice(router):
    router.start()
    reply = router.show("counters")
    assert len(router.counters()) == sum(len(reply[part])
                                         for part in ("datapath", "protocol", "daemon"))


def test_shown_configuration_starts_the_same_router(router, group):
    router.statements += [f"JOIN {group} interface member", "interface wg* preference 9",
                          "max-groups 500"]
    router.start()
    text, before = router.daemon.ctl("show", "config"), pick(router.show("config"), "statement")
    assert "# default: max-rtx 3\n" in text and (f"join {group} interface member",) in before
    router.stop()
    router.daemon.launch(text.splitlines())
    router.daemon.wait_ready()
    assert pick(router.show("config"), "statement") == before


@pytest.mark.any_family
def test_odd_interface_names_stay_text(router):
    names = {b'x"\\\'': 'x"\\\'', b"x\xff\xfe": r"x\xff\xfe", b"x\x1b[31m": r"x\x1b[31m",
             "xé".encode(): "xé"}
    router.statements.append("interface x*")
    router.start()
    for number, name in enumerate(map(os.fsdecode, names)):
        router.run("ip", "link", "add", name, "up", "type", "veth", "peer", f"peer{number}")
        router.run("ip", "address", "add", f"10.9.{number}.1/24", "dev", name)
        router.ip(f"link set peer{number} up")
    expected = {"source", "member", *names.values()}
    wait_equal(lambda: {row["name"] for row in router.show("interfaces") if row["state"] == "up"},
               expected, "the interfaces that are up")
    assert {row["INTERFACE"] for row in table(router.daemon.ctl("show", "interfaces"))} == expected
    assert {row["name"] for row in router.show("counters")["interfaces"]} == expected
    log = router.daemon.log_file.read_bytes().decode()
    assert "\x1b" not in log and r"x\x1b[31m: routing as 10.9.2.1" in log
