/* Bad input, full tables and long lists. */
#include <errno.h>

#include "router_fixture.h"

enum {
    MANY_GROUPS = 10000
};

static void assert_refused(enum proto_counter reason, const char *source, const char *destination,
                           struct bytes message)
{
    uint64_t before = counted(reason);
    usec_t deadline = router_next_deadline(fixture.router);

    deliver(CONTROL_CBT, DOWN, source, destination, message);
    assert_int_equal(counted(reason), before + 1);
    expect_lines(&fixture.events, "refused");
    expect_nothing_sent();
    expect_no_hellos();
    assert_true(fixture.is_dr[DOWN]);
    assert_cache("G", "up=parent down=branch");
    assert_int_equal(router_group_count(fixture.router), 1);
    assert_int_equal(router_next_deadline(fixture.router), deadline);
}

static void assert_malformed(enum proto_counter reason, struct bytes message)
{
    assert_refused(reason, "rival", "224.0.0.15", message);
}

static void send_for_many_groups(const char *sender, const char *type, const char *rest)
{
    for (unsigned i = 0; i < MANY_GROUPS; i++) {
        struct words message = {""};

        add_word(&message, "%s %s %s", type, numbered_group(i).text, rest);
        multicast_from(sender, message.text);
    }
}

static void assert_each_listed_once(void)
{
    for (unsigned i = 0; i < MANY_GROUPS; i++)
        assert_int_equal(take_times_listed(numbered_group(i).text), 1);
}

static void start_with_many_groups(void)
{
    fixture.links[DOWN].kind = LINK_POINT_TO_POINT;
    start_router();
    send_for_many_groups("child", "JOIN", "core leaf");
    send_for_many_groups("parent", "ACK", "leaf");
    advance(SECOND);
    assert_int_equal(take_sent("up: JOIN"), MANY_GROUPS);
    assert_int_equal(take_sent("down: ACK"), MANY_GROUPS);
    expect_nothing_sent();
}

#define G6 " ff0e0000 00000000 00000000 00000002"
#define ROUTER6 " 20010db8 00000000 00000000 00000001"
#define LINK_LOCAL6 " fe800000 00000000 00000000 00000001"
#define ANY6 " 00000000 00000000 00000000 00000000"

static void send_malformed_ipv6(void)
{
    assert_malformed(PROTO_CBT_TRUNCATED, sealed("2310 0000" G6 " 0a000203"));
    assert_malformed(PROTO_CBT_BAD_ADDRESS_LENGTH, sealed("2004 0000 00000000"));
    assert_malformed(PROTO_CBT_BAD_CHECKSUM, hex("2010 dfee 00000000"));
    assert_malformed(PROTO_CBT_BAD_LIST, sealed("2510 0000" LINK_LOCAL6 G6 " ff0e0000"));
    assert_malformed(PROTO_CBT_BAD_GROUP, sealed("2610 0000 ff020000 00000000 00000000 00000002"));
    assert_malformed(PROTO_CBT_BAD_GROUP, sealed("2610 0000 ff3e0000 00000000 00000000 80000002"));
    assert_malformed(PROTO_CBT_BAD_ROUTER, sealed("2110 0000" G6 ROUTER6 ANY6));
    assert_malformed(PROTO_CBT_BAD_ROUTER, sealed("2110 0000" G6 LINK_LOCAL6 ROUTER6));
    assert_malformed(PROTO_CBT_BAD_ROUTER, sealed("2710 0000 1234 7e40 0200" LINK_LOCAL6));
    assert_malformed(PROTO_JOIN_WILDCARD, sealed("2110 0000" ANY6 ROUTER6 ROUTER6));
}

