/* Which groups have members: RFC 3376 sections 6.4, 6.6 and 7.3.2. */
#include <errno.h>

#include "membership_fixture.h"

#define MEMBERSHIP_INTERVAL (260 * SECOND)
#define LAST_MEMBER_TIME (2 * SECOND)

static void host_joins(const char *host)
{
    hear(host, v3_report(RECORD_TO_EXCLUDE, GROUP, 0));
}

static void host_leaves(const char *host)
{
    hear(host, v3_report(RECORD_TO_INCLUDE, GROUP, 0));
}

static void start_with_member(void)
{
    start_settled();
    host_joins(HOST);
}

static void start_with_member_under_another_querier(void)
{
    start_with_member();
    hear_general_query(LOWER_ROUTER, DIALECT_SOURCES);
}

static int set_permanent(link_id link, bool permanent)
{
    struct addr group = ip(GROUP);

    return membership_set_permanent(lan.membership, link, &group, permanent);
}

static void only_the_first_member_and_the_last_are_announced(void **state)
{
    (void)state;
    start_with_member();
    host_joins(HOST);
    host_joins(OTHER_HOST);
    expect_lines(&lan.changes, "+" GROUP);
    expect_lines(&lan.events, "member_joined " GROUP);
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL);
    expect_lines(&lan.changes, "-" GROUP);
    expect_lines(&lan.events, "member_left " GROUP);
    assert_int_equal(membership_count(lan.membership), 0);
}

static void each_report_renews_the_membership(void **state)
{
    (void)state;
    start_with_member();

    usec_t joined = lan.env.now;

    pass_time(200 * SECOND);
    hear(OTHER_HOST, v3_report(RECORD_IS_EXCLUDE, GROUP, 0));

    struct member_status status = status_of(GROUP);

    assert_addr(&status.reporter, OTHER_HOST);
    assert_int_equal(status.since, joined);
    assert_int_equal(status.expires, lan.env.now + MEMBERSHIP_INTERVAL);
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL);
}

static void any_wanted_source_is_interest_in_the_group(void **state)
{
    static const struct {
        unsigned type;
        bool without_sources, with_sources;
    } cases[] = {
        {RECORD_IS_INCLUDE, false, true}, {RECORD_IS_EXCLUDE, true, true},
        {RECORD_TO_INCLUDE, false, true}, {RECORD_TO_EXCLUDE, true, true},
        {RECORD_ALLOW, false, true},      {RECORD_BLOCK, false, false},
        {RECORD_BLOCK + 1, false, false},
    };

    (void)state;
    start_settled();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        hear(HOST, v3_report(cases[i].type, "239.0.0.1", 0));
        hear(HOST, v3_report(cases[i].type, "239.0.0.2", 2));
        assert_int_equal(is_member("239.0.0.1"), cases[i].without_sources);
        assert_int_equal(is_member("239.0.0.2"), cases[i].with_sources);
        pass_time(MEMBERSHIP_INTERVAL);
    }
}

static void link_local_and_source_specific_groups_are_skipped(void **state)
{
    (void)state;
    start_settled();
    hear(HOST, sealed("2200 0000 0000 0003"
                      "0400 0000 e00000fb"
                      "0500 0001 e8010101 0a000001"
                      "0400 0000 ef010101"));
    expect_lines(&lan.changes, "+" GROUP);
    expect_lines(&lan.events, "member_joined " GROUP);
}

static void a_leave_is_checked_with_two_queries(void **state)
{
    (void)state;
    start_with_member();
    host_leaves(HOST);
    expect_lines(&lan.queries, GROUP_QUERY);
    pass_time(SECOND - 1);
    expect_no_lines(&lan.queries);
    pass_time(1);
    expect_lines(&lan.queries, GROUP_QUERY);
    assert_leaves_after(GROUP, SECOND);
    expect_no_lines(&lan.queries);
}

static void a_repeated_leave_neither_asks_again_nor_postpones_the_end(void **state)
{
    (void)state;
    start_with_member();
    host_leaves(HOST);
    pass_time(SECOND / 2);
    host_leaves(HOST);
    assert_leaves_after(GROUP, LAST_MEMBER_TIME - SECOND / 2);
    expect_lines(&lan.queries, GROUP_QUERY, GROUP_QUERY);
}

