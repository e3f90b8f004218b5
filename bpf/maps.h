/* The maps, lookups and counting that do not depend on the address family. */
#ifndef BPF_MAPS_H
#define BPF_MAPS_H

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "cbt_decide.h"
#include "cbt_maps.h"

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

#define NEXT_HOP_TRUST_SECONDS 15

#define MAP_OF(kind, key_type, value_type, entries, flags) \
    struct {                                               \
        __uint(type, BPF_MAP_TYPE_##kind);                 \
        __type(key, key_type);                             \
        __type(value, value_type);                         \
        __uint(max_entries, entries);                      \
        __uint(map_flags, flags);                          \
    }
#define ARRAY_OF(kind, value_type, entries) MAP_OF(kind, __u32, value_type, entries, 0)
/* Takes memory only for the entries that it holds. */
#define TABLE_OF(kind, key_type, value_type, entries) \
    MAP_OF(kind, key_type, value_type, entries, BPF_F_NO_PREALLOC)
/* The loader supplies the inner map's description. */
#define ARRAY_OF_MAPS(entries) ARRAY_OF(ARRAY_OF_MAPS, __u32, entries)

/* The families are compiled apart and then linked. What they share is defined along with IPv4. */
#if IP_VERSION == 4
#define SHARED
#else
#define SHARED extern
#endif

/* The verifier knows these, and leaves out a skipped family's code. */
SHARED const volatile bool skips_family[CBT_FAMILIES];

/* Global variables need no lookup. */
SHARED struct cbt_state state;
SHARED struct cbt_link links[CBT_MAX_LINKS];
SHARED struct cbt_tunnel tunnels[CBT_MAX_LINKS]; /* of the links that are neighbours */

/* The loader sizes these two. */
SHARED ARRAY_OF_MAPS(1) group_counters SEC(".maps");
/* By CPU. From a per-CPU array the daemon could read one link only by copying them all. */
SHARED MAP_OF(ARRAY, __u32, struct cbt_link_totals, 1, BPF_F_MMAPABLE)
link_counters SEC(".maps");

SHARED MAP_OF(ARRAY, __u32, struct cbt_set, CBT_MAX_SETS, BPF_F_MMAPABLE)
interface_sets SEC(".maps");
SHARED ARRAY_OF_MAPS(CBT_MAX_DEVMAPS + 1) devmaps SEC(".maps");
SHARED TABLE_OF(HASH, __u32, __u32, CBT_MAX_LINKS)
link_ids SEC(".maps");

SHARED ARRAY_OF(PERCPU_ARRAY, struct cbt_next_hop_check,
                CBT_MAX_MAPPINGS_IN_USE + CBT_MAX_LINKS) next_hop_checks SEC(".maps");

SHARED ARRAY_OF(PERCPU_ARRAY, struct cbt_control_counters, CBT_MAX_LINKS)
link_control SEC(".maps");
SHARED ARRAY_OF(PERCPU_ARRAY, struct cbt_counters, 1) counters SEC(".maps");

CBT_INLINE void *element(void *map, __u32 index)
{
    return bpf_map_lookup_elem(map, &index);
}

/* Every link's number is in range. This shows the verifier as much, without a branch. */
CBT_INLINE __u64 bounded(__u64 link)
{
    asm("" : "+r"(link));
    return link % CBT_MAX_LINKS;
}

CBT_INLINE const struct cbt_link *link_at(__u32 id)
{
    const struct cbt_link *link = &links[bounded(id)];

    /* Keeps the compiler from working the address out again for each field. */
    asm("" : "+r"(link));
    return link;
}

CBT_INLINE const struct cbt_tunnel *tunnel_at(__u32 id)
{
    return &tunnels[bounded(id)];
}

/* Right unless two interfaces share a hint, which the link's ifindex shows. */
CBT_INLINE __u32 guess_link(__u32 ifindex)
{
    return state.link_hints[ifindex % CBT_LINK_HINTS];
}

CBT_INLINE const struct cbt_link *find_link(__u32 ifindex, __u32 *id)
{
    *id = guess_link(ifindex);

    const struct cbt_link *link = link_at(*id);

    if (likely(link->ifindex == ifindex))
        return link;

    __u32 *found = element(&link_ids, ifindex);

    if (!found)
        return NULL;
    *id = *found;
    return link_at(*id);
}

CBT_INLINE bool lease_holds(void)
{
    return bpf_jiffies64() < state.lease_ends_at_jiffy;
}

/*
 * The kernel checks a neighbour only when it sends to it, which XDP never makes it do. So every so
 * often a tunnel's packet goes by TC, and a next hop that has changed its address is found again.
 */
CBT_INLINE bool check_holds(const struct cbt_next_hop_check *check, const struct cbt_path *path)
{
    return check->path_digest == path->digest && bpf_jiffies64() < check->trusted_until_jiffy;
}

CBT_INLINE bool next_hop_is_trusted(const struct cbt_path *path)
{
    const struct cbt_next_hop_check *check = element(&next_hop_checks, path->number);

    return check && check_holds(check, path);
}

CBT_INLINE void note_next_hop_checked(const struct cbt_path *path)
{
    struct cbt_next_hop_check *check = element(&next_hop_checks, path->number);

    if (!check || check_holds(check, path))
        return;
    check->path_digest = path->digest;
    check->trusted_until_jiffy =
        bpf_jiffies64() + (__u64)NEXT_HOP_TRUST_SECONDS * state.jiffies_per_second;
}

CBT_INLINE bool has_link(const __u64 *bitmap, __u32 link)
{
    return bitmap[link / 64 % (CBT_MAX_LINKS / 64)] >> link % 64 & 1;
}

/* Adds to one field of a struct of counters. */
CBT_INLINE void add_to_field(__u64 *fields, __u64 field_count, __u64 index, __u32 amount)
{
    /* Keeps the compiler from testing one register and indexing with another. */
    asm volatile("" : "+r"(index));
    if (fields && index < field_count)
        fields[index] += amount;
}

CBT_INLINE void count(enum cbt_counter counter, __u32 packets)
{
    add_to_field(element(&counters, 0), CBT_COUNTER_COUNT, counter, packets);
}

CBT_INLINE void count_control(__u32 link, __u32 type)
{
    add_to_field(element(&link_control, link), CBT_TYPE_COUNT, type, 1);
}

CBT_INLINE struct cbt_traffic one_packet(__u32 length)
{
    return (struct cbt_traffic){.packets = 1, .bytes = length};
}

CBT_INLINE void add_traffic(struct cbt_traffic *total, struct cbt_traffic traffic)
{
    total->packets += traffic.packets;
    total->bytes += traffic.bytes;
}

CBT_INLINE struct cbt_link_totals *this_cpus_link_totals(void)
{
    return element(&link_counters, bpf_get_smp_processor_id());
}

CBT_INLINE void count_in(__u32 link, enum cbt_hook hook, struct cbt_traffic traffic)
{
    struct cbt_link_totals *totals = this_cpus_link_totals();

    if (!totals)
        return;

    struct cbt_link_counters *in = &totals->links[bounded(link)];

    add_traffic(hook == CBT_HOOK_XDP ? &in->in_by_xdp : &in->in_by_tc, traffic);
}

CBT_INLINE void count_out(__u32 link, struct cbt_traffic traffic)
{
    struct cbt_link_totals *totals = this_cpus_link_totals();

    if (totals)
        add_traffic(&totals->links[bounded(link)].out, traffic);
}

CBT_INLINE void count_in_and_out(__u32 in, enum cbt_hook hook, __u32 out,
                                 struct cbt_traffic traffic)
{
    struct cbt_link_totals *totals = this_cpus_link_totals();

    if (!totals)
        return;

    struct cbt_link_counters *arrival = &totals->links[bounded(in)];

    add_traffic(hook == CBT_HOOK_XDP ? &arrival->in_by_xdp : &arrival->in_by_tc, traffic);
    add_traffic(&totals->links[bounded(out)].out, traffic);
}

CBT_INLINE void count_group(__u32 slot, struct cbt_traffic traffic)
{
    void *block = element(&group_counters, slot / CBT_COUNTER_BLOCK_SIZE);

    if (!block)
        return;

    struct cbt_traffic *total = element(block, slot % CBT_COUNTER_BLOCK_SIZE);

    if (total)
        add_traffic(total, traffic);
}

#endif
