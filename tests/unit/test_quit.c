/* QUIT_NOTIFICATION, the deletion timer and its override: RFC 2189 section 4.4. */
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

/* The parent may repeat the quit for the siblings' sake, but sends nothing else until then. */
static void expect_deletion_after(usec_t delay)
{
    advance(delay - 1);
    take_sent("down: QUIT G");
    assert_cache("G", "core down=branch");
    expect_sent_after(1, "down: FLUSH G");
    assert_cache("G", "none");
}

/* Returns the time to the first quit. The child keeps its link alive with another group's join. */
static usec_t await_audit(void)
{
    usec_t start = fixture.now;

    while (fixture.sent.count == 0) {
        assert_true(fixture.now - start < 20 * ECHO_INTERVAL);
        multicast_from("child", "JOIN G2 core child");
        take_sent("G2");
        advance_until(&fixture.sent, ECHO_INTERVAL);
        take_sent("G2");
    }
    expect_sent("down: QUIT G");
    return fixture.now - start;
}

static void the_last_member_leaving_sends_three_quits_holdtime_apart(void **state)
{
    (void)state;
    start_as_leaf();
    set_member(HOSTS, "G", false);
    expect_sent("up: QUIT G");
    assert_cache("G", "up=foreign");
    expect_sent_after(HOLDTIME, "up: QUIT G");
    expect_sent_after(HOLDTIME, "up: QUIT G");
    expect_silence_for(2 * GROUP_EXPIRE_TIME);
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void quits_follow_the_configured_timers(void **state)
{
    (void)state;
    fixture.config.intervals.holdtime = 300 * MILLISECOND;
    fixture.config.intervals.max_rtx = 2;
    start_as_leaf();
    set_member(HOSTS, "G", false);
    expect_sent("up: QUIT G");
    expect_sent_after(300 * MILLISECOND, "up: QUIT G");
    expect_silence_for(ECHO_INTERVAL);
}

static void a_router_with_a_child_left_does_not_quit(void **state)
{
    (void)state;
    start_as_leaf();
    join_for_child();
    set_member(HOSTS, "G", false);
    expect_nothing_sent();
    assert_cache("G", "up=parent down=branch");
}

static void the_dr_unicasts_its_quit(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_as_leaf();
    set_member(HOSTS, "G", false);
    expect_sent("parent: QUIT G");
}

static void the_dr_multicasts_its_quit_where_a_sibling_must_hear_it(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_as_leaf();
    multicast_from("sibling", "ECHO");
    set_member(HOSTS, "G", false);
    expect_sent("up: QUIT G");
}

static void a_rejoin_cancels_the_remaining_quits(void **state)
{
    (void)state;
    start_as_leaf();
    set_member(HOSTS, "G", false);
    advance(SECOND);
    set_member(HOSTS, "G", true);
    expect_sent("up: QUIT G", "up: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    expect_silence_for(3 * HOLDTIME);
    assert_cache("G", "up=parent hosts=members");
}

static void an_abandoned_join_is_quit_and_its_late_ack_ignored(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_router();
    set_member(HOSTS, "G", true);
    set_member(HOSTS, "G", false);
    expect_sent("up: JOIN G core me@up", "up: QUIT G");
    multicast_from("parent", "ACK G me@up");
    assert_cache("G", "none");
}

static void a_quit_withdraws_a_cached_join(void **state)
{
    (void)state;
    start_router();
    multicast_from("child", "JOIN G core leaf");
    multicast_from("child", "QUIT G");
    expect_sent("up: JOIN G core leaf", "up: QUIT G");
}

static void a_quit_leaves_a_siblings_cached_join(void **state)
{
    (void)state;
    start_router();
    multicast_from("child2", "JOIN G core leaf");
    multicast_from("child", "JOIN G core leaf");
    multicast_from("child", "QUIT G");
    multicast_from("parent", "ACK G leaf");
    expect_sent("up: JOIN G core leaf", "down: ACK G leaf");
}

static void a_unicast_quit_removes_the_child_at_once_and_prunes_upwards(void **state)
{
    (void)state;
    start_router();
    join_for_child();
    unicast_from("child", "QUIT G");
    expect_sent("down: FLUSH G", "up: QUIT G");
    assert_cache("G", "up=foreign");
}

static void a_multicast_quit_removes_the_child_after_the_deletion_timer(void **state)
{
    (void)state;
    start_as_core_with_child();
    multicast_from("child", "QUIT G");
    expect_deletion_after(CACHE_DEL_TIMER);
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void a_repeated_quit_does_not_extend_the_deletion_timer(void **state)
{
    (void)state;
    fixture.config.intervals.cache_delete = 10 * SECOND;
    start_as_core_with_child();
    multicast_from("child", "QUIT G");
    advance(HOLDTIME);
    multicast_from("child", "QUIT G");
    expect_deletion_after(10 * SECOND - HOLDTIME);
}

static void a_unicast_quit_on_a_shared_lan_is_passed_on_to_the_siblings(void **state)
{
    (void)state;
    start_as_core_with_child();
    unicast_from("child2", "QUIT G");
    expect_sent("down: QUIT G");
    expect_deletion_after(CACHE_DEL_TIMER);
}

static void any_join_cancels_the_deletion_timer(void **state)
{
    void (*const ways[])(const char *, const char *) = {multicast_from, unicast_from};

    (void)state;
    start_as_core_with_child();
    for (size_t i = 0; i < COUNT_OF(ways); i++) {
        multicast_from("child", "QUIT G");
        ways[i]("child2", "JOIN G core child2");
        expect_sent("down: ACK G child2");
        expect_silence_for(2 * CACHE_DEL_TIMER);
        assert_cache("G", "core down=branch");
    }
}

static void a_quit_never_removes_member_hosts(void **state)
{
    (void)state;
    start_as_core_with_child();
    set_member(DOWN, "G", true);
    unicast_from("child", "QUIT G");
    multicast_from("child", "QUIT G");
    advance(2 * CACHE_DEL_TIMER);
    assert_cache("G", "core down=members");
}

static void a_quit_for_another_group_or_from_another_link_is_ignored(void **state)
{
    (void)state;
    start_as_core_with_child();
    unicast_from("child", "QUIT G2");
    unicast_from("neighbour", "QUIT G");
    expect_silence_for(2 * CACHE_DEL_TIMER);
    assert_cache("G", "core down=branch");
    assert_int_equal(router_group_count(fixture.router), 1);
}

static void a_siblings_quit_is_overridden_until_the_parent_acknowledges(void **state)
{
    (void)state;
    start_as_leaf();
    multicast_from("sibling", "QUIT G");
    expect_sent_between(0, HOLDTIME, "up: JOIN G core me@up");
    expect_sent_after(SECOND, "up: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    expect_silence_for(2 * CACHE_DEL_TIMER);
    assert_cache("G", "up=parent hosts=members");
}

static void even_the_dr_multicasts_its_override(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_as_leaf();
    multicast_from("sibling", "QUIT G");
    expect_sent_between(0, HOLDTIME, "up: JOIN G core me@up");
}

static void another_routers_override_cancels_ours(void **state)
{
    (void)state;
    start_as_leaf();
    multicast_from("sibling", "QUIT G");
    multicast_from("uncle", "JOIN G core uncle");
    expect_silence_for(2 * CACHE_DEL_TIMER);
}

static void leaving_cancels_our_override(void **state)
{
    (void)state;
    start_as_leaf();
    multicast_from("sibling", "QUIT G");
    set_member(HOSTS, "G", false);
    advance(3 * HOLDTIME);
    expect_sent("up: QUIT G", "up: QUIT G", "up: QUIT G");
}

static void a_branch_that_only_other_groups_sustain_is_audited_away(void **state)
{
    (void)state;
    start_as_core_with_child();
    assert_in_range(await_audit(), 8 * ECHO_INTERVAL - SECOND, 12 * ECHO_INTERVAL);
    advance(CACHE_DEL_TIMER + ECHO_INTERVAL);
    assert_cache("G", "none");
}

static void a_child_that_overrides_the_audit_stays(void **state)
{
    (void)state;
    start_as_core_with_child();
    await_audit();
    multicast_from("child", "JOIN G core child");
    expect_sent("down: ACK G child");
    advance(2 * ECHO_INTERVAL);
    assert_cache("G", "core down=branch");
}

static void a_join_for_another_core_brings_the_audit_of_an_unmapped_group_forward(void **state)
{
    (void)state;
    start_as_core();
    set_core(NULL);
    join_for_child();
    multicast_from("neighbour", "JOIN G core2 neighbour");
    assert_int_equal(counted(PROTO_JOIN_WRONG_CORE), 1);
    expect_sent_between(0, HOLDTIME, "down: QUIT G");
}

static void on_a_point_to_point_link_a_quit_needs_no_timer(void **state)
{
    (void)state;
    fixture.links[UP].kind = fixture.links[DOWN].kind = LINK_POINT_TO_POINT;
    start_router();
    join_for_child();
    multicast_from("child", "QUIT G");
    expect_sent("down: FLUSH G", "up: QUIT G");
    assert_cache("G", "none");
}

static void without_multicast_a_link_stays_until_its_last_child_quits(void **state)
{
    (void)state;
    fixture.links[UP].kind = fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    start_router();
    join_for_child();
    unicast_from("child2", "JOIN G core child2");
    unicast_from("child", "QUIT G");
    expect_sent("child2: ACK G child2", "child: FLUSH G");
    assert_cache("G", "up=parent down=branch");
    unicast_from("child2", "QUIT G");
    expect_sent("child2: FLUSH G", "parent: QUIT G");
    assert_cache("G", "none");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(the_last_member_leaving_sends_three_quits_holdtime_apart),
        ROUTER_TEST(quits_follow_the_configured_timers),
        ROUTER_TEST(a_router_with_a_child_left_does_not_quit),
        ROUTER_TEST(the_dr_unicasts_its_quit),
        ROUTER_TEST(the_dr_multicasts_its_quit_where_a_sibling_must_hear_it),
        ROUTER_TEST(a_rejoin_cancels_the_remaining_quits),
        ROUTER_TEST(an_abandoned_join_is_quit_and_its_late_ack_ignored),
        ROUTER_TEST(a_quit_withdraws_a_cached_join),
        ROUTER_TEST(a_quit_leaves_a_siblings_cached_join),
        ROUTER_TEST(a_unicast_quit_removes_the_child_at_once_and_prunes_upwards),
        ROUTER_TEST(a_multicast_quit_removes_the_child_after_the_deletion_timer),
        ROUTER_TEST(a_repeated_quit_does_not_extend_the_deletion_timer),
        ROUTER_TEST(a_unicast_quit_on_a_shared_lan_is_passed_on_to_the_siblings),
        ROUTER_TEST(any_join_cancels_the_deletion_timer),
        ROUTER_TEST(a_quit_never_removes_member_hosts),
        ROUTER_TEST(a_quit_for_another_group_or_from_another_link_is_ignored),
        ROUTER_TEST(a_siblings_quit_is_overridden_until_the_parent_acknowledges),
        ROUTER_TEST(even_the_dr_multicasts_its_override),
        ROUTER_TEST(another_routers_override_cancels_ours),
        ROUTER_TEST(leaving_cancels_our_override),
        ROUTER_TEST(a_branch_that_only_other_groups_sustain_is_audited_away),
        ROUTER_TEST(a_child_that_overrides_the_audit_stays),
        ROUTER_TEST(a_join_for_another_core_brings_the_audit_of_an_unmapped_group_forward),
        ROUTER_TEST(on_a_point_to_point_link_a_quit_needs_no_timer),
        ROUTER_TEST(without_multicast_a_link_stays_until_its_last_child_quits),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
