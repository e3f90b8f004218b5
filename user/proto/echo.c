#include "proto/echo.h"

#include <stdlib.h>

#include "proto/child.h"
#include "proto/claim.h"
#include "proto/group.h"
#include "proto/hello.h"
#include "proto/join.h"
#include "proto/quit.h"
#include "proto/tree.h"

#define CHECK_INTERVAL (50 * MILLISECOND)

enum {
    CHECKS_OF_A_PARENT = 3
};

/*
 * With one request a minute and expiry after 90 s, the RFC loses a tree to a single lost packet.
 * So requests are repeated: RTX_INTERVAL apart, or closer if they would not fit before the expiry.
 */
static usec_t retry_interval(const struct env *env)
{
    const struct intervals *t = &env->intervals;
    usec_t slack = t->group_expire > t->echo ? t->group_expire - t->echo : t->echo / 2;

    return earlier(t->rtx, slack / (t->max_rtx + 1));
}

/* The child's side. */

static void parent_free(struct parent *parent)
{
    struct env *env = &parent->link->router->env;

    timer_stop(env, &parent->echo);
    timer_stop(env, &parent->retry);
    timer_stop(env, &parent->expiry);
    timer_stop(env, &parent->check);
    LL_DELETE(parent->link->parents, parent);
    free(parent);
}

/* Section 4.5.1: multicast where the link can, except by the DR. */
static const struct addr *request_destination(const struct parent *parent)
{
    const struct link *link = parent->link;

    return link_is_lan(link) && link->is_dr ? &parent->address
                                            : output_destination(link, &parent->address);
}

static void send_request(struct parent *parent)
{
    output_message(
        parent->link, request_destination(parent),
        &(struct cbt_message){.type = CBT_ECHO_REQUEST, .origin = parent->link->config.address});
}

/*
 * A long reply comes in parts, so what counts is that every group was refreshed. Among a hundred
 * parts one may well miss MAX_RTX repeats, so a parent that answers is asked until the expiry.
 */
static void retry_due(struct env *env, struct timer *timer)
{
    struct parent *parent = container_of(timer, struct parent, retry);

    if (!parent->groups || parent->groups->refreshed_at >= parent->asked_at)
        return;
    send_request(parent);

    bool is_answering = parent->groups->line_prev->refreshed_at >= parent->asked_at;

    if (is_answering || ++parent->retries < env->intervals.max_rtx)
        timer_start(env, timer, retry_interval(env), retry_due);
}

static timer_handler echo_due;

static void await_reply(struct env *env, struct parent *parent, usec_t stagger)
{
    parent->asked_at = env->now;
    parent->retries = 0;
    timer_start(env, &parent->echo, env->intervals.echo + stagger, echo_due);
    timer_start(env, &parent->retry, retry_interval(env) + stagger, retry_due);
}

/* One multicast request, ours or a sibling's, asks every parent on the link (section 4.5.2). */
static void await_all_replies(struct env *env, struct link *link, usec_t stagger)
{
    struct parent *parent;
    struct parent *next;

    LL_FOREACH_SAFE(link->parents, parent, next) {
        if (parent->groups)
            await_reply(env, parent, stagger);
        else
            parent_free(parent);
    }
}

static void echo_due(struct env *env, struct timer *timer)
{
    struct parent *parent = container_of(timer, struct parent, echo);

    if (!parent->groups) {
        parent_free(parent);
        return;
    }
    send_request(parent);
    if (addr_is_multicast(request_destination(parent)))
        await_all_replies(env, parent->link, 0);
    else
        await_reply(env, parent, 0);
}

static void give_up_group(struct parent *parent, const char *reason)
{
    claim_withdraw(parent->groups->upstream, &parent->address);
    tree_tear_down(parent->link->router, parent->groups, WITH_QUIT, reason);
}

/* An echo reply may be held back for HOLDTIME, but a join is acknowledged at once. */
static void check_due(struct env *env, struct timer *timer)
{
    struct parent *parent = container_of(timer, struct parent, check);
    struct link *link = parent->link;

    if (!parent->groups)
        return;
    if (parent->checks_left-- > 0) {
        join_send(parent->groups, &parent->address, NULL);
        timer_start(env, timer, CHECK_INTERVAL + output_backlog(link), check_due);
        return;
    }
    link->unicast_joins_until = env->now + env->intervals.holdtime;
    hello_check_dr(link);
    while (parent->groups)
        give_up_group(parent, "the route left the parent, which does not answer");
}

void echo_check_parent(struct parent *parent)
{
    if (timer_running(&parent->check))
        return;
    parent->checks_left = CHECKS_OF_A_PARENT;
    timer_start(&parent->link->router->env, &parent->check, 0, check_due);
}

void echo_parent_answered(struct parent *parent)
{
    timer_stop(&parent->link->router->env, &parent->check);
}

