/* The ways into the protocol core: links, packets and time. */
#include "proto/router.h"

#include <errno.h>
#include <sodium/utils.h>
#include <stdlib.h>

#include "proto/border.h"
#include "proto/child.h"
#include "proto/claim.h"
#include "proto/cores.h"
#include "proto/echo.h"
#include "proto/flush.h"
#include "proto/group.h"
#include "proto/hello.h"
#include "proto/join.h"
#include "proto/memory.h"
#include "proto/quit.h"
#include "proto/tree.h"
#include "proto/window.h"

/* A mass expiry is spread over several calls, so that packets are still read in between. */
enum {
    TIMERS_PER_RUN = 1024
};

/* Section 3. None is assigned for IPv6, so that is the group for experiments (RFC 4727 3.4.2). */
static const struct addr all_cbt_routers[FAMILY_COUNT] = {
    [FAMILY_IPV4] = {{[10] = 0xff, 0xff, 224, 0, 0, 15}},
    [FAMILY_IPV6] = {{0xff, 0x02, [14] = 0x01, 0x14}},
};

static void finish(struct router *router)
{
    if (router->restoring)
        return;
    group_settle_all(router);
    output_send_due(router);
}

static bool members_changed(void *context, link_id id, const struct addr *group, bool present)
{
    struct link *link = ((struct router *)context)->links[id];
    struct branch *branch = present ? branch_admit(link, group) : branch_find(link, group);

    if (!branch)
        return false;
    branch->members = present;
    branch_touch(branch);
    return true;
}

/* A neighbour's link has no hosts. */
static int serve_hosts(struct router *router, const struct link *link)
{
    if (link->config.kind != LINK_NEIGHBOUR)
        return membership_set_link(router->membership, link->id, &link->config);
    membership_remove_link(router->membership, link->id);
    return 0;
}

struct router *router_new(const struct router_config *config, const struct host *host, usec_t now)
{
    struct router *router = calloc(1, sizeof(*router));

    if (!router)
        return NULL;
    router->env = (struct env){
        .host = *host, .family = config->family, .intervals = config->intervals, .now = now};
    memcpy(router->env.seed, config->seed, sizeof(config->seed));
    intervals_complete(&router->env.intervals);
    router->all_routers =
        addr_is_any(&config->all_routers) ? all_cbt_routers[config->family] : config->all_routers;
    router->max_groups = config->max_groups ? config->max_groups : CBT_DEFAULT_MAX_GROUPS;
    router->wall_clock = config->wall_clock;
    router->touched_tail = &router->touched;
    router->routed.replay.since = now;
    router->membership = membership_new(&router->env, members_changed, router);
    if (!router->membership) {
        free(router);
        return NULL;
    }
    return router;
}

void router_reconfigure(struct router *router, usec_t now, const struct intervals *intervals,
                        size_t max_groups)
{
    struct intervals complete = *intervals;

    intervals_complete(&complete);
    router->env.now = now;
    router->max_groups = max_groups ? max_groups : CBT_DEFAULT_MAX_GROUPS;
    if (intervals_equal(&complete, &router->env.intervals))
        return;
    router->env.intervals = complete;
    ranked_retime(router);
    bootstrap_retime(router);
    linkset_for_each(id, &router->present) {
        struct link *link = router->links[id];

        hello_retime(link);
        echo_retime(link);
        serve_hosts(router, link);
    }
    finish(router);
}

/* Children of an earlier life would otherwise wait out GROUP_EXPIRE_TIME. */
void router_start_link(struct link *link)
{
    link->bootstrap.started_at = link->router->env.now;
    hello_start(link);
    if (!link->config.passive)
        flush_send_wildcard(link);
}

/* Ends all that CBT does on the link. Its members stay, and its farewells are only queued. */
static void stop_link(struct link *link)
{
    struct router *router = link->router;

    hello_stop(link);
    memory_drop_link(link);
    window_stop(link);
    for (struct branch *branch = link->branches; branch; branch = branch->next) {
        if (branch == branch->group->upstream)
            tree_tear_down(router, branch->group, WITH_QUIT, "the parent link went down");
        child_remove_all(branch, "the link went down");
        claim_withdraw(branch, NULL);
        quit_cancel(branch);
        branch->redirect_allowed_at[0] = branch->redirect_allowed_at[1] = NEVER;
        branch_touch(branch);
    }
    echo_free_link(link);
}

/* Takes the link out of every route while the groups settle, so that none joins through it. */
static void settle_without(struct link *link)
{
    struct router *router = link->router;

    router->links[link->id] = NULL;
    cores_refresh_routes(router);
    group_settle_all(router);
}

