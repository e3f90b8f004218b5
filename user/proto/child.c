#include "proto/child.h"

#include <stdlib.h>

#include "proto/echo.h"
#include "proto/flush.h"
#include "proto/group.h"
#include "proto/memory.h"
#include "proto/quit.h"

struct child *child_find(const struct branch *branch, const struct addr *neighbour)
{
    const struct addr *address = output_destination(branch->link, neighbour);
    struct child *child = branch->children;

    while (child && !addr_equal(&child->downstream->address, address))
        child = child->sibling;
    return child;
}

static struct child *child_new(struct branch *branch, struct downstream *downstream)
{
    struct child *child = malloc(sizeof(*child));

    if (!child)
        return NULL;
    *child =
        (struct child){.branch = branch, .downstream = downstream, .sibling = branch->children};
    branch->children = child;
    DL_APPEND(downstream->children, child);
    return child;
}

static struct cached_join *cached_join_new(const struct arrival *join)
{
    struct cached_join *cached = malloc(sizeof(*cached) + join->message.options_size);

    if (!cached)
        return NULL;
    *cached = (struct cached_join){.origin = join->message.origin,
                                   .sender = join->source,
                                   .options_size = join->message.options_size};
    memcpy(cached->options, join->message.options, cached->options_size);
    return cached;
}

static bool is_being_audited(const struct child *child)
{
    return !child->cached && !child->has_quit && child->expires_at != NEVER &&
           child->expires_at > child->branch->link->router->env.now;
}

/* The answers to an audit are left out, so that no audit moves an anycast group's output. */
static void note_joiner(struct child *child, const struct addr *sender)
{
    uint32_t joiner = memory_digest(&(struct prefix){*sender, 128});
    const struct env *env = &child->branch->link->router->env;

    if (is_being_audited(child))
        child->audit_ends_at = env->now + quick_rtx(env);
    if (!child->first_joiner)
        child->first_joiner = joiner;
    else if (child->has_quit || env->now >= child->audit_ends_at)
        child->is_several |= joiner != child->first_joiner;
}

struct child *child_cache_join(struct branch *branch, const struct arrival *join)
{
    struct env *env = &branch->link->router->env;
    struct child *child = child_find(branch, &join->source);
    struct downstream *downstream = echo_downstream_heard(branch->link, &join->source);
    struct cached_join *cached = downstream ? cached_join_new(join) : NULL;

    if (cached && !child)
        child = child_new(branch, downstream);
    if (!cached || !child) {
        free(cached);
        env_refuse(env, PROTO_STATE_LIMIT, branch->link->id, &join->message.group, &join->source);
        return NULL;
    }
    note_joiner(child, &join->source);
    if (child->cached && !addr_equal(&child->cached->sender, &join->source))
        cached->sender = addr_any(env->family);
    free(child->cached);
    child->cached = cached;
    child->expires_at = env->now + env->intervals.transient_timeout;
    child->probe_at = NEVER;
    branch_touch(branch);
    return child;
}

void child_acknowledge(struct child *child)
{
    struct branch *branch = child->branch;
    struct cached_join *cached = child->cached;
    bool was_branch = branch->role == CBT_ROLE_BRANCH;

    output_message(branch->link, &child->downstream->address,
                   &(struct cbt_message){.type = CBT_JOIN_ACK,
                                         .group = branch->group->address,
                                         .origin = cached->origin,
                                         .options = cached->options,
                                         .options_size = cached->options_size});
    if (!was_branch)
        group_event(branch->link->router, EVENT_CHILD_ADDED, branch->group, branch->link,
                    addr_is_any(&cached->sender) ? NULL : &cached->sender, NULL);
    free(cached);
    child->cached = NULL;
    quit_reprieve(child);
}

void child_free(struct child *child)
{
    LL_DELETE2(child->branch->children, child, sibling);
    DL_DELETE(child->downstream->children, child);
    free(child->cached);
    free(child);
}

void child_remove(struct child *child, const char *reason)
{
    struct branch *branch = child->branch;

    if (!child->cached) {
        /* Section 4.7.1. On a LAN this also tells the others that our claim has ended. */
        flush_send(branch->link, &child->downstream->address, &branch->group->address);
        group_event(branch->link->router, EVENT_CHILD_REMOVED, branch->group, branch->link, NULL,
                    reason);
    }
    memory_drop_child(child);
    child_free(child);
    branch_touch(branch);
}

void child_remove_all(struct branch *branch, const char *reason)
{
    struct child *child;
    struct child *next;

    LL_FOREACH_SAFE2(branch->children, child, next, sibling)
        child_remove(child, reason);
}

/* Sections 4.2.2 and 4.4.2: TRANSIENT_TIMEOUT and CACHE_DEL_TIMER. */
void child_expire_due(struct branch *branch)
{
    struct child *child;
    struct child *next;

    LL_FOREACH_SAFE2(branch->children, child, next, sibling) {
        if (take_due(&branch->link->router->env, &child->expires_at))
            child_remove(child, "no router below still wants the group");
    }
}

struct child *child_restore(struct branch *branch, const struct addr *neighbour)
{
    struct downstream *downstream = echo_downstream_heard(branch->link, neighbour);

    return downstream ? child_new(branch, downstream) : NULL;
}
