/*
 * Joins need a path through a CBT link with a next hop of the core's family. Tunnelled packets
 * are plain unicast, so the data plane takes the first live path of any kind. Both go through a
 * neighbour that reaches the core.
 */
#include "cbtd/cores.h"

#include <stdlib.h>

#include "cbtd/daemon.h"

#define RETRY_INTERVAL SECOND

static bool runs(const struct daemon *daemon, int ifindex)
{
    const struct device *device = devices_find(daemon->devices, ifindex);

    return device && device_running(device);
}

/* The kernel may not yet have marked the paths through a link that it has announced as down. */
void cores_look_up(struct daemon *daemon, uint32_t table, const struct addr *destination,
                   struct fib_route *route)
{
    int error = fib_lookup(daemon->fib, table, destination, route);
    unsigned live = 0;

    if (error) {
        daemon_fault(daemon, FAULT_ROUTE_LOOKUP_FAILED, "cannot look up the route to %s: %s",
                     addr_text(destination).text, strerror(-error));
        job_schedule(&daemon->jobs[JOB_ROUTES], RETRY_INTERVAL);
    }
    for (unsigned i = 0; i < route->path_count; i++) {
        if (runs(daemon, route->paths[i].ifindex))
            route->paths[live++] = route->paths[i];
    }
    route->path_count = live;
}

void cores_find_route(struct daemon *daemon, const struct addr *destination, struct route *route)
{
    enum family family = addr_family(destination);
    struct fib_route found;

    cores_look_up(daemon, daemon->config->route_table, destination, &found);
    *route = (struct route){.kind = found.local ? ROUTE_LOCAL : ROUTE_NONE};
    if (!found.local && neighbours_find_route(daemon, destination, route))
        return;
    for (unsigned i = 0; i < found.path_count && route->path_count < ROUTE_MAX_PATHS; i++) {
        const struct fib_path *path = &found.paths[i];
        const struct link *link = links_find(&daemon->links, path->ifindex);

        if (addr_family(&path->next_hop) != family)
            route->kind = ROUTE_OTHER_FAMILY;
        else if (!link || !link->families[family].active)
            route->kind = ROUTE_OTHER_INTERFACE;
        else
            route->paths[route->path_count++] = (struct route_path){link->id, path->next_hop};
    }
    if (route->path_count)
        route->kind = ROUTE_VIA;
}

int compare_addrs(const void *a, const void *b)
{
    return addr_compare(a, b);
}

bool cores_is_local(const struct cores *cores, const struct addr *addr)
{
    return cores->local &&
           bsearch(addr, cores->local, cores->local_count, sizeof(*addr), compare_addrs);
}

static bool has_wide_scope(const struct device_address *address)
{
    return addr_is_routable_unicast(&address->local) && !address->tentative;
}

/* Sorted, without repeats, for the caller to free. NULL without memory. */
static struct addr *list_local(const struct devices *devices, size_t *count)
{
    size_t total = 0;

    for (const struct device *device = NULL; (device = devices_next(devices, device));)
        total += device->address_count;

    struct addr *list = calloc(total + 1, sizeof(*list));

    if (!list)
        return NULL;
    total = *count = 0;
    for (const struct device *device = NULL; (device = devices_next(devices, device));) {
        for (size_t i = 0; i < device->address_count; i++) {
            if (has_wide_scope(&device->addresses[i]))
                list[total++] = device->addresses[i].local;
        }
    }
    qsort(list, total, sizeof(*list), compare_addrs);
    for (size_t i = 0; i < total; i++) {
        if (*count == 0 || !addr_equal(&list[*count - 1], &list[i]))
            list[(*count)++] = list[i];
    }
    return list;
}

static bool refresh_local(struct daemon *daemon)
{
    struct cores *cores = &daemon->cores;
    size_t count;
    struct addr *list = list_local(daemon->devices, &count);

    if (!list)
        return false;

    bool same = cores->installed && count == cores->local_count &&
                memcmp(list, cores->local, count * sizeof(*list)) == 0;

    free(cores->local);
    cores->local = list;
    cores->local_count = count;
    return same || datapath_set_local_addresses(daemon->datapath, list, count) == 0;
}

