/*
 * One seed's story: build a network, then in rounds disturb it, let it settle and check it, and at
 * last take all members away. Every time allowed for something is derived here from the timers.
 */
#include "world.h"

#include <sys/param.h>

/* An election: a HELLO, its repeat, and the wait for a better one. */
static usec_t election_time(const struct intervals *t)
{
    return 3 * t->holdtime;
}

/* Without faults. A join may still need one retransmission, as redirects are rate-limited. */
static usec_t join_time(const struct intervals *t)
{
    return t->rtx + t->holdtime;
}

/* Without faults: the last-member queries, then a deletion timer at each hop. */
static usec_t leave_time(const struct world *world)
{
    const struct intervals *t = &world->intervals;

    return 4 * t->last_member + (usec_t)(world->node_count - 1) * t->cache_delete;
}

/* After faults: the slower of two recoveries, and then the join that follows it. */
static usec_t settle_time(const struct intervals *t)
{
    /* A dead querier is replaced, and members answer the new one (RFC 3376 section 8.5). */
    usec_t members = 2 * t->query + t->query_response * 3 / 2;
    /* A dead DR is replaced, a dead parent expires, and a join sits out the longest back-off. */
    usec_t tree = t->hello + election_time(t) + t->group_expire + t->echo;

    return MAX(members, tree) + t->join_timeout;
}

/* A branch whose quits were all lost lasts until its LAN's owner audits it. */
static usec_t audit_time(const struct world *world)
{
    return 13 * world->intervals.echo + leave_time(world);
}

/* The budget of events is several times what the busiest sound run of that length needs. */
static void begin_phase(struct world *world, const char *name, usec_t duration)
{
    uint64_t per_echo_interval = 10 * (uint64_t)world->port_count * (world->group_count + 3U);

    if (world->failed)
        return;
    /* A probe is a timer and two packets, and an unanswered one is repeated twice as often. */
    if (world->ranked)
        per_echo_interval += 8 * (uint64_t)(world->node_count * world->core_count) *
                             world->intervals.echo / world->intervals.core_probe;
    world->phase = name;
    world->steps_left = per_echo_interval * (10 + duration / world->intervals.echo);
    trace(world, NO_GROUP, "=== %s", name);
}

/* Checks look at the network between packets, not in the middle of an exchange. */
static void run_phase(struct world *world, const char *name, usec_t duration)
{
    begin_phase(world, name, duration);
    queue_run_for(world, duration);
    while (world->packets_in_flight > 0 && !world->failed)
        queue_run_for(world, MILLISECOND);
}

static void await(struct world *world, const char *name, usec_t limit,
                  bool (*holds)(struct world *world, bool insist))
{
    usec_t end = world->now + limit;

    begin_phase(world, name, limit);
    while (!world->failed && (world->packets_in_flight > 0 || !holds(world, world->now >= end)))
        queue_run_for(world, world->packets_in_flight > 0 ? MILLISECOND : limit / 32);
}

static void hold_still(struct world *world, const char *name, usec_t duration)
{
    world->frozen = world->is_pruned = true;
    run_phase(world, name, duration);
    world->frozen = false;
    if (!world->failed)
        check_converged(world, true);
    outside_check_joins(world, true);
    world->is_pruned = false;
}

static void check_round(struct world *world, usec_t settle, usec_t prune)
{
    run_phase(world, "settling", settle);
    if (!world->failed)
        check_converged(world, false);
    await(world, "pruning", prune, check_pruned);
    /* Without faults the outside hears at once. A lost leave lasts until the membership expires. */
    await(world, "telling the outside",
          settle > join_time(&world->intervals) ? settle : world->intervals.last_member,
          outside_check_joins);
    hold_still(world, "steady", 3 * world->intervals.echo);
    world->frozen = true;
    for (int left = 3; left > 0 && !world->failed; left--)
        faults_restart_warm(world);
    hold_still(world, "steady after warm restarts", 2 * world->intervals.echo);
}

