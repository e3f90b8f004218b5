#!/usr/bin/python3
"""Runs suites of built tests, and ends with one line that sums their cases.

A program that crashes, hangs, is missing or runs no case counts as a failure. The simulator, its
mutant and the fuzz targets count as one case each. Suites that need root run in namespaces of their
own, so that whatever they start ends with them, however they end.
"""

import argparse
import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

TESTS = Path(__file__).resolve().parent
CORES = len(os.sched_getaffinity(0))
IN_VM = bool(os.environ.get("CBTD_IN_VM"))
PROGRAM_TIMEOUT = 300 * float(os.environ.get("CBTD_TIME_SCALE", 1))
PYTEST_TIMEOUT = 2400 if os.environ.get("CBTD_MATRIX") == "full" else 1200
PYTEST_WORKERS = 4  # more than the cores: namespace tests mostly wait
SEEDS_PER_BATCH = 50

# The shell stays as the namespace's first process, to reap orphans.
ISOLATED = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec",
            'mount --mkdir -t tmpfs tmpfs /run/netns; ip link set lo up; "$@"; exit', "sh"]


def summary(counts):
    skipped = f", {counts['skipped']} skipped" if counts["skipped"] else ""
    return f"{counts['passed']} passed, {counts['failed']} failed{skipped}"


def verdict(ok):
    return Counter({"passed" if ok else "failed": 1})


def held_to_status(counts, status):
    """A program's own report is not enough: a leak, for one, shows only in its exit status."""
    if not counts["failed"] and (status != 0 or not sum(counts.values())):
        counts["failed"] = 1
    return counts


def cmocka_counts(output):
    passed = output.count("[       OK ]")
    skipped = sum(map(int, re.findall(r"\[  SKIPPED \] (?:.*: )?(\d+) test\(s\)", output)))
    failed = output.count("[ RUN      ]") - passed - skipped
    return Counter(passed=passed, failed=failed, skipped=skipped)


def junit_counts(report):
    # A test that fails, and then fails its teardown, is listed twice.
    cases = defaultdict(set)
    for case in ElementTree.parse(report).iter("testcase") if report.exists() else []:
        cases[case.get("classname"), case.get("name")].update(child.tag for child in case)
    return Counter("failed" if tags & {"failure", "error"} else
                   "skipped" if "skipped" in tags else "passed" for tags in cases.values())


def seed_counts(output):
    closing = re.search(r"^(\d+) seeds passed, (\d+) failed$", output, re.MULTILINE)
    return Counter(passed=int(closing[1]), failed=int(closing[2])) if closing else Counter()


