/*
 * What the protocol writes down for the daemon that follows it: the rows of the `memory` map.
 *
 * Only what neighbours rely on is kept, and most timers start afresh. Addresses of both families
 * take 16 bytes, IPv4 in its mapped form. Times are microseconds of the monotonic clock. A reader
 * skips kinds that it does not know, so adding one needs no new layout version.
 */
#ifndef CBT_MEMORY_H
#define CBT_MEMORY_H

#include <linux/types.h>
#include <stdbool.h>

struct cbt_address {
    __u8 bytes[16];
};

/* In the order in which they are restored. */
enum __attribute__((packed)) cbt_memory_kind {
    CBT_MEMORY_LINK,
    CBT_MEMORY_QUERIER,
    CBT_MEMORY_MEMBER,
    CBT_MEMORY_TREE,
    CBT_MEMORY_CHILD,
    CBT_MEMORY_CLAIM,
    CBT_MEMORY_PROBE, /* read before all others; `group` is the core */
    CBT_MEMORY_BSR,   /* this and the next come first, as the trees depend on them */
    CBT_MEMORY_LEARNED_CORE,
    CBT_MEMORY_ANYCAST, /* `link` is the group's output; no value */
    CBT_MEMORY_BORDER,
    CBT_MEMORY_KINDS,
};

struct cbt_memory_key {
    struct cbt_address group; /* zero for a link, a querier or the BSR; a learned core itself */
    __u16 link;               /* of a tree, the parent link; at the core, none */
    enum cbt_memory_kind kind;
    __u8 family;
    __u8 neighbour[4]; /* a link's kind; a child's address or a core's range, digested to fit */
};

/* With 48 bytes here, the kernel fits a row in 128. */
union cbt_memory_value {
    struct {
        struct cbt_address address, dr, peer;
    } link; /* `dr` is the link's own address if this router has the role */
    struct {
        struct cbt_address address;
        __u64 older_until[2];
        __u32 interval_ms, response_ms, robustness;
    } querier;
    struct {
        struct cbt_address reporter;
        __u64 since, heard, older_until;
        bool no_leaves, several_hosts, in_doubt;
    } member;
    struct {
        struct cbt_address core, parent;
        struct cbt_address joined_through; /* the next hop, or the group of a multicast join */
    } tree;
    struct {
        struct cbt_address address;
        __u32 first_joiner;
        bool in_doubt, is_several;
    } child;
    struct {
        struct cbt_address claimant;
        bool yielded;
    } claim;
    struct {
        __u64 alive_since;
        bool is_dead, is_held_down, first_life;
    } probe;
    struct {
        struct cbt_address address;
        __u8 priority, hash_mask_length;
        bool elected;
    } bsr;
    struct {
        struct cbt_address groups;
        __u16 holdtime; /* seconds */
        __u8 length, priority, hash_mask_length;
    } learned;
    struct {
        struct cbt_address querier;
        __u64 querier_until, older_until[2];
        __u8 robustness;
    } border;
};

struct cbt_memory {
    struct cbt_memory_key key;
    union cbt_memory_value value;
};

#endif
