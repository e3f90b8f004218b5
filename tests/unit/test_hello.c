/* HELLO and the election of each link's DR: RFC 2189 section 4.1. */
#include "router_fixture.h"

static void start_link_down(void)
{
    create_router();
    apply_link(DOWN);
}

static void start_as_dr(void)
{
    start_link_down();
    advance(HOLDTIME + SECOND);
    assert_true(fixture.is_dr[DOWN]);
    forget_output();
}

static void start_under_dr(const char *dr)
{
    start_link_down();
    multicast_from(dr, "HELLO 0");
    advance(HOLDTIME + SECOND);
    assert_false(fixture.is_dr[DOWN]);
    forget_output();
}

static void assert_dr(const char *expected)
{
    struct link_status status;

    assert_true(router_link_status(fixture.router, DOWN, &status));
    assert_string_equal(name_of(&status.dr).text, expected);
    assert_int_equal(status.is_dr, strcmp(expected, "me@down") == 0);
    assert_int_equal(fixture.is_dr[DOWN], status.is_dr);
}

/* From just after the first HELLO of a candidacy that nobody answers. */
static void expect_unopposed_election(const char *hello)
{
    advance(fixture.config.intervals.holdtime - 1);
    expect_hellos(hello, hello);
    assert_false(fixture.is_dr[DOWN]);
    advance(1);
    expect_hellos("down: HELLO 0");
    assert_dr("me@down");
}

static void a_lone_router_sends_two_hellos_and_is_dr_after_holdtime(void **state)
{
    (void)state;
    start_link_down();
    expect_unopposed_election("down: HELLO 255");
    assert_int_equal(take_events(EVENT_DR_GAINED), 1);
}

static void the_dr_sends_preference_zero_every_hello_interval(void **state)
{
    (void)state;
    start_as_dr();
    assert_int_equal(advance_until(&fixture.hellos, HELLO_INTERVAL), HELLO_INTERVAL - SECOND);
    expect_hellos("down: HELLO 0");
    assert_int_equal(advance_until(&fixture.hellos, HELLO_INTERVAL), HELLO_INTERVAL);
    expect_hellos("down: HELLO 0");
}

static void the_lower_preference_wins_whatever_the_address(void **state)
{
    (void)state;
    fixture.links[DOWN].preference = 10;
    start_link_down();
    multicast_from("rival", "HELLO 11");
    expect_unopposed_election("down: HELLO 10");
}

static void a_better_candidate_ends_our_candidacy(void **state)
{
    (void)state;
    fixture.links[DOWN].preference = 10;
    start_link_down();
    multicast_from("child", "HELLO 9");
    advance(HOLDTIME);
    expect_hellos("down: HELLO 10");
    assert_dr("*");
}

static void a_tie_is_won_against_a_higher_address(void **state)
{
    (void)state;
    start_link_down();
    multicast_from("child", "HELLO 255");
    expect_unopposed_election("down: HELLO 255");
}

static void a_tie_is_lost_to_a_lower_address(void **state)
{
    (void)state;
    start_link_down();
    multicast_from("rival", "HELLO 255");
    advance(HOLDTIME);
    expect_hellos("down: HELLO 255");
    assert_dr("*");
}

static void a_better_candidate_that_never_takes_office_is_replaced(void **state)
{
    (void)state;
    start_link_down();
    forget_output();
    multicast_from("rival", "HELLO 1");
    assert_in_range(advance_until(&fixture.hellos, 2 * HOLDTIME), HOLDTIME + 1, 2 * HOLDTIME);
    expect_unopposed_election("down: HELLO 255");
}

static void a_live_dr_keeps_the_others_silent_even_if_they_are_preferred(void **state)
{
    (void)state;
    fixture.links[DOWN].preference = 1;
    start_under_dr("child");
    for (unsigned round = 0; round < 10; round++) {
        multicast_from("child", "HELLO 0");
        advance(HELLO_INTERVAL);
    }
    expect_no_hellos();
    assert_dr("child");
}

static void the_dr_answers_a_newcomer_at_once_and_is_not_displaced(void **state)
{
    (void)state;
    start_as_dr();
    multicast_from("rival", "HELLO 1");
    expect_hellos("down: HELLO 0");
    assert_dr("me@down");
}

static void a_flood_of_hellos_gets_few_answers(void **state)
{
    (void)state;
    start_as_dr();
    for (unsigned i = 0; i < 1000; i++) {
        multicast_from("child", "HELLO 255");
        advance(MILLISECOND);
    }
    assert_in_range(transcript_take(&fixture.hellos, "down: HELLO 0"), 2, 10);
}

static void a_worse_hello_is_answered_before_its_sender_takes_over(void **state)
{
    (void)state;
    start_under_dr("rival");
    multicast_from("child", "HELLO 255");
    assert_in_range(advance_until(&fixture.hellos, HOLDTIME), 1, HOLDTIME - 1);
    expect_hellos("down: HELLO 255");
}

static void the_drs_answer_cancels_ours(void **state)
{
    (void)state;
    start_under_dr("rival");
    multicast_from("child", "HELLO 255");
    advance(100 * MILLISECOND);
    multicast_from("rival", "HELLO 0");
    advance(HELLO_INTERVAL);
    expect_no_hellos();
}

static void of_two_drs_the_lower_address_stays(void **state)
{
    (void)state;
    start_as_dr();
    multicast_from("child", "HELLO 0");
    expect_hellos("down: HELLO 0");
    assert_dr("me@down");
    multicast_from("rival", "HELLO 0");
    assert_dr("rival");
    assert_int_equal(take_events(EVENT_DR_LOST), 1);
}

