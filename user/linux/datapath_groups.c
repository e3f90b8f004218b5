/*
 * The forwarding cache. A group has an entry while the protocol forwards for it. Groups that a
 * socket on this host has joined are noted too, since the programs must pass their packets up.
 */
#include <stdio.h>
#include <uthash.h>
#include <utlist.h>

#include "linux/datapath_private.h"

struct group_facts {
    struct interface_set *set; /* NULL if it is here for a listener alone */
    struct addr core;
    link_id parent;
    bool is_core, has_listener;
};

struct cached_group {
    struct addr address;
    struct group_facts facts;
    uint32_t counter_slot;
    unsigned listener_scan; /* the last one that saw a listener */
    struct cached_group *next_listened;
    UT_hash_handle hh;
};

static struct cached_group *find_group(struct datapath *datapath, const struct addr *address)
{
    unsigned hash = datapath_hash(datapath, address, sizeof(*address));
    struct cached_group *group;

    HASH_FIND_BYHASHVALUE(hh, datapath->groups, address, sizeof(*address), hash, group);
    return group;
}

static void name_links(const struct datapath *datapath, const struct group_facts *facts,
                       struct cbt_group *entry)
{
    static const char more[] = " ...";
    size_t used = 0;

    if (facts->parent != LINK_NONE)
        memcpy(entry->parent, datapath->links[facts->parent].entry.name, sizeof(entry->parent));
    linkset_for_each(link, set_tree(facts->set)) {
        const char *name = datapath->links[link].entry.name;

        if (link == facts->parent)
            continue;
        if (used + 1 + strlen(name) + sizeof(more) <= sizeof(entry->children)) {
            used += (size_t)snprintf(entry->children + used, sizeof(entry->children) - used, "%s%s",
                                     used ? " " : "", name);
        } else if (used < sizeof(entry->children)) {
            memcpy(entry->children + used, more, sizeof(more));
            used = sizeof(entry->children);
        }
    }
}

static const struct family_plane *plane_of(const struct datapath *datapath,
                                           const struct addr *address)
{
    return &datapath->families[addr_family(address)];
}

static int write_group(struct datapath *datapath, const struct cached_group *group,
                       const struct group_facts *facts)
{
    const struct family_plane *plane = plane_of(datapath, &group->address);
    struct cbt_group_change change = {0};
    struct cbt_group *entry = &change.value.entry;

    entry->tree = (struct cbt_tree){
        .interface_set = set_number(facts->set),
        .parent_link = facts->parent,
        .is_core = facts->is_core,
        .has_local_listener = facts->has_listener,
    };
    entry->counter_slot = group->counter_slot;
    name_links(datapath, facts, entry);
    store_address(&change.group, &group->address);
    store_address(&change.value.core, &facts->core);
    return group->facts.set
               ? datapath_call(plane->change_program_fd, &change, sizeof(change))
               : bpf_map_update_elem(plane->groups_fd, &change.group, &change.value, BPF_NOEXIST);
}

/* Makes the maps follow the facts. On failure they and the group stay as they were. */
static int apply_facts(struct datapath *datapath, struct cached_group *group,
                       const struct group_facts *facts)
{
    const struct addr *address = &group->address;

    if (facts->set || group->facts.set) {
        int error = facts->set ? write_group(datapath, group, facts)
                               : bpf_map_delete_elem(plane_of(datapath, address)->groups_fd,
                                                     addr_wire(address));

        if (error && (facts->set || error != -ENOENT))
            return error;
        shortcut_update(datapath, address, set_number(facts->has_listener ? NULL : facts->set),
                        group->counter_slot);
    }
    group->facts = *facts;
    return 0;
}

static int take_counter_slot(struct datapath *datapath, uint32_t *slot)
{
    bool was_used = datapath->counter_slots.returned_count > 0;

    if (!numbers_take(&datapath->counter_slots, slot))
        return -E2BIG;

    int block = pool_counter_block(datapath->pool, *slot);

    if (was_used && block >= 0)
        clear_counters(block, *slot % CBT_COUNTER_BLOCK_SIZE, sizeof(struct cbt_traffic));
    return 0;
}

static int add_group(struct datapath *datapath, const struct addr *address,
                     const struct group_facts *facts)
{
    struct cached_group *group = calloc(1, sizeof(*group));
    int error = group ? take_counter_slot(datapath, &group->counter_slot) : -ENOMEM;

    if (!error) {
        group->address = *address;
        error = apply_facts(datapath, group, facts);
        if (error)
            numbers_return(&datapath->counter_slots, group->counter_slot);
    }
    if (error) {
        free(group);
        return error;
    }

    unsigned hash = datapath_hash(datapath, address, sizeof(*address));

    HASH_ADD_BYHASHVALUE(hh, datapath->groups, address, sizeof(*address), hash, group);
    return 0;
}

/* Frees the group if nothing needs it any more. */
static int change_group(struct datapath *datapath, struct cached_group *group,
                        const struct group_facts *facts)
{
    int error = apply_facts(datapath, group, facts);

    if (error || facts->set || facts->has_listener)
        return error;
    numbers_return(&datapath->counter_slots, group->counter_slot);
    HASH_DEL(datapath->groups, group);
    free(group);
    return 0;
}