static void send_malformed_ipv4(void)
{
    assert_malformed(PROTO_CBT_TRUNCATED, hex(""));
    assert_malformed(PROTO_CBT_TRUNCATED, sealed("2304 0000 ef010101"));
    assert_malformed(PROTO_CBT_BAD_VERSION, sealed("1004 0000 00000000"));
    assert_malformed(PROTO_CBT_BAD_TYPE, sealed("2f04 0000 00000000"));
    assert_malformed(PROTO_CBT_BAD_ADDRESS_LENGTH, sealed("2010 0000 00000000"));
    assert_malformed(PROTO_CBT_BAD_CHECKSUM, hex("2004 dffa 00000000"));
    assert_malformed(PROTO_CBT_BAD_OPTION, sealed("2004 0000 00 0909 00"));
    assert_malformed(PROTO_CBT_BAD_LIST, sealed("2504 0000 0a000203 ef010102 ef"));
    assert_malformed(PROTO_CBT_BAD_GROUP, sealed("2504 0000 0a000203 ef010102 e0000001"));
    assert_malformed(PROTO_CBT_BAD_ROUTER, sealed("2104 0000 ef010102 0a090909 00000000"));
    assert_malformed(PROTO_JOIN_WILDCARD, sealed("2104 0000 00000000 0a090909 0a000203"));
}

static void malformed_messages_are_counted_and_change_nothing(void **state)
{
    (void)state;
    start_router();
    join_for_child();
    BY_FAMILY(send_malformed_ipv4, send_malformed_ipv6)();
}

static void messages_from_or_to_the_wrong_address_change_nothing(void **state)
{
    struct addr child = named("child");
    struct bytes join = message_from_words("JOIN G2 core child", &child);

    (void)state;
    start_router();
    join_for_child();
    assert_refused(PROTO_CBT_BAD_SOURCE, "leaf", "me@down", join);
    assert_refused(PROTO_CBT_BAD_SOURCE, "parent/global", "224.0.0.15", join);
    assert_refused(PROTO_CBT_BAD_SOURCE, "me@down", "224.0.0.15", join);
    assert_refused(PROTO_CBT_BAD_SOURCE, "*", "224.0.0.15", join);
    assert_refused(PROTO_CBT_BAD_DESTINATION, "child", "224.0.0.1", join);
    assert_refused(PROTO_CBT_BAD_DESTINATION, "child", "255.255.255.255", join);
}

static void messages_are_counted_by_link_and_type(void **state)
{
    struct link_status up, down;

    (void)state;
    start_router();
    join_for_child();
    assert_true(router_link_status(fixture.router, UP, &up));
    assert_true(router_link_status(fixture.router, DOWN, &down));
    assert_int_equal(down.received[CBT_JOIN_REQUEST], 1);
    assert_int_equal(up.sent[CBT_JOIN_REQUEST], 1);
    assert_int_equal(up.received[CBT_JOIN_ACK], 1);
    assert_int_equal(down.sent[CBT_JOIN_ACK], 1);
    assert_int_equal(up.sent[CBT_JOIN_ACK], 0);
}

static void a_group_past_the_limit_is_refused_however_it_comes(void **state)
{
    struct addr second = named("G2");

    (void)state;
    fixture.config.max_groups = 1;
    start_router();
    join_for_members();
    multicast_from("child", "JOIN G2 core leaf");
    multicast_from("rival", "REPLY G2");
    host_reports("G2", true);
    assert_int_equal(router_set_permanent_member(fixture.router, fixture.now, HOSTS, &second, true),
                     -ENOSPC);
    expect_nothing_sent();
    assert_int_equal(counted(PROTO_GROUP_LIMIT), 4);
    assert_int_equal(router_group_count(fixture.router), 1);
    assert_int_equal(membership_count(router_membership(fixture.router)), 1);
}

static void at_the_limit_running_groups_still_grow_and_a_freed_place_is_reused(void **state)
{
    (void)state;
    fixture.config.max_groups = 1;
    start_as_core();
    join_for_members();
    join_for_child();
    assert_cache("G", "core down=branch hosts=members");
    set_member(HOSTS, "G", false);
    unicast_from("child", "QUIT G");
    set_member(HOSTS, "G2", true);
    assert_cache("G2", "core hosts=members");
    assert_int_equal(counted(PROTO_GROUP_LIMIT), 0);
}

