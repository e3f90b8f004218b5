"""What is peculiar to IPv6, and both families in one daemon."""
import concurrent.futures
import ctypes
import errno
import platform
import socket
import struct

import pytest

from cbtnet import IPV4, IPV6, Network, Stream, check_delivery, measure, wait_equal, wait_until
from cbtnet.devices import Tun
from cbtnet.packets import (CBT, DESTINATION_OPTIONS, FRAGMENT, ICMPV6, MLD, PADDED_OPTIONS, Cbt,
                            cbt_message)
from cbtnet.system import checked
from cbtnet.traffic import assert_exact
from conftest import NETWORK, network_for
from scene import chain
from test_restart import PATIENT

GROUP4, GROUP6 = IPV4.group(1), IPV6.group(1)
PARAMETER_PROBLEM = 4


@pytest.fixture
def family():
    return IPV6


@pytest.fixture
def dual_net(request, datapath):
    yield from network_for(request, IPV6, datapath, dual_stack=True)


@pytest.fixture
def dual_tc_net(request):
    yield from network_for(request, IPV6, "tc", dual_stack=True)


def rows(router):
    return {(row["name"], row["family"]): row["state"] for row in router.show("interfaces")}


def wait_link(router, link, state, address=None):
    def read():
        row = router.interface_status(link)
        return row["state"], row["address"]

    wait_equal(read, (state, address), f"the state of {link}")


def add_link_local(interface, address, flags="nodad"):
    interface.node.ip(f"address add {address}/64 dev {interface.name} {flags}")


def delete_link_local(interface, address):
    interface.node.ip(f"address del {address}/64 dev {interface.name}")


def test_one_daemon_routes_both_families_with_a_dr_for_each(dual_net):
    net = dual_net
    net.timers.update(PATIENT)
    core, one, other = net.routers("core", "one", "other")
    net.link(core, one)
    net.link(core, other)
    lan = net.lan("lan", one, other)
    net.core(core)
    far, near = net.host("far", core), net.host("near", lan)
    net.build()
    # There is no pre-emption, so `other` keeps IPv6 after `one` has gained an address.
    delete_link_local(one.on(lan), one.on(lan).link_address)
    core.launch()
    one.start()
    lan.wait_dr(one, family=IPV4)
    other.start()
    lan.wait_dr(other, family=IPV6)
    add_link_local(one.on(lan), one.on(lan).link_address)
    wait_equal(lambda: one.interface_status(lan)["dr_address"], other.on(lan).link_address,
               "the DR to be known")

    groups = GROUP4, GROUP6
    senders = [host.sender(group) for group in groups for host in (far, near)]
    members = [host.join(group) for group in groups for host in (near, far)]
    check_delivery(senders, members)
    assert (lan.drs(IPV4), lan.drs(IPV6)) == ([one], [other])
    assert (lan.owners(GROUP4), lan.owners(GROUP6)) == ([one], [other])

    with Stream(senders[0], members[:1]), Stream(senders[2], members[2:3]):
        core.reload()
        core.kill()
        core.start()
    assert "groups recovered: 2" in core.daemon.log()

    series = [line.rpartition(" ")[0] for line in one.daemon.ctl("metrics").splitlines()
              if not line.startswith("#")]
    assert len(series) == len(set(series))
    assert {f'cbtd_interface_dr{{interface="lan",family="{family}"}}'
            for family in (IPV4, IPV6)} <= set(series)
    assert "lan: now the designated router (IPv6)" in other.daemon.log()
    table = other.daemon.ctl("show", "members")
    assert "MLDv2" in table and "IGMPv3" in table


def test_links_may_lack_ipv4_and_global_addresses(dual_tc_net):
    net = dual_tc_net
    core, leaf, source, member = chain(net, "core", "leaf")
    local = net.host("local", core)
    uplink = net.links["core-leaf"]
    net.build()
    for router in core, leaf:
        router.ip(f"address flush dev {uplink} scope global")
    for router in core, leaf:
        router.start()
    receivers = [member.join(GROUP6), local.join(GROUP6)]
    check_delivery([source.sender(GROUP6), member.sender(GROUP6)], receivers)
    check_delivery([source.sender(GROUP4)], [local.join(GROUP4)])
    assert rows(leaf)[uplink.name, "ipv4"] == "no-address"
    assert "not routing" not in leaf.daemon.log()

    # A port has a link-local address of its own, which must not make it a link.
    leaf.ip("link add name xbridge up type bridge",
            "link add name xport up master xbridge type veth peer end", "link set end up")
    wait_until(lambda: IPV6.has_addresses(leaf, ["xport", "xbridge"]), "the addresses")
    leaf.statements.append("interface x*")
    leaf.reload()
    wait_until(lambda: rows(leaf)["xbridge", "ipv6"] == "up", "the bridge")
    assert rows(leaf)["xport", "ipv6"] == "no-address"


