#include "proto/timer.h"

/* Both arguments are roots. `previous` is the parent of a first child, else the left sibling. */
static struct timer *meld(struct timer *a, struct timer *b)
{
    if (!a || !b)
        return a ? a : b;

    struct timer *root = b->deadline < a->deadline ? b : a;
    struct timer *below = root == a ? b : a;

    below->previous = root;
    below->next = root->child;
    if (root->child)
        root->child->previous = below;
    root->child = below;
    return root;
}

static struct timer *take_first(struct timer **list)
{
    struct timer *first = *list;

    if (first) {
        *list = first->next;
        first->next = first->previous = NULL;
    }
    return first;
}

static struct timer *meld_siblings(struct timer *siblings)
{
    struct timer *pairs = NULL;
    struct timer *root = NULL;

    while (siblings) {
        struct timer *first = take_first(&siblings);
        struct timer *pair = meld(first, take_first(&siblings));

        pair->next = pairs;
        pairs = pair;
    }
    while (pairs)
        root = meld(root, take_first(&pairs));
    return root;
}

void timer_heap_insert(struct timer_heap *heap, struct timer *timer, usec_t deadline,
                       timer_handler *handler)
{
    *timer = (struct timer){.deadline = deadline, .handler = handler};
    heap->root = meld(heap->root, timer);
}

void timer_heap_remove(struct timer_heap *heap, struct timer *timer)
{
    if (!timer_running(timer))
        return;

    struct timer *orphans = meld_siblings(timer->child);

    if (timer == heap->root) {
        heap->root = orphans;
    } else {
        if (timer->previous->child == timer)
            timer->previous->child = timer->next;
        else
            timer->previous->next = timer->next;
        if (timer->next)
            timer->next->previous = timer->previous;
        heap->root = meld(heap->root, orphans);
    }
    *timer = (struct timer){.deadline = timer->deadline};
}