/* Section 4.6.2: GROUP_EXPIRE_TIME. Section 6 gives EXPECTED_REPLY_TIME no action, so it warns. */
static void expiry_due(struct env *env, struct timer *timer)
{
    struct parent *parent = container_of(timer, struct parent, expiry);
    const struct intervals *t = &env->intervals;
    usec_t warning_age = earlier(t->expected_reply, t->group_expire);

    if (parent->groups && !parent->reported_silent &&
        env->now - parent->groups->refreshed_at >= warning_age) {
        parent->reported_silent = true;
        env_event(env, (struct proto_event){.type = EVENT_PARENT_SILENT,
                                            .link = parent->link->id,
                                            .peer = &parent->address});
        hello_check_dr(parent->link);
    }
    while (parent->groups && env->now - parent->groups->refreshed_at >= t->group_expire)
        give_up_group(parent, "the parent fell silent");
    if (!parent->groups)
        return;

    usec_t age = env->now - parent->groups->refreshed_at;

    parent->reported_silent = age >= warning_age;
    timer_start(env, timer, (parent->reported_silent ? t->group_expire : warning_age) - age,
                expiry_due);
}

static struct parent *parent_get(struct link *link, const struct addr *address)
{
    struct env *env = &link->router->env;
    struct parent *parent;
    unsigned count = 0;

    for (parent = link->parents; parent; parent = parent->next, count++) {
        if (addr_equal(&parent->address, address))
            return parent;
    }
    parent = count < MAX_LINK_NEIGHBOURS ? calloc(1, sizeof(*parent)) : NULL;
    if (!parent)
        return NULL;
    parent->link = link;
    parent->address = *address;
    LL_PREPEND(link->parents, parent);
    timer_start(env, &parent->echo, env->intervals.echo, echo_due);
    return parent;
}

static void mark_refreshed(struct parent *parent, struct group *group)
{
    group->parent = parent;
    group->refreshed_at = parent->link->router->env.now;
    DL_APPEND2(parent->groups, group, line_prev, line_next);
}

bool echo_attach(struct group *group, const struct addr *address)
{
    struct link *link = group->upstream->link;
    struct env *env = &link->router->env;
    struct parent *parent = parent_get(link, address);

    if (!parent) {
        env_refuse(env, PROTO_STATE_LIMIT, link->id, &group->address, address);
        return false;
    }
    mark_refreshed(parent, group);
    echo_parent_answered(parent);
    timer_hasten(env, &parent->expiry,
                 earlier(env->intervals.expected_reply, env->intervals.group_expire), expiry_due);
    return true;
}

void echo_detach(struct group *group)
{
    if (group->parent)
        DL_DELETE2(group->parent->groups, group, line_prev, line_next);
    group->parent = NULL;
}

bool echo_is_parent(const struct branch *branch, const struct addr *neighbour)
{
    const struct group *group = branch->group;

    return branch == group->upstream && group->parent &&
           addr_equal(&group->parent->address, neighbour);
}

/* Section 4.6.2. */
void echo_receive_reply(const struct arrival *reply)
{
    struct link *link = reply->link;

    for (size_t i = 0; i < reply->message.group_count; i++) {
        struct addr address = wire_group_at(link->router->env.family, &reply->message, i);
        struct branch *branch = claim_heard(reply, &address);
        struct group *group = branch ? branch->group : NULL;

        if (group && echo_is_parent(branch, &reply->source)) {
            struct parent *parent = group->parent;

            echo_detach(group);
            mark_refreshed(parent, group);
        } else if (!link_is_lan(link) &&
                   !(group && group->phase == PHASE_PENDING && branch == group->upstream)) {
            /* With no sibling to want it, the branch is one that our quits failed to remove. */
            quit_send_once(link, &reply->source, &address);
        }
    }
}

/* The parent's side. */

static void downstream_free(struct downstream *downstream)
{
    struct env *env = &downstream->link->router->env;

    timer_stop(env, &downstream->silence);
    timer_stop(env, &downstream->reply);
    timer_stop(env, &downstream->announce);
    LL_DELETE(downstream->link->downstreams, downstream);
    free(downstream);
}

static void silence_due(struct env *env, struct timer *timer)
{
    struct downstream *downstream = container_of(timer, struct downstream, silence);
    struct child *child;
    struct child *next;

    (void)env;
    DL_FOREACH_SAFE(downstream->children, child, next)
        child_remove(child, "the routers below fell silent");
    downstream_free(downstream);
}

static timer_handler announce_due;

/* Twice within the life of a claim, so that the DR can miss one. */
static void schedule_announcement(struct env *env, struct downstream *downstream)
{
    if (link_is_lan(downstream->link))
        timer_start(env, &downstream->announce, env->intervals.group_expire * 4 / 9, announce_due);
}

/*
 * Section 4.6.1. Groups that the link has only members of are left out: listing them would keep
 * alive a router below whose branch has been removed, and whose traffic is no longer taken.
 */