static void a_dead_dr_is_replaced(void **state)
{
    (void)state;
    fixture.links[DOWN].preference = 7;
    start_as_dr();
    multicast_from("rival", "HELLO 0");
    assert_in_range(advance_until(&fixture.hellos, 2 * HELLO_INTERVAL), HELLO_INTERVAL + 1,
                    HELLO_INTERVAL + HOLDTIME);
    expect_unopposed_election("down: HELLO 7");
}

static void a_dr_that_resigns_is_replaced_promptly(void **state)
{
    (void)state;
    start_under_dr("rival");
    multicast_from("rival", "HELLO 255");
    assert_dr("*");
    assert_in_range(advance_until(&fixture.hellos, HOLDTIME), 0, SECOND);
    expect_unopposed_election("down: HELLO 255");
}

static void the_dr_resigns_on_shutdown(void **state)
{
    (void)state;
    fixture.links[DOWN].preference = 7;
    start_as_dr();
    router_shutdown(fixture.router, fixture.now);
    expect_hellos("down: HELLO 255");
    assert_false(fixture.is_dr[DOWN]);
}

static void an_unanswered_join_finds_a_dead_dr_early(void **state)
{
    (void)state;
    start_router();
    set_member(HOSTS, "G", true);
    expect_sent("up: JOIN G core me@up");
    expect_sent_after(RTX_INTERVAL, "up: JOIN G core me@up");
    expect_hellos("up: HELLO 255");
    expect_sent_after(HOLDTIME, "parent: JOIN G core me@up");
    assert_true(fixture.is_dr[UP]);
}

static void the_election_follows_the_configured_timers(void **state)
{
    (void)state;
    fixture.config.intervals.hello = 500 * MILLISECOND;
    fixture.config.intervals.holdtime = 90 * MILLISECOND;
    start_link_down();
    expect_unopposed_election("down: HELLO 255");
    assert_int_equal(advance_until(&fixture.hellos, SECOND), 500 * MILLISECOND);
}

static void a_passive_link_is_served_at_once_and_in_silence(void **state)
{
    (void)state;
    fixture.links[DOWN].passive = true;
    start_link_down();
    assert_dr("me@down");
    multicast_from("rival", "HELLO 0");
    expect_silence_for(2 * HELLO_INTERVAL);
    expect_no_hellos();
    assert_dr("me@down");
    assert_int_equal(counted(PROTO_CBT_PASSIVE_LINK), 1);
}

static void a_point_to_point_link_serves_hosts_only_while_its_peer_is_no_router(void **state)
{
    (void)state;
    fixture.links[DOWN].kind = LINK_POINT_TO_POINT;
    start_as_dr();
    multicast_from("child", "HELLO 255");
    expect_hellos("down: HELLO 255");
    advance(3 * HELLO_INTERVAL);
    assert_false(fixture.is_dr[DOWN]);
    advance(HELLO_INTERVAL);
    assert_true(fixture.is_dr[DOWN]);
}

static void a_link_without_multicast_greets_its_peer_by_unicast(void **state)
{
    (void)state;
    fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    fixture.links[DOWN].peer = named("child");
    start_link_down();
    expect_hellos("child: HELLO 255");
    expect_sent("child: FLUSH *");
}

static void a_router_heard_on_a_link_without_multicast_keeps_being_greeted(void **state)
{
    (void)state;
    fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    start_as_dr();
    unicast_from("child", "HELLO 255");
    expect_hellos("child: HELLO 255");
    advance(HELLO_INTERVAL);
    expect_hellos("child: HELLO 255");
}

static void a_link_without_multicast_or_a_known_peer_greets_nobody(void **state)
{
    (void)state;
    fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    start_link_down();
    expect_silence_for(2 * HELLO_INTERVAL);
    expect_no_hellos();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(a_lone_router_sends_two_hellos_and_is_dr_after_holdtime),
        ROUTER_TEST(the_dr_sends_preference_zero_every_hello_interval),
        ROUTER_TEST(the_lower_preference_wins_whatever_the_address),
        ROUTER_TEST(a_better_candidate_ends_our_candidacy),
        ROUTER_TEST(a_tie_is_won_against_a_higher_address),
        ROUTER_TEST(a_tie_is_lost_to_a_lower_address),
        ROUTER_TEST(a_better_candidate_that_never_takes_office_is_replaced),
        ROUTER_TEST(a_live_dr_keeps_the_others_silent_even_if_they_are_preferred),
        ROUTER_TEST(the_dr_answers_a_newcomer_at_once_and_is_not_displaced),
        ROUTER_TEST(a_flood_of_hellos_gets_few_answers),
        ROUTER_TEST(a_worse_hello_is_answered_before_its_sender_takes_over),
        ROUTER_TEST(the_drs_answer_cancels_ours),
        ROUTER_TEST(of_two_drs_the_lower_address_stays),
        ROUTER_TEST(a_dead_dr_is_replaced),
        ROUTER_TEST(a_dr_that_resigns_is_replaced_promptly),
        ROUTER_TEST(the_dr_resigns_on_shutdown),
        ROUTER_TEST(an_unanswered_join_finds_a_dead_dr_early),
        ROUTER_TEST(the_election_follows_the_configured_timers),
        ROUTER_TEST(a_passive_link_is_served_at_once_and_in_silence),
        ROUTER_TEST(a_point_to_point_link_serves_hosts_only_while_its_peer_is_no_router),
        ROUTER_TEST(a_link_without_multicast_greets_its_peer_by_unicast),
        ROUTER_TEST(a_router_heard_on_a_link_without_multicast_keeps_being_greeted),
        ROUTER_TEST(a_link_without_multicast_or_a_known_peer_greets_nobody),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
