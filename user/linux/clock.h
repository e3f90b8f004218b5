/* The daemon's time, which is also the clock that BPF programs read. */
#ifndef LINUX_CLOCK_H
#define LINUX_CLOCK_H

#include <time.h>

#include "proto/timer.h"

static inline usec_t clock_read(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (usec_t)now.tv_sec * SECOND + (usec_t)now.tv_nsec / 1000;
}

static inline usec_t clock_now(void)
{
    return clock_read(CLOCK_MONOTONIC);
}

#endif
