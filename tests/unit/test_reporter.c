/* The host side of IGMP and MLD alone, in virtual time. Section numbers are RFC 3376's. */
#include <stdlib.h>
#include <sys/param.h>

#include "proto/membership_wire.h"
#include "proto/reporter.h"
#include "router_fixture.h"

enum {
    MANY = 100000
};

static struct {
    struct env env;
    struct link_config config;
    struct reporter reporter;
    struct transcript said; /* "TYPE GROUP", with " vVERSION" if older and " SOURCES" if any */
    uint8_t *times;         /* by group; counts records in place of the transcript */
    unsigned reports, in_this_tick, most_in_a_tick;
    usec_t tick;
} host;

static struct addr group_number(unsigned number)
{
    struct addr group = ip(BY_FAMILY("239.0.0.0", "ff0e::"));

    group.bytes[13] = (uint8_t)(number >> 16);
    write_u16(group.bytes + 14, number & 0xffff);
    return group;
}

static void note_record(const struct control_packet *packet, enum dialect dialect,
                        const struct record *record)
{
    static const char *const types[] = {"", "is-in", "is-ex", "leave", "join"};
    unsigned number = (unsigned)record->group.bytes[13] << 16 | read_u16(record->group.bytes + 14);
    struct words line = {""};

    if (dialect == DIALECT_SOURCES)
        assert_addr(&packet->destination, BY_FAMILY("224.0.0.22", "ff02::16"));
    else if (record->type == RECORD_TO_INCLUDE)
        assert_addr(&packet->destination, BY_FAMILY("224.0.0.2", "ff02::2"));
    else
        assert_true(addr_equal(&packet->destination, &record->group));
    if (host.times) {
        host.times[number]++;
        return;
    }
    add_word(&line, "%s %u", types[record->type], number);
    if (dialect != DIALECT_SOURCES)
        add_word(&line, "v%d", dialect);
    if (record->source_count)
        add_word(&line, "%u", record->source_count);
    transcript_add(&host.said, "%s", line.text);
}

static void note_report(void *context, const struct control_packet *packet)
{
    struct membership_message message;
    struct record record;

    (void)context;
    assert_true(packet->size + BY_FAMILY(24, 48) <= host.config.mtu);
    assert_fault(host.reporter.codec->decode(packet->data, packet->size, &message), PROTO_OK);
    assert_int_equal(message.kind, MEMBERSHIP_REPORT);
    while (report_next_record(&message.report, &record))
        note_record(packet, message.report.dialect, &record);
    if (host.env.now >= host.tick + 10 * MILLISECOND) {
        host.tick = host.env.now;
        host.in_this_tick = 0;
    }
    host.reports++;
    host.in_this_tick++;
    host.most_in_a_tick = MAX(host.most_in_a_tick, host.in_this_tick);
}

static void ignore_event(void *context, const struct proto_event *event)
{
    (void)context;
    (void)event;
}

static int set_up(void **state)
{
    unsigned seed = chosen_seed();

    (void)state;
    memset(&host, 0, sizeof(host));
    host.env = (struct env){.host = {.send = note_report, .event = ignore_event},
                            .family = family_in_use,
                            .now = 1000 * SECOND};
    memcpy(host.env.seed, &seed, sizeof(seed));
    intervals_complete(&host.env.intervals);
    host.config =
        (struct link_config){.address = ip(BY_FAMILY("10.0.0.5", "fe80::5")), .mtu = 1500};
    reporter_start(&host.reporter, &host.env, 0, &host.config);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    reporter_stop(&host.reporter);
    assert_int_equal(timer_next_deadline(&host.env), NEVER);
    transcript_clear(&host.said);
    free(host.times);
    return 0;
}

static void pass(usec_t duration)
{
    usec_t end = host.env.now + duration;

    for (usec_t due; (due = timer_next_deadline(&host.env)) <= end;) {
        host.env.now = MAX(host.env.now, due);
        timer_fire_one(&host.env);
    }
    host.env.now = end;
}

static void join(unsigned number, bool known)
{
    struct addr group = group_number(number);

    assert_true(reporter_join(&host.reporter, &group, known));
}

static void leave(unsigned number)
{
    struct addr group = group_number(number);

    reporter_leave(&host.reporter, &group);
}

