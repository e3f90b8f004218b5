"""A network: describe it, then start() it. Nodes and links added later appear at build()."""
import contextlib
import itertools

from .cables import Cable
from .clock import TIMERS, wait_until
from .family import IPV4, IPV6, family_of
from .links import Lan, Link, RouterBridge, random_loss
from .nodes import Host, Router
from .routing import routing_tables
from .system import Namespace, Workspace

# Clear of the indexes that the kernel gives to devices made without one.
FIRST_INDEX = 100


class Network:
    def __init__(self, datapath="tc", family=IPV4, timers=None, daemon_arguments=(),
                 dual_stack=False):
        """`timers` maps names to seconds; an empty one leaves the RFCs' defaults."""
        self.datapath = datapath
        self.family = family
        self.families = [family, *(each for each in (IPV4, IPV6)
                                   if dual_stack and each.name != family.name)]
        # Routing protocols give link-local next hops in IPv6; people often write global ones.
        self.global_next_hops = False
        # Whether the routers of a network of one family have a `family` statement.
        self.names_family = False
        self.timers = dict(TIMERS if timers is None else timers)
        self.daemon_arguments = daemon_arguments
        self.nodes = {}
        self.links = {}
        self.cores = []
        self.unbuilt = []
        # The kernel reports a veth's carrier up to a second late if both ends have one index.
        self.new_index = itertools.count(FIRST_INDEX).__next__
        self._cleanup = contextlib.ExitStack()
        self.workspace = self._own(Workspace())
        self.switch = self._own(Namespace())
        self.switch.sysctl({"ipv6/conf/default/disable_ipv6": 1,
                            "bridge/bridge-nf-call-iptables": 0,
                            "bridge/bridge-nf-call-ip6tables": 0}, optional=True)

    def __enter__(self):
        return self

    def __exit__(self, error_type, *_):
        with self._cleanup:
            if error_type is None:
                self.stop()

    def family_of(self, address):
        return self.family if family_of(address).name == self.family.name else family_of(address)

    def _own(self, resource):
        self._cleanup.callback(resource.close)
        return resource

    def _add_node(self, node):
        assert node.name not in self.nodes, f"two nodes are named {node}"
        self.nodes[node.name] = self._own(node)
        return node

    def _add_link(self, kind, name, nodes, options):
        assert name not in self.links, f"two links are named {name}"
        link = self.links[name] = kind(self, name, len(self.links) + 1, **options)
        for node in nodes:
            link.attach(node)
        return link

    def router(self, name, cbt=True):
        return self._add_node(Router(self, name, len(self.nodes) + 1, cbt))

    def routers(self, *names):
        return [self.router(name) for name in names]

    def host(self, name, at=None, **options):
        """A host on a LAN, or on a link of its own to a router; that link takes the host's name."""
        host = self._add_node(Host(self, name))
        if isinstance(at, Link):
            at.attach(host)
        elif at:
            self.link(at, host, name=name, **options)
        return host

    def link(self, one, other, name=None, **options):
        """A veth pair. The interfaces at both ends take the link's name."""
        return self._add_link(Link, name or f"{one}-{other}", (one, other), options)

    def cable(self, one, other, name, **options):
        """Two virtio NICs. Only the VM has them."""
        return self._add_link(Cable, name, (one, other), options)

    def lan(self, name, *nodes, **options):
        return self._add_link(Lan, name, nodes, options)

    def link_of(self, kind, name, *nodes, **options):
        """A link of one of the kinds in devices.py."""
        return self._add_link(kind, name, nodes, options)

    def router_bridge(self, name, router):
        return self._add_link(RouterBridge, name, [router], {})

    def core(self, router, group=None):
        """Adds a `core` statement for every router: for a range, or else for each family."""
        if group:
            self.cores.append(f"core {router.address_in(self.family_of(group))} group {group}")
        else:
            self.cores += [f"core {router.address_in(family)}" for family in self.families]

    @property
    def cbt_routers(self):
        return [node for node in self.nodes.values() if node.forwards and node.daemon]

    @property
    def running_routers(self):
        return [router for router in self.cbt_routers if router.running]

    def build(self):
        """Creates the devices, addresses and routes described so far."""
        self.switch.ip()
        interfaces, self.unbuilt = self.unbuilt, []
        devices = [(each.node, each.name) for each in interfaces]
        devices += [(self.switch, each.port) for each in interfaces if each.port]
        if self.datapath == "xdp":
            # A veth takes redirected frames only with GRO on, and XDP forgets offloaded checksums.
            for namespace, name in devices:
                namespace.set_offloads(name, gro=True, tx=False)
        self.reroute()
        wait_until(lambda: all(namespace.is_running(name) for namespace, name in devices),
                   "carrier on every link")
        for node, family in itertools.product({each.node for each in interfaces}, self.families):
            # The kernel gives a bond's ports no link-local address.
            names = [each.name for each in interfaces
                     if each.node is node and not each.link.is_bond_port]
            wait_until(lambda: family.has_addresses(node, names), f"the addresses of {node}")

    def reroute(self):
        """Brings the routes into line with the links' costs and states, and the overrides."""
        tables = routing_tables(list(self.nodes.values()), self.links.values(), self.families)
        for node, table in tables.items():
            node.ip(*(f"route replace {prefix} {hop}" for prefix, hop in table.items()
                      if node.routes.get(prefix) != hop),
                    *(f"route del {prefix}" for prefix in node.routes if prefix not in table))
            node.routes = table

    def start(self, *routers):
        """Builds, starts the routers (by default all that are stopped) and awaits the elections."""
        self.build()
        routers = routers or [router for router in self.cbt_routers if not router.running]
        # There is no pre-emption, so a preferred router must hold its role before a rival starts.
        waiting = list(routers)
        while waiting:
            wave = [router for router in waiting if not self._outranked(router, waiting)]
            assert wave, f"the DR preferences of {waiting} allow no order of starting"
            waiting = [router for router in waiting if router not in wave]
            for router in wave:
                router.launch()
            for router in wave:
                router.daemon.wait_ready()
            self.wait_elections()

    @staticmethod
    def _outranked(router, rivals):
        return any(other.node in rivals and other.options.get("preference") == 1
                   for interface in router.interfaces.values()
                   for other in interface.link.interfaces if other is not interface)

    def wait_elections(self):
        def settled():
            drs = [(row["name"], row["family"]) for router in self.running_routers
                   for row in router.show("interfaces") if row["dr"]]
            for link in self.links.values():
                if link.up and link.multicast and not link.point_to_point and link.speakers():
                    counts = [drs.count((link.name, family.name)) for family in self.families]
                    assert set(counts) == {1}, f"{counts} DRs on {link}"
            return True

        wait_until(settled, "one DR on each link")

    def stop(self):
        """Stops every daemon, and checks that each exits 0."""
        with contextlib.ExitStack() as exits:
            for router in self.running_routers:
                router.daemon.terminate()
                exits.callback(router.daemon.wait_exit)

    def lose_control_packets(self, rate, seed):
        """Returns the filters, one for each router."""
        return [random_loss(router, rate, seed) for router in self.cbt_routers]

    def tree(self, group):
        """{router name: (parent, children)} for the routers on the group's tree."""
        branches = {router.name: router.branch(group) for router in self.running_routers}
        return {name: branch for name, branch in branches.items() if branch}

    def publish(self, prefix):
        """Names each node's namespace PREFIX + its name, for `ip netns exec`."""
        for node in self.nodes.values():
            self.workspace.publish(node, prefix + node.name)

    def describe(self):
        """The links, and each daemon's log and state: what a failure report needs."""
        parts = [f"{link}: " + ", ".join(f"{each.node} {each.link_address}"
                                         for each in link.interfaces)
                 for link in self.links.values()]
        parts += [f"===== {router} ({router.address}) =====\n{router.daemon.describe()}"
                  for router in self.cbt_routers]
        return "\n".join(parts)
