/* The links: their entries, their prefixes and their programs. */
#include <net/if_arp.h>
#include <stdio.h>

#include "linux/datapath_private.h"

struct on_link_row {
    struct cbt_on_link_key_ipv6 key;
    enum cbt_prefix_use value;
};

const char *datapath_mode_name(enum datapath_mode mode)
{
    if (mode == DATAPATH_AUTO)
        return "auto";
    return mode == DATAPATH_XDP ? "xdp" : "tc";
}

void link_write(struct datapath *datapath, uint32_t id)
{
    store_words(&datapath->bpf->bss->links[id], &datapath->links[id].entry,
                sizeof(struct cbt_link));
}

void stop_xdp_output(struct datapath *datapath, struct attached_link *link)
{
    link_id id = (link_id)(link - datapath->links);

    if (link->entry.datapath != CBT_HOOK_XDP)
        return;
    link->entry.datapath = CBT_HOOK_TC;
    link_write(datapath, id);
    sets_follow_link(datapath, id, false);
}

/* Returns how many rows it wrote. */
static size_t describe_prefixes(link_id id, enum family family, enum cbt_prefix_use use,
                                const struct prefix *prefixes, size_t count,
                                struct on_link_row *rows)
{
    static const struct prefix link_local = {{{0xfe, 0x80}}, 10};
    size_t used = 0;

    for (const struct prefix *prefix = prefixes; count-- > 0; prefix++) {
        /* Link-local senders are never forwarded, and would waste the place of the first subnet. */
        if (addr_family(&prefix->addr) != family || prefix_contains(&link_local, &prefix->addr))
            continue;
        rows[used].key.link_and_prefix_bits = 32U + prefix->length;
        rows[used].key.link = id;
        store_network(&rows[used].key.prefix, prefix);
        rows[used++].value = use;
    }
    return used;
}

int link_set_prefixes(struct datapath *datapath, link_id id, enum family family,
                      const struct datapath_link *config)
{
    struct attached_link *link = &datapath->links[id];
    struct cbt_link_family *entry = &link->entry.families[family];
    struct on_link_row *rows =
        calloc(config->on_link_count + config->boundary_count + 1, sizeof(*rows));

    if (!rows)
        return -ENOMEM;

    size_t senders = describe_prefixes(id, family, CBT_PREFIX_SENDERS, config->on_link,
                                       config->on_link_count, rows);
    size_t used = senders + describe_prefixes(id, family, CBT_PREFIX_BOUNDARY, config->boundaries,
                                              config->boundary_count, rows + senders);

    entry->has_boundary = used > senders;
    entry->is_upstream = config->is_upstream;
    entry->subnet = entry->netmask = (struct cbt_ip){0};
    /* The fast path takes the first subnet's packets without looking for a boundary. */
    if (senders && !entry->has_boundary && !entry->is_upstream) {
        memcpy(&entry->subnet, &rows[0].key.prefix, sizeof(entry->subnet));
        entry->netmask = mask_of(rows[0].key.link_and_prefix_bits - 32);
    }
    return map_rows_replace(&link->on_link[family], datapath->families[family].on_link_fd,
                            LAYOUT_OF(on_link_row), rows, used);
}

/* The device's own all-multicast flag outlives the daemon, unlike a socket's hold on it. */
static void hear_all_groups(struct datapath *datapath, uint32_t id, bool is_wanted)
{
    uint32_t ifindex = datapath->links[id].entry.ifindex;
    uint8_t *changes = &datapath->bpf->bss->state.changes[id];

    if (is_wanted && set_allmulti(ifindex, true))
        *changes |= CBT_SET_ALLMULTI;
    if (!is_wanted && *changes & CBT_SET_ALLMULTI) {
        set_allmulti(ifindex, false);
        *changes &= ~CBT_SET_ALLMULTI;
    }
}

static int hook_link(struct datapath *datapath, uint32_t id)
{
    struct attached_link *link = &datapath->links[id];
    uint8_t *changes = &datapath->bpf->bss->state.changes[id];
    int error = attach_tc(datapath, link);

    link->made_qdisc |= *changes & CBT_MADE_QDISC;
    if (link->made_qdisc)
        *changes |= CBT_MADE_QDISC;
    /* Behind another filter, ours might never see a neighbour's copy. */
    link->entry.lacks_egress_filter = link->egress_priority != 1;
    if (!error)
        hear_all_groups(datapath, id, !link->entry.is_carrier_only);
    return error;
}

int link_take_over(struct datapath *datapath, link_id id)
{
    struct attached_link *link = &datapath->links[id];
    int error = hook_link(datapath, id);

    if (error)
        return error;
    link->entry.datapath = choose_xdp(datapath, link, link->kind) ? CBT_HOOK_XDP : CBT_HOOK_TC;
    link_write(datapath, id);
    sets_follow_link(datapath, id, false);
    return 0;
}

void link_release(struct datapath *datapath, link_id id)
{
    for_each_routed_family(family, datapath)
        free(datapath->links[id].on_link[family].rows);
}

