/* The configurable timers: RFC 2189 section 6 and RFC 3376 section 8. */
#ifndef PROTO_INTERVALS_H
#define PROTO_INTERVALS_H

#include "proto/timer.h"

/*
 * No neighbour can take over a role in less than HOLDTIME (RFC 2189 section 4.1), so with that
 * lease a dead daemon's forwarding ends first. The default has a floor, which keeps a busy
 * machine from pausing it.
 */
#define SHORTEST_LEASE (200 * MILLISECOND)

/* X(field, name in the configuration, default); a derived default reads earlier ones from `t`. */
#define INTERVALS(X)                                                                    \
    X(hello, "hello-interval", 60 * SECOND)                                             \
    X(holdtime, "holdtime", 3 * SECOND)                                                 \
    X(rtx, "rtx-interval", 5 * SECOND)                                                  \
    X(echo, "echo-interval", 60 * SECOND)                                               \
    X(query, "query-interval", 125 * SECOND)                                            \
    X(query_response, "query-response-interval", 10 * SECOND)                           \
    X(last_member, "last-member-interval", 1 * SECOND)                                  \
    X(bootstrap, "bootstrap-interval", 60 * SECOND)                                     \
    X(core_advertise, "core-advertise-interval", 60 * SECOND)                           \
    X(join_timeout, "join-timeout", t->rtx * 7 / 2)                                     \
    X(transient_timeout, "transient-timeout", t->rtx * 3 / 2)                           \
    X(cache_delete, "cache-del-timer", t->holdtime * 3 / 2)                             \
    X(group_expire, "group-expire-time", t->echo * 3 / 2)                               \
    X(lease, "lease", t->holdtime > SECOND ? t->holdtime : SECOND)                      \
    X(core_probe, "core-probe-interval", t->echo < t->holdtime ? t->echo : t->holdtime) \
    X(core_timeout, "core-timeout", t->core_probe * 2)                                  \
    X(core_hold_down, "core-hold-down", (t->core_probe + t->core_timeout) * 10 / 3)     \
    X(expected_reply, "expected-reply-time", t->echo * 7 / 6)

enum {
    DEFAULT_MAX_RTX = 3
};

struct intervals {
#define X(field, name, default_value) usec_t field;
    INTERVALS(X)
#undef X
    unsigned max_rtx;
};

/* Gives every field that is still zero its default. */
static inline void intervals_complete(struct intervals *t)
{
#define X(field, name, default_value) \
    if (t->field == 0)                \
        t->field = (default_value);
    INTERVALS(X)
#undef X
    if (t->max_rtx == 0)
        t->max_rtx = DEFAULT_MAX_RTX;
}

static inline bool intervals_equal(const struct intervals *a, const struct intervals *b)
{
#define X(field, name, default_value) a->field == b->field &&
    return INTERVALS(X) a->max_rtx == b->max_rtx;
#undef X
}

#endif
