"""Building, injecting and capturing packets, written from the RFCs apart from the daemon's code."""
import dataclasses
import enum
import socket
import struct

from .clock import wait_until

IGMP, IPIP, CBT, UDP = 2, 4, 7, 17
ETH_P_ALL = 3
ETH_P_EXPERIMENTAL = 0x88b5
ETHERNET_SIZE = 14
ROUTER_ALERT = b"\x94\x04\x00\x00"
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


def igmp_query(version, response, interval):
    """A general query; the times are in seconds."""
    def code(value):
        """RFC 3376 section 4.1.1."""
        exponent = max(value.bit_length() - 8, 0)
        return value if value < 128 else 0x80 | exponent << 4 | value >> (exponent + 3) & 15

    tenths = round(response * 10)
    if version == 3:
        tail = struct.pack("!BBH", 2, code(round(interval)), 0)
        return igmp_message(Igmp.QUERY, code=code(tenths), tail=tail)
    return igmp_message(Igmp.QUERY, code=min(tenths, 255) if version == 2 else 0)


def ip_packet(protocol, source, destination, payload, ttl=1):
    options = ROUTER_ALERT if protocol == IGMP else b""
    size = 20 + len(options)
    header = struct.pack("!BBHIBBH4s4s", 0x40 | size // 4, 0, size + len(payload), 0, ttl,
                         protocol, 0, socket.inet_aton(source), socket.inet_aton(destination))
    return with_checksum(header + options, 10) + payload


def udp_datagram(port, payload):
    return struct.pack("!HHHH", port, port, 8 + len(payload), 0) + payload


def inject(interface, protocol, destination, payload, source=None, ttl=1, to=None, copies=1):
    """Sends a frame. `to` is the interface that takes a unicast one, if not its addressee."""
    family = interface.family
    to = to or next((each for each in interface.link.interfaces if each.address == destination),
                    None)
    frame = ((to.mac if to else family.group_mac(destination)) + interface.mac
             + struct.pack("!H", family.ethertype)
             + ip_packet(protocol, source or interface.address, destination, payload, ttl))
    with interface.node.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
        for _ in range(copies):
            sock.sendto(frame, (interface.name, family.ethertype))


@dataclasses.dataclass
class Packet:
    source_mac: bytes
    destination_mac: bytes
    source: str
    destination: str
    protocol: int
    ttl: int
    dont_fragment: bool
    header: bytes
    payload: bytes

    @classmethod
    def parse(cls, data, source_mac=b"", destination_mac=b""):
        first, length, fragment, ttl, protocol = struct.unpack_from("!BxHxxHBB", data)
        size = (first & 15) * 4
        return cls(source_mac, destination_mac, socket.inet_ntoa(data[12:16]),
                   socket.inet_ntoa(data[16:20]), protocol, ttl, bool(fragment & 0x4000),
                   data[:size], data[size:length])

    @property
    def kind(self):
        """The type of a CBT or IGMP message."""
        if self.payload and self.protocol in (CBT, IGMP):
            return self.payload[0] & (15 if self.protocol == CBT else 255)
        return None

    @property
    def addresses(self):
        """Every address-sized field after a CBT or IGMP message's first word."""
        return [socket.inet_ntoa(self.payload[at:at + 4])
                for at in range(4, len(self.payload) - 3, 4)]

    @property
    def inner(self):
        return Packet.parse(self.payload)


class Capture:
    def __init__(self, interface):
        self.interface = interface
        self._packets = []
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
            if int.from_bytes(frame[12:ETHERNET_SIZE], "big") == self.interface.family.ethertype:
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
