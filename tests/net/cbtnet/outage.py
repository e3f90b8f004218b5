"""How long a numbered stream stops when something fails.

A gap is timed by when its packets were sent, so a slow reader does not lengthen it.
"""
import collections
import threading
import time

from .clock import scaled, wait_until
from .traffic import new_burst

INTERVAL = 0.001
MAX_PACKETS = 60000
# So many packets in a row show that the stream flows.
STEADY = 100

Gap = collections.namedtuple("Gap", "receiver seconds lost stretches duplicated")


def gap_of(receiver, copies, sent_at):
    lost = [number for number in range(len(sent_at)) if not copies[number]]
    return Gap(receiver, sent_at[lost[-1] + 1] - sent_at[lost[0]] if lost else 0, len(lost),
               sum(1 for number in lost if copies[number + 1]),
               sum(max(0, copies[number] - 1) for number in range(len(sent_at))))


def measure_outage(sender, receivers, fail, watch=0.2):
    """Calls fail() under a stream, which goes on for `watch` seconds and until it flows again.

    Returns a Gap for each receiver, from its first lost packet to the one after its last.
    """
    burst, sent_at, done = new_burst(), [], threading.Event()

    def send():
        while len(sent_at) < MAX_PACKETS and not done.wait(scaled(INTERVAL)):
            sent_at.append(time.monotonic())
            sender.send(burst, [len(sent_at) - 1])

    def await_flow():
        first = len(sent_at)

        def steady_until():
            copies = [receiver.copies(burst) for receiver in receivers]
            end = min(max(each, default=0) for each in copies)
            return end - STEADY >= first and all(
                each[number] for each in copies for number in range(end - STEADY, end + 1)) and end

        return wait_until(steady_until, "the stream to flow")

    thread = threading.Thread(target=send, daemon=True)
    thread.start()
    try:
        await_flow()
        fail()
        time.sleep(scaled(watch))
        last = await_flow()
    finally:
        done.set()
        thread.join()
    return [gap_of(receiver, receiver.copies(burst), sent_at[:last + 1]) for receiver in receivers]