static void hear(struct bytes bytes, const char *source, const char *destination)
{
    uint8_t *data = exact_copy(bytes.data, bytes.size);

    reporter_receive(&host.reporter, &(struct control_packet){CONTROL_MEMBERSHIP, 0, 1, ip(source),
                                                              ip(destination), data, bytes.size});
    free(data);
}

/* Group 0 stands for all. The sources are numbered from `first`. */
static struct bytes query_for(enum dialect dialect, unsigned number, unsigned first, unsigned count)
{
    struct query query = {.dialect = dialect,
                          .group = number ? group_number(number) : addr_any(family_in_use),
                          .max_response = number ? SECOND : 10 * SECOND,
                          .robustness = 3,
                          .interval = 125 * SECOND};
    struct bytes bytes = {0};

    bytes.size = host.reporter.codec->encode_query(&query, bytes.data);
    if (count == 0)
        return bytes;
    write_u16(bytes.data + bytes.size - 2, count);
    for (unsigned i = 0; i < count; i++) {
        bytes.size += family_addr_size(family_in_use);
        bytes.data[bytes.size - 1] = (uint8_t)(first + i);
    }
    if (family_in_use == FAMILY_IPV4) {
        write_u16(bytes.data + 2, 0);
        wire_seal(bytes.data, bytes.size);
    }
    return bytes;
}

static void ask(enum dialect dialect, unsigned number, unsigned first, unsigned count)
{
    hear(query_for(dialect, number, first, count), BY_FAMILY("0.0.0.0", "fe80::1"),
         BY_FAMILY("224.0.0.1", "ff02::1"));
}

#define expect_said_within(duration, ...)      \
    do {                                       \
        pass(duration);                        \
        expect_lines(&host.said, __VA_ARGS__); \
    } while (0)

static void a_change_is_sent_at_once_and_repeated(void **state)
{
    (void)state;
    join(1, false);
    join(1, false);
    join(2, false);
    expect_said_within(0, "join 1", "join 2");
    assert_int_equal(host.reports, 1);
    expect_said_within(SECOND, "join 1", "join 2");
    expect_said_within(1000 * SECOND, NULL);
    leave(1);
    leave(3);
    expect_said_within(0, "leave 1");
    expect_said_within(1000 * SECOND, "leave 1");
    assert_int_equal(host.reporter.joined_count, 1);
}

static void a_change_replaces_the_last_and_takes_the_queriers_robustness(void **state)
{
    (void)state;
    ask(DIALECT_SOURCES, 0, 0, 0);
    join(1, false);
    expect_said_within(0, "join 1");
    leave(1);
    expect_said_within(4 * SECOND, "leave 1", "leave 1", "leave 1");
    assert_null(host.reporter.interests);
}

static void queries_are_answered_after_a_delay_for_joined_groups_only(void **state)
{
    (void)state;
    join(1, true);
    join(2, true);
    ask(DIALECT_SOURCES, 0, 0, 0);
    expect_said_within(0, NULL);
    expect_said_within(10 * SECOND, "is-ex 1", "is-ex 2");
    ask(DIALECT_SOURCES, 2, 0, 0);
    ask(DIALECT_SOURCES, 2, 0, 0);
    ask(DIALECT_SOURCES, 3, 0, 0);
    expect_said_within(SECOND, "is-ex 2");
    ask(DIALECT_SOURCES, 0, 0, 0);
    ask(DIALECT_SOURCES, 1, 0, 0);
    leave(1);
    expect_said_within(1000 * SECOND, "leave 1", "leave 1", "leave 1", "is-ex 2");
}

/* Section 5.2, rules 3 to 5. */
static void sources_that_are_asked_about_are_merged(void **state)
{
    (void)state;
    join(1, true);
    ask(DIALECT_SOURCES, 1, 1, 2);
    ask(DIALECT_SOURCES, 1, 2, 3);
    expect_said_within(SECOND, "is-in 1 4");
    ask(DIALECT_SOURCES, 1, 1, 2);
    ask(DIALECT_SOURCES, 1, 0, 0);
    ask(DIALECT_SOURCES, 1, 1, 2);
    expect_said_within(SECOND, "is-ex 1");
    ask(DIALECT_SOURCES, 1, 1, 20);
    ask(DIALECT_SOURCES, 1, 21, 13);
    expect_said_within(SECOND, "is-ex 1");
    host.config.mtu = BY_FAMILY(68, 200);
    ask(DIALECT_SOURCES, 1, 1, 10);
    expect_said_within(SECOND, "is-ex 1");
}

