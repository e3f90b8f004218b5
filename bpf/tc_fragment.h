/*
 * Fragmenting a copy that exceeds its link's MTU (RFC 1812 section 5.2.6).
 *
 * Cutting destroys the packet, which other links may take whole. So the link gets a clone of its
 * own, requeued as in tc_tunnel.h, with the link's number in `tc_index`.
 */
#ifndef BPF_TC_FRAGMENT_H
#define BPF_TC_FRAGMENT_H

#include "tc_tunnel.h"

#define OVERSIZED_MARK 0xcb7df000U

CBT_INLINE bool is_oversized_copy(const struct __sk_buff *skb)
{
    return (skb->mark & ~REQUEUED_SENT_MASK) == OVERSIZED_MARK;
}

/* The packet is ready to leave. A buffer of many datagrams (GSO) cannot be cut up here. */
CBT_INLINE void requeue_oversized_copy(struct __sk_buff *skb, __u32 link_id, __u32 packets)
{
    __u32 index = skb->tc_index;
    __be16 fragment = 0;

    if (skb->gso_size || link_at(link_id)->mtu < MIN_FRAGMENT_MTU ||
        bpf_skb_load_bytes(skb, ETH_HLEN + __builtin_offsetof(struct iphdr, frag_off), &fragment,
                           sizeof(fragment)) ||
        fragment & bpf_htons(IPV4_DONT_FRAGMENT)) {
        count(CBT_COUNT_DROP_TOO_BIG, packets);
        return;
    }
    skb->tc_index = link_id;
    if (requeue_as(skb, OVERSIZED_MARK))
        count(CBT_COUNT_DROP_OUTPUT_FAILED, packets);
    skb->tc_index = index;
}

/* A link with no Ethernet header has taken off the one that the copy had. Returns 0 on success. */
__noinline int restore_frame(struct __sk_buff *skb)
{
    struct ethhdr ethernet = {.h_proto = bpf_htons(ETH_P_IP)};
    struct iphdr ip;

    if (bpf_skb_change_head(skb, ETH_HLEN, 0) || load_ip(skb, &ip))
        return -1;
    address_frame_to_group(&ethernet, &(struct packet){.destination = ip.daddr});
    return bpf_skb_store_bytes(skb, 0, &ethernet, ETH_HLEN, 0) != 0;
}

/* Consumes the copy. */
__noinline int tc_send_next_fragment(struct __sk_buff *skb)
{
    __u32 sent = skb->mark & REQUEUED_SENT_MASK, link_id = skb->tc_index;
    const struct cbt_link *link = link_at(link_id);
    __u32 mtu = link->mtu;
    struct iphdr ip;

    skb->mark = 0;
    if (!link->ifindex || mtu < MIN_FRAGMENT_MTU || (sent && remove_sent_payload(skb, sent)) ||
        load_ip(skb, &ip) ||
        (bpf_ntohs(ip.tot_len) > mtu && keep_first_fragment(skb, &ip, mtu, OVERSIZED_MARK)) ||
        store_ip(skb, &ip) || bpf_skb_store_bytes(skb, ETH_ALEN, link->mac, ETH_ALEN, 0))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    skb->tc_index = 0;
    count_out(link_id, (struct cbt_traffic){1, bpf_ntohs(ip.tot_len)});
    return (int)bpf_redirect(link->ifindex, 0);
}

CBT_INLINE int tc_receive_oversized_copy(struct __sk_buff *skb, bool is_framed)
{
    if (!is_framed && restore_frame(skb))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    return tc_send_next_fragment(skb);
}

#endif
