/*
 * The complete path: it carries out every plan, on any kind of link, and counts every drop.
 *
 * What it does not consume goes on to the interface's other filters and then to the host.
 */
#ifndef BPF_TC_H
#define BPF_TC_H

#include <linux/if_packet.h>

#include "tc_neighbour.h"

#define VLAN_ID_MASK 0x0fff
/* Marks on what the egress program feeds back to its link's ingress. */
#define ECHO_FOR_STACK 0xcb7ec400U
#define ECHO_FOR_DAEMON 0xcb7ec401U
#define ECHO_FOR_ROUTER 0xcb7ec402U
/* Not TC actions: they ask for a step that needs the stack which planning takes up. */
#define ACT_FORWARD (-2)
#define ACT_ENCAPSULATE (-3)
#define ACT_PLAN (-4)
#define ACT_TO_NEIGHBOUR (-5)
#define ACT_TRY_TUNNEL (-6)

/* Each link's copy is sent when the next link is found, so that the last one needs no clone. */
struct progress {
    __u32 cursor, links_left;
    __u32 first_link;                    /* the frame starts with its address */
    __u32 pending_link, pending_ifindex; /* the frame is addressed for it, if the latter is set */
    __u32 pending_neighbour;             /* its link plus one, or 0 */
    __u32 exceeded_mtu;                  /* the smallest, or 0 */
};

/* What a packet's copies have in common. */
struct forward_order {
    struct cargo cargo;
    __u32 interface_set, skipped_link;
    bool keeps_original, was_tunnelled;
    bool is_own; /* given to planning, which sets the rest */
    /*
     * Linux 6.1 verifies a loop's body for its first round only, and deletes the branches that
     * round cannot take. What changes therefore lives here, where the verifier cannot see it.
     */
    struct progress progress;
};

struct fan_out {
    struct __sk_buff *skb;
    const struct cbt_set *set;
    struct forward_order *order;
};

/* Clang 14 copies a struct argument a byte at a time, unless it is built from its fields. */
CBT_INLINE struct cbt_traffic traffic_of(const struct forward_order *order)
{
    return (struct cbt_traffic){order->cargo.extent.traffic.packets,
                                order->cargo.extent.traffic.bytes};
}

/* BPF has no instruction for this. Counts the ones below the lowest bit that is set. */
CBT_INLINE __u32 lowest_bit(__u64 word)
{
    __u64 ones = (word & -word) - 1;

    /* Keeps the compiler from recognising the idiom, and asking for that instruction. */
    asm volatile("" : "+r"(ones));
    ones -= ones >> 1 & 0x5555555555555555;
    ones = (ones & 0x3333333333333333) + (ones >> 2 & 0x3333333333333333);
    ones = (ones + (ones >> 4)) & 0x0f0f0f0f0f0f0f0f;
    return ones * 0x0101010101010101 >> 56;
}

CBT_INLINE void clone_pending(struct fan_out *fan)
{
    struct progress *progress = &fan->order->progress;

    if (!progress->pending_ifindex)
        return;
    if (bpf_clone_redirect(fan->skb, progress->pending_ifindex, 0))
        count(CBT_COUNT_DROP_OUTPUT_FAILED, fan->order->cargo.extent.traffic.packets);
    else
        count_out(progress->pending_link, traffic_of(fan->order));
    progress->pending_ifindex = 0;
}

CBT_INLINE void note_exceeded(struct progress *progress, __u32 mtu)
{
    if (ONLY_SENDERS_FRAGMENT && (!progress->exceeded_mtu || mtu < progress->exceeded_mtu))
        progress->exceeded_mtu = mtu;
}

CBT_INLINE void clone_pending_neighbour(struct fan_out *fan)
{
    __u32 pending = fan->order->progress.pending_neighbour;

    if (pending && clone_for_neighbour(fan->skb, pending - 1, 0))
        count(CBT_COUNT_DROP_OUTPUT_FAILED, fan->order->cargo.extent.traffic.packets);
}

