/*
 * The data plane: follows every copy of a probe packet through the installed cache entries, with
 * the decisions that the BPF programs use. A probe starts from every LAN that can have hosts.
 */
#include "cbt_data.h"
#include "world.h"

enum {
    PROBE_TTL = 255,
    /* Only a loop can leave this many copies waiting. */
    MAX_PENDING = 1024,
};

struct copy {
    const struct link *link;
    const struct port *from; /* NULL for the sender's own */
    uint8_t ttl;
};

struct walk {
    struct world *world;
    int group;
    const struct link *origin; /* NULL for a sender outside */
    bool looped, met_multicast;
    unsigned copies[MAX_LINKS];
    unsigned copies_outside;
    struct copy *pending;
    int pending_count;
};

static void copy_inside(struct walk *walk, const struct node *node, link_id except, int ttl)
{
    const struct forwarding *entry = &node->cache[walk->group];
    struct linkset outputs = forwarding_outputs(entry);

    walk->met_multicast |= !entry->is_anycast;
    linkset_for_each(id, &outputs) {
        const struct port *port = &node->ports[id];

        if (id == except || !port->up)
            continue;
        if (walk->pending_count == MAX_PENDING)
            walk->looped = true;
        else
            walk->pending[walk->pending_count++] = (struct copy){port->link, port, (uint8_t)ttl};
    }
}

/* The outside floods, which is the worst that it can do. Anycast is followed inside only. */
static void copy_outside(struct walk *walk, const struct node *from, int ttl)
{
    if (!walk->world->outside.exists || group_is_anycast(walk->world, walk->group))
        return;
    walk->copies_outside++;
    for_each_node(node, walk->world) {
        if (node == from || !node->crosses[walk->group])
            continue;
        if (ttl > 1)
            copy_inside(walk, node, LINK_NONE, ttl - 1);
        else
            walk->looped = true;
    }
}

static void copy_to_tree(struct walk *walk, const struct node *node, link_id except, int ttl)
{
    copy_inside(walk, node, except, ttl);
    if (node->crosses[walk->group])
        copy_outside(walk, node, ttl);
}

/* The node's entry, if that sends copies anywhere. */
static const struct forwarding *sending_entry(const struct node *node, int group)
{
    const struct forwarding *entry = node_tree(node, group);

    return entry && (!entry->is_anycast || entry->output != LINK_NONE) ? entry : NULL;
}

struct wrapped {
    enum cbt_wrapping wrapping;
    const struct node *far_end;
    const struct addr *core; /* that a data header names */
    struct addr source;
    uint8_t ttl;
    int relays; /* so far */
};

static void tunnel(struct walk *walk, const struct node *node, int ttl, int relays);

/* The neighbour that takes the node's tunnel to a core. Only one with mappings is relied on. */
static const struct node *neighbour_towards(const struct node *node, int core)
{
    const struct node *next = routing_next(node, core);

    return next && next->has_mappings && node->routes[core].via[0].out->link->kind == LINK_NEIGHBOUR
               ? next
               : NULL;
}

