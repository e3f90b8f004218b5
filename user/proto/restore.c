/*
 * A warm start: rebuilds the router from the rows that its predecessor left.
 *
 * The rows are trusted only as far as they fit today's links, mappings and routes, and the writer
 * may have died between any two. What does not fit is left out, and the ordinary rules then deal
 * with the difference. Nothing settles and nothing is sent until all rows have been read.
 */
#include "proto/anycast.h"
#include "proto/border.h"
#include "proto/child.h"
#include "proto/cores.h"
#include "proto/echo.h"
#include "proto/flush.h"
#include "proto/group.h"
#include "proto/hello.h"
#include "proto/memory.h"
#include "proto/quit.h"
#include "proto/tree.h"

struct restoration {
    struct router *router;
    struct linkset resumed; /* links where the neighbours still know this router */
};

static struct link *resumed_link(const struct restoration *state, link_id id)
{
    return id < CBT_MAX_LINKS && linkset_has(&state->resumed, id) ? state->router->links[id] : NULL;
}

static struct branch *branch_for(const struct restoration *state, const struct cbt_memory *row)
{
    struct link *link = resumed_link(state, row->key.link);
    struct addr group = memory_addr(&row->key.group);

    if (!link)
        return NULL;
    return row->key.kind == CBT_MEMORY_CHILD ? branch_admit(link, &group)
                                             : branch_get(link, &group);
}

static void restore_link(struct restoration *state, const struct cbt_memory *row)
{
    struct link *link = row->key.link < CBT_MAX_LINKS ? state->router->links[row->key.link] : NULL;
    struct addr address = memory_addr(&row->value.link.address);
    struct addr dr = memory_addr(&row->value.link.dr), peer = memory_addr(&row->value.link.peer);
    const struct env *env = &state->router->env;

    if (!link || !addr_equal(&address, &link->config.address) ||
        row->key.neighbour[0] != memory_link_kind(&link->config))
        return;
    linkset_add(&state->resumed, link->id);
    hello_resume(link, &dr, &peer);
    /* Assuming siblings only slows a quit, while overlooking one would cut it off. */
    if (link_is_lan(link))
        link->siblings[0].until = link->siblings[1].until = env->now + child_expiry(env);
}

static void restore_membership(struct restoration *state, const struct cbt_memory *row)
{
    membership_restore(state->router->membership, row);
}

static void hold_claim(struct branch *branch, const struct addr *claimant)
{
    const struct env *env = &branch->link->router->env;

    branch->claimant = *claimant;
    branch->claim_expires_at = env->now + env->intervals.group_expire;
}

static bool restore_parent(struct group *group, struct link *link, const struct cbt_memory *row)
{
    struct addr parent = memory_addr(&row->value.tree.parent);

    group->upstream = link ? branch_for_parent(link, &group->address) : NULL;
    if (!group->upstream || !echo_attach(group, &parent)) {
        group->upstream = NULL;
        if (link)
            quit_send_once(link, &parent, &group->address);
        return false;
    }
    group->joined_to = memory_addr(&row->value.tree.joined_through);
    group->next_hop = addr_is_multicast(&group->joined_to) ? parent : group->joined_to;
    group->joined_for = link->config.address;
    if (link_is_lan(link))
        hold_claim(group->upstream, &parent);
    return true;
}

static void restore_tree(struct restoration *state, const struct cbt_memory *row)
{
    struct router *router = state->router;
    struct addr address = memory_addr(&row->key.group);
    struct addr core_address = memory_addr(&row->value.tree.core);
    struct core *core = core_get(router, &core_address);
    struct group *group = core ? group_get(router, &address, LINK_NONE) : NULL;

    if (!group || group->phase == PHASE_ON_TREE)
        return;
    if (row->key.link != LINK_NONE &&
        !restore_parent(group, resumed_link(state, row->key.link), row))
        return;
    core_bind(router, group, core);
    group->phase = PHASE_ON_TREE;
    group->stale_in_cache = true;
}

static void restore_child(struct restoration *state, const struct cbt_memory *row)
{
    struct branch *branch = branch_for(state, row);
    struct addr address = memory_addr(&row->value.child.address);
    struct child *child = NULL;

    if (branch && branch->group->phase == PHASE_ON_TREE && branch != branch->group->upstream)
        child = child_restore(branch, &address);
    if (child) {
        child->first_joiner = row->value.child.first_joiner;
        child->is_several = row->value.child.is_several;
        quit_reprieve(child);
        if (row->value.child.in_doubt && link_is_lan(branch->link))
            child->probe_at = state->router->env.now;
        return;
    }

    struct link *link = resumed_link(state, row->key.link);
    struct addr group = memory_addr(&row->key.group);

    if (link)
        flush_send(link, &address, &group);
}

static void restore_claim(struct restoration *state, const struct cbt_memory *row)
{
    struct branch *branch = branch_for(state, row);
    struct addr claimant = memory_addr(&row->value.claim.claimant);

    if (!branch)
        return;
    hold_claim(branch, &claimant);
    branch->yielded = row->value.claim.yielded;
}

static void restore_output(struct restoration *state, const struct cbt_memory *row)
{
    struct link *link = resumed_link(state, row->key.link);
    struct addr group = memory_addr(&row->key.group);

    if (link)
        anycast_restore(link, &group);
}

/* The LAN has heard this router's claims already. */
static void review(struct router *router, struct group *group)
{
    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        branch->owned = link_is_lan(branch->link) && branch_is_owned(branch);
        branch->role = (uint8_t)branch_role(branch);
    }
    group->stale_in_cache = true;
    if (group->phase != PHASE_ON_TREE)
        return;
    tree_mapping_changed(router, group);
    if (group->phase == PHASE_ON_TREE)
        tree_route_changed(router, group);
}

void router_prepare_restore(struct router *router)
{
    router->restoring = true;
}

void router_restore(struct router *router, usec_t now, const struct cbt_memory *rows, size_t count)
{
    static void (*const restorers[CBT_MEMORY_KINDS])(struct restoration *,
                                                     const struct cbt_memory *) = {
        [CBT_MEMORY_LINK] = restore_link,         [CBT_MEMORY_QUERIER] = restore_membership,
        [CBT_MEMORY_MEMBER] = restore_membership, [CBT_MEMORY_TREE] = restore_tree,
        [CBT_MEMORY_CHILD] = restore_child,       [CBT_MEMORY_CLAIM] = restore_claim,
        [CBT_MEMORY_ANYCAST] = restore_output,
    };
    struct restoration state = {.router = router};

    router->env.now = now;
    ranked_restore(router, rows, count);
    bootstrap_restore(router, rows, count);
    for (unsigned kind = 0; kind < CBT_MEMORY_KINDS; kind++) {
        for (size_t i = 0; restorers[kind] && i < count; i++) {
            if (rows[i].key.kind == kind && rows[i].key.family == router->env.family)
                restorers[kind](&state, &rows[i]);
        }
    }
    linkset_for_each(id, &router->present) {
        if (linkset_has(&state.resumed, id))
            echo_resume(router->links[id]);
        else
            router_start_link(router->links[id]);
    }
    border_restore(router, rows, count);
    for (struct group *group = router->groups; group; group = group->hh.next)
        review(router, group);
    router->restoring = false;
    group_settle_all(router);
    output_send_due(router);
}

void router_suspend(struct router *router, usec_t now)
{
    router->env.now = now;
    border_suspend(router);
    linkset_for_each(id, &router->present) {
        hello_assert(router->links[id]);
        output_send_all(router->links[id]);
    }
}
