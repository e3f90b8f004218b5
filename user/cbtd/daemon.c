/*
 * Start, the event loop, and stop. Each descriptor has a watch and each piece of deferred work a
 * job; all of them do a bounded amount and return, so nothing starves the protocol's timers.
 */
#include "cbtd/daemon.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>

#include "cbtd/carriers.h"
#include "cbtd/control.h"
#include "cbtd/instance.h"
#include "cbtd/joins.h"
#include "cbtd/receive.h"
#include "cbtd/reload.h"
#include "cbtd/restart.h"
#include "linux/netlink.h"
#include "linux/privileged.h"
#include "linux/privileges.h"

#define TICK (DATAPATH_TICK_MS * MILLISECOND)
#define RESYNC_RETRY (100 * MILLISECOND)
/* The kernel announces a link or address change before it has withdrawn the routes through it. */
#define ROUTES_SETTLE (200 * MILLISECOND)

enum {
    /* RTNLGRP_IPV4_MCADDR and RTNLGRP_IPV6_MCADDR, since Linux 6.14. */
    IPV4_JOINS_GROUP = 37,
    IPV6_JOINS_GROUP = 38,
    FIRST_DUMP_TRIES = 100,
    RENEWALS_PER_LEASE = 4,
};

static unsigned lease_ms(const struct daemon *daemon)
{
    return (unsigned)(daemon->config->intervals.lease / MILLISECOND);
}

static usec_t renewal_interval(const struct daemon *daemon)
{
    usec_t share = daemon->config->intervals.lease / RENEWALS_PER_LEASE;

    return share < TICK ? share : TICK;
}

void daemon_keep_lease(struct daemon *daemon)
{
    usec_t now = clock_now();

    if (now - daemon->lease_renewed < renewal_interval(daemon) / 2)
        return;
    daemon->lease_renewed = now;
    supervisor_alive(&daemon->supervisor, now);
    if (datapath_renew_lease(daemon->datapath, lease_ms(daemon)) < 0)
        daemon->faults[FAULT_DATAPATH_FAILED]++;
}

/* A lease under a second needs renewing between ticks. */
static void keep_short_lease(struct daemon *daemon)
{
    if (renewal_interval(daemon) == TICK)
        return;
    daemon_keep_lease(daemon);
    job_schedule(&daemon->jobs[JOB_LEASE], renewal_interval(daemon) / 2);
}

static void tick(struct daemon *daemon)
{
    keep_short_lease(daemon);
    job_schedule(&daemon->jobs[JOB_TICK], TICK);
    datapath_tick(daemon->datapath);
    receive_count_overruns(daemon);
    carriers_expire(daemon);
}

static void note_device_change(struct daemon *daemon)
{
    job_schedule_gathered(&daemon->jobs[JOB_ROUTES]);
    job_schedule(&daemon->jobs[JOB_ROUTES_AGAIN], ROUTES_SETTLE);
    daemon->cores.devices_changed = clock_now();
}

static void look_at_routes_again(struct daemon *daemon)
{
    job_schedule(&daemon->jobs[JOB_ROUTES], 0);
    if (clock_now() - daemon->cores.devices_changed < ROUTES_SETTLE / 2)
        job_schedule(&daemon->jobs[JOB_ROUTES_AGAIN], ROUTES_SETTLE);
}

static void on_device_changed(void *daemon, const struct device *device)
{
    links_device_changed(daemon, device);
    note_device_change(daemon);
}

static void on_device_removed(void *daemon, const struct device *device)
{
    links_device_removed(daemon, device);
    note_device_change(daemon);
}

static void resync_devices(struct daemon *daemon)
{
    if (devices_resync(daemon->devices) < 0)
        job_schedule(&daemon->jobs[JOB_RESYNC], RESYNC_RETRY);
}

static void read_devices(struct daemon *daemon)
{
    int error = devices_read(daemon->devices);

    if (!error)
        return;
    daemon_fault(daemon, FAULT_NETLINK_OVERRUN,
                 "missed some interface changes (%s); reading all interfaces again",
                 strerror(-error));
    resync_devices(daemon);
}

static void read_routes(struct daemon *daemon)
{
    fib_acknowledge(daemon->fib);
    job_schedule_gathered(&daemon->jobs[JOB_ROUTES]);
}

static void read_local_joins(struct daemon *daemon)
{
    netlink_discard(daemon->local_joins);
    job_schedule_gathered(&daemon->jobs[JOB_LISTENERS]);
}

static void refresh_listeners(struct daemon *daemon)
{
    datapath_refresh_listeners(daemon->datapath);
}

static void answer_too_big(struct daemon *daemon)
{
    datapath_answer_too_big(daemon->datapath);
}

static void request_restart(struct daemon *daemon)
{
    if (daemon->stopping)
        return;
    daemon->stopping = true;
    daemon->handing_over = datapath_is_pinned(daemon->datapath);
}

static void request_stop(struct daemon *daemon)
{
    daemon->stopping = true;
}

