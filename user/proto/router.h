/*
 * One CBT router in one address family: the public face of the protocol core.
 *
 * It does no I/O and has no clock. Time and packets come in through these calls; packets, cache
 * entries and events go out through struct host before each call returns. After any call that
 * takes `now`, the host reads router_next_deadline() again.
 */
#ifndef PROTO_ROUTER_H
#define PROTO_ROUTER_H

#include "proto/candidacy.h"
#include "proto/env.h"
#include "proto/membership.h"
#include "proto/wire.h"

struct router;

struct router_config {
    enum family family;
    struct intervals intervals; /* fields left zero take their defaults */
    size_t max_groups;          /* zero for the default */
    struct addr all_routers;    /* unspecified, or zeroed, for 224.0.0.15 or ff02::114 */
    uint8_t seed[ENV_SEED_SIZE];
    /* Time since 1970, given the host's context. Only links with keys need it. */
    usec_t (*wall_clock)(void *context);
};

struct router *router_new(const struct router_config *config, const struct host *host, usec_t now);
/* Leaves every tree and resigns every role, telling the neighbours. Only router_free() may follow.
 */
void router_shutdown(struct router *router, usec_t now);
/* Calls nothing in the host: alone, this is what a crash looks like to the neighbours. */
void router_free(struct router *router);

/*
 * A warm start. Prepare a new router, give it its mappings, links and permanent members, and then
 * the rows that the last one gave to `remember`, in any order. Those that it keeps it gives again.
 */
void router_prepare_restore(struct router *router);
void router_restore(struct router *router, usec_t now, const struct cbt_memory *rows, size_t count);
/* Sends what is queued, and says no farewell. Only router_free() may follow. */
void router_suspend(struct router *router, usec_t now);

/* Applies new timers and a new limit, disturbing no tree. Groups over the limit stay. */
void router_reconfigure(struct router *router, usec_t now, const struct intervals *intervals,
                        size_t max_groups);

/* A link is up and has an address, or its configuration changed. Returns 0 or -ENOMEM. */
int router_set_link(struct router *router, usec_t now, link_id id,
                    const struct link_config *config);
/* The link is down or gone; only a neighbour is told. Its permanent members are forgotten. */
void router_remove_link(struct router *router, usec_t now, link_id id);
/* Before that, for a link that still works: if it is upstream, leaves the groups outside. */
void router_leave_upstream(struct router *router, usec_t now, link_id id);
/* Replaces all static mappings. Returns 0 or -ENOMEM. */
int router_set_cores(struct router *router, usec_t now, const struct core_mapping *mappings,
                     size_t count);
/* As membership_set_permanent(). */
int router_set_permanent_member(struct router *router, usec_t now, link_id link,
                                const struct addr *group, bool permanent);
/* A route or a local address changed: every core in use is looked up again. */
void router_routes_changed(struct router *router, usec_t now);
/* The keys for routed messages. */
void router_set_routed_keys(struct router *router, const struct key_ring *ring);
/* Such a packet may come by any interface. If it is for this host, give it with LINK_NONE. */
bool router_is_routed(const struct control_packet *packet);
/* For a packet from a neighbour's address: whether it is for that link, and no routed message. */
bool router_is_for_neighbour(const struct control_packet *packet);
/* Says whether it was a CBT message that a link accepted. */
bool router_receive(struct router *router, usec_t now, const struct control_packet *packet);

/* Runs due timers, but only a bounded number, so the next deadline may already have passed. */
void router_run_timers(struct router *router, usec_t now);
usec_t router_next_deadline(const struct router *router);

/* Inspection. */

enum group_state {
    GROUP_IDLE,    /* only watched: members served by another router, or another's tree */
    GROUP_JOINING, /* wanted, but not acknowledged */
    GROUP_ON_TREE,
};

/* Why a joining group is not on the tree yet. */
enum group_obstacle {
    OBSTACLE_NONE, /* a join is on its way, or about to be */
    OBSTACLE_NO_CORE,
    OBSTACLE_NO_ROUTE,
    OBSTACLE_OTHER_INTERFACE,
    OBSTACLE_OTHER_FAMILY,
    OBSTACLE_UNANSWERED,
    OBSTACLE_BOUNDARY, /* the way to the core crosses one */
};

struct group_status {
    enum group_state state;
    enum group_obstacle obstacle;
    usec_t since;     /* when it entered this state */
    struct addr core; /* unspecified if there is none */
    bool is_core;
    link_id parent; /* where the join went, while joining; otherwise LINK_NONE if there is none */
    struct addr parent_address;
    struct linkset children;      /* tree links other than the parent (RFC 2189 section 3) */
    struct linkset child_routers; /* those with routers below */
    struct linkset members;       /* links with members, whoever serves them */
    struct linkset foreign;       /* links that another router forwards for */
    bool is_anycast;
    link_id anycast_output; /* or LINK_NONE */
};

struct link_status {
    bool is_dr;
    bool electing;
    bool hears_peer; /* on a link with no election */
    bool is_full;    /* at its own limit on groups */
    struct addr dr;  /* unspecified if none is known */
    struct querier_status querier;
    uint64_t received[CBT_TYPE_COUNT], sent[CBT_TYPE_COUNT];
};

struct border_status {
    link_id link;
    bool has_querier;
    struct addr querier; /* unspecified if there is none, or it has no address */
    unsigned version;    /* of IGMP or MLD, that the reports have */
    size_t groups;       /* joined outside */
    uint64_t reports;    /* sent since the link came up */
};

/* False if there is no upstream link. Such a link has no link_status. */
bool router_border_status(const struct router *router, usec_t now, struct border_status *status);
/* The upstream link if the group is joined there, else LINK_NONE. */
link_id router_joined_upstream(const struct router *router, const struct addr *group);

/* Groups in any state, idle ones too. */
size_t router_group_count(const struct router *router);
/* Visits the struct addr of each group in one of TABLE_SLICES. */
void router_visit_groups(const struct router *router, unsigned slice, key_visitor *visit,
                         void *context);
/* Copies up to `capacity` groups and returns how many. */
size_t router_list_groups(const struct router *router, struct addr *groups, size_t capacity);
bool router_group_status(const struct router *router, const struct addr *address,
                         struct group_status *status);
bool router_link_status(const struct router *router, link_id id, struct link_status *status);
const struct membership *router_membership(const struct router *router);
/* Indexed by enum proto_counter. */
const uint64_t *router_counters(const struct router *router);
/* Where multicast control messages go (RFC 2189 section 3). */
const struct addr *router_all_routers(const struct router *router);
struct addr router_default_all_routers(enum family family);

#endif