def test_what_a_plain_ipv6_setup_is_told(tc_net):
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    uplink = leaf.on(tc_net.links["core-leaf"])
    tc_net.start()

    def why(group=GROUP6):
        return {row["reason"]: row["text"] for row in leaf.daemon.ask(f"why {group}")}

    # The kernel joins ff05::2 only on the links that exist when forwarding is turned on.
    for value in 0, 1:
        leaf.sysctl({"ipv6/conf/all/forwarding": value})
    assert "ff05::2" in leaf.run("ip", "-6", "maddress")
    member.join("ff05::2")
    member.sender("ff05::2").emit(3)
    check_delivery([source.sender(GROUP6)], [member.join(GROUP6)])
    assert leaf.members() == {(GROUP6, "member")} and core.members() == set()
    assert leaf.counter("drop_site_routers") == 3
    assert list(why("ff05::2")) == ["site-routers"]

    member.on().inject(socket.IPPROTO_UDP, GROUP6, bytes(8), source="fe80::9", ttl=9)
    wait_until(lambda: "bad-source" in why(), "the link-local sender to be explained")

    leaf.statements.append(f"join {IPV6.group(3)} interface member")
    delete_link_local(uplink, uplink.link_address)
    wait_link(leaf, uplink.link, "no-link-local")
    leaf.reload()
    wait_until(lambda: "no-link-local" in why(IPV6.group(3)).get("route-not-cbt", ""), "the cause")

    # The kernel then offers ::1 as the source, as it does while all addresses are tentative.
    leaf.ip("address flush scope link", "address flush scope global")
    wait_until(lambda: "no-tunnel-address" in why(IPV6.group(2)), "the missing address")
    assert "tunnelled" not in why(IPV6.group(2))
    assert "no route to it" not in leaf.daemon.log()


def test_a_link_waits_for_a_usable_address_and_follows_it(tc_net):
    core, leaf, source, member = chain(tc_net, "core", "leaf")
    link, own = member.link, leaf.on(member.link)
    tc_net.build()
    delete_link_local(own, own.link_address)
    wire = member.on().capture()
    for router in core, leaf:
        router.start()
    sender, receiver = source.sender(GROUP6), member.join(GROUP6)
    wait_link(leaf, link, "no-link-local")
    assert "member: not routing on it: no-link-local" in leaf.daemon.log()
    told = leaf.daemon.ctl("why", GROUP6, link.name)
    assert "no link-local address" in told and "If it has just come up" in told

    leaf.sysctl({"ipv6/conf/member/accept_dad": 1, "ipv6/conf/member/dad_transmits": 1000,
                 "ipv6/conf/member/router_solicitation_delay": 0})
    add_link_local(own, member.on().link_address, flags="")
    wait_link(leaf, link, "duplicate-address")
    add_link_local(own, "fe80::7", flags="")
    wait_link(leaf, link, "tentative")
    assert wire.packets(CBT) == wire.packets(MLD, kind=IPV6.membership.QUERY) == []

    leaf.sysctl({"ipv6/conf/member/dad_transmits": 1, "ipv6/neigh/member/retrans_time_ms": 50})
    add_link_local(own, "fe80::8", flags="")
    wait_link(leaf, link, "up", "fe80::8")
    check_delivery([sender], [receiver])

    # A newer address disturbs nothing. A change of address means a new election, as in IPv4.
    add_link_local(own, "fe80::2")
    leaf.reload()
    assert_exact(measure([sender], [receiver]))
    wait_link(leaf, link, "up", "fe80::8")
    leaf.ip("address change fe80::8/64 dev member preferred_lft 0")
    wait_link(leaf, link, "up", "fe80::2")
    delete_link_local(own, "fe80::2")
    wait_link(leaf, link, "up", "fe80::8")
    check_delivery([sender], [receiver])

    receiver.leave()
    for query in wire.wait(MLD, kind=IPV6.membership.QUERY, destination=GROUP6):
        assert (query.source, query.ttl) == ("fe80::8", 1)
        assert query.has_router_alert and query.is_intact

    # Going down takes every IPv6 address, but the link keeps its programs and counters.
    sent = leaf.traffic(link)["out_packets"]
    leaf.sysctl({"ipv6/conf/member/accept_dad": 0})
    link.cut()
    wait_link(leaf, link, "down")
    link.restore()
    wait_link(leaf, link, "up", own.link_address)
    assert leaf.traffic(link)["out_packets"] >= sent > 0


