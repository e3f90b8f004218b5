#include "proto/env.h"

#include <sodium/crypto_shorthash.h>

_Static_assert(ENV_SEED_SIZE == crypto_shorthash_KEYBYTES, "the seed is a SipHash key");

void timer_start(struct env *env, struct timer *timer, usec_t delay, timer_handler *handler)
{
    timer_heap_remove(&env->timers, timer);
    timer_heap_insert(&env->timers, timer, env->now + delay, handler);
}

void timer_hasten(struct env *env, struct timer *timer, usec_t delay, timer_handler *handler)
{
    if (!timer_running(timer) || timer->deadline > env->now + delay)
        timer_start(env, timer, delay, handler);
}

void timer_stop(struct env *env, struct timer *timer)
{
    timer_heap_remove(&env->timers, timer);
}

bool timer_fire_one(struct env *env)
{
    struct timer *timer = env->timers.root;

    if (!timer || timer->deadline > env->now)
        return false;

    timer_handler *handler = timer->handler;

    timer_stop(env, timer);
    handler(env, timer);
    return true;
}

usec_t timer_next_deadline(const struct env *env)
{
    return env->timers.root ? env->timers.root->deadline : NEVER;
}

static uint64_t siphash(const struct env *env, const void *data, size_t size)
{
    uint64_t hash;

    crypto_shorthash((unsigned char *)&hash, data, size, env->seed);
    return hash;
}

usec_t env_random(struct env *env, usec_t low, usec_t high)
{
    env->draws++;
    return high <= low ? low
                       : low + siphash(env, &env->draws, sizeof(env->draws)) % (high - low + 1);
}

unsigned env_hash(const struct env *env, const void *key, size_t size)
{
    return (unsigned)siphash(env, key, size);
}

void env_event(struct env *env, struct proto_event event)
{
    env->host.event(env->host.context, &event);
}

void env_refuse(struct env *env, enum proto_counter reason, link_id link, const struct addr *group,
                const struct addr *peer)
{
    env->counters[reason]++;
    env_event(env, (struct proto_event){.type = EVENT_REFUSED,
                                        .link = link,
                                        .group = group,
                                        .peer = peer,
                                        .reason = proto_counter_help(reason),
                                        .counter = reason});
}

static bool any_contains(const struct prefix *prefixes, unsigned count, const struct addr *addr)
{
    for (unsigned i = 0; i < count; i++) {
        if (prefix_contains(&prefixes[i], addr))
            return true;
    }
    return false;
}

bool link_config_bounds(const struct link_config *config, const struct addr *group)
{
    return any_contains(config->boundaries, config->boundary_count, group);
}

bool link_config_on_link(const struct link_config *config, const struct addr *addr)
{
    return addr_is_link_local(addr) || any_contains(config->on_link, config->on_link_count, addr);
}
