#include "proto/mapping.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdlib.h>

#include "cbt_hash.h"
#include "proto/anycast.h"
#include "proto/tree.h"

/* The rows of one range. */
struct span {
    struct mapping_row *first, *end;
};

static uint32_t digest(const struct addr *address, unsigned mask_length)
{
    size_t size = family_addr_size(addr_family(address));
    uint32_t words[4] = {0};

    memcpy(words, addr_wire(address), size);
    for (size_t i = 0; i < size / 4; i++)
        words[i] = ntohl(words[i]);
    return cbt_hash_digest(words, (int)size / 4, (int)mask_length);
}

uint32_t mapping_hash(const struct addr *group, unsigned mask_length, const struct addr *core)
{
    return cbt_hash(digest(group, mask_length), digest(core, 8 * sizeof(*core)));
}

static int compare_ranges(const struct prefix *a, const struct prefix *b)
{
    return a->length != b->length ? b->length - a->length : addr_compare(&a->addr, &b->addr);
}

/* Greater addresses come first, as they win a tie in the hash. */
static int compare_rows(const void *left, const void *right)
{
    const struct mapping_row *a = left, *b = right;
    int order = compare_ranges(&a->groups, &b->groups);

    if (order == 0)
        order = (int)a->origin - (int)b->origin;
    if (order == 0)
        order = a->preference - b->preference;
    return order ? order : addr_compare(&b->core, &a->core);
}

