/* Which groups are anycast, and which link gets their packets. */
#include "proto/state.h"
#include "router_fixture.h"

static void map_groups(bool is_anycast)
{
    struct core_mapping mapping = {prefix_all_groups(family_in_use), named("core"), 0, is_anycast};

    assert_int_equal(router_set_cores(fixture.router, fixture.now, &mapping, 1), 0);
}

static bool is_anycast(const char *group)
{
    struct addr address = named(group);

    return router_is_anycast(fixture.router, &address);
}

static void a_server_of_its_own_comes_before_a_branch(void **state)
{
    (void)state;
    start_router();
    join_for_child();
    map_groups(true);
    assert_cache("G", "up=parent down=branch output=down inlet=up");
    set_member(HOSTS, "G", true);
    assert_cache("G", "up=parent down=branch hosts=members output=hosts inlet=up");
    assert_int_equal(group_status_of("G").anycast_output, HOSTS);
    set_member(HOSTS, "G", false);
    assert_cache("G", "up=parent down=branch output=down inlet=up");
    map_groups(false);
    assert_cache("G", "up=parent down=branch");
    expect_nothing_sent();
}

static void a_server_on_the_parent_link_closes_the_inlet(void **state)
{
    (void)state;
    start_router();
    join_for_members();
    map_groups(true);
    set_member(UP, "G", true);
    assert_cache("G", "up=parent hosts=members output=hosts");
    set_member(UP, "G", false);
    assert_cache("G", "up=parent hosts=members output=hosts inlet=up");
    unicast_from("child", "JOIN G core child");
    set_member(UP, "G", true);
    set_member(HOSTS, "G", false);
    assert_cache("G", "up=parent down=branch output=up");
}

static void a_branch_to_one_router_comes_before_one_to_several(void **state)
{
    (void)state;
    start_router();
    join_for_child();
    map_groups(true);
    unicast_from("neighbour", "JOIN G core neighbour");
    unicast_from("child", "JOIN G core child");
    assert_cache("G", "up=parent down=branch side=branch output=down inlet=up");
    unicast_from("child2", "JOIN G core child2");
    assert_cache("G", "up=parent down=branch side=branch output=side inlet=up");
}

static void a_quit_moves_the_output_before_the_branch_goes(void **state)
{
    (void)state;
    start_router();
    join_for_child();
    map_groups(true);
    unicast_from("neighbour", "JOIN G core neighbour");
    multicast_from("child", "QUIT G");
    assert_cache("G", "up=parent down=branch side=branch output=side inlet=up");
}

static void the_output_outlasts_a_newcomer_and_a_warm_restart(void **state)
{
    (void)state;
    fixture.remember = remember_in_fixture;
    start_as_core();
    map_groups(true);
    set_member(HOSTS, "G", true);
    set_member(DOWN, "G", true);
    assert_cache("G", "core down=members hosts=members output=hosts");

    const struct router_fixture before = fixture;

    router_free(fixture.router);
    create_router();
    router_prepare_restore(fixture.router);
    map_groups(true);
    for (unsigned link = 0; link < LINK_COUNT; link++)
        apply_link(link);
    set_member(DOWN, "G", true);
    set_member(HOSTS, "G", true);
    router_restore(fixture.router, fixture.now, before.rows, before.row_count);
    assert_int_equal(group_status_of("G").anycast_output, HOSTS);
    set_member(HOSTS, "G", false);
    assert_cache("G", "core down=members output=down");
    set_member(DOWN, "G", false);
    for (size_t i = 0; i < fixture.row_count; i++)
        assert_int_not_equal(fixture.rows[i].key.kind, CBT_MEMORY_ANYCAST);
}

static void the_longest_static_range_decides_for_learned_cores_too(void **state)
{
    const struct core_mapping fixed[] = {{named_prefix("239.1.0.0/16"), named("core"), 0, true},
                                         {named_prefix("239.1.1.2/32"), named("core"), 0, false}};
    const char *const ranges[] = {"239.0.0.0/8", "239.1.0.0/16", "239.1.1.0/24"};

    (void)state;
    create_router();
    assert_int_equal(mapping_set_static(fixture.router, fixed, COUNT_OF(fixed)), 0);
    for (size_t i = 0; i < COUNT_OF(ranges); i++) {
        struct learned_core learned = {named_prefix(ranges[i]), named("core2"), 1, 30, NEVER};

        assert_int_equal(mapping_set_learned(fixture.router, &learned, 1), 0);
        assert_true(is_anycast("G"));
        assert_false(is_anycast("G2"));
        assert_false(is_anycast("239.2.0.1"));
    }
    assert_int_equal(mapping_set_static(fixture.router, fixed, 0), 0);
    assert_false(is_anycast("G"));
}

static void a_dr_keeps_no_branch_for_servers_that_it_has_left_to_a_rival(void **state)
{
    (void)state;
    start_router();
    map_groups(true);
    set_member(DOWN, "G", true);
    multicast_from("parent", "ACK G me@up");
    assert_cache("G", "up=parent down=members output=down inlet=up");
    for (int claims = 0; claims < 4; claims++) {
        advance(HOLDTIME);
        multicast_from("child", "REPLY G");
    }
    assert_cache("G", "up=foreign down=foreign");
    assert_int_equal(take_sent("up: QUIT G"), 1);
    forget_output();
    advance(GROUP_EXPIRE_TIME);
    assert_int_equal(take_sent("up: JOIN G"), 1);
}

static void two_answers_to_one_audit_do_not_move_the_output(void **state)
{
    (void)state;
    start_as_core();
    map_groups(true);
    unicast_from("child", "JOIN G core child");
    unicast_from("neighbour", "JOIN G core neighbour");
    for (usec_t waited = 0; take_sent("down: QUIT G") == 0; waited += SECOND) {
        assert_true(waited < 13 * ECHO_INTERVAL);
        forget_output();
        multicast_from("child", "ECHO");
        multicast_from("neighbour", "JOIN G core neighbour");
        advance(SECOND);
    }
    multicast_from("child", "JOIN G core child");
    multicast_from("child2", "JOIN G core child2");
    assert_cache("G", "core down=branch side=branch output=down");
    advance(QUICK_RTX);
    multicast_from("child2", "JOIN G core child2");
    assert_cache("G", "core down=branch side=branch output=side");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(a_server_of_its_own_comes_before_a_branch),
        ROUTER_TEST(a_server_on_the_parent_link_closes_the_inlet),
        ROUTER_TEST(a_branch_to_one_router_comes_before_one_to_several),
        ROUTER_TEST(a_quit_moves_the_output_before_the_branch_goes),
        ROUTER_TEST(the_output_outlasts_a_newcomer_and_a_warm_restart),
        ROUTER_TEST(the_longest_static_range_decides_for_learned_cores_too),
        ROUTER_TEST(a_dr_keeps_no_branch_for_servers_that_it_has_left_to_a_rival),
        ROUTER_TEST(two_answers_to_one_audit_do_not_move_the_output),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
