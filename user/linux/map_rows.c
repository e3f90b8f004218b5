#include "linux/map_rows.h"

#include <bpf/bpf.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

static int compare_keys(const void *a, const void *b, void *key_size)
{
    return memcmp(a, b, *(size_t *)key_size);
}

/* Both lists are sorted, so `*at` only moves forward. */
static const char *seek(const struct map_rows *list, struct row_layout layout, size_t *at,
                        const char *key)
{
    for (; *at < list->count; ++*at) {
        const char *row = (const char *)list->rows + *at * layout.row_size;
        int order = memcmp(row, key, layout.key_size);

        if (order >= 0)
            return order == 0 ? row : NULL;
    }
    return NULL;
}

int map_rows_replace(struct map_rows *current, int map_fd, struct row_layout layout, void *rows,
                     size_t count)
{
    struct map_rows next = {.rows = rows};
    int first_error = 0;

    if (count > 0)
        qsort_r(rows, count, layout.row_size, compare_keys, &layout.key_size);
    for (size_t i = 0, at = 0; i < count; i++) {
        const char *row = (const char *)rows + i * layout.row_size;
        const char *old = seek(current, layout, &at, row);
        bool is_same = old && memcmp(old, row, layout.row_size) == 0;
        int error = is_same ? 0 : bpf_map_update_elem(map_fd, row, row + layout.key_size, BPF_ANY);
        const char *in_map = error ? old : row;

        if (!first_error)
            first_error = error;
        if (in_map)
            memmove((char *)rows + next.count++ * layout.row_size, in_map, layout.row_size);
    }
    for (size_t i = 0, at = 0; i < current->count; i++) {
        const char *row = (const char *)current->rows + i * layout.row_size;

        if (!seek(&next, layout, &at, row))
            bpf_map_delete_elem(map_fd, row);
    }
    free(current->rows);
    *current = next;
    return first_error;
}
