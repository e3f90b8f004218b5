/* What every module of the core shares: virtual time, timers, randomness, counters, the host. */
#ifndef PROTO_ENV_H
#define PROTO_ENV_H

#include "proto/host.h"
#include "proto/intervals.h"

/* A failed insertion leaves `hh.tbl` NULL instead of ending the process. */
#define HASH_NONFATAL_OOM 1
#include <uthash.h>
#include <utlist.h>

enum {
    ENV_SEED_SIZE = 16
};

struct env {
    struct host host;
    enum family family;
    struct intervals intervals;
    usec_t now;
    struct timer_heap timers;
    uint8_t seed[ENV_SEED_SIZE]; /* keys the hash tables and the random delays */
    uint64_t draws;
    uint64_t counters[PROTO_COUNTER_COUNT];
};

/* Starts the timer, or moves it if it runs. It is stopped again before its handler is called. */
void timer_start(struct env *env, struct timer *timer, usec_t delay, timer_handler *handler);
/* The same, but never postpones a running timer. */
void timer_hasten(struct env *env, struct timer *timer, usec_t delay, timer_handler *handler);
void timer_stop(struct env *env, struct timer *timer);
/* Fires the earliest timer if it is due, and says whether it did. */
bool timer_fire_one(struct env *env);
usec_t timer_next_deadline(const struct env *env);

/* Uniform in [low, high]. */
usec_t env_random(struct env *env, usec_t low, usec_t high);
/* For uthash's BYHASHVALUE macros. Keyed, because other machines choose the groups. */
unsigned env_hash(const struct env *env, const void *key, size_t size);

void env_event(struct env *env, struct proto_event event);
/* Counts the reason and reports it. `group` and `peer` may be NULL. */
void env_refuse(struct env *env, enum proto_counter reason, link_id link, const struct addr *group,
                const struct addr *peer);

/* Whether the group lies within one of the link's boundaries. */
bool link_config_bounds(const struct link_config *config, const struct addr *group);
bool link_config_on_link(const struct link_config *config, const struct addr *addr);

#endif
