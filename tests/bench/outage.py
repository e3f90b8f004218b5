"""How long data stops after each kind of failure, and whether short timers fail falsely under load.

Each run has a new network of real daemons. A scenario builds it, with nodes named `core`, `source`
and `member`, and returns the failure.
"""
import concurrent.futures
import multiprocessing
import os
import signal
import time

import control_rig
from cbtnet import IPV4, Network, converge, wait_until
from cbtnet.clock import FAST_TIMERS
from cbtnet.outage import measure_outage
from contenders import CbtdXdp
from frames import FAMILIES
from rig import BURST

RUNS = 3
AT_ONCE = 3
GROUP = IPV4.group(1)
TIMERS = {"default": {}, "fast": FAST_TIMERS}
# Longer than any silent death takes to show in the stream.
WATCH = {"default": 0.2, "fast": 1}
BOOTSTRAP_PERIOD_MS = 400
LOAD_SECONDS = 3
JOINS = 10000
ALARMS = ("parent does not answer", "the designated router")


def move_route(router, core, via):
    link = next(each.link for each in router.interfaces.values() if via in each.link.nodes)
    router.ip(f"route replace {core.address} {via.on(link).as_next_hop()}")


def detour(net):
    """The member is a router below `lower`, whose parent link crosses a switch."""
    core, side, lower, leaf = net.routers("core", "side", "lower", "leaf")
    link = net.lan("parent", core, lower)
    for ends in (core, side), (side, lower), (lower, leaf):
        net.link(*ends)
    net.core(core)
    net.host("source", core)
    net.host("member", leaf)
    return link, lower, lambda: move_route(lower, core, side)


def carrier_lost(net):
    link, lower, move = detour(net)
    return lambda: (net.switch.ip(f"link set {lower.on(link).port} down"), move())


def carrier_kept(net):
    link, lower, move = detour(net)
    return lambda: (link.split(lower), move())


def route_moved(net):
    return detour(net)[2]


def twins(net, with_leaf):
    """Two routers can serve a LAN, and `first` does."""
    core, first, second = net.routers("core", "first", "second")
    net.link(core, first)
    net.link(core, second)
    lan = net.lan("lan", first, second)
    lan.prefer(first, second)
    net.core(core)
    net.host("source", core)
    if with_leaf:
        lan.attach(net.router("leaf"))
    net.host("member", net.nodes.get("leaf", lan))
    return core, first, second, lan


def dead_parent_and_moved_route(net):
    core, first, second, lan = twins(net, with_leaf=True)
    return lambda: (lan.split(first), move_route(net.nodes["leaf"], core, second))


def dead_parent(net):
    return twins(net, with_leaf=True)[1].kill


def dead_dr(net):
    return twins(net, with_leaf=False)[1].kill


def two_cores(net):
    """The source's router is off the tree, so all data passes through the core."""
    first, second, edge, leaf = net.routers("core", "second", "edge", "leaf")
    for ends in (first, edge), (second, edge), (first, leaf), (second, leaf), (edge, leaf):
        net.link(*ends)
    net.host("source", edge)
    net.host("member", leaf)
    return first, second, edge


def dead_ranked_core(net):
    first, second, _ = two_cores(net)
    net.cores = [f"core {first.address} rank 1", f"core {second.address} rank 2"]
    return first.kill


def learned_cores(net):
    first, second, edge = two_cores(net)
    for router in net.cbt_routers:
        router.statements = [f"timer {name}-interval {BOOTSTRAP_PERIOD_MS}ms"
                             for name in ("bootstrap", "core-advertise")]
    first.statements.append(f"candidate-core {first.address} priority 1")
    second.statements.append(f"candidate-core {second.address} priority 2")
    edge.statements.append(f"candidate-bsr {edge.address} priority 1")
    return first, second


def dead_bootstrap_core(net):
    first, _ = learned_cores(net)
    return lambda: (first.kill(), time.sleep(BOOTSTRAP_PERIOD_MS / 1000))