static void send_reply(struct env *env, struct downstream *downstream, const struct addr *to)
{
    for (const struct child *child = downstream->children; child; child = child->next) {
        if (!child->cached)
            output_listed_group(downstream->link, LANE_KEEPALIVE, CBT_ECHO_REPLY, to,
                                &child->branch->group->address);
    }
    if (addr_is_multicast(to))
        schedule_announcement(env, downstream);
}

/* The DR must keep hearing that another router forwards, or it would take senders up as well. */
static void announce_due(struct env *env, struct timer *timer)
{
    struct downstream *downstream = container_of(timer, struct downstream, announce);

    if (downstream->link->is_dr)
        schedule_announcement(env, downstream);
    else
        send_reply(env, downstream, &downstream->address);
}

void echo_announce_now(struct link *link)
{
    if (link->downstreams)
        timer_hasten(&link->router->env, &link->downstreams->announce, 0, announce_due);
}

static void reply_due(struct env *env, struct timer *timer)
{
    struct downstream *downstream = container_of(timer, struct downstream, reply);

    send_reply(env, downstream, &downstream->reply_to);
}

static struct downstream *downstream_find(struct link *link, const struct addr *neighbour)
{
    const struct addr *address = output_destination(link, neighbour);
    struct downstream *downstream = link->downstreams;

    while (downstream && !addr_equal(&downstream->address, address))
        downstream = downstream->next;
    return downstream;
}

struct downstream *echo_downstream_heard(struct link *link, const struct addr *neighbour)
{
    struct env *env = &link->router->env;
    struct downstream *downstream = downstream_find(link, neighbour);

    if (!downstream) {
        unsigned count;

        LL_COUNT(link->downstreams, downstream, count);
        downstream = count < MAX_LINK_NEIGHBOURS ? calloc(1, sizeof(*downstream)) : NULL;
        if (!downstream)
            return NULL;
        downstream->link = link;
        downstream->address = *output_destination(link, neighbour);
        LL_PREPEND(link->downstreams, downstream);
        schedule_announcement(env, downstream);
    }
    timer_start(env, &downstream->silence, child_expiry(env), silence_due);
    return downstream;
}

void echo_note_child(const struct arrival *arrival)
{
    const struct env *env = &arrival->link->router->env;
    struct sighting *siblings = arrival->link->siblings;

    if (!arrival->multicast)
        return;
    if (!addr_equal(&siblings[0].router, &arrival->source))
        siblings[1] = siblings[0];
    siblings[0] = (struct sighting){arrival->source, env->now + child_expiry(env)};
}

bool echo_has_sibling(const struct link *link, const struct addr *router)
{
    const struct sighting *other = &link->siblings[addr_equal(&link->siblings[0].router, router)];

    return other->until > link->router->env.now;
}

/* Section 4.5.2. The reply is addressed as the request was, which reconciles it with 4.5.1. */
void echo_receive_request(const struct arrival *request)
{
    struct link *link = request->link;
    struct env *env = &link->router->env;
    struct downstream *downstream = downstream_find(link, &request->source);

    echo_note_child(request);
    /* The stagger leaves the next request to the same sibling. */
    if (request->multicast && link_is_lan(link))
        await_all_replies(env, link,
                          env_random(env, retry_interval(env) / 16, retry_interval(env) / 4));
    if (!downstream || !downstream->children)
        return;
    echo_downstream_heard(link, &request->source);

    const struct addr *to = request->multicast ? &downstream->address : &request->source;

    if (!timer_running(&downstream->reply)) {
        usec_t longest = earlier(env->intervals.holdtime, retry_interval(env) * 3 / 5);

        downstream->reply_to = *to;
        timer_start(env, &downstream->reply, env_random(env, 0, longest), reply_due);
    } else if (!addr_equal(&downstream->reply_to, to)) {
        downstream->reply_to = downstream->address;
    }
}

void echo_retime(struct link *link)
{
    struct env *env = &link->router->env;

    for (struct parent *parent = link->parents; parent; parent = parent->next) {
        for (struct group *group = parent->groups; group; group = group->line_next)
            group->refreshed_at = env->now;
        timer_start(env, &parent->echo, 0, echo_due);
        timer_start(env, &parent->expiry, 0, expiry_due);
    }
    /* A child may still be on the old, longer interval. */
    for (struct downstream *below = link->downstreams; below; below = below->next) {
        if (below->silence.deadline < env->now + child_expiry(env))
            timer_start(env, &below->silence, child_expiry(env), silence_due);
    }
    echo_announce_now(link);
}

void echo_free_link(struct link *link)
{
    while (link->parents)
        parent_free(link->parents);
    while (link->downstreams)
        downstream_free(link->downstreams);
    memset(link->siblings, 0, sizeof(link->siblings));
}

void echo_resume(struct link *link)
{
    struct env *env = &link->router->env;

    for (struct parent *parent = link->parents; parent; parent = parent->next)
        timer_start(env, &parent->echo, 0, echo_due);
    for (struct downstream *each = link->downstreams; each; each = each->next) {
        each->reply_to = each->address;
        timer_start(env, &each->reply, 0, reply_due);
    }
}
