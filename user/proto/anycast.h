/*
 * Anycast (draft-ietf-idmr-cbt-spec-01, Part A section 3): the tree is built as usual, but each
 * router sends a packet on one link only. A router is on the tree only while a server lies on or
 * below it, so a packet never has to go up.
 */
#ifndef PROTO_ANYCAST_H
#define PROTO_ANYCAST_H

#include "proto/state.h"

/* Marks the group's output and inlet, once its branches have their roles. */
void anycast_review(struct group *group);
/* Adds them to a cache entry that has its tree. */
void anycast_describe(const struct group *group, struct forwarding *forwarding);
/* LINK_NONE if it has none. */
link_id anycast_output(const struct group *group);
void anycast_mapping_changed(struct router *router, struct group *group);
/* Offers the next review the predecessor's output. */
void anycast_restore(struct link *link, const struct addr *group);

#endif
