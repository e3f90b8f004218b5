/* IPv6's side of the interface that family.h describes. */
#ifndef BPF_IPV6_H
#define BPF_IPV6_H

#include "screen.h"

typedef struct ipv6_header ip_header;
typedef ipv6_address ip_address;

#include "packet.h"

#define FAMILY CBT_IPV6
#define OF_FAMILY(name) name##_ipv6
#define IP_ETHERTYPE ETH_P_IPV6
#define IP_SOCKET_FAMILY AF_INET6
#define IP_ECN bpf_htonl(0x00300000)
#define IP_MAX_HEADER 120
#define IP_MAX_STEPS 3
#define IP_OFFSET_MASK 0xfff8
#define IP_REWRITTEN_SIZE __builtin_offsetof(struct ipv6_header, source)
#define IP_TTL_WEIGHT bpf_htons(1)
#define PROTOCOL_TUNNEL IPPROTO_IPV6
#define TUNNEL_ROOM_FLAG BPF_F_ADJ_ROOM_ENCAP_L3_IPV6
#define ONLY_SENDERS_FRAGMENT true

/* ICMPv6 is told apart by its type, under numbers that no real protocol has. */
#define PROTOCOL_MEMBERSHIP 256
#define PROTOCOL_ICMP_ERROR 257
#define PROTOCOL_ICMP_OTHER 258

#define IPV6_MORE_FRAGMENTS 1

/* RFC 8200 section 4.5. */
struct fragment_header {
    __u8 next_header, reserved;
    __be16 offset_and_more;
    __be32 identification;
};

MAP_OF(ARRAY, __u32, struct cbt_shortcut_ipv6, 1 << CBT_SHORTCUT_BITS_IPV6, BPF_F_MMAPABLE)
shortcuts_ipv6 SEC(".maps");

/* The header. */

CBT_INLINE void ip_describe(const struct ipv6_header *ip, struct packet *packet)
{
    packet->source = ip->source;
    packet->destination = ip->destination;
    packet->length = sizeof(*ip) + bpf_ntohs(ip->payload_length);
    packet->header_length = sizeof(*ip);
    packet->protocol = ip->next_header;
    packet->fragment = 0;
    packet->ttl = ip->hop_limit;
}

CBT_INLINE bool ip_is_extension(__u32 protocol)
{
    return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_DSTOPTS ||
           protocol == IPPROTO_ROUTING || protocol == IPPROTO_FRAGMENT;
}

CBT_INLINE bool ip_needs_step(const struct packet *packet)
{
    switch (packet->protocol) {
    case IPPROTO_HOPOPTS:
    case IPPROTO_DSTOPTS:
    case IPPROTO_FRAGMENT:
    case IPPROTO_ICMPV6:
        return !(packet->fragment & bpf_htons(IP_OFFSET_MASK));
    default:
        return false;
    }
}

/* RFC 2710 section 3.1, RFC 3810 section 5 and RFC 4443 section 2.1. */
CBT_INLINE __u16 classify_icmp(__u8 type)
{
    if ((type >= 130 && type <= 132) || type == 143)
        return PROTOCOL_MEMBERSHIP;
    return type < 128 ? PROTOCOL_ICMP_ERROR : PROTOCOL_ICMP_OTHER;
}

/* RFC 8200 section 4. */
CBT_INLINE void ip_step(struct packet *packet, const __u8 *next)
{
    if (packet->protocol == IPPROTO_ICMPV6) {
        packet->protocol = classify_icmp(next[0]);
        return;
    }
    if (packet->protocol == IPPROTO_FRAGMENT) {
        packet->fragment = ((const struct fragment_header *)next)->offset_and_more &
                           bpf_htons(IP_OFFSET_MASK | IPV6_MORE_FRAGMENTS);
        packet->header_length += sizeof(struct fragment_header);
    } else {
        packet->header_length += 8 + next[1] * 8;
    }
    packet->protocol = next[0];
}

CBT_INLINE bool ip_is_plain_and_sound(const struct ipv6_header *ip)
{
    return *(const __u8 *)ip >> 4 == 6;
}

CBT_INLINE bool ip_is_sound(const struct ipv6_header *ip, const void *end __attribute__((unused)))
{
    return ip_is_plain_and_sound(ip);
}

CBT_INLINE void ip_decrement_ttl(struct ipv6_header *ip)
{
    ip->hop_limit--;
}

/* With the version and the flow label. */
CBT_INLINE __u32 ip_class_of(const struct ipv6_header *ip)
{
    return ip->version_class_flow;
}

CBT_INLINE void ip_write_header(struct ipv6_header *ip, const struct packet *packet, __u32 class)
{
    ip->version_class_flow = class;
    ip->payload_length = bpf_htons(packet->length - sizeof(*ip));
    ip->next_header = packet->protocol;
    ip->hop_limit = packet->ttl;
    ip->source = packet->source;
    ip->destination = packet->destination;
}

/* Addresses. */

CBT_INLINE bool is_multicast(ip_address address)
{
    return ipv6_is_multicast(address);
}

/* RFC 4291 section 2.7: the scopes reserved (0), interface-local and link-local. */
CBT_INLINE bool group_stays_on_link(ip_address group)
{
    return (bpf_ntohs(PARTS(group).pairs[0]) & 0xf) <= 2;
}

/* RFC 4607 section 1: ff3x::/32. */
CBT_INLINE bool group_is_source_specific(ip_address group)
{
    return (PARTS(group).words[0] & bpf_htonl(0xfff0ffff)) == bpf_htonl(0xff300000);
}

/* ff05::2, as addr_is_site_routers(). */
CBT_INLINE bool group_is_site_routers(ip_address group)
{
    return PARTS(group).halves[0] == bpf_cpu_to_be64(0xff05ULL << 48) &&
           PARTS(group).halves[1] == bpf_cpu_to_be64(2);
}

/*
 * RFC 4291 sections 2.5.2 to 2.5.6, and 2.7. The unspecified, loopback and IPv4-mapped addresses
 * all lie in ::/64.
 */
CBT_INLINE bool source_is_routable(ip_address source)
{
    return PARTS(source).halves[0] && !is_multicast(source) &&
           !ipv6_is_link_local(PARTS(source).pairs[0]);
}

/* RFC 2710 section 3.1 and RFC 3810 section 5.2. */
CBT_INLINE bool is_membership_report(__u8 type)
{
    return type == 131 || type == 132 || type == 143;
}

/* RFC 2464 section 7. */
CBT_INLINE void address_frame_to_group(struct ethhdr *frame, ip_address group)
{
    __u16 *words = (__u16 *)frame->h_dest;

    words[0] = 0x3333;
    words[1] = PARTS(group).pairs[6];
    words[2] = PARTS(group).pairs[7];
}

CBT_INLINE bool read_shortcut(ip_address group, __u32 *interface_set, __u32 *counter_slot)
{
    const struct cbt_shortcut_ipv6 *shortcut =
        element(&shortcuts_ipv6, cbt_shortcut_place(digest_of(group), CBT_SHORTCUT_BITS_IPV6));

    if (!shortcut)
        return false;

    union cbt_claim_ipv6 claim = {.word = *(const volatile __u64 *)&shortcut->claim};
    __u64 zero = claim.word;

    /* BPF has no read barrier, but no processor reads ahead of what an address depends on. */
    asm volatile("%0 &= 0" : "+r"(zero));
    if (claim.interface_set == CBT_EMPTY_SET ||
        address_in((const void *)&shortcut->group + zero) != group)
        return false;
    *interface_set = claim.interface_set;
    *counter_slot = claim.counter_slot;
    return true;
}

#endif
