/* The daemon's time, which is also the clock that BPF programs read. */
#ifndef LINUX_CLOCK_H
#define LINUX_CLOCK_H

#include <time.h>

#include "proto/timer.h"

static inline usec_t clock_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (usec_t)now.tv_sec * SECOND + (usec_t)now.tv_nsec / 1000;
}

#endif
