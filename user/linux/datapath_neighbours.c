/* Neighbours: links that have a tunnel in place of a device. */
#include <stdio.h>

#include "linux/datapath_private.h"

static const struct family_plane *plane_of(const struct datapath *datapath,
                                           const struct attached_link *link)
{
    return &datapath->families[addr_family(&link->neighbour.address)];
}

static void write_tunnel(struct datapath *datapath, link_id id)
{
    struct cbt_tunnel tunnel;

    memset(&tunnel, 0, sizeof(tunnel));
    describe_tunnel(datapath, &datapath->links[id].neighbour, CBT_MAX_MAPPINGS_IN_USE + id,
                    &tunnel);
    store_words(&datapath->bpf->bss->tunnels[id], &tunnel, sizeof(tunnel));
}

/* The end of a long address tells neighbours apart better than its start. */
static void name_after(struct cbt_link *entry, const struct addr *address)
{
    struct addr_text name = addr_text(address);
    size_t length = strlen(name.text), room = sizeof(entry->name) - 1;

    snprintf(entry->name, sizeof(entry->name), "%.*s", (int)room,
             name.text + (length > room ? length - room : 0));
}

int datapath_set_neighbour(struct datapath *datapath, link_id id,
                           const struct datapath_neighbour *config)
{
    struct attached_link *link = &datapath->links[id];
    enum family family = addr_family(&config->address);
    bool is_new =
        !link_is_neighbour(link) || !addr_equal(&link->neighbour.address, &config->address);

    if (!datapath->families[family].is_routed)
        return 0;
    if (is_new) {
        datapath_remove_link(datapath, id);
        clear_link_counters(datapath, id);
        datapath->bpf->bss->state.has_had_neighbours = true;
    }
    link->neighbour = *config;
    link->neighbour.boundaries = NULL;
    link->entry.threshold = config->threshold;
    link->entry.families[family].is_neighbour = true;
    name_after(&link->entry, &config->address);

    int error =
        link_set_prefixes(datapath, id, family,
                          &(struct datapath_link){.boundaries = config->boundaries,
                                                  .boundary_count = config->boundary_count});

    write_tunnel(datapath, id);
    link_write(datapath, id);
    if (is_new) {
        sets_follow_link(datapath, id, true);
        error = error
                    ?: bpf_map_update_elem(plane_of(datapath, link)->neighbours_fd,
                                           addr_wire(&config->address), &(uint32_t){id}, BPF_ANY);
        if (error)
            datapath_remove_link(datapath, id);
    }
    return error ? datapath_failed(datapath, error, "store a neighbour") : 0;
}

void neighbour_forget(struct datapath *datapath, link_id id)
{
    const struct attached_link *link = &datapath->links[id];
    const void *key = addr_wire(&link->neighbour.address);
    int fd = plane_of(datapath, link)->neighbours_fd;
    uint32_t holder;

    /* The address may have been given another number already. */
    if (bpf_map_lookup_elem(fd, key, &holder) == 0 && holder == id)
        bpf_map_delete_elem(fd, key);
}

struct datapath_choice neighbour_choice(const struct datapath *datapath, link_id id)
{
    unsigned carrier = datapath->links[id].neighbour.ifindex;

    for (link_id each = 0; carrier && each < CBT_MAX_LINKS; each++)
        if (datapath->links[each].entry.ifindex == carrier)
            return datapath_link_choice(datapath, each);
    return (struct datapath_choice){DATAPATH_TC, carrier ? "its interface is not attached"
                                                         : "there is no route to it"};
}

bool neighbours_have_tunnel(const struct datapath *datapath, const struct addr *source,
                            const struct addr *remote)
{
    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        const struct attached_link *link = &datapath->links[id];

        if (link_is_neighbour(link) && addr_equal(&link->neighbour.address, remote) &&
            addr_equal(&link->neighbour.source, source))
            return true;
    }
    return false;
}

void neighbours_follow_mtus(struct datapath *datapath)
{
    for (link_id id = 0; id < CBT_MAX_LINKS; id++)
        if (link_is_neighbour(&datapath->links[id]))
            write_tunnel(datapath, id);
}
