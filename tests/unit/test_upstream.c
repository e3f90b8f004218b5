/* Following changes to routes, cores and links. The old branch always goes before the new one. */
#include "router_fixture.h"

#define GRACE (20 * MILLISECOND)
#define PAUSE (40 * MILLISECOND)
#define CHECK (50 * MILLISECOND)

static void start_with_members_and_child(void)
{
    start_router();
    join_for_members();
    join_for_child();
}

static void expect_rejoin(const char *join)
{
    expect_sent_between(0, PAUSE, join);
}

static void set_equal_cost_routes(const char *first, const char *second)
{
    struct addr hops[] = {named(first), named(second)};

    fixture.route =
        (struct route){ROUTE_VIA, 2, {{link_of(&hops[0]), hops[0]}, {link_of(&hops[1]), hops[1]}}};
    router_routes_changed(fixture.router, fixture.now);
}

static void members_wait_for_a_core_and_join_when_there_is_one(void **state)
{
    (void)state;
    start_router();
    set_core(NULL);
    set_member(HOSTS, "G", true);
    expect_silence_for(2 * ECHO_INTERVAL);
    assert_int_equal(group_status_of("G").obstacle, OBSTACLE_NO_CORE);
    set_core("core");
    expect_rejoin("up: JOIN G core me@up");
}

static void members_wait_for_a_usable_route_and_the_status_says_what_is_wrong(void **state)
{
    (void)state;
    start_router();
    set_route(ROUTE_NONE, NULL);
    set_member(HOSTS, "G", true);
    advance(SECOND);
    assert_int_equal(group_status_of("G").obstacle, OBSTACLE_NO_ROUTE);
    set_route(ROUTE_OTHER_FAMILY, NULL);
    assert_int_equal(group_status_of("G").obstacle, OBSTACLE_OTHER_FAMILY);
    set_route(ROUTE_VIA, "host");
    assert_int_equal(group_status_of("G").obstacle, OBSTACLE_OTHER_INTERFACE);
    expect_silence_for(2 * ECHO_INTERVAL);
    set_route(ROUTE_VIA, "parent");
    expect_rejoin("up: JOIN G core me@up");
}

static void the_longest_range_gives_the_core(void **state)
{
    struct core_mapping mappings[] = {{named_prefix("239.0.0.0/8"), named("core"), 0, false},
                                      {named_prefix("239.1.1.2/32"), named("core2"), 0, false},
                                      {named_prefix("239.1.0.0/16"), named("core"), 0, false}};

    (void)state;
    start_router();
    assert_int_equal(router_set_cores(fixture.router, fixture.now, mappings, COUNT_OF(mappings)),
                     0);
    set_member(HOSTS, "G", true);
    set_member(HOSTS, "G2", true);
    set_member(HOSTS, "225.1.1.3", true);
    expect_sent("up: JOIN G core me@up", "up: JOIN G2 core2 me@up");
}

static void a_new_core_is_joined_after_the_old_tree_is_left(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_core("core2");
    expect_sent("up: QUIT G", "down: FLUSH G");
    expect_rejoin("up: JOIN G core2 me@up");
}

static void the_same_mapping_and_route_again_disturb_nothing(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_core("core");
    set_route(ROUTE_VIA, "parent");
    apply_link(UP);
    expect_silence_for(JOIN_TIMEOUT);
    assert_cache("G", "up=parent down=branch hosts=members");
}

static void a_moved_route_is_followed_after_a_short_grace(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_route(ROUTE_VIA, "neighbour");
    expect_sent_after(GRACE, "up: QUIT G", "down: FLUSH G");
    assert_cache("G", "up=foreign");
    expect_rejoin("neighbour: JOIN G core me@side");
    multicast_from("neighbour", "ACK G me@side");
    assert_cache("G", "up=foreign hosts=members side=parent");
}

static void a_route_that_returns_within_holdtime_costs_nothing(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_route(ROUTE_NONE, NULL);
    advance(HOLDTIME - 1);
    set_route(ROUTE_VIA, "parent");
    expect_silence_for(JOIN_TIMEOUT);
    assert_cache("G", "up=parent down=branch hosts=members");
}

static void a_pending_join_follows_the_route_at_once(void **state)
{
    (void)state;
    start_router();
    multicast_from("child", "JOIN G core leaf");
    forget_output();
    set_route(ROUTE_VIA, "neighbour");
    expect_sent("up: QUIT G", "neighbour: JOIN G core leaf");
}

