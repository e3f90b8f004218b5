/*
 * A snapshot of keys that yields them in order. It is a binary heap, so the sorting is spread over
 * the rows of a report instead of holding up the loop at its start.
 */
#ifndef CBTD_KEY_QUEUE_H
#define CBTD_KEY_QUEUE_H

#include <stdbool.h>
#include <stddef.h>

enum {
    KEY_MAX_SIZE = 64
};

struct key_queue {
    void *keys; /* the caller fills `count` of them before key_queue_prepare() */
    size_t count, capacity, key_size;
    bool incomplete; /* there was no memory for some key */
    int (*compare)(const void *a, const void *b);
    size_t ordered; /* how many keys, from the end, already obey the heap's order */
};

bool key_queue_init(struct key_queue *queue, size_t capacity, size_t key_size,
                    int (*compare)(const void *a, const void *b));
/* Appends a key to a struct key_queue that is not yet being prepared, and makes room for it. */
void key_queue_add(void *context, const void *key);
void key_queue_free(struct key_queue *queue);
/* Does a bounded part of the ordering, and says whether all of it is done. */
bool key_queue_prepare(struct key_queue *queue);
/* Takes the least key from a prepared queue. False if none is left. */
bool key_queue_pop(struct key_queue *queue, void *key);

#endif
