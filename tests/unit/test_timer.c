/* The timer heap, against a model that is an array of deadlines. SEED=N tries other operations. */
#include <stdlib.h>

#include "proto/env.h"
#include "support.h"

enum {
    TIMER_COUNT = 200,
    STEPS = 100000
};

static struct timer timers[TIMER_COUNT];
static usec_t model[TIMER_COUNT];
static struct env env;

static int setup(void **state)
{
    (void)state;
    env = (struct env){.now = SECOND};
    memset(timers, 0, sizeof(timers));
    for (size_t i = 0; i < TIMER_COUNT; i++)
        model[i] = NEVER;
    return 0;
}

#define TIMER_TEST(name) cmocka_unit_test_setup(name, setup)

static usec_t model_earliest(void)
{
    usec_t earliest = NEVER;

    for (size_t i = 0; i < TIMER_COUNT; i++)
        earliest = model[i] < earliest ? model[i] : earliest;
    return earliest;
}

static void check_firing(struct env *fired_in, struct timer *timer)
{
    usec_t *deadline = &model[timer - timers];

    assert_false(timer_running(timer));
    assert_int_equal(*deadline, model_earliest());
    assert_true(*deadline <= fired_in->now);
    *deadline = NEVER;
}

static void random_step(void)
{
    size_t i = (size_t)random() % TIMER_COUNT;
    usec_t delay = (usec_t)random() % 500;

    switch (random() % 5) {
    case 0:
    case 1:
        timer_start(&env, &timers[i], delay, check_firing);
        model[i] = env.now + delay;
        break;
    case 2:
        timer_hasten(&env, &timers[i], delay, check_firing);
        model[i] = env.now + delay < model[i] ? env.now + delay : model[i];
        break;
    case 3:
        timer_stop(&env, &timers[i]);
        model[i] = NEVER;
        break;
    default:
        env.now += delay % 8;
        while (timer_fire_one(&env))
            continue;
        assert_true(model_earliest() > env.now);
    }
    assert_int_equal(timer_running(&timers[i]), model[i] != NEVER);
    assert_int_equal(timer_next_deadline(&env), model_earliest());
}

static void random_operations_agree_with_the_model(void **state)
{
    (void)state;
    srandom(chosen_seed());
    for (unsigned step = 0; step < STEPS; step++)
        random_step();
}

static void start_again(struct env *fired_in, struct timer *timer)
{
    timer_start(fired_in, timer, SECOND, start_again);
}

static void a_timer_fires_at_its_deadline_and_may_start_itself_again(void **state)
{
    (void)state;
    timer_start(&env, &timers[0], SECOND, start_again);
    env.now += SECOND - 1;
    assert_false(timer_fire_one(&env));
    env.now++;
    assert_true(timer_fire_one(&env));
    assert_int_equal(timer_next_deadline(&env), env.now + SECOND);
}

static void random_delays_cover_their_range_and_stay_inside_it(void **state)
{
    unsigned seen = 0;

    (void)state;
    for (unsigned i = 0; i < 200; i++)
        seen |= 1U << env_random(&env, 4, 7);
    assert_int_equal(seen, 0xf0);
    assert_int_equal(env_random(&env, 5, 5), 5);
}

static void derived_intervals_default_to_the_values_of_section_6(void **state)
{
    struct intervals intervals = {0};

    (void)state;
    intervals_complete(&intervals);
    assert_int_equal(intervals.join_timeout, 17500 * MILLISECOND);
    assert_int_equal(intervals.transient_timeout, 7500 * MILLISECOND);
    assert_int_equal(intervals.cache_delete, 4500 * MILLISECOND);
    assert_int_equal(intervals.group_expire, 90 * SECOND);
    assert_int_equal(intervals.expected_reply, 70 * SECOND);
    assert_int_equal(intervals.max_rtx, 3);
}

static void derived_intervals_follow_their_base_unless_they_are_set(void **state)
{
    struct intervals intervals = {.rtx = 2 * SECOND, .transient_timeout = 11 * SECOND};

    (void)state;
    intervals_complete(&intervals);
    assert_int_equal(intervals.join_timeout, 7 * SECOND);
    assert_int_equal(intervals.transient_timeout, 11 * SECOND);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TIMER_TEST(random_operations_agree_with_the_model),
        TIMER_TEST(a_timer_fires_at_its_deadline_and_may_start_itself_again),
        TIMER_TEST(random_delays_cover_their_range_and_stay_inside_it),
        TIMER_TEST(derived_intervals_default_to_the_values_of_section_6),
        TIMER_TEST(derived_intervals_follow_their_base_unless_they_are_set),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
