/*
 * The forwarding decision for a native data packet (RFC 2189 sections 3 and 5).
 *
 * It is a pure function of a few facts, so XDP, TC and the simulator all run this one copy.
 * Callers look the facts up in their own tables.
 */
#ifndef CBT_DECIDE_H
#define CBT_DECIDE_H

#include <stdbool.h>

#define CBT_INLINE static inline __attribute__((always_inline))

/* What the arrival link is to the packet's group. */
enum cbt_role {
    CBT_ROLE_OFF_TREE,
    CBT_ROLE_BRANCH,  /* the parent link, or a link with child routers */
    CBT_ROLE_MEMBERS, /* in the tree for its member hosts alone */
    CBT_ROLE_FOREIGN, /* off this router's tree, and another router forwards for it */
    CBT_ROLE_HEARD,   /* anycast: a server, or a router that leads to one, listens there */
};

enum cbt_decision {
    CBT_FORWARD,     /* copy to every tree link but the arrival link */
    CBT_ENCAPSULATE, /* tunnel to the core; dropped if there is none, or this router is it */
    CBT_ALREADY_HEARD,
    CBT_DROP_TTL,
    CBT_DROP_NOT_DR,
    CBT_DROP_OTHER_FORWARDER,
    CBT_DROP_SOURCE_OFF_LINK,
};

struct cbt_arrival {
    enum cbt_role role;
    unsigned char ttl;
    bool on_tree;        /* this router is on the group's tree */
    bool is_dr;          /* of the arrival link */
    bool source_on_link; /* read only where cbt_needs_source_check() says so */
};

/* Lets callers skip the prefix lookup for traffic that is already on the tree. */
CBT_INLINE bool cbt_needs_source_check(enum cbt_role role)
{
    return role == CBT_ROLE_MEMBERS || role == CBT_ROLE_OFF_TREE;
}

/*
 * The role of a link in an anycast group, whose packets go to one output and not to the tree. The
 * inlet is the one link of the tree where a packet has not found its way to a server yet.
 */
CBT_INLINE enum cbt_role cbt_anycast_role(enum cbt_role role, bool is_inlet)
{
    if (is_inlet)
        return CBT_ROLE_BRANCH;
    return role == CBT_ROLE_OFF_TREE ? CBT_ROLE_OFF_TREE : CBT_ROLE_HEARD;
}

CBT_INLINE enum cbt_decision cbt_decide(const struct cbt_arrival *arrival)
{
    if (arrival->role == CBT_ROLE_HEARD)
        return CBT_ALREADY_HEARD;
    if (arrival->ttl <= 1)
        return CBT_DROP_TTL;
    if (arrival->role == CBT_ROLE_BRANCH)
        return CBT_FORWARD;
    /* The link's forwarder takes the packet up; doing so here too would duplicate it. */
    if (arrival->role == CBT_ROLE_FOREIGN)
        return CBT_DROP_OTHER_FORWARDER;
    if (arrival->role == CBT_ROLE_OFF_TREE && !arrival->is_dr)
        return CBT_DROP_NOT_DR;
    /* Only first-hop traffic may enter the tree: anything else came off it and would loop. */
    if (!arrival->source_on_link)
        return CBT_DROP_SOURCE_OFF_LINK;
    return arrival->on_tree ? CBT_FORWARD : CBT_ENCAPSULATE;
}

#endif
