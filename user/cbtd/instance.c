/* The callbacks of struct host, and the calls into each family's router. */
#include "cbtd/instance.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

#include "cbtd/monitor.h"

static void send_packet(void *context, const struct control_packet *packet)
{
    struct daemon *daemon = ((struct instance *)context)->daemon;
    const struct link *link = packet->link == LINK_NONE ? NULL : daemon->links.by_id[packet->link];
    int error = sockets_send(daemon->sockets, link ? link->ifindex : 0, packet);
    const char *advice = addr_family(&packet->destination) == FAMILY_IPV4
                             ? "; let IP protocols 2 and 7 out through the firewall"
                             : "; let MLD and IP protocol 7 out through the firewall";

    if (error)
        daemon_fault(daemon, FAULT_SEND_FAILED, "%s%scannot send to %s: %s%s",
                     link ? link->name : "", link ? ": " : "", addr_text(&packet->destination).text,
                     strerror(-error), error == -EPERM ? advice : "");
}

static void find_route(void *context, const struct addr *destination, struct route *route)
{
    cores_find_route(((struct instance *)context)->daemon, destination, route);
}

static bool find_source(void *context, const struct addr *destination, struct addr *source)
{
    return fib_source(((struct instance *)context)->daemon->fib, destination, 0, source) == 0;
}

static int set_forwarding(void *context, const struct addr *group,
                          const struct forwarding *forwarding)
{
    struct daemon *daemon = ((struct instance *)context)->daemon;

    /* One call into the core can change every group. */
    if (!daemon->stopping)
        daemon_keep_lease(daemon);
    return datapath_set_group(daemon->datapath, group, forwarding);
}

static void set_dr(void *context, link_id link, bool is_dr)
{
    struct instance *instance = context;

    if (datapath_set_dr(instance->daemon->datapath, link, instance->family, is_dr) < 0)
        instance->daemon->faults[FAULT_DATAPATH_FAILED]++;
}

static void remember(void *context, const struct cbt_memory_key *key,
                     const union cbt_memory_value *value)
{
    struct daemon *daemon = ((struct instance *)context)->daemon;

    if (!daemon->stopping)
        daemon_keep_lease(daemon);
    if (datapath_remember(daemon->datapath, key, value) < 0)
        daemon->faults[FAULT_DATAPATH_FAILED]++;
}

/* A job, since one event may change many ranges in turn. */
static void follow_mappings(void *context, const struct mapping_table *table)
{
    struct instance *instance = context;

    instance->in_use |= table->count > 0;
    job_schedule(&instance->daemon->jobs[JOB_ROUTES], 0);
}

/* As in "eth0: 239.1.1.1: refused: wrong CBT checksum (10.0.0.2)". */
static void describe_event(const struct instance *instance, const struct proto_event *event,
                           char *line, size_t size)
{
    const struct daemon *daemon = instance->daemon;
    const struct link *link = event->link == LINK_NONE ? NULL : daemon->links.by_id[event->link];
    bool refused = event->type == EVENT_REFUSED;
    const char *reason = refused ? proto_counter_help(event->counter) : event->reason;
    bool has_peer = event->peer && !addr_is_any(event->peer);

    snprintf(line, size, "%s%s%s%s%s%s%s%s%s%s", link ? link->name : "", link ? ": " : "",
             event->group ? addr_text(event->group).text : "", event->group ? ": " : "",
             event_text(event->type), reason ? ": " : "", reason ? reason : "",
             has_peer ? " (" : "", has_peer ? addr_text(event->peer).text : "",
             has_peer       ? ")"
             : event->group ? ""
                            : instance_label(instance));
}

static void publish_event(const struct instance *instance, const struct proto_event *event,
                          const char *line)
{
    struct daemon *daemon = instance->daemon;
    const struct link *link = event->link == LINK_NONE ? NULL : daemon->links.by_id[event->link];
    struct monitor_event published = {
        .name = event_name(event->type),
        .family = family_name(instance->family),
        .interface = link ? link->name : NULL,
        .group = event->group,
        .peer = event->peer,
        .counter = event->type == EVENT_REFUSED ? proto_counter_name(event->counter) : NULL,
        .text = line,
    };

    monitor_publish(daemon, &published);
}

static bool is_limit(enum proto_counter counter)
{
    return strstr(proto_counter_name(counter), "_limit") || counter == PROTO_SEND_QUEUE_FULL;
}

