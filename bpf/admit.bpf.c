/*
 * The filters of the sockets that receive CBT, IGMP and MLD. All interfaces share a socket's
 * buffer, so each has an allowance, and what exceeds it is dropped before it takes any room.
 */
#include <linux/bpf.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "cbt_control.h"
#include "cbt_data.h"
#include "cbt_limits.h"
#include "cbt_wire.h"

#define DROP 0
#define WHOLE_PACKET 0xffff
#define GAP_NS (1000000000ULL / CBT_RECEIVE_RATE)
/* A jumbo frame takes the room of several packets. */
#define BYTES_PER_PACKET 2048
#define IPV4_OFFSET_MASK 0x1fff
#define FRAGMENT_OFFSET_MASK 0xfff8

struct allowance {
    __u64 ipv4_spent_until_ns[CBT_CONTROL_CLASSES], ipv6_spent_until_ns[CBT_CONTROL_CLASSES];
};

/* By ifindex. A flooding interface is never the one forgotten. */
struct {
    __uint(type, BPF_MAP_TYPE_LRU_HASH);
    __uint(max_entries, 4 * CBT_MAX_LINKS);
    __type(key, __u32);
    __type(value, struct allowance);
} cbt_allowances SEC(".maps");

/* By source, with IPv4 in its mapped form. Any number of neighbours may share an interface. */
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(max_entries, CBT_MAX_LINKS);
    __type(key, __be32[4]);
    __type(value, __u64[CBT_CONTROL_CLASSES]);
} cbt_own_allowances SEC(".maps");

__u64 refused;
__u32 last_refused_ifindex;

/* Processors that race here admit a few packets too many, which is cheaper than a lock. */
static __always_inline bool spend(__u64 *spent_until, __u32 size)
{
    __u64 now = bpf_ktime_get_ns(), from = *spent_until;

    if (from > now + CBT_RECEIVE_BURST * GAP_NS)
        return false;
    *spent_until = (from > now ? from : now) + (1 + size / BYTES_PER_PACKET) * GAP_NS;
    return true;
}

static __always_inline bool is_keepalive(struct __sk_buff *skb, __u32 offset)
{
    __u8 version_and_type = 0;

    return !bpf_skb_load_bytes(skb, offset, &version_and_type, 1) &&
           cbt_is_keepalive(version_and_type & 0xf);
}

static __always_inline __u64 *own_allowance(struct __sk_buff *skb, bool is_ipv6)
{
    __be32 source[4] = {0, 0, bpf_htonl(0xffff), 0};

    if (is_ipv6)
        bpf_skb_load_bytes(skb, __builtin_offsetof(struct ipv6hdr, saddr), source, sizeof(source));
    else
        bpf_skb_load_bytes(skb, __builtin_offsetof(struct iphdr, saddr), &source[3],
                           sizeof(source[3]));
    return bpf_map_lookup_elem(&cbt_own_allowances, source);
}

static __always_inline bool is_data(struct __sk_buff *skb, __u32 offset)
{
    __u8 start[2] = {0};

    return !bpf_skb_load_bytes(skb, offset, start, sizeof(start)) && cbt_is_data_header(start);
}

/* `offset` is that of the payload. */
static __always_inline int admit(struct __sk_buff *skb, bool is_ipv6, bool is_cbt, __u32 offset)
{
    /* Frames for other hosts, and those of VLANs that have no device, are PACKET_OTHERHOST. */
    if (skb->pkt_type >= PACKET_OTHERHOST || (is_cbt && is_data(skb, offset)))
        return DROP;

    __u32 ifindex = skb->ifindex;
    struct allowance *allowance = bpf_map_lookup_elem(&cbt_allowances, &ifindex);

    if (!allowance) {
        bpf_map_update_elem(&cbt_allowances, &ifindex, &(struct allowance){0}, BPF_NOEXIST);
        return WHOLE_PACKET;
    }

    __u64 *spent = is_cbt ? own_allowance(skb, is_ipv6) : NULL;

    if (!spent)
        spent = is_ipv6 ? allowance->ipv6_spent_until_ns : allowance->ipv4_spent_until_ns;
    if (!is_cbt                     ? spend(&spent[CBT_MEMBERSHIP], skb->len)
        : is_keepalive(skb, offset) ? spend(&spent[CBT_KEEPALIVES], skb->len)
                                    : spend(&spent[CBT_TREE_MESSAGES], skb->len))
        return WHOLE_PACKET;
    last_refused_ifindex = ifindex;
    __sync_fetch_and_add(&refused, 1);
    return DROP;
}

SEC("socket")
int cbt_admit(struct __sk_buff *skb)
{
    __u8 protocol = 0, version_and_length = 0;
    __be16 fragment = 0;

    if (bpf_skb_load_bytes(skb, __builtin_offsetof(struct iphdr, protocol), &protocol, 1) ||
        (protocol != CBT_IP_PROTOCOL && protocol != IPPROTO_IGMP) ||
        bpf_skb_load_bytes(skb, 0, &version_and_length, 1))
        return DROP;
    /* Only a first fragment shows whether it is control or data. */
    bpf_skb_load_bytes(skb, __builtin_offsetof(struct iphdr, frag_off), &fragment,
                       sizeof(fragment));
    if (protocol == CBT_IP_PROTOCOL && fragment & bpf_htons(IPV4_OFFSET_MASK))
        return DROP;
    return admit(skb, false, protocol == CBT_IP_PROTOCOL, (version_and_length & 0xf) * 4);
}

static __always_inline bool is_extension(__u8 next)
{
    return next == IPPROTO_HOPOPTS || next == IPPROTO_DSTOPTS || next == IPPROTO_ROUTING ||
           next == IPPROTO_FRAGMENT;
}

SEC("socket")
int cbt_admit_ipv6(struct __sk_buff *skb)
{
    __u32 offset = sizeof(struct ipv6hdr);
    __u8 next = 0, type = 0;

    if (bpf_skb_load_bytes(skb, __builtin_offsetof(struct ipv6hdr, nexthdr), &next, 1))
        return DROP;
    for (int count = 0; count < CBT_MAX_CONTROL_EXTENSIONS && is_extension(next); count++) {
        struct {
            __u8 next, length;
            __be16 fragment_offset;
        } header = {0};
        bool is_fragment = next == IPPROTO_FRAGMENT;

        /* Only a first fragment shows what it is. That one is admitted, to be counted. */
        if (bpf_skb_load_bytes(skb, offset, &header, sizeof(header)) ||
            (is_fragment && header.fragment_offset & bpf_htons(FRAGMENT_OFFSET_MASK)))
            return DROP;
        offset += is_fragment ? 8 : (header.length + 1) * 8;
        next = header.next;
    }
    if (next != CBT_IP_PROTOCOL &&
        (next != IPPROTO_ICMPV6 || bpf_skb_load_bytes(skb, offset, &type, 1) ||
         !(cbt_icmpv6_is_mld(type) || cbt_icmpv6_is_router_discovery(type))))
        return DROP;
    return admit(skb, true, next == CBT_IP_PROTOCOL, offset);
}