def kill(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


class Runner:
    def __init__(self, build, seeds, fuzz_seconds, scratch):
        self.build = build
        self.seeds = seeds
        self.fuzz_seconds = fuzz_seconds
        self.scratch = scratch
        self.pool = ThreadPoolExecutor(CORES)
        self.running = set()
        self.environment = dict(os.environ, CBTD_BUILD=str(build), TMPDIR=str(scratch),
                                PATH=os.environ["PATH"] + ":/usr/sbin:/sbin",
                                UBSAN_OPTIONS="print_stacktrace=1",
                                CMOCKA_MESSAGE_OUTPUT="STDOUT", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")

    def stop(self):
        self.pool.shutdown(wait=False, cancel_futures=True)
        for process in list(self.running):
            kill(process)
            process.wait()

    def execute(self, command, timeout=PROGRAM_TIMEOUT, stdout=subprocess.PIPE):
        """Returns the exit status, or None if there is none, and the output."""
        try:
            process = subprocess.Popen(command, cwd=TESTS.parent, env=self.environment,
                                       stdin=subprocess.DEVNULL, stdout=stdout,
                                       stderr=subprocess.STDOUT, errors="replace",
                                       start_new_session=True)
        except OSError as error:
            return None, f"{error}\n"
        self.running.add(process)
        try:
            output = process.communicate(timeout=timeout)[0] or ""
            status = process.returncode
            if status < 0:
                output += f"{command[-1]}: {signal.strsignal(-status)}\n"
        except subprocess.TimeoutExpired:
            kill(process)
            status = None
            output = (process.communicate()[0] or "") + f"Stopped after {timeout:.0f} s\n"
        self.running.remove(process)
        return status, output

    def cmocka(self, folder, prefix=()):
        names = sorted(source.stem for source in (TESTS / folder).glob("test_*.c"))
        commands = ([*prefix, self.build / "tests" / folder / name] for name in names)
        total = Counter()
        for name, (status, output) in zip(names, self.pool.map(self.execute, commands)):
            counts = held_to_status(cmocka_counts(output), status)
            if counts["failed"] or counts["skipped"]:
                print(output, end="")
            print(f"  {name:<32} {summary(counts)}")
            total += counts
        return held_to_status(total, 0)

    def batches(self):
        return [range(first, min(first + SEEDS_PER_BATCH, self.seeds + 1))
                for first in range(1, self.seeds + 1, SEEDS_PER_BATCH)]

    def simulate(self, seeds, program="tests/sim/sim"):
        return self.execute([self.build / program, "--first", str(seeds.start),
                             "--count", str(len(seeds))])

    def unit(self):
        return self.cmocka("unit")

    def bpf(self):
        return self.cmocka("bpf", ISOLATED)

    def sim(self):
        total = Counter()
        batches = self.batches()
        for seeds, (status, output) in zip(batches, self.pool.map(self.simulate, batches)):
            counts = held_to_status(seed_counts(output), status)
            if counts["failed"]:
                print(f"{output}  That was seeds {seeds[0]} to {seeds[-1]}.")
            total += counts
        print(f"  {total['passed']} seeds passed, {total['failed']} failed")
        return verdict(total["passed"] == self.seeds and not total["failed"])

    def mutant(self):
        """The simulator must report a broken rule; a crash would prove nothing about its checks."""
        for seeds in self.batches():
            status, output = self.simulate(seeds, "mutant/sim")
            caught = seed_counts(output)["failed"]
            if status == 1 and caught:
                print(f"  Without the one-forwarder rule, {caught} of the first {seeds[-1]} seeds "
                      "turn red, as they should.")
                return verdict(True)
            if status != 0:
                print(output, end="")
                break
        print("  The simulator did not report the missing one-forwarder rule.")
        return verdict(False)

    def fuzz_one(self, source):
        """What a target learns stays in the build folder, for the next run to start from."""
        corpus = self.build / "fuzz" / source.stem
        corpus.mkdir(parents=True, exist_ok=True)
        words = source.with_suffix(".dict")
        return self.execute(
            [self.build / "tests/fuzz" / source.stem, f"-max_total_time={self.fuzz_seconds}",
             "-timeout=30", "-len_control=20", f"-artifact_prefix={corpus}-",
             *([f"-dict={words}"] if words.exists() else []), corpus],
            timeout=self.fuzz_seconds + PROGRAM_TIMEOUT)

    def fuzz(self):
        sources = sorted((TESTS / "fuzz").glob("fuzz_*.c"))
        total = Counter()
        for source, (status, output) in zip(sources, self.pool.map(self.fuzz_one, sources)):
            seed = re.search(r"Seed: (\d+)", output)
            done = re.search(r"^#(\d+)\s+DONE +cov: (\d+)", output, re.MULTILINE)
            if status == 0 and done:
                print(f"  {source.stem:<32} {done[1]} inputs, {done[2]} edges, seed {seed[1]}")
            else:
                print(re.sub(r"(?m)^#\d+\t.*\n", "", output) + f"  {source.stem} failed")
            total += verdict(status == 0 and done)
        return held_to_status(total, 0)

    def net(self):
        selection = ["-m", "vm", "-v"] if IN_VM else ["-p", "xdist", "-n", str(PYTEST_WORKERS)]
        return self.pytest("net", selection)

    def install(self):
        return self.pytest("install", [])

    def pytest(self, folder, selection):
        report = self.scratch / f"{folder}.xml"
        status, output = self.execute(
            [*ISOLATED, sys.executable, "-m", "pytest", f"tests/{folder}", *selection, "-ra",
             "--no-header", "--durations=3", "-p", "no:cacheprovider", f"--junitxml={report}"],
            timeout=PYTEST_TIMEOUT, stdout=None)
        print(output, end="")
        return held_to_status(junit_counts(report), status)


def on_stop_signals(handler):
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, handler)


def interrupted(*_):
    on_stop_signals(signal.SIG_IGN)  # a second Ctrl-C must not cut the clean-up short
    sys.exit("\nInterrupted.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=TESTS.parent / "build")
    parser.add_argument("--seeds", type=int, default=1000, help="how many networks to simulate")
    parser.add_argument("--fuzz-seconds", type=int, default=2, help="how long each target runs")
    parser.add_argument("suites", nargs="+",
                        choices=["unit", "sim", "mutant", "fuzz", "bpf", "net", "install"])
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.fuzz_seconds) < 1:
        parser.error("--seeds and --fuzz-seconds must be at least 1")

    sys.stdout.reconfigure(line_buffering=True)
    on_stop_signals(interrupted)

    total = Counter()
    with tempfile.TemporaryDirectory(prefix="cbtd-") as scratch:
        os.chmod(scratch, 0o711)  # some tests run programs as nobody
        runner = Runner(arguments.build.resolve(), arguments.seeds, arguments.fuzz_seconds,
                        Path(scratch))
        try:
            for suite in arguments.suites:
                print(f"== {suite}")
                start = time.monotonic()
                counts = getattr(runner, suite)()
                print(f"== {suite} took {time.monotonic() - start:.0f} s: {summary(counts)}")
                total += counts
        finally:
            runner.stop()
    print(summary(total))
    return 1 if total["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
