/*
 * The fast path. It takes a frame only when it can finish the job, and it changes nothing until it
 * knows that it can. Every other frame goes up untouched and uncounted, to TC.
 */
#ifndef BPF_XDP_H
#define BPF_XDP_H

#include "xdp_tunnel.h"

/* Not XDP actions: the packet needs xdp_receive_uncommon(), or xdp_receive_usual_tunnel(). */
#define XDP_UNCOMMON (-1)
#define XDP_TRY_TUNNEL (-2)

/* Spares a redirected packet the callers' test for those. */
CBT_INLINE int xdp_action_of(long result)
{
    int action = (int)result;

    __builtin_assume(action >= 0);
    return action;
}

/* Keeps the compiler from holding the constant in a register all along the usual path. */
CBT_INLINE int xdp_leave_to_tc(void)
{
    int action = XDP_PASS;

    asm volatile("" : "+r"(action));
    return xdp_action_of(action);
}

/* A promiscuous interface also hears frames for other machines. */
CBT_INLINE bool is_sent_to(const struct ethhdr *frame, const struct cbt_link *link)
{
    const __u16 *destination = (const __u16 *)frame->h_dest, *own = (const __u16 *)link->mac;

    return frame->h_dest[0] & 1 ||
           (destination[0] == own[0] && destination[1] == own[1] && destination[2] == own[2]);
}

