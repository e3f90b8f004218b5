/* The querier election and general queries: RFC 3376 sections 6.6.2, 7.3.1 and 8. */
#include "membership_fixture.h"

#define OTHER_QUERIER_PRESENT (255 * SECOND)

static void assert_querier(const char *expected)
{
    struct querier_status status = membership_querier(lan.membership, LAN);

    assert_addr(&status.querier, expected);
    assert_int_equal(status.is_querier, addr_equal(&status.querier, &lan.config.address));
}

static void expect_next_query(usec_t delay, const char *query)
{
    pass_time(delay - 1);
    expect_no_lines(&lan.queries);
    pass_time(1);
    expect_lines(&lan.queries, query);
}

static void a_new_link_gets_two_quick_queries_and_then_regular_ones(void **state)
{
    (void)state;
    configure_link();
    expect_lines(&lan.queries, GENERAL_QUERY);
    expect_lines(&lan.events, "querier_changed " SELF);
    expect_next_query(31250 * MILLISECOND, GENERAL_QUERY);
    expect_next_query(125 * SECOND, GENERAL_QUERY);
    expect_next_query(125 * SECOND, GENERAL_QUERY);
}

static void a_lower_address_wins_until_it_falls_silent(void **state)
{
    (void)state;
    configure_link();
    transcript_clear(&lan.queries);
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    pass_time(125 * SECOND);
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    assert_querier(LOWER_ROUTER);
    expect_lines(&lan.events, "querier_changed " SELF, "querier_changed " LOWER_ROUTER);

    expect_next_query(OTHER_QUERIER_PRESENT, GENERAL_QUERY);
    assert_querier(SELF);
    expect_lines(&lan.events, "querier_changed " SELF);
    expect_next_query(125 * SECOND, GENERAL_QUERY);
}

static void a_higher_address_never_wins(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(HIGHER_ROUTER, DIALECT_SOURCES);
    assert_querier(SELF);
    expect_next_query(125 * SECOND, GENERAL_QUERY);
}

static void a_query_with_no_source_address_never_wins_nor_sets_the_version(void **state)
{
    (void)state;
    start_settled();
    hear_general_query("0.0.0.0", DIALECT_GROUPS);
    assert_querier(SELF);
    expect_next_query(125 * SECOND, GENERAL_QUERY);
    expect_no_lines(&lan.events);
}

static void a_query_from_off_the_link_is_counted_and_never_wins(void **state)
{
    (void)state;
    start_settled();
    hear_general_query("1.1.1.1", DIALECT_SOURCES);
    assert_querier(SELF);
    assert_int_equal(lan.env.counters[PROTO_IGMP_BAD_SOURCE], 1);
}

static void a_router_that_starts_up_does_not_displace_a_better_querier(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    pass_time(100 * SECOND);
    hear_general_query("10.0.0.3", DIALECT_SOURCES);
    assert_querier(LOWER_ROUTER);
    hear_general_query("10.0.0.1", DIALECT_SOURCES);
    assert_querier("10.0.0.1");
}

static void the_successor_of_a_dead_querier_is_followed_even_if_it_is_early(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    pass_time(OTHER_QUERIER_PRESENT - SECOND);
    hear_general_query("10.0.0.3", DIALECT_SOURCES);
    assert_querier("10.0.0.3");
    expect_next_query(OTHER_QUERIER_PRESENT, GENERAL_QUERY);
}

static void the_queriers_timing_is_adopted_until_we_take_over(void **state)
{
    struct query query = query_of(DIALECT_SOURCES, "0.0.0.0");

    (void)state;
    start_settled();
    query.robustness = 3;
    query.interval = 20 * SECOND;
    query.max_response = 4 * SECOND;
    hear_query(LOWER_ROUTER, query);
    hear(HOST, v2_report(GROUP));
    assert_int_equal(status_of(GROUP).expires - lan.env.now, 64 * SECOND);
    expect_next_query(62 * SECOND, GENERAL_QUERY);
}

