#include "proto/tree.h"

#include "proto/child.h"
#include "proto/claim.h"
#include "proto/cores.h"
#include "proto/echo.h"
#include "proto/group.h"
#include "proto/hello.h"
#include "proto/join.h"
#include "proto/quit.h"
#include "proto/window.h"

/* Lets a route that is replaced in several steps arrive whole. */
#define ROUTE_GRACE (20 * MILLISECOND)
#define LONGEST_REJOIN_PAUSE (40 * MILLISECOND)

enum {
    MAX_SETBACKS = 12
};

static void enter_phase(struct router *router, struct group *group, enum phase phase)
{
    window_forget(router, group);
    group->stale_in_cache |= phase == PHASE_ON_TREE || group->phase == PHASE_ON_TREE;
    group->phase = phase;
    group->since = router->env.now;
    group->act_at = NEVER;
    group_touch(router, group);
}

/* Long enough for a flush to outrun the next join, which could otherwise reach our own subtree. */
static usec_t rejoin_pause(const struct env *env)
{
    return earlier(LONGEST_REJOIN_PAUSE, env->intervals.holdtime / 30);
}

/* Doubles the wait with each setback in a row, up to ECHO_INTERVAL. */
static void back_off(struct router *router, struct group *group, usec_t first_wait)
{
    struct env *env = &router->env;
    usec_t wait = earlier(first_wait << group->setbacks, env->intervals.echo);

    enter_phase(router, group, PHASE_WAITING);
    group->act_at = env->now + env_random(env, wait / 2, wait);
    if (group->setbacks < MAX_SETBACKS)
        group->setbacks++;
}

/* A pending join is quit too, or a late acknowledgement would strand a branch. */
static void leave_upstream(struct group *group, enum farewell farewell)
{
    if (group->upstream && farewell == WITH_QUIT)
        quit_start(group->upstream, group->parent ? &group->parent->address : &group->joined_to);
    echo_detach(group);
    group->upstream = NULL;
    group->override_at = NEVER;
}

static void leave(struct router *router, struct group *group, enum farewell farewell,
                  const char *reason)
{
    if (group->phase == PHASE_ON_TREE)
        group_event(router, EVENT_OFF_TREE, group, group->upstream ? group->upstream->link : NULL,
                    NULL, reason);
    for (struct branch *branch = group->branches; branch; branch = branch->sibling)
        child_remove_all(branch, reason);
    leave_upstream(group, farewell);
    if (!group->core_is_mapped)
        core_bind(router, group, NULL);
}

void tree_tear_down(struct router *router, struct group *group, enum farewell farewell,
                    const char *reason)
{
    struct env *env = &router->env;

    if (group->phase == PHASE_ON_TREE && env->now - group->since >= env->intervals.rtx)
        group->setbacks = 0;
    leave(router, group, farewell, reason);
    back_off(router, group, rejoin_pause(env));
}

/* Section 4.3.2: every cached join is answered. */
static void go_on_tree(struct router *router, struct group *group)
{
    enter_phase(router, group, PHASE_ON_TREE);
    group->unanswered = false;
    group_event(router, EVENT_ON_TREE, group, group->upstream ? group->upstream->link : NULL,
                group->parent ? &group->parent->address : NULL,
                group->parent ? NULL : "this router is the core");
    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        for (struct child *child = branch->children; child; child = child->sibling)
            child_acknowledge(child);
    }
}

/* Only a router that chose its next hop itself need care which neighbour the route names. */
static bool route_is_current(const struct group *group)
{
    if (!group->upstream)
        return group->core->route.kind == ROUTE_LOCAL;
    return core_has_path(group->core, group->upstream->link,
                         addr_is_multicast(&group->joined_to) ? NULL : &group->next_hop);
}

void tree_acknowledged(struct router *router, struct group *group, const struct addr *parent)
{
    window_acknowledged(group->upstream->link);
    if (!echo_attach(group, parent))
        return;
    go_on_tree(router, group);
    if (!route_is_current(group))
        tree_route_changed(router, group);
}

/* A join's first HOLDTIME, in which the routers on its way may still be changing their routes. */
static bool join_is_young(const struct env *env, const struct group *group)
{
    return env->now - group->since < env->intervals.holdtime;
}

static bool is_repairing(const struct env *env, const struct group *group)
{
    return group->setbacks > 0 && !group->unanswered && join_is_young(env, group);
}

/* Section 4.2.1: the originator retransmits every RTX_INTERVAL, until JOIN_TIMEOUT. */
static void await_answer(const struct env *env, struct group *group, usec_t backlog)
{
    usec_t timeout_at = group->since + env->intervals.join_timeout;
    usec_t retransmit_at =
        env->now + (is_repairing(env, group) ? quick_rtx(env) : env->intervals.rtx);

    if (group->joins_sent > env->intervals.max_rtx)
        retransmit_at = NEVER;
    group->act_at = earlier(retransmit_at, timeout_at) + backlog;
}

