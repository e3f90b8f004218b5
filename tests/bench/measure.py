"""The packet measurements. Each section returns rows of costs for each packet sent.

A cost is CPU time in nanoseconds, which under QEMU's -icount is a count of guest instructions.
Contenders take turns within each run, and each run has the generator's cost taken off.
"""
import collections
import contextlib
import itertools
import json
import math
import os
import pathlib
import platform
import socket
import statistics

import rig
import tunnels
from cbtnet import wait_equal
from contenders import (CONTENDERS, FIRST_SENDER, OUTPUTS, OWN_CORE, SMALL, Cbtd, Contender,
                        Generator, Ipmr, Miscount, Trial, Unicast, available)

# A frame's size matters only to the kernel's copying, which is the same in both families.
SIZES = {"ipv4": (SMALL, 1400), "ipv6": (SMALL,)}
TC_TARGET_OUTPUTS = (1, 2, 4, 8)
MANY_GROUPS = 100000
SENDERS = (1, 100, 10000)
REPEATS = 10000
WARM_UP_BURSTS = 4
ATTEMPTS = 20
REPORTS_AT_ONCE = 50
PASSES = {"xdp": 2, "tc": -1}

# Bursts are those of each run. Paced ones each start just after a timer tick.
Effort = collections.namedtuple("Effort", "runs bursts paced")


class Disturbed(Exception):
    pass


def native(outputs, size, group=None):
    return lambda each: Trial(each, each.multicast(group or outputs, size), outputs)


def summary(samples):
    low, median, high = (round(value, 1)
                         for value in statistics.quantiles(samples, method="inclusive"))
    return {"median": median, "quartiles": [low, high],
            "range": [round(min(samples), 1), round(max(samples), 1)]}


