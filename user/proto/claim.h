/*
 * One forwarder for each group on each LAN.
 *
 * Read literally, RFC 2189 section 4.2.2 has every on-tree router answer a multicast join, and
 * two that do so loop data for good. Here only the present forwarder, the DR, or a router that
 * the DR picks by unicast answers. A JOIN_ACK or ECHO_REPLY is its sender's claim to be the
 * forwarder and a FLUSH_TREE withdraws it; when two claims meet, the DR's stands.
 */
#ifndef PROTO_CLAIM_H
#define PROTO_CLAIM_H

#include "proto/state.h"

/* Whether another router is known to forward for the group on the link. */
static inline bool claim_is_held(const struct branch *branch)
{
    return branch->claim_expires_at != NEVER;
}

/* Whether this router is the one to act on a join. `branch` may be NULL. */
bool claim_may_answer(const struct arrival *join, struct branch *branch);
/* A JOIN_ACK or ECHO_REPLY named the group. Returns its branch on that link, if any. */
struct branch *claim_heard(const struct arrival *arrival, const struct addr *address);
/* Forgets the claim if it is that router's, or with NULL whoever's it is. */
void claim_withdraw(struct branch *branch, const struct addr *claimant);
void claim_withdraw_all(struct link *link, const struct addr *claimant);
/* Expires another's claim, and announces or withdraws our own. */
void claim_review(struct branch *branch);

#endif
