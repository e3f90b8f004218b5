"""One tree over many kinds of device, with and without Ethernet headers, at default offloads."""
import glob

import pytest

from cbtnet import check_delivery, converge, measure
from cbtnet.devices import Bond, Bridge, Gre, Macvlan, Tun, Vlan, Vxlan, WireGuard
from cbtnet.traffic import assert_exact
from scene import fragmentable, share_of_xdp, wait_for_fast_path


def stack(net, kind, one, other):
    name = kind.__name__.lower()
    if kind is Tun:
        return net.link_of(kind, name, one, other)
    below = net.link(one, other, name=f"{name}-port", cost=100)
    for interface in below.interfaces:
        interface.configured = False
    return net.link_of(kind, name, one, other, over=below)


def check_all_shapes(family, group, routers, hosts, count):
    """From every host to every other: small, with options, full-size, and already fragmented."""
    receivers = [host.join(group, link) for host, link in hosts]
    converge([host.sender(group, link) for host, link in hosts], receivers)
    for size, options in (64, False), (64, True), (family.udp_payload(1500), False), (4000, True):
        senders = [fragmentable(host, group, receivers, size, link) for host, link in hosts]
        for sender in senders:
            family.set_options(sender.socket, options)
        before = [router.drops() for router in routers]
        assert_exact(measure(senders, receivers, count))
        assert [router.drops() for router in routers] == before
        assert {receiver.size for receiver in receivers} == {size}


def check_mixed_tree(net, family, group, between_routers, to_hosts, count):
    """A row of routers, and hosts on the second, which so copies from each kind to each other."""
    routers = net.routers(*(f"r{number}" for number in range(len(between_routers) + 1)))
    for kind, upper, lower in zip(between_routers, routers, routers[1:]):
        stack(net, kind, upper, lower)
    net.core(routers[0])
    # Smaller than the tunnels, so that what arrives over those is fragmented too.
    hosts = [(host, host.link) for host in (net.host("first", routers[0], mtu=1280),
                                            net.host("last", routers[-1], mtu=1280))]
    for kind in to_hosts:
        host = net.host(f"on-{kind.__name__}")
        hosts.append((host, stack(net, kind, routers[1], host)))
    outsider = net.host("outsider", routers[-1])
    net.start()

    # The core's host alone is a member, so this crosses the devices in a tunnel.
    receiver = hosts[0][0].join(group)
    sender = outsider.sender(group, size=family.udp_payload(1500))
    check_delivery([sender], [receiver], count)
    assert routers[-1].counter("encapsulated") > count
    receiver.leave()

    check_all_shapes(family, group, routers, hosts, count)
    for router in routers:
        assert router.counter("drop_output_failed") == 0
        assert router.counter("drop_too_big") == 0 or not family.routers_fragment
        assert {row["datapath"] for row in router.show("interfaces")} == {"tc"}


def test_tree_over_tun_vxlan_macvlan_and_a_bridge(auto_net, family, group):
    check_mixed_tree(auto_net, family, group, [Tun, Vxlan], [Macvlan, Bridge], 10)


@pytest.mark.vm
@pytest.mark.vm_only
def test_tree_over_gre_wireguard_and_a_bond(auto_net, family, group):
    check_mixed_tree(auto_net, family, group, [Gre, WireGuard], [Bond], 3)


def check_vlans(router, port, vlans, receiver):
    """The last VLAN is not configured."""
    trunk, group = port.nodes[1], receiver.group
    *served, stranger = [port, *vlans]
    links = {link: trunk.sender(group, link) for link in served}
    converge(list(links.values()), [receiver])
    for link, sender in links.items():
        before = [router.traffic(each)["in_packets"] for each in served]
        # With the untagged link's address, only the tag tells this sender from a lawful one.
        intruder = trunk.sender(group, stranger)
        intruder.socket.bind((trunk.on(port).address, 0))
        burst = intruder.emit(5)
        assert_exact(measure([sender], [receiver], 9))
        assert not receiver.copies(burst)
        assert ([router.traffic(each)["in_packets"] - count for each, count in zip(served, before)]
                == [10 * (each is link) for each in served])

    wires = {link: trunk.on(link).capture() for link in vlans}
    member, sender = trunk.join(group, vlans[0]), receiver.node.sender(group)
    trunk.join(group, stranger)
    check_delivery([sender], [member], 9)
    assert [link for link in vlans if wires[link].packets(source=sender.node.address)] == vlans[:1]


@pytest.mark.vm
@pytest.mark.vm_only
@pytest.mark.real_driver
def test_vlans_and_other_xdp_programs_share_ports(auto_net, family):
    """XDP sees virtio's tags in the frame. A veth strips them, and leaves them beside it for TC."""
    net, router = auto_net, auto_net.router("router")
    net.core(router)
    member, taken, trunks = net.host("member"), net.host("taken"), []
    net.cable(router, member, "member")
    net.cable(router, taken, "taken")
    for name, connect in (("virtio", net.cable), ("veth", net.link)):
        host = net.host(name)
        port = connect(router, host, name)
        vlans = [net.link_of(Vlan, f"{name}.{tag}", router, host, over=port, tag=tag)
                 for tag in (10, 20, 30)]
        router.on(vlans[-1]).configured = False
        trunks.append((port, vlans))
    net.build()
    blocked, free = family.group(1), family.group(2)
    router.run("xdp-filter", "load", "--mode", "native", "--features", family.name, "virtio")
    # The NICs outlive the test, and would keep the programs.
    router.on_close(lambda: router.run("xdp-filter", "unload", "virtio"))
    router.on_close(lambda: router.ip("link set taken xdpdrv off"))
    router.run("xdp-filter", "ip", blocked)
    router.ip("link set taken xdpdrv obj "
              f"{glob.glob('/usr/lib/*/bpf/xsk_def_xdp_prog.o')[0]} sec xdp")
    net.start()

    port = trunks[0][0]
    assert router.interface_status(port)["datapath"] == "xdp"
    receiver, denied = member.join(free), member.join(blocked)
    sender = port.nodes[1].sender(free)
    converge([sender, taken.sender(free), taken.sender(blocked)], [receiver, denied])
    wait_for_fast_path(router, sender, [receiver])
    burst = port.nodes[1].sender(blocked).emit(5)
    assert share_of_xdp(router, sender, [receiver], 20) == 1
    assert not denied.copies(burst)
    status = router.interface_status(taken.link)
    assert status["datapath"] == "tc" and "another XDP program" in status["datapath_reason"]

    for number, trunk in enumerate(trunks, 3):
        check_vlans(router, *trunk, member.join(family.group(number)))

    router.stop()
    programs = router.run("xdp-loader", "status", "virtio")
    assert "xdpfilt" in programs and "cbt_xdp" not in programs
