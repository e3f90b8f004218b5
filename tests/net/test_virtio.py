"""XDP on a real driver, chosen by `datapath auto`, with every device left at its defaults."""
import pytest

from cbtnet import check_delivery, converge, wait_equal
from scene import share_of_xdp, wait_for_fast_path

pytestmark = [pytest.mark.vm, pytest.mark.vm_only]

# More than a virtio ring holds, so that the driver has to reclaim what XDP sent.
PACKETS = 300
JUMBO_MTU = 9000


def cabled_star(net, *names):
    router, hosts = net.router("router"), [net.host(name) for name in names]
    net.core(router)
    for host in hosts:
        net.cable(router, host, host.name)
    return router, *hosts


def datapaths(router):
    return {row["name"]: row["datapath"] for row in router.show("interfaces")}


@pytest.mark.real_driver
def test_auto_forwards_by_xdp_on_virtio(auto_net, family, group):
    router, source, *hosts = cabled_star(auto_net, "source", "one", "two", "three")
    container = auto_net.host("container", router)
    auto_net.start()
    assert datapaths(router) == {"source": "xdp", "one": "xdp", "two": "xdp", "three": "xdp",
                                 "container": "tc"}
    small, full = source.sender(group), source.sender(group, size=family.udp_payload(1500))

    receivers = []
    for host in hosts:
        receivers.append(host.join(group))
        converge([small], receivers)
        wait_for_fast_path(router, small, receivers)
        assert share_of_xdp(router, small, receivers, PACKETS) == 1
        assert share_of_xdp(router, full, receivers, 20) == 1
    assert {receiver.ttl for receiver in receivers} == {31}

    # A veth's sender leaves its checksums unfinished, and its receiver takes no XDP frames.
    assert "tx-checksumming: on" in container.run("ethtool", "-k", "container")
    check_delivery([container.sender(group)], receivers)
    receivers.append(container.join(group))
    converge([small], receivers)
    assert share_of_xdp(router, small, receivers, 50) == 0


@pytest.mark.real_driver
def test_jumbo_frames_arrive_after_the_mtu_grows(auto_net, family, group):
    """virtio lets the MTU outgrow an attached XDP program, and then drops the large frames."""
    router, source, member = cabled_star(auto_net, "source", "member")
    auto_net.start()
    receiver = member.join(group)
    assert datapaths(router) == {"source": "xdp", "member": "xdp"}

    def set_mtu(mtu):
        for node in (router, source, member):
            node.ip(*(f"link set {name} mtu {mtu}" for name in node.interfaces))

    set_mtu(JUMBO_MTU)
    check_delivery([source.sender(group, size=family.udp_payload(JUMBO_MTU))], [receiver])
    assert datapaths(router) == {"source": "tc", "member": "tc"}

    set_mtu(1500)
    wait_equal(lambda: datapaths(router), {"source": "xdp", "member": "xdp"}, "the datapaths")
    assert share_of_xdp(router, source.sender(group), [receiver], 50) == 1
