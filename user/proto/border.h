/*
 * The border: one upstream link, on which this router is a host to an outside network (RFC 4605).
 *
 * The link is not among the router's links, so no rule of CBT can reach it. It is in the cache
 * entry of each tree that has its root here, and keeps none of them alive. A tree has one root, so
 * it meets the outside once, however many routers have such a link.
 */
#ifndef PROTO_BORDER_H
#define PROTO_BORDER_H

#include "proto/state.h"

/* Takes the place of any earlier upstream link. Returns 0 or -ENOMEM. */
int border_set_link(struct router *router, link_id id, const struct link_config *config);
bool border_is_on(const struct router *router, link_id id);
/* With `farewell`, the groups are left outside first. Does nothing if there is no border. */
void border_close(struct router *router, bool farewell);
void border_free(struct router *router);

/* Joins or leaves outside as the group's tree requires, and adds the link to its entry. */
void border_extend(struct router *router, struct group *group, struct forwarding *forwarding);
void border_receive(struct router *router, const struct control_packet *packet);

/* Call once the trees are restored, and before they are reviewed. */
void border_restore(struct router *router, const struct cbt_memory *rows, size_t count);
void border_suspend(struct router *router);

#endif
