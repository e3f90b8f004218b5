/* The core mappings and the routes to them, as the routers and the data plane each need them. */
#ifndef CBTD_CORES_H
#define CBTD_CORES_H

#include "linux/datapath.h"
#include "linux/fib.h"
#include "linux/log.h"
#include "proto/host.h"
#include "proto/timer.h"

struct daemon;

struct cores {
    struct datapath_core *entries; /* one for each mapping in use */
    size_t entry_count;
    struct addr *local; /* this machine's addresses, sorted; none is link-local in IPv6 */
    size_t local_count;
    bool installed; /* the data plane holds both lists as they are here */
    struct log_limit route_limit;
    usec_t devices_changed; /* when a link or an address last did */
};

/* Sets errno on failure. */
bool cores_start(struct daemon *daemon);
void cores_reload(struct daemon *daemon);
/* How non-member senders' packets are wrapped on their way to this core. */
enum encapsulation cores_encapsulation(const struct daemon *daemon, const struct addr *core,
                                       bool is_anycast);
void cores_free(struct cores *cores);
/* The job: looks every neighbour and core up again after a route, link or address has changed. */
void cores_refresh(struct daemon *daemon);
/* The kernel's route, less the paths through devices that are down. */
void cores_look_up(struct daemon *daemon, uint32_t table, const struct addr *destination,
                   struct fib_route *route);
void cores_find_route(struct daemon *daemon, const struct addr *destination, struct route *route);
/* A route leads to the core, but this machine has no address for a tunnel to start from. */
bool cores_lacks_source(const struct datapath_core *entry);
bool cores_is_local(const struct cores *cores, const struct addr *addr);
/* addr_compare() for qsort() and its like. */
int compare_addrs(const void *a, const void *b);

#endif
