/* Putting a frame into a tunnel under XDP, and taking it out. */
#ifndef BPF_XDP_TUNNEL_H
#define BPF_XDP_TUNNEL_H

#include "plan.h"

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

CBT_INLINE int xdp_fail(void)
{
    count(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
    return XDP_DROP;
}

/* Puts a translated packet's own header back, `tunnel_length` bytes in. Returns 0 on success. */
__noinline int xdp_restore_header(struct xdp_md *context, __u32 tunnel_length)
{
    struct ethhdr *frame = xdp_frame(context);

    if (!frame)
        return -1;

    const struct packet outer = {.header_length = tunnel_length + IP_SIZE - DATA_HEADER_SIZE};
    const data_header *header = payload_of(ip_of(frame), &outer);

    if ((const void *)(header + 1) > (void *)(long)context->data_end)
        return -1;
    restore_header((ip_header *)(header + 1) - 1, ip_of(frame), header, tunnel_length);
    return 0;
}

/* Leaves the Ethernet header to be written. Returns 0 on success. */
CBT_INLINE int xdp_unwrap(struct xdp_md *context, __u32 tunnel_length, bool is_translated)
{
    return (is_translated && xdp_restore_header(context, tunnel_length)) ||
           bpf_xdp_adjust_head(context, (int)tunnel_length);
}

struct xdp_scope {
    ip_address group;
    __u32 ttl;
};

/* By the link, or by the interface that carries it if it is a neighbour. TC counts the reason. */
__noinline int xdp_is_held_back(__u32 link_id, const struct xdp_scope *scope)
{
    const struct cbt_link *link = link_at(link_id);
    enum cbt_counter reason;

    return !scope || is_held_back(link, link_id, scope->group, scope->ttl, &reason) ||
           (in_family(link)->is_neighbour &&
            path_holds_back(&tunnel_at(link_id)->path, scope->group, scope->ttl, &reason));
}

/*
 * Fails until the kernel has resolved the next hop, which TC's first packet makes it do. The kernel
 * will not look up a link-local address, so such a next hop is found by the route to the far end.
 */
CBT_INLINE bool find_next_hop(struct xdp_md *context, const struct cbt_tunnel *tunnel,
                              struct bpf_fib_lookup *route)
{
    const struct cbt_path *path = &tunnel->path;
    const __u32 *next_hop = (const __u32 *)path->next_hop, *found = route->ipv6_dst;
    bool is_link_local = path->next_hop_is_ipv6 && ipv6_is_link_local(*(const __be16 *)next_hop);

    route->family = is_link_local ? IP_SOCKET_FAMILY : path->next_hop_is_ipv6 ? AF_INET6 : AF_INET;
    route->ifindex = path->ifindex;
    __builtin_memcpy(
        route->ipv6_dst,
        __builtin_assume_aligned(is_link_local ? (const __u32 *)&tunnel->remote : next_hop, 4), 16);
    return next_hop_is_trusted(path) &&
           bpf_fib_lookup(context, route, sizeof(*route), BPF_FIB_LOOKUP_OUTPUT) == 0 &&
           route->ifindex == path->ifindex &&
           (!is_link_local || (found[2] == next_hop[2] && found[3] == next_hop[3]));
}

struct xdp_cargo {
    __u32 length;
    __u32 tunnel_length; /* this and `is_translated` are of the tunnel that it came by */
    enum form form;
    bool is_translated, is_on_tree;
    /* find_way_out() sets these. */
    __u16 output_id;
    __u16 next_hop_mac[ETH_ALEN / 2];
};

/* Whether XDP can send the wrapped packet now. */
__noinline int find_way_out(struct xdp_md *context, const struct cbt_tunnel *tunnel,
                            struct xdp_cargo *cargo)
{
    if (!tunnel || !cargo)
        return false;

    const struct cbt_path *path = &tunnel->path;
    __u32 output_id, length = cargo->length + overhead_of(cargo->form);
    const struct cbt_link *output = find_link(path->ifindex, &output_id);
    struct bpf_fib_lookup route = {};

    if (!output || output->datapath != CBT_HOOK_XDP || length > output->mtu ||
        (path->mtu && length > path->mtu))
        return false;
    cargo->output_id = output_id;
    if (!find_next_hop(context, tunnel, &route))
        return false;
    copy_mac(cargo->next_hop_mac, route.dmac);
    return true;
}

/* The room has been made, in front of the packet's own header. Returns 0 on success. */
__noinline int xdp_add_data_header(struct xdp_md *context, const struct cbt_tunnel *tunnel,
                                   bool is_on_tree, enum form form)
{
    ip_header *outer = (void *)(long)context->data + ETH_HLEN;
    data_header *header = (data_header *)(outer + 1);
    ip_header *own = (ip_header *)(header + 1) - (form == FORM_TRANSLATED);

    /* Hides from the compiler that one test can stand for both, which the verifier cannot see. */
    asm volatile("" : "+r"(own));
    if (!tunnel || (void *)(header + 1) > (void *)(long)context->data_end ||
        (void *)(own + 1) > (void *)(long)context->data_end)
        return -1;
    ip_decrement_ttl(own);

    const ip_header inner = *own;

    asm volatile("" ::: "memory");
    write_outer_header(outer, &inner, tunnel, form);
    write_data_header(header, &inner, tunnel, form, is_on_tree);
    return 0;
}

__noinline int xdp_add_ip_header(struct xdp_md *context, const struct cbt_tunnel *tunnel)
{
    ip_header *outer = (void *)(long)context->data + ETH_HLEN, *inner = outer + 1;

    if (!tunnel || (void *)(inner + 1) > (void *)(long)context->data_end)
        return -1;
    ip_decrement_ttl(inner);
    write_outer_header(outer, inner, tunnel, FORM_IP_IN_IP);
    return 0;
}

/* Returns an XDP action. It counts only what is special to a non-member sender's tunnel. */
__noinline int xdp_wrap(struct xdp_md *context, const struct cbt_tunnel *tunnel,
                        const struct xdp_cargo *cargo)
{
    if (!tunnel || !cargo)
        return XDP_PASS;
    if (cargo->tunnel_length && xdp_unwrap(context, cargo->tunnel_length, cargo->is_translated))
        return xdp_fail();
    if (bpf_xdp_adjust_head(context, -(int)overhead_of(cargo->form)))
        return cargo->tunnel_length ? xdp_fail() : XDP_PASS;
    if (cargo->form == FORM_IP_IN_IP
            ? xdp_add_ip_header(context, tunnel)
            : xdp_add_data_header(context, tunnel, cargo->is_on_tree, cargo->form))
        return xdp_fail();

    const struct cbt_link *output = link_at(cargo->output_id);
    struct ethhdr *frame = xdp_frame(context);

    if (!frame)
        return xdp_fail();
    copy_mac(frame->h_dest, cargo->next_hop_mac);
    copy_mac(frame->h_source, output->mac);
    frame->h_proto = bpf_htons(IP_ETHERTYPE);
    if (!cargo->is_on_tree) {
        count(CBT_COUNT_ENCAPSULATED, 1);
        count_out(cargo->output_id, one_packet(cargo->length + overhead_of(cargo->form)));
    }
    return (int)bpf_redirect(output->ifindex, 0);
}

#endif