/* Says whether the packet goes no further as it is. */
static bool offer_wrapped(struct walk *walk, const struct node *node, const struct wrapped *packet)
{
    const struct forwarding *entry = node_tree(node, walk->group);
    const struct port *neighbour = cloud_neighbour_at(node, &packet->source);
    int mapped = ranked_core_used(node, walk->group);
    const struct core *core = &walk->world->cores[mapped];
    const struct cbt_tunnel_arrival arrival = {
        .wrapping = packet->wrapping,
        .ends_here = node == packet->far_end,
        .from_neighbour = neighbour != NULL,
        .from_branch = neighbour && entry && linkset_has(&entry->tree, neighbour->id),
        .on_tree = sending_entry(node, walk->group) != NULL,
        .is_core = (entry && entry->is_core) || (node->has_mappings && core->node == node),
        .names_own_core = entry && addr_equal(&entry->core, packet->core),
        .source_may_tunnel = true,
        .names_mapped_core = node->has_mappings && addr_equal(&core->address, packet->core),
        .needs_neighbour = packet->far_end == core->node && neighbour_towards(node, mapped),
    };
    enum cbt_tunnel_decision decision = cbt_decide_tunnelled(&arrival);

    /* A loop in the unicast routes is not the tree's. */
    if (decision == CBT_TUNNEL_RELAY && packet->ttl > 1 && packet->relays < MAX_NODES)
        tunnel(walk, node, packet->ttl - 1, packet->relays + 1);
    if (decision == CBT_TUNNEL_DROP_NO_TREE)
        copy_outside(walk, node, packet->ttl - 1);
    if (decision != CBT_TUNNEL_ENTER && decision != CBT_TUNNEL_FROM_BRANCH)
        return decision != CBT_TUNNEL_LEAVE;
    if (cbt_decide(&(struct cbt_arrival){.role = CBT_ROLE_BRANCH, .ttl = packet->ttl}) ==
        CBT_FORWARD)
        copy_to_tree(walk, node,
                     neighbour && decision == CBT_TUNNEL_FROM_BRANCH ? neighbour->id : LINK_NONE,
                     packet->ttl - 1);
    else
        walk->looped = true;
    return true;
}

/* Follows a non-member's packet along the unicast route, until a router takes it into the tree. */
static void tunnel(struct walk *walk, const struct node *node, int ttl, int relays)
{
    const struct world *world = walk->world;
    int index = ranked_core_used(node, walk->group);
    const struct core *core = &world->cores[index];
    const struct node *far_end = neighbour_towards(node, index) ?: core->node;
    bool has_header =
        node->uses_data_header || group_is_anycast(world, walk->group) || far_end != core->node;

    if (node->has_mappings && core->node == node)
        copy_outside(walk, node, ttl);
    if (!node->has_mappings || !routing_next(node, index))
        return;

    const struct wrapped packet = {
        has_header ? CBT_HEADER_OFF_TREE : CBT_IP_IN_IP, far_end,      &core->address,
        node->routes[index].via[0].out->global,          (uint8_t)ttl, relays};

    for (int hops = 0; hops < world->node_count && (node = routing_next(node, index)); hops++) {
        if (node->router && offer_wrapped(walk, node, &packet))
            return;
    }
}

static void cross_cloud(struct walk *walk, const struct port *to, const struct copy *copy)
{
    const struct node *from = copy->from->node;

    offer_wrapped(walk, to->node,
                  &(struct wrapped){from->uses_data_header ? CBT_HEADER_ON_TREE : CBT_IP_IN_IP,
                                    to->node, &from->cache[walk->group].core, copy->from->address,
                                    copy->ttl, 0});
}

static void forward(struct walk *walk, const struct port *port, uint8_t ttl)
{
    const struct node *node = port->node;
    const struct forwarding *entry = &node->cache[walk->group];
    bool installed = node->installed[walk->group];
    struct cbt_arrival arrival = {
        .role = installed ? forwarding_role(entry, port->id) : CBT_ROLE_OFF_TREE,
        .ttl = ttl,
        .on_tree = sending_entry(node, walk->group) != NULL,
        .is_dr = port->is_dr,
    };

    if (installed && entry->is_anycast)
        arrival.role = cbt_anycast_role(arrival.role, port->id == entry->inlet);
    arrival.source_on_link = cbt_needs_source_check(arrival.role) && port->link == walk->origin;

    enum cbt_decision decision = cbt_decide(&arrival);

    if (decision == CBT_FORWARD)
        copy_to_tree(walk, node, port->id, ttl - 1);
    else if (decision == CBT_ENCAPSULATE)
        tunnel(walk, node, ttl - 1, 0);
    else if (decision == CBT_DROP_TTL)
        walk->looped = true;
}

