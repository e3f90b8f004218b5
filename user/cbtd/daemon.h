/* The running daemon: what its parts share. Everything runs on one thread, from one event loop. */
#ifndef CBTD_DAEMON_H
#define CBTD_DAEMON_H

#include "cbtd/config.h"
#include "cbtd/cores.h"
#include "cbtd/inbox.h"
#include "cbtd/job.h"
#include "cbtd/links.h"
#include "cbtd/neighbours.h"
#include "cbtd/supervisor.h"
#include "linux/clock.h"
#include "linux/fib.h"
#include "linux/log.h"
#include "linux/sockets.h"

/* Work that can wait gives the loop back after this long, so that timers and packets go on. */
#define TURN_BUDGET (2 * MILLISECOND)

struct daemon_options {
    const char *socket_path;
    const char *pin_dir;
    const char *user; /* NULL for the default */
    struct config_source source;
};

/* One family's protocol instance, and the context of its callbacks. */
struct instance {
    struct daemon *daemon;
    enum family family;
    struct router *router; /* NULL if the family is not routed */
    /* Neither is ever cleared. Nearly every link has a link-local address, so that shows no use. */
    bool has_had_link;
    bool in_use; /* by a statement, a core, or a link with a wider address */
};

enum job_name {
    JOB_TIMERS,
    JOB_TICK,
    JOB_LEASE,
    JOB_RECEIVE,
    JOB_LINKS,
    JOB_JOINS,
    JOB_RESYNC,
    JOB_ROUTES,
    JOB_ROUTES_AGAIN,
    JOB_LISTENERS,
    JOB_COUNT,
};

enum {
    MAX_WATCHES = 16
};

struct watch {
    struct daemon *daemon;
    void (*run)(struct daemon *daemon);
    struct event *event;
};

struct daemon {
    struct config *config; /* a reload replaces its contents */
    const struct daemon_options *options;
    unsigned cache_capacity; /* in groups; fixed when the data plane is loaded */
    uint64_t reloads;
    usec_t started;
    bool stopping;
    bool handing_over; /* the stop leaves the data plane to the next daemon */

    struct event_base *base;
    struct job jobs[JOB_COUNT];
    struct watch watches[MAX_WATCHES];
    size_t watch_count;

    struct control *control;
    struct monitor *monitors;
    struct datapath *datapath;
    struct sockets *sockets;
    struct devices *devices;
    struct fib *fib;
    struct mnl_socket *local_joins; /* NULL on a kernel that does not announce them */
    usec_t lease_renewed;
    struct supervisor supervisor;

    struct instance instances[FAMILY_COUNT];
    struct inbox inbox;
    struct links links;
    struct neighbours neighbours;
    struct cores cores;

    uint64_t faults[FAULT_COUNT];
    struct log_limit fault_limits[FAULT_COUNT];
    struct log_limit refusal_limits[PROTO_COUNTER_COUNT];
    struct log_limit event_limits[EVENT_TYPE_COUNT];
};

#define for_each_instance(instance, daemon)                             \
    for (struct instance *instance = (daemon)->instances;               \
         (instance) < (daemon)->instances + FAMILY_COUNT; (instance)++) \
        if ((instance)->router)

/* Runs until SIGTERM, SIGINT or SIGUSR2. False if it could not start or go on, having logged why.
 */
bool daemon_run(struct config *config, const struct daemon_options *options);
/* Renews the data plane's lease if that is due. Slow work calls it between its steps. */
void daemon_keep_lease(struct daemon *daemon);

/* Counts a fault, and logs the message under that fault's rate limit. */
#define daemon_fault(daemon, fault, ...) \
    ((daemon)->faults[fault]++, log_limited(&(daemon)->fault_limits[fault], __VA_ARGS__))
/* The same for `count` things refused at a limit. */
#define daemon_refuse(daemon, fault, count, ...) \
    ((daemon)->faults[fault] += (count),         \
     log_limit_reached(&(daemon)->fault_limits[fault], __VA_ARGS__))

#endif
