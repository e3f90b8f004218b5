"""All that the packet benchmark knows of an address family: its frames, reports and ipmr calls."""
import ipaddress
import socket
import struct

from cbtnet import packets
from cbtnet.family import Ipv4
from cbtnet.traffic import PORT

TTL = 64
MRT_INIT, MRT_ADD_VIF, MRT_ADD_MFC = 200, 202, 204
VIFF_USE_IFINDEX = 8
MODE_IS_EXCLUDE = 2


class BenchIpv4(Ipv4):
    """Links are wide enough for 10,000 senders."""

    kernel_routes = "/proc/thread-self/net/ip_mr_cache"
    kernel_route_slab = "ip_mrt_cache"
    report_destination = "224.0.0.22"
    groups_per_report = 180

    def prefix(self, link):
        return f"10.{link}.0.0/16"

    def address(self, link, node):
        return str(ipaddress.ip_address(f"10.{link}.0.0") + node)

    def group_range(self, number, bits):
        return f"{self.group(number)}/{self.host_length - bits}"

    def datagram(self, source, destination, size):
        """An IP packet that makes a frame of `size` bytes."""
        payload = bytes(size - packets.ETHERNET_SIZE - 28)
        return packets.ip_packet(packets.UDP, source, destination,
                                 packets.udp_datagram(PORT, payload), TTL)

    def tunnelled(self, source, destination, packet):
        return packets.ip_packet(packets.IPIP, source, destination, packet, TTL)

    def frame(self, source_mac, destination_mac, packet):
        return destination_mac + source_mac + struct.pack("!H", self.ethertype) + packet

    def report(self, interface, first, count):
        """Sends one IGMPv3 report for consecutive groups."""
        start = int(ipaddress.ip_address(first))
        records = b"".join(struct.pack("!BxxxI", MODE_IS_EXCLUDE, start + number)
                           for number in range(count))
        message = struct.pack("!B5xH", packets.Igmp.V3_REPORT, count) + records
        interface.inject(packets.IGMP, self.report_destination, packets.with_checksum(message))

    def open_kernel_router(self, node, interfaces):
        sock = node.socket(self.domain, socket.SOCK_RAW, socket.IPPROTO_IGMP)
        sock.setsockopt(socket.IPPROTO_IP, MRT_INIT, 1)
        for number, interface in enumerate(interfaces):
            sock.setsockopt(socket.IPPROTO_IP, MRT_ADD_VIF, struct.pack(
                "HBBIi4x", number, VIFF_USE_IFINDEX, 1, 0, interface.index))
        return sock

    def add_kernel_route(self, sock, source, group, outputs):
        """An (S,G) entry from the first interface to the next `outputs`."""
        sock.setsockopt(socket.IPPROTO_IP, MRT_ADD_MFC, struct.pack(
            "4s4sH32s4I", self.pack(source), self.pack(group), 0, b"\0" + b"\1" * outputs,
            0, 0, 0, 0))


FAMILY = BenchIpv4()
