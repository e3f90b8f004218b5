/*
 * Seeds in which all groups share a ranked list of all the cores. The list starts at the first
 * group's core, so moving that group makes the nodes' lists disagree for a while.
 */
#include "world.h"

static int core_at_rank(const struct world *world, int best, int rank)
{
    return (best + rank - 1) % world->core_count;
}

size_t ranked_mappings(const struct node *node, struct core_mapping *mappings)
{
    const struct world *world = node->world;

    for (int rank = 1; rank <= world->core_count; rank++)
        mappings[rank - 1] =
            (struct core_mapping){prefix_all_groups(world->options.family),
                                  world->cores[core_at_rank(world, node->core_of[0], rank)].address,
                                  (uint8_t)rank, group_is_anycast(world, 0)};
    return (size_t)world->core_count;
}

int ranked_core_due(const struct node *node, int group)
{
    const struct world *world = node->world;

    if (world->bootstrap)
        return bootstrap_core_due(node, group);
    if (!world->ranked)
        return world->core_of[group];
    for (int rank = 1; rank <= world->core_count; rank++) {
        if (routing_reaches(node, core_at_rank(world, world->core_of[0], rank)))
            return core_at_rank(world, world->core_of[0], rank);
    }
    return world->core_of[0];
}

int ranked_core_used(const struct node *node, int group)
{
    const struct world *world = node->world;
    const struct addr *used = (world->ranked || world->bootstrap) && node->router
                                  ? router_core_of(node->router, &world->groups[group])
                                  : NULL;

    for (int core = 0; used && core < world->core_count; core++) {
        if (addr_equal(&world->cores[core].address, used))
            return core;
    }
    return node->core_of[group];
}

usec_t ranked_detection_time(const struct world *world)
{
    return world->intervals.core_probe + world->intervals.core_timeout + 10 * MILLISECOND;
}

usec_t ranked_agreement_time(const struct world *world)
{
    return world->ranked ? 2 * ranked_detection_time(world) + world->intervals.core_hold_down : 0;
}

void ranked_check_choices(struct world *world)
{
    for_each_node(node, world) {
        if (node->router && node->has_mappings &&
            ranked_core_used(node, 0) != ranked_core_due(node, 0))
            fail(world, NO_GROUP, "R%d uses core %d, not %d", node->index,
                 ranked_core_used(node, 0), ranked_core_due(node, 0));
    }
}

void ranked_check_held_down(struct world *world, int core)
{
    for_each_node(node, world) {
        for (int other = 0; other < world->core_count; other++) {
            if (node->router && node->has_mappings && node != world->cores[core].node &&
                other != core && routing_reaches(node, other) && node->used_while_down == other &&
                ranked_core_used(node, 0) == core)
                fail(world, NO_GROUP, "R%d returned to core %d early", node->index, core);
        }
    }
}