static void an_answer_keeps_the_group_and_sets_the_s_flag(void **state)
{
    (void)state;
    start_with_member();
    host_leaves(HOST);
    hear(OTHER_HOST, v3_report(RECORD_IS_EXCLUDE, GROUP, 0));
    pass_time(10 * SECOND);
    expect_lines(&lan.queries, GROUP_QUERY, GROUP_QUERY " S");
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL - 10 * SECOND);
}

static void a_leave_after_an_answer_is_checked_afresh(void **state)
{
    (void)state;
    start_with_member();
    host_leaves(HOST);
    pass_time(SECOND / 2);
    host_joins(OTHER_HOST);
    host_leaves(OTHER_HOST);
    assert_leaves_after(GROUP, LAST_MEMBER_TIME);
    expect_lines(&lan.queries, GROUP_QUERY, GROUP_QUERY, GROUP_QUERY);
}

static void a_leave_of_an_unknown_group_does_nothing(void **state)
{
    (void)state;
    start_settled();
    host_leaves(HOST);
    expect_no_lines(&lan.queries);
    expect_no_lines(&lan.changes);
}

static void blocking_the_last_source_ends_the_membership_promptly(void **state)
{
    (void)state;
    start_settled();
    hear(HOST, v3_report(RECORD_ALLOW, GROUP, 1));
    hear(HOST, v3_report(RECORD_BLOCK, GROUP, 1));
    assert_leaves_after(GROUP, LAST_MEMBER_TIME);
    expect_lines(&lan.queries, GROUP_QUERY, GROUP_QUERY);
}

static void a_host_that_wants_other_sources_outlives_a_block(void **state)
{
    (void)state;
    start_settled();
    hear(HOST, v3_report(RECORD_ALLOW, GROUP, 1));
    hear(HOST, v3_report(RECORD_BLOCK, GROUP, 1));
    pass_time(SECOND);
    hear(OTHER_HOST, v3_report(RECORD_IS_INCLUDE, GROUP, 1));
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL);
}

static void narrowing_to_some_sources_is_no_leave(void **state)
{
    (void)state;
    start_with_member();
    hear(HOST, v3_report(RECORD_TO_INCLUDE, GROUP, 1));
    expect_no_lines(&lan.queries);
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL);
}

static void a_version_2_host_can_leave(void **state)
{
    (void)state;
    start_settled();
    hear(HOST, v2_report(GROUP));
    assert_int_equal(status_of(GROUP).version, 2);
    hear(HOST, v2_leave(GROUP));
    assert_leaves_after(GROUP, LAST_MEMBER_TIME);
}

static void leaves_are_ignored_only_while_a_version_1_host_is_present(void **state)
{
    (void)state;
    start_settled();
    hear(OTHER_HOST, v1_report(GROUP));
    hear(HOST, v2_leave(GROUP));
    host_leaves(HOST);
    hear_query(HIGHER_ROUTER, query_of(DIALECT_SOURCES, GROUP));
    expect_no_lines(&lan.queries);
    pass_time(200 * SECOND);
    host_joins(HOST);
    assert_int_equal(status_of(GROUP).version, 1);

    pass_time(100 * SECOND);
    assert_int_equal(status_of(GROUP).version, 3);
    host_leaves(HOST);
    assert_leaves_after(GROUP, LAST_MEMBER_TIME);
}

static void a_version_1_host_gets_its_ten_seconds_however_short_our_timers(void **state)
{
    (void)state;
    lan.env.intervals.query = SECOND;
    lan.env.intervals.query_response = SECOND / 2;
    start_settled();
    hear(OTHER_HOST, v1_report(GROUP));
    host_joins(HOST);
    assert_leaves_after(GROUP, 14 * SECOND);
}

static void a_non_querier_waits_for_the_queriers_question(void **state)
{
    (void)state;
    start_with_member_under_another_querier();
    host_leaves(HOST);
    pass_time(10 * SECOND);
    hear_query(LOWER_ROUTER, query_of(DIALECT_SOURCES, GROUP));
    pass_time(SECOND);
    hear_query(LOWER_ROUTER, query_of(DIALECT_SOURCES, GROUP));
    assert_leaves_after(GROUP, SECOND);
    expect_no_lines(&lan.queries);
}

