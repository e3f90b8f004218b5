"""Ranked cores: the best live one is used, and probes cross any router."""
import signal
import time

from cbtnet import Stream, check_delivery, wait_equal, wait_until
from cbtnet.clock import scaled
from cbtnet.traffic import Tally, new_burst

HOLD_DOWN = 1.5
SECRET = "routed-secret-" * 3


def rank(net, *cores):
    net.cores += [f"core {core.address} rank {number}" for number, core in enumerate(cores, 1)]
    net.timers.update({"core-probe-interval": 0.1, "core-timeout": 0.6,
                       "core-hold-down": HOLD_DOWN})


def two_cores(net):
    """The sender's router has no members, so it tunnels."""
    best, second, leaf, edge = net.routers("best", "second", "leaf", "edge")
    for router in (best, second, edge):
        net.link(router, leaf)
    rank(net, best, second)
    return best, second, leaf, net.host("source", edge), net.host("member", leaf)


def core_of(router, group):
    row = router.group(group)
    return row and row["state"] == "on-tree" and row["core"]


def wait_for_core(router, group, core):
    wait_equal(lambda: core_of(router, group), str(core.address), f"the core of {router}")


def said(router, text, core):
    return sum(text in line and f"({core.address})" in line
               for line in router.daemon.log().splitlines())


def test_a_dead_daemon_is_replaced_and_returned_to(net, group):
    best, second, leaf, source, member = two_cores(net)
    net.start()
    sender, receiver = source.sender(group), member.join(group)
    wait_for_core(leaf, group, best)
    burst, sent = new_burst(), []

    def flows_through(core):
        def arrives():
            sender.send(burst, [len(sent)])
            sent.append(core_of(leaf, group))
            return any(sent[number] == str(core.address) and number >= first
                       for number in receiver.copies(burst))

        first = len(sent)
        wait_until(arrives, f"data through {core}")

    flows_through(best)
    best.kill()
    flows_through(second)
    check_delivery([sender], [receiver])
    restarted = time.monotonic()
    best.start()
    flows_through(best)
    assert time.monotonic() - restarted >= scaled(HOLD_DOWN)
    check_delivery([sender], [receiver])
    assert Tally.of(sender, receiver, burst, len(sent)).duplicated == 0


def test_why_and_metrics_follow_the_cores(tc_net, group):
    best, second, leaf, *_ = two_cores(tc_net)
    tc_net.timers["core-hold-down"] = 30
    tc_net.start()

    def expect(reason, *alive):
        wait_equal(lambda: leaf.daemon.ask(f"why {group}")[0]["reason"], reason, "the reason")
        wait_equal(lambda: {core for core in (best, second) for line in metrics()
                            if f'"{core.address}"' in line and line.endswith(" 1")},
                   set(alive), "the live cores")

    def metrics():
        return [line for line in leaf.daemon.ctl("metrics").splitlines()
                if line.startswith("cbtd_core_alive")]

    expect("core-by-rank", best, second)
    best.kill()
    expect("core-by-fallback", second)
    best.start()
    expect("core-by-hold-down", best, second)
    best.kill()
    second.kill()
    expect("core-unanswered")


def test_restarts_and_reloads_keep_the_second_core(net, group):
    best, second, leaf, source, member = two_cores(net)
    net.start(*(router for router in net.cbt_routers if router is not best))
    sender, receiver = source.sender(group), member.join(group)
    wait_for_core(leaf, group, second)
    check_delivery([sender], [receiver])
    with Stream(sender, [receiver]):
        # A start on a loaded machine takes longer than the short timers allow.
        net.timers.update({"lease": 20, "core-timeout": 20, "core-hold-down": 30,
                           "echo-interval": 30, "hello-interval": 30})
        for router in net.running_routers:
            router.reload()
        for router in (leaf, second):
            router.daemon.process.send_signal(signal.SIGUSR2)
            router.daemon.wait_exit()
            router.start()
            assert core_of(router, group) == str(second.address)


def test_probes_cross_a_plain_router_and_obey_routed_keys(net):
    best, second, far = net.routers("best", "second", "far")
    plain = net.router("plain", cbt=False)
    net.link(best, second)
    net.link(second, plain)
    far.on(net.link(plain, far)).configured = False
    net.host("source", far)
    rank(net, best, second)

    def give_key(router, secret):
        path = router.daemon.config_file.with_name(f"{router}.key")
        path.touch(0o600)
        path.write_text(secret)
        router.statements = [f"key 1 file {path}", "routed-key 1"]

    for router in (best, second, far):
        give_key(router, SECRET)
    net.start()
    wait_until(lambda: said(far, "core answers", best), "a signed answer")
    assert second.counter("ip_not_for_us") == 0
    assert "routed-key 1" in far.daemon.ctl("show", "config")

    give_key(best, SECRET.upper())
    best.reload()
    wait_until(lambda: best.counter("auth_bad_mac"), "a refused probe")
    wait_until(lambda: said(far, "new core", second), "the second core")
