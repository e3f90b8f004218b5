/* The group table, and the step that turns a group's records into its cache entry. */
#ifndef PROTO_GROUP_H
#define PROTO_GROUP_H

#include "proto/state.h"

struct group *group_find(const struct router *router, const struct addr *address);
/* Finds or makes the group, and touches it. NULL, and counted against that link, at a limit. */
struct group *group_get(struct router *router, const struct addr *address, link_id asker);
/* Has the group settled before the current call into the core returns. */
void group_touch(struct router *router, struct group *group);
void group_settle_all(struct router *router);
void group_free_all(struct router *router);

/* Whether it has members on a link where this router is the DR. */
bool group_serves_members(const struct group *group);
/* A child, acknowledged or not, or NULL. */
struct child *group_any_child(const struct group *group);
void group_event(struct router *router, enum event_type type, const struct group *group,
                 const struct link *link, const struct addr *peer, const char *reason);

struct branch *branch_of(const struct group *group, const struct link *link);
struct branch *branch_find(struct link *link, const struct addr *group);
/* Finds or makes the branch and its group, and touches that. NULL, and counted, at a limit. */
struct branch *branch_get(struct link *link, const struct addr *address);
/* As branch_get(), for members or a child router, which count towards the link's limit. */
struct branch *branch_admit(struct link *link, const struct addr *address);
/* As branch_get(), but past the limit on branches too, so that a tree can always be repaired. */
struct branch *branch_for_parent(struct link *link, const struct addr *address);
void branch_touch(struct branch *branch);
bool branch_has_acknowledged_child(const struct branch *branch);
enum cbt_role branch_role(const struct branch *branch);
/* Whether this router forwards on to the link as its parent router or for its members. */
bool branch_is_owned(const struct branch *branch);

#endif
