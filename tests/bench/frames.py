"""All that the benchmark knows of an address family: its frames, and its kernel router's calls."""
import ipaddress
import socket
import struct

from cbtnet import packets
from cbtnet.family import Ipv4, Ipv6
from cbtnet.traffic import PORT

TTL = 64
# The MRT6_ options have the same numbers.
MRT_INIT, MRT_ADD_VIF, MRT_ADD_MFC = 200, 202, 204
VIFF_USE_IFINDEX = 8
# Version, type, length, protocol, room for the checksum, TTL and the on-tree flag.
DATA_HEADER = struct.Struct("!4B2x2B")


class Frames:
    def datagram(self, source, destination, size):
        """An IP packet that makes a frame of `size` bytes."""
        payload = bytes(self.udp_payload(size - packets.ETHERNET_SIZE))
        return packets.ip_packet(packets.UDP, source, destination,
                                 packets.udp_datagram(PORT, payload), TTL)

    def tunnelled(self, wrapping, source, destination, group, size, core, on_tree):
        """A stranger's datagram, as one router sends it to another."""
        packet = self.datagram(self.stranger, group, size)
        if wrapping == "ipip":
            return packets.ip_packet(self.tunnel, source, destination, packet, TTL)
        rest = b"".join(map(self.pack, (group, core, self.stranger))) + bytes(4)
        header = DATA_HEADER.pack(1 << 4, 0xff, DATA_HEADER.size + len(rest), packets.UDP, TTL,
                                  0xf0 if on_tree else 0) + rest
        return packets.ip_packet(packets.CBT, source, destination,
                                 packets.with_checksum(header, 4) + packet[self.header_size:], TTL)

    def frame(self, source_mac, destination_mac, packet):
        return destination_mac + source_mac + struct.pack("!H", self.ethertype) + packet

    def groups(self, first, count):
        start = int.from_bytes(self.pack(self.group(first)), "big")
        return [self.unpack(number.to_bytes(self.host_length // 8, "big"))
                for number in range(start, start + count)]

    def reports(self, interface, groups):
        """Frames of IGMPv3 or MLDv2 reports, packed full."""
        dialect, step = self.membership, self.membership.groups_per_report
        return [packets.ethernet_frame(interface, dialect.protocol, dialect.report_destination,
                                       dialect.report(groups[at:at + step]))
                for at in range(0, len(groups), step)]

    def open_kernel_router(self, node, interfaces):
        sock = node.socket(self.domain, socket.SOCK_RAW, self.kernel_router_protocol)
        sock.setsockopt(self.option_level, MRT_INIT, 1)
        for number, interface in enumerate(interfaces):
            sock.setsockopt(self.option_level, MRT_ADD_VIF,
                            self._kernel_interface(number, interface))
        return sock

    def add_kernel_route(self, sock, source, group, outputs):
        """An (S,G) entry from the first interface to the next `outputs`."""
        sock.setsockopt(self.option_level, MRT_ADD_MFC,
                        self._kernel_route(self.pack(source), self.pack(group), outputs))


class BenchIpv4(Frames, Ipv4):
    option_level, kernel_router_protocol = socket.IPPROTO_IP, socket.IPPROTO_IGMP
    kernel_routes = "/proc/thread-self/net/ip_mr_cache"
    kernel_route_slab = "ip_mrt_cache"

    def _kernel_interface(self, number, interface):
        return struct.pack("HBBIi4x", number, VIFF_USE_IFINDEX, 1, 0, interface.index)

    def _kernel_route(self, source, group, outputs):
        return struct.pack("4s4sH32s4I", source, group, 0, b"\0" + b"\1" * outputs, 0, 0, 0, 0)

    def prefix(self, link):
        """Wide enough for 10,000 senders."""
        return f"{self.address(link, 0)}/18"

    def address(self, link, node):
        return str(ipaddress.ip_address("10.0.0.0") + (link << 14) + node)


class BenchIpv6(Frames, Ipv6):
    option_level, kernel_router_protocol = socket.IPPROTO_IPV6, socket.IPPROTO_ICMPV6
    kernel_routes = "/proc/thread-self/net/ip6_mr_cache"
    kernel_route_slab = "ip6_mrt_cache"

    def _kernel_interface(self, number, interface):
        return struct.pack("HBBHI", number, 0, 1, interface.index, 0)

    def _kernel_route(self, source, group, outputs):
        return struct.pack("H6x16s4xH6x16s4xHI28x", self.domain, source, self.domain, group, 0,
                           (1 << outputs) - 1 << 1)


FAMILIES = {family.name: family for family in (BenchIpv4(), BenchIpv6())}
