/* FLUSH_TREE (RFC 2189 section 4.7). */
#ifndef PROTO_FLUSH_H
#define PROTO_FLUSH_H

#include "proto/state.h"

void flush_send(struct link *link, const struct addr *to, const struct addr *group);
/* Tells whoever can be reached on the link that this router is the parent of nothing. */
void flush_send_wildcard(struct link *link);
void flush_receive(const struct arrival *flush);

#endif
