/* What the files behind datapath.h share. */
#ifndef LINUX_DATAPATH_PRIVATE_H
#define LINUX_DATAPATH_PRIVATE_H

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <sodium.h>
#include <stdlib.h>

#include "cbt_maps.h"
#include "linux/clock.h"
#include "linux/datapath.h"
#include "linux/datapath_pool.h"
#include "linux/log.h"
#include "linux/map_rows.h"
#include "linux/privileged.h"

#include "cbt.skel.h"

#define MAP_FD(datapath, name) bpf_map__fd((datapath)->bpf->maps.name)
#define PROGRAM_FD(datapath, name) bpf_program__fd((datapath)->bpf->progs.name)

/* Rows have IPv6's key in both families, and the kernel reads as much of it as the map's takes. */
#define LAYOUT_OF(row) ((struct row_layout){offsetof(struct row, value), sizeof(struct row)})

enum {
    REASON_SIZE = 160,
    TC_HANDLE = 0xcb7,
    /* Filters of different kinds cannot share a priority, so the first that will do is taken. */
    TC_LAST_PRIORITY = 16,
};

struct attached_link {
    struct cbt_link entry; /* as it is in the map */
    bool is_ethernet;
    enum datapath_mode wanted;
    unsigned tc_priority;     /* 0 if there is no filter */
    unsigned egress_priority; /* likewise */
    bool made_qdisc;
    bool chains_datagrams;
    bool strips_tags;         /* known of hardware only */
    char kind[CBT_NAME_SIZE]; /* kept for the take-over */
    char reason[REASON_SIZE];
    struct map_rows on_link[FAMILY_COUNT];
    struct datapath_neighbour neighbour; /* as last set, less its boundaries */
};

static inline bool link_is_neighbour(const struct attached_link *link)
{
    return link->entry.families[FAMILY_IPV4].is_neighbour ||
           link->entry.families[FAMILY_IPV6].is_neighbour;
}

/* Hands out the numbers below a limit, reusing old ones before it takes new ones. */
struct numbers {
    uint32_t *returned;
    uint32_t returned_count, next, limit;
};

struct interface_set;
struct cached_group;
struct predecessor;
struct too_big;
struct narrow_path;

/* What each address family has of its own. */
struct family_plane {
    bool is_routed;
    int groups_fd, listeners_fd, on_link_fd, cores_fd, local_fd, tunnel_sources_fd;
    int neighbours_fd, change_program_fd;
    struct interface_set *upstream_set;
    struct map_rows cores, local_addresses, tunnel_sources;
};

#define for_each_routed_family(family, datapath)                      \
    for (enum family family = 0; (family) < FAMILY_COUNT; (family)++) \
        if ((datapath)->families[family].is_routed)

struct datapath {
    struct cbt_bpf *bpf;
    char *pin_dir;                   /* NULL if nothing is pinned */
    int pin_dir_fd;                  /* holds the lock */
    struct predecessor *predecessor; /* whose programs still forward, or NULL */
    struct pool *pool;
    uint8_t hash_key[crypto_shorthash_KEYBYTES];
    struct log_limit log_limit;

    struct attached_link links[CBT_MAX_LINKS];
    struct cbt_link_totals *link_totals; /* the map itself, by CPU */
    struct family_plane families[FAMILY_COUNT];
    struct datapath_core *cores; /* as last set */
    size_t core_count;
    struct narrow_path *narrow_paths;
    struct too_big *too_big; /* NULL if IPv6 is not routed */

    struct cbt_set *set_entries; /* the map itself */
    struct interface_set *sets, *retired_sets;
    struct numbers set_numbers;
    bool lacks_dispatcher; /* libxdp had to attach the XDP program on its own */
    bool sets_lack_devmaps;

    struct cached_group *groups, *listened_groups;
    struct cbt_shortcut_ipv4 *shortcuts_ipv4; /* the map itself, once the family has had a group */
    struct cbt_shortcut_ipv6 *shortcuts_ipv6; /* likewise */
    uint64_t *shortcut_tickets; /* by IPv6 place: the grace period that began when it was freed */
    struct numbers counter_slots;
    unsigned listener_scan, ticks;
};

/* datapath.c */
int numbers_init(struct numbers *numbers, uint32_t first, uint32_t limit);
bool numbers_take(struct numbers *numbers, uint32_t *number);
void numbers_return(struct numbers *numbers, uint32_t number);
/* For uthash. Keyed, because other machines choose the groups and so the sets. */
unsigned datapath_hash(const struct datapath *datapath, const void *key, size_t size);
/* Logs a failure to `action` under a rate limit, and returns `error`. */
int datapath_failed(struct datapath *datapath, int error, const char *action);
/* Maps all of an array into memory. NULL, with errno set, on failure. */
void *datapath_map_array(const struct bpf_map *map);
void datapath_unmap_array(const struct bpf_map *map, void *entries);
/* Writes to a mapped entry word by word, so that a packet never reads half of a field. */
void store_words(void *shared, const void *value, size_t size);
/* Runs one of the programs that serve the daemon. */
int datapath_call(int program_fd, const void *argument, size_t size);
/* An unloaded copy of the programs that shares the running maps, or NULL with errno set. */
struct cbt_bpf *datapath_open_copy(const struct datapath *datapath);

int renew_lease(int program_fd, const struct cbt_state *state, unsigned milliseconds);