@contextlib.contextmanager
def pinned():
    """The sinks' counters are not atomic, and a move to another CPU would cost time."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


class Session:
    def __init__(self, stack, family, names, effort):
        self.family = family
        self.runs, self.bursts, self.paced = effort
        self.generator = stack.enter_context(Generator(family, 1))
        self.plain = stack.enter_context(Unicast(family, 1))
        self.plain.resolve_first_output()
        self.ours, self.socket_cost = [], 0
        alone = self._plain_count()
        self.all = {name: stack.enter_context(CONTENDERS[name](family))
                    for name in available(family) if not names or name in names}
        self.ours = [each for each in self.all.values() if isinstance(each, Cbtd)]
        if self.ours:
            self.socket_cost = (self._plain_count() - alone) / self._daemons()

    def _daemons(self):
        return sum(len(each.net.running_routers) for each in self.ours)

    def _routed(self, contender):
        packet = self.family.datagram(self.plain.source, self.plain.ends[0].address, SMALL)
        return Trial(contender, self.plain.to_router(packet), is_routed=True)

    def _plain_count(self):
        """Times drift too much to be compared across the daemons' start."""
        return self.compare([self._routed(self.plain)])[0]["median"] if self.paced else 0

    def _others_sockets(self, trial):
        """Linux 6.1 shows each packet that reaches IP to the packet sockets of all namespaces."""
        if not trial.is_routed and not isinstance(trial.contender, Ipmr):
            return 0
        return self.socket_cost * (self._daemons() - (trial.contender in self.ours))

    def _cost(self, trial, bursts):
        """The first bursts warm the caches, and bring the kernel's allocators to a steady state."""
        def send(count):
            return trial.contender.cost(trial.frame, trial.outputs, count, self.paced,
                                        trial.tunnels)

        send(WARM_UP_BURSTS)
        for _ in range(ATTEMPTS):
            if costs := send(bursts):
                return statistics.mean(costs)
        raise Disturbed(f"{trial.contender.name}: every burst met a timer tick or another thread")

    def compare(self, trials, bursts=None, **labels):
        """A row for each trial. They all send frames of one size."""
        bursts = bursts or self.bursts
        baseline = Trial(self.generator, trials[0].frame)
        samples, generator = [[] for _ in trials], []
        with pinned():
            for _ in range(self.runs):
                generator.append(self._cost(baseline, bursts))
                for trial, costs in zip(trials, samples):
                    costs.append(self._cost(trial, bursts) - generator[-1]
                                 - self._others_sockets(trial))
        return [{"contender": trial.contender.name, **labels, "sink": trial.contender.sink_kinds[0],
                 **summary(costs), "generator": summary(generator)["median"]}
                for trial, costs in zip(trials, samples)]

    @contextlib.contextmanager
    def all_by_xdp(self):
        """Guards against figures for XDP that TC earned."""
        fast = self.all.get("cbtd-xdp")
        before = fast and fast.passed_to_tc()
        yield
        if fast and fast.passed_to_tc() != before:
            raise Miscount(f"XDP left {fast.passed_to_tc() - before} packets to TC")

    @contextlib.contextmanager
    def varying(self, contenders, field, addresses):
        for each in (self.generator, *contenders):
            each.vary(field, addresses)
        yield
        for each in (self.generator, *contenders):
            each.vary(None)

    def _bursts_to_visit(self, addresses):
        return max(self.bursts, math.ceil(addresses / rig.BURST / self.runs))

    def _rough_cost(self, trial):
        """In units of the generator's, which follows a shared machine's drifting speed."""
        baseline, bursts = Trial(self.generator, trial.frame), self.bursts // 4
        try:
            with pinned():
                return statistics.median(self._cost(trial, bursts) / self._cost(baseline, bursts)
                                         for _ in range(self.runs // 3))
        except Disturbed:
            return math.inf

    def _cheapest_sinks(self, contenders, cases):
        """{(case, name): sink}, by a shorter trial. `cases` maps names to makers of trials."""
        flexible = [each for each in contenders if len(each.sinks) > 1]
        tried = collections.defaultdict(list)
        for kind, case, each in itertools.product(Contender.sinks, cases, flexible):
            trial = cases[case](each)
            each.use_sink(kind, trial.outputs)
            tried[case, each.name].append((self._rough_cost(trial), kind))
        return {key: min(costs)[1] for key, costs in tried.items()}

    def _with_cheapest_sinks(self, contenders, cases):
        """Yields (case, its trials), each time with the sinks in place."""
        sinks = self._cheapest_sinks(contenders, cases)
        for case, make in cases.items():
            trials = [make(each) for each in contenders]
            for trial, each in zip(trials, contenders):
                each.use_sink(trial.sink or sinks.get((case, each.name), each.sinks[0]),
                              trial.outputs)
            yield case, trials

    def _choose_sinks_for_one_output(self, contenders):
        list(self._with_cheapest_sinks(contenders, {1: native(1, SMALL)}))

    def replication(self):
        sizes = SIZES[self.family.name]
        cases = {case: native(*case) for case in itertools.product(OUTPUTS, sizes)}
        rows = []
        with self.all_by_xdp():
            for (count, size), trials in self._with_cheapest_sinks(self.all.values(), cases):
                rows += self.compare(trials, size=size, outputs=count)
        return sorted(rows, key=lambda row: row["size"])

    def unicast(self):
        """Each program alone, less an empty one; and a routed packet's whole path."""
        plain = self.plain
        frame = self._routed(plain).frame
        for each in self.ours:
            each.resolve_first_output()
            each.use_sink("tc", 1)
        rows = self.compare([self._routed(each) for each in (plain, *self.ours)], case="routed")
        for each in self.ours:
            each.use_sink(each.sinks[0], 1)
            for case, hook, side in (("program", each.datapath, "ingress"),
                                     ("egress", "tc", "egress")):
                added = [self._added(each, frame, hook, side) for _ in range(self.runs)]
                rows.append({"contender": each.name, "case": case, **summary(added)})
        return rows

    @staticmethod
    def _added(contender, frame, hook, side):
        if hook == "xdp":
            link, = json.loads(contender.router.run("ip", "-j", "link", "show",
                                                    contender.input.name))
            number = link["xdp"]["prog"]["id"]
        else:
            number, *_ = contender.tc_filter(contender.input, side)
        with rig.open_program(number) as program, pinned(), contender.router.entered():
            verdict, ours = rig.repeat(program, frame, REPEATS)
            _, empty = rig.repeat(contender.rig.program(f"empty_{hook}"), frame, REPEATS)
        assert verdict == PASSES[hook], f"{contender.name} gave unicast the verdict {verdict}"
        return ours - empty

    def egress(self):
        """TC with its egress filter and without, beside the others, whose costs drift alike."""
        if "cbtd-tc" not in self.all:
            return []
        contenders = [self.all[name] for name in ("cbtd-tc", "bare-tc", "ipmr") if name in self.all]
        cases = {count: native(count, SMALL) for count in TC_TARGET_OUTPUTS}
        rows = []
        for count, trials in self._with_cheapest_sinks(contenders, cases):
            rows += self.compare(trials, outputs=count, filtered=True)
            with self.all["cbtd-tc"].without_egress_filter():
                rows += self.compare(trials, outputs=count, filtered=False)
        return rows

    def _paths(self, wrapping, cases):
        for make, each in itertools.product(cases.values(), self.ours):
            trial = make(each)
            each.use_sink(each.sinks[0], trial.outputs)
            # The first packet of a tunnel goes through TC, which resolves the next hop.
            each.wait_forwarding(trial.frame, trial.outputs, trial.tunnels)
        rows = []
        sent = self.runs * (self.bursts + WARM_UP_BURSTS) * rig.BURST
        for case, trials in self._with_cheapest_sinks(self.ours, cases):
            before = [each.passed_to_tc() for each in self.ours]
            found = self.compare(trials, case=case, wrapping=wrapping)
            rows += [{**row, "share_by_tc": round((each.passed_to_tc() - count) / sent, 4)}
                     for row, each, count in zip(found, self.ours, before)]
        return rows

    def _in_each_wrapping(self, make_trials):
        rows = []
        for wrapping in rig.WRAPPINGS:
            for each in self.ours:
                tunnels.choose_wrapping(each, wrapping)
            trials = {each: make_trials(each, wrapping) for each in self.ours}
            rows += self._paths(wrapping, {case: lambda each, case=case: trials[each][case]
                                           for case in trials[self.ours[0]]})
        return rows

    def tunnel(self):
        """Each path natively, in IP-in-IP and under the data header."""
        for each in self.ours:
            each.resolve_first_output()
            each.join(OWN_CORE, 1)
        rows = self._paths("native", {"transit": native(1, SMALL),
                                      "several": native(tunnels.LEAVES, SMALL),
                                      "local-sender": native(1, SMALL, OWN_CORE)})
        rows += self._in_each_wrapping(tunnels.sender_trials)
        for each in self.ours:
            tunnels.add_neighbours(each)
        return rows + self._in_each_wrapping(tunnels.neighbour_trials)

    def senders(self):
        contenders = self.ours + [each for each in self.all.values() if each.name == "ipmr"]
        self._choose_sinks_for_one_output(contenders)
        rows = []
        for count in SENDERS:
            if "ipmr" in self.all:
                self._route_senders(self.all["ipmr"], count)
            with self.varying(contenders, "source", count), self.all_by_xdp():
                found = self.compare([Trial(each, each.multicast(1, SMALL)) for each in contenders],
                                     self._bursts_to_visit(count),
                                     senders=count)
            rows += [{**row, **self._state(each)} for row, each in zip(found, contenders)]
        return rows

    def _route_senders(self, ipmr, count):
        for number in range(FIRST_SENDER, FIRST_SENDER + count):
            source = self.family.address(ipmr.input.link.number, number)
            self.family.add_kernel_route(ipmr.control, source, self.family.group(1), 1)

    def _state(self, contender):
        """The kernel's entries for the group with one output, and their bytes."""
        if contender in self.ours:
            pin = contender.router.daemon.pin_dir / f"groups_{self.family.name}"
            keys, size = rig.read_keys(pin)
            entries = len(keys) - len(contender.joined) + 1
        else:
            with contender.router.entered():
                lines = pathlib.Path(self.family.kernel_routes).read_text().splitlines()[1:]
            entries = len(lines) - len(contender.counts) + 1
            size = int(pathlib.Path("/sys/kernel/slab", self.family.kernel_route_slab,
                                    "slab_size").read_text())
        return {"entries": entries, "bytes": entries * size}

    def groups(self):
        """One group in a nearly empty table, and then each packet to another of 100,000."""
        # Clear of the other groups' places among the shortcuts, which would slow the one group.
        first = OWN_CORE + 100

        def spread(count):
            with self.varying(self.ours, "group", count), self.all_by_xdp():
                return self.compare(
                    [Trial(each, each.multicast(first, SMALL)) for each in self.ours],
                    self._bursts_to_visit(count), groups=count)

        for each in self.ours:
            each.join(first, 1)
        self._choose_sinks_for_one_output(self.ours)
        rows = spread(1)
        for each in self.ours:
            self._report_groups(each, first, MANY_GROUPS)
        return rows + spread(MANY_GROUPS)

    def _report_groups(self, contender, first, count):
        """A host's kernel is slow to join so many, so its reports are made here, in windows."""
        pin = contender.router.daemon.pin_dir / f"groups_{self.family.name}"
        end = contender.ends[0]
        sock = end.node.socket(socket.AF_PACKET, socket.SOCK_RAW)
        window = REPORTS_AT_ONCE * self.family.membership.groups_per_report
        for start in range(0, count, window):
            groups = self.family.groups(first + start, min(window, count - start))
            for frame in self.family.reports(end, groups):
                sock.sendto(frame, (end.name, self.family.ethertype))
            last = self.family.pack(groups[-1])
            wait_equal(lambda: rig.has_key(pin, last), True, "the last group's entry")


SECTIONS = ("replication", "egress", "unicast", "tunnel", "senders", "groups")


def machine():
    models = [line.split(":", 1)[1].strip() for line in
              pathlib.Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
    return {"kernel": platform.release(), "cpu": models[0] if models else platform.machine(),
            "cpus": os.cpu_count(), "load": round(os.getloadavg()[0], 1)}


def run(family, sections, names, effort):
    with contextlib.ExitStack() as stack:
        session = Session(stack, family, names, effort)
        found = {}
        for name in SECTIONS:
            if name in sections and (session.ours or name == "replication"):
                print(f"  {family.name} {name}", flush=True)
                found[name] = getattr(session, name)()
        return {"machine": machine(), "runs": effort.runs, "packets": effort.bursts * rig.BURST,
                "socket_cost": round(session.socket_cost, 1), **found}