static void a_change_that_the_data_plane_refuses_is_tried_again(void **state)
{
    (void)state;
    start_as_core();
    for (unsigned round = 1; round <= 2; round++) {
        fixture.cache_error = -ENOMEM;
        set_member(HOSTS, "G", round == 1);
        assert_int_equal(counted(PROTO_FORWARDING_REFUSED), round);
        fixture.cache_error = 0;
        advance(HOLDTIME);
        assert_cache("G", round == 1 ? "core hosts=members" : "none");
    }
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void a_refused_change_keeps_the_old_entry_only_if_no_link_left(void **state)
{
    (void)state;
    start_as_core();
    set_member(HOSTS, "G", true);
    unicast_from("child", "JOIN G core leaf");
    fixture.cache_is_full = true;
    unicast_from("neighbour", "JOIN G core leaf");
    assert_cache("G", "core down=branch hosts=members");
    set_member(HOSTS, "G", false);
    assert_cache("G", "none");
    fixture.cache_is_full = false;
    advance(HOLDTIME);
    assert_cache("G", "core down=branch side=branch");
}

static void a_long_reply_is_split_at_the_mtu(void **state)
{
    (void)state;
    start_with_many_groups();
    multicast_from("child", "ECHO");
    advance(HOLDTIME + SECOND);
    assert_int_equal(take_sent(BY_FAMILY("down: REPLY 368 groups", "down: REPLY 90 groups")),
                     BY_FAMILY(27, 111));
    expect_sent(BY_FAMILY("down: REPLY 64 groups", "down: REPLY 10 groups"));
    assert_each_listed_once();
}

static void a_long_flush_is_split_at_the_mtu_of_the_moment(void **state)
{
    (void)state;
    start_with_many_groups();
    fixture.links[DOWN].mtu = 1280;
    apply_link(DOWN);
    multicast_from("parent", "FLUSH *");
    advance(SECOND);
    assert_int_equal(take_sent(BY_FAMILY("down: FLUSH 314 groups", "down: FLUSH 77 groups")),
                     BY_FAMILY(31, 129));
    expect_sent(BY_FAMILY("down: FLUSH 266 groups", "down: FLUSH 67 groups"));
    assert_each_listed_once();
    assert_int_equal(router_group_count(fixture.router), 0);
}

static void a_burst_of_joins_is_paced_and_a_hello_overtakes_it(void **state)
{
    (void)state;
    fixture.other_dr[UP] = NULL;
    start_router();
    send_for_many_groups("child", "JOIN", "core leaf");
    multicast_from("sibling", "HELLO 255");
    advance_until(&fixture.hellos, SECOND);
    expect_hellos("up: HELLO 0");
    assert_in_range(fixture.sent.count, 1, MANY_GROUPS / 10);
    advance(SECOND);
    assert_int_equal(take_sent("parent: JOIN"), MANY_GROUPS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(malformed_messages_are_counted_and_change_nothing),
        ROUTER_TEST(messages_from_or_to_the_wrong_address_change_nothing),
        ROUTER_TEST(messages_are_counted_by_link_and_type),
        ROUTER_TEST(a_group_past_the_limit_is_refused_however_it_comes),
        ROUTER_TEST(at_the_limit_running_groups_still_grow_and_a_freed_place_is_reused),
        ROUTER_TEST(a_change_that_the_data_plane_refuses_is_tried_again),
        ROUTER_TEST(a_refused_change_keeps_the_old_entry_only_if_no_link_left),
        ROUTER_TEST(a_long_reply_is_split_at_the_mtu),
        ROUTER_TEST(a_long_flush_is_split_at_the_mtu_of_the_moment),
        ROUTER_TEST(a_burst_of_joins_is_paced_and_a_hello_overtakes_it),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
