/*
 * Which core serves a group (RFC 2189 section 8): one table of static and learned mappings.
 *
 * The longest range that holds the group decides. At equal length a learned range beats a static
 * one, which is its fallback. A static range uses one core, the active one. A learned range uses
 * those of its best priority, and the hash picks among them. The rows in use are the effective
 * table; the host and the groups hear of it only when it changes.
 */
#ifndef PROTO_MAPPING_H
#define PROTO_MAPPING_H

#include "cbt_limits.h"
#include "proto/addr.h"
#include "proto/timer.h"

struct router;

/* A static mapping. A range may have several, with different cores. */
struct core_mapping {
    struct prefix groups;
    struct addr core;
    uint8_t rank;    /* the lowest is the best; 0 if there is none */
    bool is_anycast; /* the same for all cores of a range */
};

struct learned_core {
    struct prefix groups;
    struct addr core;
    uint8_t priority; /* the lowest is the best */
    uint8_t hash_mask_length;
    usec_t expires; /* only to be shown; whoever learned it also withdraws it */
};

enum core_origin {
    ORIGIN_BOOTSTRAP,
    ORIGIN_STATIC,
};

enum core_liveness {
    CORE_UNPROBED,
    CORE_ALIVE,
    CORE_DEAD,
    CORE_HELD_DOWN, /* alive again, but not for long enough */
};

/* One core of one range. */
struct mapping_row {
    struct prefix groups;
    struct addr core;
    enum core_origin origin;
    enum core_liveness liveness;
    uint8_t preference; /* the rank or the priority, by origin */
    uint8_t hash_mask_length;
    bool is_active; /* chosen by ranked_choose() */
    bool in_use;
    bool is_anycast; /* a learned row follows the longest static range that holds it */
    usec_t expires;  /* NEVER if it is static */
};

/* Longest ranges first. Within a range: learned rows first, then by preference. */
struct mapping_table {
    struct mapping_row *rows;
    size_t count;
    bool has_anycast;
};

/* The last rule that had a choice to make. */
enum core_reason {
    REASON_LONGEST_RANGE, /* and it has just one core */
    REASON_RANK,
    REASON_FALLBACK,  /* a better-ranked core does not answer */
    REASON_HOLD_DOWN, /* a better-ranked core has only just returned */
    REASON_PRIORITY,
    REASON_HASH,
};

struct core_choice {
    const struct mapping_row *row;
    const struct mapping_row *passed_over; /* for REASON_FALLBACK and REASON_HOLD_DOWN */
    enum core_reason reason;
    unsigned rivals;       /* cores in use in the range, the chosen one too */
    uint32_t hash;         /* for REASON_HASH */
    bool overrides_static; /* the same range has a static mapping too */
};

/* Pointers into the table last until the next call that takes `now`. */

const struct mapping_table *router_mappings(const struct router *router);
/* The core that the mappings give a group, or NULL. */
const struct addr *router_core_of(const struct router *router, const struct addr *group);
bool router_is_anycast(const struct router *router, const struct addr *group);
/* False if the group has no core. */
bool router_explain_core(const struct router *router, const struct addr *group,
                         struct core_choice *choice);
uint32_t mapping_hash(const struct addr *group, unsigned mask_length, const struct addr *core);

/* For the rest of the protocol core. */

/*
 * Each replaces all rows of its origin, at most CBT_MAX_CORE_MAPPINGS, and returns 0 or -ENOMEM.
 * A static row that stays keeps its liveness, and stays active while its range has ranks.
 */
int mapping_set_static(struct router *router, const struct core_mapping *mappings, size_t count);
int mapping_set_learned(struct router *router, const struct learned_core *cores, size_t count);
/* Chooses the active cores again, after a probe has found a change. */
void mapping_reconsider(struct router *router);

#endif
