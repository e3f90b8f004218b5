/* The maps that say where the router stands: its links, its addresses, and the way to each core. */
#include <net/if_arp.h>
#include <stdio.h>

#include "cbt_hash.h"
#include "linux/datapath_private.h"

struct on_link_row {
    struct cbt_on_link_key_ipv4 key;
    enum cbt_prefix_use value;
};

struct core_row {
    struct cbt_range_key_ipv4 key;
    struct cbt_range_ipv4 value;
};

struct source_row {
    struct cbt_source_key_ipv4 key;
    bool value;
};

struct address_row {
    struct cbt_ipv4 key;
    bool value;
};

#define LAYOUT_OF(row) ((struct row_layout){offsetof(struct row, value), sizeof(struct row)})

static struct cbt_ipv4 to_ipv4(const struct addr *addr)
{
    struct cbt_ipv4 ipv4;

    memcpy(&ipv4, addr_wire(addr), sizeof(ipv4));
    return ipv4;
}

static struct cbt_ipv4 network_of(const struct prefix *prefix)
{
    struct prefix network = prefix_of(&prefix->addr, prefix->length);

    return to_ipv4(&network.addr);
}

const char *datapath_mode_name(enum datapath_mode mode)
{
    if (mode == DATAPATH_AUTO)
        return "auto";
    return mode == DATAPATH_XDP ? "xdp" : "tc";
}

/* Word by word, so that a packet never reads half of a field. */
static void write_link(struct datapath *datapath, uint32_t id)
{
    uint32_t words[sizeof(struct cbt_link) / sizeof(uint32_t)];
    uint32_t *shared = &datapath->bpf->bss->links[id].ifindex;

    memcpy(words, &datapath->links[id].entry, sizeof(words));
    for (size_t i = 0; i < sizeof(words) / sizeof(words[0]); i++)
        __atomic_store_n(&shared[i], words[i], __ATOMIC_RELEASE);
}

void stop_xdp_output(struct datapath *datapath, struct attached_link *link)
{
    link_id id = (link_id)(link - datapath->links);

    if (link->entry.datapath != CBT_HOOK_XDP)
        return;
    link->entry.datapath = CBT_HOOK_TC;
    write_link(datapath, id);
    sets_follow_link(datapath, id, false);
}

/* Returns how many rows it wrote. */
static size_t describe_prefixes(link_id id, enum cbt_prefix_use use, const struct prefix *prefixes,
                                size_t count, struct on_link_row *rows)
{
    size_t used = 0;

    for (const struct prefix *prefix = prefixes; count-- > 0; prefix++) {
        if (addr_family(&prefix->addr) != FAMILY_IPV4)
            continue;
        rows[used].key =
            (struct cbt_on_link_key_ipv4){32U + prefix->length, id, network_of(prefix)};
        rows[used++].value = use;
    }
    return used;
}

static int set_on_link(struct datapath *datapath, link_id id, const struct datapath_link *config)
{
    struct attached_link *link = &datapath->links[id];
    struct on_link_row *rows =
        calloc(config->on_link_count + config->boundary_count + 1, sizeof(*rows));

    if (!rows)
        return -ENOMEM;

    size_t senders =
        describe_prefixes(id, CBT_PREFIX_SENDERS, config->on_link, config->on_link_count, rows);
    size_t used = senders + describe_prefixes(id, CBT_PREFIX_BOUNDARY, config->boundaries,
                                              config->boundary_count, rows + senders);

    link->entry.has_boundary = used > senders;
    link->entry.subnet = link->entry.netmask = (struct cbt_ipv4){0};
    /* The fast path takes the first subnet's packets without looking for a boundary. */
    if (senders && !link->entry.has_boundary) {
        link->entry.subnet = rows[0].key.prefix;
        link->entry.netmask = network_of(&(struct prefix){
            addr_ipv4(UINT32_MAX), (uint8_t)(rows[0].key.link_and_prefix_bits - 32)});
    }
    return map_rows_replace(&link->on_link, MAP_FD(datapath, on_link_ipv4), LAYOUT_OF(on_link_row),
                            rows, used);
}

