"""All that depends on the address family: the address plan, socket options and sysctls."""
import ipaddress
import pathlib
import socket
import struct

from . import packets
from .clock import scaled
from .membership import IgmpDialect, MldDialect

IP_MULTICAST_ALL = 49
IP_RECVTTL = 12
IP_ADD_SOURCE_MEMBERSHIP = 39
IP_MTU_DISCOVER = 10
IPV6_MULTICAST_ALL = 29
IPV6_MTU_DISCOVER = 23
PMTUDISC_DONT, PMTUDISC_WANT, PMTUDISC_DO, PMTUDISC_PROBE = range(4)
MCAST_JOIN_SOURCE_GROUP = 46
IFA_F_TENTATIVE = 0x40
REPORT_REPEAT_MS = round(scaled(100))


class Family:
    def __repr__(self):
        return self.name

    def group(self, number):
        return str(ipaddress.ip_address(self.first_group) + number)

    def group_range(self, number, bits):
        """The prefix of the 2**bits groups that start at group(number)."""
        return f"{self.group(number)}/{self.host_length - bits}"

    def host_prefix(self, address):
        return f"{address}/{self.host_length}"

    def on_link(self, link, node):
        """An address with its link's prefix length."""
        return f"{self.address(link, node)}/{self.prefix(link).partition('/')[2]}"

    def pack(self, address):
        return socket.inet_pton(self.domain, address)

    def unpack(self, data):
        return socket.inet_ntop(self.domain, data)

    def udp_payload(self, mtu):
        """The size of the datagram that fills a packet."""
        return mtu - self.header_size - packets.UDP_HEADER_SIZE


class Ipv4(Family):
    name = "ipv4"
    domain = socket.AF_INET
    ethertype = 0x0800
    host_length = 32
    header_size = 20
    least_mtu = 68
    routers_fragment = True
    tunnel = packets.IPIP
    icmp = packets.ICMP
    membership = IgmpDialect()
    any = "0.0.0.0"
    default_route = "0.0.0.0/0"
    all_hosts = "224.0.0.1"
    all_routers = "224.0.0.2"
    all_snoopers = "224.0.0.106"
    all_cbt_routers = "224.0.0.15"
    all_groups = "224.0.0.0/4"
    first_group = "239.1.0.0"
    link_local_group = "224.0.0.251"
    source_specific_group = "232.1.1.1"
    # An address on no link of any network.
    stranger = "10.254.0.1"
    # Its name in ip, nft and tc.
    ip_flag = "-4"
    nft = "ip"
    tc = "ip"
    nft_cbt = "ip protocol 7"
    address_flags = ""

    def prefix(self, link):
        return f"10.{link >> 8}.{link & 255}.0/24"

    def address(self, link, node):
        return f"10.{link >> 8}.{link & 255}.{node}"

    def loopback(self, router):
        return f"10.255.{router >> 8}.{router & 255}"

    def link_address(self, interface):
        return interface.address_in(self)

    def group_mac(self, group):
        return b"\x01\x00\x5e" + (int(ipaddress.ip_address(group)) & 0x7fffff).to_bytes(3, "big")

    def sysctls(self, forwards):
        return {
            "ipv6/conf/default/disable_ipv6": 1,
            "ipv4/ip_forward": int(forwards),
            "ipv4/conf/all/rp_filter": 0,
            "ipv4/conf/default/rp_filter": 0,
            "ipv4/conf/default/igmpv2_unsolicited_report_interval": REPORT_REPEAT_MS,
            "ipv4/conf/default/igmpv3_unsolicited_report_interval": REPORT_REPEAT_MS,
        }

    def has_addresses(self, node, names):
        return True

    def _request(self, group, interface):
        return struct.pack("4s4si", self.pack(group), bytes(4), interface.index)

    def join(self, sock, group, interface, source=None):
        if source:
            request = self.pack(group) + self.pack(interface.address_in(self)) + self.pack(source)
            sock.setsockopt(socket.IPPROTO_IP, IP_ADD_SOURCE_MEMBERSHIP, request)
        else:
            request = self._request(group, interface)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def prepare_receiver(self, sock, interface):
        sock.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
        sock.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)

    def prepare_sender(self, sock, interface, ttl):
        request = self._request(self.any, interface)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)

    def set_dont_fragment(self, sock, enabled):
        sock.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER,
                        PMTUDISC_DO if enabled else PMTUDISC_DONT)

    def set_options(self, sock, enabled):
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, packets.ROUTER_ALERT * enabled)


