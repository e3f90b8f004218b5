"""One cbtd process, with a configuration, socket, log and bpffs of its own."""
import contextlib
import json
import os
import pathlib
import re
import signal
import socket
import subprocess

from .clock import DEADLINE, scaled, wait_until
from .system import COMMAND_TIMEOUT, run

BUILD = pathlib.Path(os.environ.get("CBTD_BUILD") or pathlib.Path(__file__).parents[3] / "build")
CBTD = BUILD / ("asan/cbtd" if os.environ.get("CBTD_ASAN") == "1" else "cbtd")
CBTCTL = BUILD / "cbtctl"
# Ahead of compilers and test code, so that short timers hold on a busy machine.
NICENESS = -10
LOG_TAIL = 60


class Daemon:
    def __init__(self, node, workspace):
        self.node = node
        self.config_file = workspace.path / f"{node.name}.conf"
        self.socket = workspace.path / f"{node.name}.sock"
        self.log_file = workspace.path / f"{node.name}.log"
        self.pin_dir = workspace.bpffs(f"{node.name}.bpf") / "cbtd"
        self.process = None

    def launch(self, statements, arguments=()):
        assert self.process is None, f"{self.node} already runs a daemon"
        if statements is not None:
            self.config_file.write_text("\n".join(statements) + "\n")
        with self.log_file.open("a") as log:
            self.process = self.node.spawn(CBTD, "-c", self.config_file, "-s", self.socket,
                                           "--pin-dir", self.pin_dir, *arguments,
                                           stdout=log, stderr=log)
        with contextlib.suppress(PermissionError, ProcessLookupError):
            os.setpriority(os.PRIO_PROCESS, self.process.pid, NICENESS)

    def reload(self, statements):
        """Rewrites the configuration and sends SIGHUP. Returns whether the daemon took it."""
        def outcomes():
            return re.findall(r"reloaded the configuration|reload failed", self.log())

        earlier = len(outcomes())
        self.config_file.write_text("\n".join(statements) + "\n")
        self.process.send_signal(signal.SIGHUP)
        return wait_until(lambda: outcomes()[earlier:], "the reload")[0] != "reload failed"

    def wait_ready(self):
        def answers():
            if self.process.poll() is not None:
                raise RuntimeError(f"{self.node} exited {self.process.returncode}:\n{self.log()}")
            with contextlib.suppress(RuntimeError):
                return self.socket.exists() and self.show("interfaces") is not None

        wait_until(answers, f"{self.node} to answer", 3 * DEADLINE)

    def terminate(self):
        self.process.send_signal(signal.SIGTERM)
        self.process.send_signal(signal.SIGCONT)

    def wait_exit(self):
        process, self.process = self.process, None
        try:
            status = process.wait(scaled(DEADLINE))
        except subprocess.TimeoutExpired:
            process.kill()
            status = "only when killed"
        assert status == 0, f"{self.node} exited {status}:\n{self.log()[-8000:]}"

    def stop(self):
        """Ends the daemon with SIGTERM, and checks that it exits 0."""
        self.terminate()
        self.wait_exit()

    def kill(self):
        process, self.process = self.process, None
        process.kill()
        assert process.wait() == -signal.SIGKILL, f"{self.node} had already exited:\n{self.log()}"

    @contextlib.contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def ctl(self, *words):
        return run(CBTCTL, "-s", self.socket, *words)

    def spawn_ctl(self, *words):
        return self.node.spawn(CBTCTL, "-s", self.socket, *words, bufsize=0,
                               stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def ask(self, request):
        try:
            with socket.socket(socket.AF_UNIX) as client, client.makefile("rb") as reply:
                client.settimeout(scaled(COMMAND_TIMEOUT))
                client.connect(str(self.socket))
                client.sendall(f"{request}\n".encode())
                lines = reply.read().splitlines()
        except OSError as error:
            raise RuntimeError(f"{self.node} did not answer `{request}`: {error}") from error
        if lines[-1:] != [b"ok"]:
            raise RuntimeError(f"{self.node} ended its answer to `{request}` with {lines[-1:]}")
        return json.loads(b"[" + b",".join(lines[:-1]) + b"]")

    def show(self, what):
        """What `cbtctl --json show` prints, without the cost of a process for each poll."""
        rows = self.ask(f"show {what}")
        return {**rows[0], "interfaces": rows[1:]} if what == "counters" else rows

    def show_by_cbtctl(self, what):
        return json.loads(self.ctl("--json", "show", what))

    def log(self):
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    def describe(self):
        lines = self.log().splitlines()[-LOG_TAIL:]
        if self.process:
            for what in ("interfaces", "groups", "members", "counters"):
                try:
                    lines += self.ctl("show", what).splitlines()[:LOG_TAIL]
                except (RuntimeError, subprocess.TimeoutExpired) as error:
                    lines.append(str(error))
                    break
        return "\n".join(lines)
