/* What the protocol core asks of the data plane for one group. */
#ifndef PROTO_FORWARDING_H
#define PROTO_FORWARDING_H

#include "cbt_decide.h"
#include "proto/addr.h"
#include "proto/linkset.h"

/* Either `tree` or `foreign` has a link. The router is on the tree if `tree` has. */
struct forwarding {
    struct addr core; /* unspecified when `tree` is empty */
    bool is_core;     /* tunnelled packets are taken only here */
    link_id parent;   /* LINK_NONE at the core and off the tree */
    struct linkset tree;
    struct linkset members_only; /* the part of `tree` with neither parent nor child routers */
    struct linkset foreign;      /* links outside `tree` that another router forwards for */
};

static inline enum cbt_role forwarding_role(const struct forwarding *forwarding, link_id link)
{
    if (linkset_has(&forwarding->members_only, link))
        return CBT_ROLE_MEMBERS;
    if (linkset_has(&forwarding->tree, link))
        return CBT_ROLE_BRANCH;
    return linkset_has(&forwarding->foreign, link) ? CBT_ROLE_FOREIGN : CBT_ROLE_OFF_TREE;
}

#endif
