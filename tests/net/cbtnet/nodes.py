"""Hosts and routers: a namespace each, with interfaces named after their links."""
from .clock import scaled
from .daemon import Daemon
from .system import Namespace
from .traffic import Receiver, Sender

# Well within the default option memory of a socket.
GROUPS_PER_SOCKET = 100


class Node(Namespace):
    forwards = False

    def __init__(self, network, name):
        super().__init__()
        self.network = network
        self.family = network.family
        self.name = name
        self.interfaces = {}
        self.routes = {}
        # IPv4's settings turn IPv6 off, so they go first.
        for family in sorted(network.families, key=lambda each: each.name):
            self.sysctl(family.sysctls(self.forwards), optional=True)
        self.queue("link set lo up")

    def __repr__(self):
        return self.name

    def on(self, link=None):
        """The interface on a link; by default the first."""
        return self.interfaces[link.name] if link else next(iter(self.interfaces.values()))

    def join(self, group, link=None, source=None):
        """Opens a UDP socket that is a member of the group."""
        return Receiver(self.on(link), group, source)

    def join_many(self, groups, link=None):
        """Makes the kernel a member of many groups, until the returned sockets are closed."""
        self.sysctl({"ipv4/igmp_max_memberships": GROUPS_PER_SOCKET})
        sockets = []
        for number, group in enumerate(groups):
            family = self.network.family_of(group)
            if number % GROUPS_PER_SOCKET == 0:
                sockets.append(self.udp_socket(family=family))
            family.join(sockets[-1], group, self.on(link))
        return sockets

    def mute_reports(self):
        self.run("nft", "-f", "-", stdin="".join(
            f"table {family.nft} mute {{ chain output {{ type filter hook output priority 0; "
            f"{family.membership.nft} drop; }}; }}\n" for family in self.network.families))

    def sender(self, group, link=None, **options):
        return Sender(self.on(link), group, **options)

    def udp_socket(self, buffer=None, family=None):
        return self.socket((family or self.family).domain, Sender.KIND, buffer=buffer)


class Host(Node):
    @property
    def address(self):
        return self.on().address

    def address_in(self, family):
        return self.on().address_in(family)

    @property
    def link(self):
        return self.on().link


class Router(Node):
    """Forwards unicast, and runs cbtd unless `cbt` is false. `address` is on its loopback."""

    forwards = True

    def __init__(self, network, name, number, cbt):
        super().__init__(network, name)
        self.number = number
        self.address = self.address_in(self.family)
        self.queue(*(f"address add {family.host_prefix(self.address_in(family))} dev lo"
                     for family in network.families))
        self.daemon = Daemon(self, network.workspace) if cbt else None
        self.statements = []
        # None for the network's.
        self.cores = None
        self.route_overrides = {}

    def address_in(self, family):
        return family.loopback(self.number)

    @property
    def running(self):
        return bool(self.daemon and self.daemon.process)

    def configuration(self):
        return [
            *(each.statement() for each in self.interfaces.values() if each.configured),
            *(self.network.cores if self.cores is None else self.cores),
            *(f"timer {name} {round(scaled(seconds) * 1000)}ms"
              for name, seconds in self.network.timers.items()),
            *([f"family {self.family}"]
              if self.network.names_family and len(self.network.families) == 1 else []),
            *self.statements,
        ]

    def launch(self):
        self.daemon.launch(self.configuration(), self.network.daemon_arguments)

    def start(self):
        self.launch()
        self.daemon.wait_ready()

    def reload(self):
        assert self.daemon.reload(self.configuration()), self.daemon.log()

    def stop(self):
        self.daemon.stop()

    def kill(self):
        self.daemon.kill()

    def show(self, what):
        return self.daemon.show(what)

    def route(self, destination, via, link=None):
        """Overrides the path to a router's address at the next reroute(); via=None removes it."""
        if via and not link:
            link = next(each.link for each in self.interfaces.values() if via in each.link.nodes)
        for family in self.network.families:
            prefix = family.host_prefix(destination.address_in(family))
            self.route_overrides[prefix] = via and via.on(link).as_next_hop(family)

    def interface_status(self, link, family=None):
        """The link's row of `show interfaces`, or an empty one."""
        return next((row for row in self.show("interfaces") if row["name"] == link.name
                     and row["family"] == (family or self.family).name), {})

    def group(self, group):
        """The group's row of `show groups`, or None."""
        return next((row for row in self.show("groups") if row["group"] == group), None)

    def branch(self, group):
        """(parent, children) by link name if the router is on the tree, else None."""
        row = self.group(group)
        return (row["parent"], set(row["children"])) if row and row["state"] == "on-tree" else None

    def members(self):
        return {(row["group"], row["interface"]) for row in self.show("members")}

    def counters(self):
        """The data plane's, the protocol's and the daemon's counters, by name."""
        reply = self.show("counters")
        return {**reply["datapath"], **reply["protocol"], **reply["daemon"]}

    def counter(self, name):
        return self.counters()[name]

    def drops(self):
        return {name: value for name, value in self.counters().items() if name.startswith("drop_")}

    def traffic(self, link):
        """The link's row of `show counters`."""
        return next(row for row in self.show("counters")["interfaces"] if row["name"] == link.name)
