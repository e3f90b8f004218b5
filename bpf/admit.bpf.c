/*
 * The filter of the socket that receives CBT and IGMP. All interfaces share that socket's buffer,
 * so each has an allowance, and what exceeds it is dropped before it takes any room.
 */
#include <linux/bpf.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <stdbool.h>

#include <bpf/bpf_helpers.h>

#include "cbt_limits.h"
#include "cbt_wire.h"

#define DROP 0
#define WHOLE_PACKET 0xffff
#define GAP_NS (1000000000ULL / CBT_RECEIVE_RATE)
/* A jumbo frame takes the room of several packets. */
#define BYTES_PER_PACKET 2048

enum traffic {
    KEEPALIVES,
    TREE_MESSAGES,
    MEMBERSHIP,
    TRAFFIC_COUNT
};

struct allowance {
    __u64 spent_until_ns[TRAFFIC_COUNT];
};

/* By ifindex. A flooding interface is never the one forgotten. */
struct {
    __uint(type, BPF_MAP_TYPE_LRU_HASH);
    __uint(max_entries, 4 * CBT_MAX_LINKS);
    __type(key, __u32);
    __type(value, struct allowance);
} cbt_allowances SEC(".maps");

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

static __always_inline bool is_keepalive(struct __sk_buff *skb)
{
    __u8 version_and_length = 0, version_and_type = 0;

    return !bpf_skb_load_bytes(skb, 0, &version_and_length, 1) &&
           !bpf_skb_load_bytes(skb, (version_and_length & 0xf) * 4, &version_and_type, 1) &&
           cbt_is_keepalive(version_and_type & 0xf);
}

SEC("socket")
int cbt_admit(struct __sk_buff *skb)
{
    __u8 protocol = 0;

    /* Frames for other hosts, and those of VLANs that have no device, are PACKET_OTHERHOST. */
    if (bpf_skb_load_bytes(skb, __builtin_offsetof(struct iphdr, protocol), &protocol, 1) ||
        (protocol != CBT_IP_PROTOCOL && protocol != IPPROTO_IGMP) ||
        skb->pkt_type >= PACKET_OTHERHOST)
        return DROP;

    __u32 ifindex = skb->ifindex;
    struct allowance *allowance = bpf_map_lookup_elem(&cbt_allowances, &ifindex);

    if (!allowance) {
        bpf_map_update_elem(&cbt_allowances, &ifindex, &(struct allowance){0}, BPF_NOEXIST);
        return WHOLE_PACKET;
    }

    __u64 *spent = allowance->spent_until_ns;

    if (protocol == IPPROTO_IGMP ? spend(&spent[MEMBERSHIP], skb->len)
        : is_keepalive(skb)      ? spend(&spent[KEEPALIVES], skb->len)
                                 : spend(&spent[TREE_MESSAGES], skb->len))
        return WHOLE_PACKET;
    last_refused_ifindex = ifindex;
    __sync_fetch_and_add(&refused, 1);
    return DROP;
}