/* The device's own all-multicast flag outlives the daemon, unlike a socket's hold on it. */
static int hook_link(struct datapath *datapath, uint32_t id)
{
    struct attached_link *link = &datapath->links[id];
    uint8_t *changes = &datapath->bpf->bss->state.changes[id];
    int error = attach_tc(datapath, link);

    link->made_qdisc |= *changes & CBT_MADE_QDISC;
    if (link->made_qdisc)
        *changes |= CBT_MADE_QDISC;
    if (!error && set_allmulti(link->entry.ifindex, true))
        *changes |= CBT_SET_ALLMULTI;
    return error;
}

int link_take_over(struct datapath *datapath, link_id id)
{
    struct attached_link *link = &datapath->links[id];
    int error = hook_link(datapath, id);

    if (error)
        return error;
    link->entry.datapath = choose_xdp(datapath, link, link->kind) ? CBT_HOOK_XDP : CBT_HOOK_TC;
    write_link(datapath, id);
    sets_follow_link(datapath, id, false);
    return 0;
}

void link_release(struct datapath *datapath, link_id id)
{
    free(datapath->links[id].on_link.rows);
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
    entry->is_ipv4_dr = before.is_ipv4_dr;
    memcpy(entry->mac, config->mac, sizeof(entry->mac));
    snprintf(entry->name, sizeof(entry->name), "%s", config->name);
    check_chaining(link);

    int error = set_on_link(datapath, id, config);

    if (error)
        datapath_failed(datapath, error, "store an interface's prefixes");
    if (!error && is_new)
        error = start_link(datapath, id);
    if (error && is_new) {
        datapath_remove_link(datapath, id);
        return error;
    }
    snprintf(link->kind, sizeof(link->kind), "%s", config->kind ?: "");
    if (needs_choice && !datapath->predecessor)
        entry->datapath = choose_xdp(datapath, link, config->kind) ? CBT_HOOK_XDP : CBT_HOOK_TC;
    write_link(datapath, id);
    if (needs_choice || before.threshold != entry->threshold)
        sets_follow_link(datapath, id, is_new);
    if (before.ifindex && strcmp(before.name, entry->name) != 0)
        groups_follow_rename(datapath, id);
    return error;
}

void datapath_remove_link(struct datapath *datapath, link_id id)
{
    struct attached_link *link = &datapath->links[id];
    uint32_t ifindex = link->entry.ifindex;

    if (!ifindex)
        return;
    if (link->entry.datapath == CBT_HOOK_XDP) {
        stop_xdp_output(datapath, link);
        detach_xdp(ifindex);
    }
    detach_tc(link);
    if (datapath->bpf->bss->state.changes[id] & CBT_SET_ALLMULTI)
        set_allmulti(ifindex, false);
    datapath->bpf->bss->state.changes[id] = 0;
    bpf_map_delete_elem(MAP_FD(datapath, link_ids), &ifindex);
    map_rows_replace(&link->on_link, MAP_FD(datapath, on_link_ipv4), LAYOUT_OF(on_link_row), NULL,
                     0);
    *link = (struct attached_link){0};
    sets_follow_link(datapath, id, true);
    write_link(datapath, id);
}

struct datapath_choice datapath_link_choice(const struct datapath *datapath, link_id id)
{
    const struct attached_link *link = &datapath->links[id];

    if (!link->entry.ifindex)
        return (struct datapath_choice){DATAPATH_AUTO, "not attached"};
    return (struct datapath_choice){
        link->entry.datapath == CBT_HOOK_XDP ? DATAPATH_XDP : DATAPATH_TC, link->reason};
}

int datapath_set_dr(struct datapath *datapath, link_id id, enum family family, bool is_dr)
{
    struct cbt_link *entry = &datapath->links[id].entry;

    if (family != FAMILY_IPV4 || !entry->ifindex)
        return 0;
    entry->is_ipv4_dr = is_dr;
    write_link(datapath, id);
    return 0;
}

