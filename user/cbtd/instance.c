/* The callbacks of struct host, and the calls into each family's router. */
#include "cbtd/instance.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

#include "cbtd/monitor.h"

static const char *const fault_help[FAULT_COUNT] = {
#define X(NAME, name, help) [FAULT_##NAME] = (help),
    FAULTS(X)
#undef X
};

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

/* A link-local address is this machine's only on the interface that has it. */
static bool is_own(const struct daemon *daemon, const struct link *link, const struct addr *addr)
{
    return cores_is_local(&daemon->cores, addr) ||
           device_has_address(devices_find(daemon->devices, link->ifindex), addr);
}

static void receive_packet(void *context, int ifindex, enum family family, enum fault fault,
                           struct control_packet *packet)
{
    struct daemon *daemon = context;
    const struct link *link = links_find(&daemon->links, ifindex);

    if (!fault && router_is_routed(packet) && !(link && link->families[family].config.passive)) {
        /* Any other is only passing through. */
        if (cores_is_local(&daemon->cores, &packet->destination))
            router_receive(daemon->instances[family].router, clock_now(), packet);
        return;
    }
    if (!link || !link->families[family].active)
        return;
    if (!fault && !addr_is_multicast(&packet->destination) &&
        !is_own(daemon, link, &packet->destination))
        fault = FAULT_IP_NOT_FOR_US;
    if (fault) {
        daemon_fault(daemon, fault, "%s: refused: %s%s", link->name, fault_help[fault],
                     instance_label(&daemon->instances[family]));
        return;
    }
    /* An application here has joined or left a group. */
    if (packet->protocol == CONTROL_MEMBERSHIP && is_own(daemon, link, &packet->source))
        job_schedule_gathered(&daemon->jobs[JOB_LISTENERS]);
    packet->link = link->id;
    router_receive(daemon->instances[family].router, clock_now(), packet);
}

static void queue_packet(void *context, int ifindex, enum family family, enum fault fault,
                         struct control_packet *packet)
{
    struct daemon *daemon = context;
    const struct link *link = links_find(&daemon->links, ifindex);

    if (!link || fault)
        receive_packet(daemon, ifindex, family, fault, packet);
    else if (!inbox_add(&daemon->inbox, link->id, ifindex, packet))
        daemon_refuse(daemon, FAULT_RECEIVE_QUEUE_FULL, 1,
                      "%s: dropping control packets that come faster than they can be handled",
                      link->name);
}

void instances_receive(struct daemon *daemon)
{
    usec_t deadline = clock_now() + TURN_BUDGET / 2;

    while (sockets_receive(daemon->sockets, queue_packet, daemon) && clock_now() < deadline)
        continue;
    deadline = clock_now() + TURN_BUDGET / 2;
    for (struct letter *letter; (letter = inbox_take(&daemon->inbox));) {
        receive_packet(daemon, letter->ifindex, addr_family(&letter->packet.source), FAULT_NONE,
                       &letter->packet);
        free(letter);
        if (clock_now() >= deadline) {
            job_schedule(&daemon->jobs[JOB_RECEIVE], 0);
            return;
        }
    }
}

static void count_excess(struct daemon *daemon)
{
    int ifindex;
    uint64_t count = sockets_take_excess(daemon->sockets, &ifindex);
    const struct device *device = count ? devices_find(daemon->devices, ifindex) : NULL;

    if (count)
        daemon_refuse(daemon, FAULT_RECEIVE_RATE_LIMIT, count,
                      "%s: dropping control packets over the limit of %d a second",
                      device ? device->name : "a deleted interface", CBT_RECEIVE_RATE);
}

void instances_count_overruns(struct daemon *daemon)
{
    unsigned lost = sockets_take_overruns(daemon->sockets);

    count_excess(daemon);
    if (lost)
        daemon_refuse(daemon, FAULT_RECEIVE_OVERRUN, lost,
                      "lost %u control packets that came faster than they could be read", lost);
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