CBT_INLINE void make_neighbour_pending(struct fan_out *fan, __u32 link_id)
{
    int refusal = admit_to_neighbour(fan->skb, &fan->order->cargo, link_id);

    if (refusal > 0)
        note_exceeded(&fan->order->progress, refusal);
    if (refusal)
        return;
    clone_pending_neighbour(fan);
    fan->order->progress.pending_neighbour = link_id + 1;
}

/* The kernel strips the Ethernet header again for a link that has none. */
CBT_INLINE void make_pending(struct fan_out *fan, __u32 link_id)
{
    struct progress *progress = &fan->order->progress;
    const struct cbt_link *link = link_at(link_id);
    enum cbt_counter reason;

    if (is_held_back(link, link_id, fan->order->cargo.group, fan->order->cargo.ttl, &reason)) {
        count(reason, fan->order->cargo.extent.traffic.packets);
        return;
    }
    if (unlikely(!link->ifindex)) {
        if (in_family(link)->is_neighbour)
            make_neighbour_pending(fan, link_id);
        else
            count(CBT_COUNT_DROP_OUTPUT_FAILED, fan->order->cargo.extent.traffic.packets);
        return;
    }
    if (fan->order->cargo.extent.largest > link->mtu) {
        note_exceeded(progress, link->mtu);
        requeue_oversized_copy(fan->skb, link_id, fan->order->cargo.extent.traffic.packets);
        return;
    }
    clone_pending(fan);
    if (link_id != progress->first_link &&
        bpf_skb_store_bytes(fan->skb, ETH_ALEN, link->mac, ETH_ALEN, 0)) {
        count(CBT_COUNT_DROP_OUTPUT_FAILED, fan->order->cargo.extent.traffic.packets);
        return;
    }
    progress->pending_link = link_id;
    progress->pending_ifindex = link->ifindex;
}

static long visit_next_link(__u32 round __attribute__((unused)), struct fan_out *fan)
{
    struct progress *progress = &fan->order->progress;
    __u32 cursor = progress->cursor % CBT_MAX_LINKS;
    __u64 rest = fan->set->tree[cursor / 64] >> cursor % 64;

    if (!rest) {
        progress->cursor = (cursor | 63) + 1;
        return 0;
    }

    __u32 link_id = cursor + lowest_bit(rest);

    progress->cursor = link_id + 1;
    if (link_id != fan->order->skipped_link)
        make_pending(fan, link_id);
    return --progress->links_left == 0;
}

__noinline int tc_forward(struct __sk_buff *skb, struct forward_order *order)
{
    struct front original;

    if (!order)
        return TC_ACT_UNSPEC;

    const struct cbt_set *set = element(&interface_sets, order->interface_set);

    if (!set || load_front(skb, &original))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, order->cargo.extent.traffic.packets);

    struct fan_out fan = {skb, set, order};
    struct progress *progress = &order->progress;
    bool skips_first = set->first_links[0] == order->skipped_link;
    __u32 first = skips_first ? set->first_links[1] : set->first_links[0];

    *progress = (struct progress){
        .cursor = first, .links_left = set->link_count - skips_first, .first_link = first};
    if (readdress(skb, original.ip, order->cargo.group, link_at(first)))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, order->cargo.extent.traffic.packets);
    bpf_loop(set->link_count + CBT_MAX_LINKS / 64, visit_next_link, &fan, 0);
    if (unlikely(progress->pending_neighbour)) {
        if (!progress->pending_ifindex && !order->keeps_original)
            return ACT_TO_NEIGHBOUR;
        clone_pending_neighbour(&fan);
    }
    if (progress->pending_ifindex && !order->keeps_original) {
        count_out(progress->pending_link, traffic_of(order));
        return (int)bpf_redirect(progress->pending_ifindex, 0);
    }
    clone_pending(&fan);
    /* The stack would take it for a packet that was heard on the arrival link. */
    if (order->was_tunnelled)
        return TC_ACT_SHOT;
    return undo_readdress(skb, &original) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

