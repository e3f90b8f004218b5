"""Numbered UDP between ordinary sockets, counted exactly.

Each burst has a number of its own, so stragglers from an earlier one never count. A burst is
followed by an end marker once it has arrived; a duplicate would be ahead of the marker.
"""
import collections
import itertools
import select
import socket
import struct
import threading
import time

from .clock import DEADLINE, scaled, wait_until

PORT = 5001
HEADER = struct.Struct("!II")
END = 0xffffffff
# Holds the longest Stream unread, although a copy made by XDP takes over a page.
RECEIVE_BUFFER = 32 << 20
# Packets in flight at once: a veth's XDP ring holds 256.
WINDOW = 25
PROBE_PATIENCE = 0.05
CLEAN_PROBES = 3

new_burst = itertools.count(1).__next__


def receive(sock):
    """The next datagram on any socket."""
    sock.settimeout(scaled(DEADLINE))
    return sock.recv(65536)


class Sender:
    KIND = socket.SOCK_DGRAM

    def __init__(self, interface, group, ttl=32, size=64):
        self.node = interface.node
        self.link = interface.link
        self.group = group
        self.size = size
        self.family = self.node.network.family_of(group)
        self.socket = self.node.udp_socket(family=self.family)
        self.family.prepare_sender(self.socket, interface, ttl)

    def __repr__(self):
        return self.node.name

    def send(self, burst, numbers):
        for number in numbers:
            payload = HEADER.pack(burst, number).ljust(self.size, b"\xa5")
            self.socket.sendto(payload, (self.group, PORT))

    def emit(self, count):
        """Sends a new burst without waiting for it, and returns its number."""
        burst = new_burst()
        self.send(burst, range(count))
        return burst


class Receiver:
    def __init__(self, interface, group, source=None):
        self.node = interface.node
        self.group = group
        # The TTL and UDP payload size of the latest packet.
        self.ttl = self.size = None
        self._bursts = collections.defaultdict(collections.Counter)
        family = self.node.network.family_of(group)
        self.socket = self.node.udp_socket(RECEIVE_BUFFER, family)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        family.prepare_receiver(self.socket, interface)
        self.socket.bind((group, PORT))
        family.join(self.socket, group, interface, source)

    def __repr__(self):
        return self.node.name

    def leave(self):
        self.socket.close()

    def copies(self, burst):
        """How often each number of a burst has arrived so far."""
        while True:
            try:
                data, ancillary, _, _ = self.socket.recvmsg(65536, socket.CMSG_SPACE(4))
            except BlockingIOError:
                return self._bursts[burst]
            its_burst, number = HEADER.unpack_from(data)
            self._bursts[its_burst][number] += 1
            self.ttl, = struct.unpack("i", ancillary[0][2])
            self.size = len(data)

    def await_numbers(self, burst, numbers, deadline):
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        while not self.copies(burst).keys() >= set(numbers):
            if not poller.poll(max(0, deadline - time.monotonic()) * 1000):
                return


class Tally(collections.namedtuple("Tally", "sender receiver sent received lost duplicated")):
    @classmethod
    def of(cls, sender, receiver, burst, count):
        counts = receiver.copies(burst)
        copies = [counts[number] for number in range(count)]
        lost = copies.count(0)
        return cls(sender, receiver, count, sum(copies), lost, sum(copies) - (count - lost))

    @property
    def exact(self):
        return not self.lost and not self.duplicated

    def __str__(self):
        return (f"{self.sender} to {self.receiver}: {self.sent} sent, {self.lost} lost, "
                f"{self.duplicated} duplicated")


def measure(senders, receivers, count=50, patience=5):
    """Sends `count` packets and a marker from each sender; returns a Tally for each pair."""
    tallies = []
    windows = [range(first, min(first + WINDOW, count)) for first in range(0, count, WINDOW)]
    for sender in senders:
        burst = new_burst()
        audience = [receiver for receiver in receivers if receiver.group == sender.group]
        deadline = time.monotonic() + scaled(patience)
        for numbers in [*windows, [END]]:
            sender.send(burst, numbers)
            for receiver in audience:
                receiver.await_numbers(burst, numbers, deadline)
        tallies += [Tally.of(sender, receiver, burst, count) for receiver in audience]
    return tallies


def assert_exact(tallies):
    __tracebackhide__ = True
    assert tallies, "no receiver listens to any sender"
    faults = [str(tally) for tally in tallies if not tally.exact]
    assert not faults, "; ".join(faults)


def converge(senders, receivers, timeout=DEADLINE, count=1):
    """Probes until several rounds in a row reach every receiver exactly once."""
    __tracebackhide__ = True

    def clean():
        for _ in range(CLEAN_PROBES):
            assert_exact(measure(senders, receivers, count, PROBE_PATIENCE))
        return True

    wait_until(clean, "exactly one copy at every member", timeout)


def check_delivery(senders, receivers, count=50):
    """Awaits convergence; then one measurement, with no second try, must be exact."""
    __tracebackhide__ = True
    converge(senders, receivers)
    assert_exact(measure(senders, receivers, count))


class Stream:
    """Sends steadily during a `with` block, then checks that nothing was lost or duplicated."""

    MAX_PACKETS = 10000

    def __init__(self, sender, receivers, patience=5, interval=0.01):
        self.interval = interval
        self.sender = sender
        self.receivers = receivers
        self.patience = patience
        self.sent = 0
        self._burst = new_burst()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)

    def _send(self):
        while self.sent < self.MAX_PACKETS:
            self.sender.send(self._burst, [self.sent])
            self.sent += 1
            if self._done.wait(scaled(self.interval)):
                return

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, error_type, *_):
        __tracebackhide__ = True
        self._done.set()
        self._thread.join()
        if error_type is None:
            assert self.sent < self.MAX_PACKETS, "the stream ran dry before the block ended"
            self.sender.send(self._burst, [END])
            deadline = time.monotonic() + scaled(self.patience)
            for receiver in self.receivers:
                receiver.await_numbers(self._burst, [*range(self.sent), END], deadline)
            assert_exact([Tally.of(self.sender, receiver, self._burst, self.sent)
                          for receiver in self.receivers])
