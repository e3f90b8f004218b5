"""The control plane at scale: join times, memory, steady CPU use, and a tree of many interfaces.

Run alone, as root, it prints a table of the usual parts or of each --part; --json prints the
results instead. A lost or duplicated data packet is an error, and a missed target is a row.
"""
import argparse
import collections
import json
import os
import pathlib
import statistics
import subprocess
import sys
import time

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "net"))

import control_rig as rig  # noqa: E402
from cbtnet import Network, wait_equal  # noqa: E402
from cbtnet.daemon import CBTCTL  # noqa: E402
from cbtnet.traffic import PORT  # noqa: E402
from frames import FAMILIES  # noqa: E402

MANY = 100000
SINGLE_JOINS = 100
INTERFACES = 256
MIB = 1 << 20
# The defaults of the timers that set how often each group is refreshed and audited.
PERIODS = {"echo-interval": 60, "query-interval": 125, "query-response-interval": 10}
# In echo intervals after the joins. Each group is first audited after 8 to 12 of them.
AUDIT_CYCLE = (2.5, 12.5)
ONE_QUERY_INTERVAL = (0.4, 2.5)


def spread(samples):
    return {"count": len(samples), "median_ms": statistics.median(samples),
            "slowest_ms": max(samples)}


def single_joins(row, first, go_on):
    samples = []
    while go_on(len(samples)):
        samples.append(row.first_data(row.family.group(first + len(samples))))
        time.sleep(0.005)
    return spread(samples)


def mass_join(row, groups):
    cpu, joins = row.each(rig.cpu_seconds), rig.messages(row.leaf, "sent")["join_request"]
    seconds = row.join(groups)
    result = {
        "groups": len(groups), "seconds": seconds, "lost_messages": row.lost_messages(),
        "joins_sent": rig.messages(row.leaf, "sent")["join_request"] - joins,
        "cpu_seconds": {role: now - cpu[role] for role, now in row.each(rig.cpu_seconds).items()},
    }
    row.check_delivery(groups)
    return result