static void a_non_querier_allows_the_time_that_the_querier_gave(void **state)
{
    struct query query = query_of(DIALECT_SOURCES, GROUP);

    (void)state;
    start_with_member_under_another_querier();
    query.max_response = 5 * SECOND;
    query.robustness = 3;
    hear_query(LOWER_ROUTER, query);
    assert_leaves_after(GROUP, 15 * SECOND);
}

static void a_query_with_the_s_flag_or_with_sources_lowers_no_timer(void **state)
{
    struct query query = query_of(DIALECT_SOURCES, GROUP);

    (void)state;
    start_with_member_under_another_querier();
    query.suppress = true;
    hear_query(LOWER_ROUTER, query);
    hear(LOWER_ROUTER, sealed("110a 0000 ef010101 027d 0001 c0000201"));
    assert_int_equal(status_of(GROUP).expires, lan.env.now + MEMBERSHIP_INTERVAL);
}

static void with_no_querier_the_only_host_is_believed_when_it_leaves(void **state)
{
    (void)state;
    lan.config.no_query = true;
    start_with_member();
    host_leaves(HOST);
    assert_leaves_after(GROUP, LAST_MEMBER_TIME);
    expect_no_lines(&lan.queries);
}

static void with_no_querier_a_doubtful_leave_cuts_nobody_off(void **state)
{
    (void)state;
    lan.config.no_query = true;
    start_with_member();
    hear(HOST, v3_report(RECORD_BLOCK, GROUP, 1));
    host_leaves(OTHER_HOST);
    pass_time(10 * SECOND);
    assert_true(is_member(GROUP));
    host_joins(OTHER_HOST);
    host_leaves(OTHER_HOST);
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL);
}

static void a_host_with_no_address_yet_can_join(void **state)
{
    (void)state;
    start_settled();
    host_joins("0.0.0.0");
    assert_true(is_member(GROUP));
}

static void our_own_host_stack_is_a_member(void **state)
{
    (void)state;
    start_settled();
    host_joins(SELF);
    assert_true(is_member(GROUP));
}

static void a_report_from_off_the_link_is_counted_and_ignored(void **state)
{
    (void)state;
    start_settled();
    host_joins("192.0.2.1");
    expect_no_lines(&lan.changes);
    assert_int_equal(lan.env.counters[PROTO_IGMP_BAD_SOURCE], 1);
}

static void the_good_records_of_a_malformed_report_are_not_applied(void **state)
{
    (void)state;
    start_with_member();
    hear(HOST, sealed("2200 0000 0000 0003 0300 0000 ef010101 0400 0000 ef010102 0400"));
    hear(HOST, sealed("2200 0000 0000 0002 0400 0000 ef010102 0400 0000 0a000001"));
    assert_int_equal(lan.env.counters[PROTO_IGMP_TRUNCATED], 1);
    assert_int_equal(lan.env.counters[PROTO_IGMP_BAD_GROUP], 1);
    expect_lines(&lan.changes, "+" GROUP);
    expect_no_lines(&lan.queries);
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL);
}

static void a_refused_member_leaves_no_trace_and_may_try_again(void **state)
{
    (void)state;
    lan.refuse_members = true;
    start_with_member();
    assert_int_equal(set_permanent(LAN, true), -ENOSPC);
    assert_int_equal(membership_count(lan.membership), 0);
    expect_no_lines(&lan.events);
    lan.refuse_members = false;
    host_joins(HOST);
    assert_true(is_member(GROUP));
}

static void a_permanent_member_outlives_leaves_and_silence(void **state)
{
    (void)state;
    start_settled();
    assert_int_equal(set_permanent(LAN, true), 0);
    host_joins(HOST);
    host_leaves(HOST);
    pass_time(10 * MEMBERSHIP_INTERVAL);
    expect_lines(&lan.changes, "+" GROUP);
    assert_true(status_of(GROUP).permanent);
    assert_int_equal(status_of(GROUP).expires, NEVER);
    assert_int_equal(set_permanent(LAN, false), 0);
    expect_lines(&lan.changes, "-" GROUP);
}

static void hosts_outlive_the_removal_of_a_permanent_member(void **state)
{
    (void)state;
    start_with_member();
    assert_int_equal(set_permanent(LAN, true), 0);
    assert_int_equal(set_permanent(LAN, false), 0);
    assert_leaves_after(GROUP, MEMBERSHIP_INTERVAL);
}

