/* The routers below this one on a group's tree, from their join until they go. */
#ifndef PROTO_CHILD_H
#define PROTO_CHILD_H

#include "proto/state.h"

/* The child that a neighbour's messages speak for, or NULL. */
struct child *child_find(const struct branch *branch, const struct addr *neighbour);
/* Records a join as transient state (section 4.2.2). NULL, and counted, at a limit. */
struct child *child_cache_join(struct branch *branch, const struct arrival *join);
/* Answers the cached join, which puts the link on the tree (section 4.3.1). */
void child_acknowledge(struct child *child);

void child_remove(struct child *child, const char *reason);
void child_remove_all(struct branch *branch, const char *reason);
/* Removes it without a word to anyone. */
void child_free(struct child *child);
void child_expire_due(struct branch *branch);
/* Adds a child that an earlier daemon acknowledged. The caller sets its deadlines. */
struct child *child_restore(struct branch *branch, const struct addr *neighbour);

#endif
