/* What the fuzz targets share. */
#ifndef FUZZ_H
#define FUZZ_H

#include <stdio.h>
#include <stdlib.h>

#include "proto/wire.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline void require_at(bool holds, const char *condition, const char *file, int line)
{
    if (holds)
        return;
    fprintf(stderr, "%s:%d: does not hold: %s\n", file, line, condition);
    abort();
}

#define require(condition) require_at(condition, #condition, __FILE__, __LINE__)

/* A copy, to be freed, that is right in the checksum of its first `covered` bytes. */
static inline uint8_t *with_checksum(const uint8_t *data, size_t size, size_t at, size_t covered)
{
    uint8_t *copy = malloc(size ?: 1);

    require(copy != NULL);
    memcpy(copy, data, size);
    if (at + 2 <= covered && covered <= size) {
        copy[at] = copy[at + 1] = 0;

        uint16_t sum = internet_checksum(copy, covered);

        copy[at] = (uint8_t)(sum >> 8);
        copy[at + 1] = (uint8_t)sum;
    }
    return copy;
}

static inline bool lies_within(const uint8_t *part, size_t part_size, const uint8_t *whole,
                               size_t size)
{
    return part_size == 0 ||
           (part >= whole && part_size <= size && (size_t)(part - whole) <= size - part_size);
}

#endif
