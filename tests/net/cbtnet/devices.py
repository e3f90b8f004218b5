"""Links between two nodes on virtual devices, most of them stacked `over` another link."""
import contextlib
import fcntl
import os
import select
import socket
import struct
import threading

from .links import Link
from .system import run

TUNSETIFF = 0x400454ca
IFF_TUN_WITHOUT_PREFIX = 0x1001
# Leaves room for any of the tunnels' headers.
TUNNEL_MTU = 1400


class Stacked(Link):
    """Subclasses give `kind(below, far)`: the words after `type`, from the lower link's ends."""

    has_own_macs = False

    def __init__(self, network, name, number, over, **options):
        super().__init__(network, name, number, **options)
        self.over = over

    def ends_below(self, interface):
        below = interface.node.on(self.over)
        return below, next(each for each in self.over.interfaces if each is not below)

    def queue_devices(self, interface):
        below, far = self.ends_below(interface)
        interface.node.queue(f"link add {self.parent(below)} name {self.name} "
                             f"index {interface.index} mtu {self.mtu} type {self.kind(below, far)}")

    def parent(self, below):
        return ""


class Vlan(Stacked):
    def __init__(self, network, name, number, tag, **options):
        super().__init__(network, name, number, **options)
        self.tag = tag

    def parent(self, below):
        return f"link {below.name}"

    def kind(self, below, far):
        return f"vlan id {self.tag}"


class Macvlan(Stacked):
    def parent(self, below):
        return f"link {below.name}"

    def kind(self, below, far):
        return "macvlan mode bridge"


class Master(Stacked):
    """Takes the lower link as its only port."""

    def queue_devices(self, interface):
        super().queue_devices(interface)
        port = self.over.name
        interface.node.queue(f"link set {port} down", f"link set {port} master {self.name}",
                             f"link set {port} up")


class Bond(Master):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.over.is_bond_port = True

    def kind(self, below, far):
        return "bond mode active-backup"


class Bridge(Master):
    def kind(self, below, far):
        return "bridge mcast_snooping 0"


class Vxlan(Stacked):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, mtu=TUNNEL_MTU, **options)

    def kind(self, below, far):
        return f"vxlan id {self.number} local {below.address} remote {far.address} dstport 4789"


class Peers(Link):
    """No Ethernet header, no MULTICAST flag, and a host address at each end."""

    has_own_macs = False

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, mtu=TUNNEL_MTU, multicast=False, **options)

    def address_words(self, interface, family):
        far = family.address(self.number, 2 - self.interfaces.index(interface))
        return f"{interface.address_in(family)} peer {family.host_prefix(far)}"


class Gre(Peers, Stacked):
    def kind(self, below, far):
        kind = "gre" if below.family.name == "ipv4" else "ip6gre encaplimit none"
        return f"{kind} local {below.address} remote {far.address} ttl 64"


class WireGuard(Peers, Stacked):
    PORT = 51820

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.keys = [run("wg", "genkey") for _ in range(2)]

    def kind(self, below, far):
        return "wireguard"

    def queue_devices(self, interface):
        super().queue_devices(interface)
        self.network.switch.ip()
        interface.node.ip()
        end = self.interfaces.index(interface)
        interface.node.run(
            "wg", "set", self.name, "listen-port", self.PORT, "private-key", "/dev/stdin",
            "peer", run("wg", "pubkey", stdin=self.keys[1 - end]).strip(),
            "endpoint", f"[{self.ends_below(interface)[1].address}]:{self.PORT}",
            "allowed-ips", "0.0.0.0/0,::/0", stdin=self.keys[end])


class Tun(Peers):
    """Two tun devices, and a thread that carries packets between them as a VPN would."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._files = []

    def queue_devices(self, interface):
        with interface.node.entered():
            file = os.open("/dev/net/tun", os.O_RDWR)
            interface.node.on_close(lambda: os.close(file))
            fcntl.ioctl(file, TUNSETIFF,
                        struct.pack("16sH22x", self.name.encode(), IFF_TUN_WITHOUT_PREFIX))
            interface.index = socket.if_nametoindex(self.name)
        interface.node.queue(f"link set {self.name} mtu {self.mtu}")
        self._files.append(file)
        if len(self._files) == 2:
            self._start_relay()

    def _start_relay(self):
        done = threading.Event()
        thread = threading.Thread(target=self._relay, args=[done], daemon=True)
        thread.start()
        for node in self.nodes:
            node.on_close(thread.join)
            node.on_close(done.set)

    def _relay(self, done):
        other = dict(zip(self._files, reversed(self._files)))
        while not done.is_set():
            for file in select.select(self._files, [], [], 0.05)[0]:
                packet = os.read(file, 65536)
                # IPv6 speaks as soon as one end is up, and the other may not be yet.
                with contextlib.suppress(OSError):
                    os.write(other[file], packet)
