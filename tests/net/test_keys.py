"""Keyed links, key files, and the core's list of tunnel sources."""
import hmac
import os
import pathlib
import shutil
import struct
import subprocess
import tempfile
import time

import pytest

from cbtnet import IPV6, Stream, check_delivery, wait_equal, wait_until
from cbtnet.daemon import CBTD
from cbtnet.packets import CBT, Cbt, cbt_message, checksum
from scene import assert_stopped, chain, on_tree

OLD, NEW = "old-secret-" * 4, "new-secret-" * 4
MARKER, TRAILER_SIZE = b"\xf0MAC", 48
NOBODY = 65534


def signed(message, source, destination, sequence, secret=OLD, key_id=1):
    """Follows docs/protocol.md."""
    body = message + MARKER + struct.pack("!IQ", key_id, sequence)
    addresses = b"".join(IPV6.pack(each if ":" in each else f"::ffff:{each}")
                         for each in (source, destination))
    return body + hmac.digest(secret.encode(), addresses + body, "sha256")


def set_keys(router, link, keys, encode=str.encode):
    """`keys` maps IDs to secrets, the signing one first."""
    router.statements = [f"key {number} file {router}.{number}" for number in keys]
    router.on(link).options["key"] = " key ".join(map(str, keys))
    for number, secret in keys.items():
        path = router.daemon.config_file.with_name(f"{router}.{number}")
        path.touch(0o600)
        path.write_bytes(encode(secret))


def reload(router):
    router.daemon.config_file.write_text("\n".join(router.configuration()))
    router.daemon.ctl("reload")


def refusals(router):
    """Routers that start together may each refuse the other's very first messages."""
    return {name for name, value in router.counters().items()
            if value and name.startswith(("auth_", "cbt_")) and name != "auth_before_start"}


def in_memory(router, secret):
    """A mapping in which the daemon or its privileged child holds the text, or None."""
    pid = router.daemon.process.pid
    children = pathlib.Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    for process in (pathlib.Path(f"/proc/{each}") for each in (pid, *children)):
        with (process / "mem").open("rb", buffering=0) as memory:
            for line in (process / "maps").read_text().splitlines():
                start, end = (int(each, 16) for each in line.split()[0].split("-"))
                # The size leaves out the sanitizer's shadow.
                if line.split()[1] == "rw-p" and end - start < 1 << 26:
                    if secret.encode() in os.pread(memory.fileno(), end - start, start):
                        return f"{(process / 'comm').read_text().strip()}: {line}"
    return None


def keyed_pair(net, **link_options):
    core, leaf, source, member = chain(net, "core", "leaf", **link_options)
    for router in core, leaf:
        set_keys(router, net.links["core-leaf"], {1: OLD})
    return core, leaf, source, member


def test_every_message_is_signed_and_only_on_the_keyed_link(net, family, group):
    mtu = max(200, family.least_mtu)
    core, leaf, source, member = keyed_pair(net, mtu=mtu)
    link = net.links["core-leaf"]
    set_keys(leaf, link, {1: OLD}, lambda secret: f"{secret}\r\n".encode("utf-16"))
    leaf.statements += [f"join {family.group(n)} interface member" for n in range(2, 92)]
    net.build()
    wire, plain = core.on(link).capture(), member.on().capture()
    net.start()
    wait_equal(lambda: on_tree(leaf), 90, "the groups")
    check_delivery([source.sender(group)], [member.join(group)])
    wait_until(lambda: any(mtu - len(each.header + each.payload) < len(family.pack(group))
                           for each in wire.packets(CBT)), "a full list")

    for packet in wire.packets(CBT):
        message = packet.payload[:-TRAILER_SIZE]
        sequence = int.from_bytes(packet.payload[-40:-32], "big")
        assert packet.payload == signed(message, packet.source, packet.destination, sequence)
        assert checksum(message) == 0
    for packet in plain.wait(CBT):
        assert MARKER not in packet.payload and checksum(packet.payload) == 0
    for router in core, leaf:
        assert refusals(router) == set() and router.counter("send_failed") == 0
        told = [router.show(what) for what in ("config", "interfaces", "counters")]
        assert f"key 1 file {router}.1" in str(told)
        assert "secret" not in f"{told} {router.daemon.log()}"


@pytest.mark.parametrize("keys, at_core, at_leaf", [
    ({1: NEW}, "auth_bad_mac", "auth_bad_mac"),
    ({2: OLD}, "auth_unknown_key", "auth_unknown_key"),
    (None, "auth_missing", "auth_unexpected"),
])
def test_router_without_the_key_gets_no_branch(tc_net, group, keys, at_core, at_leaf):
    core, leaf, source, member = chain(tc_net, "core", "leaf", point_to_point=True)
    link = tc_net.links["core-leaf"]
    set_keys(core, link, {1: OLD})
    if keys:
        set_keys(leaf, link, keys)
    leaf.statements.append(f"join {group} interface member")
    tc_net.build()
    wire = core.on(link).capture()
    tc_net.start()
    wire.wait(CBT, count=2, kind=Cbt.JOIN_REQUEST)
    wait_equal(lambda: (refusals(core), refusals(leaf)), ({at_core}, {at_leaf}), "the refusals")
    assert tc_net.tree(group) == {}


