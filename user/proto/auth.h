/*
 * Authentication of control messages: a trailer with HMAC-SHA-256, which RFC 2189 does not have.
 *
 * The trailer follows a complete message and knows nothing of its type. Sequence numbers are the
 * sender's wall clock, so they keep rising across a restart with nothing stored. Whether a number
 * is fresh is for replay.h to say.
 */
#ifndef PROTO_AUTH_H
#define PROTO_AUTH_H

#include "proto/host.h"

enum {
    AUTH_TRAILER_SIZE = 48
};

/* Nanoseconds since 1970. */
typedef uint64_t stamp_t;

#define STAMPS_PER_USEC UINT64_C(1000)
/* How far apart two routers' clocks may be. */
#define AUTH_CLOCK_TOLERANCE (60 * SECOND * STAMPS_PER_USEC)

/* The number to send after `last`. */
stamp_t auth_next_sequence(stamp_t last, stamp_t wall_clock);
/* Writes the AUTH_TRAILER_SIZE bytes that are to follow the packet's data. */
void auth_sign(const struct auth_key *key, stamp_t sequence, const struct control_packet *packet,
               uint8_t *trailer);
bool auth_has_trailer(const uint8_t *data, size_t size);
/* On PROTO_OK the packet has lost its trailer. With an empty ring, only plain messages pass. */
enum proto_counter auth_verify(const struct key_ring *ring, struct control_packet *packet,
                               stamp_t *sequence);

#endif
