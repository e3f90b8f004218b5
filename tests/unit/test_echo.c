/* ECHO_REQUEST and ECHO_REPLY: RFC 2189 sections 4.5 and 4.6. */
#include "router_fixture.h"

static void start_as_leaf(void)
{
    start_router();
    join_for_members();
}

static void start_as_core_with_child(void)
{
    start_as_core();
    join_for_child();
}

static void join_second_group(const char *parent)
{
    set_member(HOSTS, "G2", true);
    multicast_from(parent, "ACK G2 me@up");
    forget_output();
}

static bool is_on_tree(const char *group)
{
    return group_status_of(group).state == GROUP_ON_TREE;
}

static void one_request_each_interval_keeps_all_groups_alive(void **state)
{
    (void)state;
    start_as_leaf();
    join_second_group("parent");
    for (unsigned round = 0; round < 5; round++) {
        expect_sent_after(ECHO_INTERVAL, "up: ECHO");
        multicast_from("parent", "REPLY G G2");
    }
    assert_cache("G", "up=parent hosts=members");
    assert_cache("G2", "up=parent hosts=members");
    assert_int_equal(take_events(EVENT_PARENT_SILENT), 0);
}

static void neither_acks_nor_replies_postpone_the_request(void **state)
{
    (void)state;
    start_as_leaf();
    advance(ECHO_INTERVAL / 2);
    join_second_group("parent");
    multicast_from("parent", "REPLY G G2");
    expect_sent_after(ECHO_INTERVAL / 2, "up: ECHO");
}

static void one_multicast_request_serves_every_parent_on_the_link(void **state)
{
    (void)state;
    start_as_leaf();
    advance(SECOND);
    join_second_group("uncle");
    expect_sent_after(ECHO_INTERVAL - SECOND, "up: ECHO");
    multicast_from("parent", "REPLY G");
    multicast_from("uncle", "REPLY G2");
    expect_sent_after(ECHO_INTERVAL, "up: ECHO");
}

static void the_dr_unicasts_a_request_to_each_parent(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_as_leaf();
    join_second_group("uncle");
    expect_sent_after(ECHO_INTERVAL, "parent: ECHO", "uncle: ECHO");
}

static void a_siblings_request_suppresses_ours(void **state)
{
    (void)state;
    start_as_leaf();
    for (unsigned round = 0; round < 5; round++) {
        multicast_from("sibling", "ECHO");
        multicast_from("parent", "REPLY G");
        expect_silence_for(ECHO_INTERVAL);
    }
    expect_sent_between(0, HOLDTIME, "up: ECHO");
}

static void a_siblings_unanswered_request_is_repeated_by_us(void **state)
{
    (void)state;
    start_as_leaf();
    advance(ECHO_INTERVAL / 2);
    multicast_from("sibling", "ECHO");
    expect_sent_between(RTX_INTERVAL, 2 * RTX_INTERVAL, "up: ECHO");
}

static void a_lost_echo_does_not_cost_the_tree(void **state)
{
    (void)state;
    start_as_leaf();
    expect_sent_after(ECHO_INTERVAL, "up: ECHO");
    expect_sent_after(RTX_INTERVAL, "up: ECHO");
    multicast_from("parent", "REPLY G");
    expect_sent_after(ECHO_INTERVAL - RTX_INTERVAL, "up: ECHO");
    assert_true(is_on_tree("G"));
}

static void a_silent_parent_is_reported_and_then_left(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_router();
    join_for_child();
    multicast_from("parent", "REPLY G");
    advance(EXPECTED_REPLY_TIME - 1);
    assert_int_equal(take_events(EVENT_PARENT_SILENT), 0);
    advance(1);
    assert_int_equal(take_events(EVENT_PARENT_SILENT), 1);

    advance(GROUP_EXPIRE_TIME - EXPECTED_REPLY_TIME - 1);
    assert_int_equal(take_sent("up: ECHO"), 4);
    expect_sent_after(1, "up: QUIT G", "down: FLUSH G");
    assert_cache("G", "none");
    assert_int_equal(take_events(EVENT_PARENT_SILENT), 0);
}

