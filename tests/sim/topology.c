/* Draws a connected network: a random tree of links, more links that close cycles, then hosts. */
#include "world.h"

enum {
    LOOPBACK_SUBNET = 255,
    LAST_ROUTER_HOST = 99, /* endpoints are numbered above it */
};

struct port *topology_port_at(const struct link *link, const struct addr *address)
{
    for (int i = 0; i < link->port_count; i++) {
        if (addr_equal(&link->ports[i]->address, address) ||
            addr_equal(&link->ports[i]->global, address))
            return link->ports[i];
    }
    return NULL;
}

const struct port *topology_far_end(const struct port *port)
{
    return port->link->ports[port->link->ports[0] == port];
}

struct addr topology_next_hop(const struct port *from, const struct port *to)
{
    return from->global_next_hops ? to->global : to->address;
}

bool topology_has_members(const struct world *world, const struct link *link, int group)
{
    for_each_endpoint(endpoint, world) {
        if (endpoint->link == link && endpoint->groups >> group & 1)
            return true;
    }
    return false;
}

static struct link *add_link(struct world *world, enum link_kind kind)
{
    struct link *link = &world->links[world->link_count];
    enum family family = world->options.family;
    /* Only a world with many groups has lists long enough to split. */
    bool tiny = world->group_count == MAX_GROUPS && random_chance(world, 60);

    link->index = world->link_count++;
    link->kind = kind;
    link->subnet = address_subnet(family, link->index);
    link->cost = random_chance(world, 60) ? 1 : (unsigned)random_int(world, 2, 5);
    link->mtu = tiny ? address_smallest_mtu(family) : 1500;
    link->latency = 50 + random_time(world, 2 * MILLISECOND);
    link->peer_known =
        kind == LINK_NEIGHBOUR || (kind == LINK_NON_MULTICAST && random_chance(world, 70));
    link->has_link_locals = family == FAMILY_IPV6 && kind != LINK_NEIGHBOUR &&
                            (kind == LINK_BROADCAST || random_chance(world, 70));
    link->serves_hosts = kind == LINK_BROADCAST;
    return link;
}

/* So few, that the same ones recur on other links and in other routers. */
static void add_link_local(struct world *world, struct port *port)
{
    do {
        port->address = address_link_local(random_int(world, 1, MAX_LINK_PORTS));
    } while (topology_port_at(port->link, &port->address));
    port->global_next_hops = random_chance(world, 60);
}

/* Does nothing if the node is on the link already. */
static void attach(struct world *world, struct link *link, int node_index)
{
    struct node *node = &world->nodes[node_index];
    struct port *port = &node->ports[node->port_count];

    for (int i = 0; i < link->port_count; i++) {
        if (link->ports[i]->node == node)
            return;
    }
    *port = (struct port){.node = node, .link = link, .id = (link_id)node->port_count, .up = true};
    do {
        port->address = address_on_subnet(world->options.family, link->index,
                                          random_int(world, 1, LAST_ROUTER_HOST));
    } while (topology_port_at(link, &port->address));
    port->global = port->address;
    if (link->has_link_locals)
        add_link_local(world, port);
    if (link->kind == LINK_NEIGHBOUR)
        cloud_attach(world, port);
    port->preference =
        random_chance(world, 60) ? DEFAULT_PREFERENCE : (uint8_t)random_int(world, 1, 4);
    link->ports[link->port_count++] = port;
    link->serves_hosts &= node->has_mappings;
    node->port_count++;
    world->port_count++;
}

/* Joins two nodes, and on a shared LAN up to three more of those up to `last`. */
static void add_transit_link(struct world *world, int a, int b, int last)
{
    int draw = random_int(world, 0, 9);
    enum link_kind kind = draw < 7   ? LINK_BROADCAST
                          : draw < 9 ? LINK_POINT_TO_POINT
                                     : LINK_NON_MULTICAST;

    if (world->has_cloud && draw >= 3 && random_chance(world, 75) && !cloud_has_pair(world, a, b))
        kind = LINK_NEIGHBOUR;

    struct link *link = add_link(world, kind);

    attach(world, link, a);
    attach(world, link, b);
    for (int more = draw < 5 && kind == LINK_BROADCAST ? random_int(world, 1, MAX_LINK_PORTS - 2)
                                                       : 0;
         more > 0; more--)
        attach(world, link, random_int(world, 0, last));
}

