/* IPv4's side of the interface that family.h describes. */
#ifndef BPF_IPV4_H
#define BPF_IPV4_H

#include "screen.h"

typedef struct iphdr ip_header;
typedef __be32 ip_address;

#include "packet.h"

#define FAMILY CBT_IPV4
#define OF_FAMILY(name) name##_ipv4
#define IP_ETHERTYPE ETH_P_IP
#define IP_SOCKET_FAMILY AF_INET
#define IP_ECN 0x03
#define IP_MAX_HEADER 60
#define IP_MAX_STEPS 0
#define IP_OFFSET_MASK 0x1fff
#define IP_REWRITTEN_SIZE sizeof(struct iphdr)
#define IP_TTL_WEIGHT 0 /* the header checksum makes up for it */
#define PROTOCOL_TUNNEL IPPROTO_IPIP
#define PROTOCOL_MEMBERSHIP IPPROTO_IGMP
#define TUNNEL_ROOM_FLAG BPF_F_ADJ_ROOM_ENCAP_L3_IPV4
#define ONLY_SENDERS_FRAGMENT false

#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000

MAP_OF(ARRAY, __u32, struct cbt_shortcut_ipv4, 1 << CBT_SHORTCUT_BITS_IPV4, BPF_F_MMAPABLE)
shortcuts_ipv4 SEC(".maps");

/* The header. */

CBT_INLINE void ip_describe(const struct iphdr *ip, struct packet *packet)
{
    packet->source = ip->saddr;
    packet->destination = ip->daddr;
    packet->length = bpf_ntohs(ip->tot_len);
    packet->header_length = ip->ihl * 4;
    packet->protocol = ip->protocol;
    packet->fragment = ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IP_OFFSET_MASK);
    packet->ttl = ip->ttl;
}

CBT_INLINE bool ip_is_extension(__u32 protocol __attribute__((unused)))
{
    return false;
}

CBT_INLINE bool ip_needs_step(const struct packet *packet __attribute__((unused)))
{
    return false;
}

CBT_INLINE void ip_step(struct packet *packet __attribute__((unused)),
                        const __u8 *next __attribute__((unused)))
{
}

