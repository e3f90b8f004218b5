/*
 * Timers in virtual time. They are embedded in their owners and kept in a pairing heap, so
 * starting one never allocates and cannot fail.
 */
#ifndef PROTO_TIMER_H
#define PROTO_TIMER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef uint64_t usec_t;

#define MILLISECOND ((usec_t)1000)
#define SECOND (1000 * MILLISECOND)
#define NEVER ((usec_t)UINT64_MAX)

#define container_of(pointer, type, member) \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

struct timer;
struct env;
typedef void timer_handler(struct env *env, struct timer *timer);

/* A zeroed timer is stopped. */
struct timer {
    usec_t deadline;
    timer_handler *handler; /* NULL while stopped */
    struct timer *child, *next, *previous;
};

struct timer_heap {
    struct timer *root;
};

static inline bool timer_running(const struct timer *timer)
{
    return timer->handler != NULL;
}

/* The timer must be stopped. */
void timer_heap_insert(struct timer_heap *heap, struct timer *timer, usec_t deadline,
                       timer_handler *handler);
/* Stops the timer if it runs. */
void timer_heap_remove(struct timer_heap *heap, struct timer *timer);

#endif
