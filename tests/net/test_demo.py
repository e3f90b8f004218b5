"""The demo, as a user runs it: the commands it offers work, and Ctrl-C leaves nothing behind."""
import os
import pathlib
import re
import shlex
import signal
import subprocess
import tempfile

import pytest

from cbtnet import scaled, wait_until
from cbtnet.clock import DEADLINE
from cbtnet.system import NETNS_FOLDER, run

DEMO = pathlib.Path(__file__).parents[1] / "demo/demo.py"
PROMPT = "Press Enter"


def read_until(demo, text):
    seen = ""
    while text not in seen:
        line = demo.stdout.readline()
        assert line, f"the demo ended before it said {text!r}:\n{seen}"
        seen += line
    return seen


def drawn_members(output):
    return set(re.findall(r"── (h\d)  member", output))


def interrupt_and_check_remains(demo, scratch):
    children = run("pgrep", "--parent", demo.pid).split()
    assert children and os.listdir(scratch)
    demo.send_signal(signal.SIGINT)
    status = demo.wait(scaled(DEADLINE))
    assert not [pid for pid in children if os.path.exists(f"/proc/{pid}")]
    assert not os.listdir(scratch)
    assert scratch not in pathlib.Path("/proc/mounts").read_text()
    return status


@pytest.fixture
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield folder


@pytest.fixture
def demo(scratch):
    with subprocess.Popen([DEMO, "--keep"], env=dict(os.environ, TMPDIR=scratch), encoding="utf-8",
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT) as process:
        yield process
        process.terminate()


def test_a_kept_demo_can_be_explored(demo, scratch):
    def redrawn_members():
        print(file=demo.stdin, flush=True)
        return drawn_members(read_until(demo, PROMPT))

    output = read_until(demo, PROMPT)
    assert drawn_members(output) == {"h1", "h2", "h3", "h4"}
    for command in re.findall(r"^  sudo (.*)", output, re.MULTILINE):
        run(*shlex.split(command))
    wait_until(lambda: "h5" in redrawn_members(), "h5 to appear in the tree")

    assert interrupt_and_check_remains(demo, scratch) == 0
    assert not list(NETNS_FOLDER.glob("cbtd-*"))


def test_an_interrupted_demo_leaves_nothing(demo, scratch):
    wait_until(lambda: list(pathlib.Path(scratch).glob("*/*.sock")), "a daemon to start")
    assert interrupt_and_check_remains(demo, scratch) != 0
