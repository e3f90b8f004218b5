/* Which groups cross the upstream link, which is `side` here. test_reporter.c has the reports. */
#include "proto/membership_codec.h"
#include "router_fixture.h"

#define WITH_BORDER "core hosts=members side=branch"
#define WITHOUT_BORDER "core hosts=members"

static struct transcript outside;

static void note_report(const struct control_packet *packet)
{
    static const char *const types[] = {"", "", "still", "leave", "join"};
    struct membership_message message;
    struct record record;

    membership_codec_of(family_in_use)->decode(packet->data, packet->size, &message);
    if (!fixture.links[packet->link].upstream && message.kind != MEMBERSHIP_REPORT)
        return;
    assert_int_equal(message.kind, MEMBERSHIP_REPORT);
    while (report_next_record(&message.report, &record))
        transcript_add(&outside, "%s: %s %s", link_name(packet->link), types[record.type],
                       name_of(&record.group).text);
}

static void set_upstream(link_id link, bool upstream)
{
    fixture.links[link].upstream = fixture.links[link].passive = upstream;
}

static void start_border(enum route_kind route)
{
    transcript_clear(&outside);
    fixture.on_membership = note_report;
    fixture.remember = remember_in_fixture;
    set_upstream(SIDE, true);
    route == ROUTE_LOCAL ? start_as_core() : start_router();
    join_for_members();
}

#define expect_outside(...)                  \
    do {                                     \
        advance(2 * SECOND);                 \
        expect_lines(&outside, __VA_ARGS__); \
    } while (0)
#define expect_twice(line) expect_outside(line, line)

static void start_joined(void)
{
    start_border(ROUTE_LOCAL);
    assert_cache("G", WITH_BORDER);
    expect_twice("side: join G");
}

static void the_join_lasts_as_long_as_the_tree(void **state)
{
    (void)state;
    start_joined();
    assert_false(fixture.is_dr[SIDE]);
    set_member(HOSTS, "G", false);
    assert_cache("G", "none");
    assert_int_equal(router_group_count(fixture.router), 0);
    expect_twice("side: leave G");
    join_for_child();
    assert_cache("G", "core down=branch side=branch");
    expect_twice("side: join G");
    router_shutdown(fixture.router, fixture.now);
    expect_lines(&outside, "side: leave G");
}

static void only_the_core_uses_its_upstream_link(void **state)
{
    (void)state;
    start_border(ROUTE_VIA);
    assert_cache("G", "up=parent hosts=members");
    expect_outside(NULL);
    set_route(ROUTE_LOCAL, NULL);
    expect_twice("side: join G");
    set_route(ROUTE_VIA, "neighbour");
    expect_twice("side: leave G");
    assert_int_equal(group_status_of("G").obstacle, OBSTACLE_OTHER_INTERFACE);
}

static void routers_outside_make_no_branch(void **state)
{
    (void)state;
    start_joined();
    multicast_from("neighbour", "JOIN G2 core leaf");
    assert_int_equal(counted(PROTO_CBT_UPSTREAM_LINK), 1);
    assert_int_equal(router_group_count(fixture.router), 1);
}

static void the_links_options_are_followed(void **state)
{
    struct link_config *side = &fixture.links[SIDE];

    (void)state;
    start_joined();
    side->checks_sources = true;
    apply_link(SIDE);
    assert_cache("G", "core hosts=members side=members");
    expect_outside(NULL);
    side->boundaries[side->boundary_count++] = prefix_all_groups(family_in_use);
    fixture.cache_is_full = true;
    apply_link(SIDE);
    assert_cache("G", "none");
    expect_twice("side: leave G");
    fixture.cache_is_full = false;
    advance(HOLDTIME);
    assert_cache("G", WITHOUT_BORDER);
}

static void the_border_follows_its_link(void **state)
{
    (void)state;
    start_joined();
    router_remove_link(fixture.router, fixture.now, SIDE);
    assert_cache("G", WITHOUT_BORDER);
    expect_outside(NULL);
    apply_link(SIDE);
    expect_twice("side: join G");
    /* It may still resign as the DR there. */
    fixture.links[DOWN].upstream = true;
    apply_link(DOWN);
    assert_cache("G", "core down=branch hosts=members");
    expect_outside("side: leave G", "down: join G", "down: join G");
    set_upstream(DOWN, false);
    apply_link(DOWN);
    assert_cache("G", WITHOUT_BORDER);
    expect_outside("down: leave G");
}

static void restart_warm(bool keeps_member)
{
    struct router_fixture before = fixture;

    router_free(fixture.router);
    fixture.row_count = 0;
    create_router();
    router_prepare_restore(fixture.router);
    for (unsigned link = 0; link < LINK_COUNT; link++)
        apply_link(link);
    set_member(HOSTS, "G", keeps_member);
    router_restore(fixture.router, fixture.now, before.rows, before.row_count);
}

static void a_warm_restart_says_only_what_has_changed(void **state)
{
    (void)state;
    start_joined();
    restart_warm(true);
    assert_cache("G", WITH_BORDER);
    expect_outside("side: still G");
    restart_warm(false);
    expect_twice("side: leave G");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(the_join_lasts_as_long_as_the_tree),
        ROUTER_TEST(only_the_core_uses_its_upstream_link),
        ROUTER_TEST(routers_outside_make_no_branch),
        ROUTER_TEST(the_links_options_are_followed),
        ROUTER_TEST(the_border_follows_its_link),
        ROUTER_TEST(a_warm_restart_says_only_what_has_changed),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
