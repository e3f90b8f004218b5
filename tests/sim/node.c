/* Plays the daemon and the kernel for one real router: every call into the core, and back. */
#include "world.h"

#include <errno.h>

static struct port *port_named(struct node *node, link_id link)
{
    if (link < node->port_count)
        return &node->ports[link];
    fail(node->world, NO_GROUP, "R%d named link number %u, which it lacks", node->index, link);
    return NULL;
}

static void on_send(void *context, const struct control_packet *packet)
{
    struct node *node = context;

    if (packet->link == LINK_NONE) {
        routed_carry(node, packet);
        return;
    }
    if (packet->link == OUTSIDE_LINK) {
        outside_receive(node, packet);
        return;
    }

    struct port *port = port_named(node, packet->link);

    if (!port)
        return;
    check_sent_packet(port, packet);
    /* A neighbour's farewell arrives only if the carrier is still there. */
    if (!node->world->failed && (port->up || node->carrier->up))
        network_send(node->world, port->link, port, port->side, packet);
}

static void on_find_route(void *context, const struct addr *destination, struct route *route)
{
    routing_find(context, destination, route);
}

static bool on_find_source(void *context, const struct addr *destination, struct addr *source)
{
    const struct node *node = context;

    (void)destination;
    *source = topology_loopback(node);
    /* Probes cannot do without one. */
    return !node->lacks_source || node->world->ranked;
}

static int on_set_forwarding(void *context, const struct addr *address,
                             const struct forwarding *entry)
{
    struct node *node = context;
    struct world *world = node->world;
    int group = address_group_index(world, address);
    bool crosses = entry && linkset_has(&entry->tree, OUTSIDE_LINK);
    struct forwarding inside;

    if (group == NO_GROUP) {
        fail(world, NO_GROUP, "R%d set an entry for %s, which nobody uses", node->index,
             addr_text(address).text);
        return 0;
    }
    entry = outside_strip(node, entry, &inside);
    check_cache_update(node, group, entry);
    if (entry && random_chance(world, world->weather.cache_refusal)) {
        trace(world, group, "R%d cache REFUSED %s", node->index, addr_text(address).text);
        return -ENOMEM;
    }
    node->crosses[group] = crosses;
    node->installed[group] = entry != NULL;
    node->cache[group] = entry ? *entry : (struct forwarding){.parent = LINK_NONE};
    trace_cache(node, group);
    return 0;
}

static void on_set_dr(void *context, link_id link, bool is_dr)
{
    struct node *node = context;
    struct port *port = port_named(node, link);

    if (!port)
        return;

    if (node->world->frozen && port->is_dr != is_dr)
        fail(node->world, NO_GROUP, "R%d %s DR of L%d in a settled network", node->index,
             is_dr ? "became" : "ceased to be", port->link->index);
    port->is_dr = is_dr;
}

static void on_event(void *context, const struct proto_event *event)
{
    trace_event(context, event);
}

static void on_remember(void *context, const struct cbt_memory_key *key,
                        const union cbt_memory_value *value)
{
    struct node *node = context;
    size_t at = 0;

    while (at < node->memory_count && memcmp(&node->memory[at].key, key, sizeof(*key)) != 0)
        at++;
    if (at == MAX_MEMORY_ROWS && value) {
        fail(node->world, NO_GROUP, "R%d remembers more than it can hold", node->index);
    } else if (value) {
        node->memory[at] = (struct cbt_memory){*key, *value};
        node->memory_count += at == node->memory_count;
    } else if (at < node->memory_count) {
        node->memory[at] = node->memory[--node->memory_count];
    }
}

static void note_deadline(const struct node *node)
{
    node->world->deadlines[node->index] = node->router ? router_next_deadline(node->router) : NEVER;
}

static void add_link(const struct port *port)
{
    const struct link *link = port->link;
    struct world *world = port->node->world;
    struct link_config config = {
        .kind = link->kind,
        .address = port->address,
        .peer = link->peer_known ? topology_next_hop(port, topology_far_end(port))
                                 : addr_any(world->options.family),
        .on_link = {link->subnet},
        .on_link_count = link->kind != LINK_NEIGHBOUR,
        .mtu = link->mtu,
        .preference = port->preference,
    };

    if (router_set_link(port->node->router, world->now, port->id, &config) != 0)
        fail(world, NO_GROUP, "R%d refused L%d", port->node->index, link->index);
}

/* The first group's core takes the whole range, and longer prefixes make the exceptions. */
static void set_cores(const struct node *node)
{
    struct world *world = node->world;
    enum family family = world->options.family;
    struct core_mapping mappings[MAX_GROUPS] = {{prefix_all_groups(family),
                                                 world->cores[node->core_of[0]].address, 0,
                                                 group_is_anycast(world, 0)}};
    size_t count = 1;

    if (world->bootstrap) {
        bootstrap_stand(node);
        return;
    }
    if (!node->has_mappings)
        return;
    for (int group = 1; group < world->group_count; group++) {
        if (node->core_of[group] != node->core_of[0] ||
            group_is_anycast(world, group) != group_is_anycast(world, 0))
            mappings[count++] = (struct core_mapping){
                {world->groups[group], (uint8_t)(8 * family_addr_size(family))},
                world->cores[node->core_of[group]].address,
                0,
                group_is_anycast(world, group)};
    }
    if (world->ranked)
        count = ranked_mappings(node, mappings);
    if (router_set_cores(node->router, world->now, mappings, count) != 0)
        fail(world, NO_GROUP, "R%d refused its core mappings", node->index);
}