int datapath_set_group(struct datapath *datapath, const struct addr *address,
                       const struct forwarding *forwarding)
{
    struct cached_group *group = find_group(datapath, address);
    struct interface_set *old_set = group ? group->facts.set : NULL;
    struct group_facts facts = {
        .parent = LINK_NONE,
        .has_listener = group && group->facts.has_listener,
    };
    int error;

    if ((!group && !forwarding) || !plane_of(datapath, address)->is_routed)
        return 0;
    if (forwarding) {
        error = set_acquire(datapath, forwarding, &facts.set);
        if (error)
            return error;
        facts.core = forwarding->core;
        facts.parent = forwarding->parent;
        facts.is_core = forwarding->is_core;
    }
    error = group ? change_group(datapath, group, &facts) : add_group(datapath, address, &facts);
    set_release(datapath, error ? facts.set : old_set);
    return error ? datapath_failed(datapath, error, "update the forwarding cache") : 0;
}

bool group_counter_slot(struct datapath *datapath, const struct addr *address, uint32_t *slot)
{
    const struct cached_group *group = find_group(datapath, address);

    if (!group || !group->facts.set)
        return false;
    *slot = group->counter_slot;
    return true;
}

void groups_follow_rename(struct datapath *datapath, link_id link)
{
    for (struct cached_group *group = datapath->groups; group; group = group->hh.next)
        if (linkset_has(set_tree(group->facts.set), link) || link == group->facts.parent)
            write_group(datapath, group, &group->facts);
}

int groups_open(struct datapath *datapath, uint32_t limit)
{
    return numbers_init(&datapath->counter_slots, 0, limit);
}

void groups_close(struct datapath *datapath)
{
    struct cached_group *group = datapath->groups, *next;

    HASH_CLEAR(hh, datapath->groups);
    for (; group; group = next) {
        next = group->hh.next;
        free(group);
    }
    free(datapath->counter_slots.returned);
    shortcuts_close(datapath);
}

/* Local listeners. */

static void note_listener(struct datapath *datapath, const struct addr *address)
{
    struct cached_group *group = find_group(datapath, address);
    struct group_facts facts = group ? group->facts : (struct group_facts){.parent = LINK_NONE};

    if (!facts.has_listener) {
        facts.has_listener = true;

        int error =
            group ? change_group(datapath, group, &facts) : add_group(datapath, address, &facts);

        if (error) {
            datapath_failed(datapath, error, "note a group that this host has joined");
            return;
        }
        error = bpf_map_update_elem(plane_of(datapath, address)->listeners_fd, addr_wire(address),
                                    &facts.has_listener, BPF_ANY);
        if (error)
            datapath_failed(datapath, error, "list a group that this host has joined");
        group = find_group(datapath, address);
        LL_PREPEND2(datapath->listened_groups, group, next_listened);
    }
    group->listener_scan = datapath->listener_scan;
}

static void forget_unseen_listeners(struct datapath *datapath)
{
    for (struct cached_group **at = &datapath->listened_groups, *group; (group = *at);) {
        struct cached_group *next = group->next_listened;
        struct group_facts facts = group->facts;
        struct addr address = group->address;

        facts.has_listener = false;
        if (group->listener_scan != datapath->listener_scan &&
            change_group(datapath, group, &facts) == 0) {
            bpf_map_delete_elem(plane_of(datapath, &address)->listeners_fd, addr_wire(&address));
            *at = next;
        } else {
            at = &group->next_listened;
        }
    }
}

/* A group's line is indented, and starts with the address as it lies in memory, in hex. */
static struct addr parse_igmp_line(const char *line)
{
    uint32_t wire = line[0] == '\t' ? (uint32_t)strtoul(line, NULL, 16) : 0;

    return addr_from_wire(FAMILY_IPV4, &wire);
}

/* The address follows the interface's number and name, in hex. */
static struct addr parse_igmp6_line(const char *line)
{
    struct addr group = addr_any(FAMILY_IPV6);
    char hex[2 * sizeof(group) + 1];

    if (sscanf(line, "%*s %*s %32s", hex) == 1)
        sodium_hex2bin(group.bytes, sizeof(group), hex, strlen(hex), NULL, NULL, NULL);
    return group;
}

/* Returns whether it read them all. */
static bool scan_listeners(struct datapath *datapath, enum family family)
{
    /* Each thread has its own network namespace, and /proc/net is the first thread's. */
    FILE *file = fopen(
        family == FAMILY_IPV4 ? "/proc/thread-self/net/igmp" : "/proc/thread-self/net/igmp6", "re");
    char line[256];

    if (!file && family == FAMILY_IPV6 && errno == ENOENT)
        return true; /* the kernel has no IPv6 */
    if (!file) {
        datapath_failed(datapath, -errno, "read this host's groups in /proc/thread-self/net");
        return false;
    }
    while (fgets(line, sizeof(line), file)) {
        struct addr group = family == FAMILY_IPV4 ? parse_igmp_line(line) : parse_igmp6_line(line);

        if (addr_is_routable_group(&group))
            note_listener(datapath, &group);
    }

    bool is_complete = !ferror(file);

    fclose(file);
    return is_complete;
}

void datapath_refresh_listeners(struct datapath *datapath)
{
    bool is_complete = true, has_any[FAMILY_COUNT] = {false};

    datapath->listener_scan++;
    for_each_routed_family(family, datapath)
        is_complete &= scan_listeners(datapath, family);
    if (is_complete)
        forget_unseen_listeners(datapath);
    for (struct cached_group *group = datapath->listened_groups; group;
         group = group->next_listened)
        has_any[addr_family(&group->address)] = true;
    memcpy(datapath->bpf->bss->state.has_local_listeners, has_any, sizeof(has_any));
}
