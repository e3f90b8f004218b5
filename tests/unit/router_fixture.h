/*
 * One router with a fake host, in virtual time, driven through router.h alone. notation.h draws
 * its network and defines the words that tests use.
 *
 * By default every group's core is `core`, reached through `parent`, who is also the DR of `up`.
 * `hosts` is passive and the other links are LANs. SEED=N varies the router's random delays.
 *
 * A message sent is "LINK: MESSAGE" if multicast and "ROUTER: MESSAGE" if unicast. HELLOs, which
 * never stop, have a transcript of their own. A cache entry is "none", or like
 * "up=parent down=branch hosts=members side=foreign", after "core" if this router is that.
 */
#ifndef TESTS_UNIT_ROUTER_FIXTURE_H
#define TESTS_UNIT_ROUTER_FIXTURE_H

#include "notation.h"
#include "proto/router.h"
#include "transcript.h"

/* RFC 2189 section 6. */
#define HELLO_INTERVAL (60 * SECOND)
#define HOLDTIME (3 * SECOND)
#define RTX_INTERVAL (5 * SECOND)
#define JOIN_TIMEOUT (17500 * MILLISECOND)
#define TRANSIENT_TIMEOUT (7500 * MILLISECOND)
#define CACHE_DEL_TIMER (4500 * MILLISECOND)
#define GROUP_EXPIRE_TIME (90 * SECOND)
#define ECHO_INTERVAL (60 * SECOND)
#define EXPECTED_REPLY_TIME (70 * SECOND)
/* Between the joins of a repair. */
#define QUICK_RTX (200 * MILLISECOND)

extern struct router_fixture {
    /* A test may change these before it starts the router. */
    struct router_config config;
    struct link_config links[LINK_COUNT];
    struct route route;               /* to every core */
    const char *other_dr[LINK_COUNT]; /* sends HELLO 0 on that LAN every HELLO_INTERVAL */
    int cache_error;                  /* what set_forwarding() returns */
    bool cache_is_full;               /* it takes only removals */
    bool lacks_source;                /* find_source() fails */
    void (*on_routed)(const struct control_packet *packet, const struct cbt_message *message);
    void (*on_membership)(const struct control_packet *packet);
    void (*remember)(void *context, const struct cbt_memory_key *key,
                     const union cbt_memory_value *value);

    struct router *router;
    usec_t now, next_other_hello;
    bool is_dr[LINK_COUNT];
    struct transcript sent, hellos, events;
    struct words cache_at_last_send; /* of G */
    struct group_record *groups;
    struct cbt_memory rows[32];
    size_t row_count;
} fixture;

int router_setup(void **state);
int router_teardown(void **state);
#define ROUTER_TEST(name) cmocka_unit_test_setup_teardown(name, router_setup, router_teardown)
int run_in_both_families(const struct CMUnitTest *tests, size_t count);
#define BY_FAMILY(ipv4, ipv6) (family_in_use == FAMILY_IPV4 ? (ipv4) : (ipv6))

/* For `remember`: keeps `rows`. */
void remember_in_fixture(void *context, const struct cbt_memory_key *key,
                         const union cbt_memory_value *value);

/* Starting */

/* With no links. */
void create_router(void);
void apply_link(link_id link);
/* With every link, and once the elections are over. What was sent until then is forgotten. */
void start_router(void);
void start_as_core(void);
/* Each goes on from there to the tree of G, and forgets what that took. */
void join_for_members(void);
void join_for_child(void);

/* Input */

void advance(usec_t duration);
/* Stops as soon as the transcript has a line, and returns how long that took, or NEVER. */
usec_t advance_until(const struct transcript *transcript, usec_t limit);
void deliver(enum control_protocol protocol, link_id link, const char *source,
             const char *destination, struct bytes bytes);
void multicast_from(const char *sender, const char *message);
void unicast_from(const char *sender, const char *message);
/* By IGMPv2 or MLDv1. */
void host_reports(const char *group, bool present);
/* A permanent member. */
void set_member(link_id link, const char *group, bool present);
void set_core(const char *core); /* NULL for none */
void set_route(enum route_kind kind, const char *next_hop);
/* Distinct groups, none of them G or G2. */
struct words numbered_group(unsigned number);

/* Output */

#define expect_sent(...) expect_lines(&fixture.sent, __VA_ARGS__)
#define expect_nothing_sent() expect_no_lines(&fixture.sent)
#define expect_hellos(...) expect_lines(&fixture.hellos, __VA_ARGS__)
#define expect_no_hellos() expect_no_lines(&fixture.hellos)
/* The next messages are these, and they leave that long from now. */
#define expect_sent_between(soonest, latest, ...)             \
    do {                                                      \
        usec_t waited = advance_until(&fixture.sent, latest); \
        expect_sent(__VA_ARGS__);                             \
        assert_in_range(waited, soonest, latest);             \
    } while (0)
#define expect_sent_after(delay, ...) expect_sent_between(delay, delay, __VA_ARGS__)
#define expect_silence_for(duration) \
    do {                             \
        advance(duration);           \
        expect_nothing_sent();       \
    } while (0)
#define assert_cache(group, expected) assert_string_equal(cache_entry(group), expected)

/* Claims the messages that hold `part`, and returns how many there were. */
size_t take_sent(const char *part);
size_t take_events(enum event_type type);
void forget_output(void);
const char *cache_entry(const char *group);
/* How many REPLY and FLUSH messages have listed the group since the last call. */
unsigned take_times_listed(const char *group);
struct group_status group_status_of(const char *group);
uint64_t counted(enum proto_counter counter);

#endif
