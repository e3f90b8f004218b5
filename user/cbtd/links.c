/*
 * A device becomes a link when a statement names it and it has an address, so a glob that also
 * matches bridge ports or bond slaves leaves them alone. The link keeps its number and its
 * programs while the device is down; the routers know it only while it runs.
 * A device that neighbours use is a link too: with no statement, a carrier that no router knows.
 *
 * A link is taken out of service as soon as the kernel says so. Bringing one in can take tens of
 * milliseconds, so that is left to a job that does a few at a time.
 */
#include "cbtd/links.h"

#include <stdlib.h>

#include "cbtd/carriers.h"
#include "cbtd/instance.h"
#include "cbtd/joins.h"
#include "cbtd/monitor.h"

#define RETRY_INTERVAL (10 * SECOND)

struct link *links_find(const struct links *links, int ifindex)
{
    struct link *link;

    HASH_FIND_INT(links->by_ifindex, &ifindex, link);
    return link;
}

const struct interface_config *links_statement(const struct daemon *daemon,
                                               const struct device *device)
{
    const struct interface_config *statement = config_match_interface(daemon->config, device->name);

    return statement && (device->flags & IFF_LOOPBACK) && config_is_glob(statement->pattern)
               ? NULL
               : statement;
}

/* Says whether the device has an address that the family can use. */
static bool note_addresses(struct instance *instance, const struct device *device)
{
    struct link_config config;

    if (!link_describe(device, links_statement(instance->daemon, device), instance->family,
                       &config))
        return false;
    instance->has_had_link = true;
    instance->in_use |= config.on_link_count > 0;
    return true;
}

static bool deserves_link(struct daemon *daemon, const struct device *device,
                          const struct link *link)
{
    bool deserves = link && link->awaits_ipv6 && !device->is_port;
    bool is_carrier = link && carriers_include(&daemon->neighbours, link->id);

    if (!links_statement(daemon, device) || (device->flags & IFF_LOOPBACK))
        return is_carrier;
    for_each_instance(instance, daemon)
        deserves |= note_addresses(instance, device);
    return deserves || is_carrier;
}

struct monitor_event link_event(const char *name, const struct link *link, enum family family)
{
    return (struct monitor_event){
        .name = name, .family = family_name(family), .interface = link->name};
}

static enum log_level level_for(const struct instance *instance)
{
    return instance_is_shown(instance) ? LOG_LEVEL_INFO : LOG_LEVEL_DEBUG;
}

/* A snooping switch floods 224.0.0.15, but no IPv6 group besides ff02::1 (RFC 4541 section 3). */
static bool set_all_routers_member(struct instance *instance, const struct link *link,
                                   bool is_member)
{
    struct daemon *daemon = instance->daemon;

    return instance->family != FAMILY_IPV6 || link->neighbour ||
           sockets_set_member(daemon->sockets, link->id, link->ifindex,
                              &daemon->config->all_routers, is_member) == 0;
}

static bool follow_border(struct instance *instance)
{
    struct border_status border;
    bool has_border = router_border_status(instance->router, clock_now(), &border);

    return datapath_set_upstream(instance->daemon->datapath, instance->family,
                                 has_border ? border.link : LINK_NONE) == 0;
}

void links_deactivate(struct instance *instance, struct link *link, const char *why)
{
    if (!link->families[instance->family].active)
        return;
    monitor_log(instance->daemon, level_for(instance),
                link_event("link_down", link, instance->family), "%s: %s; not routing on it%s",
                link->name, why, instance_label(instance));
    link_add_router_counts(instance, link, &link->earlier);
    link->families[instance->family].active = false;
    link->since = clock_now();
    router_remove_link(instance->router, clock_now(), link->id);
    follow_border(instance);
    set_all_routers_member(instance, link, false);
    explicit_bzero(&link->families[instance->family].config.ring, sizeof(struct key_ring));
}

static void mark_changed(struct daemon *daemon, const struct link *link)
{
    linkset_add(&daemon->links.changed, link->id);
    job_schedule(&daemon->jobs[JOB_LINKS], 0);
}

void links_remove(struct daemon *daemon, struct link *link, const char *why)
{
    struct links *links = &daemon->links;
    struct datapath_link_counters traffic;

    for_each_instance(instance, daemon)
        links_deactivate(instance, link, why);
    links_count(daemon, link, &links->removed, &traffic);
    if (link->attached) {
        daemon_keep_lease(daemon);
        datapath_remove_link(daemon->datapath, link->id);
    }
    if (link->holds_multicast)
        sockets_release_multicast(daemon->sockets, link->ifindex);
    carriers_forget(&daemon->neighbours, link->id);
    linkset_remove(&links->changed, link->id);
    linkset_remove(&links->failed, link->id);
    linkset_remove(&links->joining, link->id);
    links->by_id[link->id] = NULL;
    if (!link->neighbour)
        HASH_DEL(links->by_ifindex, link);
    free(link);
    if (links->some_left_out) {
        links->some_left_out = false;
        job_schedule_gathered(&daemon->jobs[JOB_RESYNC]);
    }
}

