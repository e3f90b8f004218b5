#include "proto/group.h"

#include <stdlib.h>

#include "proto/anycast.h"
#include "proto/border.h"
#include "proto/child.h"
#include "proto/claim.h"
#include "proto/memory.h"
#include "proto/quit.h"
#include "proto/tree.h"

enum {
    BRANCHES_PER_GROUP = 8, /* on average */
    SPARE_BRANCHES = 65536,
    BRANCH_FOOTPRINT = 1024, /* bytes, with a group and a member or child of its own */
};

struct group *group_find(const struct router *router, const struct addr *address)
{
    struct group *group;
    unsigned hash = env_hash(&router->env, address, sizeof(*address));

    HASH_FIND_BYHASHVALUE(hh, router->groups, address, sizeof(*address), hash, group);
    return group;
}

static struct group *group_new(struct router *router, const struct addr *address)
{
    struct group *group = malloc(sizeof(*group));
    unsigned hash = env_hash(&router->env, address, sizeof(*address));

    if (!group)
        return NULL;
    *group = (struct group){.address = *address,
                            .since = router->env.now,
                            .is_anycast = router_is_anycast(router, address),
                            .act_at = NEVER,
                            .override_at = NEVER,
                            .republish_at = NEVER};
    HASH_ADD_BYHASHVALUE(hh, router->groups, address, sizeof(*address), hash, group);
    if (!group->hh.tbl) {
        free(group);
        return NULL;
    }
    return group;
}

void group_touch(struct router *router, struct group *group)
{
    if (group->touched)
        return;
    group->touched = true;
    group->next_touched = NULL;
    *router->touched_tail = group;
    router->touched_tail = &group->next_touched;
}

/* A branch kept for servers that a rival feeds would draw anycast requests, and lose them. */
static bool is_left_to_rival(const struct branch *branch)
{
    return branch->group->is_anycast && branch->yielded &&
           branch->claim_expires_at > branch->link->router->env.now;
}

bool group_serves_members(const struct group *group)
{
    for (const struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (branch->members && branch->link->is_dr && !is_left_to_rival(branch))
            return true;
    }
    return false;
}

struct child *group_any_child(const struct group *group)
{
    for (const struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (branch->children)
            return branch->children;
    }
    return NULL;
}

void group_event(struct router *router, enum event_type type, const struct group *group,
                 const struct link *link, const struct addr *peer, const char *reason)
{
    env_event(&router->env, (struct proto_event){.type = type,
                                                 .link = link ? link->id : LINK_NONE,
                                                 .group = &group->address,
                                                 .peer = peer,
                                                 .reason = reason});
}

struct branch *branch_of(const struct group *group, const struct link *link)
{
    struct branch *branch = group ? group->branches : NULL;

    while (branch && branch->link != link)
        branch = branch->sibling;
    return branch;
}

struct branch *branch_find(struct link *link, const struct addr *group)
{
    return branch_of(group_find(link->router, group), link);
}

static struct branch *branch_new(struct group *group, struct link *link)
{
    struct branch *branch = malloc(sizeof(*branch));

    if (!branch)
        return NULL;
    *branch = (struct branch){.group = group,
                              .link = link,
                              .sibling = group->branches,
                              .claim_expires_at = NEVER,
                              .deferred_at = NEVER,
                              .announce_at = NEVER,
                              .redirect_allowed_at = {NEVER, NEVER},
                              .quit_at = NEVER};
    group->branches = branch;
    DL_APPEND(link->branches, branch);
    link->router->branch_count++;
    return branch;
}

static bool has_room_for_branch(struct router *router)
{
    return router->branch_count < BRANCHES_PER_GROUP * router->max_groups + SPARE_BRANCHES &&
           headroom_allows(&router->headroom, BRANCH_FOOTPRINT);
}

struct group *group_get(struct router *router, const struct addr *address, link_id asker)
{
    struct group *group = group_find(router, address);

    if (!group && HASH_COUNT(router->groups) >= router->max_groups) {
        env_refuse(&router->env, PROTO_GROUP_LIMIT, asker, address, NULL);
        return NULL;
    }
    if (!group)
        group = group_new(router, address);

