/*
 * A neighbour's link starts once there is an address to speak from. It outlasts the route, which
 * may come back at once; if it does not, the keepalives end the branches.
 */
#include "cbtd/neighbours.h"

#include <stdlib.h>

#include "cbtd/carriers.h"
#include "cbtd/daemon.h"
#include "cbtd/monitor.h"
#include "proto/memory.h"

#define RETRY_INTERVAL (10 * SECOND)

enum {
    /* Fragments of control messages are refused, and the path's MTU is unknown. */
    SAFE_MTU = 1280
};

struct neighbour *neighbours_find(const struct neighbours *neighbours, const struct addr *address)
{
    struct neighbour *neighbour;

    HASH_FIND(hh, neighbours->by_address, address, sizeof(*address), neighbour);
    return neighbour;
}

struct neighbour *neighbours_named(const struct neighbours *neighbours, const char *name)
{
    struct addr address;

    return addr_parse(name, &address) ? neighbours_find(neighbours, &address) : NULL;
}

static bool is_active(const struct neighbour *neighbour)
{
    return neighbour->link && neighbour->link->families[addr_family(&neighbour->address)].active;
}

static bool is_up(const struct daemon *daemon, const struct neighbour *neighbour)
{
    const struct router *router = daemon->instances[addr_family(&neighbour->address)].router;
    struct link_status status;

    return !neighbour->problem && is_active(neighbour) &&
           router_link_status(router, neighbour->link->id, &status) && status.hears_peer;
}

const char *neighbour_state(const struct daemon *daemon, const struct neighbour *neighbour)
{
    return neighbour->problem ?: is_up(daemon, neighbour) ? "up" : "silent";
}

bool neighbours_find_route(const struct daemon *daemon, const struct addr *destination,
                           struct route *route)
{
    int best = 0;

    for (size_t i = 0; i < daemon->config->neighbour_count; i++) {
        const struct neighbour_config *statement = &daemon->config->neighbours[i];
        int length = config_neighbour_reach(statement, destination);
        const struct neighbour *neighbour =
            length < 0 ? NULL : neighbours_find(&daemon->neighbours, &statement->address);

        if (!neighbour || !is_active(neighbour))
            continue;

        /* The longest prefix wins, and then a neighbour that is up. */
        int merit = 2 * (length + 1) + is_up(daemon, neighbour);

        if (merit > best) {
            best = merit;
            *route = (struct route){.kind = ROUTE_VIA};
        }
        if (merit == best && route->path_count < ROUTE_MAX_PATHS)
            route->paths[route->path_count++] =
                (struct route_path){neighbour->link->id, neighbour->address};
    }
    return best > 0;
}

const struct neighbour *neighbours_towards(const struct daemon *daemon, const struct addr *core)
{
    struct route route = {0};

    return neighbours_find_route(daemon, core, &route)
               ? daemon->links.by_id[route.paths[0].link]->neighbour
               : NULL;
}

void neighbour_heard(struct daemon *daemon, struct neighbour *neighbour, int ifindex,
                     const struct addr *destination)
{
    /* Routes need not be symmetric, and its data will come the same way. */
    carriers_add(daemon, neighbour, ifindex, false);
    neighbour->calls_us = *destination;
    if (!addr_equal(destination, &neighbour->path.source))
        job_schedule_gathered(&daemon->jobs[JOB_ROUTES]);
}

/* The neighbour knows this router by one address, whichever way the route leads now. */
static bool choose_source(struct daemon *daemon, const struct neighbour *neighbour,
                          const struct neighbour_config *statement, struct datapath_neighbour *path)
{
    if (!addr_is_any(&statement->source))
        path->source = statement->source;
    else if (cores_is_local(&daemon->cores, &neighbour->calls_us))
        path->source = neighbour->calls_us;
    else if (!path->ifindex ||
             fib_source(daemon->fib, &neighbour->address, (int)path->ifindex, &path->source) < 0)
        path->source = neighbour->path.source;
    return cores_is_local(&daemon->cores, &path->source);
}

