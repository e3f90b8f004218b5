/* Ranked cores: probes, the choice, the hold-down and the answers. */
#include "proto/ranked.h"
#include "router_fixture.h"

#define PROBE_INTERVAL (3 * SECOND)
#define CORE_TIMEOUT (6 * SECOND)
#define RETRY (CORE_TIMEOUT / 4)
#define HOLD_DOWN (30 * SECOND)
#define STEP (10 * MILLISECOND)

static struct cores {
    struct far_core {
        const char *name;
        bool dead, asked;
        unsigned probes, to_lose;
    } best, second;
    unsigned answers;
} far;

static void hear_routed(const struct control_packet *packet, const struct cbt_message *message)
{
    struct addr best = named("core");
    struct far_core *core = addr_equal(&packet->destination, &best) ? &far.best : &far.second;

    assert_true(addr_equal(&message->origin, &packet->source));
    assert_int_equal(message->group_count, 0);
    if (message->type == CBT_ECHO_REPLY) {
        assert_string_equal(name_of(&packet->source).text, BY_FAMILY("me@down", "me@down/global"));
        far.answers++;
        return;
    }
    assert_int_equal(message->type, CBT_ECHO_REQUEST);
    core->probes++;
    core->asked = !core->dead && core->to_lose == 0;
    core->to_lose -= core->to_lose > 0;
}

static void routed_from(const char *sender, const char *message)
{
    struct addr source = named(sender);

    deliver(CONTROL_CBT, LINK_NONE, sender, "me@down/global", message_from_words(message, &source));
}

static void answer_if_asked(struct far_core *core)
{
    if (core->asked)
        routed_from(core->name, "REPLY");
    core->asked = false;
}

static void run_for(usec_t duration)
{
    for (usec_t end = fixture.now + duration; fixture.now < end;) {
        advance(STEP);
        answer_if_asked(&far.best);
        answer_if_asked(&far.second);
    }
}

static void rank(const char *best, const char *second)
{
    struct addr group = named("G2");
    const struct prefix all = prefix_all_groups(family_in_use),
                        one = prefix_of(&group, BY_FAMILY(32, 128));
    const struct core_mapping mappings[] = {{all, named(best), 1, false},
                                            {all, named(second), 2, false},
                                            {one, named(second), 1, false},
                                            {one, named(best), 2, false}};

    assert_int_equal(router_set_cores(fixture.router, fixture.now, mappings, 4), 0);
}

static void start_unranked(void)
{
    far = (struct cores){.best.name = "core", .second.name = "core2"};
    fixture.on_routed = hear_routed;
    fixture.remember = remember_in_fixture;
    start_router();
}

static void start_ranked(void)
{
    start_unranked();
    rank("core", "core2");
    run_for(STEP);
}

static void expect_core(const char *core)
{
    struct addr group = named("G");

    assert_string_equal(name_of(router_core_of(fixture.router, &group)).text, core);
}

static void lose_best(void)
{
    far.best.dead = true;
    run_for(PROBE_INTERVAL + CORE_TIMEOUT + STEP);
    expect_core("core2");
}

static void a_single_core_is_never_probed(void **state)
{
    struct core_mapping only = {prefix_all_groups(family_in_use), named("core"), 1, false};

    (void)state;
    start_ranked();
    assert_int_equal(router_set_cores(fixture.router, fixture.now, &only, 1), 0);
    far.best.probes = far.second.probes = 0;
    join_for_members();
    run_for(HOLD_DOWN);
    assert_int_equal(far.best.probes + far.second.probes, 0);
    for (size_t i = 0; i < fixture.row_count; i++)
        assert_int_not_equal(fixture.rows[i].key.kind, CBT_MEMORY_PROBE);
}

static void ranges_share_the_probe_of_an_address(void **state)
{
    (void)state;
    start_ranked();
    run_for(3 * PROBE_INTERVAL + SECOND);
    assert_int_equal(far.best.probes, 4);
    assert_int_equal(far.second.probes, 4);
}

static void no_join_goes_to_a_core_before_it_answers(void **state)
{
    (void)state;
    start_unranked();
    far.best.to_lose = 1;
    rank("core", "core2");
    set_member(HOSTS, "G", true);
    run_for(RETRY - STEP);
    expect_nothing_sent();
    run_for(3 * STEP);
    expect_sent("up: JOIN G core me@up");
}

static void a_core_that_never_answers_is_never_joined(void **state)
{
    (void)state;
    start_unranked();
    far.best.dead = true;
    rank("core", "core2");
    set_member(HOSTS, "G", true);
    run_for(CORE_TIMEOUT + STEP);
    expect_sent("up: JOIN G core2 me@up");
}

static void lost_probes_change_nothing(void **state)
{
    (void)state;
    start_ranked();
    join_for_members();
    far.best.to_lose = 3;
    run_for(HOLD_DOWN);
    assert_int_equal(take_events(EVENT_CORE_DOWN), 0);
    expect_nothing_sent();
}

static void a_dead_core_is_replaced_on_time(void **state)
{
    (void)state;
    start_ranked();
    join_for_members();
    far.best.dead = true;
    run_for(PROBE_INTERVAL + CORE_TIMEOUT - STEP);
    expect_nothing_sent();
    run_for(10 * STEP);
    expect_sent("up: QUIT G", "up: JOIN G core2 me@up");
    assert_int_equal(take_events(EVENT_CORE_DOWN), 1);
    assert_int_equal(take_events(EVENT_CORE_CHANGED), 1);
}