def joins_during_show(row):
    command = [CBTCTL, "-s", row.leaf.daemon.socket, "show", "groups"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as client:
        result = single_joins(row, 2 * MANY, lambda done: not done or client.poll() is None)
    assert client.returncode == 0, "cbtctl failed"
    return result


def small(family):
    with rig.row_of_routers(family) as row:
        return {
            "idle": {"resident_bytes": rig.resident_bytes(row.leaf),
                     "bpf_bytes": rig.bpf_bytes(row.leaf)},
            "one_join": single_joins(row, 2 * MANY, lambda done: done < SINGLE_JOINS),
            "join": mass_join(row, family.groups(1, MANY // 10)),
        }


def large(family):
    with rig.row_of_routers(family) as row:
        resident, bpf = row.each(rig.resident_bytes), row.each(rig.bpf_bytes)
        join = mass_join(row, family.groups(1, MANY))
        peak = row.each(lambda router: rig.resident_bytes(router, "VmHWM"))
        return {
            "join": join,
            "bytes_per_group": {role: (peak[role] - resident[role]) / MANY for role in peak},
            "bpf_bytes_per_group": (rig.bpf_bytes(row.leaf) - bpf["leaf"]) / MANY,
            "joins_during_show": joins_during_show(row),
        }


def keep_reporting(row, frames, timers, until):
    """Answers as a host would: all groups once a query interval, spread over the response time."""
    period, response = timers["query-interval"], timers["query-response-interval"]
    while time.monotonic() < until:
        started = time.monotonic()
        for frame in frames:
            row.report([frame])
            time.sleep(response / len(frames))
        time.sleep(max(0, min(started + period, until) - time.monotonic()))


def cpu_share(family, count, speedup, window=AUDIT_CYCLE):
    """Each router's share of a core between two times, given in echo intervals after the joins."""
    timers = {name: seconds / speedup for name, seconds in PERIODS.items()}
    echo = timers["echo-interval"]
    groups = family.groups(1, count)
    with rig.row_of_routers(family, timers) as row:
        frames = family.reports(row.interface, groups)
        row.join(groups, refresh=timers["query-interval"])
        keep_reporting(row, frames, timers, time.monotonic() + window[0] * echo)
        before = rig.messages(row.leaf, "received")
        started, cpu = time.monotonic(), row.each(rig.cpu_seconds)
        keep_reporting(row, frames, timers, started + (window[1] - window[0]) * echo)
        elapsed = time.monotonic() - started
        share = {role: (now - cpu[role]) / elapsed
                 for role, now in row.each(rig.cpu_seconds).items()}
        after = rig.messages(row.leaf, "received")
        row.check_delivery(groups[::max(1, count // 1000)])
        assert row.leaf.show("status")[0]["memberships"] == count, "some members timed out"
        return {"groups": count, "speedup": speedup, "share": share,
                "received_by_leaf": {name: after[name] - before[name] for name in after}}


def steady(family):
    """A cycle lasts ten minutes, so the sum of two quick runs stands for it.

    A table as much smaller as its timers are quicker has the true rate of events, audits included.
    The full table on quick timers, scaled back, adds what echoes and reports cost at its size.
    """
    full = cpu_share(family, MANY, 10, ONE_QUERY_INTERVAL)
    paced = cpu_share(family, MANY // 50, 50)
    return {"full_table": full, "true_rate": paced,
            "percent": {role: 100 * (full["share"][role] / full["speedup"] + paced["share"][role])
                        for role in rig.ROLES}}


def steady_real_time(family):
    cycle = cpu_share(family, MANY, 1)
    return {**cycle, "percent": {role: 100 * share for role, share in cycle["share"].items()}}


def interfaces(family):
    group, packets = family.group(1), 20
    with Network("xdp", family, timers={}) as net:
        router = net.router("router")
        source, host = net.host("source", router), net.host("members")
        links = [net.link(router, host, name=f"m{number}") for number in range(INTERFACES)]
        net.core(router)
        net.build()
        started = time.monotonic()
        router.start()
        start_seconds = time.monotonic() - started
        net.wait_elections()
        member, sender = rig.Member(host), source.sender(group).socket
        for link in links:
            member.report(host.on(link), family.reports(host.on(link), [group]))
        wait_equal(lambda: len((router.branch(group) or (None, ()))[1]), INTERFACES, "the children")
        copies = collections.Counter()
        for _ in range(packets):
            sender.sendto(b"data", (group, PORT))
            copies.update(name for _, (name, _) in zip(links, member.arrivals(5)))
        copies.update(name for name, _ in member.arrivals(0.1))
        assert copies == {link.name: packets for link in links}, f"copies by interface: {copies}"
        return {"delivered": len(copies), "start_seconds": start_seconds}


PARTS = {part.__name__: part for part in (small, large, steady, interfaces, steady_real_time)}
USUAL_PARTS = ("small", "large", "steady", "interfaces")


def run(family, parts=USUAL_PARTS):
    return {name: {**PARTS[name](family), "load_average": os.getloadavg()[0]} for name in parts}


def join_row(join, limit):
    return (f"{join['groups']:,} joins, slowest",
            f"{join['seconds']:.2f} s, {join['lost_messages']} messages lost",
            f"{limit} s, none lost", join["seconds"] <= limit and not join["lost_messages"])


def latency_row(what, joins):
    return (f"{what}, slowest",
            f"{joins['slowest_ms']:.1f} ms of {joins['count']}, median {joins['median_ms']:.1f}",
            "10 ms", joins["slowest_ms"] <= 10)


def rows_of(name, part):
    """Yields (measure, result, target, whether it is met)."""
    if name == "small":
        resident, bpf = part["idle"]["resident_bytes"] / MIB, part["idle"]["bpf_bytes"] / MIB
        yield ("Idle memory", f"{resident + bpf:.1f} MiB ({bpf:.1f} in BPF)", "32 MiB",
               resident + bpf < 32)
        yield latency_row("Report to data", part["one_join"])
        yield join_row(part["join"], 2)
    elif name == "large":
        yield join_row(part["join"], 20)
        for role, size in part["bytes_per_group"].items():
            yield f"Peak memory a group, {role}", f"{size:.0f} B", "1024 B", size <= 1024
        yield latency_row("Report to data during show groups", part["joins_during_show"])
    elif name == "interfaces":
        yield ("Interfaces delivered to in one tree", str(part["delivered"]), "256",
               part["delivered"] >= 256)
    else:
        estimate = "about " if name == "steady" else ""
        for role, percent in part["percent"].items():
            yield (f"Steady CPU at {MANY:,} groups, {role}", f"{estimate}{percent:.2f}%",
                   "2% of a core", percent < 2)


def verdicts(results):
    return [row for name, part in results.items() for row in rows_of(name, part)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--part", action="append", choices=PARTS)
    parser.add_argument("--family", choices=FAMILIES, default="ipv4")
    arguments = parser.parse_args()
    results = run(FAMILIES[arguments.family], arguments.part or USUAL_PARTS)
    print(json.dumps(results, indent=1) if arguments.json else
          "\n".join(f"{what}: {result} ({'meets' if met else 'MISSES'} {target})"
                    for what, result, target, met in verdicts(results)))


if __name__ == "__main__":
    main()
