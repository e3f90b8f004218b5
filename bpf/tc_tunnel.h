/*
 * Tunnelling to the core under TC (RFC 2189 section 5).
 *
 * The core has no way to reassemble, so a packet that does not fit is fragmented before it is
 * wrapped, and the receivers put it together.
 */
#ifndef BPF_TC_TUNNEL_H
#define BPF_TC_TUNNEL_H

#include "tc_mtu.h"

/* The largest inner packet that the path carries, or 0 if its interface is gone. */
CBT_INLINE __u32 tunnel_room(struct __sk_buff *skb, const struct cbt_path *path)
{
    __u32 mtu = 0;

    if (bpf_check_mtu(skb, path->ifindex, &mtu, 0, 0) < 0)
        return 0;
    if (path->mtu && path->mtu < mtu)
        mtu = path->mtu;
    if (mtu > IP_MAX_LENGTH)
        mtu = IP_MAX_LENGTH;
    return mtu > TUNNEL_OVERHEAD ? mtu - TUNNEL_OVERHEAD : 0;
}

/* Returns 0 on success. */
__noinline int wrap(struct __sk_buff *skb, const struct cbt_core *core)
{
    /* The kernel writes the real addresses, but refuses a frame that still looks multicast. */
    const struct ethhdr ethernet = {.h_proto = bpf_htons(IP_ETHERTYPE)};
    struct {
        ip_header outer, inner;
    } headers;

    if (!core || load_ip(skb, &headers.inner))
        return -1;
    ip_decrement_ttl(&headers.inner);
    ip_write_tunnel_header(&headers.outer, &headers.inner, core);
    return resize_front(skb, TUNNEL_OVERHEAD, TUNNEL_ROOM_FLAG) ||
           bpf_skb_store_bytes(skb, ETH_HLEN, &headers, sizeof(headers), BPF_F_RECOMPUTE_CSUM) ||
           bpf_skb_store_bytes(skb, 0, &ethernet, ETH_HLEN, 0);
}

CBT_INLINE int send_along(const struct cbt_path *path, struct cbt_traffic traffic)
{
    struct bpf_redir_neigh next_hop = {.nh_family = path->next_hop_is_ipv6 ? AF_INET6 : AF_INET};
    __u32 link_id;

    __builtin_memcpy(next_hop.ipv6_nh, __builtin_assume_aligned(path->next_hop, 4), 16);
    note_next_hop_checked(path);
    if (find_link(path->ifindex, &link_id))
        count_out(link_id, traffic);
    return (int)bpf_redirect_neigh(path->ifindex, &next_hop, sizeof(next_hop), 0);
}

/* Consumes the packet. */
__noinline int tc_encapsulate(struct __sk_buff *skb, const struct cargo *cargo)
{
    __u32 sent = is_requeued(skb) ? skb->mark & REQUEUED_SENT_MASK : 0;

    if (is_requeued(skb))
        skb->mark = 0;
    if (!cargo || (sent && remove_sent_payload(skb, sent)))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);

    const struct cbt_core *core = find_core(cargo->group);
    __u32 packets = cargo->extent.traffic.packets, largest = cargo->extent.largest - sent;
    __u64 bytes = cargo->extent.traffic.bytes - sent;

    if (!core || !core->path.ifindex)
        return tc_discard(CBT_COUNT_DROP_NO_ROUTE, packets);

    __u32 room = tunnel_room(skb, &core->path);

    if (!room)
        return tc_discard(CBT_COUNT_DROP_NO_ROUTE, packets);
    if (skb->gso_size && skb->len - ETH_HLEN > IP_MAX_LENGTH - TUNNEL_OVERHEAD)
        return tc_discard(CBT_COUNT_DROP_TOO_BIG, packets);
    if (largest > room) {
        if (skb->gso_size || room < MIN_FRAGMENT_MTU || !(sent || may_fragment_for_tunnel(skb))) {
            report_too_big(skb, largest, room);
            return tc_discard(CBT_COUNT_DROP_TOO_BIG, packets);
        }

        int length = keep_first_fragment(skb, room, REQUEUED_MARK);

        if (length < 0)
            return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
        bytes = length;
    }
    if (wrap(skb, core))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, packets);
    if (!sent)
        count(CBT_COUNT_ENCAPSULATED, packets);
    return send_along(&core->path,
                      (struct cbt_traffic){packets, bytes + (__u64)packets * TUNNEL_OVERHEAD});
}

#endif
