/*
 * Tunnelled data: the CBT data header (draft-ietf-idmr-cbt-spec-01, Part C section 1.1), and what
 * becomes of a tunnelled packet. As with cbt_decide.h, XDP, TC and the simulator run this one copy.
 */
#ifndef CBT_DATA_H
#define CBT_DATA_H

#include <linux/types.h>

#include "cbt_decide.h"

#define CBT_DATA_VERSION 1
#define CBT_DATA_TYPE 0xff
#define CBT_DATA_ON_TREE 0xf0

struct cbt_data_fixed {
    __u8 version; /* in the top four bits */
    __u8 type;
    __u8 length;   /* of the whole header, in bytes */
    __u8 protocol; /* of the payload; 4 or 41 if that is the whole IP packet */
    __u16 checksum;
    __u8 ttl;
    __u8 on_tree; /* in the top four bits */
};

/* Figure 3, less the security fields, which the draft leaves undefined. */
#define CBT_DATA_LAYOUT(family, words)                   \
    struct cbt_data_##family {                           \
        struct cbt_data_fixed fixed;                     \
        __be32 group[words], core[words], origin[words]; \
        __be32 flow; /* sent as zero, and ignored */     \
    }

CBT_DATA_LAYOUT(ipv4, 1);
CBT_DATA_LAYOUT(ipv6, 4);

/* Tells data from control, which shares its IP protocol, by the first two bytes. */
CBT_INLINE bool cbt_is_data_header(const __u8 *start)
{
    return start[0] >> 4 == CBT_DATA_VERSION && start[1] == CBT_DATA_TYPE;
}

enum cbt_wrapping {
    CBT_IP_IN_IP,
    CBT_HEADER_OFF_TREE, /* a data header from a non-member sender's DR */
    CBT_HEADER_ON_TREE,
};

struct cbt_tunnel_arrival {
    enum cbt_wrapping wrapping;
    bool ends_here;         /* the outer destination is this router */
    bool from_neighbour;    /* the outer source is a configured neighbour */
    bool from_branch;       /* and that neighbour is on this router's tree for the group */
    bool on_tree;           /* this router is */
    bool is_core;           /* of the group, with or without a tree */
    bool names_own_core;    /* a data header names the core of this router's tree */
    bool source_may_tunnel; /* by `tunnel-source` */
    bool names_mapped_core; /* a data header names the core that this router would tunnel to */
    bool needs_neighbour;   /* it is addressed to that core, and a neighbour leads there */
};

/* A packet that is taken then goes through cbt_decide(), as one from CBT_ROLE_BRANCH. */
enum cbt_tunnel_decision {
    CBT_TUNNEL_LEAVE,       /* to the kernel, which routes it on or has a tunnel of its own */
    CBT_TUNNEL_FROM_BRANCH, /* copy to every tree link but that neighbour */
    CBT_TUNNEL_ENTER,       /* copy to every tree link, the one that it came by too */
    CBT_TUNNEL_RELAY,       /* tunnel on towards the core, as for a sender of this router's own */
    CBT_TUNNEL_DROP_OFF_TREE,
    CBT_TUNNEL_DROP_WRONG_CORE,
    CBT_TUNNEL_DROP_SOURCE,
    CBT_TUNNEL_DROP_NO_TREE,
};

/*
 * A network between neighbours may have no route to the core, so a non-member sender's packet
 * crosses it as a join would. IP-in-IP cannot: it might be a copy from the tree.
 */
CBT_INLINE bool cbt_needs_relay(const struct cbt_tunnel_arrival *arrival)
{
    if (arrival->wrapping != CBT_HEADER_OFF_TREE || arrival->on_tree || arrival->is_core ||
        !arrival->names_mapped_core)
        return false;
    return arrival->ends_here ? arrival->from_neighbour
                              : arrival->needs_neighbour && !arrival->from_neighbour;
}

CBT_INLINE enum cbt_tunnel_decision cbt_decide_tunnelled(const struct cbt_tunnel_arrival *arrival)
{
    /* Part B section 1.7: the first on-tree router takes a non-member sender's packet. */
    bool meets_tree =
        arrival->wrapping == CBT_HEADER_OFF_TREE && arrival->on_tree && arrival->names_own_core;

    if (arrival->from_branch && (arrival->ends_here || meets_tree))
        return CBT_TUNNEL_FROM_BRANCH;
    if (cbt_needs_relay(arrival) && (arrival->ends_here || arrival->source_may_tunnel))
        return arrival->source_may_tunnel ? CBT_TUNNEL_RELAY : CBT_TUNNEL_DROP_SOURCE;
    /* What this router may not take, one nearer the core still may. */
    if (!arrival->ends_here)
        return meets_tree && arrival->source_may_tunnel ? CBT_TUNNEL_ENTER : CBT_TUNNEL_LEAVE;
    /* Part B section 1.4.4: a packet that has left the tree must not come back. */
    if (arrival->wrapping == CBT_HEADER_ON_TREE)
        return CBT_TUNNEL_DROP_OFF_TREE;
    if (!arrival->is_core && !meets_tree) {
        if (arrival->wrapping == CBT_HEADER_OFF_TREE)
            return CBT_TUNNEL_DROP_WRONG_CORE;
        return arrival->from_neighbour ? CBT_TUNNEL_DROP_OFF_TREE : CBT_TUNNEL_LEAVE;
    }
    /* RFC 2189 section 5. */
    if (!arrival->source_may_tunnel)
        return CBT_TUNNEL_DROP_SOURCE;
    return arrival->on_tree ? CBT_TUNNEL_ENTER : CBT_TUNNEL_DROP_NO_TREE;
}

#endif
