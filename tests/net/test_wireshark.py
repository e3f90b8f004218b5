"""The dissector, run by tshark on what the daemons send and on malformed packets."""
import dataclasses
import json
import pathlib
import shutil
import struct
import subprocess
import tempfile

from cbtnet import IPV6, check_delivery, measure, wait_equal
from cbtnet.packets import CBT, UDP, Cbt, cbt_message, ip_packet, udp_datagram, with_checksum
from cbtnet.traffic import PORT, assert_exact
from scene import chain, on_tree
from test_keys import NOBODY, OLD, set_keys

DISSECTOR = pathlib.Path(__file__).parents[2] / "docs/wireshark/cbt.lua"
LINKTYPE_RAW = 101
PROBLEMS = ["truncated", "bad_version", "bad_type", "bad_addr_len", "bad_option", "bad_list",
            "bad_group", "bad_checksum"]
ADDRESSES = ["group", "core", "origin", "bsr", "range", "sender"]
FIELDS = ["type", "checksum.status", "preference", "group_count", "option.type", "option.value",
          "auth.key_id", "auth.sequence", "auth.mac", "probe", "fragment_tag", "hash_mask_len",
          "bsr_priority", "range.len", "range_count", "core_total", "core_count", "holdtime",
          "priority", "bad_encoding", *PROBLEMS, "data", "hdr_len", "protocol", "ttl", "on_tree",
          "bad_hdr_len"]
PAYLOAD_FIELDS = ["udp.dstport", "udp.checksum.status", "frame.protocols"]


def dissect(family, packets, snap_length=65535, others=()):
    """For each IP packet, the values of each field that it has. IPv6's lose their final 6."""
    suffix = "6" if family is IPV6 else ""
    names = {f"cbt.{name}{suffix * (name in ADDRESSES)}": name for name in FIELDS + ADDRESSES}
    names.update(zip(others, others))
    capture = struct.pack("IHHiIII", 0xa1b2c3d4, 2, 4, 0, 0, snap_length, LINKTYPE_RAW)
    for packet in packets:
        kept = packet[:snap_length]
        capture += struct.pack("IIII", 0, 0, len(kept), len(packet)) + kept
    with tempfile.TemporaryDirectory() as folder:
        shutil.chown(folder, NOBODY)
        script = shutil.copy(DISSECTOR, folder)
        shutil.chown(script, NOBODY)
        # tshark runs no scripts as root.
        result = subprocess.run(
            [shutil.which("tshark"), "-n", "-X", f"lua_script:{script}", "-r", "-", "-T", "json",
             "-oudp.check_checksum:TRUE", "-e_ws.lua.error", *(f"-e{name}" for name in names)],
            input=capture, user=NOBODY, group=NOBODY, cwd=folder, env={"HOME": folder},
            capture_output=True, timeout=60)
    assert result.returncode == 0 and b"Lua" not in result.stderr, result.stderr
    rows = [each["_source"]["layers"] for each in json.loads(result.stdout)]
    assert len(rows) == len(packets) and not any("_ws.lua.error" in row for row in rows)
    return [{names[name]: values for name, values in row.items()} for row in rows]


def expected_fields(packet, keyed):
    message, trailer = packet.payload, packet.payload[-48:]
    fields = {"type": [str(packet.kind)], "checksum.status": ["1"]}
    addresses = dataclasses.replace(packet, payload=message[:-48] if keyed else message).addresses
    if keyed:
        fields.update({"auth.key_id": ["7"], "auth.mac": [trailer[16:].hex()],
                       "auth.sequence": [str(int.from_bytes(trailer[8:16], "big"))]})
    if packet.kind == Cbt.HELLO:
        return {**fields, "preference": [str(message[4])]}
    names = {Cbt.JOIN_REQUEST: ["group", "core", "origin"], Cbt.JOIN_ACK: ["group", "origin"],
             Cbt.QUIT: ["group", "origin"], Cbt.FLUSH: []}.get(packet.kind, ["origin"])
    fields.update({name: [address] for name, address in zip(names, addresses)})
    if packet.kind in (Cbt.ECHO_REPLY, Cbt.FLUSH):
        fields.update(group=addresses[len(names):], group_count=[str(len(addresses) - len(names))])
    return fields


