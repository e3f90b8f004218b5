"""What reads packets has no root and two capabilities, and can still do all of its work."""
import os
import pathlib
import pwd
import signal
import stat
import subprocess

import pytest

from cbtnet import check_delivery, wait_equal, wait_until
from cbtnet.daemon import CBTCTL
from scene import chain, states, stub_link
from test_coexistence import tc_filters, xdp_programs

CAP_NET_ADMIN, CAP_BPF = 1 << 12, 1 << 39


def status(task):
    lines = (task / "status").read_text().splitlines()
    return {name: value.split() for name, _, value in (line.partition(":") for line in lines)}


def process_of(router):
    return pathlib.Path(f"/proc/{router.daemon.process.pid}")


def child_of(router):
    def parent(process):
        try:
            return status(process)["PPid"][0]
        except OSError:
            return None

    child, = (each for each in pathlib.Path("/proc").glob("[0-9]*")
              if parent(each) == process_of(router).name)
    return child


def has_ended(process):
    try:
        return status(process)["State"][0] == "Z"
    except OSError:
        return True


@pytest.mark.any_family
@pytest.mark.parametrize("name", [None, "daemon"])
def test_every_thread_drops_to_the_user_and_two_capabilities(tc_net, name):
    router, *_ = chain(tc_net, "router")
    tc_net.build()
    router.daemon.launch(["interface source"], ["--user", name] if name else [])
    router.daemon.wait_ready()
    users = {user.pw_name: user for user in pwd.getpwall()}
    user = users[name] if name else users.get("cbtd", users["nobody"])

    threads = [status(task) for task in (process_of(router) / "task").iterdir()]
    assert len(threads) == 2
    for thread in threads:
        assert thread["Uid"] == [str(user.pw_uid)] * 4 and thread["Gid"] == [str(user.pw_gid)] * 4
        assert thread["Groups"] == [] and thread["NoNewPrivs"] == ["1"]
        assert [int(thread[each][0], 16) for each in ("CapPrm", "CapEff", "CapInh", "CapAmb")] == [
            CAP_BPF | CAP_NET_ADMIN, CAP_BPF | CAP_NET_ADMIN, 0, 0]


@pytest.mark.any_family
def test_unknown_user_is_refused_before_anything_is_made(tc_net):
    router, *_ = chain(tc_net, "router")
    tc_net.build()
    router.daemon.launch(["interface source"], ["--user", "no-such-user"])
    process, router.daemon.process = router.daemon.process, None
    assert process.wait(30) == 1
    assert 'there is no user "no-such-user"' in router.daemon.log()
    assert not router.daemon.pin_dir.exists() and not router.daemon.socket.exists()


@pytest.mark.vm
def test_hot_plug_and_clean_stop_after_the_drop(net):
    router, *_ = chain(net, "router")
    net.build()
    router.daemon.launch([f"interface late* datapath {net.datapath}"])
    router.daemon.wait_ready()
    router.run("ip", "-batch", "-", stdin="\n".join(stub_link(net.family, "late0", 0)) + "\n")
    wait_equal(lambda: [row["datapath"] for row in router.show("interfaces")
                        if row["name"] == "late0"], [net.datapath], "the new link's datapath")
    assert tc_filters(router, "late0")
    assert xdp_programs(router) == ({"late0"} if net.datapath == "xdp" else set())

    # As a terminal or a service manager does, signal both processes.
    child = child_of(router)
    os.kill(int(child.name), signal.SIGTERM)
    router.stop()
    assert not child.exists()
    assert not tc_filters(router, "late0") and not xdp_programs(router)
    assert not router.daemon.pin_dir.exists() and not router.daemon.socket.exists()


@pytest.mark.any_family
def test_reload_reads_a_file_that_only_root_may_read(tc_net):
    router, *_ = chain(tc_net, "router")
    tc_net.build()
    router.daemon.launch(["interface source"])
    router.daemon.wait_ready()
    replacement = router.daemon.config_file.with_suffix(".new")
    replacement.touch(0o600)
    replacement.write_text("interface source\ninterface member\n")
    replacement.rename(router.daemon.config_file)
    router.daemon.ctl("reload")
    wait_equal(lambda: states(router).keys(), {"source", "member"}, "the interfaces")


@pytest.mark.any_family
def test_privileged_process_dies_with_the_daemon_and_undoes_nothing(net):
    router, *_ = chain(net, "router")
    net.start()
    child = child_of(router)
    held = [os.readlink(fd) for fd in (child / "fd").iterdir() if int(fd.name) > 2]
    assert sum(not name.startswith("anon_inode:b") for name in held) == 1, held
    before = xdp_programs(router), tc_filters(router, "source"), os.listdir(router.daemon.pin_dir)

    router.daemon.kill()
    wait_until(lambda: has_ended(child), "the privileged process to end")
    assert before == (xdp_programs(router), tc_filters(router, "source"),
                      os.listdir(router.daemon.pin_dir))


@pytest.mark.any_family
def test_routing_outlives_the_privileged_process(tc_net, group):
    router, source, member = chain(tc_net, "router")
    tc_net.start()
    os.kill(int(child_of(router).name), signal.SIGKILL)
    check_delivery([source.sender(group)], [member.join(group)])
    assert states(router).keys() == {"source", "member"}
    router.stop()
    assert "the privileged process is gone" in router.daemon.log()


@pytest.mark.any_family
def test_control_socket_is_closed_to_other_users(tc_net):
    router, *_ = chain(tc_net, "router")
    tc_net.start()
    path = router.daemon.socket
    assert (path.stat().st_uid, stat.S_IMODE(path.stat().st_mode)) == (0, 0o600)

    # Through descriptors, so that the folders above the two files play no part.
    program, socket = os.open(CBTCTL, os.O_RDONLY), os.open(path, os.O_PATH)

    def ask(user):
        return subprocess.run([f"/proc/self/fd/{program}", "-s", f"/proc/self/fd/{socket}", "show"],
                              user=user, pass_fds=[program, socket], capture_output=True, text=True)

    allowed, refused = ask("root"), ask("nobody")
    os.close(program)
    os.close(socket)
    assert allowed.returncode == 0
    assert refused.returncode != 0 and "denied" in refused.stderr, refused.stderr
