/* What the protocol core tells its host has happened, for the log. */
#ifndef PROTO_EVENTS_H
#define PROTO_EVENTS_H

#include "proto/addr.h"
#include "proto/counters.h"
#include "proto/linkset.h"

enum event_level {
    EVENT_DETAIL, /* comes once per group, so is too frequent for the default log */
    EVENT_NOTICE,
    EVENT_WARNING, /* other machines can cause it at any rate */
};

/* X(NAME, name, level, text) */
#define PROTO_EVENTS(X)                                                                      \
    X(REFUSED, refused, EVENT_WARNING, "refused")                                            \
    X(DR_GAINED, dr_gained, EVENT_NOTICE, "now the designated router")                       \
    X(DR_LOST, dr_lost, EVENT_NOTICE, "no longer the designated router")                     \
    X(QUERIER_CHANGED, querier_changed, EVENT_NOTICE, "new querier")                         \
    X(NEIGHBOUR_UP, neighbor_up, EVENT_NOTICE, "neighbor is up")                             \
    X(NEIGHBOUR_SILENT, neighbor_silent, EVENT_WARNING, "neighbor is silent")                \
    X(BSR_ELECTED, bsr_elected, EVENT_NOTICE, "now the bootstrap router")                    \
    X(BSR_CHANGED, bsr_changed, EVENT_NOTICE, "new bootstrap router")                        \
    X(BSR_LOST, bsr_lost, EVENT_WARNING, "the bootstrap router has fallen silent")           \
    X(CANDIDATE_NOT_LOCAL, candidate_not_local, EVENT_WARNING,                               \
      "not standing as a candidate until its address is on an interface of this router")     \
    X(MEMBER_JOINED, member_joined, EVENT_DETAIL, "first member joined")                     \
    X(MEMBER_LEFT, member_left, EVENT_DETAIL, "last member left")                            \
    X(JOINING, joining, EVENT_DETAIL, "joining the tree")                                    \
    X(ON_TREE, on_tree, EVENT_DETAIL, "on the tree")                                         \
    X(OFF_TREE, off_tree, EVENT_DETAIL, "left the tree")                                     \
    X(JOINED_UPSTREAM, joined_upstream, EVENT_DETAIL, "joined outside")                      \
    X(LEFT_UPSTREAM, left_upstream, EVENT_DETAIL, "left outside")                            \
    X(CHILD_ADDED, child_added, EVENT_DETAIL, "child added")                                 \
    X(CHILD_REMOVED, child_removed, EVENT_DETAIL, "child removed")                           \
    X(PARENT_SILENT, parent_silent, EVENT_WARNING, "parent does not answer echo requests")   \
    X(CORE_DOWN, core_down, EVENT_NOTICE, "core does not answer probes")                     \
    X(CORE_UP, core_up, EVENT_NOTICE, "core answers probes")                                 \
    X(CORE_CHANGED, core_changed, EVENT_NOTICE, "the range that starts here has a new core") \
    X(RIVAL_FORWARDER, rival_forwarder, EVENT_WARNING, "yielding to a rival that keeps forwarding")

enum event_type {
#define X(NAME, name, level, text) EVENT_##NAME,
    PROTO_EVENTS(X)
#undef X
    EVENT_TYPE_COUNT
};

struct proto_event {
    enum event_type type;
    link_id link;               /* or LINK_NONE */
    const struct addr *group;   /* or NULL */
    const struct addr *peer;    /* the other machine concerned, or NULL */
    const char *reason;         /* fixed text, or NULL */
    enum proto_counter counter; /* for EVENT_REFUSED */
};

const char *event_name(enum event_type type);
const char *event_text(enum event_type type);
enum event_level event_level(enum event_type type);

#endif
