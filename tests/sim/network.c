/* Carries control packets across a link, and loses, delays or repeats them for each receiver. */
#include "world.h"

#include <stdio.h>

struct transmission {
    struct link *link;
    const struct port *from;
    const struct control_packet *packet;
};

static void arrive(struct world *world, const struct event *event)
{
    world->packets_in_flight--;
    if (event->endpoint)
        endpoint_receive(world, event->endpoint, &event->packet);
    else if (port_active(event->port))
        node_receive(event->port, &event->packet);
}

/* Each protocol must survive one loss, but not the loss of two periodic messages in a row. */
static bool suffers_isolated_loss(struct world *world, const struct transmission *sent)
{
    const struct intervals *t = &world->intervals;
    enum control_protocol protocol = sent->packet->protocol;
    usec_t *link_spared_until = &sent->link->spared_until[protocol];

    if (world->now < world->weather.spared_until || world->now < *link_spared_until ||
        !random_chance(world, 15))
        return false;
    world->weather.spared_until = world->now + t->join_timeout;
    /* A flood crosses many links, so losses on any two of them would be two in a row. */
    if (protocol == CONTROL_CBT && (sent->packet->data[0] & 0x0f) == CBT_BOOTSTRAP)
        world->weather.spared_until = world->now + t->bootstrap * 5 / 2;
    *link_spared_until = world->now + (protocol == CONTROL_CBT ? t->echo : t->query) * 5 / 2;
    return true;
}

/* A delay of NEVER is a loss. */
static void trace_fate(const struct world *world, const struct transmission *sent,
                       const struct port *port, const char *what, usec_t delay)
{
    char receiver[16] = "a host";
    char fate[80];

    if (!world->options.trace)
        return;
    if (port)
        snprintf(receiver, sizeof(receiver), "R%d", port->node->index);
    if (delay == NEVER)
        snprintf(fate, sizeof(fate), "  %s for %s:", what, receiver);
    else
        snprintf(fate, sizeof(fate), "  %s for %s, due %.6f:", what, receiver,
                 (double)(world->now + delay) / SECOND);
    trace_packet(world, sent->link, sent->from, sent->packet, fate);
}

/* The receiver is either a port or an endpoint. */
static void carry(struct world *world, const struct transmission *sent, struct port *port,
                  struct endpoint *endpoint)
{
    const struct weather *weather = &world->weather;

    if (random_chance(world, weather->loss) ||
        (weather->isolated_loss && suffers_isolated_loss(world, sent))) {
        trace_fate(world, sent, port, "LOST", NEVER);
        return;
    }

    int copies = random_chance(world, weather->duplication) ? 2 : 1;

    for (int copy = 0; copy < copies; copy++) {
        usec_t delay = sent->link->latency;

        if (copy > 0 || random_chance(world, weather->delay)) {
            delay += random_time(world, weather->longest_delay);
            trace_fate(world, sent, port, copy > 0 ? "REPEATED" : "DELAYED", delay);
        }

        struct event *event = queue_add(world, delay, arrive);

        event->port = port;
        event->endpoint = endpoint;
        event->packet = *sent->packet;
        event->packet.link = port ? port->id : LINK_NONE;
        event->packet.data = memcpy(event->payload, sent->packet->data, sent->packet->size);
        if (sent->link->kind == LINK_NEIGHBOUR)
            cloud_cross(world, sent->from, &event->packet);
        else
            event->packet.ttl = 1;
        world->packets_in_flight++;
    }
}

void network_send(struct world *world, struct link *link, const struct port *from, bool side,
                  const struct control_packet *packet)
{
    const struct transmission sent = {link, from, packet};
    bool multicast = addr_is_multicast(&packet->destination);

    trace_packet(world, link, from, packet, "sent");
    if (multicast && link->kind == LINK_NON_MULTICAST)
        return;
    for (int i = 0; i < link->port_count; i++) {
        struct port *port = link->ports[i];

        if (port != from && port_active(port) && port->side == side &&
            (multicast || port == topology_port_at(link, &packet->destination)))
            carry(world, &sent, port, NULL);
    }
    if (packet->protocol != CONTROL_MEMBERSHIP)
        return;
    for_each_endpoint(endpoint, world) {
        if (endpoint->link == link && endpoint->groups && endpoint->side == side &&
            !addr_equal(&endpoint->address, &packet->source))
            carry(world, &sent, NULL, endpoint);
    }
}
