#include "linux/datapath_pool.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "cbt_maps.h"

/* A broadcast walks every slot of its devmap, full or not, so small sets get small devmaps. */
static const struct {
    unsigned capacity, spares;
} sizes[] = {{4, 8}, {8, 4}, {12, 2}, {16, 2}, {20, 1}, {32, 1}, {64, 1}, {CBT_MAX_LINKS, 1}};

enum {
    SIZE_COUNT = sizeof(sizes) / sizeof(sizes[0]),
    BLOCKS_AHEAD = 4,
};

struct devmap {
    int fd;
    unsigned size; /* an index into `sizes` */
    unsigned next; /* in the list that it is on */
};

struct pool {
    int devmaps_fd, counters_fd;
    unsigned max_blocks;
    pthread_t thread;
    bool has_thread;

    /* Guards all below. The thread never holds it across a system call. */
    pthread_mutex_t lock;
    pthread_cond_t has_work;
    bool stopping;
    int error;
    uint64_t grace_started, grace_over;
    struct devmap devmaps[CBT_MAX_DEVMAPS + 1];
    unsigned devmap_count, returned;
    unsigned spare[SIZE_COUNT], spare_count[SIZE_COUNT];
    unsigned block_count, blocks_wanted;
    int blocks[];
};

int pool_create_devmap(unsigned capacity)
{
    return bpf_map_create(BPF_MAP_TYPE_DEVMAP, "cbt_outputs", sizeof(uint32_t),
                          sizeof(struct bpf_devmap_val), capacity, NULL);
}

int pool_create_counter_block(void)
{
    return bpf_map_create(BPF_MAP_TYPE_PERCPU_ARRAY, "cbt_traffic", sizeof(uint32_t),
                          sizeof(struct cbt_traffic), CBT_COUNTER_BLOCK_SIZE, NULL);
}

/* Passes a failure in `fd` on, and closes it on a failure of its own. */
static int insert_map(int outer_fd, uint32_t index, int fd)
{
    int error = fd < 0 ? 0 : bpf_map_update_elem(outer_fd, &index, &fd, BPF_ANY);

    if (error)
        close(fd);
    return error ? error : fd;
}

static void push_spare(struct pool *pool, unsigned number)
{
    struct devmap *devmap = &pool->devmaps[number];

    devmap->next = pool->spare[devmap->size];
    pool->spare[devmap->size] = number;
    pool->spare_count[devmap->size]++;
}

/* The three jobs. Each is entered and left with the lock held. */

static int add_block(struct pool *pool)
{
    unsigned index = pool->block_count;

    pthread_mutex_unlock(&pool->lock);
    int fd = insert_map(pool->counters_fd, index, pool_create_counter_block());
    pthread_mutex_lock(&pool->lock);

    if (fd < 0)
        return fd;
    pool->blocks[pool->block_count++] = fd;
    return 0;
}

static int add_devmap(struct pool *pool, unsigned size)
{
    unsigned number = pool->devmap_count + 1;

    pthread_mutex_unlock(&pool->lock);
    int fd = insert_map(pool->devmaps_fd, number, pool_create_devmap(sizes[size].capacity));
    pthread_mutex_lock(&pool->lock);

    if (fd < 0)
        return fd;
    pool->devmaps[++pool->devmap_count] = (struct devmap){.fd = fd, .size = size};
    push_spare(pool, number);
    return 0;
}

static int pass_grace_period(struct pool *pool)
{
    uint64_t ticket = pool->grace_started;
    unsigned returned = pool->returned;
    uint32_t first = 0;

    pool->returned = CBT_NO_DEVMAP;
    pthread_mutex_unlock(&pool->lock);
    /* This changes nothing, but waits as any insertion does. */
    int error = bpf_map_update_elem(pool->counters_fd, &first, &pool->blocks[0], BPF_ANY);

    for (unsigned number = returned; number && !error; number = pool->devmaps[number].next)
        for (uint32_t slot = 0; slot < sizes[pool->devmaps[number].size].capacity; slot++)
            bpf_map_delete_elem(pool->devmaps[number].fd, &slot);
    pthread_mutex_lock(&pool->lock);

    for (unsigned number = returned, next; number; number = next) {
        next = pool->devmaps[number].next;
        if (error) {
            pool->devmaps[number].next = pool->returned;
            pool->returned = number;
        } else {
            push_spare(pool, number);
        }
    }
    if (!error)
        pool->grace_over = ticket;
    return error;
}

/* The size with the fewest spares among those that lack some, or SIZE_COUNT. */
static unsigned scarcest_size(const struct pool *pool)
{
    unsigned scarcest = SIZE_COUNT;

    for (unsigned size = 0; size < SIZE_COUNT && pool->devmap_count < CBT_MAX_DEVMAPS; size++)
        if (pool->spare_count[size] < sizes[size].spares &&
            (scarcest == SIZE_COUNT || pool->spare_count[size] < pool->spare_count[scarcest]))
            scarcest = size;
    return scarcest;
}