/* Data takes one of the equal-cost paths, and may arrive by any. */
static bool choose_path(struct daemon *daemon, struct neighbour *neighbour,
                        const struct fib_route *route, struct datapath_neighbour *path)
{
    neighbour->carriers.routed = (struct linkset){0};
    for (unsigned i = 0; i < route->path_count; i++) {
        if (!carriers_add(daemon, neighbour, route->paths[i].ifindex, true) || path->ifindex)
            continue;
        path->ifindex = (unsigned)route->paths[i].ifindex;
        path->next_hop = route->paths[i].next_hop;
        path->mtu = route->mtu;
    }
    return path->ifindex != 0;
}

static bool same_path(const struct datapath_neighbour *a, const struct datapath_neighbour *b)
{
    return a->ifindex == b->ifindex && a->mtu == b->mtu && addr_equal(&a->source, &b->source) &&
           addr_equal(&a->next_hop, &b->next_hop);
}

static void report_path(struct daemon *daemon, const struct link *link,
                        const struct datapath_neighbour *path)
{
    const struct link *carrier = links_find(&daemon->links, (int)path->ifindex);

    if (carrier)
        monitor_log(daemon, LOG_LEVEL_INFO,
                    link_event("neighbor_route", link, addr_family(&path->address)),
                    "%s: neighbor through %s on %s, as %s", link->name,
                    addr_text(&path->next_hop).text, carrier->name, addr_text(&path->source).text);
}

static bool install(struct daemon *daemon, struct neighbour *neighbour,
                    const struct neighbour_config *statement, struct datapath_neighbour path)
{
    bool has_moved = !same_path(&path, &neighbour->path);

    if (neighbour->is_installed && !has_moved)
        return true;
    if (has_moved)
        report_path(daemon, neighbour->link, &path);
    path.encapsulation = statement->encapsulation;
    neighbour->path = path;
    path.boundaries = statement->link.boundaries;
    path.boundary_count = statement->link.boundary_count;
    path.threshold = (uint8_t)statement->link.threshold;
    daemon_keep_lease(daemon);
    neighbour->is_installed =
        datapath_set_neighbour(daemon->datapath, neighbour->link->id, &path) == 0;
    neighbour->link->attached |= neighbour->is_installed;
    return neighbour->is_installed;
}

static bool activate(struct instance *instance, const struct neighbour *neighbour,
                     const struct neighbour_config *statement)
{
    const struct datapath_neighbour *path = &neighbour->path;
    const struct device *device = devices_find(instance->daemon->devices, (int)path->ifindex);
    struct link_config config;

    link_describe_options(&statement->link, &config);
    config.kind = LINK_NEIGHBOUR;
    config.address = path->source;
    config.peer = neighbour->address;
    config.has_no_route = !device;
    config.mtu = path->mtu && path->mtu < SAFE_MTU ? path->mtu : SAFE_MTU;
    if (device && device->mtu < config.mtu)
        config.mtu = device->mtu;
    config_key_ring(instance->daemon->config, &statement->link, &config.ring);
    return links_give_to_router(instance, neighbour->link, &config);
}

static const char *fail(struct daemon *daemon, const struct neighbour *neighbour)
{
    daemon_fault(daemon, FAULT_INTERFACE_FAILED, "%s: could not be set up; trying again in %u s",
                 addr_text(&neighbour->address).text, (unsigned)(RETRY_INTERVAL / SECOND));
    job_schedule(&daemon->jobs[JOB_ROUTES], RETRY_INTERVAL);
    return "failed";
}

static void drop_link(struct daemon *daemon, struct neighbour *neighbour, const char *why)
{
    if (neighbour->link)
        links_remove(daemon, neighbour->link, why);
    neighbour->link = NULL;
    neighbour->is_installed = false;
    neighbour->path.ifindex = 0;
}

/* Returns the problem, or NULL. */
static const char *update(struct instance *instance, struct neighbour *neighbour)
{
    struct daemon *daemon = instance->daemon;
    const struct neighbour_config *statement =
        config_find_neighbour(daemon->config, &neighbour->address);
    struct datapath_neighbour path = {.address = neighbour->address,
                                      .next_hop = addr_any(instance->family)};
    struct fib_route route;

    /* Control messages follow the kernel's rules, so route-table plays no part. */
    cores_look_up(daemon, 0, &neighbour->address, &route);
    if (route.local) {
        drop_link(daemon, neighbour, "is this router");
        return "own-address";
    }

    bool has_path = choose_path(daemon, neighbour, &route, &path);

    if (!neighbour->link)
        neighbour->link = links_add_neighbour(daemon, neighbour);
    if (!neighbour->link || (route.path_count && !has_path && daemon->links.some_left_out))
        return "over-limit";
    if (!choose_source(daemon, neighbour, statement, &path)) {
        links_deactivate(instance, neighbour->link, "has no address to speak from");
        return route.path_count ? "no-address" : "no-route";
    }
    if (!install(daemon, neighbour, statement, path) || !activate(instance, neighbour, statement) ||
        (route.path_count && !has_path))
        return fail(daemon, neighbour);
    return has_path ? NULL : "no-route";
}

