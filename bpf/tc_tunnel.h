/*
 * Tunnelling to the core under TC (RFC 2189 section 5).
 *
 * The core has no way to reassemble, so a packet that does not fit is fragmented before it is
 * wrapped, and the receivers put it together. That is done in spite of DF, since no ICMP error may
 * answer multicast (RFC 1812 section 4.3.2.7) and the sender could never learn to send less.
 *
 * Only a program's last act can send through the neighbour table. Any further packet is therefore
 * a clone, fed back to the arrival interface with a mark that says how much of it has been sent.
 *
 * Functions with large buffers are not inlined: one chain of calls has only 512 bytes of stack.
 */
#ifndef BPF_TC_TUNNEL_H
#define BPF_TC_TUNNEL_H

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
    __u8 front[ETH_HLEN + IPV4_MAX_HEADER + 6];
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

/* Cuts the packet down to its first fragment, and requeues the rest (RFC 791 section 3.2). */
CBT_INLINE long keep_first_fragment(struct __sk_buff *skb, struct iphdr *ip, __u32 room, __u32 mark)
{
    __u32 header_length = ip->ihl * 4, payload = room - header_length;

    payload = (payload < REQUEUED_SENT_MASK ? payload : REQUEUED_SENT_MASK) & ~7U;
    if (ip->protocol == IPPROTO_UDP && !ipv4_is_fragment(ip) &&
        finish_udp_checksum(skb, header_length, bpf_ntohs(ip->tot_len)))
        return -1;
    if (ip->frag_off & bpf_htons(IPV4_DONT_FRAGMENT)) {
        /* With DF the sender need not have chosen an identification (RFC 6864 section 4.1). */
        if (!ipv4_is_fragment(ip))
            ipv4_set_field(ip, &ip->id, bpf_get_prandom_u32());
        ipv4_set_field(ip, &ip->frag_off, ip->frag_off & ~bpf_htons(IPV4_DONT_FRAGMENT));
    }
    if (store_ip(skb, ip) || requeue_as(skb, mark | payload))
        return -1;
    ipv4_set_field(ip, &ip->frag_off, ip->frag_off | bpf_htons(IPV4_MORE_FRAGMENTS));
    ipv4_set_field(ip, &ip->tot_len, bpf_htons(header_length + payload));
    count(CBT_COUNT_FRAGMENTED, 1);
    return bpf_skb_change_tail(skb, ETH_HLEN + header_length + payload, 0);
}

struct option_cursor {
    struct __sk_buff *skb;
    __u32 next, blank_until; /* offsets among the options */
};

static long blank_option_byte(__u32 at, struct option_cursor *cursor)
{
    const __u32 offset = ETH_HLEN + sizeof(struct iphdr) + at;
    __u8 option[2] = {}, blank = IPOPT_NOOP;

    if (at >= cursor->next) {
        if (bpf_skb_load_bytes(cursor->skb, offset, option, sizeof(option)) ||
            option[0] == IPOPT_END)
            return 1;
        cursor->next = at + (option[0] == IPOPT_NOOP ? 1 : option[1]);
        if (!IPOPT_COPIED(option[0]))
            cursor->blank_until = cursor->next;
    }
    if (at < cursor->blank_until)
        bpf_skb_store_bytes(cursor->skb, offset, &blank, sizeof(blank), BPF_F_RECOMPUTE_CSUM);
    return 0;
}

/*
 * Only options with the copied flag go into later fragments (RFC 791 section 3.1). `start` is 0,
 * which Linux 6.1 must not know: it would verify the loop for that value alone.
 */
__noinline int blank_uncopied_options(struct __sk_buff *skb, __u32 start, __u32 size)
{
    struct option_cursor cursor = {skb, start, start};

    return bpf_loop(size, blank_option_byte, &cursor, 0) < 0;
}

CBT_INLINE void renew_header_checksum(__u32 header[IPV4_MAX_HEADER / 4])
{
    struct iphdr *ip = (struct iphdr *)header;
    __u64 sum = 0;

    ip->check = 0;
    asm volatile("" ::: "memory");
    for (int word = 0; word < IPV4_MAX_HEADER / 4 && word < ip->ihl; word++)
        sum += header[word];
    ip->check = ~fold_sum(sum);
}

