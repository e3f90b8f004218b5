/*
 * The host side of IGMP and MLD on one link: a member of any number of groups, from all sources.
 *
 * The kernel's would limit their number, and would take their packets for its own.
 */
#ifndef PROTO_REPORTER_H
#define PROTO_REPORTER_H

#include "proto/env.h"
#include "proto/membership_codec.h"

struct interest;

struct reporter {
    struct env *env;
    const struct membership_codec *codec;
    link_id link;
    const struct link_config *config;

    struct interest *interests; /* a table, which also holds groups that are being left */
    struct interest *ring;      /* those joined, the longest unreported first */
    size_t joined_count;
    uint64_t reports_sent;

    /* Changes and answers to specific queries wait in `due`, and changes again in `resting`. */
    struct interest *due, *resting;
    struct timer pace, repeat;
    usec_t burst_allowed_at;

    /* The answer to a general query. */
    struct timer sweep;
    size_t sweep_left;
    usec_t sweep_at, sweep_gap;

    struct addr querier; /* unspecified if it has no address */
    usec_t querier_until;
    unsigned robustness;
    usec_t older_until[DIALECT_SOURCES];
};

/* `config` stays valid until reporter_stop(). */
void reporter_start(struct reporter *reporter, struct env *env, link_id link,
                    const struct link_config *config);
/* Sends nothing. */
void reporter_stop(struct reporter *reporter);

/* False without memory. A group that is `known` to the routers already is not announced. */
bool reporter_join(struct reporter *reporter, const struct addr *group, bool known);
void reporter_leave(struct reporter *reporter, const struct addr *group);
void reporter_leave_all(struct reporter *reporter);
bool reporter_has_joined(const struct reporter *reporter, const struct addr *group);
/* Reports every group soon, as if asked. */
void reporter_refresh(struct reporter *reporter);
/* Sends what is due at once, whatever the pace. */
void reporter_flush(struct reporter *reporter);

void reporter_receive(struct reporter *reporter, const struct control_packet *packet);
/* The oldest dialect among the link's queriers. */
enum dialect reporter_dialect(const struct reporter *reporter);

/* The row that a warm start needs. */
void reporter_remember(const struct reporter *reporter);
void reporter_restore(struct reporter *reporter, const struct cbt_memory *row);

#endif
