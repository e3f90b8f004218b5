/* QUIT_NOTIFICATION, and the joins that override it (RFC 2189 section 4.4). */
#ifndef PROTO_QUIT_H
#define PROTO_QUIT_H

#include "proto/state.h"

/* Begins the MAX_RTX quits to a parent. */
void quit_start(struct branch *branch, const struct addr *parent);
/* Repeats that are still to come would undo a new join. */
void quit_cancel(struct branch *branch);
void quit_send_once(struct link *link, const struct addr *parent, const struct addr *group);
/* Sends the repeats and the probes of doubtful children that are due. */
void quit_send_due(struct branch *branch);

void quit_receive(const struct arrival *quit);
/* A join has shown that the child still wants the group. */
void quit_reprieve(struct child *child);
/* Brings forward the probes that find out whether the children on LANs are still there. */
void quit_audit_children(struct router *router, struct group *group);

/* Has the group ask its parent on a LAN, by a multicast join, to keep the branch. */
void quit_schedule_override(struct router *router, struct group *group);
void quit_override_due(struct router *router, struct group *group);
/* Another router's multicast join makes our override needless. */
void quit_override_heard(struct branch *branch);

#endif