static void a_relapse_restarts_the_hold_down(void **state)
{
    (void)state;
    start_ranked();
    lose_best();
    far.best.dead = false;
    run_for(HOLD_DOWN / 2);
    lose_best();
    far.best.dead = false;
    run_for(HOLD_DOWN);
    expect_core("core2");
    run_for(RETRY + 2 * STEP);
    expect_core("core");
}

static void a_held_down_core_beats_a_dead_one(void **state)
{
    (void)state;
    start_ranked();
    far.second.dead = far.best.dead = true;
    run_for(HOLD_DOWN);
    expect_core("core");
    far.second.dead = false;
    run_for(RETRY + STEP);
    expect_core("core2");
}

static void a_core_knows_that_it_is_alive(void **state)
{
    (void)state;
    start_unranked();
    set_route(ROUTE_LOCAL, NULL);
    rank("core", "core2");
    set_member(HOSTS, "G", true);
    run_for(HOLD_DOWN);
    assert_true(group_status_of("G").is_core);
    assert_int_equal(far.best.probes, 0);
}

static void a_newcomer_follows_the_hold_down_of_others(void **state)
{
    (void)state;
    start_ranked();
    multicast_from("child", "JOIN G core2 leaf");
    expect_sent("up: JOIN G core2 leaf");
    run_for(HOLD_DOWN + 2 * STEP);
    expect_core("core");
    multicast_from("child", "JOIN G core2 leaf");
    expect_core("core");
    assert_int_equal(counted(PROTO_JOIN_WRONG_CORE), 1);
}

static void joins_for_another_core_leave_a_claim_standing(void **state)
{
    (void)state;
    start_ranked();
    multicast_from("rival", "REPLY G");
    for (int i = 0; i < 4; i++) {
        multicast_from("child", "JOIN G 10.9.9.7 leaf");
        run_for(SECOND);
    }
    assert_cache("G", "down=foreign");
}

static void a_core_added_by_a_reload_must_answer_first(void **state)
{
    (void)state;
    start_unranked();
    join_for_members();
    far.second.dead = true;
    rank("core2", "core");
    run_for(HOLD_DOWN);
    expect_core("core");
    expect_nothing_sent();
}

static void a_reload_and_a_warm_restart_keep_the_hold_down(void **state)
{
    (void)state;
    start_ranked();
    lose_best();
    join_for_members();
    far.best.dead = false;
    run_for(HOLD_DOWN / 2);
    rank("core", "core2");

    const struct router_fixture before = fixture;

    router_free(fixture.router);
    create_router();
    router_prepare_restore(fixture.router);
    rank("core", "core2");
    for (unsigned link = 0; link < LINK_COUNT; link++)
        apply_link(link);
    set_member(HOSTS, "G", true);
    router_restore(fixture.router, fixture.now, before.rows, before.row_count);
    run_for(HOLD_DOWN / 2);
    expect_core("core2");
    assert_int_equal(take_events(EVENT_OFF_TREE), 0);
    assert_int_equal(take_events(EVENT_CORE_CHANGED), 0);
    assert_int_equal(group_status_of("G").state, GROUP_ON_TREE);
    run_for(RETRY + 2 * STEP);
    expect_core("core");
}

static void answers_are_limited_and_strays_counted(void **state)
{
    (void)state;
    start_unranked();
    for (int i = 0; i < ANSWER_BURST + 7; i++)
        routed_from("leaf", "ECHO");
    assert_int_equal(far.answers, ANSWER_BURST);
    assert_int_equal(counted(PROTO_PROBE_RATE_LIMIT), 7);
    advance(SECOND / ANSWERS_PER_SECOND);
    routed_from("leaf", "ECHO");
    assert_int_equal(far.answers, ANSWER_BURST + 1);
    routed_from("leaf", "REPLY");
    assert_int_equal(counted(PROTO_PROBE_UNASKED), 1);
    routed_from("leaf", "JOIN G core leaf");
    assert_int_equal(counted(PROTO_CBT_BAD_TYPE), 1);
    expect_nothing_sent();
}

static void a_stand_in_that_is_held_down_too_keeps_its_place(void **state)
{
    (void)state;
    start_ranked();
    far.best.dead = far.second.dead = true;
    run_for(PROBE_INTERVAL + CORE_TIMEOUT + STEP);
    far.second.dead = false;
    run_for(2 * RETRY);
    expect_core("core2");
    far.best.dead = false;
    run_for(HOLD_DOWN / 2);
    expect_core("core2");
    run_for(HOLD_DOWN);
    expect_core("core");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ROUTER_TEST(a_single_core_is_never_probed),
        ROUTER_TEST(ranges_share_the_probe_of_an_address),
        ROUTER_TEST(no_join_goes_to_a_core_before_it_answers),
        ROUTER_TEST(a_core_that_never_answers_is_never_joined),
        ROUTER_TEST(lost_probes_change_nothing),
        ROUTER_TEST(a_dead_core_is_replaced_on_time),
        ROUTER_TEST(a_relapse_restarts_the_hold_down),
        ROUTER_TEST(a_held_down_core_beats_a_dead_one),
        ROUTER_TEST(a_stand_in_that_is_held_down_too_keeps_its_place),
        ROUTER_TEST(a_core_knows_that_it_is_alive),
        ROUTER_TEST(a_newcomer_follows_the_hold_down_of_others),
        ROUTER_TEST(joins_for_another_core_leave_a_claim_standing),
        ROUTER_TEST(a_core_added_by_a_reload_must_answer_first),
        ROUTER_TEST(a_reload_and_a_warm_restart_keep_the_hold_down),
        ROUTER_TEST(answers_are_limited_and_strays_counted),
    };

    return run_in_both_families(tests, COUNT_OF(tests));
}
