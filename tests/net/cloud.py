"""Routers that are neighbours across routers that know only unicast."""
from cbtnet import wait_equal
from cbtnet.packets import CBT


def attach(router, cloud):
    """With TC it is a mere carrier. A veth runs XDP only on a statement's word."""
    interface = router.on(router.network.link(router, cloud))
    interface.configured = router.network.datapath == "xdp"
    interface.options["passive"] = True
    return interface


def outside(router):
    """The address by which its neighbours know it, and name their links to it."""
    return router.on().address


def pair_up(child, parent, core=None, down="", up=""):
    """`down` holds the options of the parent's statement, and `up` those of the child's."""
    reach = child.family.host_prefix((core or parent).address)
    child.statements.append(f"neighbor {outside(parent)} reaches {reach} {up}")
    parent.statements.append(f"neighbor {outside(child)} {down}")


def hub_and_spokes(net, *names):
    """The hub is the core. Its spokes take turns in the two encapsulations, unlike it."""
    hub, *spokes = routers = net.routers("hub", *names)
    cloud = net.router("cloud", cbt=False)
    for router in routers:
        attach(router, cloud)
    for number, spoke in enumerate(spokes):
        pair_up(spoke, hub, down=f"encap {('ipip', 'cbt')[number % 2]}",
                up=f"encap {('cbt', 'ipip')[number % 2]}")
    net.core(hub)
    return cloud, routers, [net.host(f"at-{router}", router) for router in routers]


def talk(hosts, group):
    """Every host as a sender, and as a member."""
    return [host.sender(group) for host in hosts], [host.join(group) for host in hosts]


def neighbour_row(router, address):
    return next((row for row in router.show("interfaces") if row["name"] == address), {})


def wait_state(router, address, state):
    __tracebackhide__ = True
    wait_equal(lambda: neighbour_row(router, address).get("state"), state,
               f"{router}'s neighbour {address}")


def wrapped(wire, family, **fields):
    """Data in either encapsulation. The data header has version 1, and control messages 2."""
    return wire.packets(family.tunnel, **fields) + [
        packet for packet in wire.packets(CBT, **fields) if packet.payload[0] >> 4 == 1]