static void reload(struct daemon *daemon)
{
    daemon_reload(daemon, NULL);
}

static void on_watch(evutil_socket_t fd, short what, void *context)
{
    struct watch *watch = context;

    (void)fd, (void)what;
    watch->run(watch->daemon);
}

/* `source` is a descriptor for EV_READ, and a signal for EV_SIGNAL. */
static bool watch(struct daemon *daemon, int source, short what, void (*run)(struct daemon *daemon))
{
    if (daemon->watch_count == MAX_WATCHES)
        abort();

    struct watch *added = &daemon->watches[daemon->watch_count++];

    *added = (struct watch){.daemon = daemon, .run = run};
    added->event = event_new(daemon->base, source, (short)(what | EV_PERSIST), on_watch, added);
    return added->event && event_add(added->event, NULL) == 0;
}

static bool fail(const char *action, int error)
{
    log_error("cannot %s: %s", action, strerror(error));
    return false;
}

static bool open_loop(struct daemon *daemon)
{
    static void (*const jobs[JOB_COUNT])(struct daemon *) = {
        [JOB_TIMERS] = instances_run_timers, [JOB_TICK] = tick,
        [JOB_LEASE] = keep_short_lease,      [JOB_RECEIVE] = receive_control,
        [JOB_LINKS] = links_apply_changes,   [JOB_RESYNC] = resync_devices,
        [JOB_ROUTES] = cores_refresh,        [JOB_ROUTES_AGAIN] = look_at_routes_again,
        [JOB_LISTENERS] = refresh_listeners, [JOB_JOINS] = joins_apply,
    };
    struct event_config *options = event_config_new();

    if (!options)
        return false;
    event_config_set_flag(options, EVENT_BASE_FLAG_PRECISE_TIMER | EVENT_BASE_FLAG_NO_CACHE_TIME);
    daemon->base = event_base_new_with_config(options);
    event_config_free(options);
    for (size_t i = 0; i < JOB_COUNT; i++) {
        if (!daemon->base || !job_init(&daemon->jobs[i], daemon, jobs[i]))
            return false;
    }
    signal(SIGPIPE, SIG_IGN);
    return watch(daemon, SIGTERM, EV_SIGNAL, request_stop) &&
           watch(daemon, SIGINT, EV_SIGNAL, request_stop) &&
           watch(daemon, SIGUSR2, EV_SIGNAL, request_restart) &&
           watch(daemon, SIGHUP, EV_SIGNAL, reload);
}

static bool open_netlink(struct daemon *daemon)
{
    static const int local_joins[] = {IPV4_JOINS_GROUP, IPV6_JOINS_GROUP};
    struct device_listener listener = {daemon, on_device_changed, on_device_removed};

    daemon->local_joins = netlink_open(local_joins, MNL_ARRAY_SIZE(local_joins));
    if (daemon->local_joins &&
        !watch(daemon, mnl_socket_get_fd(daemon->local_joins), EV_READ, read_local_joins))
        return false;
    daemon->devices = devices_open(&listener);
    if (!daemon->devices || !watch(daemon, devices_fd(daemon->devices), EV_READ, read_devices))
        return false;
    daemon->fib = fib_open();
    return daemon->fib && watch(daemon, fib_fd(daemon->fib), EV_READ, read_routes);
}

static bool choose_families(const struct config *config, bool families[FAMILY_COUNT])
{
    for (enum family family = 0; family < FAMILY_COUNT; family++)
        families[family] = config_allows_family(config, family) && sockets_have_family(family);
    if (families[FAMILY_IPV4] || families[FAMILY_IPV6])
        return true;
    log_error("%s is not available; enable it in the kernel, and in any sandbox around cbtd",
              family_title(config->only_family));
    return false;
}

static bool watch_sockets(struct daemon *daemon, const bool families[FAMILY_COUNT])
{
    for (enum family family = 0; family < FAMILY_COUNT; family++) {
        if (families[family] &&
            !watch(daemon, sockets_fd(daemon->sockets, family), EV_READ, receive_control))
            return false;
    }
    return true;
}

static bool open_sockets(struct daemon *daemon, const bool families[FAMILY_COUNT])
{
    daemon->sockets = sockets_open(families);
    if (daemon->sockets && watch_sockets(daemon, families))
        return true;
    if (errno != EAFNOSUPPORT)
        return fail("open the sockets for CBT, IGMP and MLD", errno);
    log_error("packet sockets are not available; use a kernel with CONFIG_PACKET, and allow "
              "AF_PACKET in any sandbox around cbtd");
    return false;
}

static bool start_links(struct daemon *daemon)
{
    int error = -EAGAIN;

    for (int tries = 0; tries < FIRST_DUMP_TRIES && error == -EAGAIN; tries++)
        error = devices_resync(daemon->devices);
    if (error)
        return fail("list the interfaces", -error);
    neighbours_follow_config(daemon);
    neighbours_recall(daemon);
    carriers_recall(daemon);
    links_start(daemon);
    return true;
}