static void free_link(struct link *link)
{
    struct env *env = &link->router->env;

    output_discard(link);
    echo_free_link(link);
    timer_stop(env, &link->window.beat);
    timer_stop(env, &link->election.hello);
    timer_stop(env, &link->election.takeover);
    linkset_remove(&link->router->present, link->id);
    replay_free(&link->replay);
    sodium_memzero(&link->config.ring, sizeof(link->config.ring));
    free(link);
}

/* Neighbours know a router by its address, so such a change makes it a new router to them. */
static bool changes_identity(const struct link_config *old, const struct link_config *new)
{
    return old->kind != new->kind || old->passive != new->passive ||
           !addr_equal(&old->address, &new->address);
}

static int add_link(struct router *router, link_id id, const struct link_config *config)
{
    struct link *link = calloc(1, sizeof(*link));

    if (!link)
        return -ENOMEM;
    link->router = router;
    link->id = id;
    link->config = *config;
    link->replay.since = router->env.now;
    if (serve_hosts(router, link) < 0) {
        sodium_memzero(&link->config.ring, sizeof(link->config.ring));
        free(link);
        return -ENOMEM;
    }
    router->links[id] = link;
    linkset_add(&router->present, id);
    if (!router->restoring)
        router_start_link(link);
    return 0;
}

/* A new boundary cuts the trees that cross it. */
static void enforce_boundaries(struct link *link)
{
    static const char reason[] = "the group is within a boundary";

    for (struct branch *branch = link->branches; branch; branch = branch->next) {
        if (!link_config_bounds(&link->config, &branch->group->address))
            continue;
        if (branch == branch->group->upstream)
            tree_tear_down(link->router, branch->group, WITH_QUIT, reason);
        child_remove_all(branch, reason);
    }
}

/* What was sent to a neighbour with no route is lost, and the next try may be a minute away. */
static void reconnect(struct link *link)
{
    hello_peer_restarted(link);
    echo_resume(link);
    cores_retry_through(link);
}

static int change_link(struct link *link, const struct link_config *config)
{
    bool restart = changes_identity(&link->config, config);
    bool is_reconnected = link->config.has_no_route && !config->has_no_route;

    if (restart) {
        stop_link(link);
        settle_without(link);
        output_send_all(link);
        link->router->links[link->id] = link;
    }
    /* Lists already queued have left no room for a trailer. */
    if (config->ring.count && !link->config.ring.count)
        output_send_all(link);
    link->config = *config;
    if (restart)
        router_start_link(link);
    else if (is_reconnected)
        reconnect(link);
    enforce_boundaries(link);
    return serve_hosts(link->router, link);
}

int router_set_link(struct router *router, usec_t now, link_id id, const struct link_config *config)
{
    router->env.now = now;

    if (config->upstream && router->links[id])
        router_remove_link(router, now, id);
    if (!config->upstream)
        router_leave_upstream(router, now, id);

    int result = config->upstream    ? border_set_link(router, id, config)
                 : router->links[id] ? change_link(router->links[id], config)
                                     : add_link(router, id, config);

    cores_refresh_routes(router);
    finish(router);
    return result;
}

static void bid_farewell(struct link *link)
{
    if (!link->config.passive)
        flush_send_wildcard(link);
    output_send_all(link);
}

void router_remove_link(struct router *router, usec_t now, link_id id)
{
    struct link *link = router->links[id];

    router->env.now = now;
    if (border_is_on(router, id)) {
        border_close(router, false);
        finish(router);
    }
    if (!link)
        return;
    membership_remove_link(router->membership, id);
    stop_link(link);
    settle_without(link);
    /* It would see no carrier drop, and go on sending until its keepalives ran out. */
    if (link->config.kind == LINK_NEIGHBOUR)
        bid_farewell(link);
    free_link(link);
    finish(router);
}

void router_shutdown(struct router *router, usec_t now)
{
    router->env.now = now;
    border_close(router, true);
    bootstrap_shutdown(router);
    linkset_for_each(id, &router->present)
        stop_link(router->links[id]);
    group_settle_all(router);
    linkset_for_each(id, &router->present)
        bid_farewell(router->links[id]);
    membership_shutdown(router->membership);
}

void router_free(struct router *router)
{
    if (!router)
        return;
    border_free(router);
    membership_free(router->membership);
    group_free_all(router);
    cores_free_all(router);
    bootstrap_free(router);
    routed_free(router);
    ranked_free(router);
    linkset_for_each(id, &router->present)
        free_link(router->links[id]);
    free(router);
}

int router_set_cores(struct router *router, usec_t now, const struct core_mapping *mappings,
                     size_t count)
{
    router->env.now = now;

    int result = mapping_set_static(router, mappings, count);

    finish(router);
    return result;
}

void router_set_candidacy(struct router *router, usec_t now, const struct candidacy *candidacy)
{
    router->env.now = now;
    bootstrap_set_candidacy(router, candidacy);
    finish(router);
}

