/*
 * Fragmenting a copy that exceeds its link's MTU (RFC 1812 section 5.2.6).
 *
 * Cutting destroys the packet, which other links may take whole. So the link gets a clone of its
 * own, requeued as in tc_cut.h, with the link's number in `tc_index`.
 */
#ifndef BPF_TC_FRAGMENT_H
#define BPF_TC_FRAGMENT_H

#include "tc_mtu.h"

#define OVERSIZED_MARK 0xcb7df000U

CBT_INLINE bool is_oversized_copy(const struct __sk_buff *skb)
{
    return !ONLY_SENDERS_FRAGMENT && (skb->mark & ~REQUEUED_SENT_MASK) == OVERSIZED_MARK;
}

/* The packet is ready to leave. A buffer of many datagrams (GSO) cannot be cut up here. */
CBT_INLINE void requeue_oversized_copy(struct __sk_buff *skb, __u32 link_id, __u32 packets)
{
    __u32 index = skb->tc_index;

    if (skb->gso_size || link_at(link_id)->mtu < MIN_FRAGMENT_MTU || !may_fragment(skb)) {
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
    struct ethhdr ethernet = {.h_proto = bpf_htons(IP_ETHERTYPE)};
    ip_header ip;

    if (bpf_skb_change_head(skb, ETH_HLEN, 0) || load_ip(skb, &ip))
        return -1;
    address_frame_to_group(&ethernet, destination_of(&ip));
    return bpf_skb_store_bytes(skb, 0, &ethernet, ETH_HLEN, 0) != 0;
}

/* Consumes the copy. */
__noinline int tc_send_next_fragment(struct __sk_buff *skb)
{
    __u32 sent = skb->mark & REQUEUED_SENT_MASK, link_id = skb->tc_index;
    const struct cbt_link *link = link_at(link_id);
    __u32 mtu = link->mtu;
    ip_header ip;

    skb->mark = 0;
    if (!link->ifindex || mtu < MIN_FRAGMENT_MTU || (sent && remove_sent_payload(skb, sent)) ||
        load_ip(skb, &ip))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);

    int length =
        length_of(&ip) > mtu ? keep_first_fragment(skb, mtu, OVERSIZED_MARK) : (int)length_of(&ip);

    if (length < 0 || bpf_skb_store_bytes(skb, ETH_ALEN, link->mac, ETH_ALEN, 0))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    skb->tc_index = 0;
    count_out(link_id, one_packet(length));
    return (int)bpf_redirect(link->ifindex, 0);
}

CBT_INLINE int tc_receive_oversized_copy(struct __sk_buff *skb, bool is_framed)
{
    if (!is_framed && restore_frame(skb))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    return tc_send_next_fragment(skb);
}

#endif
