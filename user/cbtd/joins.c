#include "cbtd/joins.h"

#include <stdlib.h>

static void set_join(struct instance *instance, const struct link *link,
                     const struct join_config *join, bool permanent)
{
    /* The core counts and reports a join that it refuses. */
    if (strcmp(join->interface, link->name) == 0 && addr_family(&join->group) == instance->family)
        router_set_permanent_member(instance->router, clock_now(), link->id, &join->group,
                                    permanent);
}

/* Says whether all are applied. */
static bool continue_joins(struct instance *instance, struct link *link, usec_t deadline)
{
    struct link_family *state = &link->families[instance->family];

    while (state->active && state->joins_seen < instance->daemon->config->join_count) {
        if (clock_now() >= deadline)
            return false;
        set_join(instance, link, &instance->daemon->config->joins[state->joins_seen++], true);
    }
    return true;
}

void joins_apply(struct daemon *daemon)
{
    usec_t deadline = clock_now() + TURN_BUDGET;

    linkset_for_each(id, &daemon->links.joining) {
        for_each_instance(instance, daemon) {
            if (!continue_joins(instance, daemon->links.by_id[id], deadline)) {
                job_schedule(&daemon->jobs[JOB_JOINS], 0);
                return;
            }
        }
        linkset_remove(&daemon->links.joining, id);
    }
}

void joins_start(struct instance *instance, struct link *link)
{
    link->families[instance->family].joins_seen = 0;
    linkset_add(&instance->daemon->links.joining, link->id);
    job_schedule(&instance->daemon->jobs[JOB_JOINS], 0);
}

void joins_repeat(struct instance *instance, const struct link *link)
{
    for (size_t i = 0; i < link->families[instance->family].joins_seen; i++)
        set_join(instance, link, &instance->daemon->config->joins[i], true);
}

void joins_withdraw(struct instance *instance, const struct link *link)
{
    const struct config *config = instance->daemon->config;

    for (size_t i = 0; i < config->join_count; i++)
        set_join(instance, link, &config->joins[i], false);
}

static int compare_joins(const void *a, const void *b)
{
    const struct join_config *one = a, *other = b;

    return strcmp(one->interface, other->interface) ?: addr_compare(&one->group, &other->group);
}

static void withdraw_join(struct daemon *daemon, const struct join_config *join)
{
    for (const struct link *link = daemon->links.by_ifindex; link; link = link->hh.next) {
        for_each_instance(instance, daemon)
            set_join(instance, link, join, false);
    }
}

/* Sorts the old list. Its places are not needed any more, so they mark the joins that stay. */
void joins_withdraw_dropped(struct daemon *daemon, struct config *old)
{
    struct join_config *joins = old->joins;

    if (old->join_count == 0)
        return;
    qsort(joins, old->join_count, sizeof(*joins), compare_joins);

    size_t count = 1;

    for (size_t i = 1; i < old->join_count; i++) {
        if (compare_joins(&joins[count - 1], &joins[i]) != 0)
            joins[count++] = joins[i];
    }
    for (size_t i = 0; i < daemon->config->join_count; i++) {
        struct join_config *kept =
            bsearch(&daemon->config->joins[i], joins, count, sizeof(*joins), compare_joins);

        if (kept)
            kept->place.file = NULL;
    }
    for (size_t i = 0; i < count; i++) {
        if (joins[i].place.file)
            withdraw_join(daemon, &joins[i]);
    }
}
