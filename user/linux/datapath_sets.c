/*
 * Interface sets: one for each combination of links and roles in use, shared by its groups.
 *
 * A set's links never change. A set that loses its last group waits out a grace period before its
 * number is used again, so a packet that has just read the number still finds the same links.
 */
#include <uthash.h>
#include <utlist.h>

#include "linux/datapath_private.h"

struct set_key {
    struct linkset tree, members_or_foreign;
    uint32_t is_anycast, anycast_inlet; /* so wide that the key has no padding */
};

struct interface_set {
    struct set_key key;
    uint32_t number;
    size_t references;
    UT_hash_handle hh;
    uint64_t grace_ticket;
    struct interface_set *prev, *next; /* among the retired, oldest first */
};

int sets_open(struct datapath *datapath)
{
    datapath->set_entries = datapath_map_array(datapath->bpf->maps.interface_sets);
    if (!datapath->set_entries)
        return -errno;
    return numbers_init(&datapath->set_numbers, CBT_EMPTY_SET + 1, CBT_MAX_SETS);
}

void sets_close(struct datapath *datapath)
{
    struct interface_set *set, *next, *live = datapath->sets;

    HASH_CLEAR(hh, datapath->sets);
    for (set = live; set; set = next) {
        next = set->hh.next;
        free(set);
    }
    DL_FOREACH_SAFE(datapath->retired_sets, set, next)
        free(set);
    free(datapath->set_numbers.returned);
    if (datapath->set_entries)
        datapath_unmap_array(datapath->bpf->maps.interface_sets, datapath->set_entries);
}

uint32_t set_number(const struct interface_set *set)
{
    return set ? set->number : CBT_EMPTY_SET;
}

const struct linkset *set_tree(const struct interface_set *set)
{
    static const struct linkset empty;

    return set ? &set->key.tree : &empty;
}

static uint32_t smallest_xdp_mtu(const struct datapath *datapath, const struct linkset *tree)
{
    uint32_t smallest = UINT32_MAX;

    linkset_for_each(link, tree) {
        const struct cbt_link *entry = &datapath->links[link].entry;
        uint32_t mtu = entry->datapath == CBT_HOOK_XDP && entry->threshold <= 1 ? entry->mtu : 0;

        if (mtu < smallest)
            smallest = mtu;
    }
    return smallest;
}

static bool has_neighbour(const struct datapath *datapath, const struct linkset *tree)
{
    linkset_for_each(link, tree) {
        if (link_is_neighbour(&datapath->links[link]))
            return true;
    }
    return false;
}

static int fill_devmap(struct datapath *datapath, int fd, const struct linkset *tree)
{
    struct bpf_devmap_val output = {.bpf_prog.fd = PROGRAM_FD(datapath, cbt_xdp_copy)};
    uint32_t slot = 0;

    linkset_for_each(link, tree) {
        output.ifindex = datapath->links[link].entry.ifindex;

        int error = bpf_map_update_elem(fd, &slot, &output, BPF_ANY);

        if (error)
            return datapath_failed(datapath, error, "add an interface to a devmap");
        slot++;
    }
    return 0;
}

/* Until this succeeds, TC sends the packets that need more than one copy. */
static void give_devmap(struct datapath *datapath, const struct interface_set *set)
{
    struct cbt_set *entry = &datapath->set_entries[set->number];
    int fd;

    if (entry->devmap || !entry->xdp_mtu || entry->link_count < 2)
        return;

    unsigned devmap = pool_take_devmap(datapath->pool, entry->link_count, &fd);

    if (devmap && fill_devmap(datapath, fd, &set->key.tree) == 0) {
        __atomic_store_n(&entry->devmap, devmap, __ATOMIC_RELEASE);
        return;
    }
    if (devmap)
        pool_return_devmap(datapath->pool, devmap);
    datapath->sets_lack_devmaps = true;
}

static void take_devmap(struct datapath *datapath, const struct interface_set *set)
{
    struct cbt_set *entry = &datapath->set_entries[set->number];
    unsigned devmap = __atomic_exchange_n(&entry->devmap, CBT_NO_DEVMAP, __ATOMIC_SEQ_CST);

    if (devmap)
        pool_return_devmap(datapath->pool, devmap);
}

