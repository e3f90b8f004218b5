/*
 * Putting a packet into a tunnel under TC, and the tunnel to the core (RFC 2189 section 5).
 *
 * The far end has no way to reassemble, so a packet that does not fit is fragmented before it is
 * wrapped, and the receivers put it together.
 */
#ifndef BPF_TC_TUNNEL_H
#define BPF_TC_TUNNEL_H

#include "tc_mtu.h"

/* How a packet goes into a tunnel. */
struct fit {
    enum form form; /* of the packet, or of its fragments */
    __u32 room;     /* for either; 0 if the interface is gone */
};

/* Returns an `enum form`. */
__noinline int choose_data_form(struct __sk_buff *skb)
{
    struct packet packet;
    ip_header ip;

    if (load_ip(skb, &ip))
        return FORM_WHOLE;
    ip_describe(&ip, &packet);
    return data_form_of(&packet);
}

/* The kernel cannot cut a buffer of many datagrams (GSO) apart behind a data header. */
CBT_INLINE struct fit fit_into(struct __sk_buff *skb, const struct cbt_path *path, __u32 largest)
{
    enum form form =
        path->uses_data_header && !skb->gso_size ? choose_data_form(skb) : FORM_IP_IN_IP;
    __u32 mtu = 0;

    if (!path->ifindex || bpf_check_mtu(skb, path->ifindex, &mtu, 0, 0) < 0)
        return (struct fit){form, 0};
    if (path->mtu && path->mtu < mtu)
        mtu = path->mtu;
    if (mtu > IP_MAX_LENGTH)
        mtu = IP_MAX_LENGTH;
    if (form == FORM_TRANSLATED && largest + overhead_of(form) > mtu)
        form = FORM_WHOLE;
    return (struct fit){form, mtu > overhead_of(form) ? mtu - overhead_of(form) : 0};
}

CBT_INLINE bool outgrows_outer_length(const struct __sk_buff *skb)
{
    return skb->gso_size && skb->len - ETH_HLEN > IP_MAX_LENGTH - IP_SIZE;
}

CBT_INLINE bool may_cut_to(const struct __sk_buff *skb, __u32 room)
{
    return !skb->gso_size && room >= MIN_FRAGMENT_MTU;
}

/*
 * Only a buffer that the kernel must cut apart is declared a tunnel's. That sticks to it across a
 * veth, where the next router can neither declare it again, nor need to, nor shorten it.
 */
CBT_INLINE long make_room_for_ip(struct __sk_buff *skb)
{
    if (skb->gso_size && resize_front(skb, IP_SIZE, TUNNEL_ROOM_FLAG) == 0)
        return 0;
    return resize_front(skb, IP_SIZE, 0);
}

/* These two return 0 on success. A packet on the tree has had its TTL lowered for all copies. */
__noinline int wrap_in_ip(struct __sk_buff *skb, const struct cbt_tunnel *tunnel, bool is_on_tree)
{
    struct {
        ip_header outer, inner;
    } headers;

    if (!tunnel || load_ip(skb, &headers.inner))
        return -1;
    if (!is_on_tree)
        ip_decrement_ttl(&headers.inner);
    write_outer_header(&headers.outer, &headers.inner, tunnel, FORM_IP_IN_IP);
    return make_room_for_ip(skb) ||
           bpf_skb_store_bytes(skb, ETH_HLEN, &headers, sizeof(headers), BPF_F_RECOMPUTE_CSUM);
}

__noinline int wrap_in_header(struct __sk_buff *skb, const struct cbt_tunnel *tunnel,
                              bool is_on_tree, enum form form)
{
    union {
        ip_header outer;
        data_header data;
    } header;
    ip_header inner;

    if (!tunnel || load_ip(skb, &inner))
        return -1;
    if (!is_on_tree) {
        ip_decrement_ttl(&inner);
        if (form == FORM_WHOLE && store_ip(skb, &inner))
            return -1;
    }
    write_outer_header(&header.outer, &inner, tunnel, form);
    if (resize_front(skb, (int)overhead_of(form), 0) || store_ip(skb, &header.outer))
        return -1;
    write_data_header(&header.data, &inner, tunnel, form, is_on_tree);
    return bpf_skb_store_bytes(skb, ETH_HLEN + IP_SIZE, &header.data, sizeof(header.data),
                               BPF_F_RECOMPUTE_CSUM) != 0;
}

