/*
 * What leaves by a link. It makes this machine's own stack one more host on each link:
 *
 * - What the stack sends is echoed to the link's ingress, to be judged like any host's packet.
 * - Its membership reports are echoed too, for the daemon to hear.
 * - A copy forwarded onto the link is echoed to the stack, if that has joined the group.
 *
 * It also stops tunnels, which are plain unicast to the kernel, from carrying a group out of scope.
 */
#ifndef BPF_TC_EGRESS_H
#define BPF_TC_EGRESS_H

#include "tc.h"

/* RFC 3376 section 4 and appendix. */
CBT_INLINE bool is_membership_report(__u8 igmp_type)
{
    return igmp_type == 0x12 || igmp_type == 0x16 || igmp_type == 0x17 || igmp_type == 0x22;
}

CBT_INLINE long load_network(struct __sk_buff *skb, __u32 offset, void *to, __u32 size)
{
    return bpf_skb_load_bytes_relative(skb, offset, to, size, BPF_HDR_START_NET);
}

CBT_INLINE void echo(struct __sk_buff *skb, __u32 echo_mark)
{
    __u32 mark = skb->mark;

    skb->mark = echo_mark;
    if (bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS))
        count(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    skb->mark = mark;
}

CBT_INLINE bool has_local_listener(__be32 group)
{
    struct plan plan = {.packet.destination = group};

    read_native_group(&plan);
    return plan.tree.has_local_listener;
}

/* A macvlan's frames pass through its lower device, under an address of their own. */
CBT_INLINE bool is_sent_from(struct __sk_buff *skb, const struct cbt_link *link)
{
    __u16 source[ETH_ALEN / 2];
    const __u16 *own = (const __u16 *)link->mac;

    return bpf_skb_load_bytes(skb, ETH_ALEN, source, sizeof(source)) == 0 && source[0] == own[0] &&
           source[1] == own[1] && source[2] == own[2];
}

/* So do a VLAN's, with a tag. */
CBT_INLINE const struct cbt_link *departure_link(const struct __sk_buff *skb, __u32 *link_id)
{
    return skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK ? NULL
                                                             : find_link(skb->ifindex, link_id);
}

CBT_INLINE int tc_leave_multicast(struct __sk_buff *skb, const struct iphdr *ip, bool is_framed)
{
    __u32 link_id, mark = ECHO_FOR_STACK;
    __u8 igmp_type;

    if (ip->protocol == IPPROTO_IGMP) {
        if (skb->ingress_ifindex || load_network(skb, ip->ihl * 4, &igmp_type, 1) ||
            !is_membership_report(igmp_type))
            return TC_ACT_UNSPEC;
    } else if (!ipv4_is_data(ip) || (skb->ingress_ifindex && !has_local_listener(ip->daddr))) {
        return TC_ACT_UNSPEC;
    } else if (!skb->ingress_ifindex) {
        mark = ECHO_FOR_ROUTER;
    }

    const struct cbt_link *link = departure_link(skb, &link_id);

    if (link && (!is_framed || is_sent_from(skb, link)))
        echo(skb, mark);
    return TC_ACT_UNSPEC;
}

CBT_INLINE int tc_leave_tunnelled(struct __sk_buff *skb, const struct iphdr *outer)
{
    __u32 link_id;
    const struct cbt_link *link = departure_link(skb, &link_id);
    enum cbt_counter reason;
    struct iphdr inner;

    if (!link || (!link->has_boundary && !link->threshold) ||
        load_network(skb, outer->ihl * 4, &inner, sizeof(inner)) ||
        !tunnels_data(outer, &inner, &inner + 1))
        return TC_ACT_UNSPEC;
    /* The router that wrapped it has taken one off the TTL. */
    if (is_held_back(link, link_id, inner.daddr, inner.ttl + 1, &reason))
        return tc_discard(reason, skb->gso_segs ? skb->gso_segs : 1);
    return TC_ACT_UNSPEC;
}

CBT_INLINE int tc_leave(struct __sk_buff *skb, bool is_framed)
{
    const struct iphdr *front = (void *)(long)skb->data + ETH_HLEN;
    struct iphdr ip;

    if (skb->protocol != bpf_htons(ETH_P_IP))
        return TC_ACT_UNSPEC;
    if (is_framed && (const void *)(front + 1) <= (void *)(long)skb->data_end) {
        if (!ipv4_concerns_us(front))
            return TC_ACT_UNSPEC;
        /* The way out for forwarded copies, so it comes before any call. */
        if (skb->ingress_ifindex && !state.has_local_listeners && front->protocol != IPPROTO_IPIP)
            return TC_ACT_UNSPEC;
    }
    if (load_network(skb, 0, &ip, sizeof(ip)))
        return TC_ACT_UNSPEC;
    if (ipv4_is_multicast(ip.daddr))
        return tc_leave_multicast(skb, &ip, is_framed);
    return ip.protocol == IPPROTO_IPIP ? tc_leave_tunnelled(skb, &ip) : TC_ACT_UNSPEC;
}

#endif
