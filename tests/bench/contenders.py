"""The forwarders under test, each in a network of its own with the same shape.

    upstream --in-- router --out1 .. out16-- sink

The generator runs in `upstream`. Group number N goes to the first N outputs.
"""
import contextlib
import dataclasses
import os
import socket
import struct

from cbtnet import Network, wait_equal, wait_until
from rig import BURST, DEVICES, FAR_ENDS, MAX_OUTPUTS, Rig, call, open_program

OUTPUTS = (1, 2, 4, 8, 16)
SMALL = 64
FIRST_SENDER = 10
# Groups from these numbers on have their core at the router itself, and beyond its first output.
OWN_CORE, FAR_CORE = 3 << 16, 1 << 15


class Miscount(Exception):
    pass


class Contender:
    runs_cbt = False
    # Frames that XDP redirects can only be taken by XDP, or by GRO, which builds an skb first.
    sinks = ("tc", "xdp")

    def __init__(self, family, width=MAX_OUTPUTS):
        self.family = family
        self.counts = [count for count in OUTPUTS if count <= width]
        with contextlib.ExitStack() as stack:
            self.net = stack.enter_context(
                Network("tc", family, {"holdtime": 0.3, "query-interval": 3000}))
            self.rig = stack.enter_context(contextlib.closing(Rig(family)))
            self._build(width)
            self.set_up()
            self._cleanup = stack.pop_all()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        return self._cleanup.__exit__(*error)

    def _build(self, width):
        net = self.net
        self.upstream = net.router("upstream", self.runs_cbt)
        self.router = net.router("router", self.runs_cbt)
        self.sink = net.router("sink", cbt=False)
        feeder = net.host("feeder", self.upstream)
        trigger = self.upstream.on(feeder.link)
        trigger.configured = False
        self.feed, self.input = net.link(self.upstream, self.router, name="in").interfaces
        links = [net.link(self.router, self.sink, name=f"out{number + 1}")
                 for number in range(width)]
        self.outputs, self.ends = zip(*(link.interfaces for link in links))
        self.source = self.family.address(self.input.link.number, FIRST_SENDER)
        net.build()
        # With GRO a veth takes XDP frames, and builds skbs from them as a driver does.
        self.router.set_offloads(self.input.name, gro=True)
        self.rig.attach_xdp(trigger, "generate")
        self.vary(None)
        for end in self.ends:
            self.rig.attach_tc(end, "sink_tc")
        self.sink_kinds = ["tc"] * width
        self.use_sink(self.sinks[0])
        self.socket = feeder.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.bind((feeder.link.name, 0))

    def use_sink(self, kind, outputs=MAX_OUTPUTS):
        for number, end in enumerate(self.ends[:outputs]):
            if self.sink_kinds[number] != kind:
                self.rig.attach_xdp(end, "sink_xdp" if kind == "xdp" else None)
                self.sink_kinds[number] = kind

    def vary(self, field, addresses=1):
        """Spreads the "source" or the "group" over consecutive addresses; None stops that."""
        shared = self.rig.shared
        shared.addresses, shared.position, shared.vary_source = addresses, 0, field == "source"
        self.rig.fill_devmap("burst", [self.feed] * BURST, field and "vary")

    def multicast(self, number, size):
        group = self.family.group(number)
        return self.family.frame(self.feed.mac, self.family.group_mac(group),
                                 self.family.datagram(self.source, group, size))

    def to_router(self, packet):
        return self.family.frame(self.feed.mac, self.input.mac, packet)

    def receivers(self, outputs):
        return self.ends[:outputs]

    def cost(self, frame, outputs, bursts, paced=False, tunnels=()):
        """Nanoseconds for each packet, in each burst that nothing disturbed.

        Each packet must reach each of the first outputs once, natively. If there are `tunnels`,
        each (wrapping, far end), it must instead go once into each, all by the first output.
        """
        receivers = self.receivers(outputs)
        copies = len(tunnels) or 1
        timed, arrived = self.rig.send(self.socket, frame, bursts, len(receivers) * copies, paced)
        expected = {each.index % DEVICES: bursts * BURST * copies for each in receivers}
        for wrapping, far_end in tunnels:
            expected[wrapping, self.family.pack(far_end)[-1] % FAR_ENDS] = bursts * BURST
        if arrived != expected:
            raise Miscount(f"{self.name}: the sinks counted {arrived}, not {expected}")
        return [nanoseconds / BURST for nanoseconds in timed]

    def resolve_first_output(self):
        end = self.ends[0]
        self.router.ip(f"neighbour replace {end.address} lladdr {end.mac.hex(':')} dev {end.name}")

    def wait_forwarding(self, frame, outputs, tunnels=()):
        def forwards():
            with contextlib.suppress(Miscount):
                self.cost(frame, outputs, 1, tunnels=tunnels)
                return True

        wait_until(forwards, f"{self.name} to forward")


@dataclasses.dataclass
class Trial:
    contender: Contender
    frame: bytes
    outputs: int = 1
    tunnels: list = ()
    # None leaves the choice to the contender.
    sink: str = None
    is_routed: bool = False


