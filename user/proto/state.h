/*
 * The router's state, private to the protocol core.
 *
 * A group has one branch for each link that concerns it. Rules change these records and queue
 * messages; group_settle_all() then draws the consequences and updates the data plane, and only
 * after that do the messages leave. So a link is forwarded on before its JOIN_ACK is sent, and no
 * longer once its FLUSH_TREE is. Groups and branches are freed nowhere else, so a rule may change
 * any group while it walks a link's list.
 *
 * Per-group timeouts are plain deadlines, NEVER when unset, behind one timer for the group.
 */
#ifndef PROTO_STATE_H
#define PROTO_STATE_H

#include "proto/bootstrap.h"
#include "proto/headroom.h"
#include "proto/output.h"
#include "proto/ranked.h"
#include "proto/replay.h"
#include "proto/routed.h"
#include "proto/router.h"

/* Parents, and children kept by address, on one link. */
enum {
    MAX_LINK_NEIGHBOURS = 256
};

struct election {
    struct addr dr;   /* unspecified if none is known */
    struct addr peer; /* on a link with no election, the router last heard; else unspecified */
    struct timer hello, takeover;
    usec_t answer_allowed_at;
};

struct sighting {
    struct addr router;
    usec_t until;
};

struct join_window {
    struct group *held;
    unsigned unanswered, answered; /* the latter in this beat */
    struct timer beat;
};

struct link {
    struct router *router;
    link_id id;
    struct link_config config;
    bool is_dr;
    struct election election;
    struct sighting siblings[2]; /* the last two routers heard multicasting as children */
    struct branch *branches;
    struct parent *parents;
    size_t admitted_branches;
    bool has_refused; /* a group at its limit, since it last had room */
    struct downstream *downstreams;
    struct join_window window;
    usec_t claim_allowed_at, claims_repeat_at;
    usec_t unicast_joins_until; /* after a parent has died, as it may have been the DR */
    struct output output;
    struct replay_guard replay;
    struct bootstrap_link bootstrap;
    uint64_t received[CBT_TYPE_COUNT], sent[CBT_TYPE_COUNT];
};

/* A neighbour that is the parent of some groups. One keepalive serves them all (section 4.5). */
struct parent {
    struct link *link;
    struct addr address;
    struct parent *next;
    struct group *groups; /* the longest unrefreshed first */
    struct timer echo, retry, expiry, check;
    usec_t asked_at;
    unsigned retries, checks_left;
    bool reported_silent;
};

/* The routers below on a link: one on a non-multicast link, else all together (section 3). */
struct downstream {
    struct link *link;
    struct addr address;
    struct downstream *next;
    struct child *children;
    struct timer silence, reply, announce;
    struct addr reply_to;
};

/* What is kept of a join until it is acknowledged (section 4.2.2). */
struct cached_join {
    struct addr origin;
    struct addr sender; /* unspecified once several routers have sent one */
    size_t options_size;
    uint8_t options[];
};

struct child {
    struct branch *branch;
    struct downstream *downstream;
    struct child *sibling;      /* of the same branch */
    struct child *prev, *next;  /* of the same downstream */
    struct cached_join *cached; /* NULL once acknowledged */
    usec_t expires_at;          /* TRANSIENT_TIMEOUT, or later CACHE_DEL_TIMER */
    usec_t probe_at;
    usec_t audit_ends_at;  /* answers that crossed the first one may come until then */
    uint32_t first_joiner; /* a digest of its address */
    uint8_t probes_left;
    bool is_several; /* on a LAN, another router has joined too */
    bool has_quit;   /* the one router known has, and nobody has objected yet */
    bool remembered : 1, remembered_in_doubt : 1, remembered_several : 1;
};

struct branch {
    struct group *group;
    struct link *link;
    struct branch *sibling;     /* of the same group */
    struct branch *prev, *next; /* of the same link */
    struct child *children;

    /* Another router that forwards for the group on this LAN. */
    struct addr claimant;
    usec_t claim_expires_at;
    usec_t deferred_at; /* when a join was first left to the claimant, with no claim since */
    usec_t announce_at, defend_allowed_at;
    usec_t redirect_allowed_at[2]; /* for unicast and for multicast joins */

    struct addr quit_to;
    usec_t quit_at;
    uint8_t quits_left;

    uint8_t claims_left;
    uint8_t defences;
    uint8_t role; /* the enum cbt_role last given to the data plane */
    bool members;
    bool admitted; /* counts towards the link's max_groups */
    bool owned;
    bool claim_remembered : 1, claim_changed : 1;
    bool is_output : 1, output_remembered : 1, is_inlet : 1; /* of an anycast group */
    bool yielded; /* the DR has left this LAN to a claimant that would not give way */
};

