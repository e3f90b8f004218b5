/*
 * Unicast routes to the cores: shortest paths with one cost per link, as a link-state protocol
 * finds them. Nodes learn new routes at different times, so they can loop for a while.
 */
#include "world.h"

#include <limits.h>

enum {
    UNREACHABLE = INT_MAX / 2
};

static bool port_routes(const struct port *port)
{
    return port->up && port->node->powered;
}

static bool adjacent(const struct port *a, const struct port *b)
{
    return a != b && port_routes(a) && port_routes(b) && a->side == b->side;
}

static bool core_is_local(const struct core *core, const struct node *node)
{
    return core->node == node && (!core->port || core->port->up);
}

static bool relax_link(const struct link *link, unsigned *distance)
{
    bool changed = false;

    for (int i = 0; i < link->port_count; i++) {
        for (int j = 0; j < link->port_count; j++) {
            const struct port *from = link->ports[i];
            const struct port *to = link->ports[j];
            unsigned through = distance[to->node->index] + link->cost;

            if (through < distance[from->node->index] && adjacent(from, to)) {
                distance[from->node->index] = through;
                changed = true;
            }
        }
    }
    return changed;
}

static void spread_distances(const struct world *world, unsigned *distance)
{
    for (bool changed = true; changed;) {
        changed = false;
        for_each_link(link, world)
            changed |= relax_link(link, distance);
    }
}

static void add_path(struct paths *paths, const struct port *out, const struct port *next_hop)
{
    if (paths->count < (out->node->world->multipath ? MAX_PATHS : 1)) {
        paths->via[paths->count].out = out;
        paths->via[paths->count++].next_hop = next_hop;
    }
}

static void add_shortest_paths(struct node *node, int core, const unsigned *distance)
{
    for_each_in(out, node->ports, node->port_count) {
        for (int i = 0; i < out->link->port_count; i++) {
            const struct port *next = out->link->ports[i];

            if (distance[next->node->index] + out->link->cost == distance[node->index] &&
                adjacent(out, next))
                add_path(&node->shortest[core], out, next);
        }
    }
}

static void compute_core(struct world *world, int index)
{
    const struct core *core = &world->cores[index];
    unsigned distance[MAX_NODES];

    for (int i = 0; i < MAX_NODES; i++) {
        distance[i] = UNREACHABLE;
        world->nodes[i].shortest[index] = (struct paths){0};
    }
    if (!core->port && core->node->powered)
        distance[core->node->index] = 0;
    /* A link's address is routed with its subnet, which every router on the link announces. */
    for (int i = 0; core->port && i < core->port->link->port_count; i++) {
        const struct port *port = core->port->link->ports[i];

        if (!port_routes(port))
            continue;
        distance[port->node->index] = 0;
        if (port != core->port)
            add_path(&port->node->shortest[index], port, core->port);
    }
    spread_distances(world, distance);
    for_each_node(node, world) {
        add_shortest_paths(node, index, distance);
        if (distance[node->index] == UNREACHABLE)
            node->shortest[index] = node->reaches[index];
    }
}

void routing_compute(struct world *world)
{
    for (int core = 0; core < world->core_count; core++)
        compute_core(world, core);
}

static void learn_routes(struct world *world, const struct event *event)
{
    (void)world;
    node_learn_routes(event->node);
}

void routing_reconverge(struct world *world)
{
    routing_compute(world);
    for_each_node(node, world)
        queue_add(world, random_time(world, world->news_delay), learn_routes)->node = node;
}

void routing_find(const struct node *node, const struct addr *destination, struct route *route)
{
    const struct world *world = node->world;

    route->kind = ROUTE_NONE;
    route->path_count = 0;
    for (int core = 0; core < world->core_count; core++) {
        if (!addr_equal(&world->cores[core].address, destination))
            continue;
        if (core_is_local(&world->cores[core], node)) {
            route->kind = ROUTE_LOCAL;
            return;
        }
        for_each_in(path, node->routes[core].via, node->routes[core].count) {
            /* The kernel withdraws a route as soon as its interface goes down. */
            if (!path->out->up)
                continue;
            route->kind = ROUTE_VIA;
            route->paths[route->path_count++] = (struct route_path){
                path->out->id, path->next_hop == world->cores[core].port
                                   ? *destination
                                   : topology_next_hop(path->out, path->next_hop)};
        }
    }
}

const struct node *routing_next(const struct node *node, int core)
{
    const struct paths *paths = &node->routes[core];

    if (core_is_local(&node->world->cores[core], node) || paths->count == 0 ||
        !adjacent(paths->via[0].out, paths->via[0].next_hop))
        return NULL;
    return paths->via[0].next_hop->node;
}

bool routing_reaches(const struct node *node, int core)
{
    const struct world *world = node->world;

    for (int hops = 0; node && hops < world->node_count; hops++) {
        if (core_is_local(&world->cores[core], node))
            return node->router != NULL;
        node = routing_next(node, core);
    }
    return false;
}

bool routing_connects(const struct node *from, const struct node *to)
{
    unsigned distance[MAX_NODES];

    for (int i = 0; i < MAX_NODES; i++)
        distance[i] = i == to->index ? 0 : UNREACHABLE;
    spread_distances(from->world, distance);
    return distance[from->index] != UNREACHABLE;
}