/* datapath_families.c */
/* Before loading: sizes each family's maps, and leaves out what a skipped one would cost. */
int families_prepare(struct cbt_bpf *bpf, const bool skips[FAMILY_COUNT], uint32_t max_groups);
/* The part of that which a copy of the programs needs. */
void families_skip_code(struct cbt_bpf *bpf, const bool skips[FAMILY_COUNT]);
void families_open(struct datapath *datapath);
void families_close(struct datapath *datapath);
/* Writes an address's 4 or 16 bytes to the start of a map's field. */
void store_address(void *field, const struct addr *address);
/* The same, with the host bits cleared. */
void store_network(void *field, const struct prefix *prefix);
/* The first `bits` of an address of either family. */
struct cbt_ip mask_of(unsigned bits);
uint32_t digest_of(const struct addr *address);

/* datapath_shortcuts.c */
/* Call after each change to the group's entry, and before its old set is released. */
void shortcut_update(struct datapath *datapath, const struct addr *group, uint32_t set_number,
                     uint32_t counter_slot);
uint32_t shortcut_place(const struct addr *group);
void shortcuts_close(struct datapath *datapath);

/* datapath_neighbours.c */
/* Stops taking its tunnels. */
void neighbour_forget(struct datapath *datapath, link_id id);
struct datapath_choice neighbour_choice(const struct datapath *datapath, link_id id);
bool neighbours_have_tunnel(const struct datapath *datapath, const struct addr *source,
                            const struct addr *remote);
void neighbours_follow_mtus(struct datapath *datapath);

/* datapath_tunnels.c */
/* Fills in a zeroed tunnel. `number` is its place in `next_hop_checks`. */
void describe_tunnel(const struct datapath *datapath, const struct datapath_neighbour *far_end,
                     uint32_t number, struct cbt_tunnel *tunnel);
/* Takes a router's word for a tunnel's MTU. False if no tunnel has those ends. */
bool tunnels_learn_mtu(struct datapath *datapath, const struct addr *source,
                       const struct addr *remote, unsigned mtu);
void tunnels_forget_mtus(struct datapath *datapath, usec_t now);
void tunnels_close(struct datapath *datapath);

/* datapath_too_big.c */
int too_big_open(struct datapath *datapath);
void too_big_close(struct datapath *datapath);
void too_big_add_counts(const struct datapath *datapath, uint64_t counters[CBT_COUNTER_COUNT]);

/* datapath_pins.c */
/* Locks the folder, and adopts or clears what is in it. */
int pins_open(struct datapath *datapath, const struct datapath_options *options);
int pins_publish(struct datapath *datapath);
void pins_remove(const char *folder);
void pins_close(struct datapath *datapath);
void predecessor_renew(const struct predecessor *old, unsigned milliseconds);
uint64_t network_namespace_cookie(void);

/* datapath_links.c */
void link_write(struct datapath *datapath, uint32_t id);
int link_set_prefixes(struct datapath *datapath, link_id id, enum family family,
                      const struct datapath_link *config);
int link_take_over(struct datapath *datapath, link_id id);
/* Frees the link's memory, and changes nothing in the kernel. */
void link_release(struct datapath *datapath, link_id id);

/* datapath_attach.c */
/* Removes any daemon's programs from a device, and undoes those cbt_change flags. */
void detach_leftovers(unsigned ifindex, unsigned changes);
/* Returns whether it changed the device's flag. */
bool set_allmulti(unsigned ifindex, bool on);
int attach_tc(struct datapath *datapath, struct attached_link *link);
void detach_tc(struct attached_link *link);
/* Attaches or detaches XDP as the link allows, and writes down why. Returns whether it is on. */
bool choose_xdp(struct datapath *datapath, struct attached_link *link, const char *kind);
void detach_xdp(unsigned ifindex);
bool ask_ethtool(const char *name, void *command);
bool device_has_feature(const char *device, const char *feature);
bool strips_vlan_tags(const char *name);
void allow_xdp_tasks(struct datapath *datapath);

/* datapath_links.c */
/* Call before detaching: many drivers send XDP frames only while they have a program. */
void stop_xdp_output(struct datapath *datapath, struct attached_link *link);

/* datapath_egress.c: after the ingress filter is attached, and before it is detached. */
void attach_egress(struct datapath *datapath, struct attached_link *link);
void detach_egress(struct attached_link *link);

/* datapath_sets.c */
int sets_open(struct datapath *datapath);
void sets_close(struct datapath *datapath);
/* Takes a reference to the set with these links and roles. */
int set_acquire(struct datapath *datapath, const struct forwarding *forwarding,
                struct interface_set **result);
/* Call once no map entry names it. NULL stands for the empty set here and below. */
void set_release(struct datapath *datapath, struct interface_set *set);
uint32_t set_number(const struct interface_set *set);
const struct linkset *set_tree(const struct interface_set *set);
/* The link's device, MTU or datapath has changed. */
void sets_follow_link(struct datapath *datapath, link_id link, bool device_changed);
void sets_tick(struct datapath *datapath);

/* datapath_groups.c */
int groups_open(struct datapath *datapath, uint32_t limit);
void groups_close(struct datapath *datapath);
void groups_follow_rename(struct datapath *datapath, link_id link);
bool group_counter_slot(struct datapath *datapath, const struct addr *address, uint32_t *slot);

/* datapath_counters.c */
int counters_open(struct datapath *datapath);
void counters_close(struct datapath *datapath);
void clear_link_counters(struct datapath *datapath, link_id link);
/* Zeroes one element of a per-CPU array on every CPU. */
int clear_counters(int map_fd, uint32_t index, size_t size);

#endif
