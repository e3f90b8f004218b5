"""The package and `make install`: each is built once from a copy of the sources, which then goes.

No systemd runs here. `Service` stands in for it, with the unit's commands, signals and
capabilities.
"""
import contextlib
import os
import pathlib
import shutil
import signal
import socket

import pytest

from cbtnet import Network, Stream, check_delivery, scaled, wait_until
from root import Root, execute

CHECKOUT = pathlib.Path(__file__).resolve().parents[2]
SOURCES = [".ci", "Makefile", "README.md", "bpf", "debian", "docs", "include", "user"]
PAGES = ["man8/cbtd.8", "man8/cbtctl.8", "man5/cbtd.conf.5"]
JOBS = f"-j{len(os.sched_getaffinity(0))}"
BUILD_ESSENTIAL = {"gcc", "libc6-dev", "linux-libc-dev", "make"}
HIGHEST_EXPOSURE = 40  # of 100, on the scale of systemd-analyze


class Service:
    def __init__(self, root, router, unit):
        self.root = root
        self.router = router
        self.unit = root.path(unit).read_text().splitlines()
        self.notices = router.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.notices.bind(str(root.path("/run/notify")))
        self.notices.settimeout(scaled(60))
        root.path("/run/notify").chmod(0o777)
        self.process = None

    def setting(self, name):
        return [word for line in self.unit if line.startswith(f"{name}=")
                for word in line.split("=", 1)[1].split()]

    def command(self, name):
        kept = [f"+{each[len('CAP_'):].lower()}" for each in self.setting("CapabilityBoundingSet")]
        return [*self.root.enter, "NOTIFY_SOCKET=/run/notify", "setpriv", "--no-new-privs",
                f"--bounding-set=-all,{','.join(kept)}", *self.setting(name)]

    def start(self):
        self.process = self.router.spawn(*self.command("ExecStart"))
        while self.notices.recv(100) != b"READY=1":
            pass

    def reload(self):
        self.router.run(*self.command("ExecReload"))

    def stop(self, name="SIGTERM"):
        self.process.send_signal(signal.Signals[name])
        assert self.process.wait(scaled(30)) == 0

    def restart(self):
        self.stop(*self.setting("RestartKillSignal"))
        self.start()


@contextlib.contextmanager
def forwarding(root, unit):
    """Starts on the shipped configuration, reloads a real one, and yields while a stream runs."""
    with Network("xdp") as net:
        router = net.router("router", cbt=False)
        source, member = net.host("source", router), net.host("member", router)
        net.build()
        service = Service(root, router, unit)
        service.start()
        assert root.run("cbtctl", "--json", "show", "interfaces").split() == ["[]"]
        assert root.run("ps", "-o", "user=", service.process.pid).strip() == "cbtd"

        with root.path("/etc/cbtd.conf").open("a") as config:
            print("interface source datapath xdp point-to-point", "interface member point-to-point",
                  f"core {router.address}", sep="\n", file=config)
        service.reload()
        group = net.family.group(1)
        sender, receiver = source.sender(group), member.join(group)
        check_delivery([sender], [receiver])
        assert '"xdp"' in root.run("cbtctl", "--json", "show", "interfaces")
        with Stream(sender, [receiver]):
            yield service
        service.stop()
        wait_until(lambda: not root.path("/sys/fs/bpf/cbtd").exists(), "the pins to go")


def copy_sources(folder):
    folder.mkdir()
    execute("cp", "-R", *SOURCES, folder, cwd=CHECKOUT)


def files_under(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}


def check_unit(root, unit):
    root.run("sh", "-c", 'found=$(systemd-analyze verify --man=no "$0" 2>&1) && '
             '! echo "$found" | grep cbtd', unit)
    root.run("systemd-analyze", "security", "--offline=true", f"--threshold={HIGHEST_EXPOSURE}",
             unit)


@pytest.fixture
def root(tmp_path):
    with contextlib.closing(Root(tmp_path)) as root:
        yield root


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    copy_sources(folder / "sources")
    built = execute("make", "deb", "BUILD=build", cwd=folder / "sources").splitlines()[-1]
    package = shutil.move(folder / "sources" / built, folder)
    shutil.rmtree(folder / "sources")
    return package


def test_the_package_declares_what_its_build_needs():
    needed = set((CHECKOUT / ".ci/packages/build").read_text().split("\n", 1)[1].split())
    declared = set((CHECKOUT / "debian/control").read_text().replace(",", " ").split())
    assert needed - declared <= BUILD_ESSENTIAL


def test_lintian_finds_no_error_or_warning(package):
    execute("lintian", "--allow-root", "--fail-on", "error,warning", package)


def test_the_package_forwards_upgrades_warm_and_purges(root, package):
    def dpkg(*arguments):
        """Returns what it asked of the service."""
        calls.write_text("")
        root.run("dpkg", "--no-triggers", *arguments)
        return [word for word in calls.read_text().split() if word in ("start", "stop", "restart")]

    calls = root.path("/run/calls")
    root.path("/run/systemd/system").mkdir(parents=True)
    root.path("/usr/bin/systemctl").write_text(
        '#!/bin/sh\necho "$@" >> /run/calls\ncase "$*" in *is-enabled*) echo enabled; esac\n')
    shutil.copy(package, root.path("/tmp/cbtd.deb"))

    assert dpkg("--install", "/tmp/cbtd.deb") == ["start"]
    version = root.run("dpkg-query", "--show", "--showformat=${Version}", "cbtd")
    assert root.run("cbtd", "--version").split() == ["cbtd", version]
    assert all(root.path(f"/usr/share/man/{page}.gz").exists() for page in PAGES)
    assert root.path("/usr/share/cbtd/cbt.lua").exists()
    unit = "/lib/systemd/system/cbtd.service"
    check_unit(root, unit)

    with forwarding(root, unit) as service:
        assert dpkg("--install", "/tmp/cbtd.deb") == ["restart"]
        service.restart()

    assert dpkg("--remove", "cbtd") == ["stop"]
    assert "\ninterface member" in root.path("/etc/cbtd.conf").read_text()
    dpkg("--purge", "cbtd")
    assert not root.path("/etc/cbtd.conf").exists() and not root.path("/usr/sbin/cbtd").exists()


def test_make_install_forwards_and_uninstalls(root):
    def make(*arguments):
        root.run("make", "-C", "/tmp/sources", JOBS, *arguments)

    copy_sources(root.path("/tmp/sources"))
    staged, staging = root.path("/tmp/a stage"), ["DESTDIR=/tmp/a stage", "PREFIX=/opt/cbt"]
    make("install", *staging)
    assert {name for name in files_under(staged) if not name.startswith("opt/cbt/")} == {
        "etc/cbtd.conf"}
    assert all((staged / "opt/cbt/share/man" / page).exists() for page in PAGES)
    assert "=/opt/cbt/sbin/cbtd" in (staged / "opt/cbt/lib/systemd/system/cbtd.service").read_text()
    assert not root.path("/etc/cbtd.conf").exists()
    make("uninstall", *staging)
    assert files_under(staged) == set()

    make("install")
    root.path("/etc/cbtd.conf").write_text("# mine\n")
    make("install")
    shutil.rmtree(root.path("/tmp/sources"))
    unit = "/usr/local/lib/systemd/system/cbtd.service"
    check_unit(root, unit)
    with forwarding(root, unit) as service:
        service.restart()

    copy_sources(root.path("/tmp/sources"))
    make("uninstall")
    assert not root.path("/usr/local/sbin/cbtd").exists()
    assert root.path("/etc/cbtd.conf").read_text().startswith("# mine\n")