/* Gives the packet a plain Ethernet header, and strips any tunnel. Returns 0 on success. */
CBT_INLINE long unwrap(struct __sk_buff *skb, const struct plan *plan, __u32 link_header)
{
    return (skb->vlan_present && bpf_skb_vlan_pop(skb)) ||
           (!link_header && bpf_skb_change_head(skb, ETH_HLEN, 0)) ||
           (plan->is_translated && tc_restore_header(skb, plan->tunnel_length)) ||
           (plan->tunnel_length && resize_front(skb, -(int)plan->tunnel_length, 0));
}

CBT_INLINE int tc_drop(struct __sk_buff *skb, const struct plan *plan)
{
    count(plan->reason, measure(skb, &plan->packet).traffic.packets);
    /* The host would answer the tunnel itself with an ICMP error. */
    return plan->tunnel_length ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

CBT_INLINE void write_order(struct forward_order *order, const struct plan *plan,
                            struct extent extent)
{
    order->cargo.group = plan->packet.destination;
    order->cargo.ttl = plan->packet.ttl;
    order->cargo.extent = extent;
    order->interface_set = plan->tree.interface_set;
    order->skipped_link = plan->skips_arrival ? plan->link_id : CBT_NO_LINK;
    order->was_tunnelled = plan->tunnel_length;
    /* The stack hears what is on a link. A tunnel's packet is not, until a copy is sent. */
    order->keeps_original = plan->tree.has_local_listener && !plan->tunnel_length && !plan->is_own;
}

CBT_INLINE int tc_send(struct __sk_buff *skb, const struct plan *plan, enum step step,
                       __u32 link_header, struct forward_order *order)
{
    write_order(order, plan, measure(skb, &plan->packet));

    __u32 packets = order->cargo.extent.traffic.packets;

    if (unwrap(skb, plan, link_header))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, packets);
    count_in(plan->link_id, CBT_HOOK_TC, traffic_of(order));
    if (step == STEP_FORWARD) {
        if (plan->enters_tree)
            count(CBT_COUNT_DECAPSULATED, packets);
        count_group(plan->counter_slot, traffic_of(order));
        return ACT_FORWARD;
    }
    if (!order->keeps_original)
        return ACT_ENCAPSULATE;
    if (requeue(skb, 0))
        count(CBT_COUNT_DROP_OUTPUT_FAILED, packets);
    return TC_ACT_UNSPEC;
}

/* Frames of a VLAN, for another machine, or looped back from this host's own sockets are not. */
CBT_INLINE bool arrived_on_this_link(const struct __sk_buff *skb)
{
    if (skb->vlan_present && skb->vlan_tci & VLAN_ID_MASK)
        return false;
    return skb->pkt_type <= PACKET_MULTICAST;
}

/* Drivers may leave even the headers outside the part that a program can read. */
CBT_INLINE const ip_header *pull_headers(struct __sk_buff *skb, __u32 link_header, __u32 size)
{
    __u32 wanted = skb->len < link_header + size ? skb->len : link_header + size;

    if (unlikely((void *)(long)skb->data_end - (void *)(long)skb->data < wanted))
        bpf_skb_pull_data(skb, wanted);

    const ip_header *ip = (void *)(long)skb->data + link_header;

    return (const void *)(ip + 1) > (void *)(long)skb->data_end ? NULL : ip;
}

