/*
 * A neighbour's packets leave by its route, and may arrive by any other interface. One that only a
 * stray or forged message has named must not stay attached for good.
 */
#include "cbtd/carriers.h"

#include "cbtd/daemon.h"

enum {
    HELLOS_PER_PERIOD = 3
};

bool carriers_add(struct daemon *daemon, struct neighbour *neighbour, int ifindex, bool is_routed)
{
    bool is_new = !links_find(&daemon->links, ifindex);
    const struct link *carrier = links_carrier(daemon, ifindex);

    if (!carrier)
        return false;
    if (is_new && !is_routed && !datapath_is_taking_over(daemon->datapath))
        log_info("%s: attached, as neighbor %s is heard there", carrier->name,
                 addr_text(&neighbour->address).text);
    linkset_add(&neighbour->carriers.used, carrier->id);
    if (is_routed)
        linkset_add(&neighbour->carriers.routed, carrier->id);
    return carrier->attached;
}

bool carriers_include(const struct neighbours *neighbours, link_id carrier)
{
    for (const struct neighbour *each = neighbours->by_address; each; each = each->hh.next) {
        if (linkset_has(&each->carriers.used, carrier) ||
            linkset_has(&each->carriers.used_before, carrier))
            return true;
    }
    return false;
}

void carriers_forget(struct neighbours *neighbours, link_id carrier)
{
    for (struct neighbour *each = neighbours->by_address; each; each = each->hh.next) {
        each->is_installed &= !linkset_has(&each->carriers.routed, carrier);
        linkset_remove(&each->carriers.routed, carrier);
        linkset_remove(&each->carriers.used, carrier);
        linkset_remove(&each->carriers.used_before, carrier);
    }
}

/* Routes name only the ways out. Whose way in a carrier was is not known, so all share it. */
void carriers_recall(struct daemon *daemon)
{
    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        if (!datapath_was_carrier(daemon->datapath, id))
            continue;
        for (struct neighbour *each = daemon->neighbours.by_address; each; each = each->hh.next)
            carriers_add(daemon, each, (int)datapath_former_ifindex(daemon->datapath, id), false);
    }
}

void carriers_expire(struct daemon *daemon)
{
    struct neighbours *neighbours = &daemon->neighbours;
    struct link *link;
    struct link *next;

    if (clock_now() - neighbours->period_began <
        HELLOS_PER_PERIOD * daemon->config->intervals.hello)
        return;
    neighbours->period_began = clock_now();
    for (struct neighbour *each = neighbours->by_address; each; each = each->hh.next) {
        each->carriers.used_before = each->carriers.used;
        each->carriers.used = each->carriers.routed;
    }
    HASH_ITER(hh, daemon->links.by_ifindex, link, next) {
        const struct device *device = devices_find(daemon->devices, link->ifindex);

        if (!device || links_statement(daemon, device) || carriers_include(neighbours, link->id))
            continue;
        log_info("%s: released, as no neighbor uses it", link->name);
        links_remove(daemon, link, "has no interface statement");
    }
}
