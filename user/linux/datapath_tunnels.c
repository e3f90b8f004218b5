/* What tunnels need: the way to each core, this host's addresses, and who may send to them. */
#include "linux/datapath_private.h"

struct core_row {
    struct cbt_prefix_key_ipv6 key;
    struct cbt_range value;
};

struct source_row {
    struct cbt_prefix_key_ipv6 key;
    bool value;
};

struct address_row {
    struct cbt_ipv6 key;
    bool value;
};

static void describe_core(const struct datapath_core *core, struct cbt_core *value)
{
    struct cbt_path *path = &value->path;

    store_address(&value->core, &core->core);
    value->core_digest = digest_of(&core->core);
    path->is_local = core->is_local;
    if (core->is_local || !core->ifindex)
        return;
    store_address(&value->source, &core->source);
    path->ifindex = core->ifindex;
    path->mtu = core->mtu;
    path->next_hop_is_ipv6 = addr_family(&core->next_hop) == FAMILY_IPV6;
    store_address(path->next_hop, &core->next_hop);
}

/* Takes the cores of the first range, and returns how many that is. */
static size_t describe_range(struct datapath *datapath, const struct datapath_core *cores,
                             size_t count, size_t first_number, struct core_row *row)
{
    size_t taken = 0;

    row->key.prefix_length = cores->groups.length;
    store_network(&row->key.prefix, &cores->groups);
    row->value.hash_mask = mask_of(cores->hash_mask_length);
    for (; taken < count && prefix_equal(&cores[taken].groups, &cores->groups); taken++) {
        if (taken >= CBT_MAX_RANGE_CORES)
            continue;

        struct cbt_core *value = &row->value.cores[row->value.core_count++];

        describe_core(&cores[taken], value);
        value->path.digest = datapath_hash(datapath, value, sizeof(*value));
        value->path.number = (first_number + taken) % CBT_MAX_MAPPINGS_IN_USE;
    }
    return taken;
}

static int set_cores(struct datapath *datapath, enum family family,
                     const struct datapath_core *cores, size_t count)
{
    struct family_plane *plane = &datapath->families[family];
    struct core_row *rows = calloc(count + 1, sizeof(*rows));
    size_t used = 0;

    if (!rows)
        return -ENOMEM;
    for (size_t at = 0; at < count;) {
        if (addr_family(&cores[at].core) == family)
            at += describe_range(datapath, &cores[at], count - at, at, &rows[used++]);
        else
            at++;
    }
    return map_rows_replace(&plane->cores, plane->cores_fd, LAYOUT_OF(core_row), rows, used);
}

int datapath_set_cores(struct datapath *datapath, const struct datapath_core *cores, size_t count)
{
    int error = 0;

    for_each_routed_family(family, datapath)
        error = set_cores(datapath, family, cores, count) ?: error;
    return error ? datapath_failed(datapath, error, "store the core mappings") : 0;
}

static int set_local_addresses(struct family_plane *plane, enum family family,
                               const struct addr *addresses, size_t count)
{
    struct address_row *rows = calloc(count + 1, sizeof(*rows));
    size_t used = 0;

    if (!rows)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        /* No packet from a link may be addressed to loopback (RFC 1122 section 3.2.1.3). */
        if (addr_family(&addresses[i]) != family || !addr_is_unicast(&addresses[i]))
            continue;
        store_address(&rows[used].key, &addresses[i]);
        rows[used++].value = true;
    }
    return map_rows_replace(&plane->local_addresses, plane->local_fd, LAYOUT_OF(address_row), rows,
                            used);
}

int datapath_set_local_addresses(struct datapath *datapath, const struct addr *addresses,
                                 size_t count)
{
    int error = 0;

    for_each_routed_family(family, datapath)
        error = set_local_addresses(&datapath->families[family], family, addresses, count) ?: error;
    return error ? datapath_failed(datapath, error, "store this host's addresses") : 0;
}

static int set_tunnel_sources(struct family_plane *plane, enum family family,
                              const struct prefix *sources, size_t count)
{
    struct source_row *rows = calloc(count + 1, sizeof(*rows));
    size_t used = 0;

    if (!rows)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        if (addr_family(&sources[i].addr) != family)
            continue;
        rows[used].key.prefix_length = sources[i].length;
        store_network(&rows[used].key.prefix, &sources[i]);
        rows[used++].value = true;
    }
    return map_rows_replace(&plane->tunnel_sources, plane->tunnel_sources_fd, LAYOUT_OF(source_row),
                            rows, used);
}

int datapath_set_tunnel_sources(struct datapath *datapath, const struct prefix *sources,
                                size_t count)
{
    bool *checks = &datapath->bpf->bss->state.checks_tunnel_sources;
    int error = 0;

    /* The check ends before the list empties, and starts once it is filled. */
    if (count == 0)
        *checks = false;
    for_each_routed_family(family, datapath)
        error = set_tunnel_sources(&datapath->families[family], family, sources, count) ?: error;
    *checks = count > 0;
    return error ? datapath_failed(datapath, error, "store the tunnel sources") : 0;
}