/* Does each job that is due once, so that none starves another. Returns whether any was. */
static bool work_round(struct pool *pool)
{
    bool needs_block = pool->block_count < pool->blocks_wanted;
    bool needs_grace = pool->grace_over < pool->grace_started;
    unsigned size = scarcest_size(pool);
    int error = needs_block ? add_block(pool) : 0;

    if (needs_grace)
        error = pass_grace_period(pool) ?: error;
    if (size < SIZE_COUNT)
        error = add_devmap(pool, size) ?: error;
    pool->error = error;
    return needs_block || needs_grace || size < SIZE_COUNT;
}

static void *work(void *argument)
{
    struct pool *pool = argument;

    pthread_mutex_lock(&pool->lock);
    while (!pool->stopping)
        if (pool->error || !work_round(pool))
            pthread_cond_wait(&pool->has_work, &pool->lock);
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

/* Signals are for the event loop's thread. */
static int start_thread(struct pool *pool)
{
    sigset_t all, before;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);

    int error = pthread_create(&pool->thread, NULL, work, pool);

    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pool->has_thread = !error;
    return -error;
}

static void unlock_and_wake(struct pool *pool)
{
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_signal(&pool->has_work);
}

int pool_open(int devmaps_fd, int counters_fd, unsigned max_blocks, struct pool **result)
{
    struct pool *pool = calloc(1, sizeof(*pool) + max_blocks * sizeof(pool->blocks[0]));

    if (!pool)
        return -ENOMEM;
    pool->devmaps_fd = devmaps_fd;
    pool->counters_fd = counters_fd;
    pool->max_blocks = max_blocks;
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->has_work, NULL);

    pthread_mutex_lock(&pool->lock);
    int error = add_block(pool);
    pthread_mutex_unlock(&pool->lock);

    if (!error)
        error = start_thread(pool);
    if (error)
        pool_close(pool);
    else
        *result = pool;
    return error;
}

void pool_pause(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    pool->stopping = true;
    unlock_and_wake(pool);
    if (pool->has_thread)
        pthread_join(pool->thread, NULL);
    pool->has_thread = false;
}

int pool_resume(struct pool *pool)
{
    pool->stopping = false;
    return start_thread(pool);
}

void pool_close(struct pool *pool)
{
    if (!pool)
        return;
    pool_pause(pool);
    for (unsigned number = 1; number <= pool->devmap_count; number++)
        close(pool->devmaps[number].fd);
    for (unsigned index = 0; index < pool->block_count; index++)
        close(pool->blocks[index]);
    pthread_cond_destroy(&pool->has_work);
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

int pool_take_error(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);

    int error = pool->error;

    pool->error = 0;
    if (error)
        pthread_cond_signal(&pool->has_work);
    pthread_mutex_unlock(&pool->lock);
    return error;
}

unsigned pool_take_devmap(struct pool *pool, unsigned capacity, int *fd)
{
    unsigned number = CBT_NO_DEVMAP;

    pthread_mutex_lock(&pool->lock);
    for (unsigned size = 0; size < SIZE_COUNT; size++) {
        if (sizes[size].capacity < capacity)
            continue;
        number = pool->spare[size];
        if (number) {
            pool->spare[size] = pool->devmaps[number].next;
            pool->spare_count[size]--;
            *fd = pool->devmaps[number].fd;
        }
        /* A larger one would slow the set for life, so it serves only when no more can be made. */
        if (number || pool->devmap_count < CBT_MAX_DEVMAPS)
            break;
    }
    unlock_and_wake(pool);
    return number;
}

void pool_return_devmap(struct pool *pool, unsigned devmap)
{
    pthread_mutex_lock(&pool->lock);
    pool->devmaps[devmap].next = pool->returned;
    pool->returned = devmap;
    pool->grace_started++;
    unlock_and_wake(pool);
}

int pool_counter_block(struct pool *pool, uint32_t slot)
{
    unsigned index = slot / CBT_COUNTER_BLOCK_SIZE;
    /* A router with few groups never pays for a second block. */
    unsigned wanted = index + 1 + (slot >= CBT_COUNTER_BLOCK_SIZE / 4 ? BLOCKS_AHEAD : 0);

    if (wanted > pool->max_blocks)
        wanted = pool->max_blocks;
    pthread_mutex_lock(&pool->lock);

    int fd = index < pool->block_count ? pool->blocks[index] : -1;

    if (wanted > pool->blocks_wanted) {
        pool->blocks_wanted = wanted;
        pthread_cond_signal(&pool->has_work);
    }
    pthread_mutex_unlock(&pool->lock);
    return fd;
}

uint64_t pool_start_grace(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);

    uint64_t ticket = ++pool->grace_started;

    unlock_and_wake(pool);
    return ticket;
}

bool pool_grace_is_over(struct pool *pool, uint64_t ticket)
{
    pthread_mutex_lock(&pool->lock);

    bool is_over = pool->grace_over >= ticket;

    pthread_mutex_unlock(&pool->lock);
    return is_over;
}
