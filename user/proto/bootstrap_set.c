/*
 * The learned core set (RFC 5059 section 3.1.5). The mapping gets it a moment after it changes,
 * so that the fragments of one message move a group once; at the BSR, when the others do.
 */
#include <stdlib.h>

#include "proto/mapping.h"
#include "proto/memory.h"
#include "proto/state.h"

#define PUBLISH_DELAY MILLISECOND

static struct cbt_memory row_of(const struct env *env, const struct set_entry *entry)
{
    struct cbt_memory row = memory_row(env, CBT_MEMORY_LEARNED_CORE, LINK_NONE, &entry->core);

    memory_key_digest(&row.key, &entry->groups);
    row.value.learned.groups = memory_address(&entry->groups.addr);
    row.value.learned.length = entry->groups.length;
    row.value.learned.priority = entry->priority;
    row.value.learned.hash_mask_length = entry->hash_mask_length;
    row.value.learned.holdtime = entry->holdtime;
    return row;
}

static void publish_due(struct env *env, struct timer *timer)
{
    (void)timer;
    learned_publish(router_of(env));
}

void learned_publish(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;
    struct learned_core *cores = calloc(state->set.count + 1, sizeof(*cores));

    timer_stop(&router->env, &state->publish);
    for (size_t i = 0; cores && i < state->set.count; i++) {
        const struct set_entry *entry = &state->set.entries[i];

        cores[i] = (struct learned_core){.groups = entry->groups,
                                         .core = entry->core,
                                         .priority = entry->priority,
                                         .hash_mask_length = entry->hash_mask_length,
                                         .expires = entry->expires};
    }
    if (!cores || mapping_set_learned(router, cores, state->set.count) < 0) {
        env_refuse(&router->env, PROTO_STATE_LIMIT, LINK_NONE, NULL, NULL);
        timer_start(&router->env, &state->publish, beat(&router->env), publish_due);
    }
    free(cores);
}

static void note_change(struct router *router, bool is_news)
{
    if (!router->bootstrap.elected)
        timer_hasten(&router->env, &router->bootstrap.publish, PUBLISH_DELAY, publish_due);
    else if (is_news)
        bootstrap_announce(router);
}

static void expiry_due(struct env *env, struct timer *timer)
{
    struct router *router = router_of(env);
    const struct core_set *set = &router->bootstrap.set;

    for (size_t i = set->count; i-- > 0;) {
        if (set->entries[i].expires <= env->now)
            learned_remove(router, i);
        else
            timer_hasten(env, timer, set->entries[i].expires - env->now, expiry_due);
    }
}

void learned_put(struct router *router, const struct set_entry *entry)
{
    struct bootstrap *state = &router->bootstrap;
    struct env *env = &router->env;
    const struct set_entry *old = core_set_find(&state->set, entry);
    bool is_news = !old || old->priority != entry->priority || old->holdtime != entry->holdtime ||
                   old->hash_mask_length != entry->hash_mask_length;
    struct set_entry fresh = *entry;
    size_t first;

    fresh.expires = env->now + entry->holdtime * SECOND;
    if (!core_set_put(&state->set, &fresh)) {
        env_refuse(env, PROTO_CORE_SET_LIMIT, LINK_NONE, NULL, &fresh.core);
        return;
    }
    if (core_set_range(&state->withdrawn, &fresh.groups, &first))
        core_set_remove(&state->withdrawn, first, 1);
    if (is_news) {
        struct cbt_memory row = row_of(env, &fresh);

        memory_keep(env, &row);
    }
    timer_hasten(env, &state->expiry, fresh.holdtime * SECOND, expiry_due);
    note_change(router, is_news);
}

void learned_remove(struct router *router, size_t index)
{
    struct bootstrap *state = &router->bootstrap;
    struct env *env = &router->env;
    struct set_entry gone = state->set.entries[index];
    struct set_entry range = {.groups = gone.groups,
                              .expires = env->now + gone.holdtime * SECOND +
                                         holdtime_for(env->intervals.bootstrap) * SECOND};
    size_t first;

    core_set_remove(&state->set, index, 1);
    memory_drop(env, row_of(env, &gone));
    note_change(router, true);
    /* Section 4.1.1: a range that is merely left out would stay until it expires. */
    if (state->elected && core_set_range(&state->set, &gone.groups, &first) == 0 &&
        !core_set_put(&state->withdrawn, &range))
        env_refuse(env, PROTO_CORE_SET_LIMIT, LINK_NONE, NULL, &gone.core);
}

static void replace_range(struct router *router, const struct prefix *groups)
{
    struct core_set *set = &router->bootstrap.set, *partial = &router->bootstrap.flood.partial;
    size_t first, count = core_set_range(set, groups, &first);

    for (size_t i = first + count; i-- > first;) {
        const struct set_entry *successor = core_set_find(partial, &set->entries[i]);

        if (!successor || successor->holdtime == 0)
            learned_remove(router, i);
    }
    count = core_set_range(partial, groups, &first);
    for (size_t i = first; i < first + count; i++) {
        if (partial->entries[i].holdtime)
            learned_put(router, &partial->entries[i]);
    }
    core_set_remove(partial, first, count);
}

/* Section 4.1.1: a range is replaced only once all its cores have come under one tag. */
void learned_take(struct router *router, const struct bootstrap_item *item)
{
    struct core_set *partial = &router->bootstrap.flood.partial;
    struct set_entry entry = {.groups = item->groups,
                              .core = item->core,
                              .priority = item->priority,
                              .hash_mask_length = router->bootstrap.current.hash_mask_length,
                              .holdtime = item->holdtime};
    size_t first;

    if (item->total && !core_set_put(partial, &entry))
        env_refuse(&router->env, PROTO_CORE_SET_LIMIT, LINK_NONE, NULL, &item->core);
    else if (core_set_range(partial, &item->groups, &first) == item->total)
        replace_range(router, &item->groups);
}

void learned_renew(struct router *router)
{
    const struct bootstrap *state = &router->bootstrap;

    for (size_t i = 0; i < state->set.count; i++) {
        struct set_entry entry = state->set.entries[i];

        if (state->elected)
            entry.hash_mask_length = state->current.hash_mask_length;
        learned_put(router, &entry);
    }
}

void learned_restore(struct router *router, const struct cbt_memory *row)
{
    struct set_entry entry = {
        .groups = {memory_addr(&row->value.learned.groups), row->value.learned.length},
        .core = memory_addr(&row->key.group),
        .priority = row->value.learned.priority,
        .hash_mask_length = row->value.learned.hash_mask_length,
        .holdtime = row->value.learned.holdtime};

    learned_put(router, &entry);
}
