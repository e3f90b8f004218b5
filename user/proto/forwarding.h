/* What the protocol core asks of the data plane for one group. */
#ifndef PROTO_FORWARDING_H
#define PROTO_FORWARDING_H

#include "cbt_decide.h"
#include "proto/addr.h"
#include "proto/linkset.h"

/* Either `tree` or `foreign` has a link. The router is on the tree if `tree` has. */
struct forwarding {
    struct addr core; /* unspecified when `tree` is empty */
    bool is_core;     /* non-member senders' IP-in-IP is taken only here */
    link_id parent;   /* LINK_NONE at the core and off the tree */
    struct linkset tree;
    struct linkset members_only; /* the part of `tree` with neither parent nor child routers */
    struct linkset foreign;      /* links outside `tree` that another router forwards for */
    /* In an anycast group, on the tree. Each is a link of `tree`, or LINK_NONE. */
    bool is_anycast;
    link_id output; /* gets the only copy */
    link_id inlet;  /* see cbt_anycast_role() */
};

static inline enum cbt_role forwarding_role(const struct forwarding *forwarding, link_id link)
{
    if (linkset_has(&forwarding->members_only, link))
        return CBT_ROLE_MEMBERS;
    if (linkset_has(&forwarding->tree, link))
        return CBT_ROLE_BRANCH;
    return linkset_has(&forwarding->foreign, link) ? CBT_ROLE_FOREIGN : CBT_ROLE_OFF_TREE;
}

/* The links that get copies. */
static inline struct linkset forwarding_outputs(const struct forwarding *forwarding)
{
    struct linkset only = {0};

    if (!forwarding->is_anycast)
        return forwarding->tree;
    if (forwarding->output != LINK_NONE)
        linkset_add(&only, forwarding->output);
    return only;
}

#endif
