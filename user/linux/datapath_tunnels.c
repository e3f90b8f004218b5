/* What tunnels need: the way to each core, this host's addresses, and who may send to them. */
#include <utlist.h>

#include "linux/datapath_private.h"

/* RFC 8201 section 4. */
#define LEARNED_MTU_LIFE (600 * SECOND)

/* The way to a tunnel's far end, where a router on it has reported an MTU. */
struct narrow_path {
    struct addr remote;
    unsigned mtu;
    usec_t until;
    struct narrow_path *next;
};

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

static struct narrow_path *find_narrow_path(const struct datapath *datapath,
                                            const struct addr *remote)
{
    struct narrow_path *path = datapath->narrow_paths;

    while (path && !addr_equal(&path->remote, remote))
        path = path->next;
    return path;
}

void describe_tunnel(const struct datapath *datapath, const struct datapath_neighbour *far_end,
                     uint32_t number, struct cbt_tunnel *tunnel)
{
    const struct narrow_path *narrow = find_narrow_path(datapath, &far_end->address);
    struct cbt_path *path = &tunnel->path;

    store_address(&tunnel->remote, &far_end->address);
    if (!far_end->ifindex)
        return;
    store_address(&tunnel->source, &far_end->source);
    path->ifindex = far_end->ifindex;
    path->mtu =
        narrow && (!far_end->mtu || narrow->mtu < far_end->mtu) ? narrow->mtu : far_end->mtu;
    path->next_hop_is_ipv6 = addr_family(&far_end->next_hop) == FAMILY_IPV6;
    store_address(path->next_hop, &far_end->next_hop);
    path->uses_data_header = far_end->encapsulation == ENCAP_CBT;
    path->digest = datapath_hash(datapath, tunnel, sizeof(*tunnel));
    path->number = number;
}

static const struct addr *far_end_of(const struct datapath_core *core)
{
    return core->has_neighbour ? &core->neighbour : &core->core;
}

static void describe_core(const struct datapath *datapath, const struct datapath_core *core,
                          size_t number, struct cbt_tunnel *tunnel)
{
    const struct datapath_neighbour far_end = {
        .address = *far_end_of(core),
        .source = core->source,
        .next_hop = core->next_hop,
        .ifindex = core->is_local ? 0 : core->ifindex,
        .mtu = core->mtu,
        .encapsulation = core->encapsulation,
    };

    describe_tunnel(datapath, &far_end, number % CBT_MAX_MAPPINGS_IN_USE, tunnel);
    store_address(&tunnel->core, &core->core);
    tunnel->core_digest = digest_of(&core->core);
    tunnel->path.is_local = core->is_local;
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
        if (taken < CBT_MAX_RANGE_CORES)
            describe_core(datapath, &cores[taken], first_number + taken,
                          &row->value.cores[row->value.core_count++]);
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

static int write_cores(struct datapath *datapath)
{
    int error = 0;

    for_each_routed_family(family, datapath)
        error = set_cores(datapath, family, datapath->cores, datapath->core_count) ?: error;
    return error ? datapath_failed(datapath, error, "store the core mappings") : 0;
}

int datapath_set_cores(struct datapath *datapath, const struct datapath_core *cores, size_t count)
{
    struct datapath_core *copy = reallocarray(datapath->cores, count + 1, sizeof(*copy));

    if (!copy)
        return datapath_failed(datapath, -ENOMEM, "store the core mappings");
    for (size_t i = 0; i < count; i++)
        copy[i] = cores[i];
    datapath->cores = copy;
    datapath->core_count = count;
    return write_cores(datapath);
}

static bool has_tunnel(const struct datapath *datapath, const struct addr *source,
                       const struct addr *remote)
{
    for (size_t i = 0; i < datapath->core_count; i++) {
        const struct datapath_core *each = &datapath->cores[i];

        if (!each->is_local && addr_equal(far_end_of(each), remote) &&
            addr_equal(&each->source, source))
            return true;
    }
    return neighbours_have_tunnel(datapath, source, remote);
}

static void follow_mtus(struct datapath *datapath)
{
    write_cores(datapath);
    neighbours_follow_mtus(datapath);
}

/* RFC 8201 section 4: a report only ever lowers the MTU. */
bool tunnels_learn_mtu(struct datapath *datapath, const struct addr *source,
                       const struct addr *remote, unsigned mtu)
{
    struct narrow_path *path = find_narrow_path(datapath, remote);

    if (!has_tunnel(datapath, source, remote))
        return false;
    if (path && path->mtu <= mtu)
        return true;
    if (!path) {
        path = malloc(sizeof(*path));
        if (!path)
            return true;
        LL_PREPEND(datapath->narrow_paths, path);
    }
    *path = (struct narrow_path){*remote, mtu, clock_now() + LEARNED_MTU_LIFE, path->next};
    follow_mtus(datapath);
    return true;
}

/* Returns whether any was due. */
static bool free_narrow_paths(struct datapath *datapath, usec_t now)
{
    bool has_freed = false;

    for (struct narrow_path **at = &datapath->narrow_paths, *path; (path = *at);) {
        if (path->until > now) {
            at = &path->next;
            continue;
        }
        *at = path->next;
        free(path);
        has_freed = true;
    }
    return has_freed;
}

void tunnels_forget_mtus(struct datapath *datapath, usec_t now)
{
    if (free_narrow_paths(datapath, now))
        follow_mtus(datapath);
}

void tunnels_close(struct datapath *datapath)
{
    free_narrow_paths(datapath, NEVER);
    free(datapath->cores);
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