static void describe_core(const struct datapath_core *core, struct cbt_core_ipv4 *value)
{
    struct cbt_path *path = &value->path;
    enum family hop_family = addr_family(&core->next_hop);

    value->core = to_ipv4(&core->core);
    path->is_local = core->is_local;
    if (core->is_local || !core->ifindex)
        return;
    value->source = to_ipv4(&core->source);
    path->ifindex = core->ifindex;
    path->mtu = core->mtu;
    path->next_hop_is_ipv6 = hop_family == FAMILY_IPV6;
    memcpy(path->next_hop, addr_wire(&core->next_hop), family_addr_size(hop_family));
}

/* Takes the cores of the first range, and returns how many that is. */
static size_t describe_range(struct datapath *datapath, const struct datapath_core *cores,
                             size_t count, size_t first_number, struct core_row *row)
{
    size_t taken = 0;

    row->key = (struct cbt_range_key_ipv4){cores->groups.length, network_of(&cores->groups)};
    row->value.hash_mask = cbt_hash_mask(cores->hash_mask_length);
    for (; taken < count && prefix_equal(&cores[taken].groups, &cores->groups); taken++) {
        if (taken >= CBT_MAX_RANGE_CORES)
            continue;

        struct cbt_core_ipv4 *value = &row->value.cores[row->value.core_count++];

        describe_core(&cores[taken], value);
        value->path.digest = datapath_hash(datapath, value, sizeof(*value));
        value->path.number = (first_number + taken) % CBT_MAX_MAPPINGS_IN_USE;
    }
    return taken;
}

int datapath_set_cores(struct datapath *datapath, const struct datapath_core *cores, size_t count)
{
    struct core_row *rows = calloc(count + 1, sizeof(*rows));
    size_t used = 0;
    int error = -ENOMEM;

    if (rows) {
        for (size_t at = 0; at < count;) {
            if (addr_family(&cores[at].core) == FAMILY_IPV4)
                at += describe_range(datapath, &cores[at], count - at, at, &rows[used++]);
            else
                at++;
        }
        error = map_rows_replace(&datapath->cores, MAP_FD(datapath, cores_ipv4),
                                 LAYOUT_OF(core_row), rows, used);
    }
    return error ? datapath_failed(datapath, error, "store the core mappings") : 0;
}

int datapath_set_local_addresses(struct datapath *datapath, const struct addr *addresses,
                                 size_t count)
{
    struct address_row *rows = calloc(count + 1, sizeof(*rows));
    size_t used = 0;
    int error = -ENOMEM;

    if (rows) {
        for (size_t i = 0; i < count; i++) {
            /* No packet from a link may be addressed to loopback (RFC 1122 section 3.2.1.3). */
            if (addr_family(&addresses[i]) != FAMILY_IPV4 || !addr_is_unicast(&addresses[i]))
                continue;
            rows[used].key = to_ipv4(&addresses[i]);
            rows[used++].value = true;
        }
        error = map_rows_replace(&datapath->local_addresses, MAP_FD(datapath, local_ipv4),
                                 LAYOUT_OF(address_row), rows, used);
    }
    return error ? datapath_failed(datapath, error, "store this host's addresses") : 0;
}

int datapath_set_tunnel_sources(struct datapath *datapath, const struct prefix *sources,
                                size_t count)
{
    struct source_row *rows = calloc(count + 1, sizeof(*rows));
    bool *checks = &datapath->bpf->bss->state.checks_tunnel_sources;
    size_t used = 0;
    int error = -ENOMEM;

    /* The check ends before the list empties, and starts once it is filled. */
    if (count == 0)
        *checks = false;
    if (rows) {
        for (size_t i = 0; i < count; i++) {
            if (addr_family(&sources[i].addr) != FAMILY_IPV4)
                continue;
            rows[used].key =
                (struct cbt_source_key_ipv4){sources[i].length, to_ipv4(&sources[i].addr)};
            rows[used++].value = true;
        }
        error = map_rows_replace(&datapath->tunnel_sources, MAP_FD(datapath, tunnel_sources_ipv4),
                                 LAYOUT_OF(source_row), rows, used);
    }
    *checks = count > 0;
    return error ? datapath_failed(datapath, error, "store the tunnel sources") : 0;
}