static void churn(struct world *world, int changes)
{
    begin_phase(world, "churn", (usec_t)changes * world->intervals.echo);
    for (; changes > 0 && !world->failed; changes--) {
        queue_run_for(world,
                      random_time(world, random_chance(world, 50) ? 5 * MILLISECOND
                                                                  : 2 * world->intervals.holdtime));
        faults_churn(world);
    }
}

static void calm_round(struct world *world)
{
    churn(world, random_int(world, 1, 10));
    check_round(world, join_time(&world->intervals), leave_time(world));
}

/* On a sound network, trees are whole again this soon after the last router has its new route. */
static void prompt_repair(struct world *world)
{
    const struct intervals *t = &world->intervals;

    /* Only a branch that has lasted RTX_INTERVAL is rejoined without a back-off. */
    run_phase(world, "before a repair", t->rtx);
    begin_phase(world, "repair", t->echo);
    world->news_delay = random_time(world, t->holdtime / 3);
    if (world->failed || !faults_cut_router_link(world))
        return;
    queue_run_for(world, world->news_delay);
    run_phase(world, "prompt repair", 300 * MILLISECOND);
    for (int group = 0; group < world->group_count && !world->failed; group++)
        walk_check_delivery(world, group);
    check_round(world, settle_time(t), audit_time(world));
}

static void await_bootstrap(struct world *world)
{
    if (!world->bootstrap)
        return;
    run_phase(world, "bootstrap", bootstrap_agreement_time(world));
    bootstrap_check_agreement(world);
}

/* Each side elects a BSR and cores of its own. Then one candidate fails, and returns. */
static void bootstrap_round(struct world *world)
{
    struct node *node = world->cores[random_int(world, 0, world->core_count - 1)].node;

    if (world->failed)
        return;
    faults_partition(world);
    await_bootstrap(world);
    faults_heal(world);
    await_bootstrap(world);
    check_round(world, settle_time(&world->intervals), audit_time(world));
    if (world->failed || !node->router)
        return;
    trace(world, NO_GROUP, "* the candidate R%d fails", node->index);
    node_stop(node, random_chance(world, 30));
    node->powered = false;
    routing_reconverge(world);
    await_bootstrap(world);
    check_round(world, settle_time(&world->intervals), audit_time(world));
    node_start(node);
    node->powered = true;
    routing_reconverge(world);
    await_bootstrap(world);
    check_round(world, settle_time(&world->intervals), audit_time(world));
}

static void chaotic_round(struct world *world)
{
    begin_phase(world, "chaos", 100 * world->intervals.echo);
    faults_run_chaos(world);
    await_bootstrap(world);
    if (world->ranked)
        run_phase(world, "agreeing on cores", ranked_agreement_time(world));
    check_round(world, settle_time(&world->intervals), audit_time(world));
}

/* Links are reliable here, so no loop may outlast the control packets in flight. */
static void replace_core(struct world *world)
{
    const struct intervals *t = &world->intervals;
    int best = world->core_of[0];
    struct node *node = world->cores[best].node;

    if (world->failed || !node->router)
        return;
    trace(world, NO_GROUP, "* the best core, R%d, fails", node->index);
    node_stop(node, random_chance(world, 30));
    node->powered = random_chance(world, 50);
    routing_reconverge(world);
    run_phase(world, "replacing the core", ranked_detection_time(world));
    ranked_check_choices(world);
    /* A router without its daemon attracts joins that it cannot answer. */
    if (!node->powered)
        check_round(world, settle_time(t), audit_time(world));
    for_each_node(each, world)
        each->used_while_down = ranked_core_used(each, 0);
    node_start(node);
    node->powered = true;
    routing_reconverge(world);
    run_phase(world, "hold-down", t->core_hold_down * 9 / 10);
    ranked_check_held_down(world, best);
    run_phase(world, "agreeing on cores", ranked_agreement_time(world));
    check_round(world, settle_time(t), audit_time(world));
}

static void ranked_round(struct world *world)
{
    const struct intervals *t = &world->intervals;

    world->watching_loops = true;
    world->news_delay = 0;
    replace_core(world);
    world->news_delay = random_time(world, t->echo);
    faults_rerank(world);
    run_phase(world, "ranks that disagree", world->news_delay);
    check_round(world, settle_time(t), audit_time(world));
    world->watching_loops = false;
}

