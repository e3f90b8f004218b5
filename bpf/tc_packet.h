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

CBT_INLINE struct extent measure(const struct __sk_buff *skb, const struct packet *packet)
{
    __u32 headers = packet->header_length + sizeof(struct udphdr), segment = skb->gso_size;

    if (likely(!segment) || packet->length <= headers + segment)
        return (struct extent){one_packet(packet->length), packet->length};

    __u32 segments = (packet->length - headers + segment - 1) / segment;

    return (struct extent){{segments, packet->length + (segments - 1) * headers},
                           headers + segment};
}

/* These two expect an Ethernet header in front. */
CBT_INLINE long load_ip(struct __sk_buff *skb, struct iphdr *ip)
{
    return bpf_skb_load_bytes(skb, ETH_HLEN, ip, sizeof(*ip));
}

CBT_INLINE long store_ip(struct __sk_buff *skb, const struct iphdr *ip)
{
    return bpf_skb_store_bytes(skb, ETH_HLEN, ip, sizeof(*ip), BPF_F_RECOMPUTE_CSUM);
}

/* All that forwarding changes. The padding aligns the IP header. */
struct front {
    __u16 padding;
    struct ethhdr ethernet;
    struct iphdr ip;
};

#define FRONT_SIZE (ETH_HLEN + sizeof(struct iphdr))

/* The TTL and the header checksum change by opposite amounts, so the buffer's own sum stays. */
CBT_INLINE long store_front(struct __sk_buff *skb, const struct front *front)
{
    return bpf_skb_store_bytes(skb, 0, &front->ethernet, FRONT_SIZE, 0);
}

/* Makes the packet ready to leave by a link. Returns 0 on success, or else changes nothing. */
CBT_INLINE long readdress(struct __sk_buff *skb, const struct iphdr *ip,
                          const struct packet *packet, const struct cbt_link *output)
{
    struct front front;

    address_frame_to_group(&front.ethernet, packet);
    copy_mac(front.ethernet.h_source, output->mac);
    front.ethernet.h_proto = bpf_htons(ETH_P_IP);
    front.ip = *ip;
    ipv4_decrement_ttl(&front.ip);
    return store_front(skb, &front);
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