static void a_querier_that_gives_no_timing_leaves_ours(void **state)
{
    struct query query = query_of(DIALECT_SOURCES, "0.0.0.0");

    (void)state;
    start_settled();
    query.robustness = 0;
    query.interval = 0;
    hear_query(LOWER_ROUTER, query);
    expect_next_query(OTHER_QUERIER_PRESENT, GENERAL_QUERY);
}

static void members_wait_for_a_new_querier_that_is_slower(void **state)
{
    (void)state;
    lan.env.intervals.query = 2 * SECOND;
    lan.env.intervals.query_response = SECOND;
    start_settled();
    hear(HOST, v2_report(GROUP));
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    pass_time(125 * SECOND);
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    assert_leaves_after(GROUP, 135 * SECOND);
}

static void members_get_time_to_answer_after_a_takeover(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    hear(HOST, v2_report(GROUP));
    expect_next_query(OTHER_QUERIER_PRESENT, GENERAL_QUERY);
    assert_leaves_after(GROUP, 20 * SECOND);
}

static void a_version_2_router_makes_us_query_in_version_2_for_a_while(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(HIGHER_ROUTER, DIALECT_GROUPS);
    expect_next_query(125 * SECOND, "224.0.0.1 v2 0.0.0.0 10000ms");
    expect_next_query(125 * SECOND, "224.0.0.1 v2 0.0.0.0 10000ms");
    expect_next_query(125 * SECOND, GENERAL_QUERY);
}

static void in_version_2_an_answer_ends_the_last_member_queries(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(HIGHER_ROUTER, DIALECT_GROUPS);
    hear(HOST, v2_report(GROUP));
    hear(HOST, v2_leave(GROUP));
    hear(OTHER_HOST, v2_report(GROUP));
    pass_time(10 * SECOND);
    expect_lines(&lan.queries, GROUP " v2 " GROUP " 1000ms");
    assert_true(is_member(GROUP));
}

static void a_version_1_router_makes_us_query_in_version_1_and_ignore_leaves(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(HIGHER_ROUTER, DIALECT_NO_LEAVES);
    hear(HOST, v2_report(GROUP));
    hear(HOST, v2_leave(GROUP));
    expect_next_query(125 * SECOND, "224.0.0.1 v1 0.0.0.0 10000ms");
    assert_true(is_member(GROUP));
}

static void intervals_below_the_wires_resolution_are_waited_for_as_sent(void **state)
{
    (void)state;
    lan.env.intervals.query = 300 * MILLISECOND;
    lan.env.intervals.query_response = 50 * MILLISECOND;
    lan.env.intervals.last_member = 10 * MILLISECOND;
    start_settled();
    expect_next_query(300 * MILLISECOND, "224.0.0.1 v3 0.0.0.0 100ms qrv 2 qqi 1");
    hear(HOST, v2_report(GROUP));
    assert_leaves_after(GROUP, 700 * MILLISECOND);

    hear(HOST, v2_report(GROUP));
    hear(HOST, v2_leave(GROUP));
    assert_leaves_after(GROUP, 200 * MILLISECOND);
    assert_int_equal(transcript_take(&lan.queries, GROUP " 100ms"), 2);
}

static void a_link_that_must_not_query_sends_nothing_and_follows_any_querier(void **state)
{
    (void)state;
    lan.config.no_query = true;
    configure_link();
    assert_querier("0.0.0.0");
    hear_general_query(HIGHER_ROUTER, DIALECT_SOURCES);
    hear_general_query("0.0.0.0", DIALECT_SOURCES);
    assert_querier(HIGHER_ROUTER);
    hear(HOST, v2_report(GROUP));
    hear(HOST, v2_leave(GROUP));
    assert_leaves_after(GROUP, 260 * SECOND);
    assert_querier("0.0.0.0");
    expect_no_lines(&lan.queries);
}