static bool refresh_tunnel_sources(struct daemon *daemon)
{
    const struct config *config = daemon->config;
    struct prefix sources[CBT_MAX_TUNNEL_SOURCES];

    for (size_t i = 0; i < config->tunnel_source_count; i++)
        sources[i] = config->tunnel_sources[i].prefix;
    return datapath_set_tunnel_sources(daemon->datapath, sources, config->tunnel_source_count) == 0;
}

static bool take_ipv6_source(const struct device *device, struct addr *source)
{
    for (size_t i = 0; i < device->address_count; i++) {
        const struct device_address *address = &device->addresses[i];

        if (addr_family(&address->local) == FAMILY_IPV6 && has_wide_scope(address) &&
            !address->secondary) {
            *source = address->local;
            return true;
        }
    }
    return false;
}

/* In IPv6 the kernel names no source for a core that only the chosen route-table reaches. */
static bool find_tunnel_source(struct daemon *daemon, const struct addr *core, int ifindex,
                               struct addr *source)
{
    if (fib_source(daemon->fib, core, ifindex, source) == 0)
        return true;
    if (addr_family(core) == FAMILY_IPV4)
        return false;

    bool found = take_ipv6_source(devices_find(daemon->devices, ifindex), source);

    for (const struct device *device = NULL;
         !found && (device = devices_next(daemon->devices, device));)
        found = take_ipv6_source(device, source);
    return found;
}

enum encapsulation cores_encapsulation(const struct daemon *daemon, const struct addr *core,
                                       bool is_anycast)
{
    const struct neighbour *neighbour = neighbours_towards(daemon, core);

    /* Only the data header is taken, or passed on, by a router other than the core. */
    if (is_anycast || (neighbour && !addr_equal(&neighbour->address, core)))
        return ENCAP_CBT;
    return neighbour ? neighbour->path.encapsulation : daemon->config->encapsulation;
}

static void lead_through(const struct neighbour *neighbour, struct datapath_core *entry)
{
    entry->has_neighbour = true;
    entry->neighbour = neighbour->address;
    entry->source = neighbour->path.source;
    entry->ifindex = neighbour->path.ifindex;
    entry->next_hop = neighbour->path.next_hop;
    entry->mtu = neighbour->path.mtu;
}

static void describe(struct daemon *daemon, const struct mapping_row *mapping,
                     struct datapath_core *entry)
{
    const struct neighbour *neighbour = neighbours_towards(daemon, &mapping->core);
    struct fib_route route;

    cores_look_up(daemon, daemon->config->route_table, &mapping->core, &route);
    /* Padding too, as entries are compared whole. */
    memset(entry, 0, sizeof(*entry));
    entry->groups = mapping->groups;
    entry->core = mapping->core;
    entry->hash_mask_length = mapping->hash_mask_length;
    entry->is_local = route.local;
    entry->encapsulation = cores_encapsulation(daemon, &mapping->core, mapping->is_anycast);
    if (neighbour && !route.local) {
        lead_through(neighbour, entry);
        return;
    }
    entry->next_hop =
        route.path_count ? route.paths[0].next_hop : addr_any(addr_family(&mapping->core));
    if (route.path_count == 0 ||
        !find_tunnel_source(daemon, &mapping->core, route.paths[0].ifindex, &entry->source))
        return;
    entry->ifindex = (unsigned)route.paths[0].ifindex;
    entry->mtu = route.mtu;
}

bool cores_lacks_source(const struct datapath_core *entry)
{
    return !entry->ifindex && !addr_is_any(&entry->next_hop);
}

