/*
 * A copy for a neighbour, under TC.
 *
 * Only a program's last act can send through the kernel's neighbour table. So each copy is a clone,
 * sent unwrapped to the egress filter of the interface that carries the tunnel, with a mark and
 * with the link's number in `tc_index`. That filter runs at once, so no queue can overflow.
 */
#ifndef BPF_TC_NEIGHBOUR_H
#define BPF_TC_NEIGHBOUR_H

#include "tc_fragment.h"
#include "tc_tunnel.h"

/* The low bits ask for a fragment with that much payload, or if 0 for all of the packet. */
#define NEIGHBOUR_MARK 0xcb7db000U

CBT_INLINE bool is_neighbours_copy(const struct __sk_buff *skb)
{
    return (skb->mark & ~REQUEUED_SENT_MASK) == NEIGHBOUR_MARK;
}

/* Where there is no egress filter, the clone is requeued as in tc_cut.h. Returns 0 on success. */
__noinline int clone_for_neighbour(struct __sk_buff *skb, __u32 link_id, __u32 payload)
{
    __u32 ifindex = tunnel_at(link_id)->path.ifindex, carrier_id;
    const struct cbt_link *carrier = find_link(ifindex, &carrier_id);
    __u32 flags = carrier && !carrier->lacks_egress_filter ? 0 : BPF_F_INGRESS;

    /* Keeps the compiler from carrying pointers into the context, which the verifier forbids. */
    asm volatile("" : "+r"(flags), "+r"(skb));

    __u32 mark = skb->mark, index = skb->tc_index;

    skb->mark = NEIGHBOUR_MARK | payload;
    skb->tc_index = link_id;

    long error = bpf_clone_redirect(skb, flags ? skb->ifindex : ifindex, flags);

    skb->mark = mark;
    skb->tc_index = index;
    return error != 0;
}

/*
 * Counts the copy as sent or as dropped. Returns 0 if it can go, the tunnel's room if it is too big
 * for that, or else a negative number.
 */
__noinline int admit_to_neighbour(struct __sk_buff *skb, const struct cargo *cargo, __u32 link_id)
{
    if (!cargo)
        return -1;

    const struct cbt_path *path = &tunnel_at(link_id)->path;
    __u32 room = fit_into(skb, path, cargo->extent.largest).room;
    enum cbt_counter reason = CBT_COUNT_DROP_NO_ROUTE;

    if (!room || path_holds_back(path, cargo->group, cargo->ttl, &reason)) {
        count(reason, cargo->extent.traffic.packets);
        return -1;
    }
    if (cargo->extent.largest > room && !(may_cut_to(skb, room) && may_fragment_for_tunnel(skb))) {
        count(CBT_COUNT_DROP_TOO_BIG, cargo->extent.traffic.packets);
        return (int)room;
    }
    if (outgrows_outer_length(skb)) {
        count(CBT_COUNT_DROP_TOO_BIG, cargo->extent.traffic.packets);
        return -1;
    }
    count_out(link_id,
              (struct cbt_traffic){cargo->extent.traffic.packets, cargo->extent.traffic.bytes});
    return 0;
}

struct cutting {
    struct __sk_buff *skb;
    __u32 link_id, payload;
};

static long send_one_fragment(__u32 round __attribute__((unused)), struct cutting *cutting)
{
    return clone_for_neighbour(cutting->skb, cutting->link_id, cutting->payload) ||
           remove_sent_payload(cutting->skb, cutting->payload);
}

/* Returns the length, or a negative number. */
__noinline int load_length(struct __sk_buff *skb)
{
    ip_header ip;

    return load_ip(skb, &ip) ? -1 : (int)length_of(&ip);
}

/* Leaves the last fragment in the buffer. Returns 0 on success. */
CBT_INLINE int send_leading_fragments(struct __sk_buff *skb, __u32 link_id, __u32 room)
{
    int payload = may_cut_to(skb, room) ? prepare_to_cut(skb, room) : -1;
    int length = load_length(skb);

    if (payload <= 0 || length < 0)
        return -1;

    struct cutting cutting = {skb, link_id, payload};

    bpf_loop((length - room + payload - 1) / payload, send_one_fragment, &cutting, 0);
    return (__u32)load_length(skb) > room;
}

/* Consumes the copy, which admit_to_neighbour() has passed. `payload` is as in the mark. */
__noinline int tc_send_to_neighbour(struct __sk_buff *skb, __u32 link_id, __u32 payload)
{
    int length = payload ? cut_to_first_fragment(skb, payload) : load_length(skb);
    const struct cbt_tunnel *tunnel = tunnel_at(link_id);
    struct fit fit = fit_into(skb, &tunnel->path, length);

    if (length < 0 || !fit.room ||
        (!skb->gso_size && (__u32)length > fit.room &&
         (payload || send_leading_fragments(skb, link_id, fit.room))) ||
        wrap(skb, tunnel, true, fit.form)) {
        count(CBT_COUNT_DROP_OUTPUT_FAILED, skb->gso_segs ?: 1);
        /* Otherwise the maker of the clone would count it again. */
        return TC_ACT_STOLEN;
    }
    return send_along(skb, &tunnel->path);
}

CBT_INLINE int tc_finish_neighbours_copy(struct __sk_buff *skb, bool is_framed)
{
    __u32 payload = skb->mark & REQUEUED_SENT_MASK, link_id = skb->tc_index;

    skb->mark = 0;
    skb->tc_index = 0;
    if (!is_framed && restore_frame(skb)) {
        count(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
        return TC_ACT_STOLEN;
    }
    return tc_send_to_neighbour(skb, link_id, payload);
}

#endif
