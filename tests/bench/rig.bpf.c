/* The benchmark's own programs: the generator, the sinks, and the bare forwarders. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "rig.h"

#define PROTOCOL_CBT 7
#define DATA_HEADER_TYPE 0xff

#define INLINE static __always_inline
#define DATA(context) ((void *)(long)(context)->data)
#define END(context) ((void *)(long)(context)->data_end)

#define MAP(name, kind, entries, key_type, value_type) \
    struct {                                           \
        __uint(type, BPF_MAP_TYPE_##kind);             \
        __uint(max_entries, entries);                  \
        __type(key, key_type);                         \
        __type(value, value_type);                     \
    } name SEC(".maps")
#define DEVMAP(name, entries) MAP(name, DEVMAP, entries, __u32, struct bpf_devmap_val)

struct route {
    __u32 count;
    __u32 ifindex[RIG_MAX_OUTPUTS];
};

struct mac {
    __u16 words[ETH_ALEN / 2];
};

DEVMAP(burst, RIG_BURST);
/* A broadcast visits empty slots too, so each has just the size it needs. */
DEVMAP(outputs_2, 2);
DEVMAP(outputs_4, 4);
DEVMAP(outputs_8, 8);
DEVMAP(outputs_16, 16);
MAP(routes_ipv4, HASH, 64, __be32, struct route);
MAP(routes_ipv6, HASH, 64, struct in6_addr, struct route);
MAP(macs, ARRAY, RIG_DEVICES, __u32, struct mac);

struct rig_shared shared;
/* There is a build for each family, so that neither pays for the other. */
#ifndef RIG_IP_VERSION
#define RIG_IP_VERSION 4
#endif
static const int is_ipv6 = RIG_IP_VERSION == 6;

INLINE struct iphdr *ipv4_of(struct ethhdr *frame, const void *end)
{
    struct iphdr *ip = (struct iphdr *)(frame + 1);

    return !is_ipv6 && (void *)(ip + 1) <= end && frame->h_proto == bpf_htons(ETH_P_IP) ? ip : NULL;
}

INLINE struct ipv6hdr *ipv6_of(struct ethhdr *frame, const void *end)
{
    struct ipv6hdr *ip = (struct ipv6hdr *)(frame + 1);

    return is_ipv6 && (void *)(ip + 1) <= end && frame->h_proto == bpf_htons(ETH_P_IPV6) ? ip
                                                                                         : NULL;
}

/* One frame from a packet socket becomes a batch of XDP frames, as a NIC delivers them. */
SEC("xdp")
int generate(void *context __attribute__((unused)))
{
    return (int)bpf_redirect_map(&burst, 0, BPF_F_BROADCAST);
}

INLINE void advance(__be32 *word, __sum16 *checksum)
{
    __be32 changed = bpf_htonl(bpf_ntohl(*word) + shared.position);
    __u64 sum = (__u64)(__u16) ~*checksum + ~*word + changed;

    for (int fold = 0; fold < 4; fold++)
        sum = (sum & 0xffff) + (sum >> 16);
    *checksum = ~sum;
    *word = changed;
    shared.position = (shared.position + RIG_STRIDE) % shared.addresses;
}

/* Gives each frame of a batch another address. */
SEC("xdp/devmap")
int vary(struct xdp_md *context)
{
    struct iphdr *ip = ipv4_of(DATA(context), END(context));
    struct ipv6hdr *ip6 = ipv6_of(DATA(context), END(context));

    if (ip)
        advance(shared.vary_source ? &ip->saddr : &ip->daddr, &ip->check);
    else if (ip6 && (void *)(ip6 + 1) + sizeof(struct udphdr) <= END(context))
        advance(&(shared.vary_source ? &ip6->saddr : &ip6->daddr)->in6_u.u6_addr32[3],
                &((struct udphdr *)(ip6 + 1))->check);
    else
        return XDP_DROP;
    return XDP_PASS;
}

/* RIG_WRAPPINGS for anything but a tunnel. */
INLINE enum rig_wrapping wrapping_of(__u8 protocol, const __u8 *payload, const void *end)
{
    if (protocol == (is_ipv6 ? IPPROTO_IPV6 : IPPROTO_IPIP))
        return RIG_IP_IN_IP;
    return protocol == PROTOCOL_CBT && (const void *)(payload + 2) <= end &&
                   payload[1] == DATA_HEADER_TYPE
               ? RIG_DATA_HEADER
               : RIG_WRAPPINGS;
}

