/* Links to one router across a unicast network: RFC 2189 section 3. */
#include "router_fixture.h"

#define SILENCE (HELLO_INTERVAL * 7 / 2)

static void make_neighbour(link_id link, const char *peer)
{
    fixture.links[link].kind = LINK_NEIGHBOUR;
    fixture.links[link].peer = named(peer);
}

static void start_between_neighbours(void)
{
    make_neighbour(UP, "parent");
    make_neighbour(DOWN, "child");
    make_neighbour(SIDE, "neighbour");
    start_router();
}

static void join_for(const char *neighbour)
{
    unicast_from(neighbour, "JOIN G core leaf");
    unicast_from("parent", "ACK G leaf");
    forget_output();
}

static struct link_status status_of(link_id link)
{
    struct link_status status;

    assert_true(router_link_status(fixture.router, link, &status));
    return status;
}

static void a_neighbour_is_greeted_and_its_silence_reported_once(void **state)
{
    (void)state;
    make_neighbour(DOWN, "child");
    create_router();
    apply_link(DOWN);
    expect_hellos("child: HELLO 255");
    expect_sent("child: FLUSH *");
    advance(HELLO_INTERVAL);
    assert_int_equal(take_events(EVENT_NEIGHBOUR_SILENT), 1);
    unicast_from("child", "HELLO 255");
    unicast_from("child", "HELLO 255");
    assert_int_equal(take_events(EVENT_NEIGHBOUR_UP), 1);
    advance(SILENCE - 1);
    assert_true(status_of(DOWN).hears_peer);
    advance(1);
    assert_false(status_of(DOWN).hears_peer);
    advance(2 * SILENCE);
    assert_int_equal(take_events(EVENT_NEIGHBOUR_SILENT), 1);
    forget_output();
}

static void a_neighbours_link_serves_no_hosts(void **state)
{
    struct addr group = named("G");

    (void)state;
    start_between_neighbours();
    assert_false(fixture.is_dr[DOWN]);
    assert_false(status_of(DOWN).querier.is_querier);
    assert_true(router_set_permanent_member(fixture.router, fixture.now, DOWN, &group, true) < 0);
    expect_nothing_sent();
}

static void only_the_peer_is_heard_and_only_by_unicast(void **state)
{
    (void)state;
    start_between_neighbours();
    unicast_from("child2", "JOIN G core leaf");
    multicast_from("child", "JOIN G core leaf");
    assert_int_equal(counted(PROTO_CBT_BAD_SOURCE), 1);
    assert_int_equal(counted(PROTO_CBT_BAD_DESTINATION), 1);
    assert_false(status_of(DOWN).hears_peer);
    expect_nothing_sent();
}

static void a_branch_is_made_and_pruned_by_unicast(void **state)
{
    (void)state;
    start_between_neighbours();
    unicast_from("child", "JOIN G core leaf");
    expect_sent("parent: JOIN G core leaf");
    unicast_from("parent", "ACK G leaf");
    expect_sent("child: ACK G leaf");
    assert_cache("G", "up=parent down=branch");
    unicast_from("child", "QUIT G");
    expect_sent("parent: QUIT G", "child: FLUSH G");
    assert_cache("G", "none");
}

static void a_silent_neighbour_expires_alone(void **state)
{
    (void)state;
    start_between_neighbours();
    join_for("child");
    join_for("neighbour");
    for (int round = 0; round < 4; round++) {
        assert_cache("G", "up=parent down=branch side=branch");
        unicast_from("parent", "REPLY G");
        unicast_from("neighbour", "ECHO");
        advance(ECHO_INTERVAL);
    }
    assert_cache("G", "up=parent side=branch");
    forget_output();
}

static void a_neighbour_that_is_removed_is_told(void **state)
{
    (void)state;
    start_between_neighbours();
    join_for("child");
    join_for("neighbour");
    router_remove_link(fixture.router, fixture.now, DOWN);
    assert_int_equal(take_times_listed("G"), 1);
    assert_int_equal(take_sent("child: FLUSH"), 1);
    assert_cache("G", "up=parent side=branch");
    expect_nothing_sent();
}

static void start_with_an_unanswered_join(void)
{
    start_between_neighbours();
    set_member(HOSTS, "G", true);
    advance(10 * ECHO_INTERVAL);
    advance_until(&fixture.sent, ECHO_INTERVAL);
    forget_output();
}

static void joins_go_on_at_once_when_a_silent_neighbour_speaks(void **state)
{
    (void)state;
    start_with_an_unanswered_join();
    unicast_from("parent", "HELLO 255");
    advance(QUICK_RTX);
    assert_int_equal(take_sent("parent: JOIN G"), 1);
    forget_output();
}

static void a_lost_route_ends_nothing_and_its_return_is_acted_on_at_once(void **state)
{
    (void)state;
    start_between_neighbours();
    join_for("child");
    set_member(HOSTS, "G2", true);
    fixture.links[UP].has_no_route = true;
    apply_link(UP);
    advance(SECOND);
    assert_cache("G", "up=parent down=branch");
    forget_output();
    fixture.links[UP].has_no_route = false;
    apply_link(UP);
    advance(QUICK_RTX);
    expect_hellos("parent: HELLO 255");
    expect_sent("parent: JOIN G2 core me@up", "parent: ECHO");
}

static void only_256_joins_wait_at_a_neighbour(void **state)
{
    (void)state;
    start_between_neighbours();
    for (unsigned number = 0; number < 300; number++)
        set_member(HOSTS, numbered_group(number).text, true);
    advance(QUICK_RTX);
    assert_int_equal(take_sent("parent: JOIN"), 256);
    advance(SECOND);
    assert_int_equal(take_sent("parent: JOIN"), 44);
    forget_output();
}

static bool is_for_the_link(enum cbt_type type, uint8_t ttl)
{
    uint8_t first = (uint8_t)(0x20 | type);

    return router_is_for_neighbour(&(struct control_packet){
        .ttl = ttl, .destination = named("core"), .data = &first, .size = 1});
}

static void a_neighbours_routed_messages_are_told_from_its_keepalives(void **state)
{
    (void)state;
    assert_true(is_for_the_link(CBT_ECHO_REQUEST, NEIGHBOUR_TTL));
    assert_true(is_for_the_link(CBT_ECHO_REPLY, 1));
    assert_true(is_for_the_link(CBT_JOIN_REQUEST, 255));
    assert_false(is_for_the_link(CBT_ECHO_REQUEST, NEIGHBOUR_TTL + 1));
    assert_false(is_for_the_link(CBT_ECHO_REPLY, 255));
    assert_false(is_for_the_link(CBT_CANDIDATE_CORE_ADVERTISEMENT, NEIGHBOUR_TTL));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(a_neighbour_is_greeted_and_its_silence_reported_once),
        ROUTER_TEST(a_neighbours_link_serves_no_hosts),
        ROUTER_TEST(only_the_peer_is_heard_and_only_by_unicast),
        ROUTER_TEST(a_branch_is_made_and_pruned_by_unicast),
        ROUTER_TEST(a_silent_neighbour_expires_alone),
        ROUTER_TEST(a_neighbour_that_is_removed_is_told),
        ROUTER_TEST(joins_go_on_at_once_when_a_silent_neighbour_speaks),
        ROUTER_TEST(a_lost_route_ends_nothing_and_its_return_is_acted_on_at_once),
        ROUTER_TEST(only_256_joins_wait_at_a_neighbour),
        ROUTER_TEST(a_neighbours_routed_messages_are_told_from_its_keepalives),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