static void a_removed_link_loses_its_members_and_its_timers(void **state)
{
    (void)state;
    start_settled();
    assert_int_equal(set_permanent(LAN, true), 0);
    hear(HOST, v2_report("239.1.1.2"));
    hear(HOST, v2_leave("239.1.1.2"));
    transcript_clear(&lan.changes);
    membership_remove_link(lan.membership, LAN);
    host_joins(HOST);
    expect_lines(&lan.changes, "-" GROUP, "-239.1.1.2");
    assert_int_equal(timer_next_deadline(&lan.env), NEVER);
    assert_int_equal(set_permanent(LAN, true), -ENODEV);
}

struct listing {
    struct member_key keys[2];
    size_t count;
};

static void note_key(void *context, const void *key)
{
    struct listing *listing = context;

    assert_in_range(listing->count, 0, 1);
    listing->keys[listing->count++] = *(const struct member_key *)key;
}

static void members_are_listed_for_each_link(void **state)
{
    struct listing listing = {0};
    const struct member_key *keys = listing.keys;

    (void)state;
    start_with_member();
    assert_int_equal(membership_set_link(lan.membership, CBT_MAX_LINKS - 1, &lan.config), 0);
    assert_int_equal(set_permanent(CBT_MAX_LINKS - 1, true), 0);
    for (unsigned slice = 0; slice < TABLE_SLICES; slice++)
        membership_visit(lan.membership, slice, note_key, &listing);
    assert_int_equal(listing.count, 2);
    assert_int_equal(keys[0].link, LAN);
    assert_int_equal(keys[1].link, CBT_MAX_LINKS - 1);
    assert_addr(&keys[1].group, GROUP);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        MEMBERSHIP_TEST(only_the_first_member_and_the_last_are_announced),
        MEMBERSHIP_TEST(each_report_renews_the_membership),
        MEMBERSHIP_TEST(any_wanted_source_is_interest_in_the_group),
        MEMBERSHIP_TEST(link_local_and_source_specific_groups_are_skipped),
        MEMBERSHIP_TEST(a_leave_is_checked_with_two_queries),
        MEMBERSHIP_TEST(a_repeated_leave_neither_asks_again_nor_postpones_the_end),
        MEMBERSHIP_TEST(an_answer_keeps_the_group_and_sets_the_s_flag),
        MEMBERSHIP_TEST(a_leave_after_an_answer_is_checked_afresh),
        MEMBERSHIP_TEST(a_leave_of_an_unknown_group_does_nothing),
        MEMBERSHIP_TEST(blocking_the_last_source_ends_the_membership_promptly),
        MEMBERSHIP_TEST(a_host_that_wants_other_sources_outlives_a_block),
        MEMBERSHIP_TEST(narrowing_to_some_sources_is_no_leave),
        MEMBERSHIP_TEST(a_version_2_host_can_leave),
        MEMBERSHIP_TEST(leaves_are_ignored_only_while_a_version_1_host_is_present),
        MEMBERSHIP_TEST(a_version_1_host_gets_its_ten_seconds_however_short_our_timers),
        MEMBERSHIP_TEST(a_non_querier_waits_for_the_queriers_question),
        MEMBERSHIP_TEST(a_non_querier_allows_the_time_that_the_querier_gave),
        MEMBERSHIP_TEST(a_query_with_the_s_flag_or_with_sources_lowers_no_timer),
        MEMBERSHIP_TEST(with_no_querier_the_only_host_is_believed_when_it_leaves),
        MEMBERSHIP_TEST(with_no_querier_a_doubtful_leave_cuts_nobody_off),
        MEMBERSHIP_TEST(a_host_with_no_address_yet_can_join),
        MEMBERSHIP_TEST(our_own_host_stack_is_a_member),
        MEMBERSHIP_TEST(a_report_from_off_the_link_is_counted_and_ignored),
        MEMBERSHIP_TEST(the_good_records_of_a_malformed_report_are_not_applied),
        MEMBERSHIP_TEST(a_refused_member_leaves_no_trace_and_may_try_again),
        MEMBERSHIP_TEST(a_permanent_member_outlives_leaves_and_silence),
        MEMBERSHIP_TEST(hosts_outlive_the_removal_of_a_permanent_member),
        MEMBERSHIP_TEST(a_removed_link_loses_its_members_and_its_timers),
        MEMBERSHIP_TEST(members_are_listed_for_each_link),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
