#include "proto/ranked.h"

#include <stdlib.h>

#include "proto/memory.h"
#include "proto/tree.h"

struct probe {
    struct addr core;
    UT_hash_handle hh;
    struct timer timer;
    enum core_liveness liveness;
    usec_t alive_since;
    unsigned unanswered;
    bool first_life; /* it has answered ever since this router first asked */
    bool wanted;
};

static void probe_due(struct env *env, struct timer *timer);

static struct probe *find_probe(const struct router *router, const struct addr *core)
{
    struct probe *probe = NULL;

    if (router->ranked.probes) {
        unsigned hash = env_hash(&router->env, core, sizeof(*core));

        HASH_FIND_BYHASHVALUE(hh, router->ranked.probes, core, sizeof(*core), hash, probe);
    }
    return probe;
}

static struct probe *add_probe(struct router *router, const struct addr *core)
{
    unsigned hash = env_hash(&router->env, core, sizeof(*core));
    struct probe *probe = calloc(1, sizeof(*probe));

    if (probe) {
        probe->core = *core;
        HASH_ADD_BYHASHVALUE(hh, router->ranked.probes, core, sizeof(*core), hash, probe);
    }
    if (!probe || !probe->hh.tbl) {
        free(probe);
        env_refuse(&router->env, PROTO_STATE_LIMIT, LINK_NONE, NULL, core);
        return NULL;
    }
    timer_start(&router->env, &probe->timer, 0, probe_due);
    return probe;
}

static void free_probe(struct router *router, struct probe *probe)
{
    timer_stop(&router->env, &probe->timer);
    HASH_DELETE(hh, router->ranked.probes, probe);
    free(probe);
}

static struct cbt_memory row_of(const struct router *router, const struct probe *probe)
{
    struct cbt_memory row = memory_row(&router->env, CBT_MEMORY_PROBE, LINK_NONE, &probe->core);

    row.value.probe.alive_since = probe->alive_since;
    row.value.probe.is_dead = probe->liveness == CORE_DEAD;
    row.value.probe.is_held_down = probe->liveness == CORE_HELD_DOWN;
    row.value.probe.first_life = probe->first_life;
    return row;
}

static void remember(const struct router *router, const struct probe *probe)
{
    struct cbt_memory row = row_of(router, probe);

    memory_keep(&router->env, &row);
}

static void report(struct router *router, enum event_type type, const struct addr *core,
                   const char *reason)
{
    env_event(&router->env, (struct proto_event){
                                .type = type, .link = LINK_NONE, .peer = core, .reason = reason});
}

/* A core that a reload has added displaces no working one until it has answered. */
static struct mapping_row *best_row(struct mapping_row *first, struct mapping_row *end)
{
    struct mapping_row *held_down = NULL;
    bool has_working = false;

    for (const struct mapping_row *row = first; row < end; row++)
        has_working |= row->is_active && row->liveness != CORE_DEAD;
    for (struct mapping_row *row = first; row < end; row++) {
        if (row->liveness == CORE_ALIVE ||
            (row->liveness == CORE_UNPROBED && (row->is_active || !has_working)))
            return row;
        /* One that is already in use keeps its place until a hold-down ends. */
        if (row->liveness == CORE_HELD_DOWN && (!held_down || row->is_active))
            held_down = row;
    }
    return held_down ? held_down : first;
}

static void watch(struct router *router, struct mapping_row *row)
{
    struct probe *probe = find_probe(router, &row->core);

    if (!probe)
        probe = add_probe(router, &row->core);
    if (!probe)
        return;
    probe->wanted = true;
    row->liveness = probe->liveness;
}