static void members_rejoin_promptly_after_their_parent_expires(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_as_leaf();
    advance(GROUP_EXPIRE_TIME);
    take_sent("up: ECHO");
    expect_sent("up: QUIT G");
    expect_sent_between(1, SECOND, "up: JOIN G core me@up");
}

static void a_group_that_replies_leave_out_expires_alone(void **state)
{
    (void)state;
    start_as_leaf();
    join_second_group("parent");
    advance(ECHO_INTERVAL);
    multicast_from("parent", "REPLY G2");
    advance(GROUP_EXPIRE_TIME - ECHO_INTERVAL - 1);
    assert_true(is_on_tree("G"));
    advance(1);
    assert_false(is_on_tree("G"));
    assert_true(is_on_tree("G2"));
}

static void a_reply_may_come_in_parts(void **state)
{
    (void)state;
    start_as_leaf();
    join_second_group("parent");
    expect_sent_after(ECHO_INTERVAL, "up: ECHO");
    multicast_from("parent", "REPLY G");
    multicast_from("parent", "REPLY");
    multicast_from("parent", "REPLY G2");
    expect_sent_after(ECHO_INTERVAL, "up: ECHO");
}

static void a_missing_part_is_asked_for_until_it_expires(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_as_leaf();
    join_second_group("parent");
    expect_sent_after(ECHO_INTERVAL, "up: ECHO");
    for (usec_t at = ECHO_INTERVAL + RTX_INTERVAL; at < GROUP_EXPIRE_TIME; at += RTX_INTERVAL) {
        multicast_from("parent", "REPLY G");
        expect_sent_after(RTX_INTERVAL, "up: ECHO");
    }
    multicast_from("parent", "REPLY G2");
    expect_silence_for(2 * RTX_INTERVAL);
    assert_true(is_on_tree("G2"));
}

static void only_the_groups_own_parent_refreshes_it(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_NON_MULTICAST;
    start_as_leaf();
    expect_sent_after(ECHO_INTERVAL, "parent: ECHO");
    unicast_from("uncle", "REPLY G");
    multicast_from("neighbour", "REPLY G");
    advance(GROUP_EXPIRE_TIME - ECHO_INTERVAL);
    assert_false(is_on_tree("G"));
}

static void keepalives_follow_the_configured_timers_and_retries_still_fit(void **state)
{
    (void)state;
    fixture.config.intervals.echo = 400 * MILLISECOND;
    start_as_leaf();
    expect_sent_after(400 * MILLISECOND, "up: ECHO");
    advance(200 * MILLISECOND - 1);
    assert_int_equal(take_sent("up: ECHO"), 3);
    expect_sent_after(1, "up: QUIT G");
}

static void a_reply_lists_the_groups_with_children_on_that_link(void **state)
{
    (void)state;
    start_as_core_with_child();
    multicast_from("child", "JOIN G2 core leaf");
    multicast_from("neighbour", "JOIN 239.1.1.3 core leaf");
    advance(HOLDTIME);
    forget_output();
    multicast_from("child", "ECHO");
    expect_sent_between(0, HOLDTIME, "down: REPLY G G2");
}

static void a_unicast_request_gets_a_unicast_reply(void **state)
{
    (void)state;
    start_as_core_with_child();
    unicast_from("child", "ECHO");
    expect_sent_between(0, HOLDTIME, "child: REPLY G");
}

static void requests_from_several_children_get_one_multicast_reply(void **state)
{
    (void)state;
    start_as_core_with_child();
    unicast_from("child", "ECHO");
    multicast_from("child2", "ECHO");
    advance(2 * HOLDTIME);
    expect_sent("down: REPLY G");
}

