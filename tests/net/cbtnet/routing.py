"""Shortest-path static routes. Among equal paths, the router created first wins."""
import heapq


def next_hops(routers, origins):
    """Maps each router that can reach one of `origins` to its neighbour's interface on the way."""
    hops = {}
    queue = [(0, routers.index(origin), 0, 0, None) for origin in origins]
    heapq.heapify(queue)
    while queue:
        distance, position, _, _, hop = heapq.heappop(queue)
        router = routers[position]
        if router in hops:
            continue
        hops[router] = hop
        for interface in router.interfaces.values():
            link = interface.link
            for neighbour in link.nodes:
                if link.up and neighbour.forwards and neighbour not in hops:
                    heapq.heappush(queue, (distance + link.cost, routers.index(neighbour),
                                           position, link.number, interface))
    return {router: hop for router, hop in hops.items() if hop}


def routing_tables(nodes, links, families):
    """Maps each node to {prefix: next hop}. A host uses the first router of its first link."""
    routers = [node for node in nodes if node.forwards]
    tables = {node: {} for node in nodes}
    for family in families:
        destinations = {family.host_prefix(router.address_in(family)): [router]
                        for router in routers}
        destinations.update({family.prefix(link.number): [each for each in link.nodes
                                                          if each.forwards]
                             for link in links if link.up})
        for prefix, origins in destinations.items():
            for router, hop in next_hops(routers, origins).items():
                tables[router][prefix] = hop.as_next_hop(family)
    for node in nodes:
        if node.forwards:
            merged = {**tables[node], **node.route_overrides}
            tables[node] = {prefix: hop for prefix, hop in merged.items() if hop}
        elif node.interfaces and node.link.up:
            gateways = [each for each in node.link.interfaces if each.node.forwards]
            tables[node] = {family.default_route: gateway.as_next_hop(family)
                            for gateway in gateways[:1] for family in families}
    return tables
