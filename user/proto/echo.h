/* ECHO_REQUEST and ECHO_REPLY: keepalives in both directions (RFC 2189 sections 4.5 and 4.6). */
#ifndef PROTO_ECHO_H
#define PROTO_ECHO_H

#include "proto/state.h"

/* Makes a neighbour on the upstream link the group's parent. False, and counted, at a limit. */
bool echo_attach(struct group *group, const struct addr *parent);
void echo_detach(struct group *group);
/* Gives the parent up, with all its groups, unless it answers within 150 ms. */
void echo_check_parent(struct parent *parent);
void echo_parent_answered(struct parent *parent);
bool echo_is_parent(const struct branch *branch, const struct addr *neighbour);

/* Finds or makes the record for a router below, and restarts its expiry. NULL at a limit. */
struct downstream *echo_downstream_heard(struct link *link, const struct addr *neighbour);
/* Notes the sender of a join or an echo request as somebody's child on the link. */
void echo_note_child(const struct arrival *arrival);
/* Whether any router but that one has lately acted as a child on the link. */
bool echo_has_sibling(const struct link *link, const struct addr *router);

/* Tells a new DR which groups this router forwards for on the LAN. */
void echo_announce_now(struct link *link);

void echo_receive_request(const struct arrival *request);
void echo_receive_reply(const struct arrival *reply);
/* The timers have been reconfigured: every neighbour gets a whole new period. */
void echo_retime(struct link *link);
/* No group may still refer to the link's neighbours. */
void echo_free_link(struct link *link);
/* After a restart, asks and answers at once, since either may have been due meanwhile. */
void echo_resume(struct link *link);

#endif
