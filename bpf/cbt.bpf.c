/*
 * The data plane's entry points, which tell the families apart and let unicast pass.
 *
 * IPv4's code is compiled here, which saves its XDP path a call. IPv6's is in cbt_ipv6.bpf.c.
 */
#define IP_VERSION 4

#include "tc_egress.h"
#include "xdp.h"

__hidden int xdp_receive_usual_ipv6(struct xdp_md *context, struct ethhdr *frame);
int xdp_receive_usual_tunnel_ipv6(struct xdp_md *context);
int xdp_receive_uncommon_ipv6(struct xdp_md *context);
int tc_receive_framed_ipv6(struct __sk_buff *skb);
int tc_receive_bare_ipv6(struct __sk_buff *skb);
int tc_leave_framed_ipv6(struct __sk_buff *skb);
int tc_leave_bare_ipv6(struct __sk_buff *skb);

/* For the next daemon; no program reads it. The loader sizes it. */
TABLE_OF(HASH, struct cbt_memory_key, union cbt_memory_value, 1) memory SEC(".maps");

CBT_INLINE bool is_routed_ipv4(__u32 ethertype)
{
    return ethertype == bpf_htons(ETH_P_IP) && !skips_family[CBT_IPV4];
}

CBT_INLINE bool is_routed_ipv6(__u32 ethertype)
{
    return ethertype == bpf_htons(ETH_P_IPV6) && !skips_family[CBT_IPV6];
}

/* A tagged frame has another type here, and belongs to its VLAN's interface. */
CBT_INLINE int xdp_receive(struct xdp_md *context, bool may_resize)
{
    struct ethhdr *frame = (void *)(long)context->data;
    const struct iphdr *ipv4 = (void *)(frame + 1);
    const struct ipv6_header *ipv6 = (void *)(frame + 1);
    const void *end = (void *)(long)context->data_end;
    int action;

    if ((const void *)(ipv4 + 1) > end)
        return XDP_PASS;

    __be16 type = ((const __be16 *)ipv4)[-1];

    if (likely(is_routed_ipv4(type))) {
        action = ipv4_concerns_us(ipv4) ? xdp_receive_usual(context, frame) : XDP_PASS;
        if (likely(action >= 0))
            return action;
        if (!may_resize)
            return XDP_PASS;
        if (action == XDP_TRY_TUNNEL)
            action = xdp_receive_usual_tunnel_ipv4(context);
        return action == XDP_UNCOMMON ? xdp_receive_uncommon_ipv4(context) : action;
    }
    if (!is_routed_ipv6(type) || (const void *)(ipv6 + 1) > end || !ipv6_concerns_us(ipv6, end))
        return XDP_PASS;
    action = xdp_receive_usual_ipv6(context, frame);
    if (likely(action >= 0))
        return action;
    if (!may_resize)
        return XDP_PASS;
    if (action == XDP_TRY_TUNNEL)
        action = xdp_receive_usual_tunnel_ipv6(context);
    return action == XDP_UNCOMMON ? xdp_receive_uncommon_ipv6(context) : action;
}

SEC("xdp")
int cbt_xdp(struct xdp_md *context)
{
    return xdp_receive(context, true);
}

/* Leaves tunnels to TC, for a dispatcher that takes no program which resizes frames. */
SEC("?xdp")
int cbt_xdp_plain(struct xdp_md *context)
{
    return xdp_receive(context, false);
}

/* Runs on each copy that leaves through a devmap. */
SEC("xdp/devmap")
int cbt_xdp_copy(struct xdp_md *context)
{
    struct ethhdr *frame = xdp_frame(context);

    if (!frame)
        return xdp_fail();

    const struct iphdr *ipv4 = (void *)(frame + 1);
    const struct ipv6_header *ipv6 = (void *)(frame + 1);

    return xdp_finish_copy(context, frame,
                           ((const __be16 *)ipv4)[-1] == bpf_htons(ETH_P_IP)
                               ? bpf_ntohs(ipv4->tot_len)
                               : sizeof(*ipv6) + bpf_ntohs(ipv6->payload_length));
}

/* Here and in cbt_tc_out(), a header that cannot be read in place gets the closer look. */
SEC("tc")
int cbt_tc(struct __sk_buff *skb)
{
    const void *end = (void *)(long)skb->data_end;
    const struct iphdr *ipv4 = (void *)(long)skb->data + ETH_HLEN;
    const struct ipv6_header *ipv6 = (const void *)ipv4;

    if (is_routed_ipv4(skb->protocol) && ((const void *)(ipv4 + 1) > end || ipv4_concerns_us(ipv4)))
        return tc_receive_framed_ipv4(skb);
    if (is_routed_ipv6(skb->protocol) &&
        ((const void *)(ipv6 + 1) > end || ipv6_concerns_us(ipv6, end)))
        return tc_receive_framed_ipv6(skb);
    return TC_ACT_UNSPEC;
}

SEC("tc")
int cbt_tc_bare(struct __sk_buff *skb)
{
    if (is_routed_ipv4(skb->protocol))
        return tc_receive_bare_ipv4(skb);
    return is_routed_ipv6(skb->protocol) ? tc_receive_bare_ipv6(skb) : TC_ACT_UNSPEC;
}

/* The way out for forwarded copies, so it comes before any call. */
CBT_INLINE bool needs_nothing(const struct __sk_buff *skb, enum cbt_family family)
{
    return skb->ingress_ifindex && !state.has_local_listeners[family] && !is_neighbours_copy(skb);
}

SEC("tc")
int cbt_tc_out(struct __sk_buff *skb)
{
    const void *end = (void *)(long)skb->data_end;
    const struct iphdr *ipv4 = (void *)(long)skb->data + ETH_HLEN;
    const struct ipv6_header *ipv6 = (const void *)ipv4;

    if (is_routed_ipv4(skb->protocol)) {
        if ((const void *)(ipv4 + 1) <= end &&
            (ipv4_is_multicast(ipv4->daddr) ? needs_nothing(skb, CBT_IPV4)
                                            : !ipv4_concerns_us(ipv4)))
            return TC_ACT_UNSPEC;
        return tc_leave_framed_ipv4(skb);
    }
    if (!is_routed_ipv6(skb->protocol))
        return TC_ACT_UNSPEC;
    if ((const void *)(ipv6 + 1) <= end &&
        (ipv6_is_multicast(ipv6->destination) ? needs_nothing(skb, CBT_IPV6)
                                              : !ipv6_concerns_us(ipv6, end)))
        return TC_ACT_UNSPEC;
    return tc_leave_framed_ipv6(skb);
}

SEC("tc")
int cbt_tc_out_bare(struct __sk_buff *skb)
{
    if (is_routed_ipv4(skb->protocol))
        return tc_leave_bare_ipv4(skb);
    return is_routed_ipv6(skb->protocol) ? tc_leave_bare_ipv6(skb) : TC_ACT_UNSPEC;
}

/* Jiffies are the cheapest clock that a packet can read, but user space cannot. */
SEC("syscall")
int cbt_renew_lease(struct cbt_renewal *renewal)
{
    *(volatile __u64 *)&state.lease_ends_at_jiffy = bpf_jiffies64() + renewal->jiffies;
    state.lease_ends_at_microsecond = renewal->ends_at_microsecond;
    return 0;
}

/* The kernel keeps bpf_fib_lookup() for programs under a licence compatible with its own. */
char program_license[] SEC("license") = "Dual BSD/GPL";
