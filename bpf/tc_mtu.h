/*
 * What each family does with a packet that exceeds an MTU. The packet has an Ethernet header.
 *
 * may_fragment(), may_fragment_for_tunnel()  Whether it may be cut to fit a link, or the tunnel.
 * prepare_to_cut()         Does what all fragments share. Returns the payload that fits in `room`.
 * cut_to_first_fragment()  Keeps that much. Returns the fragment's length.
 * remove_sent_payload()    Removes that much instead. Returns 0 on success.
 * report_too_big()         Tells the sender the MTU, where the family allows that.
 *
 * A negative result is a failure.
 */
#ifndef BPF_TC_MTU_H
#define BPF_TC_MTU_H

#if IP_VERSION == 4
#include "ipv4_mtu.h"
#else
#include "ipv6_mtu.h"
#endif

/* Cuts the packet down to `room`, and requeues a clone under `mark` for the rest. */
CBT_INLINE int keep_first_fragment(struct __sk_buff *skb, __u32 room, __u32 mark)
{
    int payload = prepare_to_cut(skb, room);

    return payload < 0 || requeue_as(skb, mark | payload) ? -1
                                                          : cut_to_first_fragment(skb, payload);
}

#endif
