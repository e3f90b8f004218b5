/* The way to each core in use. */
#ifndef PROTO_CORES_H
#define PROTO_CORES_H

#include "proto/state.h"

/* Looks every core up again, and tells the groups of those whose route changed. */
void cores_refresh_routes(struct router *router);
/* Lets groups that have no answer through this link try again, as its DR has changed. */
void cores_retry_through(struct link *link);
void cores_free_all(struct router *router);

/* Finds or makes the record. NULL, and counted, at the limit. */
struct core *core_get(struct router *router, const struct addr *address);
/* `core` may be NULL. */
void core_bind(struct router *router, struct group *group, struct core *core);
/* The path that a new join takes, or NULL. */
const struct route_path *core_choose_path(const struct router *router, const struct core *core);
/* Whether the route leaves by the link, and through that next hop unless it is NULL. */
bool core_has_path(const struct core *core, const struct link *link, const struct addr *next_hop);
/* Whether a next hop on the link could be the router that speaks from that address. */
bool core_may_lie_behind(const struct core *core, const struct link *link,
                         const struct addr *sender);

#endif