/* Version 4, and no options. */
CBT_INLINE bool ipv4_has_no_options(const struct iphdr *ip)
{
    return *(const __u8 *)ip == 0x45;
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

CBT_INLINE __u64 ipv4_sum_fixed_header(const struct iphdr *ip)
{
    return sum_words(ip, sizeof(*ip));
}

/*
 * Each word is reached through an offset that the verifier cannot know. It would otherwise learn
 * another packet length in each round, and walk all that follows once for each.
 */
CBT_INLINE __u64 ipv4_sum_options(const struct iphdr *ip, const void *end)
{
    __u64 sum = 0;

    for (__u32 word = 1; word <= (IP_MAX_HEADER - sizeof(*ip)) / 4; word++) {
        __u64 at = (*(const volatile __u8 *)ip & 0xf) * 4 - word * 4;
        const __u32 *option = (const void *)ip + (at & IP_MAX_HEADER);

        if ((__s32)at < (int)sizeof(*ip) || (const void *)(option + 1) > end)
            break;
        sum += *option;
    }
    return sum;
}

/* RFC 1812 section 5.2.2. */
CBT_INLINE bool ip_is_plain_and_sound(const struct iphdr *ip)
{
    return ipv4_has_no_options(ip) && sum_is_all_ones(ipv4_sum_fixed_header(ip));
}

CBT_INLINE bool ip_is_sound(const struct iphdr *ip, const void *end)
{
    __u64 sum = ipv4_sum_fixed_header(ip);

    if (unlikely(!ipv4_has_no_options(ip))) {
        if (ip->version != 4 || ip->ihl * 4 < sizeof(*ip))
            return false;
        sum += ipv4_sum_options(ip, end);
    }
    return sum_is_all_ones(sum);
}

/* Changes a 16-bit field, and the checksum with it (RFC 1624 section 3). */
CBT_INLINE void ipv4_set_field(struct iphdr *ip, __be16 *field, __be16 value)
{
    ip->check = ~fold_sum((__u64)(__u16)~ip->check + (__u16) ~*field + value);
    *field = value;
}

CBT_INLINE void ip_decrement_ttl(struct iphdr *ip)
{
    __u32 check = ip->check + bpf_htons(0x0100);

    ip->check = check + ((check + 1) >> 16);
    ip->ttl--;
}

CBT_INLINE __u32 ip_class_of(const struct iphdr *ip)
{
    return ip->tos;
}

/* DF stays clear (RFC 2003 section 3.1), so it needs an identification (RFC 6864 section 4.3). */
CBT_INLINE void ip_write_header(struct iphdr *ip, const struct packet *packet, __u32 class)
{
    *ip = (struct iphdr){
        .version = 4,
        .ihl = sizeof(*ip) / 4,
        .tos = class,
        .tot_len = bpf_htons(packet->length),
        .ttl = packet->ttl,
        .protocol = packet->protocol,
        .saddr = packet->source,
        .daddr = packet->destination,
    };
    ip->id = bpf_get_prandom_u32();
    ip->check = ~fold_sum(ipv4_sum_fixed_header(ip));
}

/* Addresses. */

CBT_INLINE bool is_multicast(__be32 address)
{
    return ipv4_is_multicast(address);
}

/* RFC 5771 section 4. */
CBT_INLINE bool group_stays_on_link(__be32 group)
{
    return (group & bpf_htonl(0xffffff00)) == bpf_htonl(0xe0000000);
}

/* RFC 4607 section 1. */
CBT_INLINE bool group_is_source_specific(__be32 group)
{
    return bpf_ntohl(group) >> 24 == 232;
}

CBT_INLINE bool group_is_site_routers(__be32 group __attribute__((unused)))
{
    return false;
}

/* RFC 1812 section 5.3.7, and RFC 3927 section 2.7 for 169.254.0.0/16. */
CBT_INLINE bool source_is_routable(__be32 address)
{
    union {
        __be32 whole;
        __be16 pairs[2];
        __u8 bytes[4];
    } source = {address};
    __u32 first_less_one = source.bytes[0] - 1;

    /* Keeps 0 and 224 to 255 in one test. */
    asm("" : "+r"(first_less_one));
    return first_less_one < 224 - 1 && first_less_one != 127 - 1 &&
           source.pairs[0] != bpf_htons(0xa9fe);
}

/* RFC 3376 section 4 and appendix. */
CBT_INLINE bool is_membership_report(__u8 type)
{
    return type == 0x12 || type == 0x16 || type == 0x17 || type == 0x22;
}

/* RFC 1112 section 6.4. */
CBT_INLINE void address_frame_to_group(struct ethhdr *frame, __be32 address)
{
    __u16 *words = (__u16 *)frame->h_dest;
    __be16 group[2];

    __builtin_memcpy(group, &address, sizeof(group));
    words[0] = bpf_htons(0x0100);
    words[1] = bpf_htons(0x5e00) | (group[0] & bpf_htons(0x007f));
    words[2] = group[1];
}

CBT_INLINE bool read_shortcut(__be32 group, __u32 *interface_set, __u32 *counter_slot)
{
    const struct cbt_shortcut_ipv4 *shortcut =
        element(&shortcuts_ipv4, cbt_shortcut_place(digest_of(group), CBT_SHORTCUT_BITS_IPV4));

    if (!shortcut)
        return false;

    union cbt_claim_ipv4 claim = {.word = *(const volatile __u64 *)&shortcut->claim};

    if (claim.group != group)
        return false;
    *interface_set = claim.interface_set;
    *counter_slot = shortcut->counter_slot;
    return true;
}

#endif