static void ignore_error(void *context, struct config_place place, const char *message)
{
    (void)context, (void)place, (void)message;
}

static void survey_config(const void *source)
{
    struct config_errors errors = {.report = ignore_error};
    struct config config = {0};

    config_load(&config, source, &errors);
    config_free(&config);
}

/* The child of a fork would otherwise hold the first keys for ever. */
static int forget_keys(void *context, unsigned argument)
{
    struct daemon *daemon = context;

    (void)argument;
    for_each_instance(instance, daemon)
        router_free(instance->router);
    links_free(&daemon->links);
    config_free(daemon->config);
    return 0;
}

/* Before the first packet is read. */
static bool drop_privileges(struct daemon *daemon, const struct daemon_options *options,
                            const struct identity *identity)
{
    datapath_prepare_drop(daemon->datapath);
    privileged_allow(forget_keys, daemon);

    int error = privileged_start(survey_config, &options->source);

    if (!error && daemon->config->key_count)
        error = privileged_call(forget_keys, daemon, 0);
    if (error)
        return fail("start the privileged process", -error);
    return privileges_drop(identity) && datapath_finish_drop(daemon->datapath) == 0;
}

static bool start(struct daemon *daemon, const struct daemon_options *options)
{
    struct identity identity;
    bool families[FAMILY_COUNT];

    if (!privileges_suffice() || !privileges_find_user(options->user, &identity) ||
        !choose_families(daemon->config, families))
        return false;

    struct datapath_options datapath = {options->pin_dir,
                                        daemon->config->max_groups,
                                        lease_ms(daemon),
                                        {!families[FAMILY_IPV4], !families[FAMILY_IPV6]}};

    if (!open_loop(daemon))
        return fail("start the event loop", errno);
    /* First, so that a second daemon is refused before it disturbs the first. */
    daemon->control = control_open(daemon, options->socket_path);
    if (!daemon->control || datapath_open(&datapath, &daemon->datapath) < 0 ||
        !open_sockets(daemon, families))
        return false;
    if (datapath_too_big_fd(daemon->datapath) >= 0 &&
        !watch(daemon, datapath_too_big_fd(daemon->datapath), EV_READ, answer_too_big))
        return fail("watch the data plane", errno);
    if (!open_netlink(daemon))
        return fail("follow interfaces and routes through netlink", errno);
    if (!instances_start(daemon, families) || !cores_start(daemon))
        return fail("start the protocol", errno);
    restart_begin(daemon);
    if (!start_links(daemon))
        return false;
    cores_refresh(daemon);
    if (!restart_finish(daemon) || !drop_privileges(daemon, options, &identity))
        return false;
    tick(daemon);
    return true;
}

static bool run_loop(struct daemon *daemon)
{
    while (!daemon->stopping) {
        daemon_keep_lease(daemon);
        instances_schedule_timers(daemon);
        if (event_base_loop(daemon->base, EVLOOP_ONCE) < 0)
            return fail("wait for events", errno);
    }
    if (daemon->handing_over)
        log_info("stopping for a restart: forwarding goes on for %u ms", lease_ms(daemon));
    else
        log_info("stopping: leaving the trees");
    return true;
}

static void stop(struct daemon *daemon)
{
    /* A warm start that failed leaves the old programs to the next attempt. */
    daemon->handing_over |= daemon->datapath && datapath_is_taking_over(daemon->datapath);
    instances_stop(daemon);
    if (daemon->handing_over) {
        /* Failing again and again must not keep them forwarding. */
        if (daemon->stopping)
            datapath_renew_lease(daemon->datapath, lease_ms(daemon));
        datapath_leave(daemon->datapath);
    } else {
        datapath_close(daemon->datapath);
    }
    /* Last of what others can see, so that a daemon that follows finds everything released. */
    control_close(daemon->control);
    privileged_stop();
    for (size_t i = 0; i < daemon->watch_count; i++) {
        if (daemon->watches[i].event)
            event_free(daemon->watches[i].event);
    }
    for (size_t i = 0; i < JOB_COUNT; i++)
        job_destroy(&daemon->jobs[i]);
    inbox_clear(&daemon->inbox);
    links_free(&daemon->links);
    neighbours_free(&daemon->neighbours);
    cores_free(&daemon->cores);
    fib_close(daemon->fib);
    devices_close(daemon->devices);
    netlink_close(daemon->local_joins);
    sockets_close(daemon->sockets);
    if (daemon->base)
        event_base_free(daemon->base);
}

bool daemon_run(struct config *config, const struct daemon_options *options)
{
    struct daemon daemon = {.config = config,
                            .options = options,
                            .cache_capacity = config->max_groups,
                            .started = clock_now()};
    bool success = start(&daemon, options);

    if (success) {
        log_info("cbtd " CBTD_VERSION " is ready; control socket %s", options->socket_path);
        supervisor_ready(&daemon.supervisor);
        success = run_loop(&daemon);
        supervisor_stopping();
    }
    stop(&daemon);
    return success;
}
