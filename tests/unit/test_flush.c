/* FLUSH_TREE: RFC 2189 section 4.7. */
#include "router_fixture.h"

static void start_as_transit(void)
{
    start_router();
    join_for_child();
}

static void relay_second_group(const char *parent)
{
    multicast_from("child", "JOIN G2 core leaf");
    multicast_from(parent, "ACK G2 leaf");
    advance(HOLDTIME);
    forget_output();
}

static void a_flush_goes_down_every_child_link_after_forwarding_has_stopped(void **state)
{
    (void)state;
    start_as_transit();
    multicast_from("neighbour", "JOIN G core neighbour");
    forget_output();
    multicast_from("parent", "FLUSH G");
    expect_sent("down: FLUSH G", "side: FLUSH G");
    assert_string_equal(fixture.cache_at_last_send.text, "none");
    assert_int_equal(router_group_count(fixture.router), 0);
    expect_silence_for(2 * ECHO_INTERVAL);
}

static void members_rejoin_without_waiting_for_a_report(void **state)
{
    (void)state;
    start_router();
    join_for_members();
    multicast_from("parent", "FLUSH G");
    assert_cache("G", "none");
    expect_sent_between(1, SECOND, "up: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    assert_cache("G", "up=parent hosts=members");
}

static void a_parent_that_keeps_flushing_is_rejoined_ever_more_slowly(void **state)
{
    usec_t pause = 0;

    (void)state;
    start_router();
    join_for_members();
    for (unsigned round = 0; round < 8; round++) {
        multicast_from("parent", "FLUSH G");
        pause = advance_until(&fixture.sent, ECHO_INTERVAL);
        expect_sent("up: JOIN G core me@up");
        multicast_from("parent", "ACK G me@up");
    }
    assert_true(pause > HOLDTIME);

    advance(2 * RTX_INTERVAL);
    multicast_from("parent", "FLUSH G");
    expect_sent_between(1, SECOND, "up: JOIN G core me@up");
}

static void a_flush_from_anyone_but_the_parent_is_discarded(void **state)
{
    (void)state;
    start_as_transit();
    multicast_from("child", "FLUSH G");
    multicast_from("uncle", "FLUSH G");
    multicast_from("uncle", "FLUSH *");
    expect_nothing_sent();
    assert_cache("G", "up=parent down=branch");
}

static void a_flush_removes_only_the_groups_that_it_lists(void **state)
{
    (void)state;
    start_as_transit();
    relay_second_group("parent");
    multicast_from("parent", "FLUSH 239.1.1.3 G2");
    expect_sent("down: FLUSH G2");
    assert_cache("G", "up=parent down=branch");
    assert_cache("G2", "none");
}

static void a_wildcard_is_relayed_as_a_list(void **state)
{
    (void)state;
    start_as_transit();
    relay_second_group("parent");
    multicast_from("parent", "FLUSH *");
    expect_sent("down: FLUSH G G2");
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void a_wildcard_spares_the_groups_of_another_parent(void **state)
{
    (void)state;
    start_as_transit();
    relay_second_group("uncle");
    multicast_from("parent", "FLUSH *");
    expect_sent("down: FLUSH G");
    assert_cache("G2", "up=parent down=branch");
}

static void a_flush_does_not_end_a_pending_join(void **state)
{
    (void)state;
    start_router();
    multicast_from("child", "JOIN G core leaf");
    multicast_from("parent", "FLUSH G");
    multicast_from("parent", "ACK G leaf");
    expect_sent("up: JOIN G core leaf", "down: ACK G leaf");
}

static void a_peer_that_has_just_started_is_sent_our_pending_join_again(void **state)
{
    (void)state;
    fixture.links[UP].kind = LINK_POINT_TO_POINT;
    start_router();
    set_member(HOSTS, "G", true);
    expect_sent("up: JOIN G core me@up");
    multicast_from("parent", "FLUSH *");
    expect_sent("up: JOIN G core me@up");
}

static void a_new_router_flushes_the_children_of_its_earlier_life(void **state)
{
    (void)state;
    fixture.links[SIDE].kind = LINK_POINT_TO_POINT;
    create_router();
    for (unsigned link = 0; link < LINK_COUNT; link++)
        apply_link(link);
    expect_sent("up: FLUSH *", "down: FLUSH *", "side: FLUSH *");
}

static void shutdown_quits_flushes_and_empties_the_cache(void **state)
{
    (void)state;
    start_as_transit();
    join_for_members();
    router_shutdown(fixture.router, fixture.now);
    expect_sent("up: QUIT G", "up: FLUSH *", "down: FLUSH G *", "side: FLUSH *");
    assert_cache("G", "none");
}

static void without_multicast_each_child_is_flushed_by_unicast(void **state)
{
    (void)state;
    fixture.links[UP].kind = fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    start_as_transit();
    unicast_from("child2", "JOIN G core child2");
    forget_output();
    unicast_from("parent", "FLUSH G");
    expect_sent("child: FLUSH G", "child2: FLUSH G");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(a_flush_goes_down_every_child_link_after_forwarding_has_stopped),
        ROUTER_TEST(members_rejoin_without_waiting_for_a_report),
        ROUTER_TEST(a_parent_that_keeps_flushing_is_rejoined_ever_more_slowly),
        ROUTER_TEST(a_flush_from_anyone_but_the_parent_is_discarded),
        ROUTER_TEST(a_flush_removes_only_the_groups_that_it_lists),
        ROUTER_TEST(a_wildcard_is_relayed_as_a_list),
        ROUTER_TEST(a_wildcard_spares_the_groups_of_another_parent),
        ROUTER_TEST(a_flush_does_not_end_a_pending_join),
        ROUTER_TEST(a_peer_that_has_just_started_is_sent_our_pending_join_again),
        ROUTER_TEST(a_new_router_flushes_the_children_of_its_earlier_life),
        ROUTER_TEST(shutdown_quits_flushes_and_empties_the_cache),
        ROUTER_TEST(without_multicast_each_child_is_flushed_by_unicast),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
