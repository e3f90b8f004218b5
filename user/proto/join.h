/* JOIN_REQUEST and JOIN_ACK (RFC 2189 sections 4.2 and 4.3). */
#ifndef PROTO_JOIN_H
#define PROTO_JOIN_H

#include "proto/state.h"

/* Sends on the group's upstream link: a child's join unchanged, or with NULL one of our own. */
void join_send(struct group *group, const struct addr *to, const struct cached_join *cached);
void join_receive(const struct arrival *join);
void join_receive_ack(const struct arrival *ack);

#endif
