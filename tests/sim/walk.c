/*
 * The data plane: follows every copy of a probe packet through the installed cache entries, with
 * the decision that the BPF programs use. A probe starts from every LAN that can have hosts.
 */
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
    const struct link *origin;
    bool looped;
    unsigned copies[MAX_LINKS];
    struct copy *pending;
    int pending_count;
};

static void copy_to_tree(struct walk *walk, const struct node *node, link_id except, int ttl)
{
    linkset_for_each(id, &node->cache[walk->group].tree) {
        const struct port *port = &node->ports[id];

        if (id == except || !port->up)
            continue;
        if (walk->pending_count == MAX_PENDING)
            walk->looped = true;
        else
            walk->pending[walk->pending_count++] = (struct copy){port->link, port, (uint8_t)ttl};
    }
}

static void tunnel(struct walk *walk, const struct node *node, int ttl)
{
    int core = ranked_core_used(node, walk->group);
    const struct node *far_end = walk->world->cores[core].node;

    if (!node->has_mappings || far_end == node || !routing_reaches(node, core))
        return;

    const struct forwarding *entry = node_tree(far_end, walk->group);

    if (entry && entry->is_core && ttl > 1)
        copy_to_tree(walk, far_end, LINK_NONE, ttl - 1);
}

static void forward(struct walk *walk, const struct port *port, uint8_t ttl)
{
    const struct node *node = port->node;
    struct cbt_arrival arrival = {
        .role = node->installed[walk->group] ? forwarding_role(&node->cache[walk->group], port->id)
                                             : CBT_ROLE_OFF_TREE,
        .ttl = ttl,
        .on_tree = node_tree(node, walk->group) != NULL,
        .is_dr = port->is_dr,
    };

    arrival.source_on_link = cbt_needs_source_check(arrival.role) && port->link == walk->origin;

    enum cbt_decision decision = cbt_decide(&arrival);

    if (decision == CBT_FORWARD)
        copy_to_tree(walk, node, port->id, ttl - 1);
    else if (decision == CBT_ENCAPSULATE)
        tunnel(walk, node, ttl - 1);
    else if (decision == CBT_DROP_TTL)
        walk->looped = true;
}

static void spread(struct walk *walk)
{
    walk->pending[walk->pending_count++] = (struct copy){walk->origin, NULL, PROBE_TTL};
    while (walk->pending_count > 0 && !walk->looped) {
        struct copy copy = walk->pending[--walk->pending_count];

        walk->copies[copy.link->index]++;
        for (int i = 0; i < copy.link->port_count; i++) {
            const struct port *port = copy.link->ports[i];

            if (port != copy.from && port_active(port))
                forward(walk, port, copy.ttl);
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

    if (walk->looped)
        fail(world, walk->group, "data from L%d loops", origin);
    for (int i = 0; i < world->link_count; i++) {
        if (walk->copies[i] > 1)
            fail(world, walk->group, "L%d carries %u copies of data from L%d", i, walk->copies[i],
                 origin);
        if (walk->copies[i] == 0 && core && owed[i] == core)
            fail(world, walk->group, "members on L%d get no data from L%d", i, origin);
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
