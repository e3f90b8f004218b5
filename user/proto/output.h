/*
 * Each link's send queue. It packs group lists up to the MTU and paces everything, so that a
 * burst of joins or flushes does not overrun the neighbour's socket.
 */
#ifndef PROTO_OUTPUT_H
#define PROTO_OUTPUT_H

#include "proto/timer.h"
#include "proto/wire.h"

struct link;
struct router;

enum lane {
    LANE_KEEPALIVE, /* goes first, so that a long queue cannot pass for a dead router */
    LANE_TREE,      /* messages about single groups, whose order matters */
    LANE_COUNT,
};

struct output {
    struct queued *queue[LANE_COUNT];
    size_t length[LANE_COUNT];
    usec_t busy_until;
    struct timer timer;
};

/* Where a message for a neighbour goes: to all CBT routers if the link can (section 3). */
const struct addr *output_destination(const struct link *link, const struct addr *neighbour);

void output_message(struct link *link, const struct addr *to, const struct cbt_message *message);
/* Lists a group in an ECHO_REPLY or FLUSH_TREE, extending the last one queued if it has room. */
void output_listed_group(struct link *link, enum lane lane, enum cbt_type type,
                         const struct addr *to, const struct addr *group);
/* The longest message that the link carries whole, with room for a trailer. */
size_t output_largest_payload(const struct link *link);
/* How long a message queued now will wait. */
usec_t output_backlog(const struct link *link);

/* Sends what the pace allows, on every link. */
void output_send_due(struct router *router);
/* Sends everything at once, for a link that is about to stop. */
void output_send_all(struct link *link);
void output_discard(struct link *link);

#endif