static void an_older_querier_sets_the_version_until_it_falls_silent(void **state)
{
    (void)state;
    join(1, true);
    ask(DIALECT_GROUPS, 0, 0, 0);
    expect_said_within(10 * SECOND, "is-ex 1 v2");
    leave(1);
    join(2, false);
    expect_said_within(10 * SECOND, "leave 1 v2", "leave 1 v2", "is-ex 2 v2", "is-ex 2 v2");
    ask(DIALECT_SOURCES, 2, 1, 1);
    expect_said_within(240 * SECOND - 1, "is-ex 2 v2");
    assert_int_equal(reporter_dialect(&host.reporter), DIALECT_GROUPS);
    pass(1);
    leave(2);
    expect_said_within(0, "leave 2");
    if (family_in_use == FAMILY_IPV6)
        return;
    join(3, true);
    ask(DIALECT_NO_LEAVES, 0, 0, 0);
    expect_said_within(10 * SECOND, "is-ex 3 v1");
    leave(3);
    expect_said_within(10 * SECOND, NULL);
    assert_null(host.reporter.interests);
}

static void bad_queries_are_counted_and_not_answered(void **state)
{
    struct bytes query = query_for(DIALECT_GROUPS, 0, 0, 0);

    (void)state;
    join(1, true);
    hear(query, BY_FAMILY("10.0.0.1", "fe80::1"), BY_FAMILY("239.1.1.1", "ff0e::1"));
    assert_int_equal(host.env.counters[PROTO_QUERY_BAD_DESTINATION], 1);
    if (family_in_use == FAMILY_IPV6) {
        hear(query, "2001:db8::1", "ff02::1");
        assert_int_equal(host.env.counters[PROTO_MLD_BAD_SOURCE], 1);
    }
    query.size = 3;
    hear(query, BY_FAMILY("10.0.0.1", "fe80::1"), BY_FAMILY("224.0.0.1", "ff02::1"));
    assert_int_equal(host.env.counters[host.reporter.codec->truncated], 1);
    expect_said_within(100 * SECOND, NULL);
    assert_int_equal(reporter_dialect(&host.reporter), DIALECT_SOURCES);
}

static void assert_each_said(unsigned least, unsigned most)
{
    for (unsigned number = 0; number < MANY; number++)
        assert_in_range(host.times[number], least, most);
    memset(host.times, 0, MANY);
    host.reports = host.most_in_a_tick = 0;
}

static void a_hundred_thousand_groups_are_packed_and_paced(void **state)
{
    (void)state;
    host.times = calloc(MANY, 1);
    for (unsigned number = 0; number < MANY; number++)
        join(number, false);
    pass(3 * SECOND);
    assert_in_range(host.most_in_a_tick, 1, 32);
    assert_each_said(2, 2);

    ask(DIALECT_SOURCES, 0, 0, 0);
    pass(10 * SECOND);
    assert_int_equal(host.reports, howmany(MANY, BY_FAMILY(183, 72)));
    assert_in_range(host.most_in_a_tick, 1, 2);
    assert_each_said(1, 1);

    /* Queries that overlap starve no group. */
    for (int left = 10; left > 0; left--) {
        ask(DIALECT_SOURCES, 0, 0, 0);
        pass(SECOND);
    }
    assert_each_said(1, 2);
    pass(10 * SECOND);
    assert_each_said(0, 1);

    ask(DIALECT_GROUPS, 0, 0, 0);
    pass(10 * SECOND);
    assert_in_range(host.most_in_a_tick, 1, 130);
    assert_each_said(1, 1);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(a_change_is_sent_at_once_and_repeated),
        TEST(a_change_replaces_the_last_and_takes_the_queriers_robustness),
        TEST(queries_are_answered_after_a_delay_for_joined_groups_only),
        TEST(sources_that_are_asked_about_are_merged),
        TEST(an_older_querier_sets_the_version_until_it_falls_silent),
        TEST(bad_queries_are_counted_and_not_answered),
        TEST(a_hundred_thousand_groups_are_packed_and_paced),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
