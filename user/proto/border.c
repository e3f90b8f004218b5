#include "proto/border.h"

#include <errno.h>
#include <stdlib.h>

#include "proto/group.h"
#include "proto/memory.h"
#include "proto/reporter.h"

struct border {
    struct link_config config;
    struct reporter reporter;
};

bool border_is_on(const struct router *router, link_id id)
{
    return router->border && router->border->reporter.link == id;
}

static bool is_rooted_here(const struct group *group)
{
    return group->phase == PHASE_ON_TREE && !group->upstream;
}

/* RFC 4605 section 4.1: the membership outside is the union of those inside. */
static bool crosses(const struct border *border, const struct group *group)
{
    return is_rooted_here(group) && !link_config_bounds(&border->config, &group->address);
}

static void republish_trees(struct router *router)
{
    for (struct group *group = router->groups; group; group = group->hh.next) {
        if (!is_rooted_here(group))
            continue;
        group->stale_in_cache = true;
        group->cache_overreaches |= reporter_has_joined(&router->border->reporter, &group->address);
        group_touch(router, group);
    }
}

static bool changes_entries(const struct link_config *old, const struct link_config *new)
{
    return old->checks_sources != new->checks_sources ||
           old->boundary_count != new->boundary_count ||
           memcmp(old->boundaries, new->boundaries, sizeof(old->boundaries)) != 0;
}

int border_set_link(struct router *router, link_id id, const struct link_config *config)
{
    struct border *border = router->border;

    if (border_is_on(router, id)) {
        if (changes_entries(&border->config, config))
            republish_trees(router);
        /* Routers that track each host would let the old address's groups expire. */
        if (!addr_equal(&border->config.address, &config->address))
            reporter_refresh(&border->reporter);
        border->config = *config;
        return 0;
    }
    border_close(router, true);
    border = router->border = malloc(sizeof(*border));
    if (!border)
        return -ENOMEM;
    border->config = *config;
    reporter_start(&border->reporter, &router->env, id, &border->config);
    reporter_remember(&border->reporter);
    republish_trees(router);
    return 0;
}

void border_close(struct router *router, bool farewell)
{
    if (!router->border)
        return;

    struct reporter *reporter = &router->border->reporter;

    republish_trees(router);
    if (farewell) {
        reporter_leave_all(reporter);
        reporter_flush(reporter);
    }
    memory_drop(&router->env, memory_row(&router->env, CBT_MEMORY_BORDER, reporter->link, NULL));
    border_free(router);
}

void border_free(struct router *router)
{
    if (router->border)
        reporter_stop(&router->border->reporter);
    free(router->border);
    router->border = NULL;
}

static void tell(struct router *router, enum event_type type, const struct group *group)
{
    env_event(&router->env, (struct proto_event){.type = type,
                                                 .link = router->border->reporter.link,
                                                 .group = &group->address});
}

static void join(struct router *router, struct group *group)
{
    struct env *env = &router->env;
    struct reporter *reporter = &router->border->reporter;

    if (reporter_join(reporter, &group->address, false)) {
        tell(router, EVENT_JOINED_UPSTREAM, group);
        return;
    }
    env_refuse(env, PROTO_STATE_LIMIT, reporter->link, &group->address, NULL);
    group->republish_at = env->now + env->intervals.holdtime;
}

void border_extend(struct router *router, struct group *group, struct forwarding *forwarding)
{
    struct border *border = router->border;

    if (!border)
        return;

    bool has_joined = reporter_has_joined(&border->reporter, &group->address);

    if (crosses(border, group)) {
        linkset_add(&forwarding->tree, border->reporter.link);
        /* That role is the one whose senders the data plane checks. */
        if (border->config.checks_sources)
            linkset_add(&forwarding->members_only, border->reporter.link);
        if (!has_joined)
            join(router, group);
    } else if (has_joined) {
        group->cache_overreaches = true;
        reporter_leave(&border->reporter, &group->address);
        tell(router, EVENT_LEFT_UPSTREAM, group);
    }
}

void border_receive(struct router *router, const struct control_packet *packet)
{
    if (packet->protocol == CONTROL_MEMBERSHIP)
        reporter_receive(&router->border->reporter, packet);
    else
        env_refuse(&router->env, PROTO_CBT_UPSTREAM_LINK, packet->link, NULL, &packet->source);
}

/* The outside hears no change, but only the answer to any query that was missed meanwhile. */
void border_restore(struct router *router, const struct cbt_memory *rows, size_t count)
{
    for (const struct cbt_memory *row = rows; router->border && count-- > 0; row++) {
        struct reporter *reporter = &router->border->reporter;

        if (row->key.kind != CBT_MEMORY_BORDER || row->key.family != router->env.family ||
            row->key.link != reporter->link)
            continue;
        reporter_restore(reporter, row);
        for (const struct group *group = router->groups; group; group = group->hh.next) {
            if (crosses(router->border, group))
                reporter_join(reporter, &group->address, true);
        }
        reporter_refresh(reporter);
    }
}

void border_suspend(struct router *router)
{
    if (router->border)
        reporter_flush(&router->border->reporter);
}

void router_leave_upstream(struct router *router, usec_t now, link_id id)
{
    if (!border_is_on(router, id))
        return;
    router->env.now = now;
    border_close(router, true);
    if (!router->restoring)
        group_settle_all(router);
}

bool router_border_status(const struct router *router, usec_t now, struct border_status *status)
{
    if (!router->border)
        return false;

    const struct reporter *reporter = &router->border->reporter;
    bool has_querier = now < reporter->querier_until;

    *status = (struct border_status){
        .link = reporter->link,
        .has_querier = has_querier,
        .querier = has_querier ? reporter->querier : addr_any(router->env.family),
        .version = oldest_dialect(reporter->older_until, now) - reporter->codec->first_dialect + 1,
        .groups = reporter->joined_count,
        .reports = reporter->reports_sent,
    };
    return true;
}

link_id router_joined_upstream(const struct router *router, const struct addr *group)
{
    return router->border && reporter_has_joined(&router->border->reporter, group)
               ? router->border->reporter.link
               : LINK_NONE;
}
