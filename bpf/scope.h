/*
 * Scoping: administrative boundaries (RFC 2365 section 4), which hold in both directions, and TTL
 * thresholds, which hold back what would leave. Both also apply to the packet inside a tunnel.
 *
 * The fast path knows of neither. A link with a boundary has no first subnet, and a set with a
 * threshold has no XDP MTU, so their packets come here.
 */
#ifndef BPF_SCOPE_H
#define BPF_SCOPE_H

#include "lookup.h"

CBT_INLINE bool meets_boundary(const struct cbt_link *link, __u32 link_id, ip_address group)
{
    if (likely(!in_family(link)->has_boundary))
        return false;

    const enum cbt_prefix_use *use = find_on_link(link_id, group);

    return use && *use == CBT_PREFIX_BOUNDARY;
}

/* `ttl` is the packet's on arrival. Sets `reason` if the packet may not leave by the link. */
CBT_INLINE bool is_held_back(const struct cbt_link *link, __u32 link_id, ip_address group,
                             __u32 ttl, enum cbt_counter *reason)
{
    if (unlikely(meets_boundary(link, link_id, group)))
        *reason = CBT_COUNT_DROP_BOUNDARY;
    else if (unlikely(ttl <= link->threshold))
        *reason = CBT_COUNT_DROP_THRESHOLD;
    else
        return false;
    return true;
}

/* The same, for the interface that carries a tunnel. */
CBT_INLINE bool path_holds_back(const struct cbt_path *path, ip_address group, __u32 ttl,
                                enum cbt_counter *reason)
{
    __u32 link_id;
    const struct cbt_link *link = find_link(path->ifindex, &link_id);

    return link && is_held_back(link, link_id, group, ttl, reason);
}

#endif
