/* IPv6 routers speak from link-local addresses, which repeat, and which routes need not name. */
#include "router_fixture.h"

static void start_behind_global_next_hop(enum link_kind kind)
{
    fixture.remember = remember_in_fixture;
    fixture.links[UP].kind = kind;
    start_router();
    set_route(ROUTE_VIA, "parent/global");
}

static void restart_warm(void)
{
    struct cbt_memory kept[COUNT_OF(fixture.rows)];
    size_t count = fixture.row_count;

    memcpy(kept, fixture.rows, sizeof(kept));
    router_free(fixture.router);
    create_router();
    router_prepare_restore(fixture.router);
    for (unsigned link = 0; link < LINK_COUNT; link++)
        apply_link(link);
    set_member(HOSTS, "G", true);
    forget_output();
    router_restore(fixture.router, fixture.now, kept, count);
}

static void assert_parent(const char *name)
{
    struct group_status status = group_status_of("G");

    assert_int_equal(status.state, GROUP_ON_TREE);
    assert_string_equal(name_of(&status.parent_address).text, name);
}

/* From 2001:db8::9, with no ranges. */
static bool takes_bootstrap_from(const char *sender)
{
    struct addr source = named(sender);

    deliver(CONTROL_CBT, link_of(&source), sender, "ff02::114",
            sealed("2710 0000 1234 7e40 0200 20010db8 00000000 00000000 00000009"));
    return router_bsr_status(fixture.router).is_known;
}

static void the_all_routers_group_can_be_chosen(void **state)
{
    (void)state;
    fixture.config.all_routers = ip("ff02::abc");
    create_router();
    assert_addr(router_all_routers(fixture.router), "ff02::abc");
}

static void the_checksum_has_no_pseudo_header(void **state)
{
    (void)state;
    start_router();
    deliver(CONTROL_CBT, DOWN, "rival", "ff02::114", hex("2010 dfef 00000000"));
    assert_false(fixture.is_dr[DOWN]);
}

static void a_dr_joins_a_global_next_hop_and_keeps_whoever_answers(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_behind_global_next_hop(LINK_BROADCAST);
    set_member(HOSTS, "G", true);
    expect_sent("parent/global: JOIN G core me@up");
    multicast_from("parent", "ACK G me@up");
    assert_parent("parent");
    expect_sent_after(ECHO_INTERVAL, "parent: ECHO");
}

static void a_join_is_redirected_to_a_global_next_hop_unless_it_began_there(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_behind_global_next_hop(LINK_BROADCAST);
    multicast_from("sibling", "JOIN G core leaf");
    expect_sent("parent/global: JOIN G core leaf");
    multicast_from("parent", "JOIN G2 core parent");
    expect_nothing_sent();
    assert_int_equal(counted(PROTO_JOIN_FROM_UPSTREAM), 1);
}

static void without_multicast_a_second_answer_shows_that_the_first_may_be_stale(void **state)
{
    (void)state;
    start_behind_global_next_hop(LINK_NON_MULTICAST);
    set_member(HOSTS, "G", true);
    expect_sent("parent/global: JOIN G core me@up");
    unicast_from("uncle", "ACK G me@up");
    assert_parent("uncle");
    unicast_from("parent", "ACK G me@up");
    expect_sent("uncle: QUIT G", "parent: QUIT G");
    assert_cache("G", "none");
    expect_sent_between(0, QUICK_RTX, "parent/global: JOIN G core me@up");
    unicast_from("parent", "ACK G me@up");
    assert_parent("parent");
}

static void a_warm_start_does_not_doubt_a_parent_behind_a_global_next_hop(void **state)
{
    (void)state;
    start_behind_global_next_hop(LINK_BROADCAST);
    join_for_members();
    restart_warm();
    advance(SECOND);
    expect_sent("up: ECHO");
    assert_parent("parent");
}

static void a_move_between_global_next_hops_on_a_lan_tests_the_parent(void **state)
{
    (void)state;
    start_behind_global_next_hop(LINK_BROADCAST);
    join_for_members();
    set_route(ROUTE_VIA, "uncle/global");
    advance(QUICK_RTX);
    assert_int_equal(take_sent("parent: JOIN G"), 3);
    expect_sent("up: QUIT G", "uncle/global: JOIN G core me@up");
}