def test_replay_is_refused_before_and_after_a_restart(tc_net, family, group):
    router, source, peer = chain(tc_net, "router")
    set_keys(router, peer.link, {1: OLD})
    tc_net.start()

    def send_join(sequence):
        join = cbt_message(family, Cbt.JOIN_REQUEST, group, router.address, peer.address)
        peer.on().inject(CBT, family.all_cbt_routers,
                         signed(join, peer.on().link_address, family.all_cbt_routers, sequence))

    def expect(counter):
        wait_equal(lambda: router.counter(counter), 1, counter)

    first = time.time_ns()
    send_join(first)
    wait_equal(lambda: router.branch(group), (None, {"member"}), "the branch")
    send_join(first)
    expect("auth_replayed")
    for end in router.kill, router.stop:
        end()
        router.start()
        send_join(first)
        expect("auth_before_start")
    send_join(time.time_ns() + 100 * 10**9)
    expect("auth_clock_skew")
    assert router.branch(group) is None
    assert "clock is behind" in router.daemon.log() and "clocks differ" in router.daemon.log()


def test_restarted_sender_is_heard(tc_net, group):
    core, leaf, source, member = keyed_pair(tc_net)
    tc_net.start()
    ends = [source.sender(group)], [member.join(group)]
    check_delivery(*ends)
    leaf.stop()
    leaf.start()
    check_delivery(*ends)
    assert refusals(core) == refusals(leaf) == set()


def test_rollover_loses_nothing(tc_net, group):
    tc_net.timers["hello-interval"] = 0.4
    core, leaf, source, member = keyed_pair(tc_net)
    link = tc_net.links["core-leaf"]
    tc_net.start()
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])
    wire = core.on(link).capture()
    with Stream(sender, [receiver]):
        for keys in {1: OLD, 2: NEW}, {2: NEW, 1: OLD}, {2: NEW}:
            for router in core, leaf:
                set_keys(router, link, keys)
                reload(router)
                # A join, its answer and a quit cross the link in each mixed state.
                other = member.join(tc_net.family.group(2))
                wait_equal(lambda: on_tree(leaf), 2, "a new branch")
                other.leave()
                wait_equal(lambda: on_tree(leaf), 1, "its end")
    last_ids = {each.source: each.payload[-44:-40] for each in wire.packets(CBT)}
    assert list(last_ids.values()) == [struct.pack("!I", 2)] * 2
    assert refusals(core) == refusals(leaf) == set()
    assert in_memory(core, NEW)
    assert in_memory(core, OLD) is None

    set_keys(leaf, link, {2: OLD})
    reload(leaf)
    wait_until(lambda: refusals(core) | refusals(leaf) == {"auth_bad_mac"}, "the file to be reread")


@pytest.mark.parametrize("statement, content, mode, status, words", [
    ("key 1 file k", OLD + "\n", 0o640, 0, ""),
    ("key 1 file k", OLD, 0o644, 0, "every user can read key 1"),
    ("key 1 file k", OLD, 0o600, 0, "key 1 is not checked"),
    ("key 1 file k", "secret".ljust(31, "x") + "\n", 0o640, 1, "is too short"),
    ("key 1 file k", OLD * 3, 0o640, 1, "is too long"),
    ("key 1 file k", f"{OLD}\n{NEW}", 0o640, 1, "is not one line"),
    ("key 1 file absent", OLD, 0o640, 1, "No such file"),
    ("key 1 file .", OLD, 0o640, 1, "is not a regular file"),
    ("key 2 file k", OLD, 0o640, 1, "key 1 is not defined"),
    ("key 1 file k\nkey 1 file k", OLD, 0o640, 1, "already defined"),
    (f"key 1 {OLD}", OLD, 0o640, 1, "names no file"),
    (f"key {OLD}", OLD, 0o640, 1, "belongs in a file"),
])
def test_check_judges_key_files_without_root(statement, content, mode, status, words):
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        folder.chmod(0o755)
        (folder / "conf").write_text(f"interface eth0 key 1\n{statement}\n")
        (folder / "k").write_text(content)
        (folder / "k").chmod(mode)
        shutil.chown(folder / "k", group=NOBODY)
        result = subprocess.run([shutil.copy(CBTD, folder), "--check", "-c", folder / "conf"],
                                user=NOBODY, group=NOBODY, capture_output=True, text=True)
    assert result.returncode == status
    assert words in result.stderr and bool(words) == bool(result.stderr)
    assert "secret" not in result.stdout + result.stderr


def test_core_takes_tunnels_only_from_listed_sources(net, family, group):
    core, edge, member, outsider = chain(net, "core", "edge")
    core.statements = [f"tunnel-source {edge.address}",
                       f"tunnel-source {family.host_prefix(edge.on().address)}"]
    net.start()
    sender, receiver = outsider.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    core.statements = [f"tunnel-source {family.prefix(200)}"]
    reload(core)
    taken = core.counter("decapsulated")
    assert_stopped(sender, [receiver], core, "drop_tunnel_source")
    assert core.counter("decapsulated") == taken

    core.statements = []
    reload(core)
    check_delivery([sender], [receiver])
    assert core.counter("drop_tunnel_source") == 10
