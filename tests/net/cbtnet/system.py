"""Namespaces, mounts and device settings, by system call: starting a program is slow in a VM.

A namespace has no name. It lives while this process holds it open, so runs cannot collide and a
killed run leaves none behind. Files and mounts live in a Workspace, which a watcher removes.
"""
import contextlib
import ctypes
import fcntl
import os
import pathlib
import signal
import socket
import struct
import subprocess
import tempfile

from .clock import scaled

CLONE_NEWNET = 0x40000000
MS_BIND = 0x1000
PR_SET_PDEATHSIG = 1
SIOCETHTOOL = 0x8946
SIOCGIFFLAGS = 0x8913
IFF_RUNNING = 0x40
ETHTOOL_FEATURES = {"tx": 0x17, "gro": 0x2c}
SO_RCVBUFFORCE = 33
COMMAND_TIMEOUT = 60
NETNS_FOLDER = pathlib.Path("/run/netns")

libc = ctypes.CDLL(None, use_errno=True)
os.environ["PATH"] += ":/usr/sbin:/sbin"


def checked(result, what):
    if result != 0:
        raise OSError(ctypes.get_errno(), f"{what}: {os.strerror(ctypes.get_errno())}")


def mount(source, target, kind, flags=0):
    checked(libc.mount(os.fsencode(source), os.fsencode(target), kind.encode(),
                       ctypes.c_ulong(flags), None), f"mount {target}")


def run(*command, stdin=None):
    """Returns the command's output; a failure raises with its error text."""
    done = subprocess.run([str(word) for word in command], input=stdin or "", text=True,
                          capture_output=True, timeout=scaled(COMMAND_TIMEOUT))
    if done.returncode != 0:
        raise RuntimeError(f"{done.args} exited {done.returncode}: {done.stderr}{stdin or ''}")
    return done.stdout


def die_with_parent():
    libc.prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def open_current_namespace():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextlib.contextmanager
def returning_to_current_namespace():
    home = open_current_namespace()
    try:
        yield
    finally:
        checked(libc.setns(home, CLONE_NEWNET), "setns")
        os.close(home)


class Namespace:
    def __init__(self):
        with returning_to_current_namespace():
            checked(libc.unshare(CLONE_NEWNET), "unshare (root is needed)")
            self._fd = open_current_namespace()
        self.path = f"/proc/{os.getpid()}/fd/{self._fd}"
        self._queued = []
        self._owned = contextlib.ExitStack()

    def close(self):
        self._owned.close()
        os.close(self._fd)

    def on_close(self, action):
        self._owned.callback(action)

    @contextlib.contextmanager
    def entered(self):
        """Sockets opened and programs started by this thread meanwhile belong to the namespace."""
        with returning_to_current_namespace():
            checked(libc.setns(self._fd, CLONE_NEWNET), "setns")
            yield

    def run(self, *command, stdin=None):
        with self.entered():
            return run(*command, stdin=stdin)

    def spawn(self, *command, **options):
        """Starts a program that cannot outlive the namespace or the calling thread."""
        with self.entered():
            process = subprocess.Popen([str(word) for word in command], start_new_session=True,
                                       stdin=subprocess.DEVNULL, preexec_fn=die_with_parent,
                                       **options)
        self.on_close(process.wait)
        self.on_close(process.kill)
        return process

    def queue(self, *commands):
        """Holds `ip` commands back, so that one process runs them all."""
        self._queued += commands

    def ip(self, *commands):
        """Runs the queued `ip` commands, and then these."""
        batch, self._queued = self._queued + list(commands), []
        if batch:
            self.run("ip", "-batch", "-", stdin="\n".join(batch) + "\n")

    def socket(self, domain, kind, protocol=0, buffer=None):
        with self.entered():
            sock = self._owned.enter_context(socket.socket(domain, kind, protocol))
        if buffer:
            sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, buffer)
        return sock

    def sysctl(self, settings, optional=False):
        """Writes settings named by their paths below /proc/sys/net."""
        with self.entered():
            for name, value in settings.items():
                path = pathlib.Path("/proc/sys/net", name)
                if not optional or path.exists():
                    path.write_text(str(value))

    def _ioctl(self, request, device, argument):
        with self.entered(), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            return fcntl.ioctl(sock, request, struct.pack("16s24s", device.encode(), argument))[16:]

    def set_offloads(self, device, **features):
        """As `ethtool -K`, for tx and gro."""
        for name, enabled in features.items():
            value = (ctypes.c_uint32 * 2)(ETHTOOL_FEATURES[name], enabled)
            self._ioctl(SIOCETHTOOL, device, struct.pack("P", ctypes.addressof(value)))

    def is_running(self, device):
        flags, = struct.unpack_from("H", self._ioctl(SIOCGIFFLAGS, device, b""))
        return bool(flags & IFF_RUNNING)


class Workspace:
    """A temporary folder. Its watcher cleans up when a pipe closes, as it does on any death."""

    WATCHER = """
        trap '' HUP INT TERM
        mounts=$(cat)
        if [ -n "$mounts" ]; then
            printf '%s\\n' "$mounts" | xargs -d '\\n' sh -c 'umount -l "$@"; rm -df "$@"' sh
        fi
        rm -rf "$1"
    """

    def __init__(self):
        self.path = pathlib.Path(tempfile.mkdtemp(prefix="cbtnet-"))
        self._watcher = subprocess.Popen(["sh", "-c", self.WATCHER, "sh", self.path], bufsize=0,
                                         stdin=subprocess.PIPE, stdout=subprocess.DEVNULL,
                                         start_new_session=True)

    def close(self):
        self._watcher.stdin.close()
        self._watcher.wait()

    def _mount(self, source, target, kind, flags=0):
        self._watcher.stdin.write(os.fsencode(target) + b"\n")
        mount(source, target, kind, flags)

    def bpffs(self, name):
        target = self.path / name
        target.mkdir()
        self._mount("bpf", target, "bpf")
        return target

    def publish(self, namespace, name):
        """Makes `ip netns exec NAME` work."""
        NETNS_FOLDER.mkdir(exist_ok=True)
        (NETNS_FOLDER / name).touch(exist_ok=False)
        self._mount(namespace.path, NETNS_FOLDER / name, "none", MS_BIND)