static void another_routers_join_from_our_link_local_address_is_no_loop(void **state)
{
    (void)state;
    fixture.lacks_source = true;
    start_router();
    set_member(HOSTS, "G", true);
    expect_sent("up: JOIN G core fe80::a00:105");
    multicast_from("child", "JOIN G core fe80::a00:105");
    multicast_from("parent", "ACK G fe80::a00:105");
    expect_sent("down: ACK G fe80::a00:105");
}

static void children_whose_addresses_end_alike_are_remembered_apart(void **state)
{
    (void)state;
    fixture.links[DOWN].kind = LINK_NON_MULTICAST;
    start_behind_global_next_hop(LINK_BROADCAST);
    join_for_members();
    unicast_from("child", "JOIN G core leaf");
    unicast_from("fe80::1:0:a00:207", "JOIN G core leaf");
    restart_warm();
    advance(0);
    assert_int_equal(take_sent("child: REPLY G"), 1);
    assert_int_equal(take_sent("fe80::1:0:a00:207: REPLY G"), 1);
}

static void a_link_local_next_hop_is_the_only_rpf_neighbour(void **state)
{
    (void)state;
    start_router();
    assert_false(takes_bootstrap_from("uncle"));
    assert_true(takes_bootstrap_from("parent"));
}

static void behind_a_global_next_hop_the_rpf_check_is_of_the_link(void **state)
{
    (void)state;
    start_behind_global_next_hop(LINK_BROADCAST);
    assert_false(takes_bootstrap_from("child"));
    assert_true(takes_bootstrap_from("parent"));
}

static void routed_messages_need_global_addresses(void **state)
{
    struct addr leaf = named("leaf");
    struct bytes probe = message_from_words("ECHO", &leaf);

    (void)state;
    start_router();
    deliver(CONTROL_CBT, LINK_NONE, "child", "me@down/global", probe);
    assert_int_equal(counted(PROTO_CBT_BAD_SOURCE), 1);
    deliver(CONTROL_CBT, LINK_NONE, "leaf", "me@down", probe);
    assert_int_equal(counted(PROTO_CBT_BAD_DESTINATION), 1);
}

static void mapped_addresses_are_refused(void **state)
{
    struct addr leaf = named("leaf"), mapped = ip("10.0.2.5");
    struct bytes probe = message_from_words("ECHO", &leaf);

    (void)state;
    start_router();
    router_receive(
        fixture.router, fixture.now,
        &(struct control_packet){CONTROL_CBT, LINK_NONE, 64, leaf, mapped, probe.data, probe.size});
    router_receive(
        fixture.router, fixture.now,
        &(struct control_packet){CONTROL_CBT, DOWN, 1, mapped, leaf, probe.data, probe.size});
    assert_int_equal(counted(PROTO_MAPPED_ADDRESS), 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(the_all_routers_group_can_be_chosen),
        ROUTER_TEST(the_checksum_has_no_pseudo_header),
        ROUTER_TEST(a_dr_joins_a_global_next_hop_and_keeps_whoever_answers),
        ROUTER_TEST(a_join_is_redirected_to_a_global_next_hop_unless_it_began_there),
        ROUTER_TEST(without_multicast_a_second_answer_shows_that_the_first_may_be_stale),
        ROUTER_TEST(a_warm_start_does_not_doubt_a_parent_behind_a_global_next_hop),
        ROUTER_TEST(a_move_between_global_next_hops_on_a_lan_tests_the_parent),
        ROUTER_TEST(another_routers_join_from_our_link_local_address_is_no_loop),
        ROUTER_TEST(children_whose_addresses_end_alike_are_remembered_apart),
        ROUTER_TEST(a_link_local_next_hop_is_the_only_rpf_neighbour),
        ROUTER_TEST(behind_a_global_next_hop_the_rpf_check_is_of_the_link),
        ROUTER_TEST(routed_messages_need_global_addresses),
        ROUTER_TEST(mapped_addresses_are_refused),
    };

    family_in_use = FAMILY_IPV6;
    return cmocka_run_group_tests(tests, NULL, NULL);
}