CBT_INLINE int tc_handle(struct __sk_buff *skb, __u32 link_header, struct forward_order *order)
{
    if (!order || !arrived_on_this_link(skb))
        return TC_ACT_UNSPEC;

    const ip_header *ip = pull_headers(skb, link_header, PLAN_MAX_HEADERS);

    if (!ip)
        return TC_ACT_UNSPEC;

    struct plan plan = {.is_own = order->is_own};
    enum step step =
        make_plan(&plan, skb->ifindex, ip, (void *)(long)skb->data_end, skb->len - link_header);

    switch (step) {
    case STEP_FORWARD:
    case STEP_ENCAPSULATE:
        return tc_send(skb, &plan, step, link_header, order);
    case STEP_DROP:
        return tc_drop(skb, &plan);
    case STEP_BAD_CONTROL:
        return tc_discard(plan.reason, 1);
    case STEP_CONTROL:
        count_control(plan.link_id, plan.control_type);
        break;
    case STEP_IGNORE:
        break;
    }
    return TC_ACT_UNSPEC;
}

__noinline int tc_handle_framed(struct __sk_buff *skb, struct forward_order *order)
{
    return tc_handle(skb, ETH_HLEN, order);
}

__noinline int tc_handle_bare(struct __sk_buff *skb, struct forward_order *order)
{
    return tc_handle(skb, 0, order);
}

/* Whether the packet can leave by the link whole, with no scope to look up. */
CBT_INLINE bool takes_as_it_is(const struct cbt_link *link, const struct packet *packet)
{
    return link->ifindex && !in_family(link)->has_boundary && packet->ttl > link->threshold &&
           packet->length <= link->mtu;
}

CBT_INLINE int tc_forward_one(struct __sk_buff *skb, const struct plan *plan, const ip_header *ip)
{
    __u32 output_id = only_output(plan);
    const struct cbt_link *output = link_at(output_id);

    if (!takes_as_it_is(output, &plan->packet) ||
        readdress(skb, ip, plan->packet.destination, output))
        return ACT_PLAN;
    count_in_and_out(plan->link_id, CBT_HOOK_TC, output_id, one_packet(plan->packet.length));
    count_group(plan->counter_slot, one_packet(plan->packet.length));
    return (int)bpf_redirect(output->ifindex, 0);
}

/* A short cut through tc_handle_framed(). ACT_PLAN leaves the packet to that, untouched. */
__noinline int tc_handle_usual(struct __sk_buff *skb, struct forward_order *order)
{
    const ip_header *ip = (void *)(long)skb->data + ETH_HLEN;
    const void *end = (void *)(long)skb->data_end;
    struct plan plan = {};

    if (!order || (const void *)(ip + 1) > end || skb->vlan_present || skb->gso_size ||
        skb->pkt_type > PACKET_MULTICAST)
        return ACT_PLAN;
    if (unlikely(!is_plainly_data(ip)))
        return may_be_usual_tunnel(ip) ? ACT_TRY_TUNNEL : ACT_PLAN;
    if (!find_usual_tree(&plan, ip) || !plan_usual(&plan, &skb->ifindex, ip, skb->len - ETH_HLEN))
        return ACT_PLAN;
    if (plan.output_count == 1)
        return tc_forward_one(skb, &plan, ip);
    write_order(order, &plan, (struct extent){one_packet(plan.packet.length), plan.packet.length});
    count_in(plan.link_id, CBT_HOOK_TC, traffic_of(order));
    count_group(plan.counter_slot, traffic_of(order));
    return ACT_FORWARD;
}

/* The same, for a packet of which tc_handle_usual() said ACT_TRY_TUNNEL. */
__noinline int tc_handle_usual_tunnel(struct __sk_buff *skb, struct forward_order *order)
{
    const ip_header *ip = (void *)(long)skb->data + ETH_HLEN;
    struct plan plan = {};

    if (!order)
        return ACT_PLAN;

    enum usual_tunnel tunnel = plan_usual_tunnel(&plan, skb->ifindex, ip,
                                                 (void *)(long)skb->data_end, skb->len - ETH_HLEN);

    if (tunnel == TUNNEL_ENTERS)
        return tc_send(skb, &plan, STEP_FORWARD, ETH_HLEN, order);
    return tunnel == TUNNEL_PASSES ? TC_ACT_UNSPEC : ACT_PLAN;
}

