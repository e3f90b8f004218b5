"""The tunnels of a cbtd contender: a non-member sender's, and branches to neighbours.

    upstream --in-- router --out1-- sink -- leaf0 .. leaf3

`upstream` and the leaves are the router's neighbours. The sink routes their control packets and
takes the data. It is also the member on each leaf's link.
"""
from cbtnet import wait_equal
from contenders import FAR_CORE, OWN_CORE, SMALL, Trial

LEAVES = 4
# From TUNNELLED on, two groups have a core that the router reaches through `upstream`'s tunnel.
TO_ONE, TO_ALL, TUNNELLED = 32, 33, 64
THROUGH, LEAVING = TUNNELLED, TUNNELLED + 1
SECOND_CORE = 200


def choose_wrapping(contender, wrapping):
    router = contender.router
    router.statements = [each for each in router.statements if not each.startswith("encap ")]
    router.statements.append(f"encap {wrapping}")
    router.reload()


def arriving(contender, wrapping, source, number, core, on_tree):
    family = contender.family
    return contender.to_router(family.tunnelled(
        wrapping, source, contender.router.address, family.group(number), SMALL, core, on_tree))


def sender_trials(contender, wrapping):
    return {
        "encapsulate": Trial(contender, contender.multicast(FAR_CORE, SMALL),
                             tunnels=[(wrapping, contender.sink.address)]),
        "decapsulate": Trial(contender, arriving(contender, wrapping, contender.source, OWN_CORE,
                                                 contender.router.address, on_tree=False)),
    }


def add_neighbours(contender, count=LEAVES):
    net, family, router = contender.net, contender.family, contender.router
    upstream, sink = contender.upstream, contender.sink
    leaves = contender.leaves = net.routers(*(f"leaf{number}" for number in range(count)))
    core = family.loopback(SECOND_CORE)
    upstream.ip(f"address add {family.host_prefix(core)} dev lo")
    net.cores.append(f"core {core} group {family.group_range(TUNNELLED, 1)}")

    # A neighbour reaches its own address, so `upstream` cannot use that of the native trees' core.
    upstream.statements.append(f"neighbor {router.address} source {core}")
    router.statements += [f"neighbor {address} source {router.address}"
                          for address in (core, *(leaf.address for leaf in leaves))]
    for leaf in leaves:
        net.link(sink, leaf, name=leaf.name)
        leaf.statements.append(f"family {family}")
        leaf.statements.append(f"neighbor {router.address} source {leaf.address} "
                               f"reaches {family.host_prefix(core)} "
                               f"reaches {family.host_prefix(upstream.address)}")
    router.route_overrides[family.host_prefix(core)] = contender.feed.as_next_hop()
    net.start()
    upstream.reload()
    router.reload()
    for number, parent, members in ((TO_ONE, contender.input.name, leaves[:1]),
                                    (TO_ALL, contender.input.name, leaves),
                                    (THROUGH, core, leaves[:1])):
        group = family.group(number)
        contender.joined.append(group)
        for leaf in members:
            family.join(sink.udp_socket(), group, sink.on(leaf.on().link))
        wait_equal(lambda: router.branch(group), (parent, {leaf.address for leaf in members}),
                   f"the tree of {group}")
    contender.join(LEAVING, 1, core)


def neighbour_trials(contender, wrapping):
    def from_parent(number):
        core = contender.family.loopback(SECOND_CORE)
        return arriving(contender, wrapping, core, number, core, on_tree=True)

    tunnels = [(wrapping, leaf.address) for leaf in contender.leaves]
    return {
        "transit": Trial(contender, from_parent(THROUGH), tunnels=tunnels[:1]),
        "to-neighbour": Trial(contender, contender.multicast(TO_ONE, SMALL), tunnels=tunnels[:1]),
        "from-neighbour": Trial(contender, from_parent(LEAVING)),
        # TC makes these copies under either hook, and an XDP sink would copy each again.
        "several": Trial(contender, contender.multicast(TO_ALL, SMALL), tunnels=tunnels, sink="tc"),
    }
