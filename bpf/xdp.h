/*
 * The fast path. It takes a frame only when it can finish the job, and it changes nothing until it
 * knows that it can. Every other frame goes up untouched and uncounted, to TC.
 */
#ifndef BPF_XDP_H
#define BPF_XDP_H

#include "plan.h"

/* Not an XDP action: the packet needs xdp_receive_uncommon(). */
#define XDP_UNCOMMON (-1)

/* NULL if the frame is too short for both headers. */
CBT_INLINE struct ethhdr *xdp_frame(const struct xdp_md *context)
{
    void *data = (void *)(long)context->data;

    return data + ETH_HLEN + sizeof(ip_header) > (void *)(long)context->data_end ? NULL : data;
}

CBT_INLINE ip_header *ip_of(struct ethhdr *frame)
{
    return (ip_header *)(frame + 1);
}

CBT_INLINE bool is_sent_to(const struct ethhdr *frame, const struct cbt_link *link)
{
    const __u16 *destination = (const __u16 *)frame->h_dest, *own = (const __u16 *)link->mac;

    return destination[0] == own[0] && destination[1] == own[1] && destination[2] == own[2];
}

CBT_INLINE int xdp_fail(void)
{
    count(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    return XDP_DROP;
}

/* Strips any tunnel, and makes the changes that all copies share. NULL if the frame is lost. */
CBT_INLINE struct ethhdr *xdp_prepare(struct xdp_md *context, struct ethhdr *frame,
                                      const struct plan *plan)
{
    if (plan->tunnel_length) {
        if (bpf_xdp_adjust_head(context, (int)plan->tunnel_length))
            return NULL;
        count(CBT_COUNT_DECAPSULATED, 1);
        frame = xdp_frame(context);
        if (!frame)
            return NULL;
        frame->h_proto = bpf_htons(IP_ETHERTYPE);
    }
    address_frame_to_group(frame, plan->packet.destination);
    ip_decrement_ttl(ip_of(frame));
    return frame;
}

CBT_INLINE int xdp_forward_one(struct xdp_md *context, struct ethhdr *frame,
                               const struct plan *plan)
{
    __u32 output_id = only_output(plan);
    const struct cbt_link *output = link_at(output_id);

    frame = xdp_prepare(context, frame, plan);
    if (!frame)
        return xdp_fail();
    copy_mac(frame->h_source, output->mac);
    count_in_and_out(plan->link_id, CBT_HOOK_XDP, output_id, one_packet(plan->packet.length));
    count_group(plan->counter_slot, one_packet(plan->packet.length));
    return (int)bpf_redirect(output->ifindex, 0);
}

/* xdp_finish_copy() does the rest, for each link. */
CBT_INLINE int xdp_forward_many(struct xdp_md *context, struct ethhdr *frame,
                                const struct plan *plan)
{
    void *devmap = element(&devmaps, plan->set->devmap);

    if (!devmap)
        return XDP_PASS;
    if (!xdp_prepare(context, frame, plan))
        return xdp_fail();
    count_in(plan->link_id, CBT_HOOK_XDP, one_packet(plan->packet.length));
    count_group(plan->counter_slot, one_packet(plan->packet.length));
    return (int)bpf_redirect_map(
        devmap, 0, BPF_F_BROADCAST | (plan->skips_arrival ? BPF_F_EXCLUDE_INGRESS : 0));
}

CBT_INLINE int xdp_forward(struct xdp_md *context, struct ethhdr *frame, const struct plan *plan)
{
    if (plan->packet.length > plan->set->xdp_mtu)
        return XDP_PASS;
    if (likely(plan->set->link_count - plan->skips_arrival == 1))
        return xdp_forward_one(context, frame, plan);
    return xdp_forward_many(context, frame, plan);
}

/* `length` is the IP packet's. */
CBT_INLINE int xdp_finish_copy(const struct xdp_md *context, struct ethhdr *frame, __u32 length)
{
    __u32 link_id;
    const struct cbt_link *link = find_link(context->egress_ifindex, &link_id);

    if (!link)
        return xdp_fail();
    copy_mac(frame->h_source, link->mac);
    count_out(link_id, one_packet(length));
    return XDP_PASS;
}

/*
 * Fails until the kernel has resolved the next hop, which TC's first packet makes it do. The kernel
 * will not look up a link-local address, so such a next hop is found by the route to the core.
 */
CBT_INLINE bool find_next_hop(struct xdp_md *context, const struct cbt_core *core,
                              struct bpf_fib_lookup *route)
{
    const struct cbt_path *path = &core->path;
    const __u32 *next_hop = (const __u32 *)path->next_hop, *found = route->ipv6_dst;
    bool is_link_local = path->next_hop_is_ipv6 && ipv6_is_link_local(*(const __be16 *)next_hop);

    *route = (struct bpf_fib_lookup){
        .family = is_link_local            ? IP_SOCKET_FAMILY
                  : path->next_hop_is_ipv6 ? AF_INET6
                                           : AF_INET,
        .ifindex = path->ifindex,
    };
    __builtin_memcpy(route->ipv6_dst, is_link_local ? (const __u32 *)&core->core : next_hop, 16);
    return next_hop_is_trusted(path) &&
           bpf_fib_lookup(context, route, sizeof(*route), BPF_FIB_LOOKUP_OUTPUT) == 0 &&
           route->ifindex == path->ifindex &&
           (!is_link_local || (found[2] == next_hop[2] && found[3] == next_hop[3]));
}

CBT_INLINE int xdp_encapsulate(struct xdp_md *context, const struct plan *plan)
{
    const struct cbt_path *path = &plan->core->path;
    __u32 output_id, length = plan->packet.length + TUNNEL_OVERHEAD;
    const struct cbt_link *output = find_link(path->ifindex, &output_id);
    struct bpf_fib_lookup route;

    if (!output || output->datapath != CBT_HOOK_XDP || length > output->mtu ||
        (path->mtu && length > path->mtu) || !find_next_hop(context, plan->core, &route) ||
        bpf_xdp_adjust_head(context, -TUNNEL_OVERHEAD))
        return XDP_PASS;

    struct ethhdr *frame = (void *)(long)context->data;
    ip_header *outer = ip_of(frame), *inner = outer + 1;

    if ((void *)(inner + 1) > (void *)(long)context->data_end)
        return xdp_fail();
    ip_decrement_ttl(inner);
    ip_write_tunnel_header(outer, inner, plan->core);
    copy_mac(frame->h_dest, route.dmac);
    copy_mac(frame->h_source, output->mac);
    frame->h_proto = bpf_htons(IP_ETHERTYPE);
    count(CBT_COUNT_ENCAPSULATED, 1);
    count_in(plan->link_id, CBT_HOOK_XDP, one_packet(plan->packet.length));
    count_out(output_id, one_packet(length));
    return (int)bpf_redirect(output->ifindex, 0);
}

CBT_INLINE int xdp_carry_out(struct xdp_md *context, struct ethhdr *frame, const struct plan *plan,
                             enum step step)
{
    if (plan->tree.has_local_listener)
        return XDP_PASS;
    if (step == STEP_FORWARD)
        return xdp_forward(context, frame, plan);
    if (step == STEP_ENCAPSULATE)
        return xdp_encapsulate(context, plan);
    if (step == STEP_BAD_CONTROL) {
        count(plan->reason, 1);
        return XDP_DROP;
    }
    return XDP_PASS;
}

/* Tunnels, control packets, options, extension headers, and all else that plan_usual() turns down.
 */
__noinline int xdp_receive_uncommon(struct xdp_md *context)
{
    struct ethhdr *frame = xdp_frame(context);
    const void *end = (void *)(long)context->data_end;
    struct plan plan = {};

    if (!frame)
        return XDP_PASS;

    enum step step = make_plan(&plan, context->ingress_ifindex, ip_of(frame), end,
                               end - (const void *)ip_of(frame));

    /* A promiscuous interface also hears frames for other machines. */
    if (step == STEP_IGNORE || (!(frame->h_dest[0] & 1) && !is_sent_to(frame, plan.link)))
        return XDP_PASS;
    return xdp_carry_out(context, frame, &plan, step);
}

/* The frame holds a whole fixed header. */
CBT_INLINE int xdp_receive_usual(struct xdp_md *context, struct ethhdr *frame)
{
    const ip_header *ip = ip_of(frame);
    struct plan plan = {};

    if (likely(is_plainly_data(ip) && frame->h_dest[0] & 1 && find_usual_tree(&plan, ip))) {
        const void *end = (void *)(long)context->data_end;

        if (likely(plan_usual(&plan, &context->ingress_ifindex, ip, end - (const void *)ip)))
            return xdp_forward(context, frame, &plan);
    }
    return XDP_UNCOMMON;
}

#endif