static void send_join(struct router *router, struct group *group, const struct child *child)
{
    struct branch *upstream = group->upstream;
    struct link *link = upstream->link;

    /* Section 4.2.2: only the DR forwards a multicast join, so the DR itself must unicast. */
    group->joined_to = *output_destination(link, &group->next_hop);
    if (link_is_lan(link) && link->is_dr) {
        /* Asking the LAN's present forwarder first leaves its other children undisturbed. */
        bool first_try = group->joins_sent == 0 && group->setbacks == 0;

        group->joined_to =
            first_try && claim_is_held(upstream) ? upstream->claimant : group->next_hop;
    } else if (router->env.now < link->unicast_joins_until) {
        group->joined_to = group->next_hop;
    }
    join_send(group, &group->joined_to, child ? child->cached : NULL);
    group->join_sent_at = router->env.now;

    /* Quick repeats do not count towards MAX_RTX. */
    bool quick = child ? join_is_young(&router->env, group) : is_repairing(&router->env, group);

    if (group->joins_sent == 0 || (!quick && group->joins_sent < UINT8_MAX))
        group->joins_sent++;
    await_answer(&router->env, group, output_backlog(link));
}

static bool find_core(struct router *router, struct group *group)
{
    const struct addr *address = group->core ? NULL : router_core_of(router, &group->address);

    if (address && !ranked_is_unproven(router, address)) {
        core_bind(router, group, core_get(router, address));
        group->core_is_mapped = true;
        if (!group->core)
            back_off(router, group, router->env.intervals.rtx);
    }
    return group->core != NULL;
}

/* With no core or no route the group goes on waiting, until a mapping or a route changes. */
static void start_join(struct router *router, struct group *group)
{
    enter_phase(router, group, PHASE_WAITING);
    if (!find_core(router, group))
        return;
    /* Section 2: a router is the core if the address is its own, configured as such or not. */
    if (group->core->route.kind == ROUTE_LOCAL) {
        go_on_tree(router, group);
        return;
    }

    const struct route_path *path = core_choose_path(router, group->core);
    struct branch *upstream =
        path ? branch_for_parent(router->links[path->link], &group->address) : NULL;

    if (!upstream) {
        if (path)
            back_off(router, group, router->env.intervals.rtx);
        return;
    }
    child_remove_all(upstream, NULL);
    if (!group_any_child(group) && !group_serves_members(group))
        return;
    /* A child's join is paced by its originator, and one that went unanswered by its back-off. */
    if (!group_any_child(group) && !group->unanswered && !window_admit(upstream->link, group))
        return;
    enter_phase(router, group, PHASE_PENDING);
    group->upstream = upstream;
    group->next_hop = path->next_hop;
    group->joins_sent = 0;
    group_event(router, EVENT_JOINING, group, upstream->link, &path->next_hop, NULL);
    send_join(router, group, group_any_child(group));
}

void tree_extend(struct router *router, struct group *group, struct child *child)
{
    const struct env *env = &router->env;

    if (group->phase != PHASE_PENDING) {
        start_join(router, group);
        return;
    }
    /*
     * Section 4.2.2 would swallow the originator's retransmissions. Relaying no more than this
     * lets them through, yet a join caught in a routing loop still dies out.
     */
    usec_t interval = join_is_young(env, group) ? quick_rtx(env) : env->intervals.rtx;

    if (env->now - group->join_sent_at >= interval / 2)
        send_join(router, group, child);
}

static void retransmit(struct router *router, struct group *group)
{
    struct env *env = &router->env;
    struct link *link = group->upstream->link;

    /* Perhaps nobody answers because the DR has died. */
    if (!is_repairing(env, group))
        hello_check_dr(link);
    if (env->now < group->since + env->intervals.join_timeout) {
        send_join(router, group, NULL);
        return;
    }
    env_refuse(env, PROTO_JOIN_TIMED_OUT, link->id, &group->address, &group->next_hop);
    if (!group->unanswered)
        group->setbacks = 0;
    group->unanswered = true;
    leave_upstream(group, WITH_QUIT);
    back_off(router, group, env->intervals.rtx);
}

static void act_on_deadline(struct router *router, struct group *group)
{
    if (group->phase == PHASE_WAITING || !group->core)
        start_join(router, group);
    else if (group->phase == PHASE_PENDING && group_serves_members(group))
        retransmit(router, group);
    else if (group->phase == PHASE_PENDING)
        group->act_at = router->env.now + router->env.intervals.rtx; /* members may yet come */
    else if (!route_is_current(group))
        tree_tear_down(router, group, WITH_QUIT, "the route to the core moved");
}

