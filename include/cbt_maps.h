/*
 * The layout of the BPF maps. The names are what `bpftool map dump` shows.
 *
 * A packet costs one lookup by its group. The entry names an interface set, which groups
 * with the same links share and whose links never change. Moving a group to another set is one
 * aligned store, so each packet sees the old tree or the new one, whole.
 */
#ifndef CBT_MAPS_H
#define CBT_MAPS_H

#include <linux/types.h>
#include <stdbool.h>

#include "cbt_counters.h"
#include "cbt_limits.h"
#include "cbt_memory.h"
#include "cbt_wire.h"

#define CBT_LAYOUT_VERSION 1

#define CBT_MAX_SETS 16384
#define CBT_EMPTY_SET 0
/* Each keeps a file descriptor open in the daemon. They are numbered from 1. */
#define CBT_MAX_DEVMAPS 256
#define CBT_NO_DEVMAP 0
#define CBT_MAX_LOCAL_ADDRESSES 16384
#define CBT_MAX_LISTENED_GROUPS 4096
/* Group counters cost memory on every CPU, so they come in blocks, as groups do. */
#define CBT_COUNTER_BLOCK_SIZE 1024
#define CBT_NO_COUNTER_SLOT 0xffffffff
#define CBT_LINK_HINTS 1024
#define CBT_SHORTCUT_BITS_IPV4 17
#define CBT_SHORTCUT_BITS_IPV6 16
#define CBT_NAME_SIZE 16
#define CBT_NO_LINK 0xffff
#define CBT_IPV6_MIN_MTU 1280

/* In the order of `enum family`. */
enum cbt_family {
    CBT_IPV4,
    CBT_IPV6,
    CBT_FAMILIES,
};

/* An address of either family. IPv4 takes the first four bytes. */
struct cbt_ip {
    __u8 address[16];
} __attribute__((aligned(8)));

enum cbt_change {
    CBT_MADE_QDISC = 1,
    CBT_SET_ALLMULTI = 2,
};

/* The argument of the program that renews the lease. */
struct cbt_renewal {
    __u64 jiffies, ends_at_microsecond;
};

struct cbt_state {
    __u64 lease_ends_at_jiffy;
    __u32 layout_version;
    __u32 jiffies_per_second;
    /* By ifindex modulo the size: a guess at the link, which saves a lookup in `link_ids`. */
    __u16 link_hints[CBT_LINK_HINTS];
    __u32 upstream_sets[CBT_FAMILIES]; /* of the upstream link alone, or CBT_EMPTY_SET */
    bool checks_tunnel_sources;
    bool has_had_neighbours;
    bool has_local_listeners[CBT_FAMILIES];
    /* The rest is for the next daemon. */
    __u64 lease_ends_at_microsecond; /* of the monotonic clock */
    __u64 network_namespace;         /* its cookie */
    __u8 changes[CBT_MAX_LINKS];     /* by link: the cbt_change flags to undo when it is given up */
    bool memory_is_incomplete;
};

enum __attribute__((packed)) cbt_hook {
    CBT_HOOK_NONE,
    CBT_HOOK_TC,
    CBT_HOOK_XDP, /* with TC behind it */
};

struct cbt_link_family {
    /* One of the link's prefixes in `on_link_*`, which saves a lookup there. */
    struct cbt_ip subnet, netmask;
    bool is_dr;
    bool has_boundary;
    bool is_upstream;  /* its senders in `on_link_*` are then those to refuse */
    bool is_neighbour; /* it has an entry in `tunnels`, and no device */
};

struct cbt_link {
    __u32 ifindex; /* 0 if the entry is unused, or a neighbour's */
    __u32 mtu;
    __u8 mac[6];
    enum cbt_hook datapath;
    __u8 threshold; /* a packet leaves only if it arrived with a TTL above this */
    struct cbt_link_family families[CBT_FAMILIES];
    char name[CBT_NAME_SIZE];
    bool is_carrier_only;
    bool lacks_egress_filter;
};

struct cbt_set {
    __u16 link_count;
    __u16 first_links[2];
    /* These three follow the state of the links. The rest is fixed while the set is in use. */
    __u16 devmap;
    __u32 xdp_mtu; /* the smallest MTU, or 0 if a link cannot send XDP frames */
    bool has_neighbour;
    /* An anycast set has its output as the tree, and the group's other links as foreign. */
    bool is_anycast;
    __u16 anycast_inlet;
    /* Bitmaps by link. The second means members only on the tree, and foreign off it. */
    __u64 tree[CBT_MAX_LINKS / 64];
    __u64 members_or_foreign[CBT_MAX_LINKS / 64];
};

/* Read and written as one word. */
struct cbt_tree {
    __u32 interface_set;
    __u16 parent_link;
    bool is_core;
    bool has_local_listener;
} __attribute__((aligned(8)));

struct cbt_group {
    struct cbt_tree tree;
    __u32 counter_slot;
    /* For people who read the map. A list that does not fit ends in "...". */
    char parent[CBT_NAME_SIZE];
    char children[60];
};