/* The place of the first row that does not come before the range. */
static size_t seek(const struct mapping_table *table, const struct prefix *groups)
{
    size_t low = 0, high = table->count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (compare_ranges(&table->rows[middle].groups, groups) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static size_t range_end(const struct mapping_table *table, size_t from, const struct prefix *groups)
{
    while (from < table->count && prefix_equal(&table->rows[from].groups, groups))
        from++;
    return from;
}

static struct span find_range(const struct mapping_table *table, const struct prefix *groups)
{
    size_t first = seek(table, groups), end = range_end(table, first, groups);

    return end > first ? (struct span){&table->rows[first], &table->rows[end]} : (struct span){0};
}

/* One search for each length that the table has. */
static struct span find_longest(const struct mapping_table *table, const struct addr *group)
{
    for (size_t at = 0; at < table->count;) {
        struct prefix groups = prefix_of(group, table->rows[at].groups.length);
        struct span range = find_range(table, &groups);

        if (range.first || groups.length == 0)
            return range;
        at = seek(table, &(struct prefix){.length = groups.length - 1});
    }
    return (struct span){0};
}

static void explain_static(struct span range, struct core_choice *choice)
{
    choice->reason = range.end - range.first > 1 ? REASON_RANK : REASON_LONGEST_RANGE;
    for (const struct mapping_row *row = range.first; row < choice->row; row++) {
        if (row->liveness == CORE_HELD_DOWN) {
            choice->reason = REASON_HOLD_DOWN;
            choice->passed_over = row;
            return;
        }
        choice->reason = REASON_FALLBACK;
        choice->passed_over = range.first;
    }
}

static void explain_learned(struct span range, struct core_choice *choice)
{
    bool has_worse = range.first + 1 < range.end && range.first[1].origin == ORIGIN_BOOTSTRAP;

    choice->overrides_static = range.end[-1].origin == ORIGIN_STATIC;
    if (choice->rivals > 1)
        choice->reason = REASON_HASH;
    else
        choice->reason = has_worse ? REASON_PRIORITY : REASON_LONGEST_RANGE;
}

bool router_explain_core(const struct router *router, const struct addr *group,
                         struct core_choice *choice)
{
    *choice = (struct core_choice){0};
    if (!addr_is_routable_group(group) || addr_family(group) != router->env.family)
        return false;

    struct span range = find_longest(&router->mappings, group);

    for (const struct mapping_row *row = range.first; row != range.end; row++) {
        if (!row->in_use)
            continue;

        uint32_t hash = mapping_hash(group, row->hash_mask_length, &row->core);

        if (choice->rivals++ == 0 || hash > choice->hash) {
            choice->row = row;
            choice->hash = hash;
        }
    }
    if (!choice->row)
        return false;
    if (choice->row->origin == ORIGIN_STATIC)
        explain_static(range, choice);
    else
        explain_learned(range, choice);
    return true;
}

const struct addr *router_core_of(const struct router *router, const struct addr *group)
{
    struct core_choice choice;

    return router_explain_core(router, group, &choice) ? &choice.row->core : NULL;
}

bool router_is_anycast(const struct router *router, const struct addr *group)
{
    if (!router->mappings.has_anycast)
        return false;

    struct span range = find_longest(&router->mappings, group);

    return range.first && range.first->is_anycast;
}

const struct mapping_table *router_mappings(const struct router *router)
{
    return &router->mappings;
}

static struct mapping_row *first_in_use(struct span range)
{
    if (range.first->origin == ORIGIN_BOOTSTRAP)
        return range.first;
    for (struct mapping_row *row = range.first; row < range.end; row++) {
        if (row->is_active)
            return row;
    }
    return range.first;
}

/* Past the limit the greatest addresses are used, so every router uses the same ones. */
static bool choose_in_range(struct span range)
{
    struct mapping_row *first = first_in_use(range);
    ptrdiff_t limit = first->origin == ORIGIN_STATIC ? 1 : CBT_MAX_RANGE_CORES;
    bool changed = false;

    for (struct mapping_row *row = range.first; row < range.end; row++) {
        bool in_use = row >= first && row - first < limit && row->origin == first->origin &&
                      row->preference == first->preference;

        changed |= in_use != row->in_use;
        row->in_use = in_use;
        /* The data plane has one mask for a range. */
        if (in_use)
            row->hash_mask_length = first->hash_mask_length;
    }
    return changed;
}

static const struct mapping_row *next_in_use(const struct mapping_table *table, size_t *at)
{
    while (*at < table->count) {
        if (table->rows[(*at)++].in_use)
            return &table->rows[*at - 1];
    }
    return NULL;
}

static bool same_effect(const struct mapping_table *old, const struct mapping_table *new)
{
    for (size_t in_old = 0, in_new = 0;;) {
        const struct mapping_row *a = next_in_use(old, &in_old), *b = next_in_use(new, &in_new);

        if (!a || !b)
            return a == b;
        if (!prefix_equal(&a->groups, &b->groups) || !addr_equal(&a->core, &b->core) ||
            a->hash_mask_length != b->hash_mask_length || a->is_anycast != b->is_anycast)
            return false;
    }
}

static void announce(struct router *router)
{
    const struct host *host = &router->env.host;

    if (host->set_mappings)
        host->set_mappings(host->context, &router->mappings);
    for (struct group *group = router->groups; group; group = group->hh.next) {
        anycast_mapping_changed(router, group);
        tree_mapping_changed(router, group);
    }
}

/* Copies the rows of one origin, with room for more. */
static bool begin_table(const struct mapping_table *old, enum core_origin kept, size_t more,
                        struct mapping_table *table)
{
    *table = (struct mapping_table){.rows = calloc(old->count + more + 1, sizeof(*table->rows))};
    for (size_t i = 0; table->rows && i < old->count; i++) {
        if (old->rows[i].origin == kept)
            table->rows[table->count++] = old->rows[i];
    }
    return table->rows != NULL;
}

static bool choose_everywhere(struct router *router, struct mapping_table *table)
{
    bool changed = false;

    ranked_choose(router, table);
    for (size_t first = 0, end; first < table->count; first = end) {
        end = range_end(table, first, &table->rows[first].groups);
        changed |= choose_in_range((struct span){&table->rows[first], &table->rows[end]});
    }
    return changed;
}

void mapping_reconsider(struct router *router)
{
    if (choose_everywhere(router, &router->mappings))
        announce(router);
}

/* Bootstrap messages cannot say it, so only static ranges make groups anycast. */
static void spread_anycast(struct mapping_table *table)
{
    const struct mapping_row *end = table->rows + table->count;

    for (const struct mapping_row *row = table->rows; row < end; row++)
        table->has_anycast |= row->origin == ORIGIN_STATIC && row->is_anycast;
    for (struct mapping_row *row = table->rows; row < end; row++) {
        const struct mapping_row *holder = table->has_anycast ? row : end;

        while (holder < end && (holder->origin != ORIGIN_STATIC ||
                                !prefix_contains(&holder->groups, &row->groups.addr)))
            holder++;
        row->is_anycast = holder < end && holder->is_anycast;
    }
}

static void install(struct router *router, struct mapping_table table)
{
    qsort(table.rows, table.count, sizeof(*table.rows), compare_rows);
    spread_anycast(&table);
    choose_everywhere(router, &table);

    bool changed = !same_effect(&router->mappings, &table);

    free(router->mappings.rows);
    router->mappings = table;
    if (changed)
        announce(router);
}

static void inherit(const struct mapping_table *old, struct mapping_row *row)
{
    struct span range = find_range(old, &row->groups);

    for (const struct mapping_row *was = range.first; was != range.end; was++) {
        if (was->origin == ORIGIN_STATIC && addr_equal(&was->core, &row->core)) {
            row->liveness = was->liveness;
            row->is_active = was->is_active;
        }
    }
}

int mapping_set_static(struct router *router, const struct core_mapping *mappings, size_t count)
{
    struct mapping_table table;

    if (!begin_table(&router->mappings, ORIGIN_BOOTSTRAP, count, &table))
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        struct mapping_row *row = &table.rows[table.count++];

        *row = (struct mapping_row){
            .groups = prefix_of(&mappings[i].groups.addr, mappings[i].groups.length),
            .core = mappings[i].core,
            .origin = ORIGIN_STATIC,
            .preference = mappings[i].rank,
            .is_anycast = mappings[i].is_anycast,
            .expires = NEVER,
        };
        if (row->preference)
            inherit(&router->mappings, row);
    }
    install(router, table);
    return 0;
}

int mapping_set_learned(struct router *router, const struct learned_core *cores, size_t count)
{
    struct mapping_table table;

    if (!begin_table(&router->mappings, ORIGIN_STATIC, count, &table))
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        table.rows[table.count++] = (struct mapping_row){
            .groups = prefix_of(&cores[i].groups.addr, cores[i].groups.length),
            .core = cores[i].core,
            .origin = ORIGIN_BOOTSTRAP,
            .preference = cores[i].priority,
            .hash_mask_length = cores[i].hash_mask_length,
            .expires = cores[i].expires,
        };
    }
    install(router, table);
    return 0;
}