def test_every_message_of_real_daemons(tc_net, family):
    tc_net.timers["echo-interval"] = 0.8
    core, middle, leaf, source, member = chain(tc_net, "core", "middle", "leaf")
    for router in core, middle:
        set_keys(router, tc_net.links["core-middle"], {7: OLD})
    tc_net.build()
    wires = {True: core.on().capture(), False: leaf.on().capture()}
    tc_net.start()
    receivers = [member.join(family.group(number)) for number in range(1, 5)]
    wait_equal(lambda: on_tree(leaf), 4, "the groups")
    receivers[0].leave()
    for wire in wires.values():
        for kind in Cbt:
            wire.wait(CBT, kind=kind)

    seen = [(packet, keyed) for keyed, wire in wires.items() for packet in wire.packets(CBT)]
    rows = dissect(family, [packet.header + packet.payload for packet, _ in seen])
    assert rows == [expected_fields(*each) for each in seen]


def test_options_and_malformed_packets(family, group):
    router = family.address(0, 1)

    def join(group=group, **options):
        return cbt_message(family, Cbt.JOIN_REQUEST, group, router, router, **options)

    def in_ip(message):
        return ip_packet(CBT, router, family.all_cbt_routers, message)

    faults = [join()[:3], join(version=1), cbt_message(family, 15), join(address_length=6),
              join(tail=b"\x01\x09\0\0"), cbt_message(family, Cbt.FLUSH, group, tail=b"\x01"),
              join(group=router), join()[:-1] + b"\x02"]
    with_options = join(tail=b"\x05\x02\xab\xcd\x06\0\0\0")
    prefixes = [with_options[:size] for size in range(1, len(with_options))]
    option_row, *rows = dissect(family, [*map(in_ip, [with_options, *faults, *prefixes])])

    assert (option_row["option.type"], option_row["option.value"]) == (["5", "6"], ["abcd"])
    flagged = [[name for name in PROBLEMS if name in row] for row in rows]
    assert flagged[:len(faults)] == [[name] for name in PROBLEMS]
    assert all("truncated" in names for names in flagged[len(faults):][:len(join()) - 1])
    headers_and_group = family.header_size + 4 + len(family.pack(group))
    assert dissect(family, [in_ip(join())], snap_length=headers_and_group + 2) == [
        {"type": ["1"], "checksum.status": ["2"], "group": [group]}]


def test_bootstrap_and_probes_of_real_daemons(tc_net, family):
    groups = family.group_range(0, 16)
    first, length = groups.split("/")
    tc_net.timers.update({"bootstrap-interval": 0.6, "core-advertise-interval": 0.6})
    bsr, core = tc_net.routers("bsr", "core")
    tc_net.link(bsr, core)
    bsr.statements = [f"candidate-bsr {bsr.address}", f"core {core.address} rank 1",
                      f"core {bsr.address} rank 2"]
    core.statements = [f"candidate-core {core.address} group {groups} priority 7"]
    tc_net.build()
    wire = bsr.on().capture()
    tc_net.start()
    wait_equal(lambda: [row["origin"] for row in core.show("cores")], ["bootstrap"], "the core")

    rows = dissect(family, [packet.header + packet.payload for packet in wire.packets(CBT)])
    listed = {"core": [core.address], "range": [first], "range.len": [length], "priority": ["7"]}
    for expected in {"type": ["7"], "bsr": [bsr.address], **listed}, {"type": ["8"], **listed}:
        assert any(all(row.get(name) == expected[name] for name in expected) for row in rows)
    assert {row["type"][0] for row in rows if "probe" in row} == {"4", "5"}
    assert not any(name in row for row in rows for name in ["bad_encoding", *PROBLEMS])


