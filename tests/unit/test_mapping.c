/* The hash, and the precedence among static, ranked and learned mappings. */
#include "proto/state.h"
#include "router_fixture.h"

#define GROUP "239.1.1.1"
#define ALL "224.0.0.0/4"
#define SET_STATIC(...)                                                                \
    do {                                                                               \
        const struct core_mapping rows[] = {__VA_ARGS__};                              \
        assert_int_equal(mapping_set_static(fixture.router, rows, COUNT_OF(rows)), 0); \
    } while (0)
#define LEARN(...)                                                                      \
    do {                                                                                \
        const struct learned_core rows[] = {__VA_ARGS__};                               \
        assert_int_equal(mapping_set_learned(fixture.router, rows, COUNT_OF(rows)), 0); \
    } while (0)

static struct addr parsed(const char *text)
{
    struct addr result;

    assert_true(addr_parse(text, &result));
    return result;
}

static struct core_mapping ranked(const char *groups, const char *core, uint8_t rank)
{
    return (struct core_mapping){network(groups), parsed(core), rank, false};
}

static struct learned_core learned(const char *groups, const char *core, uint8_t priority)
{
    return (struct learned_core){network(groups), parsed(core), priority, 30, fixture.now + SECOND};
}

static struct core_choice expect_core(const char *group, const char *core, enum core_reason reason)
{
    struct addr key = parsed(group);
    struct core_choice choice;

    assert_true(router_explain_core(fixture.router, &key, &choice));
    assert_string_equal(addr_text(&choice.row->core).text, core);
    assert_int_equal(choice.reason, reason);
    return choice;
}

/* Other vendors publish these for PIM, which has the same hash; the last three are computed. */
static void the_hash_gives_the_known_values(void **state)
{
    static const struct {
        const char *group, *core;
        unsigned mask_length;
        uint32_t hash;
    } cases[] = {
        {GROUP, "1.1.1.1", 0, 332477713},
        {GROUP, "2.2.2.2", 0, 1524600152},
        {GROUP, "3.3.3.3", 0, 450145259},
        {GROUP, "4.4.4.4", 0, 1642267698},
        {GROUP, "12.0.0.2", 0, 1936241496},
        {"225.9.8.7", "1.1.1.1", 0, 332477713},
        {"225.9.8.7", "12.0.0.2", 0, 1936241496},
        {GROUP, "10.255.0.3", 30, 1929039339},
        {GROUP, "10.255.0.11", 30, 1690851971},
        {GROUP, "138.255.0.3", 30, 1929039339},
        {"ff0e::1234", "2001:db8::1", 126, 1119349325},
        {"ff0e::1234", "2001:db8::2", 126, 134927764},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct addr group = parsed(cases[i].group), core = parsed(cases[i].core);

        assert_int_equal(mapping_hash(&group, cases[i].mask_length, &core), cases[i].hash);
    }
}

static void priority_comes_before_hash_and_hash_before_address(void **state)
{
    (void)state;
    create_router();
    LEARN(learned(ALL, "10.255.0.3", 9), learned(ALL, "10.255.0.11", 8));
    expect_core(GROUP, "10.255.0.11", REASON_PRIORITY);
    LEARN(learned(ALL, "10.255.0.3", 8), learned(ALL, "10.255.0.11", 8));
    assert_int_equal(expect_core(GROUP, "10.255.0.3", REASON_HASH).hash, 1929039339);
    LEARN(learned(ALL, "10.255.0.3", 8), learned(ALL, "138.255.0.3", 8));
    expect_core(GROUP, "138.255.0.3", REASON_HASH);
}

