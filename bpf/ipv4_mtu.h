/*
 * An IPv4 packet that does not fit is fragmented (RFC 1812 section 5.2.6).
 *
 * For the tunnel that is done in spite of DF, since no ICMP error may answer multicast (RFC 1812
 * section 4.3.2.7) and the sender could never learn to send less.
 */
#ifndef BPF_IPV4_MTU_H
#define BPF_IPV4_MTU_H

#include "tc_cut.h"

CBT_INLINE bool may_fragment(struct __sk_buff *skb)
{
    __be16 fragment = 0;

    return !bpf_skb_load_bytes(skb, ETH_HLEN + __builtin_offsetof(struct iphdr, frag_off),
                               &fragment, sizeof(fragment)) &&
           !(fragment & bpf_htons(IPV4_DONT_FRAGMENT));
}

CBT_INLINE bool may_fragment_for_tunnel(struct __sk_buff *skb __attribute__((unused)))
{
    return true;
}

CBT_INLINE int report_too_big(struct __sk_buff *skb __attribute__((unused)),
                              __u32 length __attribute__((unused)),
                              __u32 mtu __attribute__((unused)))
{
    return 0;
}

/* RFC 791 section 3.2. */
__noinline int prepare_to_cut(struct __sk_buff *skb, __u32 room)
{
    struct iphdr ip;

    if (load_ip(skb, &ip))
        return -1;

    __u32 header_length = ip.ihl * 4, payload = fragment_payload(room, header_length);
    bool is_whole = !(ip.frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IP_OFFSET_MASK));

    if (ip.protocol == IPPROTO_UDP && is_whole &&
        finish_udp_checksum(skb, header_length, bpf_ntohs(ip.tot_len)))
        return -1;
    if (ip.frag_off & bpf_htons(IPV4_DONT_FRAGMENT)) {
        /* With DF the sender need not have chosen an identification (RFC 6864 section 4.1). */
        if (is_whole)
            ipv4_set_field(&ip, &ip.id, bpf_get_prandom_u32());
        ipv4_set_field(&ip, &ip.frag_off, ip.frag_off & ~bpf_htons(IPV4_DONT_FRAGMENT));
    }
    return store_ip(skb, &ip) ? -1 : (int)payload;
}

__noinline int cut_to_first_fragment(struct __sk_buff *skb, __u32 payload)
{
    struct iphdr ip;

    if (load_ip(skb, &ip))
        return -1;

    __u32 header_length = ip.ihl * 4;

    ipv4_set_field(&ip, &ip.frag_off, ip.frag_off | bpf_htons(IPV4_MORE_FRAGMENTS));
    ipv4_set_field(&ip, &ip.tot_len, bpf_htons(header_length + payload));
    return store_ip(skb, &ip) ? -1 : cut_off_after(skb, header_length + payload);
}

struct option_cursor {
    struct __sk_buff *skb;
    __u32 next, blank_until; /* offsets among the options */
};

static long blank_option_byte(__u32 at, struct option_cursor *cursor)
{
    const __u32 offset = ETH_HLEN + sizeof(struct iphdr) + at;
    __u8 option[2] = {}, blank = IPOPT_NOOP;

    if (at >= cursor->next) {
        if (bpf_skb_load_bytes(cursor->skb, offset, option, sizeof(option)) ||
            option[0] == IPOPT_END)
            return 1;
        cursor->next = at + (option[0] == IPOPT_NOOP ? 1 : option[1]);
        if (!IPOPT_COPIED(option[0]))
            cursor->blank_until = cursor->next;
    }
    if (at < cursor->blank_until)
        bpf_skb_store_bytes(cursor->skb, offset, &blank, sizeof(blank), BPF_F_RECOMPUTE_CSUM);
    return 0;
}

/*
 * Only options with the copied flag go into later fragments (RFC 791 section 3.1). `start` is 0,
 * which Linux 6.1 must not know: it would verify the loop for that value alone.
 */
__noinline int blank_uncopied_options(struct __sk_buff *skb, __u32 start, __u32 size)
{
    struct option_cursor cursor = {skb, start, start};

    return bpf_loop(size, blank_option_byte, &cursor, 0) < 0;
}

CBT_INLINE void renew_header_checksum(__u32 header[IP_MAX_HEADER / 4])
{
    struct iphdr *ip = (struct iphdr *)header;
    __u64 sum = 0;

    ip->check = 0;
    asm volatile("" ::: "memory");
    for (int word = 0; word < IP_MAX_HEADER / 4 && word < ip->ihl; word++)
        sum += header[word];
    ip->check = ~fold_sum(sum);
}

__noinline int remove_sent_payload(struct __sk_buff *skb, __u32 sent)
{
    __u32 header[IP_MAX_HEADER / 4];
    struct iphdr *ip = (struct iphdr *)header;

    if (bpf_skb_load_bytes(skb, ETH_HLEN, header, sizeof(header)))
        return -1;

    __u64 options = ip->ihl * 4 - sizeof(*ip);

    asm volatile("" : "+r"(options));
    if (options > sizeof(header) - sizeof(*ip) || blank_uncopied_options(skb, 0, options) ||
        bpf_skb_load_bytes(skb, ETH_HLEN, header, sizeof(header)) ||
        resize_front(skb, -(int)sent, 0))
        return -1;
    ip->frag_off = bpf_htons(bpf_ntohs(ip->frag_off) + sent / 8);
    ip->tot_len = bpf_htons(bpf_ntohs(ip->tot_len) - sent);
    renew_header_checksum(header);
    return bpf_skb_store_bytes(skb, ETH_HLEN, header, sizeof(*ip) + options, BPF_F_RECOMPUTE_CSUM);
}

#endif