static void report_route(struct daemon *daemon, const struct datapath_core *entry)
{
    struct addr_text core = addr_text(&entry->core), groups = prefix_text(&entry->groups);
    const struct device *device = devices_find(daemon->devices, (int)entry->ifindex);
    struct log_limit *limit = &daemon->cores.route_limit;

    if (entry->is_local)
        log_notice_limited(limit, "core %s for %s: this router", core.text, groups.text);
    else if (entry->has_neighbour)
        log_notice_limited(limit, "core %s for %s: through neighbor %s", core.text, groups.text,
                           addr_text(&entry->neighbour).text);
    else if (cores_lacks_source(entry))
        log_notice_limited(limit,
                           "core %s for %s: through %s; senders off the tree need this router to "
                           "have a global address, and it has none yet",
                           core.text, groups.text, addr_text(&entry->next_hop).text);
    else if (!device)
        log_notice_limited(limit, "core %s for %s: no route to it", core.text, groups.text);
    else if (addr_family(&entry->next_hop) != addr_family(&entry->core))
        log_notice_limited(limit,
                           "core %s for %s: joins cannot follow its %s next hop %s; add a route "
                           "with an %s next hop",
                           core.text, groups.text, family_title(addr_family(&entry->next_hop)),
                           addr_text(&entry->next_hop).text,
                           family_title(addr_family(&entry->core)));
    else
        log_notice_limited(limit, "core %s for %s: through %s on %s%s", core.text, groups.text,
                           addr_text(&entry->next_hop).text, device->name,
                           links_statement(daemon, device) ? ""
                                                           : ", which has no interface statement");
}

static bool is_listed(const struct cores *cores, const struct datapath_core *entry)
{
    for (size_t i = 0; i < cores->entry_count; i++) {
        if (memcmp(entry, &cores->entries[i], sizeof(*entry)) == 0)
            return true;
    }
    return false;
}

/* For the caller to free. NULL without memory. */
static struct datapath_core *list_entries(struct daemon *daemon, size_t *count)
{
    size_t room = 1;

    for_each_instance(instance, daemon)
        room += router_mappings(instance->router)->count;

    struct datapath_core *entries = calloc(room, sizeof(*entries));

    *count = 0;
    for_each_instance(instance, daemon) {
        const struct mapping_table *table = router_mappings(instance->router);

        for (size_t i = 0; entries && i < table->count; i++) {
            if (table->rows[i].in_use)
                describe(daemon, &table->rows[i], &entries[(*count)++]);
        }
    }
    return entries;
}

static bool refresh_entries(struct daemon *daemon)
{
    struct cores *cores = &daemon->cores;
    size_t count;
    struct datapath_core *entries = list_entries(daemon, &count);

    if (!entries)
        return false;

    bool same = cores->installed && count == cores->entry_count &&
                memcmp(entries, cores->entries, count * sizeof(*entries)) == 0;

    for (size_t i = 0; !same && i < count; i++) {
        if (!is_listed(cores, &entries[i]))
            report_route(daemon, &entries[i]);
    }
    free(cores->entries);
    cores->entries = entries;
    cores->entry_count = count;
    return same || datapath_set_cores(daemon->datapath, entries, count) == 0;
}

void cores_refresh(struct daemon *daemon)
{
    bool local_installed = refresh_local(daemon);

    neighbours_refresh(daemon);

    bool entries_installed = refresh_entries(daemon);

    daemon->cores.installed =
        refresh_tunnel_sources(daemon) && local_installed && entries_installed;
    if (!daemon->cores.installed) {
        daemon->faults[FAULT_DATAPATH_FAILED]++;
        job_schedule(&daemon->jobs[JOB_ROUTES], 10 * RETRY_INTERVAL);
    }
    for_each_instance(instance, daemon)
        router_routes_changed(instance->router, clock_now());
}

static bool give_mappings(struct instance *instance)
{
    const struct config *config = instance->daemon->config;
    struct core_mapping mappings[CBT_MAX_CORE_MAPPINGS];
    size_t count = 0;

    for (size_t i = 0; i < config->core_count; i++) {
        if (addr_family(&config->cores[i].mapping.core) == instance->family)
            mappings[count++] = config->cores[i].mapping;
    }
    router_set_candidacy(instance->router, clock_now(),
                         &config->candidacies[instance->family].candidacy);
    return router_set_cores(instance->router, clock_now(), mappings, count) == 0;
}

static bool give_all_mappings(struct daemon *daemon)
{
    for_each_instance(instance, daemon) {
        if (!give_mappings(instance))
            return false;
    }
    return true;
}

bool cores_start(struct daemon *daemon)
{
    return give_all_mappings(daemon);
}

void cores_reload(struct daemon *daemon)
{
    if (!give_all_mappings(daemon))
        log_error("out of memory; joins still use the old cores");
    daemon->cores.installed = false;
    cores_refresh(daemon);
}

void cores_free(struct cores *cores)
{
    free(cores->entries);
    free(cores->local);
}
