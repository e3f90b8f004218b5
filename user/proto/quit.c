#include "proto/quit.h"

#include "proto/child.h"
#include "proto/echo.h"
#include "proto/group.h"
#include "proto/join.h"

/* Echo intervals between audits of a child on a LAN; the spread paces them. */
enum {
    AUDIT_SOONEST = 8,
    AUDIT_LATEST = 12
};

/* A random deadline within these delays. Audits go in batches, as a wake-up costs the most. */
static usec_t random_step(struct env *env, usec_t soonest, usec_t latest, usec_t step)
{
    step = earlier(step, (latest - soonest) / 16) + 1;

    usec_t deadline = env->now + env_random(env, soonest + step, latest);

    return deadline - deadline % step;
}

static void send_quit(struct link *link, const struct addr *to, const struct addr *group)
{
    output_message(link, to,
                   &(struct cbt_message){.type = CBT_QUIT_NOTIFICATION,
                                         .group = *group,
                                         .origin = link->config.address});
}

/* Section 4.4.1: the DR unicasts, unless siblings need to hear the quit in order to override it. */
void quit_send_once(struct link *link, const struct addr *parent, const struct addr *group)
{
    bool unicast =
        link_is_lan(link) && link->is_dr && !echo_has_sibling(link, &link->config.address);

    send_quit(link, unicast ? parent : output_destination(link, parent), group);
}

static void send_next_quit(struct branch *branch)
{
    struct link *link = branch->link;
    const struct env *env = &link->router->env;

    quit_send_once(link, &branch->quit_to, &branch->group->address);
    branch->quit_at =
        --branch->quits_left ? env->now + env->intervals.holdtime + output_backlog(link) : NEVER;
}

void quit_start(struct branch *branch, const struct addr *parent)
{
    unsigned total = branch->link->router->env.intervals.max_rtx;

    branch->quit_to = *parent;
    branch->quits_left = total < UINT8_MAX ? (uint8_t)total : UINT8_MAX;
    send_next_quit(branch);
}

void quit_cancel(struct branch *branch)
{
    branch->quit_at = NEVER;
}

/*
 * Echo requests name no groups, so on a LAN one router's keepalives would sustain a branch that
 * another has abandoned. Now and then the parent therefore probes each child.
 */
void quit_reprieve(struct child *child)
{
    struct link *link = child->branch->link;
    struct env *env = &link->router->env;
    /* An audit costs three messages a group, so it does not follow sub-second keepalives. */
    usec_t echo = env->intervals.echo > SECOND ? env->intervals.echo : SECOND;

    child->expires_at = NEVER;
    child->probe_at = NEVER;
    child->has_quit = false;
    if (link_is_lan(link))
        child->probe_at = random_step(env, AUDIT_SOONEST * echo, AUDIT_LATEST * echo, beat(env));
}

void quit_audit_children(struct router *router, struct group *group)
{
    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        struct child *child = branch->children;

        if (child && child->expires_at == NEVER && link_is_lan(branch->link))
            child->probe_at = earlier(child->probe_at, router->env.now + beat(&router->env));
    }
    group_touch(router, group);
}

/* A probe is a multicast quit from the parent itself, which any live child overrides. */
static void probe(struct child *child)
{
    struct link *link = child->branch->link;
    const struct env *env = &link->router->env;

    if (child->expires_at == NEVER) {
        /* Nobody asked for this deletion, so the children get ample time to object. */
        child->expires_at =
            env->now + env->intervals.cache_delete + env->intervals.echo + output_backlog(link);
        child->probes_left = env->intervals.max_rtx;
    }
    send_quit(link, &link->router->all_routers, &child->branch->group->address);
    if (--child->probes_left > 0)
        child->probe_at = env->now + beat(env);
}

void quit_send_due(struct branch *branch)
{
    const struct env *env = &branch->link->router->env;

    if (take_due(env, &branch->quit_at))
        send_next_quit(branch);
    for (struct child *child = branch->children; child; child = child->sibling) {
        if (take_due(env, &child->probe_at))
            probe(child);
    }
}

/* Section 4.4.2. A repeated quit never extends the timer. */
static void start_deletion(struct child *child, bool siblings_heard)
{
    const struct env *env = &child->branch->link->router->env;
    usec_t deadline = env->now + env->intervals.cache_delete;

    if (child->expires_at <= deadline)
        return;
    child->expires_at = deadline;
    child->has_quit = !child->is_several;
    /* Saying it again means that one lost packet does not cut a sibling off. */
    child->probe_at = siblings_heard ? env->now + beat(env) : env->now;
    child->probes_left = siblings_heard ? 1 : 2;
    branch_touch(child->branch);
}

/* Section 4.4.2, within two thirds of HOLDTIME so that a repeat still beats the deletion. */
void quit_schedule_override(struct router *router, struct group *group)
{
    if (group->override_at != NEVER)
        return;
    group->override_at = random_step(&router->env, 0, 2 * beat(&router->env), beat(&router->env));
    group->overrides_sent = 0;
    group_touch(router, group);
}

void quit_receive(const struct arrival *quit)
{
    struct link *link = quit->link;
    struct branch *branch = branch_find(link, &quit->message.group);

    if (!branch)
        return;
    if (branch == branch->group->upstream && branch->group->phase == PHASE_ON_TREE) {
        if (link_is_lan(link) && quit->multicast)
            quit_schedule_override(link->router, branch->group);
        return;
    }

    struct child *child = child_find(branch, &quit->source);

    if (!child)
        return;
    if (child->cached) {
        if (!link_is_lan(link) || addr_equal(&child->cached->sender, &quit->source))
            child_remove(child, NULL);
    } else if (link_is_lan(link) && (quit->multicast || echo_has_sibling(link, &quit->source))) {
        start_deletion(child, quit->multicast);
    } else {
        child_remove(child, "the child quit");
    }
}

/* Even the DR multicasts an override, and it is repeated until the parent acknowledges it. */
void quit_override_due(struct router *router, struct group *group)
{
    const struct env *env = &router->env;

    if (!take_due(env, &group->override_at))
        return;
    join_send(group, &router->all_routers, NULL);
    if (group->overrides_sent++ < env->intervals.max_rtx)
        group->override_at = env->now + beat(env) + output_backlog(group->upstream->link);
}

void quit_override_heard(struct branch *branch)
{
    if (branch == branch->group->upstream && branch->group->overrides_sent == 0)
        branch->group->override_at = NEVER;
}
