"""Building, injecting and capturing packets, written from the RFCs apart from the daemon's code."""
import dataclasses
import enum
import socket
import struct

from .clock import wait_until

ICMP, IGMP, IPIP, CBT, UDP, IP6IP6, ICMPV6 = 1, 2, 4, 7, 17, 41, 58
HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS = 0, 43, 44, 60
# Stands for the ICMPv6 messages that do IGMP's work, to set them apart from neighbour discovery.
MLD = 0x100 | ICMPV6
MLD_TYPES = {130, 131, 132, 143, 151, 152, 153}
PACKET_TOO_BIG = 2
UDP_HEADER_SIZE = 8
ETH_P_ALL = 3
ETH_P_EXPERIMENTAL = 0x88b5
ETHERNET_SIZE = 14
ROUTER_ALERT = b"\x94\x04\x00\x00"
MLD_ROUTER_ALERT = bytes([ICMPV6, 0, 5, 2, 0, 0, 1, 0])
# An IPv6 options header that holds only padding.
PADDED_OPTIONS = bytes([0, 0, 1, 4, 0, 0, 0, 0])
CAPTURE_BUFFER = 32 << 20


class Cbt(enum.IntEnum):
    """RFC 2189 section 7.1."""
    HELLO = 0
    JOIN_REQUEST = 1
    JOIN_ACK = 2
    QUIT = 3
    ECHO_REQUEST = 4
    ECHO_REPLY = 5
    FLUSH = 6


class Igmp(enum.IntEnum):
    QUERY = 0x11
    V1_REPORT = 0x12
    V2_REPORT = 0x16
    LEAVE = 0x17
    V3_REPORT = 0x22


def checksum(data):
    """RFC 1071. It is zero over data that holds its right checksum."""
    total = sum(word for word, in struct.iter_unpack("!H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total & 0xffff) + (total >> 16)
    return total ^ 0xffff


def with_checksum(data, offset=2):
    return data[:offset] + struct.pack("!H", checksum(data)) + data[offset + 2:]


def cbt_message(family, kind, *addresses, tail=b"", version=2, address_length=None):
    length = address_length or family.host_length // 8
    header = struct.pack("!BBH", version << 4 | kind, length, 0)
    return with_checksum(header + b"".join(map(family.pack, addresses)) + tail)


def igmp_message(kind, group="0.0.0.0", code=0, tail=b""):
    return with_checksum(struct.pack("!BBH4s", kind, code, 0, socket.inet_aton(group)) + tail)


def with_pseudo_header(addresses, protocol, payload):
    """RFC 8200 section 8.1. A checksum that was wrong for the payload alone stays wrong."""
    at = 6 if protocol == UDP else 2
    if len(payload) < at + 2:
        return payload
    error = checksum(payload) if any(payload[at:at + 2]) else 0
    right = checksum(addresses + struct.pack("!II", len(payload), protocol)
                     + payload[:at] + bytes(2) + payload[at + 2:])
    return payload[:at] + struct.pack("!H", right ^ error or 0xffff) + payload[at + 2:]


def ipv6_packet(protocol, source, destination, payload, ttl):
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, each) for each in (source, destination))
    if protocol in (UDP, ICMPV6, MLD):
        payload = with_pseudo_header(addresses, protocol & 255, payload)
    if protocol == MLD:
        protocol, payload = HOP_BY_HOP, MLD_ROUTER_ALERT + payload
    return struct.pack("!IHBB", 6 << 28, len(payload), protocol, ttl) + addresses + payload


def ip_packet(protocol, source, destination, payload, ttl=1):
    if ":" in source:
        return ipv6_packet(protocol, source, destination, payload, ttl)
    options = ROUTER_ALERT if protocol == IGMP else b""
    size = 20 + len(options)
    header = struct.pack("!BBHIBBH4s4s", 0x40 | size // 4, 0, size + len(payload), 0, ttl,
                         protocol, 0, socket.inet_aton(source), socket.inet_aton(destination))
    return with_checksum(header + options, 10) + payload


def udp_datagram(port, payload):
    return struct.pack("!HHHH", port, port, 8 + len(payload), 0) + payload


def ethernet_frame(interface, protocol, destination, payload, source=None, ttl=1, to=None):
    """`to` is the interface that takes a unicast frame, if not its addressee."""
    family = interface.node.network.family_of(destination)
    to = to or next((each for each in interface.link.interfaces if destination in
                     (each.address_in(family), each.link_address_in(family))), None)
    if not source:
        for_the_link = protocol in (CBT, MLD) and ttl == 1
        source = interface.link_address_in(family) if for_the_link else interface.address_in(family)
    return ((to.mac if to else family.group_mac(destination)) + interface.mac
            + struct.pack("!H", family.ethertype)
            + ip_packet(protocol, source, destination, payload, ttl))


