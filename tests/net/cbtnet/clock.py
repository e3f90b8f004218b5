"""Protocol timers and polling. Callers give plain seconds; CBTD_TIME_SCALE is applied here."""
import os
import time

TIME_SCALE = float(os.environ.get("CBTD_TIME_SCALE") or 1)
DEADLINE = 20

# Short, yet long enough that a daemon held up for a moment is not taken for dead.
TIMERS = {
    "hello-interval": 1.0,
    "holdtime": 0.3,
    "rtx-interval": 0.35,
    "echo-interval": 2.0,
    "query-interval": 2.0,
    "query-response-interval": 0.5,
    "last-member-interval": 0.2,
}

# What the manual recommends for replacing a silent router within a second.
FAST_TIMERS = {
    "hello-interval": 0.3,
    "holdtime": 0.25,
    "lease": 0.25,
    "rtx-interval": 0.5,
    "echo-interval": 0.25,
    "expected-reply-time": 0.6,
    "group-expire-time": 0.75,
}


def scaled(seconds):
    return seconds * TIME_SCALE


def polls(seconds):
    """Yields at growing intervals, the last time after `seconds` have passed."""
    end = time.monotonic() + scaled(seconds)
    pause = 0.005
    while time.monotonic() < end:
        began = time.process_time()
        yield
        # A costly check is made less often, which leaves the CPUs to the daemons.
        time.sleep(max(scaled(pause), 4 * (time.process_time() - began)))
        pause = min(pause * 1.5, 0.1)
    yield


def wait_until(condition, what, timeout=DEADLINE):
    """Returns the first true value of condition(). An AssertionError from it means "not yet"."""
    __tracebackhide__ = True
    for _ in polls(timeout):
        try:
            last = condition()
            if last:
                return last
        except AssertionError as error:
            last = error
    raise AssertionError(f"waited {scaled(timeout):g} s for {what}; last saw: {last}")


def wait_equal(read, expected, what, timeout=DEADLINE):
    __tracebackhide__ = True
    for _ in polls(timeout):
        last = read()
        if last == expected:
            return
    raise AssertionError(f"waited {scaled(timeout):g} s for {what} to be {expected}; it is {last}")


def hold(check, seconds):
    """Runs check(), which asserts something, again and again for a time."""
    for _ in polls(seconds):
        check()