def test_ipv6_stops_and_returns_on_one_link_while_ipv4_goes_on(dual_tc_net):
    dual_tc_net.timers.update(PATIENT)
    router, source, member = chain(dual_tc_net, "router")
    link, own = member.link, router.on(member.link)
    dual_tc_net.start()
    senders = [source.sender(GROUP4), source.sender(GROUP6)]
    receivers = [member.join(GROUP4), member.join(GROUP6)]
    check_delivery(senders, receivers)
    with Stream(senders[0], receivers[:1]):
        router.sysctl({"ipv6/conf/member/disable_ipv6": 1})
        wait_link(router, link, "no-address")
        wait_until(lambda: not router.group(GROUP6), "the tree to go")
        router.sysctl({"ipv6/conf/member/disable_ipv6": 0})
        wait_link(router, link, "up", own.link_address)
        check_delivery(senders[1:], receivers[1:])
        router.ip("link set member mtu 1279")
        wait_link(router, link, "mtu-too-small")
        router.ip("link set member mtu 1280")
        wait_link(router, link, "up", own.link_address)
        check_delivery(senders[1:], receivers[1:])

        # A warm restart may change the families.
        for cores in [f"core {router.address_in(IPV4)}", "family ipv4"], None:
            router.cores = cores
            router.kill()
            router.start()
            assert ((link.name, "ipv6") in rows(router)) == (cores is None)
        check_delivery(senders[1:], receivers[1:])
    assert router.daemon.log().count("warm start: took over") == 2


def test_a_tunnel_with_only_global_addresses_that_only_a_route_table_names(auto_net):
    net = auto_net
    core, leaf = net.routers("core", "leaf")
    tunnel = net.link_of(Tun, "tunnel", core, leaf)
    source, member = net.host("source", core), net.host("member", leaf)
    net.core(core)
    far = {core: leaf.on(tunnel).address, leaf: core.on(tunnel).address}
    leaf.statements.append("route-table 7")
    net.build()
    for router in core, leaf:
        # The kernel may make no route to the peer of an address that was added to a down link.
        router.ip("address flush dev tunnel", *router.on(tunnel).address_commands())
        wait_until(lambda: "proto kernel" in router.run("ip", "-6", "route", "show", far[router]),
                   "the route to the peer")
    leaf.ip(f"route del {core.address}", f"route add {core.address} dev tunnel table 7")
    for router in core, leaf:
        router.start()
    wait_link(leaf, tunnel, "up", leaf.on(tunnel).address)
    check_delivery([member.sender(IPV6.group(2))], [source.join(IPV6.group(2))])
    assert leaf.counter("encapsulated") > 0
    leaf.ip(f"route replace {core.address} via {far[leaf]} table 7")
    check_delivery([source.sender(GROUP6)], [member.join(GROUP6)])


def forbid_ipv6_sockets():
    """For this thread and its children, as with ipv6.disable=1 or RestrictAddressFamilies."""
    load, jump_if_equal, answer = 0x20, 0x15, 0x06
    call = {"x86_64": 41, "aarch64": 198}[platform.machine()]
    code = [(load, 0, 0, 0), (jump_if_equal, 0, 3, call),
            (load, 0, 0, 16), (jump_if_equal, 0, 1, socket.AF_INET6),
            (answer, 0, 0, 0x50000 | errno.EAFNOSUPPORT), (answer, 0, 0, 0x7fff0000)]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in code))
    set_seccomp, filter_mode = 22, 2
    checked(ctypes.CDLL(None, use_errno=True).prctl(
        set_seccomp, ctypes.c_ulong(filter_mode),
        struct.pack("HP", len(code), ctypes.addressof(program))), "seccomp")


