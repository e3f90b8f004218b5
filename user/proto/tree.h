/*
 * A group's place on its tree: idle, waiting, pending or on the tree (RFC 2189 sections 3 and 4.2).
 *
 * Joins follow from state, not from hosts' reports: while a group has members that this router
 * serves, it keeps trying, with back-off. A router never changes parent while it has a subtree;
 * it tears the subtree down first, which is what keeps the tree free of loops.
 */
#ifndef PROTO_TREE_H
#define PROTO_TREE_H

#include "proto/state.h"

/* Joins, retransmits or quits, as the group's members, children and deadlines now require. */
void tree_review(struct router *router, struct group *group);
/* Passes a child's cached join on towards the core, or answers it if this router is the core. */
void tree_extend(struct router *router, struct group *group, struct child *child);
/* The pending join was acknowledged by that neighbour. */
void tree_acknowledged(struct router *router, struct group *group, const struct addr *parent);

enum farewell {
    WITH_QUIT,
    WITHOUT_QUIT, /* the parent has already dropped the branch */
};

/* Leaves the tree and flushes the children. The router's own members make it join again. */
void tree_tear_down(struct router *router, struct group *group, enum farewell farewell,
                    const char *reason);

void tree_route_changed(struct router *router, struct group *group);
void tree_mapping_changed(struct router *router, struct group *group);
/* Cuts short the wait of a group that is not on the tree yet. */
void tree_retry(struct router *router, struct group *group);

#endif