    if (group)
        group_touch(router, group);
    else
        env_refuse(&router->env, PROTO_STATE_LIMIT, asker, address, NULL);
    return group;
}

struct branch *branch_for_parent(struct link *link, const struct addr *address)
{
    struct router *router = link->router;

    if (link_config_bounds(&link->config, address)) {
        env_refuse(&router->env, PROTO_BOUNDARY, link->id, address, NULL);
        return NULL;
    }

    struct group *group = group_get(router, address, link->id);

    if (!group)
        return NULL;

    struct branch *branch = branch_of(group, link);

    if (!branch)
        branch = branch_new(group, link);
    if (!branch)
        env_refuse(&router->env, PROTO_STATE_LIMIT, link->id, address, NULL);
    return branch;
}

struct branch *branch_get(struct link *link, const struct addr *address)
{
    if (branch_find(link, address) || has_room_for_branch(link->router))
        return branch_for_parent(link, address);
    env_refuse(&link->router->env, PROTO_STATE_LIMIT, link->id, address, NULL);
    return NULL;
}

struct branch *branch_admit(struct link *link, const struct addr *address)
{
    bool is_full = link->config.max_groups && link->admitted_branches >= link->config.max_groups;
    struct branch *branch = is_full ? branch_find(link, address) : NULL;

    if (is_full && !(branch && branch->admitted)) {
        /* Hosts and routers ask again and again, so only the first refusal is an event. */
        if (link->has_refused)
            link->router->env.counters[PROTO_INTERFACE_GROUP_LIMIT]++;
        else
            env_refuse(&link->router->env, PROTO_INTERFACE_GROUP_LIMIT, link->id, address, NULL);
        link->has_refused = true;
        return NULL;
    }
    branch = branch_get(link, address);
    if (branch && !branch->admitted) {
        branch->admitted = true;
        link->admitted_branches++;
    }
    return branch;
}

void branch_touch(struct branch *branch)
{
    group_touch(branch->link->router, branch->group);
}

bool branch_has_acknowledged_child(const struct branch *branch)
{
    for (const struct child *child = branch->children; child; child = child->sibling) {
        if (!child->cached)
            return true;
    }
    return false;
}

/* Section 3: the tree is the parent link, links with child routers, and links with members. */
enum cbt_role branch_role(const struct branch *branch)
{
    const struct group *group = branch->group;

    if (group->phase == PHASE_ON_TREE) {
        if (branch == group->upstream || branch_has_acknowledged_child(branch))
            return CBT_ROLE_BRANCH;
        if (branch->members && branch->link->is_dr && !branch->yielded)
            return CBT_ROLE_MEMBERS;
    }
    return claim_is_held(branch) ? CBT_ROLE_FOREIGN : CBT_ROLE_OFF_TREE;
}

static bool role_is_on_tree(enum cbt_role role)
{
    return role == CBT_ROLE_BRANCH || role == CBT_ROLE_MEMBERS;
}

bool branch_is_owned(const struct branch *branch)
{
    return branch != branch->group->upstream && role_is_on_tree(branch_role(branch));
}

static bool set_entry(struct env *env, struct group *group, const struct forwarding *forwarding)
{
    if ((forwarding || group->in_cache) &&
        env->host.set_forwarding(env->host.context, &group->address, forwarding) != 0)
        return false;
    group->in_cache = forwarding != NULL;
    group->cache_overreaches = false;
    return true;
}