/* In a warm start a link gets its former number, and a new one a number that was free. */
static link_id choose_id(const struct daemon *daemon, int ifindex,
                         const struct neighbour *neighbour)
{
    link_id unused = CBT_MAX_LINKS, vacant = CBT_MAX_LINKS;

    for (link_id id = CBT_MAX_LINKS; id-- > 0;) {
        struct addr address;
        bool was_neighbour = datapath_former_neighbour(daemon->datapath, id, &address);
        unsigned former = was_neighbour ? 0 : datapath_former_ifindex(daemon->datapath, id);

        if (daemon->links.by_id[id])
            continue;
        if (neighbour ? was_neighbour && addr_equal(&address, &neighbour->address)
                      : former == (unsigned)ifindex)
            return id;
        vacant = id;
        if (!former && !was_neighbour)
            unused = id;
    }
    return unused < CBT_MAX_LINKS ? unused : vacant;
}

/* For a device or else a neighbour. */
static struct link *add_link(struct daemon *daemon, const char *name, int ifindex,
                             struct neighbour *neighbour)
{
    struct links *links = &daemon->links;
    link_id id = choose_id(daemon, ifindex, neighbour);

    if (id == CBT_MAX_LINKS) {
        links->some_left_out = true;
        daemon_refuse(daemon, FAULT_INTERFACE_LIMIT, 1,
                      "%s: left out, as cbtd routes on at most %d interfaces and neighbors", name,
                      CBT_MAX_LINKS);
        return NULL;
    }

    struct link *link = calloc(1, sizeof(*link));

    if (link) {
        link->id = id;
        link->ifindex = ifindex;
        link->neighbour = neighbour;
        link->since = clock_now();
        memcpy(link->name, name, strlen(name) + 1);
        if (!neighbour)
            HASH_ADD_INT(links->by_ifindex, ifindex, link);
        if (neighbour || link->hh.tbl)
            return links->by_id[id] = link;
    }
    free(link);
    daemon_fault(daemon, FAULT_INTERFACE_FAILED, "%s: out of memory", name);
    job_schedule(&daemon->jobs[JOB_RESYNC], RETRY_INTERVAL);
    return NULL;
}

struct link *links_add_neighbour(struct daemon *daemon, struct neighbour *neighbour)
{
    return add_link(daemon, addr_text(&neighbour->address).text, 0, neighbour);
}

static void rename_link(struct daemon *daemon, struct link *link, const char *name)
{
    monitor_log(daemon, LOG_LEVEL_INFO,
                (struct monitor_event){.name = "link_renamed", .interface = name},
                "%s: renamed to %s", link->name, name);
    for_each_instance(instance, daemon) {
        if (link->families[instance->family].active)
            joins_withdraw(instance, link);
    }
    memcpy(link->name, name, IF_NAMESIZE);
    for_each_instance(instance, daemon) {
        if (link->families[instance->family].active)
            joins_start(instance, link);
    }
}

void links_device_changed(struct daemon *daemon, const struct device *device)
{
    struct link *link = links_find(&daemon->links, device->ifindex);

    if (link && link->families[FAMILY_IPV6].active)
        link->awaits_ipv6 = !device_running(device);
    if (link && device_running(device) && !links_statement(daemon, device)) {
        for_each_instance(instance, daemon)
            router_leave_upstream(instance->router, clock_now(), link->id);
    }
    if (!deserves_link(daemon, device, link)) {
        if (link)
            links_remove(daemon, link,
                         links_statement(daemon, device) ? "has no address"
                                                         : "has no interface statement");
        return;
    }
    if (!link)
        link = add_link(daemon, device->name, device->ifindex, NULL);
    if (!link)
        return;
    if (strcmp(link->name, device->name) != 0)
        rename_link(daemon, link, device->name);
    for_each_instance(instance, daemon) {
        if (!links_statement(daemon, device))
            links_deactivate(instance, link, "has no interface statement");
        else if (!device_running(device))
            links_deactivate(instance, link, device->flags & IFF_UP ? "has no carrier" : "is down");
        else if (link_address_problem(device, instance->family))
            links_deactivate(instance, link, "has no address");
    }
    mark_changed(daemon, link);
}

