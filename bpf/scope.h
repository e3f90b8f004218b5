/*
 * Scoping: administrative boundaries (RFC 2365 section 4), which hold in both directions, and TTL
 * thresholds, which hold back what would leave. Both also apply to the packet inside a tunnel.
 *
 * The fast path knows of neither. A link with a boundary has no first subnet, and a set with a
 * threshold has no XDP MTU, so their packets come here.
 */
#ifndef BPF_SCOPE_H
#define BPF_SCOPE_H

#include "ipv4.h"

CBT_INLINE bool meets_boundary(const struct cbt_link *link, __u32 link_id, __be32 group)
{
    if (likely(!link->has_boundary))
        return false;

    struct cbt_on_link_key_ipv4 key = {.link_and_prefix_bits = 64, .link = link_id};

    *(__be32 *)&key.prefix = group;

    const enum cbt_prefix_use *use = bpf_map_lookup_elem(&on_link_ipv4, &key);

    return use && *use == CBT_PREFIX_BOUNDARY;
}

/* `ttl` is the packet's on arrival. Sets `reason` if the packet may not leave by the link. */
CBT_INLINE bool is_held_back(const struct cbt_link *link, __u32 link_id, __be32 group, __u32 ttl,
                             enum cbt_counter *reason)
{
    if (unlikely(meets_boundary(link, link_id, group)))
        *reason = CBT_COUNT_DROP_BOUNDARY;
    else if (unlikely(ttl <= link->threshold))
        *reason = CBT_COUNT_DROP_THRESHOLD;
    else
        return false;
    return true;
}

/* Whether an IP-in-IP packet shows a multicast packet inside. */
CBT_INLINE bool tunnels_data(const struct iphdr *outer, const struct iphdr *inner, const void *end)
{
    return !(outer->frag_off & bpf_htons(IPV4_OFFSET_MASK)) && (const void *)(inner + 1) <= end &&
           ipv4_is_data(inner);
}

#endif