def dead_bsr(net):
    _, bsr = learned_cores(net)
    bsr.statements.append(f"candidate-bsr {bsr.address} priority 200")
    # All that it announced expires meanwhile.
    return lambda: (bsr.kill(), time.sleep(4 * BOOTSTRAP_PERIOD_MS / 1000))


def warm_restart(net):
    router = detour(net)[1]

    def restart():
        router.daemon.process.send_signal(signal.SIGUSR2)
        router.daemon.wait_exit()
        router.start()

    return restart


FAILURES = [
    ("Parent link loses carrier", "default", carrier_lost),
    ("Parent link fails behind a switch", "default", carrier_kept),
    ("Route moves", "default", route_moved),
    ("Parent and DR dies, and the route moves", "default", dead_parent_and_moved_route),
    ("Warm restart", "default", warm_restart),
    ("Parent dies silently", "fast", dead_parent),
    ("DR dies silently", "fast", dead_dr),
    ("Ranked core dies silently", "fast", dead_ranked_core),
    ("Learned core dies silently", "fast", dead_bootstrap_core),
    ("BSR dies silently", "fast", dead_bsr),
]


def one_run(timers, scenario):
    # Starting on short timers saves the elections' seconds.
    with Network("xdp") as net:
        fail = scenario(net)
        net.start()
        net.timers = TIMERS[timers]
        for router in net.running_routers:
            router.reload()
        # A wait that began on the old timers ends with the next HELLO.
        time.sleep(FAST_TIMERS["hello-interval"])
        sender, member = net.nodes["source"].sender(GROUP), net.nodes["member"].join(GROUP)
        core = net.nodes["core"]
        wait_until(lambda: core.branch(GROUP) and core.group(GROUP)["core"] == core.address,
                   "the tree to reach the best core")
        converge([sender], [member])
        gap, = measure_outage(sender, [member], fail, WATCH[timers])
        return gap.seconds * 1000, gap.duplicated


def failures(chosen=FAILURES):
    context = multiprocessing.get_context("fork")
    with concurrent.futures.ProcessPoolExecutor(AT_ONCE, context) as pool:
        started = [[pool.submit(one_run, timers, scenario) for _ in range(RUNS)]
                   for _, timers, scenario in chosen]
        results = [list(zip(*(run.result() for run in runs))) for runs in started]
    return [{"failure": name, "timers": timers, "milliseconds": gaps, "duplicated": copies}
            for (name, timers, _), (gaps, copies) in zip(chosen, results)]


def false_failures(router):
    """A parent or DR taken for dead is logged, and a child taken for dead is flushed."""
    return (sum(map(router.daemon.log().count, ALARMS))
            + control_rig.messages(router, "sent")["flush_tree"])


def under_load(net, load):
    """load() returns a description of itself."""
    def totals():
        return (sum(map(false_failures, net.running_routers)),
                sum(router.counter("drop_lease_expired") for router in net.running_routers))

    net.timers = {**net.timers, **FAST_TIMERS}
    for router in net.running_routers:
        router.reload()
    before, description, after = totals(), load(), totals()
    return {"load": description, "false_failures": after[0] - before[0],
            "lease_drops": after[1] - before[1]}


def packet_load():
    with CbtdXdp(FAMILIES["ipv4"], width=4) as rig:
        def flood():
            frame, bursts, packets = rig.multicast(4, 64), 256, 0
            end = time.monotonic() + LOAD_SECONDS
            while time.monotonic() < end:
                rig.cost(frame, 4, bursts)
                packets += bursts * BURST
            return f"{packets / LOAD_SECONDS:,.0f} packets a second to 4 outputs"

        return under_load(rig.net, flood)


def join_load():
    with control_rig.row_of_routers(FAMILIES["ipv4"],
                                    {"holdtime": FAST_TIMERS["holdtime"]}) as row:
        def burst():
            groups = row.family.groups(1, JOINS)
            row.join(groups)
            time.sleep(LOAD_SECONDS)
            row.check_delivery(groups)
            return f"{JOINS:,} joins at once, then held"

        return under_load(row.leaf.network, burst)


def run():
    return {"failures": failures(), "loads": [packet_load(), join_load()],
            "load_average": os.getloadavg()[0]}