static void write_set(struct datapath *datapath, const struct interface_set *set)
{
    struct cbt_set entry = {.xdp_mtu = smallest_xdp_mtu(datapath, &set->key.tree)};

    entry.is_anycast = set->key.is_anycast;
    entry.anycast_inlet = (link_id)set->key.anycast_inlet;
    entry.has_neighbour = has_neighbour(datapath, &set->key.tree);
    memcpy(entry.tree, &set->key.tree, sizeof(entry.tree));
    memcpy(entry.members_or_foreign, &set->key.members_or_foreign, sizeof(entry.tree));
    linkset_for_each(link, &set->key.tree) {
        if (entry.link_count < 2)
            entry.first_links[entry.link_count] = link;
        entry.link_count++;
    }
    datapath->set_entries[set->number] = entry;
    give_devmap(datapath, set);
}

static void reclaim_retired(struct datapath *datapath)
{
    struct interface_set *set;

    while ((set = datapath->retired_sets) &&
           pool_grace_is_over(datapath->pool, set->grace_ticket)) {
        DL_DELETE(datapath->retired_sets, set);
        numbers_return(&datapath->set_numbers, set->number);
        free(set);
    }
}

/* The usual path declines what comes by a foreign link, and so leaves anycast to the full plan. */
static void narrow_to_output(struct set_key *key, const struct forwarding *forwarding)
{
    key->tree = forwarding_outputs(forwarding);
    key->is_anycast = true;
    key->anycast_inlet = forwarding->inlet;
    linkset_for_each(link, &forwarding->tree)
        linkset_add(&key->members_or_foreign, link);
}

int set_acquire(struct datapath *datapath, const struct forwarding *forwarding,
                struct interface_set **result)
{
    struct set_key key = {.tree = forwarding->tree};
    struct interface_set *set;

    for (size_t i = 0; i < CBT_MAX_LINKS / 64; i++)
        key.members_or_foreign.words[i] = (forwarding->members_only.words[i] & key.tree.words[i]) |
                                          (forwarding->foreign.words[i] & ~key.tree.words[i]);
    if (forwarding->is_anycast)
        narrow_to_output(&key, forwarding);

    unsigned hash = datapath_hash(datapath, &key, sizeof(key));

    HASH_FIND_BYHASHVALUE(hh, datapath->sets, &key, sizeof(key), hash, set);
    if (!set) {
        reclaim_retired(datapath);
        set = calloc(1, sizeof(*set));
        if (!set)
            return datapath_failed(datapath, -ENOMEM, "add an interface set");
        if (!numbers_take(&datapath->set_numbers, &set->number)) {
            free(set);
            log_limit_reached(
                &datapath->log_limit,
                "groups already use %d different sets of interfaces, which is the limit",
                CBT_MAX_SETS - 1);
            return -ENOSPC;
        }
        set->key = key;
        HASH_ADD_BYHASHVALUE(hh, datapath->sets, key, sizeof(key), hash, set);
        write_set(datapath, set);
    }
    set->references++;
    *result = set;
    return 0;
}

void set_release(struct datapath *datapath, struct interface_set *set)
{
    if (!set || --set->references > 0)
        return;
    HASH_DEL(datapath->sets, set);
    take_devmap(datapath, set);
    set->grace_ticket = pool_start_grace(datapath->pool);
    DL_APPEND(datapath->retired_sets, set);
}

void sets_follow_link(struct datapath *datapath, link_id link, bool device_changed)
{
    for (struct interface_set *set = datapath->sets; set; set = set->hh.next) {
        if (!linkset_has(&set->key.tree, link))
            continue;

        uint32_t mtu = smallest_xdp_mtu(datapath, &set->key.tree);

        __atomic_store_n(&datapath->set_entries[set->number].xdp_mtu, mtu, __ATOMIC_RELEASE);
        datapath->set_entries[set->number].has_neighbour = has_neighbour(datapath, &set->key.tree);
        if (device_changed || !mtu)
            take_devmap(datapath, set);
        give_devmap(datapath, set);
    }
}

void sets_tick(struct datapath *datapath)
{
    reclaim_retired(datapath);
    if (!datapath->sets_lack_devmaps)
        return;
    datapath->sets_lack_devmaps = false;
    for (struct interface_set *set = datapath->sets; set; set = set->hh.next)
        give_devmap(datapath, set);
}
