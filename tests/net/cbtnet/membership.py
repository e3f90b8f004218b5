"""IGMP and MLD behind one set of names: `family.membership`. Times are in seconds."""
import enum
import socket
import struct

from .packets import IGMP, MLD, Igmp, igmp_message, with_checksum

MODE_IS_EXCLUDE = 2
ROBUSTNESS = 2


class Mld(enum.IntEnum):
    QUERY = 130
    V1_REPORT = 131
    DONE = 132
    V2_REPORT = 143


def mld_message(kind, group="::", code=0, tail=b""):
    address = socket.inet_pton(socket.AF_INET6, group)
    return with_checksum(struct.pack("!B3xH2x16s", kind, code, address) + tail)


def time_code(value, bits=8):
    """RFC 3376 section 4.1.1, and RFC 3810 section 5.1.3 for 16 bits."""
    flag, mantissa = 1 << bits - 1, bits - 4
    exponent = max(value.bit_length() - bits, 0)
    if value < flag:
        return value
    return flag | exponent << mantissa | value >> (exponent + 3) & (1 << mantissa) - 1


class Dialect:
    """`older` is the last version without source lists, and `newest` the one with them."""

    def report(self, groups):
        """One report of the newest version."""
        records = [struct.pack("!B3x", MODE_IS_EXCLUDE) + socket.inet_pton(self.domain, group)
                   for group in groups]
        return with_checksum(struct.pack("!B5xH", self.reports[self.newest], len(records))
                             + b"".join(records))

    def older_report(self, group):
        return self.message(self.reports[self.older], group)

    def _query_tail(self, version, interval):
        tail = struct.pack("!BBH", ROBUSTNESS, time_code(round(interval)), 0)
        return tail if version == self.newest else b""


class IgmpDialect(Dialect):
    name = "IGMP"
    domain = socket.AF_INET
    protocol = IGMP
    message = staticmethod(igmp_message)
    older, newest = 2, 3
    QUERY = Igmp.QUERY
    # RFC 4286.
    ADVERTISEMENT, SOLICITATION, TERMINATION = 0x30, 0x31, 0x32
    reports = {1: Igmp.V1_REPORT, 2: Igmp.V2_REPORT, 3: Igmp.V3_REPORT}
    report_destination = "224.0.0.22"
    groups_per_report = 180
    nft = "ip protocol igmp"

    def query(self, version, response, interval):
        tenths = round(response * 10)
        code = {1: 0, 2: min(tenths, 255), 3: time_code(tenths)}[version]
        return igmp_message(self.QUERY, code=code, tail=self._query_tail(version, interval))

    def force_version(self, node, version):
        node.sysctl({"ipv4/conf/all/force_igmp_version": version})


class MldDialect(Dialect):
    name = "MLD"
    domain = socket.AF_INET6
    protocol = MLD
    message = staticmethod(mld_message)
    older, newest = 1, 2
    QUERY = Mld.QUERY
    ADVERTISEMENT, SOLICITATION, TERMINATION = 151, 152, 153
    reports = {1: Mld.V1_REPORT, 2: Mld.V2_REPORT}
    report_destination = "ff02::16"
    groups_per_report = 72
    nft = "icmpv6 type { 131, 132, 143 }"

    def query(self, version, response, interval):
        milliseconds = round(response * 1000)
        code = time_code(milliseconds, 16) if version == 2 else min(milliseconds, 65535)
        return mld_message(self.QUERY, code=code, tail=self._query_tail(version, interval))

    def force_version(self, node, version):
        node.sysctl({"ipv6/conf/all/force_mld_version": version})