static void a_cached_join_on_what_becomes_the_upstream_link_is_discarded(void **state)
{
    (void)state;
    start_router();
    set_member(HOSTS, "G", true);
    multicast_from("child", "JOIN G core leaf");
    forget_output();
    set_route(ROUTE_VIA, "rival");
    multicast_from("rival", "ACK G me@down");
    expect_sent("up: QUIT G", "rival: JOIN G core me@down");
    assert_cache("G", "down=parent hosts=members");
}

static void a_live_parent_is_kept_when_the_next_hop_changes_on_its_lan(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_route(ROUTE_VIA, "uncle");
    expect_sent_after(0, "parent: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    expect_silence_for(JOIN_TIMEOUT);
    assert_cache("G", "up=parent down=branch hosts=members");
}

static void a_dead_parent_is_replaced_by_the_new_next_hop_without_an_election(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_route(ROUTE_VIA, "uncle");
    expect_sent_after(0, "parent: JOIN G core me@up");
    expect_sent_after(CHECK, "parent: JOIN G core me@up");
    expect_sent_after(CHECK, "parent: JOIN G core me@up");
    expect_sent_after(CHECK, "up: QUIT G", "down: FLUSH G");
    expect_rejoin("uncle: JOIN G core me@up");
    multicast_from("uncle", "ACK G me@up");
    assert_cache("G", "up=parent hosts=members");
}

static void a_branch_with_no_route_is_kept_for_holdtime(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_route(ROUTE_NONE, NULL);
    expect_sent_after(HOLDTIME, "up: QUIT G", "down: FLUSH G");
}

static void a_repair_is_repeated_quickly_only_for_holdtime(void **state)
{
    (void)state;
    start_router();
    join_for_members();
    multicast_from("parent", "FLUSH G");
    expect_rejoin("up: JOIN G core me@up");
    for (usec_t waited = 0; waited < HOLDTIME; waited += QUICK_RTX)
        expect_sent_after(QUICK_RTX, "up: JOIN G core me@up");
    expect_silence_for(HOLDTIME - 1);
}

static void quick_repeats_are_relayed_only_for_holdtime(void **state)
{
    (void)state;
    start_router();
    for (usec_t waited = 0; waited < HOLDTIME; waited += QUICK_RTX) {
        multicast_from("child", "JOIN G core leaf");
        expect_sent("up: JOIN G core leaf");
        multicast_from("child", "JOIN G core leaf");
        expect_silence_for(QUICK_RTX);
    }
    multicast_from("child", "JOIN G core leaf");
    expect_nothing_sent();
}

static void a_join_that_found_no_route_goes_on_when_there_is_one(void **state)
{
    (void)state;
    start_router();
    set_route(ROUTE_NONE, NULL);
    multicast_from("child", "JOIN G core leaf");
    expect_silence_for(RTX_INTERVAL - 1);
    set_route(ROUTE_VIA, "parent");
    expect_rejoin("up: JOIN G core leaf");
}

static void the_dr_follows_another_next_hop_on_the_lan(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_router();
    join_for_members();
    set_route(ROUTE_VIA, "uncle");
    expect_sent_after(GRACE, "parent: QUIT G");
    expect_rejoin("uncle: JOIN G core me@up");
}

static void the_choice_among_equal_paths_does_not_depend_on_their_order(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_router();
    set_equal_cost_routes("uncle", "parent");
    set_member(HOSTS, "G", true);
    set_equal_cost_routes("parent", "uncle");
    set_member(HOSTS, "G2", true);
    expect_sent("parent: JOIN G core me@up", "parent: JOIN G2 core me@up");
}

static void a_further_equal_path_moves_no_branch(void **state)
{
    (void)state;
    start_with_members_and_child();
    set_equal_cost_routes("neighbour", "parent");
    expect_silence_for(JOIN_TIMEOUT);
}

static void a_router_that_gains_the_cores_address_becomes_the_core(void **state)
{
    (void)state;
    start_router();
    join_for_members();
    set_route(ROUTE_LOCAL, NULL);
    advance(SECOND);
    expect_sent("up: QUIT G");
    assert_cache("G", "core up=foreign hosts=members");
}

static void a_core_that_loses_its_address_flushes_and_joins(void **state)
{
    (void)state;
    start_as_core();
    join_for_members();
    join_for_child();
    set_route(ROUTE_VIA, "parent");
    expect_sent("down: FLUSH G");
    assert_cache("G", "none");
    expect_rejoin("up: JOIN G core me@up");
}

static void losing_the_parent_link_tears_down_at_once_and_sends_nothing_on_it(void **state)
{
    (void)state;
    start_with_members_and_child();
    router_remove_link(fixture.router, fixture.now, UP);
    expect_sent("down: FLUSH G");
    assert_cache("G", "none");
    expect_silence_for(2 * ECHO_INTERVAL);
    assert_int_equal(transcript_take(&fixture.hellos, "up:"), 0);
    set_route(ROUTE_VIA, "neighbour");
    expect_rejoin("neighbour: JOIN G core me@side");
}

static void losing_the_last_child_or_member_link_prunes_upwards(void **state)
{
    (void)state;
    start_with_members_and_child();
    router_remove_link(fixture.router, fixture.now, DOWN);
    expect_nothing_sent();
    assert_cache("G", "up=parent hosts=members");
    router_remove_link(fixture.router, fixture.now, HOSTS);
    expect_sent("up: QUIT G");
}

static void links_can_go_with_every_kind_of_timer_pending(void **state)
{
    (void)state;
    start_with_members_and_child();
    multicast_from("child", "ECHO");
    multicast_from("child", "QUIT G");
    multicast_from("sibling", "QUIT G");
    multicast_from("neighbour", "JOIN G2 core leaf");
    multicast_from("rival", "REPLY 239.1.1.3");
    unicast_from("sibling", "JOIN 239.1.1.4 core leaf");
    for (unsigned link = 0; link < LINK_COUNT; link++)
        router_remove_link(fixture.router, fixture.now, link);
    forget_output();
    expect_silence_for(ECHO_INTERVAL);
    assert_int_equal(router_group_count(fixture.router), 0);
    assert_int_equal(router_next_deadline(fixture.router), NEVER);
}

static void a_link_that_comes_back_is_joined_through_again(void **state)
{
    (void)state;
    start_router();
    join_for_members();
    router_remove_link(fixture.router, fixture.now, UP);
    advance(HOLDTIME);
    apply_link(UP);
    advance(PAUSE);
    expect_sent("up: FLUSH *", "up: JOIN G core me@up");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(members_wait_for_a_core_and_join_when_there_is_one),
        ROUTER_TEST(members_wait_for_a_usable_route_and_the_status_says_what_is_wrong),
        ROUTER_TEST(the_longest_range_gives_the_core),
        ROUTER_TEST(a_new_core_is_joined_after_the_old_tree_is_left),
        ROUTER_TEST(the_same_mapping_and_route_again_disturb_nothing),
        ROUTER_TEST(a_moved_route_is_followed_after_a_short_grace),
        ROUTER_TEST(a_route_that_returns_within_holdtime_costs_nothing),
        ROUTER_TEST(a_pending_join_follows_the_route_at_once),
        ROUTER_TEST(a_cached_join_on_what_becomes_the_upstream_link_is_discarded),
        ROUTER_TEST(a_live_parent_is_kept_when_the_next_hop_changes_on_its_lan),
        ROUTER_TEST(a_dead_parent_is_replaced_by_the_new_next_hop_without_an_election),
        ROUTER_TEST(a_branch_with_no_route_is_kept_for_holdtime),
        ROUTER_TEST(a_repair_is_repeated_quickly_only_for_holdtime),
        ROUTER_TEST(quick_repeats_are_relayed_only_for_holdtime),
        ROUTER_TEST(a_join_that_found_no_route_goes_on_when_there_is_one),
        ROUTER_TEST(the_dr_follows_another_next_hop_on_the_lan),
        ROUTER_TEST(the_choice_among_equal_paths_does_not_depend_on_their_order),
        ROUTER_TEST(a_further_equal_path_moves_no_branch),
        ROUTER_TEST(a_router_that_gains_the_cores_address_becomes_the_core),
        ROUTER_TEST(a_core_that_loses_its_address_flushes_and_joins),
        ROUTER_TEST(losing_the_parent_link_tears_down_at_once_and_sends_nothing_on_it),
        ROUTER_TEST(losing_the_last_child_or_member_link_prunes_upwards),
        ROUTER_TEST(links_can_go_with_every_kind_of_timer_pending),
        ROUTER_TEST(a_link_that_comes_back_is_joined_through_again),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
