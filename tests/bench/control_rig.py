"""What the control-plane benchmarks share: a row of routers, a host of many groups, and gauges.

The host's reports are sent as ready-made frames, because a kernel takes quadratic time
to join so many groups, and would be what is measured.
"""
import collections
import contextlib
import pathlib
import select
import socket
import time

from cbtnet import Network
from cbtnet.packets import ETHERNET_SIZE, UDP, Packet
from cbtnet.traffic import PORT, RECEIVE_BUFFER

ROLES = ("core", "upper transit", "lower transit", "leaf")
PACKETS_IN_FLIGHT = 100
PATIENCE = 90


class Member:
    """Reports groups, and sees the data that reaches any of the host's interfaces."""

    def __init__(self, host):
        self.ethertype = host.family.ethertype
        self.socket = host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(self.ethertype),
                                  buffer=RECEIVE_BUFFER)

    def report(self, interface, frames):
        for frame in frames:
            self.socket.sendto(frame, (interface.name, self.ethertype))

    def arrivals(self, timeout):
        """Yields (interface name, group) for each data packet, until none comes for a time."""
        while select.select([self.socket], [], [], timeout)[0]:
            frame, (name, *_) = self.socket.recvfrom(2048)
            packet = Packet.parse(frame[ETHERNET_SIZE:])
            if packet.protocol == UDP:
                yield name, packet.destination


class Row:
    """source - core - transit - transit - leaf - member: a join makes three hops."""

    def __init__(self, net, timers):
        self.family = net.family
        self.routers = dict(zip(ROLES, net.routers("r0", "r1", "r2", "r3")))
        routers = list(self.routers.values())
        for upper, lower in zip(routers, routers[1:]):
            net.link(upper, lower)
        self.leaf = routers[-1]
        net.core(routers[0])
        source, host = net.host("source", routers[0]), net.host("member", self.leaf)
        net.timers = timers
        net.start()
        self.sender = source.sender(net.family.group(1)).socket
        self.interface = host.on()
        self.member = Member(host)

    def each(self, gauge):
        return {role: gauge(router) for role, router in self.routers.items()}

    def report(self, frames):
        self.member.report(self.interface, frames)

    def join(self, groups, refresh=PATIENCE):
        """Seconds from the first report until the leaf is seen to have its last JOIN_ACK."""
        frames = self.family.reports(self.interface, groups)
        seen = before = messages(self.leaf, "received")["join_ack"]
        started = reported = last_news = time.monotonic()
        self.report(frames)
        while seen - before < len(groups) or time.monotonic() - last_news < 0.5:
            assert time.monotonic() - started < PATIENCE, f"only {seen - before} groups joined"
            time.sleep(0.02)
            if time.monotonic() - reported > refresh:
                reported = time.monotonic()
                self.report(frames)
            count = messages(self.leaf, "received")["join_ack"]
            if count != seen:
                seen, last_news = count, time.monotonic()
        return last_news - started

    def check_delivery(self, groups):
        """Sends a packet to every group; each must arrive once."""
        copies = collections.Counter()
        arrivals = self.member.arrivals(5)
        for at in range(0, len(groups), PACKETS_IN_FLIGHT):
            window = groups[at:at + PACKETS_IN_FLIGHT]
            for group in window:
                self.sender.sendto(b"data", (group, PORT))
            copies.update(group for _, (_, group) in zip(window, arrivals))
        copies.update(group for _, group in self.member.arrivals(0.05))
        wrong = [group for group in groups if copies[group] != 1]
        assert not wrong, f"{len(wrong)} groups did not get one copy, such as {wrong[0]}"

    def first_data(self, group):
        """Milliseconds from a report to the first packet of a stream that is already flowing."""
        frames = self.family.reports(self.interface, [group])
        started = time.monotonic()
        self.report(frames)
        while time.monotonic() - started < PATIENCE:
            self.sender.sendto(b"data", (group, PORT))
            if any(seen == group for _, seen in self.member.arrivals(0.0001)):
                return (time.monotonic() - started) * 1000
        raise AssertionError(f"no data came for {group}")

    def lost_messages(self):
        return sum(counters[name] for counters in self.each(lambda one: one.counters()).values()
                   for name in ("receive_overrun", "send_queue_full", "send_failed"))


@contextlib.contextmanager
def row_of_routers(family, timers=None):
    """Timers that are not named keep their defaults."""
    with Network("xdp", family) as net:
        yield Row(net, timers or {})


def messages(router, direction):
    return router.show("counters")["control"][direction]


def process_folder(router):
    return pathlib.Path("/proc", str(router.daemon.process.pid))


def fields_of(path):
    return dict(line.split(":", 1) for line in path.read_text().splitlines() if ":" in line)


def cpu_seconds(router):
    """In user space and in the kernel, for all threads."""
    return sum(int(path.read_text().split()[0])
               for path in process_folder(router).glob("task/*/schedstat")) / 1e9


def resident_bytes(router, field="VmRSS"):
    return int(fields_of(process_folder(router) / "status")[field].split()[0]) * 1024


def bpf_bytes(router):
    """What the kernel charges for the maps and programs that the daemon holds open."""
    sizes = {}
    for path in process_folder(router).glob("fdinfo/*"):
        with contextlib.suppress(FileNotFoundError):
            fields = fields_of(path)
            if "memlock" in fields:
                sizes[fields.get("map_id"), fields.get("prog_id")] = int(fields["memlock"])
    assert sizes, "the daemon holds no maps"
    return sum(sizes.values())
