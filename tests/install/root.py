"""A throwaway root to install into: this machine's /etc, /usr and /var under overlays.

It exists only in a mount namespace of its own, and writes only to memory. It holds no checkout,
and its /run is empty, so nothing in it can reach this machine's service manager.
"""
import pathlib
import subprocess

from cbtnet.system import die_with_parent

BUILD_TIMEOUT = 600
SETUP = """
    mount -t tmpfs -o mode=755 tmpfs "$1"
    cd "$1"
    mkdir dev proc run sys tmp
    for top in etc usr var bin sbin lib lib64; do
        if [ -L /$top ]; then
            cp -P /$top .
        elif [ -d /$top ]; then
            mkdir -p $top .layers/$top/upper .layers/$top/work
            mount -t overlay overlay $top \\
                -o lowerdir=/$top,upperdir=.layers/$top/upper,workdir=.layers/$top/work
        fi
    done
    cp -a /dev/null /dev/urandom /dev/zero dev
    ln -s /proc/self/fd dev/fd
    mount -t proc proc proc
    mount -t sysfs -o ro sysfs sys
    mount -t bpf -o mode=700 bpf sys/fs/bpf
    # A real cbtd, and a container image's rules against man pages and services, would interfere.
    rm -f etc/cbtd.conf etc/dpkg/dpkg.cfg.d/* usr/sbin/policy-rc.d usr/local/sbin/cbt*
    exec chroot . sh -c 'echo ready; read -r _'
"""


def execute(*command, cwd=None):
    done = subprocess.run([str(word) for word in command], stdin=subprocess.DEVNULL, cwd=cwd,
                          capture_output=True, text=True, timeout=BUILD_TIMEOUT)
    assert done.returncode == 0, f"{done.args}:\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
    return done.stdout


class Root:
    def __init__(self, mount_point):
        self._holder = subprocess.Popen(
            ["unshare", "--mount", "--propagation=private", "sh", "-ec", SETUP, "sh", mount_point],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, preexec_fn=die_with_parent)
        assert self._holder.stdout.readline() == b"ready\n", "cannot make the overlays"
        self.enter = ["nsenter", f"--target={self._holder.pid}", "--mount", "--root", "--wd",
                      "env", "-i", "PATH=/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin"]

    def close(self):
        self._holder.communicate()

    def path(self, name):
        """For use from outside. Absolute symbolic links would lead out again, so none may."""
        top = pathlib.Path(f"/proc/{self._holder.pid}/root")
        path = top / name.lstrip("/")
        for step in (path, *path.parents):
            if top in step.parents and step.is_symlink():
                assert not step.readlink().is_absolute(), step
        return path

    def run(self, *command):
        return execute(*self.enter, *command)
