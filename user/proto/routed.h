/*
 * Control messages that cross routers: core probes, and candidate core advertisements (RFC 2189
 * section 8). They belong to no link, so they follow the unicast route and have keys of their own.
 */
#ifndef PROTO_ROUTED_H
#define PROTO_ROUTED_H

#include "proto/replay.h"
#include "proto/wire.h"

/* With a trailer it fits IPv6's smallest MTU. */
enum {
    ROUTED_MAX_SIZE = 1280 - 40 - AUTH_TRAILER_SIZE
};

struct router;

struct routed {
    struct key_ring ring;
    struct replay_guard replay;
};

struct routed_arrival {
    struct router *router;
    struct addr source, destination; /* the latter is this router's own */
    struct cbt_message message;
};

/* The address that the host would send from. False if it has no route. */
bool routed_find_source(const struct router *router, const struct addr *destination,
                        struct addr *source);
/* Sends at once, from an address of this router, a message of at most ROUTED_MAX_SIZE bytes. */
void routed_send(struct router *router, const struct addr *source, const struct addr *destination,
                 const struct cbt_message *message);
void routed_receive(struct router *router, const struct control_packet *packet);
void routed_free(struct router *router);

#endif