static void a_link_that_must_not_query_takes_the_timing_of_a_switch(void **state)
{
    struct query query = query_of(DIALECT_SOURCES, "0.0.0.0");

    (void)state;
    lan.config.no_query = true;
    configure_link();
    query.interval = 320 * SECOND;
    hear_query("0.0.0.0", query);
    hear(HOST, v2_report(GROUP));
    assert_leaves_after(GROUP, 650 * SECOND);
}

static void querying_can_be_turned_off_and_on(void **state)
{
    (void)state;
    start_settled();
    lan.config.no_query = true;
    configure_link();
    pass_time(1000 * SECOND);
    expect_no_lines(&lan.queries);
    expect_lines(&lan.events, "querier_changed none");
    lan.config.no_query = false;
    configure_link();
    expect_lines(&lan.queries, GENERAL_QUERY);
}

static void an_unrelated_change_to_the_link_disturbs_nothing(void **state)
{
    (void)state;
    start_settled();
    lan.config.mtu = 9000;
    configure_link();
    expect_next_query(125 * SECOND, GENERAL_QUERY);
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    configure_link();
    assert_querier(LOWER_ROUTER);
    expect_no_lines(&lan.queries);
}

static void a_new_address_below_the_queriers_takes_over(void **state)
{
    (void)state;
    start_settled();
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
    lan.config.address = ip("10.0.0.1");
    configure_link();
    assert_querier("10.0.0.1");
    expect_lines(&lan.queries, GENERAL_QUERY);
}

static void a_link_without_multicast_queries_its_peer_and_hears_it(void **state)
{
    (void)state;
    lan.config.kind = LINK_NON_MULTICAST;
    lan.config.peer = ip("192.0.2.7");
    configure_link();
    expect_lines(&lan.queries, "192.0.2.7 v3 0.0.0.0 10000ms qrv 2 qqi 125");
    hear("192.0.2.7", v2_report(GROUP));
    assert_true(is_member(GROUP));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        MEMBERSHIP_TEST(a_new_link_gets_two_quick_queries_and_then_regular_ones),
        MEMBERSHIP_TEST(a_lower_address_wins_until_it_falls_silent),
        MEMBERSHIP_TEST(a_higher_address_never_wins),
        MEMBERSHIP_TEST(a_query_with_no_source_address_never_wins_nor_sets_the_version),
        MEMBERSHIP_TEST(a_query_from_off_the_link_is_counted_and_never_wins),
        MEMBERSHIP_TEST(a_router_that_starts_up_does_not_displace_a_better_querier),
        MEMBERSHIP_TEST(the_successor_of_a_dead_querier_is_followed_even_if_it_is_early),
        MEMBERSHIP_TEST(the_queriers_timing_is_adopted_until_we_take_over),
        MEMBERSHIP_TEST(a_querier_that_gives_no_timing_leaves_ours),
        MEMBERSHIP_TEST(members_wait_for_a_new_querier_that_is_slower),
        MEMBERSHIP_TEST(members_get_time_to_answer_after_a_takeover),
        MEMBERSHIP_TEST(a_version_2_router_makes_us_query_in_version_2_for_a_while),
        MEMBERSHIP_TEST(in_version_2_an_answer_ends_the_last_member_queries),
        MEMBERSHIP_TEST(a_version_1_router_makes_us_query_in_version_1_and_ignore_leaves),
        MEMBERSHIP_TEST(intervals_below_the_wires_resolution_are_waited_for_as_sent),
        MEMBERSHIP_TEST(a_link_that_must_not_query_sends_nothing_and_follows_any_querier),
        MEMBERSHIP_TEST(a_link_that_must_not_query_takes_the_timing_of_a_switch),
        MEMBERSHIP_TEST(querying_can_be_turned_off_and_on),
        MEMBERSHIP_TEST(an_unrelated_change_to_the_link_disturbs_nothing),
        MEMBERSHIP_TEST(a_new_address_below_the_queriers_takes_over),
        MEMBERSHIP_TEST(a_link_without_multicast_queries_its_peer_and_hears_it),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
