/*
 * Reading, measuring and rewriting a socket buffer.
 *
 * All writes go through helpers: one direct write anywhere would make the kernel copy the headers
 * of every shared buffer on the interface, unicast too.
 */
#ifndef BPF_TC_PACKET_H
#define BPF_TC_PACKET_H

#include <linux/pkt_cls.h>
#include <linux/udp.h>

#include "plan.h"

/* One buffer may hold many UDP datagrams, which are cut apart when it is sent (GSO). */
struct extent {
    struct cbt_traffic traffic;
    __u32 largest; /* IP packet on the wire */
};

/* What sending needs to know of a packet, once it is planned. */
struct cargo {
    ip_address group;
    __u32 ttl; /* on arrival */
    struct extent extent;
};

CBT_INLINE struct extent measure(const struct __sk_buff *skb, const struct packet *packet)
{
    __u32 headers = packet->header_length + sizeof(struct udphdr), segment = skb->gso_size;

    if (likely(!segment) || packet->length <= headers + segment)
        return (struct extent){one_packet(packet->length), packet->length};

    __u32 segments = (packet->length - headers + segment - 1) / segment;

    return (struct extent){{segments, packet->length + (segments - 1) * headers},
                           headers + segment};
}

CBT_INLINE long load_network(struct __sk_buff *skb, __u32 offset, void *to, __u32 size)
{
    return bpf_skb_load_bytes_relative(skb, offset, to, size, BPF_HDR_START_NET);
}

/* As read_packet(), at an offset from the network header, wherever that is. 0 on success. */
__noinline int load_packet(struct __sk_buff *skb, __u32 offset, struct packet *packet)
{
    __u8 next[STEP_SIZE] __attribute__((aligned(4)));
    ip_header ip;

    if (!packet || load_network(skb, offset, &ip, sizeof(ip)))
        return -1;
    ip_describe(&ip, packet);
    for (int steps = 0; steps < IP_MAX_STEPS && ip_needs_step(packet); steps++) {
        if (load_network(skb, offset + packet->header_length, next, sizeof(next)))
            break;
        ip_step(packet, next);
    }
    return 0;
}

/* These two expect an Ethernet header in front. */
CBT_INLINE long load_ip(struct __sk_buff *skb, ip_header *ip)
{
    return bpf_skb_load_bytes(skb, ETH_HLEN, ip, sizeof(*ip));
}

CBT_INLINE long store_ip(struct __sk_buff *skb, const ip_header *ip)
{
    return bpf_skb_store_bytes(skb, ETH_HLEN, ip, sizeof(*ip), BPF_F_RECOMPUTE_CSUM);
}

/* All that forwarding changes. The padding aligns the IP header. */
struct front {
    __u16 padding;
    struct ethhdr ethernet;
    __u8 ip[IP_REWRITTEN_SIZE];
} __attribute__((aligned(__alignof__(ip_header))));

#define FRONT_SIZE (ETH_HLEN + IP_REWRITTEN_SIZE)

/* Reading in place is cheaper than the helper. */
CBT_INLINE long load_front(struct __sk_buff *skb, struct front *front)
{
    const void *frame = (void *)(long)skb->data;

    if (unlikely(frame + FRONT_SIZE > (void *)(long)skb->data_end))
        return bpf_skb_load_bytes(skb, 0, &front->ethernet, FRONT_SIZE);
    __builtin_memcpy(__builtin_assume_aligned(&front->ethernet, 2),
                     __builtin_assume_aligned(frame, 2), ETH_HLEN);
    __builtin_memcpy(front->ip, __builtin_assume_aligned(frame + ETH_HLEN, 4), sizeof(front->ip));
    return 0;
}

/*
 * A device may have summed the whole IP packet (CHECKSUM_COMPLETE), and a stack that gets it later
 * relies on that. The sum leaves out the Ethernet header, so the kernel cannot be left to redo it.
 */
CBT_INLINE long store_front(struct __sk_buff *skb, const struct front *front, __wsum sum_change)
{
    long error = bpf_skb_store_bytes(skb, 0, &front->ethernet, FRONT_SIZE, 0);

    if (IP_TTL_WEIGHT && !error)
        bpf_csum_update(skb, sum_change);
    return error;
}

/* Makes the packet ready to leave by a link. Returns 0 on success, or else changes nothing. */
CBT_INLINE long readdress(struct __sk_buff *skb, const void *ip, ip_address group,
                          const struct cbt_link *output)
{
    struct front front;

    address_frame_to_group(&front.ethernet, group);
    copy_mac(front.ethernet.h_source, output->mac);
    front.ethernet.h_proto = bpf_htons(IP_ETHERTYPE);
    __builtin_memcpy(front.ip, __builtin_assume_aligned(ip, __alignof__(ip_header)),
                     sizeof(front.ip));
    ip_decrement_ttl((ip_header *)front.ip);
    return store_front(skb, &front, ~(__wsum)IP_TTL_WEIGHT);
}

CBT_INLINE long undo_readdress(struct __sk_buff *skb, const struct front *original)
{
    return store_front(skb, original, IP_TTL_WEIGHT);
}

/* Adds or removes bytes at the start of the IP packet. */
CBT_INLINE long resize_front(struct __sk_buff *skb, int change, __u64 flags)
{
    return bpf_skb_adjust_room(skb, change, BPF_ADJ_ROOM_MAC, flags | BPF_F_ADJ_ROOM_FIXED_GSO);
}

CBT_INLINE int tc_discard(enum cbt_counter reason, __u32 packets)
{
    count(reason, packets);
    return TC_ACT_SHOT;
}

#endif
