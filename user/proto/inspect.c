/* Read-only views of the router's state. */
#include "proto/router.h"

#include "proto/anycast.h"
#include "proto/cores.h"
#include "proto/group.h"

size_t router_group_count(const struct router *router)
{
    return HASH_COUNT(router->groups);
}

void router_visit_groups(const struct router *router, unsigned slice, key_visitor *visit,
                         void *context)
{
    slice_visit(router->groups ? router->groups->hh.tbl : NULL, slice, visit, context);
}

size_t router_list_groups(const struct router *router, struct addr *groups, size_t capacity)
{
    size_t count = 0;

    for (const struct group *group = router->groups; group && count < capacity;
         group = group->hh.next)
        groups[count++] = group->address;
    return count;
}

static enum group_obstacle obstacle_of(const struct router *router, const struct group *group)
{
    if (group->phase == PHASE_IDLE || group->phase == PHASE_ON_TREE)
        return OBSTACLE_NONE;
    if (!group->core)
        return router_core_of(router, &group->address) ? OBSTACLE_NONE : OBSTACLE_NO_CORE;
    switch (group->core->route.kind) {
    case ROUTE_NONE:
        return OBSTACLE_NO_ROUTE;
    case ROUTE_OTHER_INTERFACE:
        return OBSTACLE_OTHER_INTERFACE;
    case ROUTE_OTHER_FAMILY:
        return OBSTACLE_OTHER_FAMILY;
    default:
        break;
    }

    const struct route_path *path = core_choose_path(router, group->core);

    if (path && link_config_bounds(&router->links[path->link]->config, &group->address))
        return OBSTACLE_BOUNDARY;

    bool repeated = group->phase == PHASE_PENDING && group->joins_sent > 1;

    return group->unanswered || repeated ? OBSTACLE_UNANSWERED : OBSTACLE_NONE;
}

bool router_group_status(const struct router *router, const struct addr *address,
                         struct group_status *status)
{
    static const enum group_state states[] = {[PHASE_IDLE] = GROUP_IDLE,
                                              [PHASE_WAITING] = GROUP_JOINING,
                                              [PHASE_PENDING] = GROUP_JOINING,
                                              [PHASE_ON_TREE] = GROUP_ON_TREE};
    const struct group *group = group_find(router, address);

    if (!group)
        return false;

    const struct addr *core = group->core ? &group->core->address : router_core_of(router, address);
    struct addr none = addr_any(router->env.family);

    *status = (struct group_status){
        .state = states[group->phase],
        .obstacle = obstacle_of(router, group),
        .since = group->since,
        .is_anycast = group->is_anycast,
        .anycast_output = anycast_output(group),
        .core = core ? *core : none,
        .is_core = group->phase == PHASE_ON_TREE && !group->upstream,
        .parent = group->upstream ? group->upstream->link->id : LINK_NONE,
        .parent_address = group->parent     ? group->parent->address
                          : group->upstream ? group->next_hop
                                            : none,
    };
    for (const struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (branch_is_owned(branch))
            linkset_add(&status->children, branch->link->id);
        if (branch_has_acknowledged_child(branch))
            linkset_add(&status->child_routers, branch->link->id);
        if (branch->members)
            linkset_add(&status->members, branch->link->id);
        if (branch_role(branch) == CBT_ROLE_FOREIGN)
            linkset_add(&status->foreign, branch->link->id);
    }
    return true;
}

bool router_link_status(const struct router *router, link_id id, struct link_status *status)
{
    const struct link *link = id < CBT_MAX_LINKS ? router->links[id] : NULL;

    if (!link)
        return false;
    *status = (struct link_status){
        .is_dr = link->is_dr,
        .electing = link_is_lan(link) && addr_is_any(&link->election.dr),
        .hears_peer = !addr_is_any(&link->election.peer),
        .is_full = link->config.max_groups && link->admitted_branches >= link->config.max_groups,
        .dr = link->is_dr ? link->config.address : link->election.dr,
        .querier = membership_querier(router->membership, id),
    };
    memcpy(status->received, link->received, sizeof(status->received));
    memcpy(status->sent, link->sent, sizeof(status->sent));
    return true;
}

const struct membership *router_membership(const struct router *router)
{
    return router->membership;
}

const uint64_t *router_counters(const struct router *router)
{
    return router->env.counters;
}

const struct addr *router_all_routers(const struct router *router)
{
    return &router->all_routers;
}
