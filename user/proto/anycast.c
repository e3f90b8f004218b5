#include "proto/anycast.h"

#include "proto/group.h"
#include "proto/memory.h"

/* What a link has to offer, the worst first. */
enum prospect {
    NO_SERVER,
    ROUTER_LEAVING, /* a LAN stays on the tree for CACHE_DEL_TIMER after a quit */
    ROUTERS_BELOW,  /* on a LAN, where each of them would take the packet */
    ROUTER_BELOW,
    SERVER_ON_LINK,
};

/* The parent link counts too: nobody else forwards what its own servers hear. */
static enum prospect prospect_of(const struct branch *branch)
{
    if (branch->role != CBT_ROLE_BRANCH && branch->role != CBT_ROLE_MEMBERS)
        return NO_SERVER;
    if (branch->members)
        return SERVER_ON_LINK;
    if (!branch_has_acknowledged_child(branch))
        return NO_SERVER;
    if (branch->children->has_quit)
        return ROUTER_LEAVING;
    return branch->children->is_several ? ROUTERS_BELOW : ROUTER_BELOW;
}

/* Among equals the output stays, so that a new server takes no client from an old one. */
static bool is_better(const struct branch *branch, const struct branch *best)
{
    enum prospect offered = prospect_of(branch), held = best ? prospect_of(best) : NO_SERVER;

    if (!best || offered != held)
        return offered > held;
    if (branch->is_output != best->is_output)
        return branch->is_output;
    return branch->link->id < best->link->id;
}

static void mark_output(struct branch *branch, bool is_output)
{
    const struct env *env = &branch->link->router->env;

    branch->is_output = is_output;
    if (branch->output_remembered == is_output)
        return;

    struct cbt_memory row =
        memory_row(env, CBT_MEMORY_ANYCAST, branch->link->id, &branch->group->address);

    if (is_output)
        memory_keep(env, &row);
    else
        memory_drop(env, row);
    branch->output_remembered = is_output;
    branch->group->stale_in_cache = true;
}

static bool is_inlet(const struct branch *branch)
{
    return branch->group->is_anycast && branch->role == CBT_ROLE_BRANCH &&
           prospect_of(branch) == NO_SERVER;
}

void anycast_review(struct group *group)
{
    const struct branch *best = NULL;

    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (group->is_anycast && is_better(branch, best))
            best = branch;
    }
    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        mark_output(branch, branch == best);
        group->stale_in_cache |= branch->is_inlet != is_inlet(branch);
        branch->is_inlet = is_inlet(branch);
    }
}

link_id anycast_output(const struct group *group)
{
    for (const struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (branch->is_output)
            return branch->link->id;
    }
    return LINK_NONE;
}

void anycast_describe(const struct group *group, struct forwarding *forwarding)
{
    forwarding->is_anycast = group->is_anycast;
    forwarding->output = anycast_output(group);
    forwarding->inlet = LINK_NONE;
    for (const struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (branch->is_inlet)
            forwarding->inlet = branch->link->id;
    }
}

void anycast_mapping_changed(struct router *router, struct group *group)
{
    if (group->is_anycast == router_is_anycast(router, &group->address))
        return;
    group->is_anycast = !group->is_anycast;
    group->stale_in_cache = true;
    group_touch(router, group);
}

void anycast_restore(struct link *link, const struct addr *group)
{
    struct branch *branch = branch_find(link, group);

    if (branch)
        branch->is_output = true;
}