/* Returns 0 on success. */
CBT_INLINE int wrap(struct __sk_buff *skb, const struct cbt_tunnel *tunnel, bool is_on_tree,
                    enum form form)
{
    if (!skb->gso_size && finish_any_checksum(skb))
        return -1;
    return form == FORM_IP_IN_IP ? wrap_in_ip(skb, tunnel, is_on_tree)
                                 : wrap_in_header(skb, tunnel, is_on_tree, form);
}

/* Puts a translated packet's own header back, `tunnel_length` bytes in. Returns 0 on success. */
__noinline int tc_restore_header(struct __sk_buff *skb, __u32 tunnel_length)
{
    const __u32 place = ETH_HLEN + tunnel_length;
    data_header header;
    ip_header ip;

    if (load_ip(skb, &ip) ||
        bpf_skb_load_bytes(skb, place + IP_SIZE - DATA_HEADER_SIZE, &header, sizeof(header)))
        return -1;
    restore_header(&ip, &ip, &header, tunnel_length);
    return bpf_skb_store_bytes(skb, place, &ip, sizeof(ip), BPF_F_RECOMPUTE_CSUM) != 0;
}

/* The program's last act. */
__noinline int send_along(struct __sk_buff *skb, const struct cbt_path *path)
{
    /* The kernel writes the real addresses, but refuses a frame that still looks multicast. */
    const __u16 unicast = 0;

    if (!path || bpf_skb_store_bytes(skb, 0, &unicast, sizeof(unicast), 0))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);

    struct bpf_redir_neigh next_hop = {.nh_family = path->next_hop_is_ipv6 ? AF_INET6 : AF_INET};

    __builtin_memcpy(next_hop.ipv6_nh, __builtin_assume_aligned(path->next_hop, 4), 16);
    note_next_hop_checked(path);
    return (int)bpf_redirect_neigh(path->ifindex, &next_hop, sizeof(next_hop), 0);
}

/* Consumes the packet. */
__noinline int tc_encapsulate(struct __sk_buff *skb, const struct cargo *cargo)
{
    __u32 sent = is_requeued(skb) ? skb->mark & REQUEUED_SENT_MASK : 0;

    if (is_requeued(skb))
        skb->mark = 0;
    if (!cargo || (sent && remove_sent_payload(skb, sent)))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);

    const struct cbt_tunnel *core = find_core(cargo->group);
    __u32 packets = cargo->extent.traffic.packets, largest = cargo->extent.largest - sent, link_id;
    __u64 bytes = cargo->extent.traffic.bytes - sent;

    if (!core)
        return tc_discard(CBT_COUNT_DROP_NO_ROUTE, packets);

    struct fit fit = fit_into(skb, &core->path, largest);

    if (!fit.room)
        return tc_discard(CBT_COUNT_DROP_NO_ROUTE, packets);
    if (outgrows_outer_length(skb))
        return tc_discard(CBT_COUNT_DROP_TOO_BIG, packets);
    if (largest > fit.room) {
        if (!may_cut_to(skb, fit.room) || !(sent || may_fragment_for_tunnel(skb))) {
            report_too_big(skb, largest, fit.room);
            return tc_discard(CBT_COUNT_DROP_TOO_BIG, packets);
        }

        int length = keep_first_fragment(skb, fit.room, REQUEUED_MARK);

        if (length < 0)
            return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
        bytes = length;
    }
    if (wrap(skb, core, false, fit.form))
        return tc_discard(CBT_COUNT_DROP_OUTPUT_FAILED, packets);
    if (!sent)
        count(CBT_COUNT_ENCAPSULATED, packets);
    if (find_link(core->path.ifindex, &link_id))
        count_out(link_id,
                  (struct cbt_traffic){packets, bytes + (__u64)packets * overhead_of(fit.form)});
    return send_along(skb, &core->path);
}

#endif