def inject(interface, *arguments, copies=1, **options):
    frame = ethernet_frame(interface, *arguments, **options)
    with interface.node.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        for _ in range(copies):
            sock.sendto(frame, (interface.name, int.from_bytes(frame[12:ETHERNET_SIZE], "big")))


@dataclasses.dataclass
class Packet:
    source_mac: bytes
    destination_mac: bytes
    source: str
    destination: str
    protocol: int
    ttl: int
    dont_fragment: bool
    # With any options or extension headers.
    header: bytes
    payload: bytes

    @classmethod
    def parse(cls, data, source_mac=b"", destination_mac=b""):
        if data[0] >> 4 == 6:
            return cls(source_mac, destination_mac, *cls._ipv6_fields(data))
        first, length, fragment, ttl, protocol = struct.unpack_from("!BxHxxHBB", data)
        size = (first & 15) * 4
        return cls(source_mac, destination_mac, socket.inet_ntoa(data[12:16]),
                   socket.inet_ntoa(data[16:20]), protocol, ttl, bool(fragment & 0x4000),
                   data[:size], data[size:length])

    @staticmethod
    def _ipv6_fields(data):
        length, protocol, ttl = struct.unpack_from("!HBB", data, 4)
        size, is_later_fragment = 40, False
        while (protocol in (HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS)
               and not is_later_fragment and len(data) >= size + 8):
            following, words, offset = struct.unpack_from("!BBH", data, size)
            is_later_fragment = protocol == FRAGMENT and offset >= 8
            protocol, size = following, size + 8 * (words + 1)
        payload = data[size:40 + length]
        if protocol == ICMPV6 and payload and payload[0] in MLD_TYPES:
            protocol = MLD
        return (*(socket.inet_ntop(socket.AF_INET6, data[at:at + 16]) for at in (8, 24)),
                protocol, ttl, False, data[:size], payload)

    @property
    def version(self):
        return self.header[0] >> 4

    @property
    def kind(self):
        """The type of a CBT, IGMP, MLD or ICMP message."""
        if self.payload and self.protocol in (CBT, IGMP, MLD, ICMP, ICMPV6):
            return self.payload[0] & (15 if self.protocol == CBT else 255)
        return None

    @property
    def addresses(self):
        """Every address-sized field after a CBT or IGMP message's first word."""
        domain, size = (socket.AF_INET, 4) if self.version == 4 else (socket.AF_INET6, 16)
        return [socket.inet_ntop(domain, self.payload[at:at + size])
                for at in range(4, len(self.payload) - size + 1, size)]

    @property
    def has_router_alert(self):
        return self.header.endswith(ROUTER_ALERT if self.version == 4 else MLD_ROUTER_ALERT[2:])

    @property
    def is_intact(self):
        """Whether IPv4's header checksum holds, and that of an IGMP, MLD or ICMP message."""
        covered = self.payload if self.protocol in (IGMP, MLD, ICMP, ICMPV6) else b""
        if self.version == 4:
            return checksum(self.header) == 0 and (not covered or checksum(covered) == 0)
        return not covered or checksum(
            self.header[8:40] + struct.pack("!II", len(covered), ICMPV6) + covered) == 0

    @property
    def inner(self):
        return Packet.parse(self.payload)


class Capture:
    def __init__(self, interface):
        self.interface = interface
        self._packets = []
        self._ethertypes = {family.ethertype for family in interface.node.network.families}
        self._socket = interface.node.socket(socket.AF_PACKET, socket.SOCK_RAW,
                                             buffer=CAPTURE_BUFFER)
        self._socket.setblocking(False)
        self._socket.bind((interface.name, ETH_P_ALL))

    def _read(self):
        while True:
            try:
                frame = self._socket.recv(65536)
            except BlockingIOError:
                return
            if int.from_bytes(frame[12:ETHERNET_SIZE], "big") in self._ethertypes:
                self._packets.append(Packet.parse(frame[ETHERNET_SIZE:], frame[6:12], frame[:6]))

    def stop(self):
        """Keeps what has been recorded, and records no more."""
        self._socket.bind((self.interface.name, ETH_P_EXPERIMENTAL))

    def clear(self):
        self._read()
        self._packets = []

    def packets(self, protocol=None, **fields):
        """The packets so far whose fields have these values."""
        self._read()
        return [packet for packet in self._packets if protocol in (None, packet.protocol)
                and all(getattr(packet, name) == value for name, value in fields.items())]

    def wait(self, protocol, count=1, **fields):
        def enough():
            found = self.packets(protocol, **fields)
            assert len(found) >= count, f"{len(found)} of them"
            return found

        return wait_until(enough, f"{count} of protocol {protocol} {fields} at {self.interface}")
