/* Links are numbered densely by the daemon, so a set of them is a small bitmap. */
#ifndef PROTO_LINKSET_H
#define PROTO_LINKSET_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "cbt_limits.h"

typedef uint16_t link_id; /* below CBT_MAX_LINKS */
#define LINK_NONE ((link_id)UINT16_MAX)

struct linkset {
    uint64_t words[CBT_MAX_LINKS / 64];
};

static inline void linkset_add(struct linkset *set, link_id link)
{
    set->words[link / 64] |= UINT64_C(1) << link % 64;
}

static inline void linkset_remove(struct linkset *set, link_id link)
{
    set->words[link / 64] &= ~(UINT64_C(1) << link % 64);
}

static inline bool linkset_has(const struct linkset *set, link_id link)
{
    return set->words[link / 64] >> link % 64 & 1;
}

static inline bool linkset_equal(const struct linkset *a, const struct linkset *b)
{
    return memcmp(a, b, sizeof(*a)) == 0;
}

/* The lowest member at or above `from`, or LINK_NONE. */
static inline link_id linkset_next(const struct linkset *set, unsigned from)
{
    for (; from < CBT_MAX_LINKS; from = (from / 64 + 1) * 64) {
        uint64_t rest = set->words[from / 64] >> from % 64;

        if (rest)
            return (link_id)(from + (unsigned)__builtin_ctzll(rest));
    }
    return LINK_NONE;
}

static inline bool linkset_empty(const struct linkset *set)
{
    return linkset_next(set, 0) == LINK_NONE;
}

#define linkset_for_each(link, set)                                \
    for (link_id link = linkset_next(set, 0); (link) != LINK_NONE; \
         (link) = linkset_next(set, (link) + 1U))

#endif
