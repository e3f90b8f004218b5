/*
 * Neighbours across a network that carries only unicast. Each pair has a link of its own, but a
 * node has one address in the cloud and one carrier, which may be a native link too.
 */
#include "world.h"

enum {
    FIRST_CLOUD_SUBNET = 200,
    MOST_CLOUD_HOPS = 30,
};

bool cloud_has_pair(const struct world *world, int a, int b)
{
    for_each_in(port, world->nodes[a].ports, world->nodes[a].port_count) {
        if (port->link->kind == LINK_NEIGHBOUR && topology_far_end(port)->node->index == b)
            return true;
    }
    return false;
}

const struct port *cloud_neighbour_at(const struct node *node, const struct addr *address)
{
    for_each_in(port, node->ports, node->carrier ? node->port_count : 0) {
        if (port->link->kind == LINK_NEIGHBOUR && port->up &&
            addr_equal(&topology_far_end(port)->address, address))
            return port;
    }
    return NULL;
}

/* Without a native carrier, the node's first neighbour stands for the interface. */
void cloud_attach(struct world *world, struct port *port)
{
    struct node *node = port->node;

    if (!node->carrier) {
        bool is_native = node->ports[0].link->kind == LINK_BROADCAST && random_chance(world, 50);

        node->carrier = is_native ? &node->ports[0] : port;
        port->global =
            address_on_subnet(world->options.family, FIRST_CLOUD_SUBNET + node->index, 1);
    }
    port->address = port->global = node->carrier->global;
}

/* The far ends are not told. */
void cloud_follow_carrier(const struct port *carrier)
{
    struct node *node = carrier->node;

    for_each_in(port, node->ports, carrier == node->carrier ? node->port_count : 0) {
        if (port->link->kind == LINK_NEIGHBOUR)
            node_set_port(port, carrier->up);
    }
}

/* A `reaches` prefix is written for the network as it was built, and is never withdrawn. */
void cloud_write_reaches(struct world *world)
{
    for_each_node(node, world) {
        for (int core = 0; core < world->core_count; core++) {
            const struct paths *paths = &node->shortest[core];

            if (paths->count > 0 && paths->via[0].out->link->kind == LINK_NEIGHBOUR &&
                random_chance(world, 50))
                node->reaches[core] = (struct paths){1, {paths->via[0]}};
        }
    }
}

void cloud_cross(struct world *world, const struct port *from, struct control_packet *packet)
{
    packet->ttl = (uint8_t)(packet->ttl - from->link->index % MOST_CLOUD_HOPS);
    if (!router_is_for_neighbour(packet))
        fail(world, NO_GROUP, "R%d's message on L%d would be taken for a routed one",
             from->node->index, from->link->index);
}
