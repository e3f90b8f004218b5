/* All that forwarding knows about IPv4: its header, its addresses and its maps. */
#ifndef BPF_IPV4_H
#define BPF_IPV4_H

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>

#include "cbt_hash.h"
#include "maps.h"

#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_OFFSET_MASK 0x1fff
#define IPV4_MAX_HEADER 60
#define IPV4_MAX_LENGTH 0xffff
#define TUNNEL_TTL 64
#define TUNNEL_OVERHEAD ((int)sizeof(struct iphdr))

/* The family numbers of <sys/socket.h>, which BPF cannot include. */
#define AF_INET 2
#define AF_INET6 10

/* What the parser keeps of one IP header. */
struct packet {
    __be32 source, destination;
    __u32 length, header_length;
    __u8 ttl;
};

CBT_INLINE bool ipv4_is_multicast(__be32 address)
{
    return (address & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000);
}

/* Most unicast fails this, and leaves before any lookup. */
CBT_INLINE bool ipv4_concerns_us(const struct iphdr *ip)
{
    return ipv4_is_multicast(ip->daddr) || ip->protocol == IPPROTO_IPIP ||
           ip->protocol == CBT_IP_PROTOCOL;
}

/* Multicast that may leave its link: neither IGMP nor in 224.0.0.0/24 (RFC 5771 section 4). */
CBT_INLINE bool ipv4_is_data(const struct iphdr *ip)
{
    return ipv4_is_multicast(ip->daddr) && ip->protocol != IPPROTO_IGMP &&
           ip->protocol != CBT_IP_PROTOCOL &&
           (ip->daddr & bpf_htonl(0xffffff00)) != bpf_htonl(0xe0000000);
}

/* Version 4, and no options. */
CBT_INLINE bool ipv4_is_plain(const struct iphdr *ip)
{
    return *(const __u8 *)ip == 0x45;
}

CBT_INLINE bool ipv4_is_fragment(const struct iphdr *ip)
{
    return ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK);
}

CBT_INLINE __u16 fold_sum(__u64 sum)
{
    sum = (sum & 0xffffffff) + (sum >> 32);

    __u32 word = (__u32)sum + (__u32)(sum >> 32);

    return (word + (word << 16 | word >> 16)) >> 16;
}

/*
 * A sum that is not zero folds to all ones if it is a multiple of 0xffff. Multiplying by the
 * inverse of 0xffff modulo 2^64 divides such multiples, and makes every other number larger.
 */
CBT_INLINE bool sum_is_all_ones(__u64 sum)
{
    const __u64 largest_quotient = ~0ULL / 0xffff, inverse = -largest_quotient;

    return sum * inverse <= largest_quotient;
}