static void choose_among(struct router *router, struct mapping_row *first, struct mapping_row *end)
{
    first->liveness = CORE_UNPROBED;
    for (struct mapping_row *row = first; end - first > 1 && row < end; row++)
        watch(router, row);

    struct mapping_row *best = best_row(first, end);

    for (struct mapping_row *row = first; row < end; row++) {
        if (row->is_active && row != best && !router->restoring)
            env_event(&router->env, (struct proto_event){.type = EVENT_CORE_CHANGED,
                                                         .link = LINK_NONE,
                                                         .group = &best->groups.addr,
                                                         .peer = &best->core});
        row->is_active = row == best;
    }
}

void ranked_choose(struct router *router, struct mapping_table *table)
{
    struct probe *probe;
    struct probe *next;

    for (size_t at = 0, end = 1; at < table->count; at = end++) {
        if (table->rows[at].origin != ORIGIN_STATIC)
            continue;
        while (end < table->count &&
               prefix_equal(&table->rows[end].groups, &table->rows[at].groups))
            end++;
        choose_among(router, &table->rows[at], &table->rows[end]);
    }
    HASH_ITER(hh, router->ranked.probes, probe, next) {
        if (probe->wanted) {
            probe->wanted = false;
            continue;
        }
        memory_drop(&router->env, row_of(router, probe));
        free_probe(router, probe);
    }
}

bool ranked_is_unproven(const struct router *router, const struct addr *core)
{
    const struct probe *probe = find_probe(router, core);

    return probe && probe->liveness == CORE_UNPROBED;
}

static void set_liveness(struct router *router, struct probe *probe, enum core_liveness liveness)
{
    bool was_unproven = probe->liveness == CORE_UNPROBED;

    probe->liveness = liveness;
    remember(router, probe);
    mapping_reconsider(router);
    for (struct group *group = router->groups; was_unproven && group; group = group->hh.next) {
        if (!group->core)
            tree_mapping_changed(router, group);
    }
}

/* Of the hold-down, were it to run from the start of the core's present life. */
static usec_t time_left(const struct env *env, const struct probe *probe)
{
    usec_t end = probe->alive_since + env->intervals.core_hold_down;

    return end > env->now ? end - env->now : 0;
}

static void note_answer(struct router *router, struct probe *probe)
{
    struct env *env = &router->env;
    usec_t wait = env->intervals.core_probe;

    probe->unanswered = 0;
    if (probe->liveness == CORE_UNPROBED || probe->liveness == CORE_DEAD) {
        probe->first_life = probe->liveness == CORE_UNPROBED;
        probe->alive_since = env->now;
        report(router, EVENT_CORE_UP, &probe->core, probe->first_life ? NULL : "held down");
        set_liveness(router, probe, probe->first_life ? CORE_ALIVE : CORE_HELD_DOWN);
    } else if (probe->liveness == CORE_HELD_DOWN && time_left(env, probe) == 0) {
        report(router, EVENT_CORE_UP, &probe->core, "its hold-down is over");
        set_liveness(router, probe, CORE_ALIVE);
    }
    /* Only an answer ends a hold-down, so one is fetched just then. */
    if (probe->liveness == CORE_HELD_DOWN)
        wait = earlier(wait, time_left(env, probe));
    timer_start(env, &probe->timer, wait, probe_due);
}

/* Probes are counted, not timed, so that a pause of this router condemns no core. */
static void probe_due(struct env *env, struct timer *timer)
{
    struct router *router = router_of(env);
    struct probe *probe = container_of(timer, struct probe, timer);
    struct cbt_message request = {.type = CBT_ECHO_REQUEST};
    struct route route = {.kind = ROUTE_NONE};

    env->host.find_route(env->host.context, &probe->core, &route);
    if (route.kind == ROUTE_LOCAL) {
        note_answer(router, probe);
        return;
    }
    if (probe->unanswered <= env->intervals.max_rtx) {
        probe->unanswered++;
    } else if (probe->liveness != CORE_DEAD) {
        report(router, EVENT_CORE_DOWN, &probe->core, NULL);
        set_liveness(router, probe, CORE_DEAD);
    }
    if (routed_find_source(router, &probe->core, &request.origin))
        routed_send(router, &request.origin, &probe->core, &request);
    timer_start(env, timer, env->intervals.core_timeout / (env->intervals.max_rtx + 1), probe_due);
}

