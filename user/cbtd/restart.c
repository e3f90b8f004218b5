#include "cbtd/restart.h"

#include "cbtd/joins.h"

void restart_begin(struct daemon *daemon)
{
    if (!datapath_is_taking_over(daemon->datapath))
        return;
    daemon_keep_lease(daemon);
    for_each_instance(instance, daemon)
        router_prepare_restore(instance->router);
}

static void keep_lease(void *daemon)
{
    daemon_keep_lease(daemon);
}

bool restart_finish(struct daemon *daemon)
{
    if (!datapath_is_taking_over(daemon->datapath))
        return true;
    /* A tree whose only member is a join statement would otherwise be pruned. */
    while (!linkset_empty(&daemon->links.joining)) {
        joins_apply(daemon);
        daemon_keep_lease(daemon);
    }

    const struct cbt_memory *rows;
    size_t count = datapath_recall(daemon->datapath, &rows), groups = 0;

    for_each_instance(instance, daemon) {
        router_restore(instance->router, clock_now(), rows, count);
        groups += router_group_count(instance->router);
    }
    /* The new programs must know the learned cores before their first packet. */
    cores_refresh(daemon);
    if (datapath_take_over(daemon->datapath, keep_lease, daemon) < 0)
        return false;
    links_announce(daemon);
    log_info("warm start: took over forwarding; groups recovered: %zu", groups);
    return true;
}
