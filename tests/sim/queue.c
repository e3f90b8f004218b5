/*
 * Virtual time: the queue of events, and the loop that merges it with the routers' timers.
 * Events due at the same time run in the order they were added, so a link keeps packets in order.
 */
#include "world.h"

#include <err.h>
#include <stdlib.h>

struct queue_slot {
    usec_t time;
    uint64_t sequence;
    struct event *event;
};

static void *allocated(void *memory)
{
    if (!memory)
        err(EXIT_FAILURE, "event queue");
    return memory;
}

static bool earlier(const struct queue_slot *a, const struct queue_slot *b)
{
    return a->time != b->time ? a->time < b->time : a->sequence < b->sequence;
}

static void push(struct queue *queue, struct queue_slot slot)
{
    size_t at = queue->count++;

    if (at == queue->capacity) {
        queue->capacity = 2 * at + 64;
        queue->heap = allocated(reallocarray(queue->heap, queue->capacity, sizeof(slot)));
    }
    for (; at > 0 && earlier(&slot, &queue->heap[(at - 1) / 2]); at = (at - 1) / 2)
        queue->heap[at] = queue->heap[(at - 1) / 2];
    queue->heap[at] = slot;
}

static struct event *pop(struct queue *queue)
{
    struct queue_slot *heap = queue->heap;
    struct event *first = heap[0].event;
    size_t last = --queue->count;
    size_t at = 0;

    for (size_t child = 1; child < last; at = child, child = 2 * at + 1) {
        if (child + 1 < last && earlier(&heap[child + 1], &heap[child]))
            child++;
        if (earlier(&heap[last], &heap[child]))
            break;
        heap[at] = heap[child];
    }
    heap[at] = heap[last];
    return first;
}

struct event *queue_add(struct world *world, usec_t delay, event_handler *handler)
{
    struct queue *queue = &world->queue;
    struct event *event = queue->free_events;

    if (event)
        queue->free_events = event->next_free;
    else
        event = allocated(malloc(sizeof(*event)));
    event->handler = handler;
    push(queue, (struct queue_slot){world->now + delay, queue->sequence++, event});
    return event;
}

static void run_event(struct world *world)
{
    struct event *event = pop(&world->queue);

    event->handler(world, event);
    event->next_free = world->queue.free_events;
    world->queue.free_events = event;
}

/* Runs the next event or timer, unless it lies beyond `end`. */
static bool step(struct world *world, usec_t end)
{
    usec_t next = world->queue.count ? world->queue.heap[0].time : NEVER;
    int due = -1;

    for (int i = 0; i < world->node_count; i++) {
        if (world->deadlines[i] < next) {
            next = world->deadlines[i];
            due = i;
        }
    }
    if (next > end)
        return false;
    if (next > world->now)
        world->now = next;
    if (due >= 0)
        node_run_timers(&world->nodes[due]);
    else
        run_event(world);
    return true;
}

void queue_run_for(struct world *world, usec_t duration)
{
    usec_t end = world->now + duration;

    while (!world->failed && step(world, end)) {
        if (--world->steps_left == 0)
            fail(world, NO_GROUP, "too many events: a storm or a livelock");
        if (world->packets_in_flight == 0) {
            world->recheck |= world->recheck_when_quiet;
            world->recheck_when_quiet = 0;
        }
        for (; world->recheck; world->recheck &= world->recheck - 1)
            (world->frozen ? walk_check_delivery
                           : walk_check_no_loop)(world, __builtin_ctz(world->recheck));
    }
    if (!world->failed)
        world->now = end;
}

void queue_free(struct queue *queue)
{
    for (size_t i = 0; i < queue->count; i++)
        free(queue->heap[i].event);
    free(queue->heap);
    while (queue->free_events) {
        struct event *event = queue->free_events;

        queue->free_events = event->next_free;
        free(event);
    }
    *queue = (struct queue){0};
}
