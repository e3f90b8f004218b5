#include "proto/core_set.h"

#include <stdlib.h>

#include "cbt_limits.h"
#include "proto/bootstrap_wire.h"

static int compare(const struct set_entry *a, const struct set_entry *b)
{
    int order = addr_compare(&a->groups.addr, &b->groups.addr);

    if (order == 0)
        order = a->groups.length - b->groups.length;
    return order ? order : addr_compare(&a->core, &b->core);
}

static size_t place_of(const struct core_set *set, const struct set_entry *pair)
{
    size_t low = 0, high = set->count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (compare(&set->entries[middle], pair) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct set_entry *core_set_find(const struct core_set *set, const struct set_entry *pair)
{
    size_t at = place_of(set, pair);

    return at < set->count && compare(&set->entries[at], pair) == 0 ? &set->entries[at] : NULL;
}

size_t core_set_range(const struct core_set *set, const struct prefix *groups, size_t *first)
{
    size_t end = *first = place_of(set, &(struct set_entry){.groups = *groups});

    while (end < set->count && prefix_equal(&set->entries[end].groups, groups))
        end++;
    return end - *first;
}

static bool make_room(struct core_set *set)
{
    if (set->count < set->capacity)
        return true;

    size_t capacity = set->capacity ? 2 * set->capacity : 4;
    struct set_entry *entries = realloc(set->entries, capacity * sizeof(*entries));

    if (!entries)
        return false;
    set->entries = entries;
    set->capacity = capacity;
    return true;
}

bool core_set_put(struct core_set *set, const struct set_entry *entry)
{
    size_t at = place_of(set, entry), first;

    if (at == set->count || compare(&set->entries[at], entry) != 0) {
        if (set->count == CBT_MAX_CORE_MAPPINGS ||
            core_set_range(set, &entry->groups, &first) == WIRE_MAX_RANGE_CORES || !make_room(set))
            return false;
        memmove(set->entries + at + 1, set->entries + at, (set->count++ - at) * sizeof(*entry));
    }
    set->entries[at] = *entry;
    return true;
}

void core_set_remove(struct core_set *set, size_t first, size_t count)
{
    if (count == 0)
        return;
    set->count -= count;
    memmove(set->entries + first, set->entries + first + count,
            (set->count - first) * sizeof(*set->entries));
}

void core_set_clear(struct core_set *set)
{
    free(set->entries);
    *set = (struct core_set){0};
}
