/* Which maps and code belong to each address family, and how addresses lie in the maps. */
#include <arpa/inet.h>
#include <bpf/btf.h>
#include <unistd.h>

#include "cbt_hash.h"
#include "linux/datapath_private.h"

_Static_assert((int)FAMILY_IPV4 == CBT_IPV4 && (int)FAMILY_IPV6 == CBT_IPV6, "one order for both");

/* Their names end in the family's. */
static bool is_skipped(const char *name, const bool skips[FAMILY_COUNT])
{
    const char *ending = strrchr(name, '_');

    for (enum family family = 0; ending && family < FAMILY_COUNT; family++)
        if (strcmp(ending + 1, family_name(family)) == 0)
            return skips[family];
    return false;
}

/* Linux 6.1 verifies a global function even if nothing can reach it, but not a static one. */
void families_skip_code(struct cbt_bpf *bpf, const bool skips[FAMILY_COUNT])
{
    const struct btf *btf = bpf_object__btf(bpf->obj);
    struct bpf_program *program;

    memcpy((void *)bpf->rodata->skips_family, skips, sizeof(bpf->rodata->skips_family));
    for (uint32_t id = 1; id < btf__type_cnt(btf); id++) {
        struct btf_type *type = (struct btf_type *)btf__type_by_id(btf, id);

        if (btf_is_func(type) && is_skipped(btf__name_by_offset(btf, type->name_off), skips))
            type->info = BTF_KIND_FUNC << 24 | BTF_FUNC_STATIC;
    }
    bpf_object__for_each_program(program, bpf->obj) {
        if (is_skipped(bpf_program__name(program), skips))
            bpf_program__set_autoload(program, false);
    }
}

int families_prepare(struct cbt_bpf *bpf, const bool skips[FAMILY_COUNT], uint32_t max_groups)
{
    int error = bpf_map__set_max_entries(bpf->maps.groups_ipv4, max_groups)
                    ?: bpf_map__set_max_entries(bpf->maps.groups_ipv6, max_groups);
    struct bpf_map *map;

    families_skip_code(bpf, skips);
    /* Dead code still names its maps, so they exist, at their smallest. */
    bpf_object__for_each_map(map, bpf->obj) {
        uint32_t least = bpf_map__type(map) == BPF_MAP_TYPE_RINGBUF ? (uint32_t)getpagesize() : 1;

        if (!error && is_skipped(bpf_map__name(map), skips))
            error = bpf_map__set_max_entries(map, least);
    }
    return error;
}

#define PLANE_OF(datapath, family)                                      \
    (struct family_plane)                                               \
    {                                                                   \
        .groups_fd = MAP_FD(datapath, groups_##family),                 \
        .listeners_fd = MAP_FD(datapath, listeners_##family),           \
        .on_link_fd = MAP_FD(datapath, on_link_##family),               \
        .cores_fd = MAP_FD(datapath, cores_##family),                   \
        .local_fd = MAP_FD(datapath, local_##family),                   \
        .tunnel_sources_fd = MAP_FD(datapath, tunnel_sources_##family), \
        .neighbours_fd = MAP_FD(datapath, neighbours_##family),         \
        .change_program_fd = PROGRAM_FD(datapath, cbt_change_##family), \
    }

void families_open(struct datapath *datapath)
{
    datapath->families[FAMILY_IPV4] = PLANE_OF(datapath, ipv4);
    datapath->families[FAMILY_IPV6] = PLANE_OF(datapath, ipv6);
    for (enum family family = 0; family < FAMILY_COUNT; family++)
        datapath->families[family].is_routed = !datapath->bpf->rodata->skips_family[family];
}

void families_close(struct datapath *datapath)
{
    for_each_routed_family(family, datapath) {
        free(datapath->families[family].cores.rows);
        free(datapath->families[family].tunnel_sources.rows);
        free(datapath->families[family].local_addresses.rows);
    }
}

void store_address(void *field, const struct addr *address)
{
    memcpy(field, addr_wire(address), family_addr_size(addr_family(address)));
}

void store_network(void *field, const struct prefix *prefix)
{
    struct prefix network = prefix_of(&prefix->addr, prefix->length);

    store_address(field, &network.addr);
}

struct cbt_ip mask_of(unsigned bits)
{
    struct cbt_ip mask;

    for (size_t at = 0; at < sizeof(mask); at += sizeof(uint32_t)) {
        uint32_t word = htonl(cbt_hash_mask((int)bits - 8 * (int)at));

        memcpy(mask.address + at, &word, sizeof(word));
    }
    return mask;
}

uint32_t digest_of(const struct addr *address)
{
    uint32_t words[4] = {0};

    store_address(words, address);
    return ntohl(cbt_hash_digest(words, 4, 8 * sizeof(words)));
}