/*
 * The layouts that differ by family. Each ends in its address, so IPv4's is the start of IPv6's,
 * and the daemon can fill both families' maps from the longer one.
 */
#define CBT_FAMILY_LAYOUTS(family, size) \
    struct cbt_##family {                \
        __u8 address[size];              \
    } __attribute__((aligned(4)));       \
    struct cbt_group_key_##family {      \
        __u8 group[size];                \
    } __attribute__((aligned(4)));       \
    struct cbt_group_##family {          \
        struct cbt_group entry;          \
        struct cbt_##family core;        \
    };                                   \
    struct cbt_on_link_key_##family {    \
        __u32 link_and_prefix_bits;      \
        __u32 link;                      \
        struct cbt_##family prefix;      \
    };                                   \
    struct cbt_prefix_key_##family {     \
        __u32 prefix_length;             \
        struct cbt_##family prefix;      \
    }

CBT_FAMILY_LAYOUTS(ipv4, 4);
CBT_FAMILY_LAYOUTS(ipv6, 16);

/* Read and written as one word, so a packet cannot take another group's set for its own. */
union cbt_claim_ipv4 {
    struct {
        __be32 group; /* 0 if the shortcut is free */
        __u32 interface_set;
    };
    __u64 word;
};

/*
 * A copy of what native forwarding needs from `groups_ipv4`, found without hashing. A group has
 * none if another holds its place, or if it has a local listener.
 */
struct cbt_shortcut_ipv4 {
    union cbt_claim_ipv4 claim;
    __u32 counter_slot;
} __attribute__((aligned(8)));

/* Read and written as one word. */
union cbt_claim_ipv6 {
    struct {
        __u32 interface_set; /* CBT_EMPTY_SET if the shortcut is free */
        __u32 counter_slot;
    };
    __u64 word;
};

/*
 * The group does not fit in the claim. It is written before the claim is, and is not changed until
 * a grace period after the claim ends, so a packet that has read a claim finds that claim's group.
 */
struct cbt_shortcut_ipv6 {
    union cbt_claim_ipv6 claim;
    struct cbt_ip group;
};

/* Takes the XOR of the group's words, in host order. Neighbouring groups get different places. */
static inline __u32 cbt_shortcut_place(__u32 digest, unsigned bits)
{
    return (digest ^ digest >> bits) % (1U << bits);
}

/* The argument of the programs that change a group in place. */
struct cbt_group_change {
    struct cbt_group_ipv6 value;
    struct cbt_ip group;
};

/* The value in `on_link_*`. Senders are unicast and groups are not, so one map holds both. */
enum __attribute__((packed)) cbt_prefix_use {
    CBT_PREFIX_SENDERS = 1,
    CBT_PREFIX_BOUNDARY,
};

/* The first hop of a tunnel. */
struct cbt_path {
    __u32 digest;  /* of the mapping, so that a new one inherits no check */
    __u32 number;  /* its place in `next_hop_checks` */
    __u32 ifindex; /* 0 if there is no route */
    __u32 mtu;     /* 0 for the interface's */
    __u8 next_hop[16];
    bool next_hop_is_ipv6; /* otherwise it is the first four bytes */
    bool is_local;         /* the far end is this router */
    bool uses_data_header; /* otherwise IP-in-IP */
};

/* Each CPU has its own, so that packets write nothing that another CPU reads. */
struct cbt_next_hop_check {
    __u64 trusted_until_jiffy;
    __u32 path_digest;
};

/* To a core or to a neighbour. */
struct cbt_tunnel {
    struct cbt_path path;
    __u32 core_digest; /* for cbt_hash() */
    struct cbt_ip remote, source;
    struct cbt_ip core; /* in a core's tunnel; `remote` is that, or a neighbour on the way */
};

/* One value, so that a packet sees a range's old cores or its new ones and never a mixture. */
struct cbt_range {
    struct cbt_ip hash_mask;
    __u32 core_count;
    struct cbt_tunnel cores[CBT_MAX_RANGE_CORES]; /* the greatest address first */
};

/* Asks the daemon for a Packet Too Big, which quotes all that fits (RFC 4443 section 3.2). */
struct cbt_too_big {
    __u32 mtu;
    __u8 packet[CBT_IPV6_MIN_MTU - 48];
};

struct cbt_traffic {
    __u64 packets, bytes;
};

struct cbt_link_counters {
    struct cbt_traffic in_by_xdp, in_by_tc, out;
};

/* One CPU's, in one value, so that one lookup serves both the arrival link and the output. */
struct cbt_link_totals {
    struct cbt_link_counters links[CBT_MAX_LINKS];
};

struct cbt_control_counters {
#define X(NAME, name, number, bytes, addresses) __u64 name;
    CBT_MESSAGES(X)
#undef X
};

struct cbt_counters {
#define X(NAME, name, help) __u64 name;
    CBT_COUNTERS(X)
#undef X
};

#endif
