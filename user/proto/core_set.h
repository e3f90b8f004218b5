/* A bounded set of pairs of a range and a core, sorted so that a range's cores lie together. */
#ifndef PROTO_CORE_SET_H
#define PROTO_CORE_SET_H

#include "proto/addr.h"
#include "proto/timer.h"

struct set_entry {
    struct prefix groups;
    struct addr core;
    uint8_t priority, hash_mask_length;
    uint16_t holdtime; /* seconds */
    usec_t expires;
};

struct core_set {
    struct set_entry *entries;
    size_t count, capacity;
};

/* Pointers and indexes last until the set changes. */
struct set_entry *core_set_find(const struct core_set *set, const struct set_entry *pair);
/* Returns how many cores the range has, and where they begin. */
size_t core_set_range(const struct core_set *set, const struct prefix *groups, size_t *first);
/* Adds or overwrites. False at the limit of the set or of the range, or without memory. */
bool core_set_put(struct core_set *set, const struct set_entry *entry);
void core_set_remove(struct core_set *set, size_t first, size_t count);
void core_set_clear(struct core_set *set);

#endif