void neighbours_refresh(struct daemon *daemon)
{
    for (struct neighbour *each = daemon->neighbours.by_address; each; each = each->hh.next) {
        enum family family = addr_family(&each->address);
        const char *problem = update(&daemon->instances[family], each);
        struct addr_text name = addr_text(&each->address);

        if (problem && (!each->problem || strcmp(problem, each->problem) != 0))
            monitor_log(daemon, strcmp(problem, "own-address") ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO,
                        (struct monitor_event){.name = "neighbor_unreachable",
                                               .family = family_name(family),
                                               .interface = name.text},
                        "%s: neighbor not in use: %s", name.text, problem);
        each->problem = problem;
    }
}

static void add_neighbour(struct daemon *daemon, const struct addr *address)
{
    struct neighbour *neighbour = calloc(1, sizeof(*neighbour));

    if (neighbour) {
        neighbour->address = *address;
        neighbour->calls_us = neighbour->path.source = addr_any(addr_family(address));
        HASH_ADD(hh, daemon->neighbours.by_address, address, sizeof(*address), neighbour);
    }
    if (!neighbour || !neighbour->hh.tbl) {
        free(neighbour);
        daemon_fault(daemon, FAULT_INTERFACE_FAILED, "%s: out of memory; reload to try again",
                     addr_text(address).text);
    } else if (sockets_set_allowance(daemon->sockets, address, true) < 0) {
        daemon_fault(daemon, FAULT_INTERFACE_FAILED,
                     "%s: must share its interface's limit on control packets",
                     addr_text(address).text);
    }
}

static void remove_neighbour(struct daemon *daemon, struct neighbour *neighbour)
{
    drop_link(daemon, neighbour, "has no neighbor statement");
    sockets_set_allowance(daemon->sockets, &neighbour->address, false);
    HASH_DEL(daemon->neighbours.by_address, neighbour);
    free(neighbour);
}

void neighbours_follow_config(struct daemon *daemon)
{
    const struct config *config = daemon->config;
    struct neighbour *neighbour;
    struct neighbour *next;

    HASH_ITER(hh, daemon->neighbours.by_address, neighbour, next) {
        neighbour->is_installed = false;
        if (!config_find_neighbour(config, &neighbour->address))
            remove_neighbour(daemon, neighbour);
    }
    for (size_t i = 0; i < config->neighbour_count; i++) {
        const struct addr *address = &config->neighbours[i].address;

        if (daemon->instances[addr_family(address)].router &&
            !neighbours_find(&daemon->neighbours, address))
            add_neighbour(daemon, address);
    }
}

void neighbours_recall(struct daemon *daemon)
{
    const struct cbt_memory *rows;
    size_t count = datapath_former_rows(daemon->datapath, &rows);

    for (size_t i = 0; i < count; i++) {
        struct addr address;
        struct neighbour *neighbour =
            rows[i].key.kind == CBT_MEMORY_LINK &&
                    datapath_former_neighbour(daemon->datapath, rows[i].key.link, &address)
                ? neighbours_find(&daemon->neighbours, &address)
                : NULL;
        struct addr heard = memory_addr(&rows[i].value.link.peer);

        if (neighbour && addr_equal(&heard, &address))
            neighbour->calls_us = memory_addr(&rows[i].value.link.address);
    }
}

void neighbours_free(struct neighbours *neighbours)
{
    struct neighbour *neighbour = neighbours->by_address;

    HASH_CLEAR(hh, neighbours->by_address);
    for (struct neighbour *next; neighbour; neighbour = next) {
        next = neighbour->hh.next;
        free(neighbour);
    }
}