class Ipv6(Family):
    name = "ipv6"
    domain = socket.AF_INET6
    ethertype = 0x86dd
    host_length = 128
    header_size = 40
    least_mtu = 1280
    routers_fragment = False
    tunnel = packets.IP6IP6
    icmp = packets.ICMPV6
    membership = MldDialect()
    any = "::"
    default_route = "::/0"
    all_hosts = "ff02::1"
    all_routers = "ff02::2"
    all_snoopers = "ff02::6a"
    all_cbt_routers = "ff02::114"
    all_groups = "ff00::/8"
    first_group = "ff15::1:0"
    link_local_group = "ff02::fb"
    source_specific_group = "ff3e::8000:1"
    stranger = "2001:db8:fffe::1"
    ip_flag = "-6"
    nft = "ip6"
    tc = "ipv6"
    nft_cbt = "ip6 nexthdr 7"
    address_flags = "nodad"

    def prefix(self, link):
        return f"{self.address(link, 0)}/64"

    def address(self, link, node):
        return str(ipaddress.ip_address(f"2001:db8:{link:x}::") + node)

    def loopback(self, router):
        return self.address(0xffff, router)

    def link_address(self, interface):
        """As the kernel makes it from the MAC address (RFC 4291 appendix A)."""
        mac = interface.mac
        return interface.link_local or self.unpack(
            b"\xfe\x80" + bytes(6) + bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:])

    def group_mac(self, group):
        return b"\x33\x33" + self.pack(group)[-4:]

    def sysctls(self, forwards):
        return {
            "ipv6/conf/default/disable_ipv6": 0,
            "ipv6/conf/all/forwarding": int(forwards),
            "ipv6/conf/default/accept_dad": 0,
            "ipv6/conf/default/accept_ra": 0,
            "ipv6/conf/default/keep_addr_on_down": 1,
            "ipv6/conf/default/mldv1_unsolicited_report_interval": REPORT_REPEAT_MS,
            "ipv6/conf/default/mldv2_unsolicited_report_interval": REPORT_REPEAT_MS,
        }

    def has_addresses(self, node, names):
        """Even without DAD, the kernel makes a link-local address only after the carrier comes."""
        with node.entered():
            lines = pathlib.Path("/proc/thread-self/net/if_inet6").read_text(errors="replace")
        ready = {name for address, *_, flags, name in map(str.split, lines.splitlines())
                 if address.startswith("fe80") and not int(flags, 16) & IFA_F_TENTATIVE}
        return ready >= set(names)

    def join(self, sock, group, interface, source=None):
        if source:
            request = struct.pack("I0P", interface.index) + b"".join(
                struct.pack("H6x16s104x", self.domain, self.pack(each)) for each in (group, source))
            sock.setsockopt(socket.IPPROTO_IPV6, MCAST_JOIN_SOURCE_GROUP, request)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP,
                            struct.pack("16sI", self.pack(group), interface.index))

    def prepare_receiver(self, sock, interface):
        sock.setsockopt(socket.IPPROTO_IPV6, IPV6_MULTICAST_ALL, 0)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
        # Unlike IPv4's, a socket would hear its group on every link where another has joined it.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.name.encode())

    def prepare_sender(self, sock, interface, ttl):
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
        # Else a host with several links may apply Packet Too Big to the wrong one.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.name.encode())

    def set_dont_fragment(self, sock, enabled):
        """No router fragments IPv6, so this says whether the sender ignores Packet Too Big."""
        sock.setsockopt(socket.IPPROTO_IPV6, IPV6_MTU_DISCOVER,
                        PMTUDISC_PROBE if enabled else PMTUDISC_WANT)

    def set_options(self, sock, enabled):
        for header in socket.IPV6_HOPOPTS, socket.IPV6_DSTOPTS:
            sock.setsockopt(socket.IPPROTO_IPV6, header, packets.PADDED_OPTIONS * enabled)


IPV4, IPV6 = Ipv4(), Ipv6()


def family_of(address):
    return IPV6 if ":" in address else IPV4