def test_bootstrap_messages_and_probes(family):
    near, far, one, other, bsr = (family.address(0, node) for node in (1, 2, 3, 4, 9))
    wide, narrow = ("ff00::", "ff15::") if family is IPV6 else ("239.0.0.0", "238.1.0.0")
    number = 2 if family is IPV6 else 1

    def unicast(address):
        return bytes([number, 0]) + family.pack(address)

    def groups(address, length):
        return bytes([number, 0, 0, length]) + family.pack(address)

    def routed(kind, *addresses, tail=b"", ttl=64):
        message = cbt_message(family, kind, *addresses, tail=tail)
        return ip_packet(CBT, near, far, message, ttl)

    head = b"\x12\x34\x1e\x40" + unicast(bsr)
    withdrawal = groups(narrow, 16) + b"\0\0\0\0"
    core_set = (head + groups(wide, 8) + b"\3\2\0\0"
                + unicast(one) + b"\0\x96\xc0\0" + unicast(other) + b"\0\5\7\0"
                + withdrawal)
    candidacy = b"\1\7\0\x96" + unicast(one) + groups(wide, 8)
    flooded, advertised, probe, answer, keepalive, tunnelled, foreign, *cut = dissect(family, [
        routed(7, tail=core_set), routed(8, tail=candidacy), routed(Cbt.ECHO_REQUEST, near),
        routed(Cbt.ECHO_REPLY, near), routed(Cbt.ECHO_REQUEST, near, ttl=1),
        ip_packet(family.tunnel, near, far, routed(Cbt.ECHO_REQUEST, near, ttl=1), 64),
        routed(7, tail=head + bytes([3 - number]) + core_set[len(head) + 1:]),
        *(routed(7, tail=core_set[:size])
          for size in range(len(head) + 1, len(core_set) - len(withdrawal))),
        *(routed(8, tail=candidacy[:size]) for size in range(len(candidacy)))])

    assert flooded == {
        "type": ["7"], "checksum.status": ["1"], "fragment_tag": ["0x1234"], "bsr": [bsr],
        "hash_mask_len": ["30"], "bsr_priority": ["64"], "range": [wide, narrow],
        "range.len": ["8", "16"], "core_total": ["3", "0"], "core_count": ["2", "0"],
        "core": [one, other], "holdtime": ["150", "5"], "priority": ["192", "7"]}
    assert advertised == {
        "type": ["8"], "checksum.status": ["1"], "range_count": ["1"], "priority": ["7"],
        "holdtime": ["150"], "core": [one], "range": [wide], "range.len": ["8"]}
    assert ["probe" in row for row in (probe, answer, keepalive, tunnelled)] == [
        True, True, False, False]
    assert tunnelled["origin"] == [near]
    assert "bad_encoding" in foreign and all("truncated" in row for row in cut)


def test_data_header_of_real_daemons(tc_net, family, group):
    """An outsider's packets reach the core off the tree, and go on to a neighbour on it."""
    core, edge, far = tc_net.routers("core", "edge", "far")
    links = [tc_net.link(core, edge), tc_net.link(core, far)]
    outsider, member = tc_net.host("outsider", edge), tc_net.host("member", far)
    tc_net.core(core)
    edge.statements = ["encap cbt"]
    core.statements = [f"neighbor {far.address} source {core.address} encap cbt"]
    far.statements = [f"neighbor {core.address} source {far.address} encap cbt"]
    tc_net.build()
    # Otherwise the sender leaves UDP's checksum to a NIC.
    outsider.set_offloads(outsider.link.name, tx=False)
    tc_net.start()
    sender, receiver = outsider.sender(group, ttl=9), member.join(group)
    check_delivery([sender], [receiver], 1)
    wires = [core.on(link).capture() for link in links]
    for options in False, True:
        family.set_options(sender.socket, options)
        assert_exact(measure([sender], [receiver], 0))

    packets = [packet.header + packet.payload for wire in wires for packet in wire.packets(CBT)]
    rows = [row for row in dissect(family, packets, others=PAYLOAD_FIELDS) if "data" in row]
    inner = "ipv6" if family is IPV6 else "ip"
    assert [row.pop("frame.protocols")[0].split(":cbt:")[1].split(":")[0] for row in rows] == [
        "udp", inner] * 2
    assert rows == [
        {"data": ["0xff"], "hdr_len": [str(12 + 3 * len(family.pack(group)))],
         "protocol": [str(protocol)], "checksum.status": ["1"], "ttl": [ttl], "on_tree": [flag],
         "group": [group], "core": [core.address], "sender": [outsider.address],
         "udp.dstport": [str(PORT)], "udp.checksum.status": ["1"]}
        for ttl, flag in (("8", "0"), ("7", "1")) for protocol in (UDP, family.tunnel)]


def test_malformed_data_headers(family, group):
    near, far = family.address(0, 1), family.address(0, 2)

    def header(group=group, length=None):
        addresses = b"".join(map(family.pack, (group, far, near))) + bytes(4)
        start = bytes([0x10, 0xff, length or 8 + len(addresses), UDP, 0, 0, 9, 0xf0])
        return with_checksum(start + addresses, 4)

    datagram = udp_datagram(PORT, b"request")
    sound, *rows = dissect(family, [ip_packet(CBT, near, far, each, 64) for each in [
        header() + datagram, header(length=28) + datagram, header(group=near) + datagram,
        header()[:-1] + b"\1" + datagram, header() + datagram[:5],
        *(header()[:size] for size in range(2, len(header())))]], others=["udp.dstport"])

    assert (sound["checksum.status"], sound["udp.dstport"]) == (["1"], [str(PORT)])
    assert [[name for name in ["bad_hdr_len", *PROBLEMS] if name in row] for row in rows] == [
        ["bad_hdr_len"], ["bad_group"], ["bad_checksum"], [], *[["truncated"]] * (len(rows) - 4)]
