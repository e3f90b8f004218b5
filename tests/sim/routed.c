/*
 * Carries routed control messages. Nodes hold routes only to the cores, so any other address is
 * reached if a chain of working links leads there.
 */
#include "world.h"

static struct node *owner_of(struct world *world, const struct addr *address)
{
    for_each_node(node, world) {
        struct addr loopback = topology_loopback(node);

        if (addr_equal(&loopback, address))
            return node;
        for_each_in(port, node->ports, node->port_count) {
            if (port->up && addr_equal(&port->global, address))
                return node;
        }
    }
    return NULL;
}

static bool reaches(struct node *from, const struct node *to, const struct addr *address)
{
    struct world *world = from->world;

    for (int core = 0; core < world->core_count; core++) {
        if (addr_equal(&world->cores[core].address, address))
            return routing_reaches(from, core);
    }
    return routing_connects(from, to);
}

static void arrive(struct world *world, const struct event *event)
{
    world->packets_in_flight--;
    if (event->node->router)
        node_receive_routed(event->node, &event->packet);
}

void routed_carry(struct node *from, const struct control_packet *packet)
{
    struct world *world = from->world;
    const struct weather *weather = &world->weather;
    struct node *to = owner_of(world, &packet->destination);
    bool lost =
        !to || !reaches(from, to, &packet->destination) || random_chance(world, weather->loss);

    if (weather->isolated_loss && cbt_is_keepalive(packet->data[0] & 0x0f) &&
        world->now >= weather->probes_spared_until && random_chance(world, 15)) {
        world->weather.probes_spared_until = world->now + world->intervals.core_timeout;
        lost = true;
    }
    trace(world, NO_GROUP, "R%d routes %s to %s%s", from->index,
          cbt_type_name(packet->data[0] & 0x0f), addr_text(&packet->destination).text,
          lost ? ": LOST" : "");
    if (packet->size > MAX_PAYLOAD)
        fail(world, NO_GROUP, "R%d routed a message of %zu bytes", from->index, packet->size);
    if (lost || world->failed)
        return;
    for (int copies = random_chance(world, weather->duplication) ? 2 : 1; copies > 0; copies--) {
        bool late = random_chance(world, weather->delay);
        struct event *event = queue_add(
            world, MILLISECOND + (late ? random_time(world, weather->longest_delay) : 0), arrive);

        event->node = to;
        event->packet = *packet;
        event->packet.data = memcpy(event->payload, packet->data, packet->size);
        world->packets_in_flight++;
    }
}
