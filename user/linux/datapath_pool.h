/*
 * The data plane's slow work, done by a thread of its own and ahead of need.
 *
 * Putting a map into a map of maps waits for every running BPF program to finish, which takes
 * milliseconds. The thread does that for devmaps and for blocks of group counters, and the same
 * wait serves as the grace period after which no packet can still be reading a retired set.
 * No call here waits for the thread, but for pool_close().
 */
#ifndef LINUX_DATAPATH_POOL_H
#define LINUX_DATAPATH_POOL_H

#include <stdbool.h>
#include <stdint.h>

struct pool;

/* Each returns a descriptor or a negative errno. The outer maps need one as a pattern. */
int pool_create_devmap(unsigned capacity);
int pool_create_counter_block(void);

int pool_open(int devmaps_fd, int counters_fd, unsigned max_blocks, struct pool **result);
void pool_close(struct pool *pool);
/* End the thread, and start another. */
void pool_pause(struct pool *pool);
int pool_resume(struct pool *pool);
/* The thread's last failure as a negative errno, or 0. Asking lets it try again. */
int pool_take_error(struct pool *pool);

/* The number of an empty devmap with that much room, or CBT_NO_DEVMAP if none is ready. */
unsigned pool_take_devmap(struct pool *pool, unsigned capacity, int *fd);
/* Packets may still be using it: it is emptied and handed out again after a grace period. */
void pool_return_devmap(struct pool *pool, unsigned devmap);

/* The block that holds a group's counters, or -1 if it is not there yet. Orders the next ones. */
int pool_counter_block(struct pool *pool, uint32_t slot);

/* Starts a grace period, and returns a ticket to ask about it with. */
uint64_t pool_start_grace(struct pool *pool);
bool pool_grace_is_over(struct pool *pool, uint64_t ticket);

#endif