static void length_comes_first_and_then_a_learned_range(void **state)
{
    (void)state;
    create_router();
    SET_STATIC(ranked(ALL, "1.0.0.1", 0), ranked("239.0.0.0/8", "1.0.0.2", 0),
               ranked("239.1.0.0/16", "1.0.0.3", 0));
    LEARN(learned("239.0.0.0/8", "2.0.0.1", 0), learned("239.1.2.0/24", "2.0.0.2", 255));
    expect_core("238.1.1.1", "1.0.0.1", REASON_LONGEST_RANGE);
    assert_true(expect_core("239.2.1.1", "2.0.0.1", REASON_LONGEST_RANGE).overrides_static);
    expect_core(GROUP, "1.0.0.3", REASON_LONGEST_RANGE);
    assert_false(expect_core("239.1.2.1", "2.0.0.2", REASON_LONGEST_RANGE).overrides_static);
    assert_int_equal(mapping_set_learned(fixture.router, NULL, 0), 0);
    expect_core("239.2.1.1", "1.0.0.2", REASON_LONGEST_RANGE);
    expect_core("239.1.2.1", "1.0.0.3", REASON_LONGEST_RANGE);
}

static void answer_probe(const char *core)
{
    struct addr source = parsed(core);

    deliver(CONTROL_CBT, LINK_NONE, core, "me@up", message_from_words("REPLY", &source));
}

static void a_ranked_range_uses_its_active_core(void **state)
{
    (void)state;
    create_router();
    SET_STATIC(ranked(ALL, "1.0.0.2", 2), ranked(ALL, "1.0.0.1", 1));
    expect_core(GROUP, "1.0.0.1", REASON_RANK);
    advance(fixture.config.intervals.core_timeout - SECOND);
    answer_probe("1.0.0.2");
    advance(SECOND);
    expect_core(GROUP, "1.0.0.2", REASON_FALLBACK);
    answer_probe("1.0.0.1");
    SET_STATIC(ranked(ALL, "1.0.0.1", 1), ranked(ALL, "1.0.0.2", 2), ranked(ALL, "1.0.0.3", 3));
    expect_core(GROUP, "1.0.0.2", REASON_HOLD_DOWN);
    SET_STATIC(ranked(ALL, "1.0.0.1", 1), ranked(ALL, "1.0.0.2", 2));
    expect_core(GROUP, "1.0.0.2", REASON_HOLD_DOWN);
    SET_STATIC(ranked(ALL, "1.0.0.1", 1), ranked(ALL, "1.0.0.4", 3));
    advance(fixture.config.intervals.core_probe);
    answer_probe("1.0.0.1");
    advance(fixture.config.intervals.core_timeout);
    expect_core(GROUP, "1.0.0.1", REASON_RANK);
}

static void a_range_uses_a_bounded_number_of_cores(void **state)
{
    struct learned_core rows[CBT_MAX_RANGE_CORES + 3];

    (void)state;
    create_router();
    set_core(NULL);
    for (unsigned i = 0; i < COUNT_OF(rows); i++)
        rows[i] = (struct learned_core){network(ALL), addr_ipv4(0x01000000 + i), 1, 30, NEVER};
    assert_int_equal(mapping_set_learned(fixture.router, rows, COUNT_OF(rows)), 0);

    const struct mapping_table *table = router_mappings(fixture.router);

    assert_int_equal(table->count, COUNT_OF(rows));
    for (size_t i = 0; i < table->count; i++)
        assert_int_equal(table->rows[i].in_use, addr_wire(&table->rows[i].core)[3] >= 3);
}

static unsigned announcements;

static void count_announcement(void *context, const struct mapping_table *table)
{
    (void)context, (void)table;
    announcements++;
}

static void the_host_hears_only_of_real_changes(void **state)
{
    (void)state;
    create_router();
    LEARN(learned(ALL, "2.0.0.1", 1));
    fixture.router->env.host.set_mappings = count_announcement;
    advance(SECOND / 2);
    LEARN(learned(ALL, "2.0.0.1", 2), learned(ALL, "2.0.0.2", 3));
    SET_STATIC(ranked(ALL, "1.0.0.1", 0));
    assert_int_equal(announcements, 0);
    LEARN(learned(ALL, "2.0.0.1", 3), learned(ALL, "2.0.0.2", 3));
    assert_int_equal(announcements, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_hash_gives_the_known_values),
        ROUTER_TEST(priority_comes_before_hash_and_hash_before_address),
        ROUTER_TEST(length_comes_first_and_then_a_learned_range),
        ROUTER_TEST(a_ranked_range_uses_its_active_core),
        ROUTER_TEST(a_range_uses_a_bounded_number_of_cores),
        ROUTER_TEST(the_host_hears_only_of_real_changes),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