static void publish(struct router *router, struct group *group)
{
    struct env *env = &router->env;
    bool any_link = false;
    struct forwarding forwarding = {.core = addr_any(env->family), .parent = LINK_NONE};

    for (const struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (role_is_on_tree(branch->role))
            linkset_add(&forwarding.tree, branch->link->id);
        if (branch->role == CBT_ROLE_MEMBERS)
            linkset_add(&forwarding.members_only, branch->link->id);
        if (branch->role == CBT_ROLE_FOREIGN)
            linkset_add(&forwarding.foreign, branch->link->id);
        any_link |= branch->role != CBT_ROLE_OFF_TREE;
    }
    group->stale_in_cache = false;
    group->republish_at = NEVER;
    border_extend(router, group, &forwarding);
    if (!linkset_empty(&forwarding.tree)) {
        any_link = true;
        forwarding.core = group->core->address;
        forwarding.is_core = !group->upstream;
        forwarding.parent = group->upstream ? group->upstream->link->id : LINK_NONE;
        anycast_describe(group, &forwarding);
        /* The outside stands where a parent would. */
        if (forwarding.is_anycast && forwarding.is_core)
            forwarding.inlet = router_joined_upstream(router, &group->address);
    }
    if (set_entry(env, group, any_link ? &forwarding : NULL))
        return;
    /* Forwarding on a link that has left the tree could loop, so no entry is better than that. */
    if (any_link && group->cache_overreaches)
        set_entry(env, group, NULL);
    env_refuse(env, PROTO_FORWARDING_REFUSED, LINK_NONE, &group->address, NULL);
    group->republish_at = env->now + env->intervals.holdtime;
}

static usec_t branch_next_deadline(const struct branch *branch)
{
    usec_t next = earlier(branch->claim_expires_at, earlier(branch->announce_at, branch->quit_at));

    next = earlier(next, earlier(branch->redirect_allowed_at[0], branch->redirect_allowed_at[1]));
    for (const struct child *child = branch->children; child; child = child->sibling)
        next = earlier(next, earlier(child->expires_at, child->probe_at));
    return next;
}

/* Frees the branches that hold nothing, and returns the earliest deadline of the rest. */
static usec_t prune_branches(struct group *group)
{
    usec_t next = NEVER;

    for (struct branch **place = &group->branches; *place;) {
        struct branch *branch = *place;
        usec_t deadline = branch_next_deadline(branch);

        if (branch->admitted && !branch->members && !branch->children) {
            branch->admitted = false;
            branch->link->admitted_branches--;
            branch->link->has_refused = false;
        }
        if (deadline != NEVER || branch->members || branch->children || branch == group->upstream) {
            next = earlier(next, deadline);
            place = &branch->sibling;
            continue;
        }
        *place = branch->sibling;
        DL_DELETE(branch->link->branches, branch);
        branch->link->router->branch_count--;
        free(branch);
    }
    return next;
}

static void group_free(struct router *router, struct group *group)
{
    timer_stop(&router->env, &group->timer);
    HASH_DELETE(hh, router->groups, group);
    free(group);
}

static void deadline_reached(struct env *env, struct timer *timer)
{
    group_touch(router_of(env), container_of(timer, struct group, timer));
}

static void settle(struct router *router, struct group *group)
{
    struct env *env = &router->env;

    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        take_due(env, &branch->redirect_allowed_at[0]);
        take_due(env, &branch->redirect_allowed_at[1]);
        child_expire_due(branch);
    }
    tree_review(router, group);
    quit_override_due(router, group);
    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        claim_review(branch);
        quit_send_due(branch);

        enum cbt_role role = branch_role(branch);

        group->stale_in_cache |= role != branch->role;
        group->cache_overreaches |= role_is_on_tree(branch->role) && !role_is_on_tree(role);
        branch->role = (uint8_t)role;
    }
    anycast_review(group);
    memory_note_group(router, group);
    if (group->stale_in_cache || take_due(env, &group->republish_at))
        publish(router, group);

    usec_t next = earlier(prune_branches(group), earlier(group->act_at, group->override_at));

    next = earlier(next, group->republish_at);
    group->touched = false;
    if (next != NEVER)
        timer_start(env, &group->timer, next > env->now ? next - env->now : 0, deadline_reached);
    else if (group->branches)
        timer_stop(env, &group->timer);
    else
        group_free(router, group);
}

void group_settle_all(struct router *router)
{
    while (router->touched) {
        struct group *group = router->touched;

        router->touched = group->next_touched;
        if (!router->touched)
            router->touched_tail = &router->touched;
        settle(router, group);
    }
}

void group_free_all(struct router *router)
{
    while (router->groups) {
        struct group *group = router->groups;

        while (group->branches) {
            struct branch *branch = group->branches;

            group->branches = branch->sibling;
            while (branch->children)
                child_free(branch->children);
            free(branch);
        }
        group_free(router, group);
    }
}
