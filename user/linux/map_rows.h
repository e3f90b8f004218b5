/* Keeps part of a BPF map equal to a list, touching only the entries that differ. */
#ifndef LINUX_MAP_ROWS_H
#define LINUX_MAP_ROWS_H

#include <stddef.h>

/* Each row is a key followed at once by its value, padding zeroed. It starts zeroed. */
struct map_rows {
    void *rows;
    size_t count;
};

struct row_layout {
    size_t key_size, row_size;
};

/*
 * Adds before it deletes, so that no lookup falls between the two. It takes over `rows`, which
 * come from malloc(). Returns 0 or the first negative errno; the next call tries those rows again.
 */
int map_rows_replace(struct map_rows *current, int map_fd, struct row_layout layout, void *rows,
                     size_t count);

#endif
