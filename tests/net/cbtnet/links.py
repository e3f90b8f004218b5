"""Links and their interfaces: a veth pair, or a LAN whose bridge is in the network's switch."""
import random

from .clock import wait_equal
from .packets import Capture, inject

# The length of the repeating pattern of random loss.
LOSS_PERIOD = 997


class Interface:
    def __init__(self, node, link, number):
        self.node = node
        self.link = link
        self.family = node.family
        self.name = link.name
        self.index = node.network.new_index()
        self.mac = bytes([2, 0]) + self.index.to_bytes(4, "big")
        self.number = number
        # None for the IPv6 address that follows from `mac`.
        self.link_local = None
        # Whether cbtd's configuration names it, and with which options (True for a bare word).
        self.configured = True
        self.options = {"datapath": node.network.datapath}
        # The bridge's end of the veth, on a LAN.
        self.port = None

    def __repr__(self):
        return f"{self.node}:{self.name}"

    def address_in(self, family):
        return family.address(self.link.number, self.number)

    def link_address_in(self, family):
        return family.link_address(self)

    @property
    def address(self):
        return self.address_in(self.family)

    @property
    def link_address(self):
        """The source of its CBT, IGMP and MLD messages: link-local in IPv6."""
        return self.link_address_in(self.family)

    def statement(self):
        words = [name if value is True else f"{name} {value}"
                 for name, value in self.options.items()]
        return " ".join(["interface", self.name, *words])

    def as_next_hop(self, family=None):
        address_in = self.address_in if self.node.network.global_next_hops else self.link_address_in
        return f"via {address_in(family or self.family)} dev {self.name}"

    def device(self):
        return (f"name {self.name} index {self.index} address {self.mac.hex(':')} "
                f"mtu {self.link.mtu} netns {self.node.path}")

    def address_commands(self):
        return [f"address add {self.link.address_words(self, family)} dev {self.name} "
                f"{family.address_flags}" for family in self.node.network.families]

    def link_local_commands(self):
        """For a device whose address the kernel cannot make from `mac`."""
        return [f"address add {self.link_address_in(family)}/64 dev {self.name} nodad"
                for family in self.node.network.families if family.name == "ipv6"]

    def replace_addresses(self):
        self.node.ip(f"address flush dev {self.name}", *self.link_local_commands(),
                     *self.address_commands())

    def queue_setup(self):
        if not self.link.has_own_macs and self.link_local_commands():
            self.node.queue(f"link set {self.name} addrgenmode none", *self.link_local_commands())
        self.node.queue(*self.address_commands(),
                        f"link set {self.name} multicast {'on' if self.link.multicast else 'off'}",
                        f"link set {self.name} up")

    def capture(self):
        """Starts recording IP packets both ways. What XDP forwards is seen at the far end only."""
        return Capture(self)

    def inject(self, protocol, destination, payload, **options):
        inject(self, protocol, destination, payload, **options)

    def drop_cbt(self, kind=None, source=None, count=None):
        """Drops arriving CBT messages: all, or by type and sender, or only the first `count`."""
        network, match = self.node.network, ""
        families = [network.family_of(source)] if source else network.families
        if kind is not None:
            match += f" @th,4,4 {int(kind)}"
        if source:
            match += f" {families[0].nft} saddr {source}"
        if count:
            match += f" numgen inc mod {1 << 30} < {count}"
        return Filter(self.node, {self.name: [family.nft_cbt + match for family in families]})


class Filter:
    """Drops what arrives on some devices of a namespace and matches their nftables expressions."""

    def __init__(self, namespace, matches):
        self.namespace = namespace
        self.table = f"netdev drop{id(self)}"
        chains = "".join(
            f'chain c{number} {{ type filter hook ingress device "{device}" priority 0; '
            + "".join(f"{match} counter drop; " for match in rules) + "}\n"
            for number, (device, rules) in enumerate(matches.items()))
        namespace.run("nft", "-f", "-", stdin=f"table {self.table} {{\n{chains}}}\n")

    def dropped(self):
        words = self.namespace.run("nft", f"list table {self.table}").split()
        return sum(int(count) for word, count in zip(words, words[1:]) if word == "packets")

    def remove(self):
        self.namespace.run("nft", f"delete table {self.table}")