int router_set_permanent_member(struct router *router, usec_t now, link_id link,
                                const struct addr *group, bool permanent)
{
    router->env.now = now;

    int result = membership_set_permanent(router->membership, link, group, permanent);

    finish(router);
    return result;
}

void router_routes_changed(struct router *router, usec_t now)
{
    router->env.now = now;
    bootstrap_review(router);
    cores_refresh_routes(router);
    finish(router);
}

/* The RFC has no security, but a neighbour must at least be on the link. */
static enum proto_counter check_addressing(const struct link *link,
                                           const struct control_packet *packet)
{
    const struct link_config *config = &link->config;
    /* A point-to-point link may be unnumbered. */
    bool on_link =
        config->kind == LINK_POINT_TO_POINT ||
        (config->kind != LINK_NEIGHBOUR && link_config_on_link(config, &packet->source)) ||
        addr_equal(&packet->source, &config->peer);

    if (config->passive)
        return PROTO_CBT_PASSIVE_LINK;
    if (!on_link || !addr_is_unicast(&packet->source) ||
        addr_equal(&packet->source, &config->address))
        return PROTO_CBT_BAD_SOURCE;
    if (!addr_is_unicast(&packet->destination) &&
        (config->kind == LINK_NEIGHBOUR ||
         !addr_equal(&packet->destination, &link->router->all_routers)))
        return PROTO_CBT_BAD_DESTINATION;
    return PROTO_OK;
}

static bool receive_cbt(struct link *link, const struct control_packet *packet)
{
    static void (*const receivers[CBT_TYPE_COUNT])(const struct arrival *) = {
        [CBT_HELLO] = hello_receive,
        [CBT_JOIN_REQUEST] = join_receive,
        [CBT_JOIN_ACK] = join_receive_ack,
        [CBT_QUIT_NOTIFICATION] = quit_receive,
        [CBT_ECHO_REQUEST] = echo_receive_request,
        [CBT_ECHO_REPLY] = echo_receive_reply,
        [CBT_FLUSH_TREE] = flush_receive,
        [CBT_BOOTSTRAP] = bootstrap_receive,
    };
    struct env *env = &link->router->env;
    struct arrival arrival = {.link = link,
                              .source = packet->source,
                              .multicast = addr_is_multicast(&packet->destination)};
    enum proto_counter fault = check_addressing(link, packet);
    struct control_packet bare = *packet;

    if (fault == PROTO_OK)
        fault = router_authenticate(link->router, &link->config.ring, &link->replay, &bare);
    if (fault == PROTO_OK)
        fault = wire_decode(env->family, bare.data, bare.size, &arrival.message);
    if (fault == PROTO_OK && !receivers[arrival.message.type])
        fault = PROTO_CBT_BAD_TYPE;
    if (fault != PROTO_OK) {
        env_refuse(env, fault, link->id, NULL, &packet->source);
        return false;
    }
    link->received[arrival.message.type]++;
    /* Joins have been backing off for as long as the neighbour was silent. */
    if (link->config.kind == LINK_NEIGHBOUR && arrival.message.type == CBT_HELLO &&
        addr_is_any(&link->election.peer))
        cores_retry_through(link);
    hello_router_heard(link, &packet->source);
    receivers[arrival.message.type](&arrival);
    return true;
}

bool router_receive(struct router *router, usec_t now, const struct control_packet *packet)
{
    struct link *link = packet->link < CBT_MAX_LINKS ? router->links[packet->link] : NULL;
    bool is_accepted = false;
    bool is_outside = border_is_on(router, packet->link);

    if (!link && !is_outside && (packet->link != LINK_NONE || packet->protocol != CONTROL_CBT))
        return false;
    router->env.now = now;
    /* An IPv4-mapped address in an IPv6 header would pass for one of the other family. */
    if (addr_family(&packet->source) != router->env.family ||
        addr_family(&packet->destination) != router->env.family)
        env_refuse(&router->env, PROTO_MAPPED_ADDRESS, packet->link, NULL, &packet->source);
    else if (is_outside)
        border_receive(router, packet);
    else if (!link)
        routed_receive(router, packet);
    else if (packet->protocol == CONTROL_CBT)
        is_accepted = receive_cbt(link, packet);
    else
        membership_receive(router->membership, packet);
    finish(router);
    return is_accepted;
}

void router_run_timers(struct router *router, usec_t now)
{
    router->env.now = now;
    for (unsigned fired = 0; fired < TIMERS_PER_RUN && timer_fire_one(&router->env); fired++)
        group_settle_all(router);
    finish(router);
}

usec_t router_next_deadline(const struct router *router)
{
    return timer_next_deadline(&router->env);
}

struct addr router_default_all_routers(enum family family)
{
    return all_cbt_routers[family];
}
