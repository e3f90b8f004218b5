/* The way out for groups that have their core here but no tree: a set of the upstream link alone.
 */
#include "linux/datapath_private.h"

int datapath_set_upstream(struct datapath *datapath, enum family family, link_id id)
{
    struct family_plane *plane = &datapath->families[family];
    struct interface_set *set = NULL;
    struct forwarding forwarding = {0};
    int error = 0;

    if (id != LINK_NONE) {
        linkset_add(&forwarding.tree, id);
        error = set_acquire(datapath, &forwarding, &set);
    }
    __atomic_store_n(&datapath->bpf->bss->state.upstream_sets[family], set_number(set),
                     __ATOMIC_RELEASE);
    set_release(datapath, plane->upstream_set);
    plane->upstream_set = set;
    return error;
}
