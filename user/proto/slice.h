/*
 * Walks a hash table in slices, so that listing it never holds up the protocol. An entry's slice
 * follows from its hash, so one that stays is met exactly once, however the table changes between
 * slices.
 */
#ifndef PROTO_SLICE_H
#define PROTO_SLICE_H

#include "proto/env.h"

enum {
    TABLE_SLICES = 256 /* a power of two, as a table's number of buckets is */
};

typedef void key_visitor(void *context, const void *key);

/* Visits the keys of one slice. `table` is NULL while it is empty. */
static inline void slice_visit(const UT_hash_table *table, unsigned slice, key_visitor *visit,
                               void *context)
{
    if (!table)
        return;
    for (unsigned at = slice % table->num_buckets; at < table->num_buckets; at += TABLE_SLICES) {
        for (const UT_hash_handle *each = table->buckets[at].hh_head; each; each = each->hh_next) {
            if (each->hashv % TABLE_SLICES == slice)
                visit(context, each->key);
        }
    }
}

#endif
