/* What the parser keeps of a packet. The family's header defines `ip_address` first. */
#ifndef BPF_PACKET_H
#define BPF_PACKET_H

#include "cbt_hash.h"
#include "maps.h"

#define IP_MAX_LENGTH 0xffff

/* The family numbers of <sys/socket.h>, which BPF cannot include. */
#define AF_INET 2
#define AF_INET6 10

struct packet {
    ip_address source, destination;
    __u32 length;
    __u32 header_length; /* with options and extension headers */
    __u16 protocol;      /* of what follows those */
    __be16 fragment;     /* the offset and the flag for more; 0 if the packet is whole */
    __u8 ttl;
};

CBT_INLINE ip_address address_in(const struct cbt_ip *stored)
{
    return *(const ip_address *)stored;
}

/* As cbt_hash_digest() makes it, of an address that is masked already. */
CBT_INLINE __u32 digest_of(ip_address address)
{
    __be32 words[sizeof(address) / sizeof(__be32)], digest = 0;

    __builtin_memcpy(words, &address, sizeof(words));
    for (unsigned i = 0; i < sizeof(address) / sizeof(__be32); i++)
        digest ^= words[i];
    return bpf_ntohl(digest);
}

/* `size` is a constant multiple of four. */
CBT_INLINE __u64 sum_words(const void *start, __u32 size)
{
    const __u32 __attribute__((may_alias)) *words = start;
    __u64 sum = 0;

#pragma unroll
    for (__u32 i = 0; i < size / 4; i++)
        sum += words[i];
    return sum;
}

CBT_INLINE __u16 fold_sum(__u64 sum)
{
    sum = (sum & 0xffffffff) + (sum >> 32);

    __u32 word = (__u32)sum + (__u32)(sum >> 32);

    return (word + (word << 16 | word >> 16)) >> 16;
}

#endif
