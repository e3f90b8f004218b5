/*
 * HELLO and the election of each LAN's designated router (RFC 2189 section 4.1).
 *
 * The RFC lets a router take the role only at start-up, so it never replaces a dead DR. Here any
 * HELLO is a candidacy: its sender takes over unless it hears a better one within HOLDTIME.
 *
 * Other links have no election. There HELLO only shows that the far end is a router, and while it
 * is not, this router serves it as a host.
 */
#ifndef PROTO_HELLO_H
#define PROTO_HELLO_H

#include "proto/state.h"

void hello_start(struct link *link);
/* Goes on from where an earlier daemon stood, with no election unless one was under way. */
void hello_resume(struct link *link, const struct addr *dr, const struct addr *peer);
/* Gives up the role, and tells the other routers to elect a successor. */
void hello_stop(struct link *link);
/* The timers have been reconfigured. */
void hello_retime(struct link *link);
void hello_receive(const struct arrival *hello);

/* Any CBT message came in on the link. */
void hello_router_heard(struct link *link, const struct addr *router);
void hello_peer_restarted(struct link *link);
/* Makes sure that the DR is alive, without waiting for its next HELLO. */
void hello_check_dr(struct link *link);
/* The DR reminds the LAN of its role. */
void hello_assert(struct link *link);

#endif
