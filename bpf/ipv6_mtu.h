/*
 * An IPv6 packet that does not fit is answered with a Packet Too Big, even if it is multicast
 * (RFC 4443 section 2.4). The daemon sends that, so that the kernel picks its route and its source.
 *
 * No sender goes below 1280 bytes, but a tunnel can leave less. RFC 2473 section 7.1 then fragments
 * the outer packet, which the far end could not reassemble. So the inner one is fragmented instead.
 */
#ifndef BPF_IPV6_MTU_H
#define BPF_IPV6_MTU_H

#include "tc_cut.h"

/* Flows are spread over allowances, so that one which never learns starves few others. */
#define ANSWER_ALLOWANCES 64
#define ANSWERS_PER_SECOND 10
#define ANSWER_BURST 10
#define ANSWER_GAP_NS (1000000000ULL / ANSWERS_PER_SECOND)

struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, 1 << 16);
} too_big_ipv6 SEC(".maps");

/* Until when each is spent, in nanoseconds. */
ARRAY_OF(ARRAY, __u64, ANSWER_ALLOWANCES) allowances_ipv6 SEC(".maps");

struct fragment_front {
    struct ipv6_header ip;
    struct fragment_header fragment;
};

CBT_INLINE bool may_fragment(struct __sk_buff *skb __attribute__((unused)))
{
    return false;
}

/* Not where the fragment header would have to go behind others (RFC 8200 section 4.5). */
CBT_INLINE bool may_fragment_for_tunnel(struct __sk_buff *skb)
{
    struct ipv6_header ip;

    return !load_ip(skb, &ip) && length_of(&ip) <= CBT_IPV6_MIN_MTU &&
           ip.next_header != IPPROTO_HOPOPTS && ip.next_header != IPPROTO_DSTOPTS &&
           ip.next_header != IPPROTO_ROUTING;
}

/* RFC 4443 section 2.4 (f). Processors that race here allow a few too many. */
CBT_INLINE bool may_answer(const struct packet *packet)
{
    __u32 flow = cbt_hash(digest_of(packet->destination), digest_of(packet->source));
    __u64 *spent_until = element(&allowances_ipv6, (flow >> 16) % ANSWER_ALLOWANCES);
    __u64 now = bpf_ktime_get_ns();

    if (!spent_until || *spent_until > now + (ANSWER_BURST - 1) * ANSWER_GAP_NS)
        return false;
    *spent_until = (*spent_until > now ? *spent_until : now) + ANSWER_GAP_NS;
    return true;
}

__noinline int report_too_big(struct __sk_buff *skb, __u32 length, __u32 mtu)
{
    struct packet packet = {};

    /* RFC 4443 section 2.4 (e.1): no error answers another. */
    if (length <= CBT_IPV6_MIN_MTU || load_packet(skb, 0, &packet) ||
        packet.protocol == PROTOCOL_ICMP_ERROR)
        return 0;

    struct cbt_too_big *report =
        may_answer(&packet) ? bpf_ringbuf_reserve(&too_big_ipv6, sizeof(*report), 0) : NULL;

    if (!report) {
        count(CBT_COUNT_TOO_BIG_RATE_LIMIT, 1);
        return 0;
    }
    report->mtu = mtu > CBT_IPV6_MIN_MTU ? mtu : CBT_IPV6_MIN_MTU;
    if (bpf_skb_load_bytes(skb, ETH_HLEN, report->packet, sizeof(report->packet))) {
        bpf_ringbuf_discard(report, 0);
        count(CBT_COUNT_TOO_BIG_SEND_FAILED, 1);
    } else {
        bpf_ringbuf_submit(report, 0);
    }
    return 0;
}

CBT_INLINE long load_fragment_front(struct __sk_buff *skb, struct fragment_front *front)
{
    return bpf_skb_load_bytes(skb, ETH_HLEN, front, sizeof(*front));
}

CBT_INLINE long store_fragment_front(struct __sk_buff *skb, const struct fragment_front *front)
{
    return bpf_skb_store_bytes(skb, ETH_HLEN, front, sizeof(*front), BPF_F_RECOMPUTE_CSUM);
}

CBT_INLINE long add_fragment_header(struct __sk_buff *skb, struct fragment_front *front)
{
    struct ipv6_header *ip = &front->ip;

    if (ip->next_header == IPPROTO_UDP && finish_udp_checksum(skb, sizeof(*ip), length_of(ip)))
        return -1;
    front->fragment = (struct fragment_header){.next_header = ip->next_header,
                                               .identification = bpf_get_prandom_u32()};
    ip->next_header = IPPROTO_FRAGMENT;
    ip->payload_length = bpf_htons(bpf_ntohs(ip->payload_length) + sizeof(front->fragment));
    return resize_front(skb, sizeof(front->fragment), 0) || store_fragment_front(skb, front);
}

__noinline int prepare_to_cut(struct __sk_buff *skb, __u32 room)
{
    struct fragment_front front;

    if (load_fragment_front(skb, &front) ||
        (front.ip.next_header != IPPROTO_FRAGMENT && add_fragment_header(skb, &front)))
        return -1;
    return (int)fragment_payload(room, sizeof(front));
}

__noinline int cut_to_first_fragment(struct __sk_buff *skb, __u32 payload)
{
    struct fragment_front front;

    if (load_fragment_front(skb, &front))
        return -1;
    front.fragment.offset_and_more |= bpf_htons(IPV6_MORE_FRAGMENTS);
    front.ip.payload_length = bpf_htons(sizeof(front.fragment) + payload);
    return store_fragment_front(skb, &front) ? -1 : cut_off_after(skb, sizeof(front) + payload);
}

__noinline int remove_sent_payload(struct __sk_buff *skb, __u32 sent)
{
    struct fragment_front front;

    if (load_fragment_front(skb, &front) || resize_front(skb, -(int)sent, 0))
        return -1;
    front.fragment.offset_and_more = bpf_htons(bpf_ntohs(front.fragment.offset_and_more) + sent);
    front.ip.payload_length = bpf_htons(bpf_ntohs(front.ip.payload_length) - sent);
    return store_fragment_front(skb, &front) != 0;
}

#endif