/* Leaves the header, and the payload that earlier fragments did not carry. */
__noinline int remove_sent_payload(struct __sk_buff *skb, __u32 sent)
{
    __u32 header[IPV4_MAX_HEADER / 4];
    struct iphdr *ip = (struct iphdr *)header;

    if (bpf_skb_load_bytes(skb, ETH_HLEN, header, sizeof(header)))
        return -1;

    __u64 options = ip->ihl * 4 - sizeof(*ip);

    asm volatile("" : "+r"(options));
    if (options > sizeof(header) - sizeof(*ip) || blank_uncopied_options(skb, 0, options) ||
        bpf_skb_load_bytes(skb, ETH_HLEN, header, sizeof(header)) ||
        resize_front(skb, -(int)sent, 0))
        return -1;
    ip->frag_off = bpf_htons(bpf_ntohs(ip->frag_off) + sent / 8);
    ip->tot_len = bpf_htons(bpf_ntohs(ip->tot_len) - sent);
    renew_header_checksum(header);
    return bpf_skb_store_bytes(skb, ETH_HLEN, header, sizeof(*ip) + options, BPF_F_RECOMPUTE_CSUM);
}

/* The largest inner packet that the path carries, or 0 if its interface is gone. */
CBT_INLINE __u32 tunnel_room(struct __sk_buff *skb, const struct cbt_path *path)
{
    __u32 mtu = 0;

    if (bpf_check_mtu(skb, path->ifindex, &mtu, 0, 0) < 0)
        return 0;
    if (path->mtu && path->mtu < mtu)
        mtu = path->mtu;
    if (mtu > IPV4_MAX_LENGTH)
        mtu = IPV4_MAX_LENGTH;
    return mtu > TUNNEL_OVERHEAD ? mtu - TUNNEL_OVERHEAD : 0;
}

CBT_INLINE long wrap(struct __sk_buff *skb, struct iphdr *inner, const struct cbt_core_ipv4 *core)
{
    /* The kernel writes the real addresses, but refuses a frame that still looks multicast. */
    const struct ethhdr ethernet = {.h_proto = bpf_htons(ETH_P_IP)};
    struct iphdr outer;

    ipv4_decrement_ttl(inner);
    ipv4_write_tunnel_header(&outer, inner, core);
    return store_ip(skb, inner) ||
           resize_front(skb, TUNNEL_OVERHEAD, BPF_F_ADJ_ROOM_ENCAP_L3_IPV4) ||
           store_ip(skb, &outer) || bpf_skb_store_bytes(skb, 0, &ethernet, ETH_HLEN, 0);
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
__noinline int tc_encapsulate(struct __sk_buff *skb)
{
    __u32 sent = is_requeued(skb) ? skb->mark & REQUEUED_SENT_MASK : 0;
    struct iphdr ip;

    if (is_requeued(skb))
        skb->mark = 0;
    if ((sent && remove_sent_payload(skb, sent)) || load_ip(skb, &ip))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);

    struct packet packet = {
        .destination = ip.daddr,
        .length = bpf_ntohs(ip.tot_len),
        .header_length = ip.ihl * 4,
    };
    struct cbt_core_ipv4 *core = find_core(&packet);
    struct extent extent = measure(skb, &packet);
    __u32 packets = extent.traffic.packets;

    if (!core || !core->path.ifindex)
        return tc_discard(CBT_COUNT_DROP_NO_ROUTE, packets);

    __u32 room = tunnel_room(skb, &core->path);

    if (!room)
        return tc_discard(CBT_COUNT_DROP_NO_ROUTE, packets);
    if (skb->gso_size && packet.length > IPV4_MAX_LENGTH - TUNNEL_OVERHEAD)
        return tc_discard(CBT_COUNT_DROP_TOO_BIG, packets);
    if (extent.largest > room) {
        if (skb->gso_size || room < MIN_FRAGMENT_MTU)
            return tc_discard(CBT_COUNT_DROP_TOO_BIG, packets);
        if (keep_first_fragment(skb, &ip, room, REQUEUED_MARK))
            return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
        extent.traffic.bytes = bpf_ntohs(ip.tot_len);
    }
    if (wrap(skb, &ip, core))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, packets);
    if (!sent)
        count(CBT_COUNT_ENCAPSULATED, packets);
    extent.traffic.bytes += (__u64)packets * TUNNEL_OVERHEAD;
    return send_along(&core->path, extent.traffic);
}

#endif