static void add_links(struct world *world)
{
    int last = world->node_count - 1;

    /* A node that has a link is connected to node 0 already. */
    for (int i = 1; i <= last; i++) {
        if (world->nodes[i].port_count == 0)
            add_transit_link(world, i, random_int(world, 0, i - 1), last);
    }
    for (int extra = random_int(world, 0, world->node_count / 2 + 1); extra > 0; extra--) {
        int a = random_int(world, 0, last);

        add_transit_link(world, a, (a + random_int(world, 1, last)) % world->node_count, last);
    }
    for_each_node(node, world) {
        if (node->has_mappings && (node->index == 0 || random_chance(world, 40)))
            attach(world, add_link(world, LINK_BROADCAST), node->index);
    }
}

static void add_nodes(struct world *world)
{
    unsigned unmapped = random_chance(world, 30) ? 30 : 0;

    world->node_count = random_int(world, 3, random_chance(world, 60) ? 6 : MAX_NODES);
    for (int i = 0; i < world->node_count; i++) {
        struct node *node = &world->nodes[i];

        node->world = world;
        node->index = i;
        node->powered = true;
        node->has_mappings = i == 0 || !random_chance(world, unmapped);
        node->lacks_source = world->options.family == FAMILY_IPV6 && random_chance(world, 30);
        node->uses_data_header = random_chance(world, 50);
        world->deadlines[i] = NEVER;
    }
}

static void add_endpoints(struct world *world)
{
    world->endpoint_count = random_int(world, 2, MAX_ENDPOINTS);
    for (int i = 0; i < world->endpoint_count; i++) {
        struct endpoint *endpoint = &world->endpoints[i];

        do {
            endpoint->link = &world->links[random_int(world, 0, world->link_count - 1)];
        } while (!endpoint->link->serves_hosts);
        endpoint->address = address_on_subnet(world->options.family, endpoint->link->index,
                                              LAST_ROUTER_HOST + 1 + i);
        if (endpoint->link->has_link_locals)
            endpoint->address = address_link_local(LAST_ROUTER_HOST + 1 + i);
        endpoint->version = random_int(world, 2, 3);
    }
}

struct addr topology_loopback(const struct node *node)
{
    return address_on_subnet(node->world->options.family, LOOPBACK_SUBNET, node->index + 1);
}

static void add_cores(struct world *world)
{
    int first = random_int(world, 0, world->node_count - 1);
    int stride = random_int(world, 1, (world->node_count - 1) / 2);

    world->core_count = random_int(world, 1, MAX_CORES);
    for (int i = 0; i < world->core_count; i++) {
        struct core *core = &world->cores[i];

        core->node = &world->nodes[(first + i * stride) % world->node_count];
        core->address = topology_loopback(core->node);

        struct port *port = &core->node->ports[random_int(world, 0, core->node->port_count - 1)];

        if (random_chance(world, 40) && port->link->kind != LINK_NEIGHBOUR) {
            core->port = port;
            core->address = core->port->global;
        }
    }
    for (int group = 0; group < world->group_count; group++) {
        world->groups[group] = address_of_group(world->options.family, group);
        /* A list fills up only if most of its groups share a parent. */
        if (group < 4)
            world->core_of[group] = random_int(world, 0, world->core_count - 1);
    }
}

void topology_generate(struct world *world)
{
    world->group_count = random_chance(world, 4) ? MAX_GROUPS : random_int(world, 1, 3);
    world->multipath = random_chance(world, 70);
    add_nodes(world);
    add_links(world);
    add_endpoints(world);
    add_cores(world);
    routing_compute(world);
    for_each_node(node, world) {
        memcpy(node->routes, node->shortest, sizeof(node->routes));
        memcpy(node->core_of, world->core_of, sizeof(node->core_of));
    }
}
