/* Hands the host the rows of cbt_memory.h as they change. restore.c reads them back. */
#ifndef PROTO_MEMORY_H
#define PROTO_MEMORY_H

#include "proto/env.h"

struct child;
struct group;
struct link;
struct router;

static inline struct cbt_address memory_address(const struct addr *addr)
{
    struct cbt_address stored;

    memcpy(stored.bytes, addr->bytes, sizeof(stored.bytes));
    return stored;
}

static inline struct addr memory_addr(const struct cbt_address *stored)
{
    struct addr addr;

    memcpy(addr.bytes, stored->bytes, sizeof(addr.bytes));
    return addr;
}

/* Fills in the key's `neighbour` with a digest of what is too long for it. */
void memory_key_digest(struct cbt_memory_key *key, const struct prefix *subject);
/* A row with its value zeroed. `group` may be NULL. */
struct cbt_memory memory_row(const struct env *env, enum cbt_memory_kind kind, link_id link,
                             const struct addr *group);
uint32_t memory_digest(const struct prefix *subject);
void memory_keep(const struct env *env, const struct cbt_memory *row);
void memory_drop(const struct env *env, struct cbt_memory row);

/* What a link's row says of its kind, so that a link that has become another is not restored. */
uint8_t memory_link_kind(const struct link_config *config);
void memory_note_link(const struct link *link);
void memory_drop_link(const struct link *link);
/* Writes whatever has changed in a group that has settled. */
void memory_note_group(struct router *router, struct group *group);
void memory_drop_child(struct child *child);

#endif