/* The rest of a packet for the core. It was judged once, and may have come by another tunnel. */
__noinline int tc_resume_tunnel(struct __sk_buff *skb, bool is_framed, struct cargo *cargo)
{
    struct packet packet = {};

    if (!cargo || (!is_framed && restore_frame(skb)) || load_packet(skb, 0, &packet))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    cargo->group = packet.destination;
    cargo->extent = measure(skb, &packet);
    return ACT_ENCAPSULATE;
}

CBT_INLINE int tc_receive(struct __sk_buff *skb, bool is_framed)
{
    __u32 mark = skb->mark;

    if (unlikely(mark) && is_oversized_copy(skb))
        return tc_receive_oversized_copy(skb, is_framed);
    if (unlikely(mark) && is_neighbours_copy(skb))
        return tc_finish_neighbours_copy(skb, is_framed);

    struct forward_order order = {.is_own = mark == ECHO_FOR_ROUTER};

    if (unlikely(mark == ECHO_FOR_STACK || mark == ECHO_FOR_DAEMON)) {
        /* The stack ignores a unicast report. Otherwise it would take its own for a rival's. */
        if (mark == ECHO_FOR_DAEMON)
            bpf_skb_change_type(skb, PACKET_HOST);
        skb->mark = 0;
        return TC_ACT_OK;
    }

    int action = ACT_PLAN;

    /* Echoes and requeued packets all have a mark. */
    if (is_framed && !mark) {
        action = tc_handle_usual(skb, &order);
        if (unlikely(action == ACT_TRY_TUNNEL))
            action = tc_handle_usual_tunnel(skb, &order);
    } else if (is_requeued(skb)) {
        action = tc_resume_tunnel(skb, is_framed, &order.cargo);
    }
    if (action == ACT_PLAN)
        action = is_framed ? tc_handle_framed(skb, &order) : tc_handle_bare(skb, &order);

    if (unlikely(mark == ECHO_FOR_ROUTER))
        skb->mark = 0;
    if (action == ACT_FORWARD) {
        action = tc_forward(skb, &order);
        if (unlikely(order.progress.exceeded_mtu))
            report_too_big(skb, order.cargo.extent.largest, order.progress.exceeded_mtu);
        if (unlikely(action == ACT_TO_NEIGHBOUR))
            action = tc_send_to_neighbour(skb, order.progress.pending_neighbour - 1, 0);
    } else if (action == ACT_ENCAPSULATE) {
        action = tc_encapsulate(skb, &order.cargo);
    }
    /* The kernel loops a sender's packets back itself, if the socket asks for that. */
    return mark == ECHO_FOR_ROUTER && action == TC_ACT_UNSPEC ? TC_ACT_SHOT : action;
}

__noinline int tc_receive_framed(struct __sk_buff *skb)
{
    return tc_receive(skb, true);
}

/* ACT_FORWARD if the packet may concern us. Not inlined, as forwarding needs the stack. */
__noinline int tc_screen_bare(struct __sk_buff *skb)
{
    ip_header ip, front;

    if (load_network(skb, 0, &ip, sizeof(ip)) || !may_concern_us(&ip) ||
        bpf_skb_load_bytes(skb, 0, &front, sizeof(front)))
        return TC_ACT_UNSPEC;
    /* GRE leaves its outer headers in front. Receiving the packet once more removes them. */
    if (destination_of(&front) != destination_of(&ip) || length_of(&front) != length_of(&ip))
        return (int)bpf_redirect(skb->ifindex, BPF_F_INGRESS);
    return ACT_FORWARD;
}

/* On a link with no Ethernet header. */
__noinline int tc_receive_bare(struct __sk_buff *skb)
{
    int action = tc_screen_bare(skb);

    return action == ACT_FORWARD ? tc_receive(skb, false) : action;
}

#endif