static void spread(struct walk *walk)
{
    if (walk->origin)
        walk->pending[walk->pending_count++] = (struct copy){walk->origin, NULL, PROBE_TTL};
    else
        copy_outside(walk, NULL, PROBE_TTL);
    while (walk->pending_count > 0 && !walk->looped) {
        struct copy copy = walk->pending[--walk->pending_count];

        walk->copies[copy.link->index]++;
        for (int i = 0; i < copy.link->port_count; i++) {
            const struct port *port = copy.link->ports[i];

            if (port == copy.from || !port_active(port))
                continue;
            if (copy.link->kind != LINK_NEIGHBOUR)
                forward(walk, port, copy.ttl);
            else if (copy.from)
                cross_cloud(walk, port, &copy);
        }
    }
}

/* Lasting failures can cut a link off from every core, and then it is owed nothing. */
static const struct core *core_in_reach(const struct world *world, const struct link *link,
                                        int group)
{
    for (int i = 0; i < link->port_count; i++) {
        if (!port_active(link->ports[i]))
            continue;

        int core = ranked_core_due(link->ports[i]->node, group);

        return routing_reaches(link->ports[i]->node, core) ? &world->cores[core] : NULL;
    }
    return NULL;
}

static void check_copies(const struct walk *walk, const struct core *const *owed)
{
    struct world *world = walk->world;
    int origin = walk->origin->index;
    const struct core *core = core_in_reach(world, walk->origin, walk->group);
    bool is_anycast = group_is_anycast(world, walk->group);
    struct request request = {walk->origin, walk->copies, walk->met_multicast, false};

    if (walk->looped)
        fail(world, walk->group, "data from L%d loops", origin);
    for (int i = 0; i < world->link_count; i++) {
        request.is_owed |= core && owed[i] == core;
        if (walk->copies[i] > 1)
            fail(world, walk->group, "L%d carries %u copies of data from L%d", i, walk->copies[i],
                 origin);
        if (walk->copies[i] == 0 && core && owed[i] == core && !is_anycast)
            fail(world, walk->group, "members on L%d get no data from L%d", i, origin);
    }

    /* Without a tree, only its mappings tell a router that it is the core. */
    bool outside_is_owed = world->outside.exists && core && core->node->has_mappings &&
                           !is_anycast && world->is_pruned;

    if (walk->copies_outside > 1 || (walk->copies_outside == 0 && outside_is_owed))
        fail(world, walk->group, "the outside gets %u copies of data from L%d",
             walk->copies_outside, origin);
    if (is_anycast && world->is_pruned)
        anycast_check_request(world, walk->group, &request);
}

static void check_from_outside(struct walk *walk, const struct core *const *owed)
{
    struct world *world = walk->world;

    spread(walk);
    if (walk->looped || walk->copies_outside > 1)
        fail(world, walk->group, "data from outside goes out again");
    for (int i = 0; walk->copies_outside && i < world->link_count; i++) {
        if (walk->copies[i] > 1 || (walk->copies[i] == 0 && owed[i]))
            fail(world, walk->group, "L%d carries %u copies of data from outside", i,
                 walk->copies[i]);
    }
}

void walk_check_delivery(struct world *world, int group)
{
    struct copy pending[MAX_PENDING];
    const struct core *owed[MAX_LINKS] = {0};

    for_each_link(link, world)
        owed[link->index] =
            topology_has_members(world, link, group) ? core_in_reach(world, link, group) : NULL;
    for_each_link(link, world) {
        struct walk walk = {.world = world, .group = group, .origin = link, .pending = pending};

        if (!link->serves_hosts || world->failed)
            continue;
        spread(&walk);
        check_copies(&walk, owed);
    }
    check_from_outside(&(struct walk){.world = world, .group = group, .pending = pending}, owed);
}

/*
 * While the message that gives a LAN a new forwarder is under way, the old forwarder or a DR's
 * tunnel still serves it too, with one core as with many. So the check waits for that to arrive.
 */
void walk_check_no_loop(struct world *world, int group)
{
    struct copy pending[MAX_PENDING];

    if (world->packets_in_flight > 0) {
        world->recheck_when_quiet |= 1U << group;
        return;
    }
    for_each_link(link, world) {
        struct walk walk = {.world = world, .group = group, .origin = link, .pending = pending};

        spread(&walk);
        if (walk.looped)
            fail(world, group, "data from L%d loops while cores differ", link->index);
    }
}