class Generator(Contender):
    """Drops each frame as it reaches the router. Its cost is taken off all the others'."""

    name = "generator"
    sinks = ("tc",)

    def set_up(self):
        self.rig.attach_xdp(self.input, "sink_generator")

    def receivers(self, _):
        return [self.input]


class Unicast(Contender):
    """A router with no program attached."""

    name = "plain"

    def set_up(self):
        pass


class Cbtd(Contender):
    """The sink's kernel reports its groups, and the router joins them at the core upstream."""

    runs_cbt = True

    def set_up(self):
        for interface in self.router.interfaces.values():
            interface.options["datapath"] = self.datapath
        self.input.link.prefer(self.router)
        self.net.core(self.upstream)
        self.net.core(self.router, self.family.group_range(OWN_CORE, 17))
        self.net.core(self.sink, self.family.group_range(FAR_CORE, 0))
        self.net.start()
        self.joined = []
        for count in self.counts:
            self.join(count, count, self.input.name)

    def join(self, number, outputs, parent=None):
        group = self.family.group(number)
        self.joined.append(group)
        for end in self.ends[:outputs]:
            self.family.join(self.sink.udp_socket(), group, end)
        wait_equal(lambda: self.router.branch(group),
                   (parent, {end.name for end in self.ends[:outputs]}), f"the tree of {group}")

    def passed_to_tc(self):
        return sum(row["in_packets"] - row["in_by_xdp"]
                   for row in self.router.show("counters")["interfaces"])

    def tc_filter(self, interface, side):
        """The program's id, the priority and the handle of cbtd's filter."""
        words = self.router.run("tc", "filter", "show", "dev", interface.name, side).split()
        return [int(words[words.index(field) + 1], 0) for field in ("id", "pref", "handle")]

    @contextlib.contextmanager
    def without_egress_filter(self):
        number, priority, handle = self.tc_filter(self.outputs[0], "egress")
        with open_program(number) as program:
            self.router.run("tc", "-batch", "-", stdin="".join(
                f"filter del dev {each.name} egress\n" for each in self.outputs))
            yield
            with self.router.entered():
                for each in self.outputs:
                    call("rig_attach_egress", each.index, program, priority, handle)


class CbtdXdp(Cbtd):
    name, datapath, sinks = "cbtd-xdp", "xdp", ("xdp",)


class CbtdTc(Cbtd):
    name, datapath = "cbtd-tc", "tc"


class Bare(Contender):
    def set_up(self):
        for output in self.outputs:
            self.rig.update("macs", output.index % DEVICES, output.mac)
        indexes = [output.index for output in self.outputs]
        indexes += [0] * (MAX_OUTPUTS - len(indexes))
        for count in self.counts:
            self.rig.update(f"routes_{self.family.name}",
                            self.family.pack(self.family.group(count)),
                            struct.pack(f"{1 + MAX_OUTPUTS}I", count, *indexes))
        self.attach()


class BareXdp(Bare):
    name, sinks = "bare-xdp", ("xdp",)

    def attach(self):
        for count in self.counts[1:]:
            self.rig.fill_devmap(f"outputs_{count}", self.outputs[:count], "bare_copy")
        self.rig.attach_xdp(self.input, "bare_xdp")


class BareTc(Bare):
    name = "bare-tc"

    def attach(self):
        self.rig.attach_tc(self.input, "bare_tc")


class Ipmr(Contender):
    """The kernel's multicast router: ip6mr in IPv6."""

    name = "ipmr"

    def set_up(self):
        self.control = self.family.open_kernel_router(self.router, [self.input, *self.outputs])
        for count in self.counts:
            self.family.add_kernel_route(self.control, self.source, self.family.group(count), count)


class Bridge(Contender):
    """A snooping bridge, without netfilter. It forwards by its table only under a querier."""

    name = "bridge"

    def set_up(self):
        self.router.ip("link add br0 up type bridge mcast_snooping 1 "
                       "mcast_query_response_interval 1",
                       *(f"link set {each.name} master br0"
                         for each in (self.input, *self.outputs)))
        # Without an IPv6 address the bridge gives up as MLD's querier, and floods.
        wait_until(lambda: self.family.has_addresses(self.router, ["br0"]), "the bridge's address")
        self.router.ip("link set br0 type bridge mcast_querier 1")
        self.router.sysctl({"bridge/bridge-nf-call-iptables": 0,
                            "bridge/bridge-nf-call-ip6tables": 0,
                            "bridge/bridge-nf-call-arptables": 0}, optional=True)
        self.router.run("bridge", "-batch", "-", stdin="".join(
            f"mdb add dev br0 port {output.name} grp {self.family.group(count)} permanent\n"
            for count in self.counts for output in self.outputs[:count]))
        self.wait_forwarding(self.multicast(1, 64), 1)


CONTENDERS = {kind.name: kind for kind in (CbtdXdp, CbtdTc, Ipmr, Bridge, BareXdp, BareTc)}


def available(family):
    return [name for name in CONTENDERS
            if name != Ipmr.name or os.path.exists(family.kernel_routes)]
