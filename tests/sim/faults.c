/* Chaos: a random run of failures, repairs and membership changes over unreliable links. */
#include "world.h"

static struct node *any_node(struct world *world)
{
    return &world->nodes[random_int(world, 0, world->node_count - 1)];
}

static struct link *any_link(struct world *world)
{
    return &world->links[random_int(world, 0, world->link_count - 1)];
}

void faults_churn(struct world *world)
{
    struct endpoint *endpoint = &world->endpoints[random_int(world, 0, world->endpoint_count - 1)];
    int group = random_int(world, 0, world->group_count - 1);
    bool member = !(endpoint->groups >> group & 1);

    if (random_chance(world, 70)) {
        endpoint_set_member(world, endpoint, group, member);
        return;
    }
    for (group = 0; group < world->group_count; group++)
        endpoint_set_member(world, endpoint, group, member);
}

static void fail_link(struct world *world)
{
    struct link *link = any_link(world);

    if (link->kind == LINK_BROADCAST && random_chance(world, 50)) {
        node_set_port(link->ports[random_int(world, 0, link->port_count - 1)], false);
    } else {
        for (int i = 0; i < link->port_count; i++)
            node_set_port(link->ports[i], false);
    }
    routing_reconverge(world);
}

bool faults_cut_router_link(struct world *world)
{
    struct link *link = any_link(world);

    if (link->port_count != 2)
        return false;
    node_set_port(link->ports[0], false);
    node_set_port(link->ports[1], false);
    routing_reconverge(world);
    return true;
}

static void repair_links(struct world *world)
{
    for_each_node(node, world) {
        for_each_in(port, node->ports, node->port_count)
            node_set_port(port, true);
    }
    routing_reconverge(world);
}

/* `far_nodes` has a bit for each node on the far side. No carrier is lost, so nobody is told. */
static void split(struct world *world, struct link *link, uint64_t far_nodes)
{
    for (int i = 0; i < link->port_count; i++)
        link->ports[i]->side = far_nodes >> link->ports[i]->node->index & 1;
    for (int i = 1; i < link->port_count; i++) {
        if (link->ports[i]->side != link->ports[0]->side)
            trace(world, NO_GROUP, "* L%d is cut between R%d and R%d", link->index,
                  link->ports[0]->node->index, link->ports[i]->node->index);
    }
    for_each_endpoint(endpoint, world) {
        if (endpoint->link == link)
            endpoint->side = link->ports[random_int(world, 0, link->port_count - 1)]->side;
    }
}

static void split_link(struct world *world)
{
    struct link *link = any_link(world);

    trace(world, NO_GROUP, "* L%d is split afresh", link->index);
    split(world, link, random_bits(world));
    routing_reconverge(world);
}

void faults_partition(struct world *world)
{
    uint64_t far_nodes = random_bits(world);

    trace(world, NO_GROUP, "* the network is partitioned afresh");
    for_each_link(link, world)
        split(world, link, far_nodes);
    routing_reconverge(world);
}

void faults_heal(struct world *world)
{
    trace(world, NO_GROUP, "* all cuts heal");
    for_each_link(link, world)
        split(world, link, 0);
    routing_reconverge(world);
}

static void change_cost(struct world *world)
{
    struct link *link = any_link(world);

    link->cost = (unsigned)random_int(world, 1, 8);
    trace(world, NO_GROUP, "* L%d now costs %u", link->index, link->cost);
    routing_reconverge(world);
}

static void restart(struct world *world, struct node *node)
{
    node_start(node);
    if (!node->powered) {
        node->powered = true;
        routing_reconverge(world);
    }
}

static void stop_router(struct world *world)
{
    struct node *node = random_chance(world, 25)
                            ? world->cores[random_int(world, 0, world->core_count - 1)].node
                            : any_node(world);
    bool cleanly = random_chance(world, 35);

    if (!node->router)
        return;
    trace(world, NO_GROUP, "* R%d %s", node->index, cleanly ? "shuts down" : "crashes");
    node_stop(node, cleanly);
    if (random_chance(world, 30)) {
        queue_run_for(world, random_time(world, world->intervals.holdtime));
        restart(world, node);
    } else if (random_chance(world, 60)) {
        trace(world, NO_GROUP, "* R%d leaves unicast routing too", node->index);
        node->powered = false;
        routing_reconverge(world);
    }
}