static void suffer_isolated_loss(struct world *world)
{
    world->weather.isolated_loss = true;
    hold_still(world, "isolated loss", 5 * world->intervals.echo);
    world->weather.isolated_loss = false;
    hold_still(world, "after isolated loss", world->intervals.group_expire);
}

static void remove_members(struct world *world)
{
    const struct intervals *t = &world->intervals;

    if (world->failed)
        return;
    begin_phase(world, "last leaves", 0);
    for_each_endpoint(endpoint, world) {
        for (int group = 0; group < world->group_count; group++)
            endpoint_set_member(world, endpoint, group, false);
    }
    /* The last router to quit still repeats itself, and joins for a lost core must time out. */
    await(world, "emptying", leave_time(world) + t->max_rtx * t->holdtime + t->transient_timeout,
          check_stateless);
    await(world, "leaving outside", t->last_member, outside_check_joins);
}

/* Mostly the RFC's timers; otherwise all of them shortened alike. */
static void choose_intervals(struct world *world)
{
    static const usec_t divisors[] = {2, 5, 10};
    struct intervals *t = &world->intervals;

    intervals_complete(t);
    if (random_chance(world, 75))
        return;

    usec_t divisor = divisors[random_int(world, 0, 2)];

#define X(field, name, default_value) t->field /= divisor;
    INTERVALS(X)
#undef X
    /* A query states its interval in whole seconds. */
    t->query -= t->query % SECOND;
}

static void start_routers(struct world *world)
{
    usec_t longest_gap = random_chance(world, 50) ? 0 : world->intervals.holdtime;

    begin_phase(world, "start", 0);
    for_each_node(node, world) {
        node_start(node);
        queue_run_for(world, random_time(world, longest_gap));
    }
}

static void finish(struct world *world)
{
    if (world->failed)
        trace_state(world, world->failed_group);
    for_each_node(node, world) {
        if (node->router)
            node_stop(node, false);
    }
    queue_free(&world->queue);
}

bool scenario_run(struct world *world, const struct options *options, uint64_t seed)
{
    memset(world, 0, sizeof(*world));
    world->options = *options;
    world->random_state = seed;
    /* Neighbouring seeds differ, and each kind of seed below comes in both families. */
    if (!options->family_is_forced)
        world->options.family = (seed ^ seed / 32) % 2 ? FAMILY_IPV4 : FAMILY_IPV6;

    bool calm = random_chance(world, 20);

    choose_intervals(world);
    world->has_cloud = random_chance(world, 25);
    topology_generate(world);
    world->ranked = seed % 32 == 3 && world->core_count > 1;
    world->bootstrap = seed % 8 == 5;
    if (world->bootstrap)
        bootstrap_adapt_topology(world);
    cloud_write_reaches(world);
    /* Ranked cores share one range, and learned ones have no static range to mark. */
    if (!world->bootstrap && random_chance(world, 35))
        world->anycast_groups = world->ranked ? ~0U : (unsigned)random_bits(world) | 1;
    trace_topology(world);
    if (seed % 3 == 0)
        outside_start(world);
    start_routers(world);
    await_bootstrap(world);
    if (world->ranked)
        run_phase(world, "agreeing on cores", ranked_agreement_time(world));
    if (calm || random_chance(world, 70))
        run_phase(world, "election", election_time(&world->intervals));
    churn(world, world->endpoint_count);
    for (int rounds = random_int(world, 2, 5); rounds > 0 && !world->failed; rounds--) {
        if (calm)
            calm_round(world);
        else
            chaotic_round(world);
    }
    if (world->ranked)
        ranked_round(world);
    else if (world->bootstrap)
        bootstrap_round(world);
    else if (calm)
        prompt_repair(world);
    if (random_chance(world, 50))
        suffer_isolated_loss(world);
    remove_members(world);
    finish(world);
    return !world->failed;
}
