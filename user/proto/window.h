/*
 * Paces a router's own joins by their acknowledgements.
 *
 * A burst of joins can wait longer than RTX_INTERVAL in a slow router's socket. Every one is then
 * repeated, which lengthens the wait until they all time out. So only so many are unanswered on a
 * link at once, and the rest are held in order. Joins may never be answered, so a window's worth
 * is let go in each beat regardless.
 */
#ifndef PROTO_WINDOW_H
#define PROTO_WINDOW_H

#include "proto/state.h"

enum {
    JOIN_WINDOW = 2048,
    NEIGHBOUR_SHARE = 8, /* a neighbour's link has this fraction of it */
};

/* Says whether a waiting group may join now. If not it is held, and made due in its turn. */
bool window_admit(struct link *link, struct group *group);
void window_acknowledged(struct link *link);
/* Takes the group out of the line, if it is held. */
void window_forget(struct router *router, struct group *group);
/* Lets every held group go, for a link that stops. */
void window_stop(struct link *link);

#endif
