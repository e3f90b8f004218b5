/* The maps that each family has of its own, and the lookups in them. */
#ifndef BPF_LOOKUP_H
#define BPF_LOOKUP_H

#include "family.h"

#define ADDRESS_BITS (8 * sizeof(ip_address))

typedef struct OF_FAMILY(cbt_group) group_value;
typedef struct OF_FAMILY(cbt_group_key) group_key;
typedef struct OF_FAMILY(cbt_on_link_key) on_link_key;
typedef struct OF_FAMILY(cbt_prefix_key) prefix_key;

/* The loader sizes it. */
TABLE_OF(HASH, group_key, group_value, 1) OF_FAMILY(groups) SEC(".maps");
/* What this host's own sockets have joined. Only a group with no entry is looked up here. */
TABLE_OF(HASH, group_key, bool, CBT_MAX_LISTENED_GROUPS) OF_FAMILY(listeners) SEC(".maps");

/* A list is replaced by adding before deleting, hence twice its limit. */
TABLE_OF(LPM_TRIE, on_link_key, enum cbt_prefix_use,
         2 * CBT_MAX_LINKS * (CBT_MAX_LINK_PREFIXES + CBT_MAX_SOURCES + CBT_MAX_BOUNDARIES))
OF_FAMILY(on_link) SEC(".maps");
TABLE_OF(LPM_TRIE, prefix_key, struct cbt_range, 2 * CBT_MAX_MAPPINGS_IN_USE)
OF_FAMILY(cores) SEC(".maps");
TABLE_OF(HASH, struct OF_FAMILY(cbt), bool, 2 * CBT_MAX_LOCAL_ADDRESSES)
OF_FAMILY(local) SEC(".maps");
TABLE_OF(LPM_TRIE, prefix_key, bool, 2 * CBT_MAX_TUNNEL_SOURCES)
OF_FAMILY(tunnel_sources) SEC(".maps");
/* Their links' numbers. */
TABLE_OF(HASH, struct OF_FAMILY(cbt), __u32, CBT_MAX_LINKS) OF_FAMILY(neighbours) SEC(".maps");

/* Keys are copied, so that the packet's own fields can stay in registers. */
CBT_INLINE void *find_address(void *map, ip_address address)
{
    return bpf_map_lookup_elem(map, &address);
}

CBT_INLINE void *find_prefix(void *map, ip_address address)
{
    prefix_key key = {.prefix_length = ADDRESS_BITS};

    __builtin_memcpy(&key.prefix, &address, sizeof(address));
    return bpf_map_lookup_elem(map, &key);
}

CBT_INLINE const enum cbt_prefix_use *find_on_link(__u32 link_id, ip_address address)
{
    on_link_key key = {.link_and_prefix_bits = 32 + ADDRESS_BITS, .link = link_id};

    __builtin_memcpy(&key.prefix, &address, sizeof(address));
    return bpf_map_lookup_elem(&OF_FAMILY(on_link), &key);
}

CBT_INLINE const struct cbt_link_family *in_family(const struct cbt_link *link)
{
    return &link->families[FAMILY];
}

CBT_INLINE struct cbt_group *find_group(ip_address group)
{
    return find_address(&OF_FAMILY(groups), group);
}

CBT_INLINE bool is_listened_to(ip_address group)
{
    return state.has_local_listeners[FAMILY] && find_address(&OF_FAMILY(listeners), group);
}

CBT_INLINE bool is_local(ip_address address)
{
    return find_address(&OF_FAMILY(local), address);
}

CBT_INLINE bool may_tunnel(ip_address source)
{
    return !state.checks_tunnel_sources || find_prefix(&OF_FAMILY(tunnel_sources), source);
}

/*
 * The place of the core with the greatest hash; the first wins a tie. The function is global, so
 * that the verifier walks the loop once, and the place rides in the score, so that its paths merge.
 */
__noinline int hash_to_core(const struct cbt_range *range, __u32 group_digest)
{
    const __u32 last = CBT_MAX_RANGE_CORES - 1;
    __u64 best = 0;

    if (!range)
        return 0;
    for (__u32 i = 0; i <= last && i < range->core_count; i++) {
        __u64 score = (__u64)cbt_hash(group_digest, range->cores[i].core_digest) << 32 | (last - i);

        if (score > best)
            best = score;
    }
    return (int)(last - (__u32)best);
}

CBT_INLINE const struct cbt_tunnel *find_core(ip_address group)
{
    const struct cbt_range *range = find_prefix(&OF_FAMILY(cores), group);
    __u64 place = 0;

    if (!range)
        return NULL;
    if (range->core_count > 1)
        place = hash_to_core(range, digest_of(group & address_in(&range->hash_mask)));
    /* Keeps the bound below where the verifier sees it. */
    asm volatile("" : "+r"(place));
    return &range->cores[place % CBT_MAX_RANGE_CORES];
}

CBT_INLINE bool is_in_first_subnet(ip_address source, const struct cbt_link *link)
{
    ip_address netmask = address_in(&in_family(link)->netmask);

    return netmask && (source & netmask) == address_in(&in_family(link)->subnet);
}

CBT_INLINE bool is_on_link(ip_address source, const struct cbt_link *link, __u32 link_id)
{
    return is_in_first_subnet(source, link) || find_on_link(link_id, source);
}

/*
 * Changes a group in place. An update from user space would replace the hash element, and a
 * lookup on another CPU can then miss both the old one and the new.
 */
SEC("syscall")
int OF_FAMILY(cbt_change)(struct cbt_group_change *change)
{
    group_value *group = find_address(&OF_FAMILY(groups), address_in(&change->group));

    if (!group)
        return 1;
    *(volatile __u64 *)&group->entry.tree = *(__u64 *)&change->value.entry.tree;
    __builtin_memcpy((__u64 *)group + 1, (__u64 *)change + 1, sizeof(*group) - sizeof(__u64));
    return 0;
}

#endif
