#include "cbtd/key_queue.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

enum {
    KEYS_PER_STEP = 1024
};

static void *key_at(const struct key_queue *queue, size_t index)
{
    return (char *)queue->keys + index * queue->key_size;
}

/* Fills the hole at `index` with a copy of `key`, moving lesser children up. */
static void sift_down(struct key_queue *queue, size_t index, const void *key)
{
    _Alignas(max_align_t) char moving[KEY_MAX_SIZE];

    memcpy(moving, key, queue->key_size);
    for (size_t child; (child = 2 * index + 1) < queue->count; index = child) {
        if (child + 1 < queue->count &&
            queue->compare(key_at(queue, child + 1), key_at(queue, child)) < 0)
            child++;
        if (queue->compare(moving, key_at(queue, child)) <= 0)
            break;
        memcpy(key_at(queue, index), key_at(queue, child), queue->key_size);
    }
    memcpy(key_at(queue, index), moving, queue->key_size);
}

bool key_queue_init(struct key_queue *queue, size_t capacity, size_t key_size,
                    int (*compare)(const void *a, const void *b))
{
    assert(key_size <= KEY_MAX_SIZE);
    *queue = (struct key_queue){.capacity = capacity + 1, .key_size = key_size, .compare = compare};
    queue->keys = calloc(queue->capacity, key_size);
    return queue->keys != NULL;
}

void key_queue_add(void *context, const void *key)
{
    struct key_queue *queue = context;

    if (queue->count == queue->capacity) {
        void *larger = reallocarray(queue->keys, 2 * queue->capacity, queue->key_size);

        if (!larger) {
            queue->incomplete = true;
            return;
        }
        queue->keys = larger;
        queue->capacity *= 2;
    }
    memcpy(key_at(queue, queue->count++), key, queue->key_size);
}

void key_queue_free(struct key_queue *queue)
{
    free(queue->keys);
    *queue = (struct key_queue){0};
}

bool key_queue_prepare(struct key_queue *queue)
{
    for (unsigned step = 0; step < KEYS_PER_STEP && queue->ordered < queue->count; step++) {
        size_t index = queue->count - ++queue->ordered;

        sift_down(queue, index, key_at(queue, index));
    }
    return queue->ordered >= queue->count;
}

bool key_queue_pop(struct key_queue *queue, void *key)
{
    if (queue->count == 0)
        return false;
    memcpy(key, queue->keys, queue->key_size);
    queue->count--;
    sift_down(queue, 0, key_at(queue, queue->count));
    return true;
}
