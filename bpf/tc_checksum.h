/*
 * Finishing a UDP checksum that its sender left to offload. No device can do that across fragments,
 * and not every device can behind a tunnel's headers.
 */
#ifndef BPF_TC_CHECKSUM_H
#define BPF_TC_CHECKSUM_H

#include "tc_packet.h"

#define SUM_CHUNK 64
/* Reaches past Ethernet and any IP header that a pending checksum follows. */
#define PAST_CHECKSUM_START 80

struct summing {
    struct __sk_buff *skb;
    __u32 start, end;
    __u64 sum;
};

static long sum_chunk(__u32 index, struct summing *summing)
{
    __u32 words[SUM_CHUNK / 4] = {};
    __u32 at = summing->start + index * SUM_CHUNK;
    __u64 size = summing->end - at;

    if (size > SUM_CHUNK)
        size = SUM_CHUNK;
    /* Older verifiers learn no lower bound from "not zero". */
    size--;
    asm volatile("" : "+r"(size));
    if (size >= SUM_CHUNK || bpf_skb_load_bytes(summing->skb, at, words, size + 1))
        return 1;
    summing->sum += sum_words(words, sizeof(words));
    return 0;
}

/* The kernel ignores a change to a checksum that is still left to offload, which gives it away. */
CBT_INLINE bool checksum_is_pending(struct __sk_buff *skb, __u32 field)
{
    __u16 before = 0, after = 0;

    bpf_skb_load_bytes(skb, field, &before, sizeof(before));
    bpf_l4_csum_replace(skb, field, 0, 1, sizeof(__u16));
    bpf_skb_load_bytes(skb, field, &after, sizeof(after));
    bpf_skb_store_bytes(skb, field, &before, sizeof(before), 0);
    return before == after;
}

/* The kernel forgets the offload once the place where it starts has been cut off. */
__noinline int cancel_offload(struct __sk_buff *skb)
{
    __u8 front[PAST_CHECKSUM_START];
    const int size = sizeof(front);

    return bpf_skb_load_bytes(skb, ETH_HLEN, front, size) || resize_front(skb, -size, 0) ||
           resize_front(skb, size, 0) || bpf_skb_store_bytes(skb, ETH_HLEN, front, size, 0);
}

/* Returns 0 on success. */
__noinline int finish_udp_checksum(struct __sk_buff *skb, __u32 header_length, __u32 length)
{
    struct summing summing = {skb, ETH_HLEN + header_length, ETH_HLEN + length, 0};
    __u32 field = summing.start + __builtin_offsetof(struct udphdr, check);

    if (length < header_length + sizeof(struct udphdr) || !checksum_is_pending(skb, field))
        return 0;
    /* The field holds the pseudo-header's sum already. */
    bpf_loop((length - header_length + SUM_CHUNK - 1) / SUM_CHUNK, sum_chunk, &summing, 0);

    __u16 checksum = ~fold_sum(summing.sum);

    if (!checksum)
        checksum = 0xffff; /* RFC 768 */
    return cancel_offload(skb) || bpf_skb_store_bytes(skb, field, &checksum, sizeof(checksum), 0);
}

/* The kernel removes no bytes from a packet unless an IP header's worth is left. */
CBT_INLINE int finish_with_padding(struct __sk_buff *skb, __u32 header_length, __u32 length)
{
    const __u32 least = ETH_HLEN + PAST_CHECKSUM_START + IP_SIZE;
    bool is_short = skb->len < least;

    /* A buffer that cannot grow keeps its offload, which is right on most devices. */
    if (is_short && bpf_skb_change_tail(skb, least, 0))
        return 0;
    return finish_udp_checksum(skb, header_length, length) ||
           (is_short && bpf_skb_change_tail(skb, ETH_HLEN + length, 0));
}

/* For any packet. Returns 0 on success. */
__noinline int finish_any_checksum(struct __sk_buff *skb)
{
    struct {
        ip_header ip;
        struct udphdr udp;
    } front;
    struct packet packet;

    if (bpf_skb_load_bytes(skb, ETH_HLEN, &front, IP_SIZE + sizeof(front.udp)))
        return 0;
    ip_describe(&front.ip, &packet);
    if (packet.protocol != IPPROTO_UDP || packet.fragment)
        return 0;

    /* A pending checksum holds the pseudo-header's sum, which spares most packets a closer look. */
    const __u32 addresses = 2 * sizeof(ip_address);
    __u64 sum = sum_words((const __u8 *)&front.udp - addresses, addresses) +
                bpf_htons(IPPROTO_UDP) + front.udp.len + (__u16)~front.udp.check;

    if (packet.header_length == IP_SIZE && fold_sum(sum) != 0xffff)
        return 0;
    return finish_with_padding(skb, packet.header_length, packet.length);
}

#endif
