/*
 * Control packets that have been read and not yet handled. Reading is cheap and handling is not,
 * so each link has a queue and the links take turns: a flood delays only the link that it is on.
 * A link's packets keep their order.
 */
#ifndef CBTD_INBOX_H
#define CBTD_INBOX_H

#include "proto/headroom.h"
#include "proto/host.h"

enum {
    INBOX_LINK_BYTES = 8 << 20,
    /* Past this in all, only links that hold less than their reserve may add more. */
    INBOX_SHARED_BYTES = 32 << 20,
    /* Keepalives may exceed either limit by another reserve. */
    INBOX_RESERVE_BYTES = 32 << 10,
};

struct letter {
    struct letter *prev, *next;
    int ifindex; /* the link's number may have gone to another device since */
    struct control_packet packet;
    uint8_t data[];
};

/* It starts zeroed. */
struct inbox {
    struct letter *queues[CBT_MAX_LINKS];
    size_t bytes[CBT_MAX_LINKS][2]; /* of other packets, and of keepalives */
    size_t total_bytes;
    struct linkset waiting;
    link_id next_turn;
    struct headroom headroom;
};

/* Copies the packet. False at a limit, or for lack of memory. */
bool inbox_add(struct inbox *inbox, link_id link, int ifindex, const struct control_packet *packet);
/* The oldest packet of the link whose turn it is, for the caller to free, or NULL. */
struct letter *inbox_take(struct inbox *inbox);
void inbox_clear(struct inbox *inbox);

#endif
