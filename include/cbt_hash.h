/*
 * The hash that spreads a range's groups over its cores (RFC 2189 section 8, by way of RFC 7761
 * section 4.7.2). The protocol core and the BPF programs run this one copy, so they cannot differ.
 * Every word is in host order.
 */
#ifndef CBT_HASH_H
#define CBT_HASH_H

#include <linux/types.h>

#include "cbt_decide.h"

/* The first `bits` of a word, which may be more than it has, or negative. */
CBT_INLINE __u32 cbt_hash_mask(int bits)
{
    return bits <= 0 ? 0 : bits >= 32 ? ~0U : ~0U << (32 - bits);
}

/* One word for an address of either family: it is masked, and then its words are XORed. */
CBT_INLINE __u32 cbt_hash_digest(const __u32 *words, int count, int mask_length)
{
    __u32 digest = 0;

    for (int i = 0; i < count; i++)
        digest ^= words[i] & cbt_hash_mask(mask_length - 32 * i);
    return digest;
}

CBT_INLINE __u32 cbt_hash_step(__u32 value)
{
    return 1103515245U * value + 12345U;
}

/* The greatest value wins, and of two equal ones the greater core address. */
CBT_INLINE __u32 cbt_hash(__u32 group_digest, __u32 core_digest)
{
    return cbt_hash_step(cbt_hash_step(group_digest) ^ core_digest) & 0x7fffffffU;
}

#endif