/* A core in use, with the route to it. */
struct core {
    struct addr address;
    UT_hash_handle hh;
    struct route route;
    struct addr source; /* IPv6: this router's global address towards it, or unspecified */
    struct group *groups;
    struct timer unused;
};

enum phase {
    PHASE_IDLE,
    PHASE_WAITING, /* wanted, with no join outstanding */
    PHASE_PENDING,
    PHASE_ON_TREE,
};

struct group {
    struct addr address;
    UT_hash_handle hh;
    struct timer timer;
    struct branch *branches;
    struct group *next_touched;

    struct core *core;
    struct group *core_prev, *core_next;

    struct branch *upstream; /* while pending, and on the tree except at the core */
    struct addr next_hop;    /* of the route that the join took */
    struct addr joined_to;   /* where that join was sent */
    struct addr joined_for;  /* its originator */
    struct parent *parent;
    struct group *line_prev, *line_next; /* among the parent's groups, or the held ones */
    usec_t refreshed_at;

    enum phase phase;
    link_id held_on;
    bool held; /* waiting for room in that link's window */
    usec_t since;
    usec_t act_at; /* by phase: the next attempt, retransmission or check of the route */
    usec_t join_sent_at;
    usec_t override_at;
    usec_t republish_at;
    uint8_t joins_sent, overrides_sent;
    uint8_t setbacks;    /* timeouts and teardowns in a row, for the back-off */
    bool core_is_mapped; /* otherwise a child's join named it */
    bool unanswered;
    bool touched : 1, stale_in_cache : 1, in_cache : 1, remembered : 1;
    bool is_anycast : 1;
    bool former_core_may_answer : 1; /* the core changed while a join was pending */
    bool cache_overreaches : 1;      /* its entry still has a link that has left the tree */
    link_id remembered_link;         /* in the key of its row */
};

struct router {
    struct env env;
    struct addr all_routers;
    usec_t (*wall_clock)(void *context);
    stamp_t last_sequence;
    struct routed routed;
    struct ranked ranked;
    size_t max_groups;
    struct link *links[CBT_MAX_LINKS];
    struct linkset present, sending;
    struct membership *membership;
    struct border *border; /* NULL while there is no upstream link */
    struct group *groups;
    struct group *touched, **touched_tail;
    struct core *cores;
    struct mapping_table mappings;
    bool restoring; /* until router_restore(), nothing settles and no link starts */
    size_t branch_count;
    struct headroom headroom;
    struct bootstrap bootstrap;
};

/* A decoded message, and how it came. */
struct arrival {
    struct link *link;
    struct addr source;
    bool multicast;
    struct cbt_message message;
};

/* Begins CBT on a link as a router that its neighbours do not know. */
void router_start_link(struct link *link);
/* Takes the trailer off a packet that passes. */
enum proto_counter router_authenticate(struct router *router, const struct key_ring *ring,
                                       struct replay_guard *guard, struct control_packet *packet);

static inline struct router *router_of(struct env *env)
{
    return container_of(env, struct router, env);
}

static inline stamp_t wall_stamp(const struct router *router)
{
    return router->wall_clock(router->env.host.context) * STAMPS_PER_USEC;
}

/* Several routers may share it, so it has a DR and needs the one-forwarder rules. */
static inline bool link_is_lan(const struct link *link)
{
    return link->config.kind == LINK_BROADCAST && !link->config.passive;
}

static inline bool link_is_unicast(const struct link *link)
{
    return link->config.kind == LINK_NON_MULTICAST || link->config.kind == LINK_NEIGHBOUR;
}

/* The short wait between repeats: 1 s by default. */
static inline usec_t beat(const struct env *env)
{
    return env->intervals.holdtime / 3;
}

/* How long routers below may stay unheard. The RFC never expires them. */
static inline usec_t child_expiry(const struct env *env)
{
    return env->intervals.echo * 7 / 2;
}

static inline usec_t earlier(usec_t a, usec_t b)
{
    return a < b ? a : b;
}

/* Between the joins that repair a branch. Relays and redirects may be twice as close. */
static inline usec_t quick_rtx(const struct env *env)
{
    return earlier(200 * MILLISECOND, env->intervals.rtx / 2);
}

/* Says whether the deadline has passed, and unsets it if so. */
static inline bool take_due(const struct env *env, usec_t *deadline)
{
    if (*deadline > env->now)
        return false;
    *deadline = NEVER;
    return true;
}

#endif