/* Section 4.4: a tree is pruned when its child list becomes empty. */
static bool retire_if_unwanted(struct router *router, struct group *group)
{
    if (group_any_child(group) || group_serves_members(group))
        return false;
    if (group->phase != PHASE_IDLE) {
        leave(router, group, WITH_QUIT, "no members or children remain");
        enter_phase(router, group, PHASE_IDLE);
    }
    core_bind(router, group, NULL);
    group->setbacks = 0;
    group->unanswered = false;
    return true;
}

/*
 * A multicast join may be answered by a router that is no nearer the core. If this DR in turn feeds
 * routers on a LAN that leads to the core, they may be its ancestors, after a lost flush, and no
 * route would ever say so. Its next join is unicast to a next hop, so this does not recur.
 */
static bool may_close_cycle(const struct group *group)
{
    const struct parent *parent = group->parent;

    if (!parent || !link_is_lan(parent->link) || !addr_is_multicast(&group->joined_to) ||
        core_has_path(group->core, parent->link, &parent->address))
        return false;
    for (const struct branch *branch = group->branches; branch; branch = branch->sibling) {
        if (branch->children && link_is_lan(branch->link) && branch->link->is_dr &&
            core_has_path(group->core, branch->link, NULL))
            return true;
    }
    return false;
}

void tree_review(struct router *router, struct group *group)
{
    if (retire_if_unwanted(router, group))
        return;
    /* Nothing would ever correct a core that was only borrowed from a child's join. */
    if (group->core && !group->core_is_mapped && !group_any_child(group))
        tree_tear_down(router, group, WITH_QUIT, "no core is configured for the group");
    if (may_close_cycle(group))
        tree_tear_down(router, group, WITH_QUIT, "a child's LAN leads to the core");
    if (group->phase == PHASE_IDLE)
        start_join(router, group);
    else if (take_due(&router->env, &group->act_at))
        act_on_deadline(router, group);
    retire_if_unwanted(router, group);
}

void tree_retry(struct router *router, struct group *group)
{
    if (group->phase == PHASE_PENDING) {
        const struct route_path *path = core_choose_path(router, group->core);
        bool same_path = path && path->link == group->upstream->link->id &&
                         addr_equal(&path->next_hop, &group->next_hop);

        leave_upstream(group, same_path ? WITHOUT_QUIT : WITH_QUIT);
        start_join(router, group);
    } else if (group->phase == PHASE_WAITING) {
        group->act_at = earlier(group->act_at, group->since + rejoin_pause(&router->env));
        group_touch(router, group);
    }
}

/*
 * A global next hop may or may not be the parent. When a route over a LAN has changed, asking
 * settles that. A warm start is no such sign, and the parent may be restarting too.
 */
static bool route_has_left(const struct router *router, const struct group *group)
{
    const struct parent *parent = group->parent;

    if (link_is_lan(parent->link) && !router->restoring)
        return !core_has_path(group->core, parent->link, &parent->address);
    return !core_may_lie_behind(group->core, parent->link, &parent->address);
}

/*
 * The RFC ignores route changes. Following them keeps branches on working paths, and breaks any
 * cycle that a lost flush let form. With no other path, the branch is kept for HOLDTIME.
 */
void tree_route_changed(struct router *router, struct group *group)
{
    const struct env *env = &router->env;

    if (group->phase == PHASE_IDLE)
        return;
    if (group->phase == PHASE_WAITING) {
        tree_retry(router, group);
    } else if (route_is_current(group)) {
        /* The route may have left the parent, though not its LAN, because the parent died. */
        if (group->parent && route_has_left(router, group))
            echo_check_parent(group->parent);
        if (may_close_cycle(group))
            group_touch(router, group);
    } else if (group->phase == PHASE_PENDING) {
        tree_retry(router, group);
    } else if (!group->upstream || group->core->route.kind == ROUTE_LOCAL) {
        tree_tear_down(router, group, WITH_QUIT, "the core's address moved");
    } else {
        usec_t grace = group->core->route.path_count ? ROUTE_GRACE : env->intervals.holdtime;

        group->act_at = earlier(group->act_at, env->now + grace);
        group_touch(router, group);
    }
}

/* Section 8.1: the old state is removed before the new core is joined. */
void tree_mapping_changed(struct router *router, struct group *group)
{
    const struct addr *mapped = router_core_of(router, &group->address);

    if (!group->core) {
        if (mapped)
            tree_retry(router, group);
    } else if (mapped && addr_equal(mapped, &group->core->address)) {
        group->core_is_mapped = true;
    } else if (mapped || group->core_is_mapped) {
        group->former_core_may_answer |= group->phase == PHASE_PENDING;
        group->core_is_mapped = false;
        group->setbacks = 0;
        group->unanswered = false;
        tree_tear_down(router, group, WITH_QUIT, "the group's core changed");
    }
}
