/* Many groups at once: the window of joins, claims in lists, and listing in slices. */
#include "proto/window.h"
#include "router_fixture.h"

enum {
    GROUPS = 2 * JOIN_WINDOW + 10
};

static void want_many_groups(link_id link)
{
    start_router();
    for (unsigned i = 0; i < GROUPS; i++)
        set_member(link, numbered_group(i).text, true);
    advance(SECOND / 5);
    assert_int_equal(take_sent("up: JOIN"), JOIN_WINDOW);
}

static void acknowledge(unsigned number)
{
    struct words message = {""};

    add_word(&message, "ACK %s leaf", numbered_group(number).text);
    multicast_from("parent", message.text);
}

static void each_answer_lets_the_next_wanted_group_join(void **state)
{
    (void)state;
    want_many_groups(HOSTS);
    set_member(HOSTS, numbered_group(JOIN_WINDOW).text, false);
    acknowledge(0);
    assert_int_equal(take_sent(numbered_group(JOIN_WINDOW + 1).text), 1);
    acknowledge(0);
    expect_nothing_sent();
}

static void unanswered_joins_hold_the_rest_for_a_beat(void **state)
{
    (void)state;
    want_many_groups(HOSTS);
    advance(SECOND);
    assert_int_equal(take_sent("up: JOIN"), JOIN_WINDOW);
    advance(SECOND);
    assert_int_equal(take_sent("up: JOIN"), GROUPS - 2 * JOIN_WINDOW);
}

static void a_short_holdtime_narrows_the_window(void **state)
{
    (void)state;
    fixture.config.intervals.holdtime = 250 * MILLISECOND;
    fixture.other_dr[UP] = NULL;
    start_router();
    for (unsigned i = 0; i < GROUPS; i++)
        set_member(HOSTS, numbered_group(i).text, true);
    advance(50 * MILLISECOND);
    assert_int_equal(take_sent("parent: JOIN"), 250);
}

static void a_childs_join_passes_a_full_window(void **state)
{
    (void)state;
    want_many_groups(HOSTS);
    multicast_from("child", "JOIN G core leaf");
    expect_sent("up: JOIN G core leaf");
}

static void held_groups_outlive_their_link(void **state)
{
    (void)state;
    want_many_groups(HOSTS);
    router_remove_link(fixture.router, fixture.now, UP);
    apply_link(UP);
    advance(RTX_INTERVAL);
    for (unsigned i = 0; i < GROUPS; i++)
        assert_int_equal(group_status_of(numbered_group(i).text).parent, UP);
}

static void a_run_of_claims_leaves_in_lists(void **state)
{
    (void)state;
    start_as_core();
    for (unsigned i = 0; i < 100; i++)
        set_member(DOWN, numbered_group(i).text, true);
    assert_int_equal(take_sent("down: REPLY"), 1);
    advance(5 * MILLISECOND);
    /* A list holds 90 IPv6 groups. */
    assert_int_equal(take_sent("down: REPLY"), BY_FAMILY(1, 2));
    advance(SECOND);
    assert_in_range(take_sent("down: REPLY"), BY_FAMILY(1, 2), BY_FAMILY(2, 3));
    for (unsigned i = 0; i < 100; i++)
        assert_int_equal(take_times_listed(numbered_group(i).text), 2);
}

static void count_early_group(void *count, const void *key)
{
    for (unsigned i = 0; i < 100; i++) {
        struct addr early = named(numbered_group(i).text);

        ((unsigned *)count)[i] += addr_equal(key, &early);
    }
}

static void slices_list_each_group_once_while_the_table_grows(void **state)
{
    unsigned groups[100] = {0}, members[100] = {0}, added = 0;

    (void)state;
    start_as_core();
    for (unsigned slice = 0; slice < TABLE_SLICES; slice++) {
        while (added < 100 + 4 * slice)
            set_member(HOSTS, numbered_group(added++).text, true);
        router_visit_groups(fixture.router, slice, count_early_group, groups);
        membership_visit(router_membership(fixture.router), slice, count_early_group, members);
        forget_output();
    }
    for (unsigned i = 0; i < 100; i++) {
        assert_int_equal(groups[i], 1);
        assert_int_equal(members[i], 1);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(each_answer_lets_the_next_wanted_group_join),
        ROUTER_TEST(unanswered_joins_hold_the_rest_for_a_beat),
        ROUTER_TEST(a_short_holdtime_narrows_the_window),
        ROUTER_TEST(a_childs_join_passes_a_full_window),
        ROUTER_TEST(held_groups_outlive_their_link),
        ROUTER_TEST(a_run_of_claims_leaves_in_lists),
        ROUTER_TEST(slices_list_each_group_once_while_the_table_grows),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
