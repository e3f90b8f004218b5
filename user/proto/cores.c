#include "proto/cores.h"

#include <stdlib.h>

#include "proto/tree.h"

/* Joins may name cores that no mapping does. */
enum {
    MAX_CORES = 3 * CBT_MAX_CORE_MAPPINGS
};

/* The host's answer, less the paths that no join can take. */
static struct route find_route(const struct router *router, const struct addr *address)
{
    struct route found = {.kind = ROUTE_NONE};

    router->env.host.find_route(router->env.host.context, address, &found);

    struct route usable = {.kind = found.kind};

    for (unsigned i = 0; found.kind == ROUTE_VIA && i < found.path_count; i++) {
        const struct link *link = router->links[found.paths[i].link];

        if (link && !link->config.passive)
            usable.paths[usable.path_count++] = found.paths[i];
    }
    if (usable.kind == ROUTE_VIA && usable.path_count == 0)
        usable.kind = ROUTE_OTHER_INTERFACE;
    return usable;
}

static void find_source(const struct router *router, struct core *core)
{
    if (router->env.family != FAMILY_IPV6 ||
        !routed_find_source(router, &core->address, &core->source))
        core->source = addr_any(router->env.family);
}

static bool route_equal(const struct route *a, const struct route *b)
{
    if (a->kind != b->kind || a->path_count != b->path_count)
        return false;
    for (unsigned i = 0; i < a->path_count; i++) {
        if (a->paths[i].link != b->paths[i].link ||
            !addr_equal(&a->paths[i].next_hop, &b->paths[i].next_hop))
            return false;
    }
    return true;
}

void cores_refresh_routes(struct router *router)
{
    for (struct core *core = router->cores; core; core = core->hh.next) {
        struct route route = find_route(router, &core->address);
        struct group *group;
        struct group *next;

        find_source(router, core);
        if (route_equal(&route, &core->route))
            continue;
        core->route = route;
        DL_FOREACH_SAFE2(core->groups, group, next, core_next)
            tree_route_changed(router, group);
    }
}

void cores_retry_through(struct link *link)
{
    for (struct core *core = link->router->cores; core; core = core->hh.next) {
        if (!core_has_path(core, link, NULL))
            continue;
        for (struct group *group = core->groups; group; group = group->core_next)
            tree_retry(link->router, group);
    }
}

static void core_free(struct router *router, struct core *core)
{
    timer_stop(&router->env, &core->unused);
    HASH_DELETE(hh, router->cores, core);
    free(core);
}

static void free_if_unused(struct env *env, struct timer *timer)
{
    struct core *core = container_of(timer, struct core, unused);

    if (!core->groups)
        core_free(router_of(env), core);
}

/* A core outlives its last group for a while, so that a run of joins costs one route lookup. */
static void linger(struct router *router, struct core *core)
{
    timer_start(&router->env, &core->unused, router->env.intervals.holdtime, free_if_unused);
}

void cores_free_all(struct router *router)
{
    while (router->cores)
        core_free(router, router->cores);
    free(router->mappings.rows);
}

struct core *core_get(struct router *router, const struct addr *address)
{
    unsigned hash = env_hash(&router->env, address, sizeof(*address));
    struct core *core;

    HASH_FIND_BYHASHVALUE(hh, router->cores, address, sizeof(*address), hash, core);
    if (core)
        return core;
    if (HASH_COUNT(router->cores) < MAX_CORES)
        core = calloc(1, sizeof(*core));
    if (core) {
        core->address = *address;
        HASH_ADD_BYHASHVALUE(hh, router->cores, address, sizeof(*address), hash, core);
    }
    if (!core || !core->hh.tbl) {
        free(core);
        env_refuse(&router->env, PROTO_STATE_LIMIT, LINK_NONE, NULL, address);
        return NULL;
    }
    core->route = find_route(router, address);
    find_source(router, core);
    linger(router, core);
    return core;
}

void core_bind(struct router *router, struct group *group, struct core *core)
{
    struct core *old = group->core;

    if (old == core)
        return;
    if (old) {
        DL_DELETE2(old->groups, group, core_prev, core_next);
        if (!old->groups)
            linger(router, old);
    }
    group->core = core;
    if (core)
        DL_APPEND2(core->groups, group, core_prev, core_next);
}

/* The same link-local address may be a next hop on several links. */
static bool precedes(const struct route_path *a, const struct route_path *b)
{
    int order = addr_compare(&a->next_hop, &b->next_hop);

    return order ? order < 0 : a->link < b->link;
}

/*
 * Among equal-cost paths, a LAN where this router is the DR comes first. A join elsewhere may be
 * taken up by a DR that is no nearer the core, and two DRs that chose each other's LANs would
 * each wait for the other. The lowest next hop then makes the choice stable.
 */
const struct route_path *core_choose_path(const struct router *router, const struct core *core)
{
    const struct route_path *best = NULL;
    bool best_is_own_lan = false;

    for (unsigned i = 0; i < core->route.path_count; i++) {
        const struct route_path *path = &core->route.paths[i];
        const struct link *link = router->links[path->link];
        bool own_lan = link_is_lan(link) && link->is_dr;

        if (!best || own_lan > best_is_own_lan ||
            (own_lan == best_is_own_lan && precedes(path, best))) {
            best = path;
            best_is_own_lan = own_lan;
        }
    }
    return best;
}

bool core_has_path(const struct core *core, const struct link *link, const struct addr *next_hop)
{
    for (unsigned i = 0; i < core->route.path_count; i++) {
        const struct route_path *path = &core->route.paths[i];

        if (path->link == link->id && (!next_hop || addr_equal(&path->next_hop, next_hop)))
            return true;
    }
    return false;
}

bool core_may_lie_behind(const struct core *core, const struct link *link,
                         const struct addr *sender)
{
    for (unsigned i = 0; i < core->route.path_count; i++) {
        const struct route_path *path = &core->route.paths[i];

        if (path->link == link->id && addr_may_be_sender(&path->next_hop, sender))
            return true;
    }
    return false;
}
