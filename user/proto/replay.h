/*
 * Takes each authentic message at most once.
 *
 * It remembers each sender's highest sequence numbers. What it cannot remember it refuses by the
 * clock: whatever was stamped before it began to listen, or longer ago than it keeps a sender. So
 * nothing has to outlive the daemon.
 */
#ifndef PROTO_REPLAY_H
#define PROTO_REPLAY_H

#include "proto/auth.h"

enum {
    REPLAY_WINDOW = 32,      /* a message passes if fewer than this have overtaken it */
    REPLAY_MAX_STREAMS = 512 /* a sender's multicasts are one stream, and its unicasts another */
};

/* It starts zeroed but for `since`. */
struct replay_guard {
    usec_t since; /* on the monotonic clock, so that it stays true when the wall clock is set */
    struct replay_stream *streams;
};

/* For a packet that auth_verify() has passed. PROTO_OK uses the number up. */
enum proto_counter replay_check(struct replay_guard *guard, const struct control_packet *packet,
                                stamp_t sequence, usec_t now, stamp_t wall_clock);
void replay_free(struct replay_guard *guard);

#endif
