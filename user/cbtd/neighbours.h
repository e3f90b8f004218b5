/* The configured neighbours: links with no device, and the unicast routes that carry them. */
#ifndef CBTD_NEIGHBOURS_H
#define CBTD_NEIGHBOURS_H

#include "cbtd/links.h"

struct neighbour {
    struct addr address;
    UT_hash_handle hh;
    struct link *link;   /* NULL if it is this router, or at the limit on links */
    const char *problem; /* why it cannot be reached, as a state, or NULL */
    bool is_installed;   /* the data plane holds `path` and the statement's options */
    struct datapath_neighbour path;
    struct addr calls_us; /* where its last message was sent; unspecified before the first */
    struct {
        struct linkset routed;            /* its route's interfaces */
        struct linkset used, used_before; /* either way, in this period and in the last */
    } carriers;
};

struct neighbours {
    struct neighbour *by_address;
    struct addr stranger; /* the last router to speak as a neighbour without being one */
    usec_t stranger_heard_at;
    usec_t period_began; /* for the carriers */
};

/* Adds and removes neighbours to match the configuration. neighbours_refresh() must follow. */
void neighbours_follow_config(struct daemon *daemon);
/* In a warm start, keeps the source addresses that had been learned. */
void neighbours_recall(struct daemon *daemon);
/* Looks up the route to each, and passes on what has changed. */
void neighbours_refresh(struct daemon *daemon);
void neighbours_free(struct neighbours *neighbours);

struct neighbour *neighbours_find(const struct neighbours *neighbours, const struct addr *address);
/* The neighbour with that link name, in any spelling of the address, or NULL. */
struct neighbour *neighbours_named(const struct neighbours *neighbours, const char *name);
/* "up", "silent", or why it cannot be reached. */
const char *neighbour_state(const struct daemon *daemon, const struct neighbour *neighbour);
/* The way to a core or a BSR that some neighbour reaches. False if none does. */
bool neighbours_find_route(const struct daemon *daemon, const struct addr *destination,
                           struct route *route);
/* The first neighbour of that route, or NULL. */
const struct neighbour *neighbours_towards(const struct daemon *daemon, const struct addr *core);
/* Learns from a message that the protocol has accepted, and that came by this interface. */
void neighbour_heard(struct daemon *daemon, struct neighbour *neighbour, int ifindex,
                     const struct addr *destination);

#endif
