/*
 * Under a cap on memory, what other machines make us keep must stop growing before the cap is
 * reached, or nothing would be left for keepalives and for cbtctl.
 */
#ifndef PROTO_HEADROOM_H
#define PROTO_HEADROOM_H

#include <stdbool.h>
#include <stdlib.h>

enum {
    HEADROOM_BYTES = 2 << 20,
    HEADROOM_CHECK_BYTES = HEADROOM_BYTES / 8,
};

/* It starts zeroed. */
struct headroom {
    size_t taken_since_check;
};

/* Whether about `bytes` more may be allocated. */
static inline bool headroom_allows(struct headroom *headroom, size_t bytes)
{
    if (headroom->taken_since_check >= HEADROOM_CHECK_BYTES) {
        void *volatile trial = malloc(HEADROOM_BYTES); /* volatile, so that it is really tried */

        if (!trial)
            return false;
        free(trial);
        headroom->taken_since_check = 0;
    }
    headroom->taken_since_check += bytes;
    return true;
}

#endif