static void log_event(void *context, const struct proto_event *event)
{
    struct daemon *daemon = ((struct instance *)context)->daemon;
    /* A boundary that turns a group away is only doing its job. */
    bool is_routine = event->type == EVENT_REFUSED && event->counter == PROTO_BOUNDARY;
    enum event_level level =
        is_routine || !instance_is_shown(context) ? EVENT_DETAIL : event_level(event->type);
    char line[320];

    /* Among neighbours that reach a core equally, those that are heard come first. */
    if (event->type == EVENT_NEIGHBOUR_UP || event->type == EVENT_NEIGHBOUR_SILENT)
        job_schedule_gathered(&daemon->jobs[JOB_ROUTES]);
    if (level == EVENT_DETAIL && !log_enabled(LOG_LEVEL_DEBUG) && !daemon->monitors)
        return;
    describe_event(context, event, line, sizeof(line));
    publish_event(context, event, line);
    if (level == EVENT_DETAIL)
        log_debug("%s", line);
    else if (level == EVENT_NOTICE)
        log_notice_limited(&daemon->event_limits[event->type], "%s", line);
    else if (event->type == EVENT_REFUSED && is_limit(event->counter))
        log_limit_reached(&daemon->refusal_limits[event->counter], "%s", line);
    else if (event->type == EVENT_REFUSED)
        log_limited(&daemon->refusal_limits[event->counter], "%s", line);
    else
        log_limited(&daemon->event_limits[event->type], "%s", line);
}

static usec_t read_wall_clock(void *context)
{
    (void)context;
    return clock_read(CLOCK_REALTIME);
}

static bool start_instance(struct daemon *daemon, enum family family)
{
    struct instance *instance = &daemon->instances[family];
    struct host host = {instance,  send_packet, find_route,      set_forwarding, set_dr,
                        log_event, remember,    follow_mappings, find_source};
    struct router_config config = {
        .family = family,
        .all_routers = family == FAMILY_IPV6 ? daemon->config->all_routers : addr_any(family),
        .wall_clock = read_wall_clock,
        .intervals = daemon->config->intervals,
        .max_groups = daemon->config->max_groups,
    };

    if (getrandom(config.seed, sizeof(config.seed), 0) < 0)
        return false;
    *instance = (struct instance){.daemon = daemon, .family = config.family};
    instance->router = router_new(&config, &host, clock_now());
    return instance->router != NULL;
}

bool instances_start(struct daemon *daemon, const bool families[FAMILY_COUNT])
{
    for (enum family family = 0; family < FAMILY_COUNT; family++) {
        if (families[family] && !start_instance(daemon, family))
            return false;
    }
    instances_give_keys(daemon);
    instances_note_config(daemon);
    return true;
}

void instances_note_config(struct daemon *daemon)
{
    for (enum family family = 0; family < FAMILY_COUNT; family++) {
        struct config_place place = config_first_use(daemon->config, family);

        if (place.file && daemon->instances[family].router)
            daemon->instances[family].in_use = true;
        else if (place.file)
            log_warning("%s:%u: has no effect, as this kernel offers no %s", place.file, place.line,
                        family_title(family));
    }
}

static const struct instance *other_instance(const struct instance *instance)
{
    return &instance->daemon
                ->instances[instance->family == FAMILY_IPV4 ? FAMILY_IPV6 : FAMILY_IPV4];
}

bool instance_is_shown(const struct instance *instance)
{
    const struct instance *other = other_instance(instance);

    if (instance->in_use || !other->router)
        return true;
    return !other->in_use &&
           (instance->family == FAMILY_IPV4 ? !other->has_had_link : instance->has_had_link);
}

const char *instance_label(const struct instance *instance)
{
    if (!other_instance(instance)->in_use)
        return "";
    return instance->family == FAMILY_IPV4 ? " (IPv4)" : " (IPv6)";
}

void instances_give_keys(struct daemon *daemon)
{
    struct key_ring ring = {0};

    config_routed_ring(daemon->config, &ring);
    for_each_instance(instance, daemon)
        router_set_routed_keys(instance->router, &ring);
    explicit_bzero(&ring, sizeof(ring));
}

void instances_stop(struct daemon *daemon)
{
    for_each_instance(instance, daemon) {
        if (daemon->handing_over)
            router_suspend(instance->router, clock_now());
        else
            router_shutdown(instance->router, clock_now());
        router_free(instance->router);
        instance->router = NULL;
    }
}

void instances_run_timers(struct daemon *daemon)
{
    for_each_instance(instance, daemon)
        router_run_timers(instance->router, clock_now());
}

void instances_schedule_timers(struct daemon *daemon)
{
    struct job *job = &daemon->jobs[JOB_TIMERS];

    for_each_instance(instance, daemon) {
        usec_t deadline = router_next_deadline(instance->router), now = clock_now();

        if (deadline < job->due)
            job_schedule(job, deadline > now ? deadline - now : 0);
    }
}