/*
 * A router that has just started cannot know that the others hold a core down, but their joins
 * show it. It then does the same, rather than cut off all that lies behind it.
 */
void ranked_note_join(struct router *router, const struct addr *group, const struct addr *core)
{
    const struct probe *named = find_probe(router, core);
    struct core_choice choice;

    if (!named || named->liveness != CORE_ALIVE || !router_explain_core(router, group, &choice) ||
        choice.row->origin != ORIGIN_STATIC)
        return;

    const struct mapping_row *end = router->mappings.rows + router->mappings.count;
    struct probe *ours = find_probe(router, &choice.row->core);

    if (!ours || ours->liveness != CORE_ALIVE || !ours->first_life ||
        time_left(&router->env, ours) == 0)
        return;
    for (const struct mapping_row *row = choice.row + 1;
         row < end && prefix_equal(&row->groups, &choice.row->groups); row++) {
        if (addr_equal(&row->core, core)) {
            report(router, EVENT_CORE_UP, &ours->core, "held down, as a neighbour's join shows");
            set_liveness(router, ours, CORE_HELD_DOWN);
            return;
        }
    }
}

void ranked_receive_probe(const struct routed_arrival *probe)
{
    const usec_t gap = SECOND / ANSWERS_PER_SECOND;
    struct router *router = probe->router;
    struct env *env = &router->env;
    unsigned bucket = env_hash(env, &probe->source, sizeof(probe->source)) % ANSWER_BUCKETS;
    usec_t *until = &router->ranked.answered_until[bucket];

    if (*until >= env->now + ANSWER_BURST * gap) {
        env_refuse(env, PROTO_PROBE_RATE_LIMIT, LINK_NONE, NULL, &probe->source);
        return;
    }
    *until = (*until > env->now ? *until : env->now) + gap;
    routed_send(router, &probe->destination, &probe->source,
                &(struct cbt_message){.type = CBT_ECHO_REPLY, .origin = probe->destination});
}

void ranked_receive_answer(const struct routed_arrival *answer)
{
    struct router *router = answer->router;
    struct probe *probe = find_probe(router, &answer->source);

    if (!probe)
        env_refuse(&router->env, PROTO_PROBE_UNASKED, LINK_NONE, NULL, &answer->source);
    else if (probe->unanswered)
        note_answer(router, probe);
}

void ranked_retime(struct router *router)
{
    struct env *env = &router->env;

    for (struct probe *probe = router->ranked.probes; probe; probe = probe->hh.next)
        timer_hasten(env, &probe->timer, env->intervals.core_probe, probe_due);
}

void ranked_restore(struct router *router, const struct cbt_memory *rows, size_t count)
{
    for (const struct cbt_memory *row = rows; row != rows + count; row++) {
        struct addr core = memory_addr(&row->key.group);
        struct probe *probe = row->key.kind == CBT_MEMORY_PROBE ? find_probe(router, &core) : NULL;

        if (!probe)
            continue;
        probe->liveness = row->value.probe.is_held_down ? CORE_HELD_DOWN : CORE_ALIVE;
        if (row->value.probe.is_dead)
            probe->liveness = CORE_DEAD;
        probe->alive_since = earlier(row->value.probe.alive_since, router->env.now);
        probe->first_life = row->value.probe.first_life;
        remember(router, probe);
    }
    /* The choice made before the rows were known is no incumbent. */
    for (size_t i = 0; i < router->mappings.count; i++) {
        struct mapping_row *row = &router->mappings.rows[i];
        const struct probe *probe = find_probe(router, &row->core);

        row->is_active = probe && probe->liveness == CORE_ALIVE;
    }
    mapping_reconsider(router);
}

void ranked_free(struct router *router)
{
    while (router->ranked.probes)
        free_probe(router, router->ranked.probes);
}
