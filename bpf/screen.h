/*
 * The first look at a packet, which the entry points take for both families. Most unicast fails it,
 * and leaves before any call or lookup.
 */
#ifndef BPF_SCREEN_H
#define BPF_SCREEN_H

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>

#include "cbt_decide.h"
#include "cbt_wire.h"

typedef unsigned __int128 ipv6_address __attribute__((aligned(8)));

/* RFC 8200 section 3. */
struct ipv6_header {
    __be32 version_class_flow;
    __be16 payload_length;
    __u8 next_header, hop_limit;
    ipv6_address source, destination;
};

union address_parts {
    ipv6_address whole;
    __be64 halves[2];
    __be32 words[4];
    __be16 pairs[8];
};

#define PARTS(address) ((union address_parts){address})

enum __attribute__((packed)) next_header_kind {
    NEXT_IS_PAYLOAD,
    NEXT_IS_EXTENSION, /* that is looked behind; a routing header has no place in multicast */
    NEXT_IS_OURS,
};

/* A table costs unicast fewer instructions than five comparisons. */
static const enum next_header_kind next_header_kinds[256] = {
    [IPPROTO_HOPOPTS] = NEXT_IS_EXTENSION,  [IPPROTO_DSTOPTS] = NEXT_IS_EXTENSION,
    [IPPROTO_FRAGMENT] = NEXT_IS_EXTENSION, [IPPROTO_IPV6] = NEXT_IS_OURS,
    [CBT_IP_PROTOCOL] = NEXT_IS_OURS,
};

CBT_INLINE bool ipv4_is_multicast(__be32 address)
{
    return (address & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000);
}

CBT_INLINE bool ipv6_is_multicast(ipv6_address address)
{
    return *(const __u8 *)&address == 0xff;
}

/* fe80::/10. */
CBT_INLINE bool ipv6_is_link_local(__be16 start)
{
    return (start & bpf_htons(0xffc0)) == bpf_htons(0xfe80);
}

CBT_INLINE bool ipv4_concerns_us(const struct iphdr *ip)
{
    return ipv4_is_multicast(ip->daddr) || ip->protocol == IPPROTO_IPIP ||
           ip->protocol == CBT_IP_PROTOCOL;
}

/* The fixed header lies before `end`. */
CBT_INLINE bool ipv6_concerns_us(const struct ipv6_header *ip, const void *end)
{
    const __u8 *second_header = (const __u8 *)(ip + 1);

    if (*(const __u8 *)&ip->destination == 0xff)
        return true;

    enum next_header_kind kind = next_header_kinds[ip->next_header];

    if (kind == NEXT_IS_PAYLOAD)
        return false;
    return kind == NEXT_IS_OURS || (const void *)(second_header + 1) > end ||
           next_header_kinds[*second_header] != NEXT_IS_PAYLOAD;
}

#endif
