#include "proto/join.h"

#include "proto/child.h"
#include "proto/claim.h"
#include "proto/cores.h"
#include "proto/echo.h"
#include "proto/group.h"
#include "proto/quit.h"
#include "proto/tree.h"

/* A join may cross many links, and routers on different ones may share a link-local address. */
static struct addr own_origin(const struct group *group)
{
    struct addr address = group->upstream->link->config.address;

    if (addr_is_link_local(&address) && !addr_is_any(&group->core->source))
        return group->core->source;
    return address;
}

static bool is_own_join(const struct arrival *join, const struct group *group)
{
    struct addr origin = own_origin(group);

    return addr_equal(&join->message.origin, &origin) && !addr_is_link_local(&origin);
}

void join_send(struct group *group, const struct addr *to, const struct cached_join *cached)
{
    struct link *link = group->upstream->link;

    quit_cancel(group->upstream);
    group->joined_for = cached ? cached->origin : own_origin(group);
    output_message(link, to,
                   &(struct cbt_message){.type = CBT_JOIN_REQUEST,
                                         .group = group->address,
                                         .core = group->core->address,
                                         .origin = group->joined_for,
                                         .options = cached ? cached->options : NULL,
                                         .options_size = cached ? cached->options_size : 0});
}

static void refuse(const struct arrival *join, enum proto_counter reason)
{
    env_refuse(&join->link->router->env, reason, join->link->id, &join->message.group,
               &join->source);
}

/* A global next hop can be recognised only as the originator. */
static bool comes_from(const struct arrival *join, const struct addr *next_hop)
{
    return addr_equal(next_hop, &join->source) || (addr_may_be_sender(next_hop, &join->source) &&
                                                   addr_equal(next_hop, &join->message.origin));
}

/* Section 3: a join whose way to the core lies back across the LAN is unicast to the next hop. */
static void redirect(const struct arrival *join, const struct addr *next_hop)
{
    struct env *env = &join->link->router->env;

    if (!link_is_lan(join->link) || comes_from(join, next_hop)) {
        refuse(join, PROTO_JOIN_FROM_UPSTREAM);
        return;
    }

    struct branch *branch = branch_get(join->link, &join->message.group);

    /* A join has no hop count, so routers that disagree could pass it round for ever. */
    if (!branch || branch->redirect_allowed_at[join->multicast] != NEVER)
        return;
    branch->redirect_allowed_at[join->multicast] =
        env->now + earlier(beat(env), quick_rtx(env) / 2);
    output_message(join->link, next_hop, &join->message);
}

static void acknowledge(const struct arrival *join)
{
    struct branch *branch = branch_admit(join->link, &join->message.group);
    struct child *child = branch ? child_cache_join(branch, join) : NULL;

    if (child)
        child_acknowledge(child);
}

static void forward(const struct arrival *join, struct core *core)
{
    struct router *router = join->link->router;
    struct branch *branch = branch_admit(join->link, &join->message.group);
    struct child *child = branch ? child_cache_join(branch, join) : NULL;

    if (!child)
        return;
    core_bind(router, branch->group, core);
    branch->group->core_is_mapped = router_core_of(router, &join->message.group) != NULL;
    tree_extend(router, branch->group, child);
}

/* Section 4.2.2, for the one router that is to act on the join. */
static void take_up(const struct arrival *join, const struct group *group)
{
    struct link *link = join->link;

    if (group && group->upstream && group->upstream->link == link) {
        redirect(join, group->parent ? &group->parent->address : &group->next_hop);
        return;
    }
    if (group && group->phase == PHASE_ON_TREE) {
        acknowledge(join);
        return;
    }
    if (group && group->upstream) {
        if (is_own_join(join, group))
            refuse(join, PROTO_JOIN_LOOPED);
        else
            forward(join, group->core);
        return;
    }

    struct core *core = core_get(link->router, &join->message.core);

    if (!core)
        return;

    const struct route_path *path = core_choose_path(link->router, core);

    /* Such a join is still cached, so that it goes on as soon as there is a route. */
    if (!path && core->route.kind != ROUTE_LOCAL)
        refuse(join, PROTO_JOIN_NO_ROUTE);
    if (path && path->link == link->id)
        redirect(join, &path->next_hop);
    else
        forward(join, core);
}

/* Acknowledgements name no core, so a second core would split the group without a sign. */
static bool names_our_core(const struct arrival *join, const struct group *group)
{
    const struct addr *ours = group && group->core
                                  ? &group->core->address
                                  : router_core_of(join->link->router, &join->message.group);

    return !ours || addr_equal(ours, &join->message.core);
}

void join_receive(const struct arrival *join)
{
    struct link *link = join->link;
    struct group *group = group_find(link->router, &join->message.group);
    struct branch *branch = branch_of(group, link);

    echo_note_child(join);
    ranked_note_join(link->router, &join->message.group, &join->message.core);
    if (branch && echo_is_parent(branch, &join->source))
        tree_tear_down(link->router, group, WITHOUT_QUIT, "the parent is itself joining");
    if (!names_our_core(join, group)) {
        /*
         * The forwarder may be refusing it too, so its repeats do not show that it has gone. A DR
         * that dropped the claim would tunnel the LAN's packets to a tree that leads back there.
         */
        if ((join->multicast && branch && claim_is_held(branch)) || !claim_may_answer(join, branch))
            return;
        refuse(join, PROTO_JOIN_WRONG_CORE);
        /* Our core may be the outdated one, kept only by a branch that has been abandoned. */
        if (group && group->core && !group->core_is_mapped)
            quit_audit_children(link->router, group);
        return;
    }
    if (branch && join->multicast)
        quit_override_heard(branch);
    if (claim_may_answer(join, branch))
        take_up(join, group);
}

/* Section 4.3.2. The match is on group and link alone, so one answer serves a whole LAN. */
void join_receive_ack(const struct arrival *ack)
{
    struct link *link = ack->link;
    struct branch *branch = claim_heard(ack, &ack->message.group);

    if (!branch || branch != branch->group->upstream)
        return;

    struct group *group = branch->group;
    bool by_address = link_is_unicast(link);
    bool expected_sender = !by_address || addr_may_be_sender(&group->joined_to, &ack->source);

    if (echo_is_parent(branch, &ack->source)) {
        group->override_at = NEVER;
        echo_parent_answered(group->parent);
    } else if (by_address && expected_sender && group->parent) {
        /* One of the two answered an earlier join, and there is no telling which. */
        quit_send_once(link, &ack->source, &group->address);
        tree_tear_down(link->router, group, WITH_QUIT, "two routers answered the join");
    }
    if (group->phase != PHASE_PENDING || !expected_sender)
        return;
    tree_acknowledged(link->router, group, &ack->source);
    /* The answer to a sibling's join, or an old one, may be for another core. A join shows that. */
    if (group->parent && link_is_lan(link) &&
        (group->former_core_may_answer || !addr_equal(&ack->message.origin, &group->joined_for)))
        quit_schedule_override(link->router, group);
    group->former_core_may_answer = false;
}
