/* The kernel's unicast routes. They are asked for one at a time: a full table is never copied. */
#ifndef LINUX_FIB_H
#define LINUX_FIB_H

#include "proto/addr.h"

enum {
    FIB_MAX_PATHS = 256
};

struct fib_path {
    int ifindex;
    struct addr next_hop; /* of either family; the destination itself when that is on the link */
};

struct fib_route {
    bool local;
    unsigned mtu;        /* the route's own, or 0 */
    unsigned path_count; /* live equal-cost paths; 0 if the destination is local or unreachable */
    struct fib_path paths[FIB_MAX_PATHS];
};

struct fib;

/* Returns NULL and sets errno on failure. */
struct fib *fib_open(void);
void fib_close(struct fib *fib);
/* Readable when a route, a rule or a nexthop object changes. */
int fib_fd(const struct fib *fib);
/* Empties the descriptor. */
void fib_acknowledge(struct fib *fib);
/* Table 0 follows the kernel's rules. Returns 0, if unreachable too, or a negative errno. */
int fib_lookup(struct fib *fib, uint32_t table, const struct addr *destination,
               struct fib_route *route);
/* The address that the kernel would send from, if routable. Returns 0 or a negative errno. */
int fib_source(struct fib *fib, const struct addr *destination, int ifindex, struct addr *source);

#endif
