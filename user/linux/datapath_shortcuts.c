/*
 * The arrays in which the programs find a group without hashing. Only a group with a tree and no
 * local listener has a place, and only if no other holds it. Any other is found by hashing.
 */
#include "linux/datapath_private.h"

uint32_t shortcut_place(const struct addr *group)
{
    return cbt_shortcut_place(digest_of(group), addr_family(group) == FAMILY_IPV4
                                                    ? CBT_SHORTCUT_BITS_IPV4
                                                    : CBT_SHORTCUT_BITS_IPV6);
}

static void update_ipv4(struct datapath *datapath, const struct addr *group, uint32_t set_number,
                        uint32_t counter_slot)
{
    if (!datapath->shortcuts_ipv4)
        datapath->shortcuts_ipv4 = datapath_map_array(datapath->bpf->maps.shortcuts_ipv4);
    if (!datapath->shortcuts_ipv4)
        return;

    struct cbt_shortcut_ipv4 *shortcut = &datapath->shortcuts_ipv4[shortcut_place(group)];
    union cbt_claim_ipv4 claim = {.interface_set = set_number};

    store_address(&claim.group, group);
    if (shortcut->claim.group && shortcut->claim.group != claim.group)
        return;
    if (set_number == CBT_EMPTY_SET)
        claim.word = 0;
    else
        shortcut->counter_slot = counter_slot;
    __atomic_store_n(&shortcut->claim.word, claim.word, __ATOMIC_RELEASE);
}

static void update_ipv6(struct datapath *datapath, const struct addr *group, uint32_t set_number,
                        uint32_t counter_slot)
{
    if (!datapath->shortcuts_ipv6)
        datapath->shortcuts_ipv6 = datapath_map_array(datapath->bpf->maps.shortcuts_ipv6);
    if (!datapath->shortcut_tickets)
        datapath->shortcut_tickets = calloc(1U << CBT_SHORTCUT_BITS_IPV6, sizeof(uint64_t));
    if (!datapath->shortcuts_ipv6 || !datapath->shortcut_tickets)
        return;

    uint32_t place = shortcut_place(group);
    struct cbt_shortcut_ipv6 *shortcut = &datapath->shortcuts_ipv6[place];
    uint64_t *ticket = &datapath->shortcut_tickets[place];
    union cbt_claim_ipv6 claim = {.interface_set = set_number, .counter_slot = counter_slot};
    bool is_held = shortcut->claim.interface_set != CBT_EMPTY_SET;

    if (memcmp(&shortcut->group, group, sizeof(shortcut->group)) != 0) {
        if (is_held || set_number == CBT_EMPTY_SET || !pool_grace_is_over(datapath->pool, *ticket))
            return;
        store_address(&shortcut->group, group);
    }
    __atomic_store_n(&shortcut->claim.word, claim.word, __ATOMIC_RELEASE);
    if (is_held && set_number == CBT_EMPTY_SET)
        *ticket = pool_start_grace(datapath->pool);
}

void shortcut_update(struct datapath *datapath, const struct addr *group, uint32_t set_number,
                     uint32_t counter_slot)
{
    if (addr_family(group) == FAMILY_IPV4)
        update_ipv4(datapath, group, set_number, counter_slot);
    else
        update_ipv6(datapath, group, set_number, counter_slot);
}

void shortcuts_close(struct datapath *datapath)
{
    if (datapath->shortcuts_ipv4)
        datapath_unmap_array(datapath->bpf->maps.shortcuts_ipv4, datapath->shortcuts_ipv4);
    if (datapath->shortcuts_ipv6)
        datapath_unmap_array(datapath->bpf->maps.shortcuts_ipv6, datapath->shortcuts_ipv6);
    free(datapath->shortcut_tickets);
}