def random_loss(node, rate, seed):
    """Drops a share of the CBT messages that reach a node, in an order that the seed fixes."""
    matches = {}
    for name in node.interfaces:
        chosen = random.Random(f"{seed} {node} {name}").sample(
            range(LOSS_PERIOD), round(rate * LOSS_PERIOD))
        matches[name] = [f"{family.nft_cbt} numgen inc mod {LOSS_PERIOD} "
                         f"{{ {', '.join(map(str, chosen))} }}" for family in node.network.families]
    return Filter(node, matches)


class Link:
    """A veth pair. Its nodes are numbered from 1 in the order given."""

    has_own_macs = True
    is_bond_port = False

    def __init__(self, network, name, number, cost=1, mtu=1500, multicast=True,
                 point_to_point=False):
        self.network = network
        self.name = name
        self.number = number
        self.prefix = network.family.prefix(number)
        self.cost = cost
        self.mtu = mtu
        self.multicast = multicast
        self.point_to_point = point_to_point
        self.up = True
        self.interfaces = []

    def __repr__(self):
        return self.name

    @property
    def nodes(self):
        return [interface.node for interface in self.interfaces]

    def attach(self, node):
        interface = Interface(node, self, len(self.interfaces) + 1)
        if self.point_to_point:
            interface.options["point-to-point"] = True
        self.interfaces.append(interface)
        node.interfaces[self.name] = interface
        self.network.unbuilt.append(interface)
        self.queue_devices(interface)
        interface.queue_setup()
        return interface

    def address_words(self, interface, family):
        return family.on_link(self.number, interface.number)

    def queue_devices(self, interface):
        first = self.interfaces[0]
        if interface is not first:
            self.network.switch.queue(
                f"link add {first.device()} type veth peer {interface.device()}")

    def prefer(self, *routers):
        """Ranks routers for the DR election, best first. Call it before they start."""
        for rank, router in enumerate(routers, 1):
            router.on(self).options["preference"] = rank

    def speakers(self):
        return [node for node in self.nodes
                if node.forwards and node.running and node.on(self).configured
                and "upstream" not in node.on(self).options]

    def drs(self, family=None):
        return [router for router in self.speakers()
                if router.interface_status(self, family).get("dr")]

    def wait_dr(self, *routers, family=None):
        wait_equal(lambda: set(self.drs(family)), set(routers), f"the DRs of {self}")

    def owners(self, group):
        """The routers that forward the group on to this link as a child."""
        return [router for router in self.speakers()
                if self.name in (router.branch(group) or (None, ()))[1]]

    def cut(self):
        """Takes the link down at every node. Other routes change at the next reroute()."""
        self._set_state(False)

    def restore(self):
        self._set_state(True)

    def _set_state(self, up):
        self.up = up
        for node in self.nodes:
            node.ip(f"link set {self.name} {'up' if up else 'down'}")
            # The kernel deletes the routes over a link that goes down.
            node.routes = {prefix: hop for prefix, hop in node.routes.items()
                           if up or not hop.endswith(f" dev {self.name}")}


class Lan(Link):
    def __init__(self, network, name, number, snooping=False, **options):
        super().__init__(network, name, number, **options)
        self.snooping = snooping
        self.bridge = self._queue_bridge()

    def _queue_bridge(self):
        index = self.network.new_index()
        self.network.switch.queue(f"link add name br{index} index {index} up type bridge "
                                  f"mcast_snooping {int(self.snooping)}")
        return f"br{index}"

    def queue_devices(self, interface):
        index = self.network.new_index()
        interface.port = f"port{index}"
        self.network.switch.queue(
            f"link add name {interface.port} index {index} mtu {self.mtu} "
            f"type veth peer {interface.device()}",
            f"link set {interface.port} master {self.bridge} up")

    def _move(self, nodes, bridge):
        self.network.switch.ip(*(f"link set {node.on(self).port} master {bridge}"
                                 for node in nodes))

    def split(self, *nodes):
        """Moves nodes to a segment of their own. No carrier changes."""
        self._move(nodes, self._queue_bridge())

    def heal(self):
        self._move(self.nodes, self.bridge)


class RouterBridge(Link):
    """A LAN whose snooping bridge is the first node's own interface."""

    def queue_devices(self, interface):
        owner = self.interfaces[0]
        if interface is owner:
            # A bridge has no native XDP.
            owner.options["datapath"] = "auto"
            self.network.switch.queue(f"link add {owner.device()} type bridge mcast_snooping 1")
            return
        index = self.network.new_index()
        self.network.switch.queue(f"link add name port{index} index {index} "
                                  f"netns {owner.node.path} type veth peer {interface.device()}")
        owner.node.queue(f"link set port{index} master {self.name} up")