static void a_request_on_a_link_with_no_acknowledged_child_gets_no_reply(void **state)
{
    (void)state;
    start_router();
    multicast_from("child", "JOIN G core leaf");
    forget_output();
    multicast_from("child", "ECHO");
    multicast_from("neighbour", "ECHO");
    expect_silence_for(HOLDTIME);
}

static void a_child_stays_while_it_sends_requests_and_expires_when_it_stops(void **state)
{
    (void)state;
    start_as_core_with_child();
    advance(3 * ECHO_INTERVAL);
    multicast_from("child", "ECHO");
    advance(ECHO_INTERVAL * 7 / 2 - 1);
    expect_sent("down: REPLY G");
    expect_sent_after(1, "down: FLUSH G");
    assert_cache("G", "none");
}

static void without_multicast_each_child_has_its_own_reply_and_expiry(void **state)
{
    (void)state;
    fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    start_as_core_with_child();
    unicast_from("child2", "JOIN G2 core child2");
    advance(2 * ECHO_INTERVAL);
    unicast_from("child2", "ECHO");
    advance(2 * ECHO_INTERVAL);
    expect_sent("child2: ACK G2 child2", "child2: REPLY G2", "child: FLUSH G");
    assert_cache("G", "none");
    assert_cache("G2", "core down=branch");
}

static void off_a_lan_a_listed_group_that_we_do_not_want_is_quit(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_as_leaf();
    multicast_from("parent", "REPLY G G2");
    expect_sent("up: QUIT G2");
}

static void a_reply_that_overtakes_our_ack_causes_no_quit(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_router();
    set_member(HOSTS, "G", true);
    multicast_from("parent", "REPLY G");
    expect_sent("up: JOIN G core me@up");
}

static void on_a_lan_a_listed_group_may_be_a_siblings(void **state)
{
    (void)state;
    start_as_leaf();
    multicast_from("parent", "REPLY G G2");
    expect_nothing_sent();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(one_request_each_interval_keeps_all_groups_alive),
        ROUTER_TEST(neither_acks_nor_replies_postpone_the_request),
        ROUTER_TEST(one_multicast_request_serves_every_parent_on_the_link),
        ROUTER_TEST(the_dr_unicasts_a_request_to_each_parent),
        ROUTER_TEST(a_siblings_request_suppresses_ours),
        ROUTER_TEST(a_siblings_unanswered_request_is_repeated_by_us),
        ROUTER_TEST(a_lost_echo_does_not_cost_the_tree),
        ROUTER_TEST(a_silent_parent_is_reported_and_then_left),
        ROUTER_TEST(members_rejoin_promptly_after_their_parent_expires),
        ROUTER_TEST(a_group_that_replies_leave_out_expires_alone),
        ROUTER_TEST(a_reply_may_come_in_parts),
        ROUTER_TEST(a_missing_part_is_asked_for_until_it_expires),
        ROUTER_TEST(only_the_groups_own_parent_refreshes_it),
        ROUTER_TEST(keepalives_follow_the_configured_timers_and_retries_still_fit),
        ROUTER_TEST(a_reply_lists_the_groups_with_children_on_that_link),
        ROUTER_TEST(a_unicast_request_gets_a_unicast_reply),
        ROUTER_TEST(requests_from_several_children_get_one_multicast_reply),
        ROUTER_TEST(a_request_on_a_link_with_no_acknowledged_child_gets_no_reply),
        ROUTER_TEST(a_child_stays_while_it_sends_requests_and_expires_when_it_stops),
        ROUTER_TEST(without_multicast_each_child_has_its_own_reply_and_expiry),
        ROUTER_TEST(off_a_lan_a_listed_group_that_we_do_not_want_is_quit),
        ROUTER_TEST(a_reply_that_overtakes_our_ack_causes_no_quit),
        ROUTER_TEST(on_a_lan_a_listed_group_may_be_a_siblings),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
