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

#include "tc_checksum.h"

#define REQUEUED_MARK 0xcb7d5000U
#define REQUEUED_SENT_MASK 0xfffU /* also the most that the kernel removes in one call */
#define MIN_FRAGMENT_MTU 128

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