void links_device_removed(struct daemon *daemon, const struct device *device)
{
    struct link *link = links_find(&daemon->links, device->ifindex);

    if (link)
        links_remove(daemon, link, "is gone");
}

static int hold_multicast(struct daemon *daemon, struct link *link, bool is_wanted)
{
    int error = 0;

    if (is_wanted && !link->holds_multicast)
        error = sockets_hold_multicast(daemon->sockets, link->ifindex);
    else if (!is_wanted && link->holds_multicast)
        sockets_release_multicast(daemon->sockets, link->ifindex);
    link->holds_multicast = is_wanted && !error;
    return error;
}

static bool attach(struct daemon *daemon, struct link *link, const struct device *device)
{
    static const struct interface_config carrier = {.datapath = DATAPATH_AUTO};
    const struct interface_config *statement = links_statement(daemon, device) ?: &carrier;
    struct prefix on_link[FAMILY_COUNT * CBT_MAX_LINK_PREFIXES + CBT_MAX_SOURCES];
    struct datapath_link settings = {
        .ifindex = (unsigned)device->ifindex,
        .name = device->name,
        .kind = device->kind,
        .hardware_type = device->type,
        .mtu = device->mtu,
        .wanted = statement->datapath,
        .on_link = on_link,
        .boundaries = statement->boundaries,
        .boundary_count = statement->boundary_count,
        .threshold = (uint8_t)statement->threshold,
        .is_carrier_only = statement == &carrier,
    };

    memcpy(settings.mac, device->mac, sizeof(settings.mac));
    for_each_instance(instance, daemon) {
        struct link_config config;

        link_describe(device, statement, instance->family, &config);
        memcpy(on_link + settings.on_link_count, config.on_link,
               config.on_link_count * sizeof(*on_link));
        settings.on_link_count += config.on_link_count;
    }
    for (unsigned i = 0; i < statement->source_count; i++)
        on_link[settings.on_link_count++] = statement->sources[i];
    if (statement->upstream) {
        settings.is_upstream = true;
        settings.on_link = statement->inside;
        settings.on_link_count = statement->inside_count;
    }
    daemon_keep_lease(daemon);
    if (datapath_set_link(daemon->datapath, link->id, &settings) < 0)
        return false;
    link->attached = true;

    int error = hold_multicast(daemon, link, !settings.is_carrier_only);

    if (error)
        log_error("%s: cannot receive all multicast: %s", link->name, strerror(-error));
    return !error;
}

static void announce(struct daemon *daemon, const struct link *link,
                     const struct link_config *config)
{
    struct datapath_choice choice = datapath_link_choice(daemon->datapath, link->id);
    enum family family = addr_family(&config->address);

    if (datapath_is_taking_over(daemon->datapath) || link->neighbour)
        return;
    monitor_log(daemon, level_for(&daemon->instances[family]), link_event("link_up", link, family),
                "%s: routing as %s on a %s link, with %s (%s)", link->name,
                addr_text(&config->address).text, link_kind_name(config->kind),
                datapath_mode_name(choice.mode), choice.reason);
}

void links_announce(struct daemon *daemon)
{
    for (const struct link *link = daemon->links.by_ifindex; link; link = link->hh.next) {
        for_each_instance(instance, daemon) {
            if (link->families[instance->family].active)
                announce(daemon, link, &link->families[instance->family].config);
        }
    }
}

bool links_give_to_router(struct instance *instance, struct link *link, struct link_config *config)
{
    struct daemon *daemon = instance->daemon;
    struct link_family *state = &link->families[instance->family];

    if (state->active && memcmp(config, &state->config, sizeof(*config)) == 0) {
        explicit_bzero(&config->ring, sizeof(config->ring));
        return true;
    }
    if (!state->active || !addr_equal(&config->address, &state->config.address))
        announce(daemon, link, config);
    if (config->on_link_count == CBT_MAX_LINK_PREFIXES)
        daemon_refuse(daemon, FAULT_SUBNET_LIMIT, 1,
                      "%s: is at the limit of %d subnets; hosts in any further ones are not served",
                      link->name, CBT_MAX_LINK_PREFIXES);

    bool was_active = state->active;
    bool may_have_refused_joins =
        was_active &&
        (state->config.boundary_count || state->config.max_groups || state->config.upstream);

    /* Set first, as the router may ask for a route through this link before it returns. */
    state->active = true;
    memcpy(&state->config, config, sizeof(*config));
    explicit_bzero(&config->ring, sizeof(config->ring));
    if (router_set_link(instance->router, clock_now(), link->id, &state->config) < 0 ||
        !follow_border(instance)) {
        links_deactivate(instance, link, "out of memory");
        return false;
    }
    /* Before the joins, which would otherwise use routes from when the link was not there. */
    router_routes_changed(instance->router, clock_now());
    if (!was_active) {
        link->since = clock_now();
        joins_start(instance, link);
    }
    if (may_have_refused_joins)
        joins_repeat(instance, link);
    return true;
}