/* Strips any tunnel, and makes the changes that all copies share. NULL if the frame is lost. */
CBT_INLINE struct ethhdr *xdp_prepare(struct xdp_md *context, struct ethhdr *frame,
                                      const struct plan *plan)
{
    if (plan->tunnel_length) {
        if (xdp_unwrap(context, plan->tunnel_length, plan->is_translated))
            return NULL;
        if (plan->enters_tree)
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
    return xdp_action_of(bpf_redirect(output->ifindex, 0));
}

/* xdp_finish_copy() does the rest, for each link. */
CBT_INLINE int xdp_forward_many(struct xdp_md *context, struct ethhdr *frame,
                                const struct plan *plan)
{
    void *devmap = element(&devmaps, plan->set->devmap);

    if (!devmap)
        return xdp_leave_to_tc();
    if (!xdp_prepare(context, frame, plan))
        return xdp_fail();
    count_in(plan->link_id, CBT_HOOK_XDP, one_packet(plan->packet.length));
    count_group(plan->counter_slot, one_packet(plan->packet.length));

    __u64 skips_arrival = plan->skips_arrival;

    /* Keeps the compiler from working the flags out early, for packets with one output too. */
    asm volatile("" : "+r"(skips_arrival));
    return xdp_action_of(
        bpf_redirect_map(devmap, 0, BPF_F_BROADCAST | skips_arrival * BPF_F_EXCLUDE_INGRESS));
}

/* A set with a neighbour has no XDP MTU. */
CBT_INLINE int xdp_forward(struct xdp_md *context, struct ethhdr *frame, const struct plan *plan)
{
    if (plan->packet.length > plan->set->xdp_mtu)
        return plan->set->has_neighbour ? XDP_UNCOMMON : xdp_leave_to_tc();
    if (likely(plan->output_count == 1))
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

/* To the core, or to a neighbour that is the only output. */
CBT_INLINE int xdp_send_through(struct xdp_md *context, const struct plan *plan,
                                const struct cbt_tunnel *tunnel, bool is_on_tree)
{
    struct xdp_cargo cargo = {
        .length = plan->packet.length,
        .tunnel_length = plan->tunnel_length,
        .form = tunnel->path.uses_data_header ? data_form_of(&plan->packet) : FORM_IP_IN_IP,
        .is_translated = plan->is_translated,
        .is_on_tree = is_on_tree,
    };
    int action =
        find_way_out(context, tunnel, &cargo) ? xdp_wrap(context, tunnel, &cargo) : XDP_PASS;

    if (action == XDP_REDIRECT)
        count_in(plan->link_id, CBT_HOOK_XDP, one_packet(plan->packet.length));
    return action;
}

/* XDP cannot wrap a copy, so it takes a tree with neighbours only if there is one output. */
CBT_INLINE int xdp_forward_among_neighbours(struct xdp_md *context, struct ethhdr *frame,
                                            const struct plan *plan)
{
    __u32 output_id = only_output(plan);
    const struct cbt_link *output = link_at(output_id);
    const struct cbt_tunnel *tunnel = tunnel_at(output_id);

    if (plan->output_count != 1 ||
        xdp_is_held_back(output_id,
                         &(struct xdp_scope){plan->packet.destination, plan->packet.ttl}))
        return XDP_PASS;
    if (!in_family(output)->is_neighbour)
        return output->datapath == CBT_HOOK_XDP && plan->packet.length <= output->mtu
                   ? xdp_forward_one(context, frame, plan)
                   : XDP_PASS;

    int action = xdp_send_through(context, plan, tunnel, true);

    if (action == XDP_REDIRECT) {
        if (plan->enters_tree)
            count(CBT_COUNT_DECAPSULATED, 1);
        count_out(output_id, one_packet(plan->packet.length));
        count_group(plan->counter_slot, one_packet(plan->packet.length));
    }
    return action;
}

CBT_INLINE int xdp_carry_out(struct xdp_md *context, struct ethhdr *frame, const struct plan *plan,
                             enum step step)
{
    if (plan->tree.has_local_listener)
        return XDP_PASS;
    if (step == STEP_FORWARD && plan->set->has_neighbour)
        return xdp_forward_among_neighbours(context, frame, plan);
    if (step == STEP_FORWARD) {
        int action = xdp_forward(context, frame, plan);

        return action == XDP_UNCOMMON ? XDP_PASS : action;
    }
    if (step == STEP_ENCAPSULATE)
        return xdp_send_through(context, plan, plan->core, false);
    if (step == STEP_BAD_CONTROL) {
        count(plan->reason, 1);
        return XDP_DROP;
    }
    return XDP_PASS;
}

/* A short cut through xdp_receive_uncommon(). XDP_UNCOMMON leaves the frame to that, untouched. */
__noinline int xdp_receive_usual_tunnel(struct xdp_md *context)
{
    struct ethhdr *frame = xdp_frame(context);
    const void *end = (void *)(long)context->data_end;
    struct plan plan = {};

    if (!frame)
        return XDP_PASS;

    enum usual_tunnel tunnel = plan_usual_tunnel(&plan, context->ingress_ifindex, ip_of(frame), end,
                                                 end - (const void *)ip_of(frame));

    if (tunnel == TUNNEL_UNUSUAL)
        return XDP_UNCOMMON;
    if (tunnel == TUNNEL_PASSES || !is_sent_to(frame, plan.link))
        return XDP_PASS;
    return xdp_forward(context, frame, &plan);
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

    if (step == STEP_IGNORE || !is_sent_to(frame, plan.link))
        return XDP_PASS;
    return xdp_carry_out(context, frame, &plan, step);
}

/* The frame holds a whole fixed header. */
CBT_INLINE int xdp_receive_usual(struct xdp_md *context, struct ethhdr *frame)
{
    const ip_header *ip = ip_of(frame);
    struct plan plan = {};

    if (unlikely(!is_plainly_data(ip)))
        return may_be_usual_tunnel(ip) ? XDP_TRY_TUNNEL : XDP_UNCOMMON;
    if (likely(frame->h_dest[0] & 1 && find_usual_tree(&plan, ip))) {
        const void *end = (void *)(long)context->data_end;

        if (likely(plan_usual(&plan, &context->ingress_ifindex, ip, end - (const void *)ip)))
            return xdp_forward(context, frame, &plan);
    }
    return XDP_UNCOMMON;
}

#endif
