/*
 * Seeds without static mappings: each core stands as a core for all groups, and as the BSR. Every
 * part of the network must end up with the best BSR and the best cores that it can reach.
 */
#include "world.h"

enum {
    HASH_MASK_HOST_BITS = 2
};

static uint8_t core_priority(const struct world *world, int core)
{
    return core == 0 && world->multipath ? 1 : DEFAULT_CORE_PRIORITY;
}

static uint8_t bsr_priority(const struct world *world, int core)
{
    return core == world->core_of[0] ? 200 : DEFAULT_BSR_PRIORITY;
}

/* A flood needs the peer's address, and a cut LAN would put a link's address in two places. */
void bootstrap_adapt_topology(struct world *world)
{
    for_each_link(link, world)
        link->peer_known |= link->kind == LINK_NON_MULTICAST;
    for_each_in(core, world->cores, world->core_count)
        *core = (struct core){topology_loopback(core->node), core->node, NULL};
    routing_compute(world);
    for_each_node(node, world) {
        node->has_mappings = true;
        memcpy(node->routes, node->shortest, sizeof(node->routes));
    }
}

void bootstrap_stand(const struct node *node)
{
    const struct world *world = node->world;

    for (int core = 0; core < world->core_count; core++) {
        struct addr address = world->cores[core].address;
        struct candidacy candidacy = {
            .bsr = {.stands = true, .self = {address, bsr_priority(world, core)}},
            .core_count = 1,
            .cores = {
                {address, prefix_all_groups(world->options.family), core_priority(world, core)}}};

        if (world->cores[core].node == node)
            router_set_candidacy(node->router, world->now, &candidacy);
    }
}

/* Among the cores in reach, as the BSR if `group` is NO_GROUP. -1 if there is none. */
static int best_in_reach(const struct node *node, int group)
{
    const struct world *world = node->world;
    unsigned mask = 8 * (unsigned)family_addr_size(world->options.family) - HASH_MASK_HOST_BITS;
    uint64_t best_merit = 0;
    int best = -1;

    for (int core = 0; core < world->core_count; core++) {
        uint64_t merit = bsr_priority(world, core);

        if (group != NO_GROUP)
            merit = (uint64_t)(UINT8_MAX - core_priority(world, core)) << 32 |
                    mapping_hash(&world->groups[group], mask, &world->cores[core].address);
        /* Loopback addresses rise with the node's index. */
        merit = merit << 8 | (unsigned)world->cores[core].node->index;
        if (merit > best_merit && routing_reaches(node, core)) {
            best_merit = merit;
            best = core;
        }
    }
    return best;
}

int bootstrap_core_due(const struct node *node, int group)
{
    int best = best_in_reach(node, group);

    return best < 0 ? 0 : best;
}

/* The BSR times out, another is elected, and what it inherited from the last one expires. */
usec_t bootstrap_agreement_time(const struct world *world)
{
    return 7 * world->intervals.bootstrap;
}

static bool is_core(const struct world *world, const struct addr *address, int core)
{
    return core < 0 ? !address : address && addr_equal(address, &world->cores[core].address);
}

void bootstrap_check_agreement(struct world *world)
{
    for_each_node(node, world) {
        if (!node->router)
            continue;

        struct bsr_status status = router_bsr_status(node->router);

        if (!is_core(world, status.is_known ? &status.bsr.address : NULL,
                     best_in_reach(node, NO_GROUP)))
            fail(world, NO_GROUP, "R%d follows the wrong BSR", node->index);
        for (int group = 0; group < world->group_count; group++) {
            if (!is_core(world, router_core_of(node->router, &world->groups[group]),
                         best_in_reach(node, group)))
                fail(world, group, "R%d has learned the wrong core", node->index);
        }
    }
}
