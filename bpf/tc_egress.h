/*
 * What leaves by a link. It makes this machine's own stack one more host on each link:
 *
 * - What the stack sends is echoed to the link's ingress, to be judged like any host's packet.
 * - Its membership reports are echoed too, for the daemon to hear.
 * - A copy forwarded onto the link is echoed to the stack, if that has joined the group.
 *
 * It also stops tunnels, which are plain unicast to the kernel, from carrying a group out of scope,
 * and it finishes the copies for neighbours (tc_neighbour.h).
 */
#ifndef BPF_TC_EGRESS_H
#define BPF_TC_EGRESS_H

#include "tc.h"

CBT_INLINE void echo(struct __sk_buff *skb, __u32 echo_mark)
{
    __u32 mark = skb->mark;

    skb->mark = echo_mark;
    if (bpf_clone_redirect(skb, skb->ifindex, BPF_F_INGRESS))
        count(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    skb->mark = mark;
}

CBT_INLINE bool has_local_listener(ip_address group)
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

CBT_INLINE int tc_leave_multicast(struct __sk_buff *skb, const struct packet *packet,
                                  bool is_framed)
{
    __u32 link_id, mark = skb->ingress_ifindex ? ECHO_FOR_STACK : ECHO_FOR_ROUTER;
    __u8 type;

    if (packet->protocol == PROTOCOL_MEMBERSHIP) {
        if (skb->ingress_ifindex || load_network(skb, packet->header_length, &type, 1) ||
            !is_membership_report(type))
            return TC_ACT_UNSPEC;
        mark = ECHO_FOR_DAEMON;
    } else if (!is_data(packet) ||
               (skb->ingress_ifindex && !has_local_listener(packet->destination))) {
        return TC_ACT_UNSPEC;
    }

    const struct cbt_link *link = departure_link(skb, &link_id);

    if (link && !link->is_carrier_only && (!is_framed || is_sent_from(skb, link)))
        echo(skb, mark);
    return TC_ACT_UNSPEC;
}

/* Fills in the group and the TTL. False if the tunnel carries no multicast data. */
CBT_INLINE bool load_tunnelled(struct __sk_buff *skb, const struct packet *outer,
                               struct packet *inner)
{
    data_header header;

    if (outer->protocol == PROTOCOL_TUNNEL)
        return !load_packet(skb, outer->header_length, inner) && is_data(inner);
    if (outer->protocol != CBT_IP_PROTOCOL ||
        load_network(skb, outer->header_length, &header, sizeof(header)))
        return false;
    describe_translated(&header, 0, inner);
    return cbt_is_data_header((const __u8 *)&header) && is_data(inner);
}

CBT_INLINE int tc_leave_tunnelled(struct __sk_buff *skb, const struct packet *outer)
{
    __u32 link_id;
    const struct cbt_link *link = departure_link(skb, &link_id);
    enum cbt_counter reason;
    struct packet inner = {};

    if (!link || (!in_family(link)->has_boundary && !link->threshold) || is_later_fragment(outer) ||
        !load_tunnelled(skb, outer, &inner))
        return TC_ACT_UNSPEC;
    /* The router that wrapped it has taken one off the TTL. */
    if (is_held_back(link, link_id, inner.destination, inner.ttl + 1, &reason))
        return tc_discard(reason, skb->gso_segs ? skb->gso_segs : 1);
    return TC_ACT_UNSPEC;
}

/* Not inlined, as a neighbour's copy needs the stack. */
__noinline int tc_watch_departure(struct __sk_buff *skb, bool is_framed)
{
    struct packet packet = {};

    if (load_packet(skb, 0, &packet))
        return TC_ACT_UNSPEC;
    if (is_multicast(packet.destination))
        return tc_leave_multicast(skb, &packet, is_framed);
    if (packet.protocol == PROTOCOL_TUNNEL || packet.protocol == CBT_IP_PROTOCOL)
        return tc_leave_tunnelled(skb, &packet);
    return TC_ACT_UNSPEC;
}

CBT_INLINE int tc_leave(struct __sk_buff *skb, bool is_framed)
{
    return is_neighbours_copy(skb) ? tc_finish_neighbours_copy(skb, is_framed)
                                   : tc_watch_departure(skb, is_framed);
}

__noinline int tc_leave_framed(struct __sk_buff *skb)
{
    return tc_leave(skb, true);
}

__noinline int tc_leave_bare(struct __sk_buff *skb)
{
    return tc_leave(skb, false);
}

#endif
