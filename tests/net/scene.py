"""What the protocol scenarios share: one group, and checks that hold with and without loss.

Without loss a scenario must take the expected shape, and its first measurement after convergence
must be exact. Under loss any moment may be disturbed and roles may move, so there the network must
reach exact delivery with one forwarder on each link while the loss goes on.
"""
import contextlib

from cbtnet import IPV4, Stream, check_delivery, measure, wait_equal, wait_until
from cbtnet.traffic import assert_exact, converge


def chain(net, *names, **link_options):
    """Routers in a row, the first being the core, with a host `source` there and `member` last."""
    routers = net.routers(*names)
    for upper, lower in zip(routers, routers[1:]):
        net.link(upper, lower, **link_options)
    net.core(routers[0])
    return [*routers, net.host("source", routers[0]), net.host("member", routers[-1])]


def star(net, outputs):
    router = net.router("router")
    net.core(router)
    hosts = [net.host(f"member{number}", router) for number in range(outputs)]
    return router, net.host("source", router), hosts


def states(router):
    return {row["name"]: row["state"] for row in router.show("interfaces")}


def stub_address(family, number):
    """All that a link needs for routing: in IPv6, a link-local address."""
    return f"10.100.{number}.1" if family is IPV4 else f"fe80::{number + 1:x}:1"


def give_stub_address(family, name, number):
    length = 24 if family is IPV4 else 64
    return f"address add {stub_address(family, number)}/{length} dev {name} {family.address_flags}"


def bare_link(name, far):
    """Commands for a veth that is down and makes no address, and whose far end stays beside it."""
    return [f"link add name {name} type veth peer {far}", f"link set {name} addrgenmode none"]


def stub_link(family, name, number):
    return [*bare_link(name, f"far{number}"), f"link set {name} up", f"link set far{number} up",
            give_stub_address(family, name, number)]


def fragmentable(host, group, receivers, size, link=None):
    """A sender whose datagrams arrive whatever the MTUs. In IPv6 it must learn them first."""
    sender = host.sender(group, link, size=size)
    sender.family.set_dont_fragment(sender.socket, False)
    if not sender.family.routers_fragment:
        converge([sender], receivers)
    return sender


def assert_stopped(sender, receivers, router, counter):
    before = router.counter(counter)
    burst = sender.emit(10)
    wait_equal(lambda: router.counter(counter) - before, 10, counter)
    assert not any(receiver.copies(burst) for receiver in receivers)


def on_tree(router):
    return sum(row["state"] == "on-tree" for row in router.show("groups"))


def share_of_xdp(router, sender, receivers, count):
    """Sends packets, which must arrive exactly once; returns the share that XDP forwarded."""
    before = router.traffic(sender.link)
    assert_exact(measure([sender], receivers, count))
    after = router.traffic(sender.link)
    return (after["in_by_xdp"] - before["in_by_xdp"]) / (after["in_packets"] - before["in_packets"])


def wait_for_fast_path(router, sender, receivers):
    """TC carries a group until XDP's set of its interfaces is ready."""
    if router.network.datapath != "tc":
        wait_until(lambda: share_of_xdp(router, sender, receivers, 1), "XDP to take the group")


class Scene:
    def __init__(self, net, group, loss_rate, seed):
        self.net = net
        self.group = group
        self.lossless = not loss_rate
        self.senders = []
        self.members = {}
        self._loss = (loss_rate, seed)
        self._filters = []

    def start(self):
        self.net.start()
        if not self.lossless:
            self._filters = self.net.lose_control_packets(*self._loss)

    def send_from(self, *hosts):
        self.senders += [host.sender(self.group) for host in hosts]

    def join(self, *hosts):
        self.members.update({host: host.join(self.group) for host in hosts})

    def leave(self, host):
        self.members.pop(host).leave()

    def expect_tree(self, **branches):
        """Each router on the tree, as name=(parent, child, ...)."""
        __tracebackhide__ = True
        expected = {name: (parent, set(children)) for name, (parent, *children) in branches.items()}
        if self.lossless:
            wait_equal(lambda: self.net.tree(self.group), expected, "the tree")

    def undisturbed(self, *hosts):
        """Without loss, a stream to these members must stay exact throughout the block."""
        if not self.lossless:
            return contextlib.nullcontext()
        return Stream(self.senders[0], [self.members[host] for host in hosts])

    def _one_forwarder(self):
        tree = self.net.tree(self.group)
        children = [name for _, names in tree.values() for name in names]
        assert len(children) == len(set(children)), f"a link has two forwarders: {tree}"
        return True

    def _exact_now(self):
        members = list(self.members.values())
        converge(self.senders, members)
        assert_exact(measure(self.senders, members, patience=0.5))
        return self._one_forwarder()

    def check(self):
        """Every member gets one copy from every sender, and each link has at most one forwarder."""
        __tracebackhide__ = True
        if self.lossless:
            wait_until(self._one_forwarder, "one forwarder on each link")
            check_delivery(self.senders, list(self.members.values()))
            self._one_forwarder()
        else:
            wait_until(lambda: any(each.dropped() for each in self._filters), "a lost message")
            wait_until(self._exact_now, "exact delivery under loss")
