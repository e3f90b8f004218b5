"""cbtd takes what it is given and harms nothing else, while it runs and when it ends."""
import json
import socket

from cbtnet import check_delivery, measure, scaled, wait_equal
from cbtnet.membership import Mld
from cbtnet.packets import CBT, ICMPV6, UDP, Cbt
from cbtnet.system import run
from cbtnet.traffic import PORT, assert_exact, receive
from scene import chain


def test_unicast_is_forwarded_and_delivered(net, family):
    router, source, member = chain(net, "router")
    net.start()
    for node in (member, router):
        listener = node.socket(family.domain, socket.SOCK_STREAM)
        listener.bind((node.address, PORT))
        listener.listen()
        client = source.socket(family.domain, socket.SOCK_STREAM)
        client.settimeout(scaled(10))
        client.connect((node.address, PORT))
        text = bytes(range(256)) * 40
        client.sendall(text)
        with listener.accept()[0] as connection:
            assert connection.recv(len(text), socket.MSG_WAITALL) == text

        listener = node.udp_socket()
        listener.bind((node.address, PORT))
        source.udp_socket().sendto(b"plain", (node.address, PORT))
        assert receive(listener) == b"plain"
    assert set(router.drops().values()) == {0}


def test_routers_own_listeners_still_hear_their_link(net, family, group):
    router, source, member = chain(net, "router")
    net.start()
    receiver = member.join(group)
    check_delivery([source.sender(group)], [receiver])

    unrouted = [family.link_local_group, family.group(2)]
    listeners = [router.join(each, source.link) for each in (group, *unrouted)]
    check_delivery([source.sender(each) for each in (group, *unrouted)], [receiver, *listeners])
    check_delivery([source.sender(group, ttl=1)], listeners)


def tc_filters(router, name):
    return json.loads(router.run("tc", "-json", "filter", "show", "dev", name, "ingress") or "[]")


def xdp_programs(router):
    return {link["ifname"] for link in json.loads(router.run("ip", "-json", "link"))
            if "xdp" in link}


def test_unnamed_interface_is_left_alone(net, family, group):
    router, source, member = chain(net, "router")
    stranger = net.host("stranger", router)
    router.on(stranger.link).configured = False
    net.build()
    wire = stranger.on().capture()
    net.start()
    stranger.join(group)
    sender, receiver = source.sender(group), member.join(group)
    check_delivery([sender], [receiver])

    burst = stranger.sender(group).emit(10)
    assert_exact(measure([sender], [receiver]))
    assert not receiver.copies(burst)
    # In IPv6 the router's kernel finds neighbours and reports its own groups.
    assert [packet for packet in wire.packets(source_mac=router.on(stranger.link).mac)
            if packet.protocol != ICMPV6 and packet.kind != Mld.V2_REPORT] == []
    assert wire.packets(family.membership.protocol, source=stranger.on().link_address)
    assert router.members() == {(group, "member")}
    assert tc_filters(router, "stranger") == [] and "stranger" not in xdp_programs(router)


def test_filters_of_other_programs_stay_and_still_run(net, family, group):
    router, source, member = chain(net, "router")
    monitor = net.host("monitor", router)
    router.on(monitor.link).configured = False
    net.build()
    router.run("tc", "-batch", "-", stdin="qdisc add dev source clsact\n" + "".join(
        f"filter add dev source ingress pref {priority} protocol {family.tc} u32 "
        f"match {family.nft} dport {port} 0xffff action mirred egress mirror dev monitor\n"
        for priority, port in ((1, 7), (60000, 9))))

    def listing():
        return router.run("tc", "filter", "show", "dev", "source", "ingress")

    before = listing()
    wire = monitor.on().capture()
    net.start()
    check_delivery([source.sender(group)], [member.join(group)])
    for port in (7, 9):
        source.udp_socket().sendto(b"mirror me", (member.address, port))
    wire.wait(UDP, count=2, destination=member.address)

    router.stop()
    assert listing() == before


def test_pinned_maps_are_readable_with_bpftool(net, family, group):
    router, source, member = chain(net, "router")
    net.start()
    check_delivery([source.sender(group)], [member.join(group)])

    def dump(name):
        return json.loads(run("bpftool", "--json", "map", "dump", "pinned",
                              router.daemon.pin_dir / f"{name}_{family.name}"))

    entry, = dump("groups")
    assert family.pack(group) in bytes(int(byte, 16) for byte in entry["key"])
    for row in (entry, *dump("cores")):
        assert all(isinstance(row["formatted"][part], dict) for part in ("key", "value"))


def test_sigterm_leaves_the_trees_detaches_and_unpins(net, group):
    core, middle, leaf, source, member = chain(net, "core", "middle", "leaf")
    net.start()
    check_delivery([source.sender(group)], [member.join(group)])
    assert tc_filters(middle, "core-middle") and list(middle.daemon.pin_dir.iterdir())
    assert xdp_programs(middle) == (set(middle.interfaces) if net.datapath == "xdp" else set())
    above, below = core.on(net.links["core-middle"]).capture(), leaf.on().capture()

    middle.stop()
    above.wait(CBT, kind=Cbt.QUIT)
    below.wait(CBT, kind=Cbt.FLUSH)
    wait_equal(lambda: net.tree(group), {}, "the tree")
    assert [tc_filters(middle, name) for name in middle.interfaces] == [[], []]
    assert xdp_programs(middle) == set()
    assert not middle.daemon.pin_dir.exists() and not middle.daemon.socket.exists()
