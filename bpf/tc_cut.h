/*
 * What both families need to cut a packet into fragments.
 *
 * Only a program's last act can send through the neighbour table. Any further packet is therefore
 * a clone, fed back to the arrival interface with a mark that says how much of it has been sent.
 *
 * Functions with large buffers are not inlined: one chain of calls has only 512 bytes of stack.
 */
#ifndef BPF_TC_CUT_H
#define BPF_TC_CUT_H

#include "tc_packet.h"

#define REQUEUED_MARK 0xcb7d5000U
#define REQUEUED_SENT_MASK 0xfffU /* also the most that the kernel removes in one call */
#define MIN_FRAGMENT_MTU 128
#define SUM_CHUNK 64

CBT_INLINE bool is_requeued(const struct __sk_buff *skb)
{
    return (skb->mark & ~REQUEUED_SENT_MASK) == REQUEUED_MARK;
}

CBT_INLINE long requeue_as(struct __sk_buff *skb, __u32 new_mark)
{
    __u32 mark = skb->mark;

    skb->mark = new_mark;

    long error = bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS);

    skb->mark = mark;
    return error;
}

CBT_INLINE long requeue(struct __sk_buff *skb, __u32 payload_sent)
{
    return requeue_as(skb, REQUEUED_MARK | payload_sent);
}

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
    for (int i = 0; i < SUM_CHUNK / 4; i++)
        summing->sum += words[i];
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
    __u8 front[80]; /* reaches past Ethernet and any IP header that is fragmented here */
    const int size = sizeof(front);

    return bpf_skb_load_bytes(skb, ETH_HLEN, front, size) || resize_front(skb, -size, 0) ||
           resize_front(skb, size, 0) || bpf_skb_store_bytes(skb, ETH_HLEN, front, size, 0);
}

/* No device can finish a checksum that spans fragments. Returns 0 on success. */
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

/* How much payload a fragment of `room` bytes carries. */
CBT_INLINE __u32 fragment_payload(__u32 room, __u32 header_length)
{
    __u32 payload = room - header_length;

    return (payload < REQUEUED_SENT_MASK ? payload : REQUEUED_SENT_MASK) & ~7U;
}

/* Returns the length that is left, or a negative number. */
CBT_INLINE int cut_off_after(struct __sk_buff *skb, __u32 length)
{
    count(CBT_COUNT_FRAGMENTED, 1);
    return bpf_skb_change_tail(skb, ETH_HLEN + length, 0) ? -1 : (int)length;
}

#endif
