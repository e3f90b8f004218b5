/* JOIN_REQUEST and JOIN_ACK: RFC 2189 sections 4.2 and 4.3. */
#include "router_fixture.h"

static void start_joining(void)
{
    start_router();
    set_member(HOSTS, "G", true);
    expect_sent("up: JOIN G core me@up");
}

static void start_relaying(void)
{
    start_router();
    multicast_from("child", "JOIN G core leaf");
    expect_sent("up: JOIN G core leaf");
}

/* The parent still answers HELLOs, so the DR stays who it is. */
static void expect_unanswered_retransmissions(unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        expect_sent_after(fixture.config.intervals.rtx, "up: JOIN G core me@up");
        multicast_from("parent", "HELLO 0");
    }
}

static void a_hosts_report_starts_a_join_and_its_leave_a_quit(void **state)
{
    (void)state;
    start_router();
    host_reports("G", true);
    expect_sent("up: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    host_reports("G", false);
    expect_sent_after(2 * SECOND, "up: QUIT G");
}

static void nothing_is_forwarded_until_the_ack_comes(void **state)
{
    (void)state;
    start_joining();
    assert_cache("G", "none");
    assert_int_equal(group_status_of("G").state, GROUP_JOINING);
    multicast_from("parent", "ACK G me@up");
    assert_cache("G", "up=parent hosts=members");
    assert_int_equal(take_events(EVENT_ON_TREE), 1);
    expect_silence_for(JOIN_TIMEOUT);
}

static void the_parent_is_whoever_acknowledged(void **state)
{
    (void)state;
    start_joining();
    multicast_from("uncle", "ACK G me@up");

    struct group_status status = group_status_of("G");

    assert_int_equal(status.parent, UP);
    assert_string_equal(name_of(&status.parent_address).text, "uncle");
    assert_string_equal(name_of(&status.core).text, "core");
}

static void a_siblings_ack_serves_our_join_too(void **state)
{
    (void)state;
    start_joining();
    multicast_from("parent", "ACK G sibling");
    assert_cache("G", "up=parent hosts=members");
}

static void an_ack_for_another_group_or_on_another_link_completes_nothing(void **state)
{
    (void)state;
    fixture.links[SIDE].kind = LINK_POINT_TO_POINT;
    start_joining();
    multicast_from("parent", "ACK G2 me@up");
    multicast_from("neighbour", "ACK G me@up");
    assert_cache("G", "none");
    assert_int_equal(group_status_of("G").state, GROUP_JOINING);
    assert_int_equal(group_status_of("G2").state, GROUP_IDLE);
}

static void an_unanswered_join_is_repeated_and_then_withdrawn(void **state)
{
    (void)state;
    start_joining();
    expect_unanswered_retransmissions(3);
    expect_sent_after(JOIN_TIMEOUT - 3 * RTX_INTERVAL, "up: QUIT G");
    assert_int_equal(counted(PROTO_JOIN_TIMED_OUT), 1);
    assert_int_equal(group_status_of("G").obstacle, OBSTACLE_UNANSWERED);
}

static void joins_follow_the_configured_timers(void **state)
{
    (void)state;
    fixture.config.intervals.rtx = 200 * MILLISECOND;
    fixture.config.intervals.join_timeout = 2 * SECOND;
    fixture.config.intervals.max_rtx = 5;
    start_joining();
    expect_unanswered_retransmissions(5);
    expect_sent_after(SECOND, "up: QUIT G");
}

static void after_a_timeout_joins_resume_unprompted_and_back_off_to_a_minute(void **state)
{
    usec_t pause = 0;

    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_joining();
    for (unsigned round = 0; round < 8; round++) {
        advance(JOIN_TIMEOUT);
        assert_int_equal(take_sent("up: JOIN G core me@up"), 3);
        for (pause = 0; take_sent("up: QUIT G") > 0 && fixture.sent.count == 0;)
            pause += advance_until(&fixture.sent, 60 * SECOND);
        expect_sent("up: JOIN G core me@up");
        assert_in_range(pause, 1, round == 0 ? RTX_INTERVAL : 60 * SECOND);
    }
    assert_true(pause >= 30 * SECOND);
}

static void further_members_cause_no_further_join(void **state)
{
    (void)state;
    fixture.links[SIDE].passive = true;
    start_router();
    join_for_members();
    set_member(SIDE, "G", true);
    expect_nothing_sent();
    assert_cache("G", "up=parent hosts=members side=members");
}

static void a_transit_router_relays_the_join_and_then_the_ack(void **state)
{
    (void)state;
    start_relaying();
    assert_cache("G", "none");
    multicast_from("parent", "ACK G leaf");
    expect_sent("down: ACK G leaf");
    assert_string_equal(fixture.cache_at_last_send.text, "up=parent down=branch");
}

static void joins_that_come_while_one_is_pending_are_cached_and_all_answered(void **state)
{
    (void)state;
    start_relaying();
    multicast_from("neighbour", "JOIN G core neighbour");
    multicast_from("child2", "JOIN G core leaf");
    expect_nothing_sent();
    multicast_from("parent", "ACK G leaf");
    expect_sent("down: ACK G leaf", "side: ACK G neighbour");
    assert_cache("G", "up=parent down=branch side=branch");
}

static void a_transit_router_relays_retransmissions_but_makes_none(void **state)
{
    (void)state;
    start_relaying();
    for (unsigned i = 0; i < 3; i++) {
        expect_silence_for(RTX_INTERVAL);
        multicast_from("child", "JOIN G core leaf");
        expect_sent("up: JOIN G core leaf");
    }
    multicast_from("parent", "ACK G leaf");
    expect_sent("down: ACK G leaf");
}

static void a_join_in_a_routing_loop_dies_out(void **state)
{
    (void)state;
    start_relaying();
    advance(QUICK_RTX / 2 - 1);
    multicast_from("neighbour", "JOIN G core leaf");
    expect_nothing_sent();
    /* Even a slow loop ends. */
    advance(HOLDTIME - QUICK_RTX / 2);
    multicast_from("neighbour", "JOIN G core leaf");
    expect_sent("up: JOIN G core leaf");
    advance(RTX_INTERVAL / 2 - 1);
    multicast_from("neighbour", "JOIN G core leaf");
    expect_nothing_sent();
}

static void our_own_join_coming_back_is_counted(void **state)
{
    (void)state;
    start_joining();
    multicast_from("child", "JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    expect_nothing_sent();
    assert_int_equal(counted(PROTO_JOIN_LOOPED), 1);
    assert_cache("G", "up=parent hosts=members");
}

static void unconfirmed_transient_state_times_out(void **state)
{
    (void)state;
    start_relaying();
    expect_sent_after(TRANSIENT_TIMEOUT, "up: QUIT G");
    advance(3 * HOLDTIME);
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void each_cached_join_times_out_by_itself(void **state)
{
    (void)state;
    fixture.config.intervals.transient_timeout = 2 * SECOND;
    start_relaying();
    advance(SECOND);
    multicast_from("neighbour", "JOIN G core neighbour");
    expect_sent("up: JOIN G core neighbour");
    advance(SECOND);
    multicast_from("parent", "ACK G leaf");
    expect_sent("side: ACK G neighbour");
    assert_cache("G", "up=parent side=branch");
}

static void members_take_over_the_retransmission_of_a_relayed_join(void **state)
{
    (void)state;
    start_relaying();
    set_member(HOSTS, "G", true);
    expect_sent_after(RTX_INTERVAL, "up: JOIN G core me@up");
}

static void options_are_relayed_and_returned_in_the_ack(void **state)
{
    (void)state;
    start_router();
    multicast_from("child", "JOIN G core leaf 09 03 aa bb cc");
    expect_sent("up: JOIN G core leaf 09 03 aa bb cc");
    multicast_from("parent", "ACK G leaf");
    expect_sent("down: ACK G leaf 09 03 aa bb cc");
}

static void a_router_on_the_tree_answers_by_itself_and_as_often_as_asked(void **state)
{
    (void)state;
    start_router();
    join_for_members();
    multicast_from("child", "JOIN G core leaf");
    multicast_from("child", "JOIN G core leaf");
    expect_sent("down: ACK G leaf", "down: ACK G leaf");
    assert_cache("G", "up=parent down=branch hosts=members");
    assert_int_equal(take_events(EVENT_CHILD_ADDED), 1);
}

static void a_core_need_not_be_told_that_it_is_one(void **state)
{
    (void)state;
    start_as_core();
    set_core(NULL);
    multicast_from("child", "JOIN G core leaf");
    expect_sent("down: ACK G leaf");
    assert_cache("G", "core down=branch");
    assert_true(group_status_of("G").is_core);
}

static void the_core_serves_its_own_members_without_a_message(void **state)
{
    (void)state;
    start_as_core();
    set_member(HOSTS, "G", true);
    assert_cache("G", "core hosts=members");
    expect_silence_for(2 * GROUP_EXPIRE_TIME);
    set_member(HOSTS, "G", false);
    expect_nothing_sent();
    assert_cache("G", "none");
}

static void a_transit_router_needs_no_mapping(void **state)
{
    (void)state;
    start_router();
    set_core(NULL);
    multicast_from("child", "JOIN G core2 leaf");
    expect_sent("up: JOIN G core2 leaf");
}

static void a_join_for_another_core_is_refused(void **state)
{
    (void)state;
    start_router();
    multicast_from("child", "JOIN G core2 leaf");
    expect_nothing_sent();
    assert_int_equal(counted(PROTO_JOIN_WRONG_CORE), 1);
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void a_join_with_no_route_is_counted_and_expires(void **state)
{
    (void)state;
    start_router();
    set_route(ROUTE_NONE, NULL);
    multicast_from("child", "JOIN G core leaf");
    expect_nothing_sent();
    assert_int_equal(counted(PROTO_JOIN_NO_ROUTE), 1);
    expect_silence_for(TRANSIENT_TIMEOUT);
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void a_parent_that_joins_through_us_has_lost_the_tree(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_router();
    join_for_child();
    multicast_from("parent", "JOIN G core parent");
    expect_sent("down: FLUSH G");
    assert_cache("G", "none");
}

static void point_to_point_links_carry_multicast_joins_with_no_dr(void **state)
{
    (void)state;
    fixture.links[UP].kind = fixture.links[DOWN].kind = LINK_POINT_TO_POINT;
    start_relaying();
    assert_false(fixture.is_dr[DOWN]);
    multicast_from("parent", "ACK G leaf");
    expect_sent("down: ACK G leaf");
    expect_silence_for(ECHO_INTERVAL - 1);
}

static void a_join_is_never_sent_back_over_a_point_to_point_link(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_router();
    multicast_from("parent", "JOIN G core leaf");
    expect_nothing_sent();
    assert_int_equal(counted(PROTO_JOIN_FROM_UPSTREAM), 1);
}

static void without_multicast_joins_and_acks_are_unicast_to_each_neighbour(void **state)
{
    (void)state;
    fixture.links[UP].kind = fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    start_router();
    unicast_from("child", "JOIN G core leaf");
    unicast_from("child2", "JOIN G core child2");
    expect_sent("parent: JOIN G core leaf");
    unicast_from("uncle", "ACK G leaf");
    expect_nothing_sent();
    unicast_from("parent", "ACK G leaf");
    expect_sent("child: ACK G leaf", "child2: ACK G child2");
    assert_cache("G", "up=parent down=branch");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(a_hosts_report_starts_a_join_and_its_leave_a_quit),
        ROUTER_TEST(nothing_is_forwarded_until_the_ack_comes),
        ROUTER_TEST(the_parent_is_whoever_acknowledged),
        ROUTER_TEST(a_siblings_ack_serves_our_join_too),
        ROUTER_TEST(an_ack_for_another_group_or_on_another_link_completes_nothing),
        ROUTER_TEST(an_unanswered_join_is_repeated_and_then_withdrawn),
        ROUTER_TEST(joins_follow_the_configured_timers),
        ROUTER_TEST(after_a_timeout_joins_resume_unprompted_and_back_off_to_a_minute),
        ROUTER_TEST(further_members_cause_no_further_join),
        ROUTER_TEST(a_transit_router_relays_the_join_and_then_the_ack),
        ROUTER_TEST(joins_that_come_while_one_is_pending_are_cached_and_all_answered),
        ROUTER_TEST(a_transit_router_relays_retransmissions_but_makes_none),
        ROUTER_TEST(a_join_in_a_routing_loop_dies_out),
        ROUTER_TEST(our_own_join_coming_back_is_counted),
        ROUTER_TEST(unconfirmed_transient_state_times_out),
        ROUTER_TEST(each_cached_join_times_out_by_itself),
        ROUTER_TEST(members_take_over_the_retransmission_of_a_relayed_join),
        ROUTER_TEST(options_are_relayed_and_returned_in_the_ack),
        ROUTER_TEST(a_router_on_the_tree_answers_by_itself_and_as_often_as_asked),
        ROUTER_TEST(a_core_need_not_be_told_that_it_is_one),
        ROUTER_TEST(the_core_serves_its_own_members_without_a_message),
        ROUTER_TEST(a_transit_router_needs_no_mapping),
        ROUTER_TEST(a_join_for_another_core_is_refused),
        ROUTER_TEST(a_join_with_no_route_is_counted_and_expires),
        ROUTER_TEST(a_parent_that_joins_through_us_has_lost_the_tree),
        ROUTER_TEST(point_to_point_links_carry_multicast_joins_with_no_dr),
        ROUTER_TEST(a_join_is_never_sent_back_over_a_point_to_point_link),
        ROUTER_TEST(without_multicast_joins_and_acks_are_unicast_to_each_neighbour),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
