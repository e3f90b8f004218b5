/*
 * Ranked cores (draft-ietf-idmr-cbt-spec-01, Part B, sections 1.1 and 1.4).
 *
 * Each address in a range with several cores has one probe: a routed ECHO_REQUEST, which only a
 * running daemon answers. A range uses its best core that is alive, and failing that its best that
 * is held down. The choice rests on what the probes find and not on history, so routers that find
 * the same agree within one hold-down. Until then they refuse each other's joins, which may split
 * a group but cannot loop it.
 */
#ifndef PROTO_RANKED_H
#define PROTO_RANKED_H

#include "proto/mapping.h"
#include "proto/routed.h"

enum {
    MAX_RANK = 5,
    ANSWER_BUCKETS = 256, /* sources share them by hash, so that one flood starves few others */
    ANSWERS_PER_SECOND = 200,
    ANSWER_BURST = 50,
};

struct ranked {
    struct probe *probes;
    usec_t answered_until[ANSWER_BUCKETS];
};

/* Probes the cores of a sorted table and no others, and marks each static range's active row. */
void ranked_choose(struct router *router, struct mapping_table *table);
/* No join is started for a core whose first probe is still out. */
bool ranked_is_unproven(const struct router *router, const struct addr *core);
/* A neighbour's join has named this core for the group. */
void ranked_note_join(struct router *router, const struct addr *group, const struct addr *core);
void ranked_receive_probe(const struct routed_arrival *probe);
void ranked_receive_answer(const struct routed_arrival *answer);
void ranked_retime(struct router *router);
/* It comes before any tree is restored, so that no group sees its core change. */
void ranked_restore(struct router *router, const struct cbt_memory *rows, size_t count);
void ranked_free(struct router *router);

#endif