static void start(struct node *node, bool warm)
{
    struct world *world = node->world;
    struct router_config config = {.family = world->options.family, .intervals = world->intervals};
    const struct host host = {
        .context = node,
        .send = on_send,
        .find_route = on_find_route,
        .set_forwarding = on_set_forwarding,
        .set_dr = on_set_dr,
        .event = on_event,
        .remember = on_remember,
        .find_source = on_find_source,
    };

    trace(world, NO_GROUP, "* R%d starts %s", node->index, warm ? "warm" : "cold");
    node->memory_count = 0;
    for (size_t i = 0; i < sizeof(config.seed); i++)
        config.seed[i] = (uint8_t)random_bits(world);
    node->router = router_new(&config, &host, world->now);
    if (!node->router) {
        fail(world, NO_GROUP, "R%d did not start", node->index);
        return;
    }
    if (warm)
        router_prepare_restore(node->router);
    set_cores(node);
    for_each_in(port, node->ports, node->port_count) {
        if (port->up)
            add_link(port);
    }
    outside_attach(node);
    router_routes_changed(node->router, world->now);
    note_deadline(node);
}

void node_start(struct node *node)
{
    start(node, false);
}

/* As in the daemon, the new router starts with an empty cache and no role. */
void node_restart_warm(struct node *node)
{
    struct world *world = node->world;
    const struct node before = *node;
    bool frozen = world->frozen;

    world->frozen = false;
    node_stop(node, false);
    start(node, true);
    if (!node->router)
        return;
    router_restore(node->router, world->now, before.memory, before.memory_count);
    note_deadline(node);
    world->frozen = frozen;
    if (!frozen)
        return;
    for (int group = 0; group < world->group_count; group++)
        check_cache_update(&before, group, node->installed[group] ? &node->cache[group] : NULL);
    for (int i = 0; i < node->port_count; i++) {
        if (node->ports[i].is_dr != before.ports[i].is_dr)
            fail(world, NO_GROUP, "R%d's role on L%d changed in a warm restart", node->index,
                 node->ports[i].link->index);
    }
}

void node_stop(struct node *node, bool cleanly)
{
    if (cleanly)
        router_shutdown(node->router, node->world->now);
    router_free(node->router);
    node->router = NULL;
    memset(node->installed, 0, sizeof(node->installed));
    memset(node->crosses, 0, sizeof(node->crosses));
    for_each_in(port, node->ports, node->port_count)
        port->is_dr = false;
    note_deadline(node);
}

static void change_port(struct port *port, bool up)
{
    struct node *node = port->node;

    trace(node->world, NO_GROUP, "* R%d's port on L%d goes %s", node->index, port->link->index,
          up ? "up" : "down");
    port->up = up;
    if (!node->router)
        return;
    if (up) {
        add_link(port);
    } else {
        router_remove_link(node->router, node->world->now, port->id);
        port->is_dr = false;
    }
    router_routes_changed(node->router, node->world->now);
    note_deadline(node);
}

void node_set_port(struct port *port, bool up)
{
    if (port->up == up)
        return;
    change_port(port, up);
    cloud_follow_carrier(port);
}

static bool paths_equal(const struct paths *a, const struct paths *b)
{
    return a->count == b->count && memcmp(a->via, b->via, sizeof(a->via)) == 0;
}

void node_learn_routes(struct node *node)
{
    bool changed = false;

    for (int core = 0; core < node->world->core_count; core++) {
        changed |= !paths_equal(&node->routes[core], &node->shortest[core]);
        node->routes[core] = node->shortest[core];
    }
    if (!changed)
        return;
    trace_routes(node);
    if (node->router)
        router_routes_changed(node->router, node->world->now);
    note_deadline(node);
}

void node_learn_mappings(struct node *node)
{
    trace(node->world, NO_GROUP, "* R%d learns the mappings", node->index);
    memcpy(node->core_of, node->world->core_of, sizeof(node->core_of));
    if (node->router)
        set_cores(node);
    note_deadline(node);
}

void node_receive(const struct port *port, const struct control_packet *packet)
{
    router_receive(port->node->router, port->node->world->now, packet);
    note_deadline(port->node);
}

void node_receive_routed(struct node *node, const struct control_packet *packet)
{
    router_receive(node->router, node->world->now, packet);
    note_deadline(node);
}

void node_run_timers(struct node *node)
{
    router_run_timers(node->router, node->world->now);
    note_deadline(node);
}