/* Control packets go on, to the stack that joins the groups or routes to the neighbours. */
INLINE int consume(struct ethhdr *frame, const void *end, __u32 ifindex, int counts_far_ends)
{
    const struct iphdr *ip = ipv4_of(frame, end);
    const struct ipv6hdr *ip6 = ipv6_of(frame, end);

    if (!ip && !ip6)
        return 0;

    __u8 protocol = ip ? ip->protocol : ip6->nexthdr;

    if (protocol != IPPROTO_UDP) {
        const __u8 *payload = ip ? (const __u8 *)(ip + 1) : (const __u8 *)(ip6 + 1);
        enum rig_wrapping wrapping = wrapping_of(protocol, payload, end);

        if (wrapping == RIG_WRAPPINGS)
            return 0;
        /* The destination ends both families' headers. */
        if (counts_far_ends)
            shared.wrapped[wrapping][payload[-1] % RIG_FAR_ENDS]++;
    }
    shared.arrived[ifindex % RIG_DEVICES]++;
    return 1;
}

SEC("xdp")
int sink_xdp(struct xdp_md *context)
{
    return consume(DATA(context), END(context), context->ingress_ifindex, 1) ? XDP_DROP : XDP_PASS;
}

/* Its cost is taken off the forwarders', so it does no more for a tunnel than it must. */
SEC("xdp")
int sink_generator(struct xdp_md *context)
{
    return consume(DATA(context), END(context), context->ingress_ifindex, 0) ? XDP_DROP : XDP_PASS;
}

SEC("tc")
int sink_tc(struct __sk_buff *skb)
{
    return consume(DATA(skb), END(skb), skb->ifindex, 1) ? TC_ACT_STOLEN : TC_ACT_UNSPEC;
}

SEC("xdp")
int empty_xdp(void *context __attribute__((unused)))
{
    return XDP_PASS;
}

SEC("tc")
int empty_tc(void *context __attribute__((unused)))
{
    return TC_ACT_UNSPEC;
}

INLINE const struct route *look_up_ipv4(struct ethhdr *frame, const void *end)
{
    struct iphdr *ip = ipv4_of(frame, end);

    if (!ip)
        return NULL;

    __be32 group = ip->daddr;
    const struct route *route = bpf_map_lookup_elem(&routes_ipv4, &group);
    __u32 sum = ip->check + bpf_htons(0x0100);

    if (route) {
        ip->check = sum + (sum >= 0xffff);
        ip->ttl--;
    }
    return route;
}

INLINE const struct route *look_up_ipv6(struct ethhdr *frame, const void *end)
{
    struct ipv6hdr *ip = ipv6_of(frame, end);
    const struct route *route = ip ? bpf_map_lookup_elem(&routes_ipv6, &ip->daddr) : NULL;

    if (route)
        ip->hop_limit--;
    return route;
}

/* All that a bare forwarder does: a lookup, a TTL decrement, and then a MAC rewrite. */
INLINE const struct route *look_up(struct ethhdr *frame, const void *end)
{
    return is_ipv6 ? look_up_ipv6(frame, end) : look_up_ipv4(frame, end);
}

INLINE void set_source(struct ethhdr *frame, const void *end, __u32 ifindex)
{
    __u32 slot = ifindex % RIG_DEVICES;
    const struct mac *mac = bpf_map_lookup_elem(&macs, &slot);

    if (mac && (void *)(frame + 1) <= end)
        *(struct mac *)frame->h_source = *mac;
}

SEC("xdp")
int bare_xdp(struct xdp_md *context)
{
    const struct route *route = look_up(DATA(context), END(context));

    if (!route)
        return XDP_PASS;
    if (route->count == 1) {
        set_source(DATA(context), END(context), route->ifindex[0]);
        return (int)bpf_redirect(route->ifindex[0], 0);
    }
    if (route->count == 2)
        return (int)bpf_redirect_map(&outputs_2, 0, BPF_F_BROADCAST);
    if (route->count == 4)
        return (int)bpf_redirect_map(&outputs_4, 0, BPF_F_BROADCAST);
    if (route->count == 8)
        return (int)bpf_redirect_map(&outputs_8, 0, BPF_F_BROADCAST);
    return (int)bpf_redirect_map(&outputs_16, 0, BPF_F_BROADCAST);
}

SEC("xdp/devmap")
int bare_copy(struct xdp_md *context)
{
    set_source(DATA(context), END(context), context->egress_ifindex);
    return XDP_PASS;
}

SEC("tc")
int bare_tc(struct __sk_buff *skb)
{
    const struct route *route = look_up(DATA(skb), END(skb));

    if (!route)
        return TC_ACT_UNSPEC;
    for (__u32 i = 0; i < RIG_MAX_OUTPUTS; i++) {
        set_source(DATA(skb), END(skb), route->ifindex[i]);
        if (i + 1 == route->count)
            return (int)bpf_redirect(route->ifindex[i], 0);
        bpf_clone_redirect(skb, route->ifindex[i], 0);
    }
    return TC_ACT_SHOT;
}
