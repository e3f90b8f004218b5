/*
 * One forwarder for each group on a LAN. Read literally, RFC 2189 section 4.2.2 lets every router
 * on the tree answer a multicast join, and data then loops.
 */
#include "router_fixture.h"

static void start_under_rival(void)
{
    fixture.other_dr[DOWN] = "rival";
    start_router();
}

static void start_as_upstream_dr(void)
{
    fixture.other_dr[UP] = NULL;
    start_router();
}

static void serve_members_down(void)
{
    set_member(DOWN, "G", true);
    advance(HOLDTIME);
    forget_output();
}

static void members_are_tracked_but_served_by_the_dr_alone(void **state)
{
    (void)state;
    start_under_rival();
    set_member(DOWN, "G", true);
    expect_silence_for(JOIN_TIMEOUT);

    struct group_status status = group_status_of("G");

    assert_int_equal(status.state, GROUP_IDLE);
    assert_true(linkset_has(&status.members, DOWN));
    join_for_members();
    assert_cache("G", "up=parent hosts=members");
}

static void the_dr_of_the_upstream_link_unicasts_its_join(void **state)
{
    (void)state;
    start_as_upstream_dr();
    set_member(HOSTS, "G", true);
    expect_sent("parent: JOIN G core me@up");
}

static void members_on_the_drs_upstream_link_are_fed_by_its_parent(void **state)
{
    (void)state;
    start_as_upstream_dr();
    set_member(UP, "G", true);
    expect_sent("parent: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    expect_silence_for(JOIN_TIMEOUT);
    assert_cache("G", "up=parent");
}

static void only_the_dr_relays_a_multicast_join(void **state)
{
    (void)state;
    start_under_rival();
    multicast_from("child", "JOIN G core leaf");
    expect_nothing_sent();
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void being_on_the_tree_is_no_reason_to_answer_a_multicast_join(void **state)
{
    (void)state;
    start_under_rival();
    join_for_members();
    multicast_from("child", "JOIN G core leaf");
    expect_nothing_sent();
    assert_cache("G", "up=parent hosts=members");
}

static void even_the_core_waits_for_the_drs_unicast(void **state)
{
    (void)state;
    fixture.other_dr[DOWN] = "rival";
    start_as_core();
    multicast_from("child", "JOIN G core leaf");
    expect_nothing_sent();
    unicast_from("rival", "JOIN G core leaf");
    expect_sent("down: ACK G leaf");
    assert_cache("G", "core down=branch");
}

static void the_forwarder_answers_multicast_joins_although_it_is_not_dr(void **state)
{
    (void)state;
    start_under_rival();
    join_for_child();
    multicast_from("child2", "JOIN G core child2");
    expect_sent("down: ACK G child2");
}

static void the_dr_redirects_a_join_across_the_lan_unchanged_and_keeps_no_state(void **state)
{
    (void)state;
    start_as_upstream_dr();
    multicast_from("sibling", "JOIN G core leaf 09 01 aa");
    expect_sent("parent: JOIN G core leaf 09 01 aa");
    expect_silence_for(JOIN_TIMEOUT);
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void a_circling_join_is_redirected_at_a_limited_rate(void **state)
{
    (void)state;
    start_router();
    unicast_from("sibling", "JOIN G core leaf");
    advance(QUICK_RTX / 2 - 1);
    unicast_from("uncle", "JOIN G core leaf");
    expect_sent("parent: JOIN G core leaf");
    advance(1);
    unicast_from("uncle", "JOIN G core leaf");
    expect_sent("parent: JOIN G core leaf");
}

static void a_router_on_the_tree_redirects_to_its_parent_not_its_next_hop(void **state)
{
    (void)state;
    start_router();
    set_member(HOSTS, "G", true);
    multicast_from("uncle", "ACK G me@up");
    forget_output();
    unicast_from("sibling", "JOIN G core leaf");
    expect_sent("uncle: JOIN G core leaf");
}

static void a_new_forwarder_for_members_says_so_twice_and_says_when_it_stops(void **state)
{
    (void)state;
    start_as_core();
    set_member(DOWN, "G", true);
    expect_sent("down: REPLY G");
    expect_sent_after(SECOND, "down: REPLY G");
    expect_silence_for(HOLDTIME);
    set_member(DOWN, "G", false);
    expect_sent("down: FLUSH G");
}

static void a_claim_that_displaces_a_forwarder_does_not_wait_for_a_list(void **state)
{
    (void)state;
    start_as_core();
    multicast_from("rival", "REPLY G2");
    set_member(DOWN, "G", true);
    expect_sent("down: REPLY G");
    set_member(DOWN, "G2", true);
    assert_cache("G2", "core down=members");
    expect_sent("down: REPLY G2");
    expect_sent_after(SECOND, "down: REPLY G G2");
}

static void a_new_forwarder_for_a_child_repeats_the_claim_of_its_ack(void **state)
{
    (void)state;
    start_as_core();
    multicast_from("child", "JOIN G core leaf");
    expect_sent("down: ACK G leaf");
    expect_sent_after(SECOND, "down: REPLY G");
}

static void a_forwarder_that_is_not_dr_keeps_its_claim_alive_unasked(void **state)
{
    (void)state;
    fixture.other_dr[DOWN] = "rival";
    start_as_core();
    join_for_child();
    for (unsigned round = 0; round < 3; round++)
        expect_sent_between(1, GROUP_EXPIRE_TIME / 2, "down: REPLY G");
}

static void an_overheard_claim_keeps_the_dr_from_taking_senders_up_until_it_lapses(void **state)
{
    (void)state;
    start_router();
    multicast_from("rival", "ACK G leaf");
    assert_cache("G", "down=foreign");
    advance(ECHO_INTERVAL);
    multicast_from("rival", "REPLY G");
    advance(GROUP_EXPIRE_TIME - 1);
    assert_cache("G", "down=foreign");
    expect_silence_for(1);
    assert_cache("G", "none");
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void only_the_claimants_flush_ends_its_claim(void **state)
{
    (void)state;
    start_router();
    multicast_from("rival", "REPLY G G2");
    multicast_from("child", "FLUSH G");
    assert_cache("G", "down=foreign");
    multicast_from("rival", "FLUSH G");
    assert_cache("G", "none");
    assert_cache("G2", "down=foreign");
    multicast_from("rival", "FLUSH *");
    assert_cache("G2", "none");
}

static void the_dr_leaves_a_join_to_the_forwarder_until_it_is_repeated(void **state)
{
    (void)state;
    start_as_core();
    multicast_from("rival", "REPLY G");
    multicast_from("child", "JOIN G core leaf");
    expect_silence_for(RTX_INTERVAL);
    multicast_from("child", "JOIN G core leaf");
    expect_sent("down: ACK G leaf");
    assert_cache("G", "core down=branch");
}

static void the_dr_asks_the_lans_forwarder_first_and_then_its_next_hop(void **state)
{
    (void)state;
    start_as_upstream_dr();
    multicast_from("uncle", "REPLY G");
    set_member(HOSTS, "G", true);
    expect_sent("uncle: JOIN G core me@up");
    expect_sent_after(RTX_INTERVAL, "parent: JOIN G core me@up");
}

static void another_routers_ack_answers_the_join_that_we_cached(void **state)
{
    (void)state;
    start_router();
    multicast_from("child", "JOIN G core leaf");
    multicast_from("rival", "ACK G leaf");
    multicast_from("parent", "ACK G leaf");
    expect_sent("up: JOIN G core leaf", "up: QUIT G");
    assert_cache("G", "up=foreign down=foreign");
}

static void a_forwarder_that_is_not_dr_yields_at_once(void **state)
{
    (void)state;
    start_under_rival();
    join_for_members();
    join_for_child();
    multicast_from("child2", "REPLY G");
    expect_sent("down: FLUSH G");
    assert_cache("G", "up=parent down=foreign hosts=members");
}

static void the_dr_defends_its_lan_at_most_once_a_second(void **state)
{
    (void)state;
    start_as_core();
    join_for_child();
    multicast_from("rival", "REPLY G");
    advance(SECOND - 1);
    multicast_from("rival", "ACK G leaf");
    expect_sent("down: REPLY G");
    expect_hellos("down: HELLO 0");
    assert_cache("G", "core down=branch");
}

static void the_dr_yields_to_a_rival_that_never_does_and_returns_when_it_has_gone(void **state)
{
    (void)state;
    start_as_core();
    serve_members_down();
    for (unsigned round = 0; round < 3; round++) {
        multicast_from("rival", "REPLY G");
        advance(SECOND);
        expect_sent("down: REPLY G");
    }
    multicast_from("rival", "REPLY G");
    expect_sent("down: FLUSH G");
    assert_string_equal(strstr(cache_entry("G"), "down="), "down=foreign");
    assert_int_equal(take_events(EVENT_RIVAL_FORWARDER), 1);

    expect_sent_after(GROUP_EXPIRE_TIME, "down: REPLY G");
    assert_cache("G", "core down=members");
}

static void a_new_forwarder_on_the_parent_link_is_not_adopted_with_a_subtree(void **state)
{
    (void)state;
    start_router();
    join_for_child();
    multicast_from("uncle", "REPLY G");
    expect_sent("down: FLUSH G", "up: QUIT G");
    assert_cache("G", "up=foreign");
}

static void losing_the_dr_role_drops_members_but_keeps_children(void **state)
{
    (void)state;
    start_as_core();
    join_for_child();
    set_member(DOWN, "G2", true);
    serve_members_down();
    multicast_from("rival", "HELLO 0");
    expect_sent("down: FLUSH G2");
    assert_cache("G", "core down=branch");
    assert_cache("G2", "none");
}

static void gaining_the_dr_role_joins_for_the_members_already_known(void **state)
{
    (void)state;
    start_under_rival();
    serve_members_down();
    multicast_from("rival", "REPLY G");
    fixture.other_dr[DOWN] = NULL;
    expect_sent_between(HOLDTIME, HELLO_INTERVAL + 2 * HOLDTIME, "up: JOIN G core me@up");
    assert_cache("G", "none");
    multicast_from("parent", "ACK G me@up");
    assert_cache("G", "up=parent down=members");
}

static void a_pending_join_is_sent_again_to_a_new_dr(void **state)
{
    (void)state;
    start_router();
    set_member(HOSTS, "G", true);
    expect_sent("up: JOIN G core me@up");
    multicast_from("parent", "HELLO 255");
    multicast_from("uncle", "HELLO 0");
    expect_sent("up: JOIN G core me@up");
}

static void a_forwarder_tells_a_new_dr_of_its_claims_at_once(void **state)
{
    (void)state;
    start_under_rival();
    unicast_from("rival", "JOIN G core leaf");
    multicast_from("parent", "ACK G leaf");
    advance(HOLDTIME);
    forget_output();
    multicast_from("child", "HELLO 0");
    expect_sent_after(0, "down: REPLY G");
}

static void an_ack_meant_for_a_sibling_is_confirmed_by_a_join(void **state)
{
    (void)state;
    start_router();
    set_member(HOSTS, "G", true);
    expect_sent("up: JOIN G core me@up");
    multicast_from("parent", "ACK G sibling");
    assert_cache("G", "up=parent hosts=members");
    expect_sent_between(0, HOLDTIME, "up: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    expect_silence_for(JOIN_TIMEOUT);
}

static void a_bystander_keeps_room_for_its_own_groups(void **state)
{
    (void)state;
    fixture.config.max_groups = 1;
    start_router();
    multicast_from("parent", "REPLY G2");
    join_for_members();
    assert_cache("G", "up=parent hosts=members");
}

static void a_join_for_another_core_has_a_borrowed_cores_children_probed(void **state)
{
    (void)state;
    start_router();
    set_core(NULL);
    join_for_child();
    unicast_from("neighbour", "JOIN G core2 neighbour");
    assert_int_equal(counted(PROTO_JOIN_WRONG_CORE), 1);
    expect_sent_between(0, HOLDTIME, "down: QUIT G");
}

static void a_dr_whose_parent_may_be_its_child_rejoins_by_its_own_lan(void **state)
{
    (void)state;
    start_router();
    join_for_child();
    fixture.route.paths[1] = (struct route_path){.link = DOWN, .next_hop = named("child2")};
    fixture.route.path_count = 2;
    router_routes_changed(fixture.router, fixture.now);
    expect_silence_for(QUICK_RTX);
    assert_cache("G", "up=parent down=branch");

    fixture.route.paths[0].next_hop = named("sibling");
    router_routes_changed(fixture.router, fixture.now);
    assert_int_equal(take_sent("down: FLUSH G"), 1);
    assert_cache("G", "up=foreign");
    forget_output();
    set_member(HOSTS, "G", true);
    advance(QUICK_RTX / 2);
    assert_int_equal(take_sent("child2: JOIN G"), 1);
}

static void an_ack_that_may_be_for_the_former_core_is_confirmed_by_a_join(void **state)
{
    (void)state;
    start_router();
    set_member(HOSTS, "G", true);
    set_core("core2");
    advance(QUICK_RTX / 2);
    multicast_from("parent", "ACK G me@up");
    assert_cache("G", "up=parent hosts=members");
    forget_output();
    advance(HOLDTIME);
    assert_true(take_sent("up: JOIN G core2") > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(members_are_tracked_but_served_by_the_dr_alone),
        ROUTER_TEST(the_dr_of_the_upstream_link_unicasts_its_join),
        ROUTER_TEST(members_on_the_drs_upstream_link_are_fed_by_its_parent),
        ROUTER_TEST(only_the_dr_relays_a_multicast_join),
        ROUTER_TEST(being_on_the_tree_is_no_reason_to_answer_a_multicast_join),
        ROUTER_TEST(even_the_core_waits_for_the_drs_unicast),
        ROUTER_TEST(the_forwarder_answers_multicast_joins_although_it_is_not_dr),
        ROUTER_TEST(the_dr_redirects_a_join_across_the_lan_unchanged_and_keeps_no_state),
        ROUTER_TEST(a_circling_join_is_redirected_at_a_limited_rate),
        ROUTER_TEST(a_router_on_the_tree_redirects_to_its_parent_not_its_next_hop),
        ROUTER_TEST(a_new_forwarder_for_members_says_so_twice_and_says_when_it_stops),
        ROUTER_TEST(a_claim_that_displaces_a_forwarder_does_not_wait_for_a_list),
        ROUTER_TEST(a_new_forwarder_for_a_child_repeats_the_claim_of_its_ack),
        ROUTER_TEST(a_forwarder_that_is_not_dr_keeps_its_claim_alive_unasked),
        ROUTER_TEST(an_overheard_claim_keeps_the_dr_from_taking_senders_up_until_it_lapses),
        ROUTER_TEST(only_the_claimants_flush_ends_its_claim),
        ROUTER_TEST(the_dr_leaves_a_join_to_the_forwarder_until_it_is_repeated),
        ROUTER_TEST(the_dr_asks_the_lans_forwarder_first_and_then_its_next_hop),
        ROUTER_TEST(another_routers_ack_answers_the_join_that_we_cached),
        ROUTER_TEST(a_forwarder_that_is_not_dr_yields_at_once),
        ROUTER_TEST(the_dr_defends_its_lan_at_most_once_a_second),
        ROUTER_TEST(the_dr_yields_to_a_rival_that_never_does_and_returns_when_it_has_gone),
        ROUTER_TEST(a_new_forwarder_on_the_parent_link_is_not_adopted_with_a_subtree),
        ROUTER_TEST(losing_the_dr_role_drops_members_but_keeps_children),
        ROUTER_TEST(gaining_the_dr_role_joins_for_the_members_already_known),
        ROUTER_TEST(a_pending_join_is_sent_again_to_a_new_dr),
        ROUTER_TEST(a_forwarder_tells_a_new_dr_of_its_claims_at_once),
        ROUTER_TEST(an_ack_meant_for_a_sibling_is_confirmed_by_a_join),
        ROUTER_TEST(a_bystander_keeps_room_for_its_own_groups),
        ROUTER_TEST(a_join_for_another_core_has_a_borrowed_cores_children_probed),
        ROUTER_TEST(a_dr_whose_parent_may_be_its_child_rejoins_by_its_own_lan),
        ROUTER_TEST(an_ack_that_may_be_for_the_former_core_is_confirmed_by_a_join),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
