/*
 * Core discovery (RFC 2189 section 8), by the rules of RFC 5059.
 *
 *   bootstrap.c        elects the BSR, and decides which messages to believe
 *   bootstrap_set.c    keeps the core set, hands it to the mapping, and remembers it
 *   bootstrap_flood.c  sends the set, cut to each link's MTU
 *   bootstrap_cores.c  advertises candidate cores, and collects them at the BSR
 *
 * A router has one core set whatever its role, so a new BSR starts from what the last one said.
 */
#ifndef PROTO_BOOTSTRAP_H
#define PROTO_BOOTSTRAP_H

#include "proto/candidacy.h"
#include "proto/core_set.h"
#include "proto/env.h"

struct arrival;
struct link;
struct routed_arrival;

enum {
    RECENT_FLOODS = 8,
    NOTED_FRAGMENTS = 128,
};

struct allowance {
    usec_t renewed_at;
    unsigned used;
};

struct bootstrap_link {
    struct allowance messages, primings;
    usec_t started_at;
};

struct flood_name {
    struct addr bsr;
    uint16_t tag;
    usec_t began;
};

/* The message whose fragments are being taken, all from one neighbour. */
struct flood {
    struct flood_name name;
    link_id link;
    struct addr neighbour;
    bool is_priming;
    unsigned relayed[NOTED_FRAGMENTS], relayed_count; /* hashes of its first fragments */
    struct core_set partial;                          /* ranges that still lack some cores */
};

struct bootstrap {
    struct candidacy candidacy;
    bool bsr_is_foreign; /* the candidacy's address is not this router's */
    bool core_is_foreign[MAX_CORE_CANDIDACIES];

    bool has_bsr, elected;
    struct bootstrap_header current; /* without a BSR, still the last one's */
    struct timer timeout, override;
    struct flood flood;
    struct flood_name recent[RECENT_FLOODS];
    unsigned floods;

    struct core_set set;
    struct timer expiry, publish;

    /* At the BSR. */
    struct core_set withdrawn; /* ranges that lost their last core */
    struct timer originate;
    usec_t originate_allowed_at;
    bool is_listening; /* it has yet to hear the cores, and so lists none */

    struct timer advertise;
    unsigned quick_advertisements;
};

/* Between two messages of a BSR: 10 s by default. */
static inline usec_t bootstrap_gap(const struct env *env)
{
    return env->intervals.bootstrap / 6;
}

/* Two and a half periods, in the whole seconds of the wire. */
static inline uint16_t holdtime_for(usec_t period)
{
    usec_t seconds = (period * 5 / 2 + SECOND - 1) / SECOND;

    return seconds < UINT16_MAX ? (uint16_t)seconds : UINT16_MAX;
}

/* bootstrap.c */
void bootstrap_receive(const struct arrival *arrival);
/* Candidacies or addresses may have changed. */
void bootstrap_review(struct router *router);
void bootstrap_set_candidacy(struct router *router, const struct candidacy *candidacy);
void bootstrap_retime(struct router *router);
/* At the BSR: sends the set as soon as the pace allows. */
void bootstrap_announce(struct router *router);
void bootstrap_restore(struct router *router, const struct cbt_memory *rows, size_t count);
void bootstrap_shutdown(struct router *router);
void bootstrap_free(struct router *router);
/* Says whether an address is this router's own, and warns when it has ceased to be. */
bool bootstrap_check_address(struct router *router, const struct addr *address, bool *is_foreign);

/* bootstrap_set.c */
void learned_put(struct router *router, const struct set_entry *entry);
void learned_remove(struct router *router, size_t index);
void learned_take(struct router *router, const struct bootstrap_item *item);
/* Gives every core its whole holdtime again. */
void learned_renew(struct router *router);
void learned_publish(struct router *router);
void learned_restore(struct router *router, const struct cbt_memory *row);

/* bootstrap_flood.c */
bool allowance_take(const struct env *env, struct allowance *allowance, unsigned most, usec_t span);
void flood_set(struct router *router);
void flood_onward(const struct arrival *arrival);
/* Sends the set to a neighbour that has just started. */
void bootstrap_prime(struct link *link, const struct addr *newcomer);

/* bootstrap_cores.c */
void candidates_receive(const struct routed_arrival *arrival);
/* Says whether any candidacy has come into force or lapsed. */
bool candidates_review(struct router *router);
void candidates_advertise(struct router *router);
/* Withdraws the candidacies that are not among `kept`. */
void candidates_withdraw(struct router *router, const struct candidacy *kept);
/* At the BSR: drops the cores that are not allowed. */
void candidates_screen(struct router *router);

#endif
