/*
 * The forwarding cache. A group has an entry while the protocol forwards for it, or while a socket
 * on this host has joined it, since the programs must then pass its packets up as well.
 */
#include <arpa/inet.h>
#include <stdio.h>
#include <uthash.h>
#include <utlist.h>

#include "linux/datapath_private.h"

/* Each thread has its own network namespace, and /proc/net is the first thread's. */
#define LISTENERS_FILE "/proc/thread-self/net/igmp"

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

    linkset_for_each(link, set_tree(facts->set)) {
        const char *name = datapath->links[link].entry.name;

        if (link == facts->parent) {
            memcpy(entry->parent, name, sizeof(entry->parent));
        } else if (used + 1 + strlen(name) + sizeof(more) <= sizeof(entry->children)) {
            used += (size_t)snprintf(entry->children + used, sizeof(entry->children) - used, "%s%s",
                                     used ? " " : "", name);
        } else if (used < sizeof(entry->children)) {
            memcpy(entry->children + used, more, sizeof(more));
            used = sizeof(entry->children);
        }
    }
}

/* Call after each change to the group's entry, and before its old set is released. */
static void update_shortcut(struct datapath *datapath, const struct cached_group *group,
                            const struct group_facts *facts)
{
    union cbt_claim_ipv4 claim = {.interface_set = set_number(facts->set)};

    memcpy(&claim.group, addr_wire(&group->address), sizeof(claim.group));

    struct cbt_shortcut_ipv4 *shortcut =
        &datapath->shortcuts[cbt_shortcut_place(ntohl(claim.group))];

    if (shortcut->claim.group && shortcut->claim.group != claim.group)
        return;
    if (facts->set && !facts->has_listener)
        shortcut->counter_slot = group->counter_slot;
    else
        claim.word = 0;
    __atomic_store_n(&shortcut->claim.word, claim.word, __ATOMIC_RELEASE);
}

static int write_group(struct datapath *datapath, const struct cached_group *group,
                       const struct group_facts *facts, bool is_new)
{
    struct cbt_group_change_ipv4 change = {0};
    struct cbt_group *entry = &change.value.entry;

    entry->tree = (struct cbt_tree){
        .interface_set = set_number(facts->set),
        .parent_link = facts->parent,
        .is_core = facts->is_core,
        .has_local_listener = facts->has_listener,
    };
    entry->counter_slot = group->counter_slot;
    name_links(datapath, facts, entry);
    memcpy(&change.key, addr_wire(&group->address), sizeof(change.key));
    memcpy(&change.value.core, addr_wire(&facts->core), sizeof(change.value.core));

    int error = is_new
                    ? bpf_map_update_elem(MAP_FD(datapath, groups_ipv4), &change.key, &change.value,
                                          BPF_NOEXIST)
                    : datapath_call(PROGRAM_FD(datapath, cbt_change_ipv4), &change, sizeof(change));

    if (!error)
        update_shortcut(datapath, group, facts);
    return error;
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
        group->facts = *facts;
        error = write_group(datapath, group, facts, true);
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
    if (facts->set || facts->has_listener) {
        int error = write_group(datapath, group, facts, false);

        if (!error)
            group->facts = *facts;
        return error;
    }

    int error = bpf_map_delete_elem(MAP_FD(datapath, groups_ipv4), addr_wire(&group->address));

    if (error && error != -ENOENT)
        return error;
    update_shortcut(datapath, group, facts);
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

    if ((!group && !forwarding) || addr_family(address) != FAMILY_IPV4)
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
        if (linkset_has(set_tree(group->facts.set), link))
            write_group(datapath, group, &group->facts, false);
}

int groups_open(struct datapath *datapath, uint32_t limit)
{
    datapath->shortcuts = datapath_map_array(datapath->bpf->maps.shortcuts_ipv4);
    if (!datapath->shortcuts)
        return -errno;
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
    if (datapath->shortcuts)
        datapath_unmap_array(datapath->bpf->maps.shortcuts_ipv4, datapath->shortcuts);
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

        facts.has_listener = false;
        if (group->listener_scan != datapath->listener_scan &&
            change_group(datapath, group, &facts) == 0)
            *at = next;
        else
            at = &group->next_listened;
    }
}

void datapath_refresh_listeners(struct datapath *datapath)
{
    FILE *file = fopen(LISTENERS_FILE, "re");
    char line[256];

    if (!file) {
        datapath_failed(datapath, -errno, "read " LISTENERS_FILE);
        return;
    }
    datapath->listener_scan++;
    /* A group's line is indented, and starts with the address as it lies in memory, in hex. */
    while (fgets(line, sizeof(line), file)) {
        uint32_t wire = line[0] == '\t' ? (uint32_t)strtoul(line, NULL, 16) : 0;
        struct addr group = addr_from_wire(FAMILY_IPV4, &wire);

        if (addr_is_routable_group(&group))
            note_listener(datapath, &group);
    }
    if (!ferror(file))
        forget_unseen_listeners(datapath);
    datapath->bpf->bss->state.has_local_listeners = datapath->listened_groups != NULL;
    fclose(file);
}
