#include "cbtd/receive.h"

#include <stdlib.h>

#include "cbtd/instance.h"

static const char *const fault_help[FAULT_COUNT] = {
#define X(NAME, name, help) [FAULT_##NAME] = (help),
    FAULTS(X)
#undef X
};

/* A link-local address is this machine's only on the interface that has it. */
static bool is_own(const struct daemon *daemon, const struct link *link, const struct addr *addr)
{
    return cores_is_local(&daemon->cores, addr) ||
           device_has_address(devices_find(daemon->devices, link->ifindex), addr);
}

/* The neighbour that sent it, or NULL. Its router may also be on the link, and speak there. */
static struct neighbour *sender_of(const struct daemon *daemon, const struct link *link,
                                   enum family family, const struct control_packet *packet)
{
    struct neighbour *neighbour = neighbours_find(&daemon->neighbours, &packet->source);
    bool is_native = packet->ttl <= 1 && link && link->families[family].active;

    return neighbour && neighbour->link && !is_native &&
                   cores_is_local(&daemon->cores, &packet->destination)
               ? neighbour
               : NULL;
}

static void receive_from_neighbour(struct daemon *daemon, struct neighbour *neighbour, int ifindex,
                                   struct control_packet *packet)
{
    struct router *router = daemon->instances[addr_family(&packet->source)].router;

    packet->link = router_is_for_neighbour(packet) ? neighbour->link->id : LINK_NONE;
    if (router_receive(router, clock_now(), packet))
        neighbour_heard(daemon, neighbour, ifindex, &packet->destination);
}

/* Says whether it is a unicast between neighbours, which this router and its sender are not. */
static bool refuse_distant(struct daemon *daemon, const struct link *link, enum family family,
                           const struct control_packet *packet)
{
    if (packet->ttl <= 1 || addr_is_multicast(&packet->destination) ||
        addr_is_link_local(&packet->destination))
        return false;
    if (!cores_is_local(&daemon->cores, &packet->destination))
        return true; /* only passing through */

    const struct link_family *state = link ? &link->families[family] : NULL;

    if (router_is_routed(packet) || (state && state->active && !state->config.passive &&
                                     (link_config_on_link(&state->config, &packet->source) ||
                                      addr_equal(&state->config.peer, &packet->source))))
        return false;
    daemon->neighbours.stranger = packet->source;
    daemon->neighbours.stranger_heard_at = clock_now();
    daemon_fault(daemon, FAULT_NOT_NEIGHBOUR, "refused: %s (%s)", fault_help[FAULT_NOT_NEIGHBOUR],
                 addr_text(&packet->source).text);
    return true;
}

static void receive_packet(void *context, int ifindex, enum family family, enum fault fault,
                           struct control_packet *packet)
{
    struct daemon *daemon = context;
    const struct link *link = links_find(&daemon->links, ifindex);
    bool is_cbt = !fault && packet->protocol == CONTROL_CBT;
    struct neighbour *neighbour = is_cbt ? sender_of(daemon, link, family, packet) : NULL;

    if (neighbour) {
        receive_from_neighbour(daemon, neighbour, ifindex, packet);
        return;
    }
    if (is_cbt && refuse_distant(daemon, link, family, packet))
        return;
    if (!fault && router_is_routed(packet) && !(link && link->families[family].config.passive)) {
        /* Any other is only passing through. */
        if (cores_is_local(&daemon->cores, &packet->destination))
            router_receive(daemon->instances[family].router, clock_now(), packet);
        return;
    }
    if (!link || !link->families[family].active)
        return;
    if (!fault && !addr_is_multicast(&packet->destination) &&
        !is_own(daemon, link, &packet->destination))
        fault = FAULT_IP_NOT_FOR_US;
    if (fault) {
        daemon_fault(daemon, fault, "%s: refused: %s%s", link->name, fault_help[fault],
                     instance_label(&daemon->instances[family]));
        return;
    }
    /* An application here has joined or left a group. */
    if (packet->protocol == CONTROL_MEMBERSHIP && is_own(daemon, link, &packet->source))
        job_schedule_gathered(&daemon->jobs[JOB_LISTENERS]);
    packet->link = link->id;
    router_receive(daemon->instances[family].router, clock_now(), packet);
}

static void queue_packet(void *context, int ifindex, enum family family, enum fault fault,
                         struct control_packet *packet)
{
    struct daemon *daemon = context;
    const struct link *link = links_find(&daemon->links, ifindex);
    const struct neighbour *neighbour = fault ? NULL : sender_of(daemon, link, family, packet);

    if (neighbour)
        link = neighbour->link;
    if (!link || fault)
        receive_packet(daemon, ifindex, family, fault, packet);
    else if (!inbox_add(&daemon->inbox, link->id, ifindex, packet))
        daemon_refuse(daemon, FAULT_RECEIVE_QUEUE_FULL, 1,
                      "%s: dropping control packets that come faster than they can be handled",
                      link->name);
}

void receive_control(struct daemon *daemon)
{
    usec_t deadline = clock_now() + TURN_BUDGET / 2;

    while (sockets_receive(daemon->sockets, queue_packet, daemon) && clock_now() < deadline)
        continue;
    deadline = clock_now() + TURN_BUDGET / 2;
    for (struct letter *letter; (letter = inbox_take(&daemon->inbox));) {
        receive_packet(daemon, letter->ifindex, addr_family(&letter->packet.source), FAULT_NONE,
                       &letter->packet);
        free(letter);
        if (clock_now() >= deadline) {
            job_schedule(&daemon->jobs[JOB_RECEIVE], 0);
            return;
        }
    }
}

static void count_excess(struct daemon *daemon)
{
    int ifindex;
    uint64_t count = sockets_take_excess(daemon->sockets, &ifindex);
    const struct device *device = count ? devices_find(daemon->devices, ifindex) : NULL;

    if (count)
        daemon_refuse(daemon, FAULT_RECEIVE_RATE_LIMIT, count,
                      "%s: dropping control packets over the limit of %d a second",
                      device ? device->name : "a deleted interface", CBT_RECEIVE_RATE);
}

void receive_count_overruns(struct daemon *daemon)
{
    unsigned lost = sockets_take_overruns(daemon->sockets);

    count_excess(daemon);
    if (lost)
        daemon_refuse(daemon, FAULT_RECEIVE_OVERRUN, lost,
                      "lost %u control packets that came faster than they could be read", lost);
}