void faults_restart_warm(struct world *world)
{
    struct node *node = any_node(world);

    if (node->router)
        node_restart_warm(node);
}

static void restart_routers(struct world *world)
{
    for_each_node(node, world) {
        if (!node->router)
            restart(world, node);
    }
}

static void learn_mappings(struct world *world, const struct event *event)
{
    (void)world;
    node_learn_mappings(event->node);
}

static void move_to(struct world *world, int group, int core)
{
    if (core == world->core_of[group])
        return;
    world->core_of[group] = core;
    trace(world, group, "* %s moves to core %s", addr_text(&world->groups[group]).text,
          addr_text(&world->cores[core].address).text);
    for_each_node(node, world) {
        if (node->has_mappings)
            queue_add(world, random_time(world, world->news_delay), learn_mappings)->node = node;
    }
}

static void move_group(struct world *world)
{
    int group = random_int(world, 0, world->group_count - 1);

    move_to(world, group, random_int(world, 0, world->core_count - 1));
}

void faults_rerank(struct world *world)
{
    move_to(world, 0, (world->core_of[0] + 1) % world->core_count);
}

static void (*const faults[])(struct world *world) = {
    faults_churn,    faults_churn, faults_churn,        faults_churn,        fail_link,
    fail_link,       repair_links, split_link,          split_link,          faults_partition,
    faults_heal,     change_cost,  change_cost,         stop_router,         stop_router,
    restart_routers, move_group,   faults_restart_warm, faults_restart_warm,
};

enum {
    FAULT_COUNT = sizeof(faults) / sizeof(faults[0])
};

/* Races need short gaps and timeouts need long ones, so each scale is as likely as the others. */
static usec_t any_duration(struct world *world, usec_t longest)
{
    const usec_t scales[] = {5 * MILLISECOND, world->intervals.holdtime / 3,
                             2 * world->intervals.rtx, longest};

    return random_time(world, scales[random_int(world, 0, 3)]);
}

static unsigned any_rate(struct world *world, unsigned likelihood, int highest)
{
    return random_chance(world, likelihood) ? (unsigned)random_int(world, 1, highest) : 0;
}

static void choose_weather(struct world *world)
{
    struct weather *weather = &world->weather;

    weather->loss = any_rate(world, 60, 50);
    weather->duplication = any_rate(world, 30, 20);
    weather->delay = any_rate(world, 50, 60);
    weather->longest_delay = any_duration(world, world->intervals.holdtime);
    weather->cache_refusal = any_rate(world, 10, 30);
    world->news_delay = any_duration(world, 4 * world->intervals.rtx);
    trace(world, NO_GROUP, "* loss %u%%, duplication %u%%, delay %u%% up to %.3f s, refusal %u%%",
          weather->loss, weather->duplication, weather->delay,
          (double)weather->longest_delay / SECOND, weather->cache_refusal);
}

/*
 * Dead links and dead machines may stay so. A cut LAN has one subnet in two places, and a router
 * without its daemon attracts joins that it cannot answer, so those two always end.
 */
static void end_faults(struct world *world)
{
    bool repair_all = random_chance(world, 65);

    faults_heal(world);
    if (repair_all)
        repair_links(world);
    for_each_node(node, world) {
        if (!node->router && (repair_all || node->powered))
            restart(world, node);
    }
}

void faults_run_chaos(struct world *world)
{
    /* Leaving out some kinds lets the others run deep. */
    uint64_t allowed = random_chance(world, 30) ? UINT64_MAX : random_bits(world);

    choose_weather(world);
    for (int left = random_int(world, 2, 30); left > 0 && !world->failed; left--) {
        int fault = random_int(world, 0, FAULT_COUNT - 1);

        if (allowed >> fault & 1) {
            faults[fault](world);
            queue_run_for(world, any_duration(world, 2 * world->intervals.echo));
        }
    }
    if (world->failed)
        return;
    end_faults(world);
    queue_run_for(world, world->news_delay);

    usec_t longest_delay = world->weather.longest_delay;

    trace(world, NO_GROUP, "* links are reliable again");
    world->weather = (struct weather){0};
    queue_run_for(world, longest_delay);
}