/* Makes the link known by its ifindex, and starts TC on it. */
static int start_link(struct datapath *datapath, uint32_t id)
{
    struct attached_link *link = &datapath->links[id];
    uint32_t ifindex = link->entry.ifindex;
    int error = bpf_map_update_elem(MAP_FD(datapath, link_ids), &ifindex, &id, BPF_ANY);

    if (error)
        return datapath_failed(datapath, error, "add an interface");
    clear_link_counters(datapath, id);
    datapath->bpf->bss->state.link_hints[ifindex % CBT_LINK_HINTS] = (uint16_t)id;
    link->entry.datapath = CBT_HOOK_TC;
    link->entry.lacks_egress_filter = datapath_former_ifindex(datapath, (link_id)id) != ifindex;
    return datapath->predecessor ? 0 : hook_link(datapath, id);
}

/* Chained datagrams keep their own IP headers, and a program can reach only the first. */
static void check_chaining(struct attached_link *link)
{
    bool chains = device_has_feature(link->entry.name, "rx-gro-list");

    if (chains && !link->chains_datagrams)
        log_warning("%s: with rx-gro-list, merged datagrams are forwarded with their TTL unchanged "
                    "and cannot be tunnelled; turn it off with ethtool -K",
                    link->entry.name);
    link->chains_datagrams = chains;
}

int datapath_set_link(struct datapath *datapath, link_id id, const struct datapath_link *config)
{
    struct attached_link *link = &datapath->links[id];
    struct cbt_link *entry = &link->entry;
    const struct cbt_link before = *entry;
    bool is_ethernet = config->hardware_type == ARPHRD_ETHER;
    bool is_new = before.ifindex != config->ifindex || link->is_ethernet != is_ethernet;
    bool strips_tags = !(config->kind && config->kind[0]) && strips_vlan_tags(config->name);
    bool needs_choice = is_new || link->wanted != config->wanted || before.mtu != config->mtu ||
                        link->strips_tags != strips_tags;

    if (is_new)
        datapath_remove_link(datapath, id);
    link->is_ethernet = is_ethernet;
    link->wanted = config->wanted;
    link->strips_tags = strips_tags;
    entry->ifindex = config->ifindex;
    entry->mtu = config->mtu;
    entry->threshold = config->threshold;
    entry->is_carrier_only = config->is_carrier_only;
    memcpy(entry->mac, config->mac, sizeof(entry->mac));
    snprintf(entry->name, sizeof(entry->name), "%s", config->name);
    check_chaining(link);

    int error = 0;

    for_each_routed_family(family, datapath) {
        entry->families[family].is_dr = before.families[family].is_dr && !config->is_carrier_only;
        error = link_set_prefixes(datapath, id, family, config) ?: error;
    }
    if (error)
        datapath_failed(datapath, error, "store an interface's prefixes");
    if (!error && is_new)
        error = start_link(datapath, id);
    if (error && is_new) {
        datapath_remove_link(datapath, id);
        return error;
    }
    if (before.is_carrier_only != entry->is_carrier_only && !datapath->predecessor)
        hear_all_groups(datapath, id, !entry->is_carrier_only);
    snprintf(link->kind, sizeof(link->kind), "%s", config->kind ?: "");
    if (needs_choice && !datapath->predecessor)
        entry->datapath = choose_xdp(datapath, link, config->kind) ? CBT_HOOK_XDP : CBT_HOOK_TC;
    link_write(datapath, id);
    if (needs_choice || before.threshold != entry->threshold)
        sets_follow_link(datapath, id, is_new);
    if (before.ifindex && strcmp(before.name, entry->name) != 0)
        groups_follow_rename(datapath, id);
    return error;
}

static void unhook_link(struct datapath *datapath, link_id id)
{
    struct attached_link *link = &datapath->links[id];
    uint32_t ifindex = link->entry.ifindex;

    link->entry.lacks_egress_filter = true;
    link_write(datapath, id);
    if (link->entry.datapath == CBT_HOOK_XDP) {
        stop_xdp_output(datapath, link);
        detach_xdp(ifindex);
    }
    detach_tc(link);
    hear_all_groups(datapath, id, false);
    datapath->bpf->bss->state.changes[id] = 0;
    bpf_map_delete_elem(MAP_FD(datapath, link_ids), &ifindex);
}

void datapath_remove_link(struct datapath *datapath, link_id id)
{
    struct attached_link *link = &datapath->links[id];

    if (link_is_neighbour(link))
        neighbour_forget(datapath, id);
    else if (link->entry.ifindex)
        unhook_link(datapath, id);
    else
        return;
    for_each_routed_family(family, datapath)
        map_rows_replace(&link->on_link[family], datapath->families[family].on_link_fd,
                         LAYOUT_OF(on_link_row), NULL, 0);
    *link = (struct attached_link){0};
    sets_follow_link(datapath, id, true);
    link_write(datapath, id);
}

struct datapath_choice datapath_link_choice(const struct datapath *datapath, link_id id)
{
    const struct attached_link *link = &datapath->links[id];

    if (link_is_neighbour(link))
        return neighbour_choice(datapath, id);
    if (!link->entry.ifindex)
        return (struct datapath_choice){DATAPATH_AUTO, "not attached"};
    return (struct datapath_choice){
        link->entry.datapath == CBT_HOOK_XDP ? DATAPATH_XDP : DATAPATH_TC, link->reason};
}

int datapath_set_dr(struct datapath *datapath, link_id id, enum family family, bool is_dr)
{
    struct cbt_link *entry = &datapath->links[id].entry;

    if (!entry->ifindex || entry->is_carrier_only)
        return 0;
    entry->families[family].is_dr = is_dr;
    link_write(datapath, id);
    return 0;
}