CBT_INLINE __u64 ipv4_sum_fixed_header(const void *header)
{
    const __u32 __attribute__((may_alias)) *words = header;

    return (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
}

/*
 * Each word is reached through an offset that the verifier cannot know. It would otherwise learn
 * another packet length in each round, and walk all that follows once for each.
 */
CBT_INLINE __u64 ipv4_sum_options(const struct iphdr *ip, const void *end)
{
    __u64 sum = 0;

    for (__u32 word = 1; word <= (IPV4_MAX_HEADER - sizeof(*ip)) / 4; word++) {
        __u64 at = (*(const volatile __u8 *)ip & 0xf) * 4 - word * 4;
        const __u32 *option = (const void *)ip + (at & IPV4_MAX_HEADER);

        if ((__s32)at < (int)sizeof(*ip) || (const void *)(option + 1) > end)
            break;
        sum += *option;
    }
    return sum;
}

/* RFC 1812 section 5.2.2. `available` may exceed the packet's length by the frame's padding. */
CBT_INLINE bool ipv4_read(const struct iphdr *ip, const void *end, __u32 available,
                          struct packet *packet)
{
    __u64 sum = ipv4_sum_fixed_header(ip);

    packet->source = ip->saddr;
    packet->destination = ip->daddr;
    packet->length = bpf_ntohs(ip->tot_len);
    packet->header_length = sizeof(*ip);
    packet->ttl = ip->ttl;
    if (unlikely(!ipv4_is_plain(ip))) {
        if (ip->version != 4 || ip->ihl * 4 < sizeof(*ip))
            return false;
        sum += ipv4_sum_options(ip, end);
        packet->header_length = (*(const volatile __u8 *)ip & 0xf) * 4;
    }
    return packet->length >= packet->header_length && packet->length <= available &&
           sum_is_all_ones(sum);
}

/* Changes a 16-bit field, and the checksum with it (RFC 1624 section 3). */
CBT_INLINE void ipv4_set_field(struct iphdr *ip, __be16 *field, __be16 value)
{
    ip->check = ~fold_sum((__u64)(__u16)~ip->check + (__u16) ~*field + value);
    *field = value;
}

CBT_INLINE void ipv4_decrement_ttl(struct iphdr *ip)
{
    __u32 check = ip->check + bpf_htons(0x0100);

    ip->check = check + ((check + 1) >> 16);
    ip->ttl--;
}

/* RFC 2003 section 3.1. DF stays clear, and so does ECN, which the far end would discard. */
CBT_INLINE void ipv4_write_tunnel_header(struct iphdr *outer, const struct iphdr *inner,
                                         const struct cbt_core_ipv4 *core)
{
    *outer = (struct iphdr){
        .version = 4,
        .ihl = sizeof(*outer) / 4,
        .tos = inner->tos & 0xfc,
        .tot_len = bpf_htons(bpf_ntohs(inner->tot_len) + TUNNEL_OVERHEAD),
        .id = bpf_get_prandom_u32(),
        .ttl = TUNNEL_TTL,
        .protocol = IPPROTO_IPIP,
        .saddr = *(const __be32 *)&core->source,
        .daddr = *(const __be32 *)&core->core,
    };
    outer->check = ~fold_sum(ipv4_sum_fixed_header(outer));
}

/* RFC 1112 section 6.4. */
CBT_INLINE void address_frame_to_group(struct ethhdr *frame, const struct packet *packet)
{
    __u16 *words = (__u16 *)frame->h_dest;
    __be16 group[2];

    __builtin_memcpy(group, &packet->destination, sizeof(group));
    words[0] = bpf_htons(0x0100);
    words[1] = bpf_htons(0x5e00) | (group[0] & bpf_htons(0x007f));
    words[2] = group[1];
}

/* RFC 1812 section 5.3.7, and RFC 3927 section 2.7 for 169.254.0.0/16. */
CBT_INLINE bool source_is_routable(const struct packet *packet)
{
    __u32 source = bpf_ntohl(packet->source), first = source >> 24;

    return first != 0 && first != 127 && first < 224 && source >> 16 != 0xa9fe;
}

/* RFC 4607 section 1. */
CBT_INLINE bool group_is_source_specific(const struct packet *packet)
{
    return bpf_ntohl(packet->destination) >> 24 == 232;
}

CBT_INLINE bool link_is_dr(const struct cbt_link *link)
{
    return link->is_ipv4_dr;
}

/* Keys are copied, so that the packet's own fields can stay in registers. */
CBT_INLINE struct cbt_group *find_group(const struct packet *packet)
{
    return element(&groups_ipv4, packet->destination);
}

/* Returns whether the group has a shortcut. */
CBT_INLINE bool read_shortcut(const struct packet *packet, __u32 *interface_set,
                              __u32 *counter_slot)
{
    const struct cbt_shortcut_ipv4 *shortcut =
        element(&shortcuts_ipv4, cbt_shortcut_place(bpf_ntohl(packet->destination)));

    if (!shortcut)
        return false;

    union cbt_claim_ipv4 claim = {.word = *(const volatile __u64 *)&shortcut->claim};

    if (claim.group != packet->destination)
        return false;
    *interface_set = claim.interface_set;
    *counter_slot = shortcut->counter_slot;
    return true;
}

CBT_INLINE bool destination_is_local(const struct packet *packet)
{
    return element(&local_ipv4, packet->destination);
}

/*
 * The place of the core with the greatest hash; the first wins a tie. The function is global, so
 * that the verifier walks the loop once, and the place rides in the score, so that its paths merge.
 */
__noinline int hash_to_core(const struct cbt_range_ipv4 *range, __u32 group)
{
    const __u32 last = CBT_MAX_RANGE_CORES - 1;
    __u64 best = 0;

    if (!range)
        return 0;
    for (__u32 i = 0; i <= last && i < range->core_count; i++) {
        __u32 core = bpf_ntohl(*(const __be32 *)&range->cores[i].core);
        __u64 score = (__u64)cbt_hash(group & range->hash_mask, core) << 32 | (last - i);

        if (score > best)
            best = score;
    }
    return (int)(last - (__u32)best);
}

CBT_INLINE struct cbt_core_ipv4 *find_core(const struct packet *packet)
{
    struct cbt_range_key_ipv4 key = {.prefix_length = 32};

    *(__be32 *)&key.groups = packet->destination;

    struct cbt_range_ipv4 *range = bpf_map_lookup_elem(&cores_ipv4, &key);

    if (!range)
        return NULL;

    __u64 place = range->core_count > 1 ? hash_to_core(range, bpf_ntohl(packet->destination)) : 0;

    /* Keeps the bound below where the verifier sees it. */
    asm volatile("" : "+r"(place));
    return &range->cores[place % CBT_MAX_RANGE_CORES];
}

CBT_INLINE bool source_is_in_first_subnet(const struct packet *packet, const struct cbt_link *link)
{
    __be32 netmask = *(const __be32 *)&link->netmask;

    return netmask && (packet->source & netmask) == *(const __be32 *)&link->subnet;
}

CBT_INLINE bool source_is_on_link(const struct packet *packet, const struct cbt_link *link,
                                  __u32 link_id)
{
    if (source_is_in_first_subnet(packet, link))
        return true;

    struct cbt_on_link_key_ipv4 key = {.link_and_prefix_bits = 64, .link = link_id};

    *(__be32 *)&key.prefix = packet->source;
    return bpf_map_lookup_elem(&on_link_ipv4, &key);
}

#endif
