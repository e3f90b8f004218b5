/*
 * One link's querier: the election, the queries, and the timing that follows from them.
 *
 * Hosts answer to the timing of whoever queries, so every wait for a host is computed here.
 */
#ifndef PROTO_QUERIER_H
#define PROTO_QUERIER_H

#include "proto/env.h"
#include "proto/membership_codec.h"

/* RFC 3376 section 8.1. It is also the number of start-up and last-member queries (8.7, 8.9). */
enum {
    QUERIER_ROBUSTNESS = 2
};

struct query_timing {
    unsigned robustness;
    usec_t interval, response;
};

struct querier {
    struct env *env;
    const struct membership_codec *codec;
    link_id link;
    const struct link_config *config;

    bool is_querier;
    struct addr address; /* the querier's, ours included; unspecified if none is known */
    struct timer query_timer;
    unsigned startup_queries_left;
    usec_t grace_until; /* no member expires earlier: see take_over() */

    /* Runs while another machine queries, and `other_timing` is the link's. */
    struct timer other_timer;
    struct query_timing other_timing;
    usec_t other_heard;

    /* Until when a router of each older dialect counts as present. */
    usec_t older_until[DIALECT_SOURCES];
};

void querier_init(struct querier *querier, struct env *env, const struct membership_codec *codec,
                  link_id link);
/* For a new link, and for each change to its configuration. */
void querier_configure(struct querier *querier, const struct link_config *config);
void querier_stop(struct querier *querier);
void querier_restore(struct querier *querier, const struct cbt_memory *row);

void querier_hear(struct querier *querier, const struct addr *source, const struct query *query);
void querier_ask_group(struct querier *querier, const struct addr *group, bool suppress);

/* Whether anyone queries on the link, be it a switch with no address. */
bool querier_present(const struct querier *querier);
/* The oldest dialect among the link's routers. */
enum dialect querier_dialect(const struct querier *querier);
/* How long a host of that dialect may stay silent (RFC 3376 section 8.4). */
usec_t querier_membership_interval(const struct querier *querier, enum dialect dialect);
/* The gap between our last-member queries (8.8). */
usec_t querier_last_member_interval(const struct querier *querier);
/* How long to wait for an answer to specific queries with that response time (8.10). */
usec_t querier_last_member_time(const struct querier *querier, usec_t max_response);

#endif
