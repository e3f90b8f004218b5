"""Service discovery in an anycast range: one server answers each request, and it is the nearest."""
import collections
import select
import signal
import time

import pytest

from cbtnet import check_delivery, scaled, wait_equal, wait_until
from cbtnet.traffic import HEADER, PROBE_PATIENCE, new_burst
from test_restart import PATIENT

REQUESTS = 20


class Service:
    """Servers answer every request that they hear, with their names, by unicast."""

    def __init__(self, group):
        self.group = group
        self.servers = {}
        # By burst, so that a late second answer is found too.
        self.answers = collections.defaultdict(list)
        self.checked = {}
        self.clients = {}
        self.mouths = {}

    def serve(self, node, link=None):
        self.servers[node.name] = node.join(self.group, link)
        self.mouths[node.name] = node.udp_socket()

    def leave(self, node):
        self.servers.pop(node.name).leave()

    def _pump(self, timeout):
        sockets = {server.socket: name for name, server in self.servers.items()}
        clients = [client.socket for client in self.clients.values()]
        for ready in select.select([*sockets, *clients], [], [], timeout)[0]:
            data, peer = ready.recvfrom(2048)
            if ready in sockets:
                name = sockets[ready]
                self.mouths[name].sendto(data[:HEADER.size] + name.encode(), peer)
            else:
                burst, number = HEADER.unpack_from(data)
                self.answers[burst].append((number, data[HEADER.size:].decode()))

    def _ask(self, node, count, names, patience):
        if node not in self.clients:
            self.clients[node] = node.sender(self.group)
        burst, deadline = new_burst(), time.monotonic() + scaled(patience)
        expected = sorted((number, name) for number in range(count) for name in names)
        self.clients[node].send(burst, range(count))
        while len(self.answers[burst]) < len(expected) and time.monotonic() < deadline:
            self._pump(scaled(0.01))
        assert sorted(self.answers[burst]) == expected, f"the answers to {node}"
        return burst, expected

    def expect(self, answering):
        """{client: servers}. Once the network has converged, there is no second try."""
        for client, servers in answering.items():
            names = [server.name for server in servers]
            wait_until(lambda: all(self._ask(client, 1, names, PROBE_PATIENCE) for _ in range(3)),
                       f"{names} to answer {client}")
        self.checked.update(self._ask(client, REQUESTS, [server.name for server in servers], 5)
                            for client, servers in answering.items())
        for client, servers in answering.items():
            self._ask(client, 1, [server.name for server in servers], 5)
        assert {burst: sorted(self.answers[burst]) for burst in self.checked} == self.checked


def anycast_core(net, router):
    net.cores.append(f"core {router.address} group {net.family.group_range(0, 8)} anycast")


def findings(router, *question):
    return {row["reason"]: row for row in router.daemon.ask(" ".join(["why", *question]))}


@pytest.mark.needs_tc
def test_nearest_of_three_servers_answers_and_another_once_it_leaves(net, group):
    """core - hub - leaf - edge, with a client at each and a server at all but the last."""
    core, hub, leaf, edge = routers = net.routers("core", "hub", "leaf", "edge")
    for upper, lower in zip(routers, routers[1:]):
        net.link(upper, lower)
    clients = [net.host(f"at-{router}", router) for router in routers]
    top, middle, low = (net.host(name, router)
                        for name, router in zip(["top", "middle", "low"], routers))
    anycast_core(net, core)
    net.start()
    service = Service(group)

    def expect(*servers):
        service.expect({client: [server] for client, server in zip(clients, servers)})

    for server in top, middle, low:
        service.serve(server)
    expect(top, middle, low, low)
    assert edge.show("groups") == [] and core.counter("decapsulated") == 0
    assert (hub.group(group)["anycast"], hub.group(group)["anycast_output"]) == (True, "middle")
    assert "(anycast to middle)" in hub.daemon.ctl("show", "groups")
    assert "(anycast)" in edge.daemon.ctl("show", "cores")
    assert findings(hub, group)["anycast"]["interface"] == "middle"
    assert "anycast-standby" in findings(hub, group, "hub-leaf")
    assert findings(edge, group)["anycast"]["interface"] is None
    assert "CBT data header" in findings(edge, group)["tunnelled"]["text"]

    service.leave(low)
    expect(top, middle, middle, middle)
    service.leave(middle)
    expect(top, top, top, top)
    service.serve(low)
    service.leave(top)
    expect(low, low, low, low)


@pytest.mark.needs_tc
def test_choice_lasts_through_a_newcomer_a_restart_and_reloads(net, group):
    net.timers.update(PATIENT)
    router = net.router("router")
    client, early, late, spare = (net.host(name, router)
                                  for name in ("client", "early", "late", "spare"))
    anycast_core(net, router)
    net.start()
    service = Service(group)
    service.serve(late)
    service.expect({client: [late]})
    service.serve(early)
    wait_equal(lambda: router.branch(group), (None, {"early", "late"}), "both servers")
    router.daemon.process.send_signal(signal.SIGUSR2)
    router.daemon.wait_exit()
    router.start()
    service.expect({client: [late]})

    router.cores = [net.cores[0].removesuffix(" anycast")]
    router.reload()
    check_delivery([client.sender(group)], list(service.servers.values()))
    router.cores = None
    router.reload()
    service.expect({client: [early]})

    service.leave(early)
    service.leave(late)
    service.serve(router, spare.link)
    service.expect({client: [router], spare: [router]})


@pytest.mark.needs_tc
def test_shared_lan(net, group):
    """The core and two routers below share a LAN, with a client and a host that may serve."""
    core, left, right = net.routers("core", "left", "right")
    lan = net.lan("lan", core, left, right)
    lan.prefer(core)
    inside, nearby = net.host("inside", lan), net.host("nearby", lan)
    outside, one, other = net.host("outside", core), net.host("one", left), net.host("other", right)
    anycast_core(net, core)
    net.start()
    service = Service(group)
    service.serve(one)
    service.expect({inside: [one], outside: [one]})
    # The stated limit: each router below hears the LAN, and none knows of the others.
    service.serve(other)
    service.expect({inside: [one, other], outside: [one, other]})
    service.serve(nearby)
    service.expect({inside: [nearby], outside: [nearby]})
    assert all(router.counter("anycast_heard") >= REQUESTS for router in (core, left, right))


@pytest.mark.needs_tc
def test_branches_that_are_neighbours(net, group):
    """Two sites and an off-tree client hang from the core across a router without CBT."""
    core, east, west, idle = net.routers("core", "east", "west", "idle")
    cloud = net.router("cloud", cbt=False)
    for router in core, east, west, idle:
        net.link(router, cloud)
    for site, encapsulation in (east, "ipip"), (west, "cbt"), (idle, "ipip"):
        for near, far in (core, site), (site, core):
            near.statements.append(
                f"neighbor {far.address} source {near.address} encap {encapsulation}")
    central, eastern, remote = (net.host(f"at-{each}", each) for each in (core, east, idle))
    first, second = net.host("first", east), net.host("second", west)
    anycast_core(net, core)
    net.start()
    service = Service(group)
    service.serve(second)
    service.expect({central: [second], eastern: [second], remote: [second]})
    service.serve(first)
    wait_equal(lambda: core.branch(group), (None, {east.address, west.address}), "both sites")
    service.expect({central: [second], eastern: [first], remote: [second]})
    assert core.group(group)["anycast_output"] == west.address
    assert findings(core, group)["anycast"]["interface"] == west.address
    service.leave(second)
    service.expect({central: [first], eastern: [first], remote: [first]})
