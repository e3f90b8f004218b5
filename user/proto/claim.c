#include "proto/claim.h"

#include "proto/child.h"
#include "proto/echo.h"
#include "proto/flush.h"
#include "proto/group.h"
#include "proto/hello.h"
#include "proto/tree.h"

static void forget_claim(struct branch *branch)
{
    branch->claim_expires_at = NEVER;
    branch->deferred_at = NEVER;
    branch->yielded = false;
}

void claim_withdraw(struct branch *branch, const struct addr *claimant)
{
    if (claim_is_held(branch) && (!claimant || addr_equal(claimant, &branch->claimant))) {
        forget_claim(branch);
        branch_touch(branch);
    }
}

void claim_withdraw_all(struct link *link, const struct addr *claimant)
{
    for (struct branch *branch = link->branches; branch; branch = branch->next)
        claim_withdraw(branch, claimant);
}

/*
 * The DR leaves a join to the LAN's forwarder, since replacing it would interrupt its other
 * children. A join that has to be repeated shows that the forwarder has gone.
 */
static bool left_to_claimant(struct branch *branch)
{
    const struct env *env = &branch->link->router->env;

    if (!claim_is_held(branch))
        return false;
    if (branch->deferred_at == NEVER)
        branch->deferred_at = env->now;
    if (env->now - branch->deferred_at < earlier(2 * beat(env), env->intervals.rtx / 2))
        return true;
    claim_withdraw(branch, NULL);
    return false;
}

bool claim_may_answer(const struct arrival *join, struct branch *branch)
{
    if (!link_is_lan(join->link) || !join->multicast || (branch && branch_is_owned(branch)))
        return true;
    return join->link->is_dr && !(branch && left_to_claimant(branch));
}

static void announce(struct branch *branch)
{
    output_listed_group(branch->link, LANE_TREE, CBT_ECHO_REPLY, &branch->link->router->all_routers,
                        &branch->group->address);
}

/* The DR answers a rival's claim with its own. False once the rival has ignored MAX_RTX. */
static bool defend(struct branch *branch)
{
    const struct env *env = &branch->link->router->env;

    if (env->now < branch->defend_allowed_at)
        return true;
    if (env->now - branch->defend_allowed_at > env->intervals.group_expire)
        branch->defences = 0;
    if (branch->defences >= env->intervals.max_rtx)
        return false;
    branch->defences++;
    branch->defend_allowed_at = env->now + beat(env);
    /* The rival may believe that it is the DR. */
    hello_assert(branch->link);
    announce(branch);
    return true;
}

/* Returns whether this router has given the LAN up. */
static bool contest(struct branch *branch, const struct addr *rival)
{
    struct link *link = branch->link;

    if (link->is_dr) {
        if (defend(branch))
            return false;
        /* It follows the RFC to the letter and will never stop, so we must. */
        group_event(link->router, EVENT_RIVAL_FORWARDER, branch->group, link, rival, NULL);
        branch->yielded = true;
        branch->defences = 0;
    }
    child_remove_all(branch, "another router forwards on this LAN");
    return true;
}

/* Only the DR needs others' claims. The rest keep them for a takeover, while there is room. */
static bool worth_recording(const struct link *link, const struct addr *group)
{
    const struct router *router = link->router;

    return link->is_dr || router_group_count(router) < router->max_groups / 2 ||
           group_find(router, group);
}

struct branch *claim_heard(const struct arrival *arrival, const struct addr *address)
{
    struct link *link = arrival->link;
    struct env *env = &link->router->env;
    struct branch *branch = branch_find(link, address);

    if (!link_is_lan(link) || (!branch && !worth_recording(link, address)))
        return branch;
    /* A claim that is only renewed changes nothing, which keeps long replies cheap. */
    if (!branch || !claim_is_held(branch))
        branch = branch_get(link, address);
    if (!branch || (branch_is_owned(branch) && !contest(branch, &arrival->source)))
        return branch;

    struct group *group = branch->group;

    /* The claimant may be in our own subtree, so it cannot simply be adopted as the parent. */
    if (branch == group->upstream && group->parent && !echo_is_parent(branch, &arrival->source))
        tree_tear_down(link->router, group, WITH_QUIT, "another router took over the parent link");
    /* That acknowledgement has also served the joins that wait here. */
    if (arrival->message.type == CBT_JOIN_ACK)
        child_remove_all(branch, NULL);
    if (branch->yielded || !addr_equal(&branch->claimant, &arrival->source)) {
        branch->claim_changed = true;
        branch_touch(branch);
    }
    branch->claimant = arrival->source;
    branch->claim_expires_at = env->now + env->intervals.group_expire;
    branch->deferred_at = NEVER;
    return branch;
}

static usec_t gathering_time(const struct env *env)
{
    return beat(env) / 200;
}

/* After a beat, or a little sooner to share a list with the link's latest repeats. */
static usec_t repeat_time(struct link *link)
{
    const struct env *env = &link->router->env;

    if (link->claims_repeat_at + beat(env) / 16 < env->now + beat(env))
        link->claims_repeat_at = env->now + beat(env);
    return link->claims_repeat_at;
}

/*
 * A lone claim leaves at once. Those that follow it closely wait a moment, and leave as a list.
 * One that displaces a forwarder never waits: until that hears it, both forward, and data can loop.
 */
static void start_claiming(struct branch *branch)
{
    struct link *link = branch->link;
    const struct env *env = &link->router->env;
    bool displaces = claim_is_held(branch);

    forget_claim(branch);
    if (branch->children) {
        /* A child's JOIN_ACK has just made the first claim. */
        branch->claims_left = 1;
        branch->announce_at = repeat_time(link);
        return;
    }
    branch->claims_left = 2;
    branch->announce_at = displaces ? env->now : link->claim_allowed_at;
    if (link->claim_allowed_at <= env->now)
        link->claim_allowed_at = env->now + gathering_time(env);
}

void claim_review(struct branch *branch)
{
    struct link *link = branch->link;
    const struct env *env = &link->router->env;

    if (branch->claim_expires_at <= env->now)
        forget_claim(branch);

    bool owned = branch_is_owned(branch) && link_is_lan(link);

    if (owned && !branch->owned)
        start_claiming(branch);
    if (!owned && branch->owned) {
        /* Where there were child routers, removing them has sent the flush. */
        if (branch->role == CBT_ROLE_MEMBERS)
            flush_send(link, &link->router->all_routers, &branch->group->address);
        branch->announce_at = NEVER;
    }
    branch->owned = owned;
    if (!take_due(env, &branch->announce_at))
        return;
    announce(branch);
    if (--branch->claims_left > 0)
        branch->announce_at = repeat_time(link);
}