def test_ipv4_users_hear_nothing_of_ipv6(request):
    """IPv6 is off by sysctl, left with link-local addresses, absent, and off by statement."""
    with concurrent.futures.ThreadPoolExecutor(1, initializer=forbid_ipv6_sockets) as sandbox, \
            Network(family=IPV4) as net:
        request.node.stash[NETWORK] = net
        core, idle, absent, limited, source, member = chain(
            net, "core", "idle", "absent", "limited")
        limited.statements.append("family ipv4")
        net.build()
        for router in idle, limited:
            router.sysctl({"ipv6/conf/all/disable_ipv6": 0, **{
                f"ipv6/conf/{name}/accept_dad": 0 for name in router.interfaces}})
            wait_until(lambda: IPV6.has_addresses(router, router.interfaces), "IPv6")
        sandbox.submit(absent.launch).result()
        absent.daemon.wait_ready()
        net.start()
        check_delivery([source.sender(GROUP4)], [member.join(GROUP4)])
        for router in core, idle, absent, limited:
            said = router.daemon.log() + router.daemon.ctl("metrics") + router.daemon.ctl("show")
            assert "ipv6" not in said.lower() and "fe80" not in said

        idle.statements.append("core 2001:db8::1")
        idle.reload()
        assert rows(idle)["core-idle", "ipv6"] == "up"
        assert "Enable it in the kernel" in absent.daemon.ctl("why", GROUP6)
        assert 'Remove the "family" statement' in limited.daemon.ctl("why", GROUP6)
        absent.statements.append("core 2001:db8::1")
        absent.reload()
        assert "has no effect, as this kernel offers no IPv6" in absent.daemon.log()
        limited.statements.clear()
        assert not limited.daemon.reload(limited.configuration())
        assert '"family" cannot change while cbtd runs' in limited.daemon.log()


def test_a_chosen_all_routers_group_and_what_reaches_the_daemon(dual_tc_net):
    net, chosen = dual_tc_net, "ff12::c:b7"
    core, leaf, source, member = chain(net, "core", "leaf")
    uplink = net.links["core-leaf"]
    net.cores = [f"core {core.address}", "family ipv6", f"all-routers {chosen}"]
    net.build()
    wire = leaf.on(uplink).capture()
    for router in core, leaf:
        router.start()
    check_delivery([source.sender(GROUP6)], [member.join(GROUP6)])
    assert {packet.destination for packet in wire.packets(CBT)
            if packet.destination.startswith("ff")} == {chosen}
    assert {(packet.source, packet.ttl) for packet in wire.packets(CBT)} == {
        (end.link_address, 1) for end in uplink.interfaces}
    assert {family for _, family in rows(leaf)} == {"ipv6"}
    assert not leaf.daemon.reload(leaf.configuration()[:2])
    assert '"all-routers" cannot change while cbtd runs' in leaf.daemon.log()

    host, mld = member.on(), IPV6.membership
    hosts_wire = host.capture()
    report = mld.older_report(IPV6.group(2))
    damaged = cbt_message(IPV6, Cbt.HELLO, tail=b"\1")[:-1] + b"\2"
    options = bytes([CBT]) + PADDED_OPTIONS[1:]
    near = {"source": host.link_address}
    host.inject(ICMPV6, IPV6.all_hosts, bytes([136, 0, 0, 0]) + bytes(20), **near)
    host.inject(ICMPV6, IPV6.group(2), report, **near)
    host.inject(MLD, IPV6.group(2), report[:-1] + b"\xff")
    host.inject(DESTINATION_OPTIONS, leaf.on(member.link).link_address, options + damaged, **near)
    host.inject(FRAGMENT, chosen, struct.pack("!BxHI", CBT, 1, 1) + damaged + bytes(3), **near)
    # That address is this router's only on another link.
    host.inject(CBT, leaf.on(uplink).link_address, damaged, to=leaf.on(member.link))
    host.inject(MLD, IPV6.group(3), mld.older_report(IPV6.group(3)))
    wait_until(lambda: (IPV6.group(3), "member") in leaf.members(), "the sound report")
    counters = leaf.show("counters")
    assert {name: count for name, count in counters["daemon"].items() if count} == {
        "mld_no_router_alert": 1, "icmpv6_bad_checksum": 1, "ip_fragment": 1, "ip_not_for_us": 1,
        "reload_failed": 1}
    assert counters["protocol"]["cbt_bad_checksum"] == 1
    assert (IPV6.group(2), "member") not in leaf.members()
    assert hosts_wire.packets(ICMPV6, kind=PARAMETER_PROBLEM) == []
