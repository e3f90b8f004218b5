"""All that depends on the address family: the address plan, socket options and sysctls."""
import ipaddress
import socket
import struct

from .clock import scaled

IP_MULTICAST_ALL = 49
IP_RECVTTL = 12
IP_ADD_SOURCE_MEMBERSHIP = 39
IP_MTU_DISCOVER = 10


class Ipv4:
    name = "ipv4"
    domain = socket.AF_INET
    ethertype = 0x0800
    host_length = 32
    any = "0.0.0.0"
    all_hosts = "224.0.0.1"
    all_cbt_routers = "224.0.0.15"
    link_local_group = "224.0.0.251"
    source_specific_group = "232.1.1.1"
    # An address on no link of any network.
    stranger = "10.254.0.1"
    nft_cbt = "ip protocol 7"
    nft_source = "ip saddr"

    def prefix(self, link):
        return f"10.{link >> 8}.{link & 255}.0/24"

    def address(self, link, node):
        return f"10.{link >> 8}.{link & 255}.{node}"

    def loopback(self, router):
        return f"10.255.{router >> 8}.{router & 255}"

    def group(self, number):
        return str(ipaddress.ip_address("239.1.0.0") + number)

    def host_prefix(self, address):
        return f"{address}/{self.host_length}"

    def pack(self, address):
        return socket.inet_pton(self.domain, address)

    def unpack(self, data):
        return socket.inet_ntop(self.domain, data)

    def group_mac(self, group):
        return b"\x01\x00\x5e" + (int(ipaddress.ip_address(group)) & 0x7fffff).to_bytes(3, "big")

    def sysctls(self, forwards):
        repeat_ms = round(scaled(100))
        return {
            "ipv6/conf/default/disable_ipv6": 1,
            "ipv4/ip_forward": int(forwards),
            "ipv4/conf/all/rp_filter": 0,
            "ipv4/conf/default/rp_filter": 0,
            "ipv4/conf/default/igmpv2_unsolicited_report_interval": repeat_ms,
            "ipv4/conf/default/igmpv3_unsolicited_report_interval": repeat_ms,
        }

    def _request(self, group, interface):
        return struct.pack("4s4si", self.pack(group), bytes(4), interface.index)

    def join(self, sock, group, interface, source=None):
        if source:
            request = self.pack(group) + self.pack(interface.address) + self.pack(source)
            sock.setsockopt(socket.IPPROTO_IP, IP_ADD_SOURCE_MEMBERSHIP, request)
        else:
            request = self._request(group, interface)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def prepare_receiver(self, sock):
        sock.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
        sock.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)

    def prepare_sender(self, sock, interface, ttl):
        request = self._request(self.any, interface)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)

    def set_dont_fragment(self, sock, enabled):
        sock.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, 2 if enabled else 0)


IPV4 = Ipv4()