static bool activate(struct instance *instance, struct link *link, const struct device *device)
{
    struct daemon *daemon = instance->daemon;
    struct link_family *state = &link->families[instance->family];
    struct link_config config;

    if (!link_describe(device, links_statement(daemon, device), instance->family, &config))
        return true;
    if (!state->active && !set_all_routers_member(instance, link, true))
        return false;
    config_key_ring(daemon->config, links_statement(daemon, device), &config.ring);
    return links_give_to_router(instance, link, &config);
}

static void mark_failed(struct daemon *daemon, const struct link *link)
{
    daemon_fault(daemon, FAULT_INTERFACE_FAILED, "%s: could not be set up; trying again in %u s",
                 link->name, (unsigned)(RETRY_INTERVAL / SECOND));
    linkset_remove(&daemon->links.changed, link->id);
    linkset_add(&daemon->links.failed, link->id);
    daemon->links.retry_at = clock_now() + RETRY_INTERVAL;
}

struct link *links_carrier(struct daemon *daemon, int ifindex)
{
    const struct device *device = devices_find(daemon->devices, ifindex);
    struct link *link = links_find(&daemon->links, ifindex);

    if (!link && device && !(device->flags & IFF_LOOPBACK))
        link = add_link(daemon, device->name, ifindex, NULL);
    if (link && !link->attached && !linkset_has(&daemon->links.failed, link->id) &&
        !attach(daemon, link, device)) {
        mark_failed(daemon, link);
        job_schedule(&daemon->jobs[JOB_LINKS], RETRY_INTERVAL);
    }
    return link;
}

static void update(struct daemon *daemon, struct link *link)
{
    const struct device *device = devices_find(daemon->devices, link->ifindex);

    linkset_remove(&daemon->links.changed, link->id);
    linkset_remove(&daemon->links.failed, link->id);
    if (!device_running(device))
        return;

    bool success = attach(daemon, link, device);

    for_each_instance(instance, daemon)
        success = success && (!links_statement(daemon, device) || activate(instance, link, device));
    if (!success)
        mark_failed(daemon, link);
}

static void apply_changes_until(struct daemon *daemon, usec_t deadline)
{
    struct links *links = &daemon->links;

    if (clock_now() >= links->retry_at) {
        linkset_for_each(id, &links->failed)
            linkset_add(&links->changed, id);
    }
    linkset_for_each(id, &links->changed) {
        update(daemon, links->by_id[id]);
        if (clock_now() >= deadline)
            break;
    }
    if (!linkset_empty(&links->changed))
        job_schedule(&daemon->jobs[JOB_LINKS], 0);
    else if (!linkset_empty(&links->failed))
        job_schedule(&daemon->jobs[JOB_LINKS], RETRY_INTERVAL);
}

void links_apply_changes(struct daemon *daemon)
{
    apply_changes_until(daemon, clock_now() + TURN_BUDGET);
}

void links_start(struct daemon *daemon)
{
    /* The slow part first: an election must not run while nothing reads the sockets. */
    linkset_for_each(id, &daemon->links.changed) {
        struct link *link = daemon->links.by_id[id];
        const struct device *device = devices_find(daemon->devices, link->ifindex);

        if (device_running(device) && !attach(daemon, link, device))
            mark_failed(daemon, link);
    }
    /* Before any join, which would otherwise take the kernel's route to a neighbour's core. */
    cores_refresh(daemon);
    apply_changes_until(daemon, NEVER);
    joins_apply(daemon);
    links_report_waiting(daemon);
}

void links_reload(struct daemon *daemon, struct config *old)
{
    for (const struct device *device = NULL; (device = devices_next(daemon->devices, device));)
        links_device_changed(daemon, device);
    for (struct link *link = daemon->links.by_ifindex; link; link = link->hh.next) {
        for_each_instance(instance, daemon)
            joins_start(instance, link);
    }
    /* New joins first, so that a group that moves to another link stays on its tree. */
    joins_apply(daemon);
    joins_withdraw_dropped(daemon, old);
    links_apply_changes(daemon);
    links_report_waiting(daemon);
}

void links_free(struct links *links)
{
    HASH_CLEAR(hh, links->by_ifindex);
    for (size_t id = 0; id < CBT_MAX_LINKS; id++) {
        if (links->by_id[id])
            explicit_bzero(links->by_id[id]->families, sizeof(links->by_id[id]->families));
        free(links->by_id[id]);
    }
}
