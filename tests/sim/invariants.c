/* What must hold of the control plane: at every step, once it has settled, and at the end. */
#include "world.h"

#include <stdarg.h>
#include <stdio.h>

void fail(struct world *world, int group, const char *format, ...)
{
    char reason[160];
    va_list arguments;

    if (world->failed)
        return;
    va_start(arguments, format);
    vsnprintf(reason, sizeof(reason), format, arguments);
    va_end(arguments);
    snprintf(world->failure, sizeof(world->failure), "%s, %.6f s: %s%s%s", world->phase,
             (double)world->now / SECOND,
             group == NO_GROUP ? "" : addr_text(&world->groups[group]).text,
             group == NO_GROUP ? "" : ": ", reason);
    world->failed = true;
    world->failed_group = group;
    trace(world, NO_GROUP, "FAILED %s", world->failure);
}

static const char *packet_fault(const struct port *port, const struct control_packet *packet)
{
    const struct link *link = port->link;
    enum family family = port->node->world->options.family;
    struct cbt_message message;

    if (!port->up && link->kind != LINK_NEIGHBOUR)
        return "the link is down";
    if (packet->size + address_header_size(family, packet->protocol) > link->mtu)
        return "it exceeds the MTU";
    if (packet->size > MAX_PAYLOAD)
        return "it is longer than a list of all groups";
    if (!addr_equal(&packet->source, &port->address))
        return "its source is not the link's address";
    if (link->kind == LINK_NEIGHBOUR && addr_is_multicast(&packet->destination))
        return "the cloud carries no multicast";
    if (packet->protocol == CONTROL_MEMBERSHIP)
        return endpoint_query_valid(packet) ? NULL : "it is no valid query";

    enum proto_counter fault = wire_decode(family, packet->data, packet->size, &message);

    if (fault != PROTO_OK)
        return proto_counter_help(fault);
    if (addr_equal(&packet->destination, router_all_routers(port->node->router)))
        return link->kind == LINK_NON_MULTICAST ? "the link carries no multicast" : NULL;

    const struct port *receiver = topology_port_at(link, &packet->destination);

    return receiver && receiver != port ? NULL : "its destination is no neighbour";
}

void check_sent_packet(const struct port *port, const struct control_packet *packet)
{
    const char *fault = packet_fault(port, packet);

    if (fault)
        fail(port->node->world, NO_GROUP, "R%d sent a bad packet on L%d: %s", port->node->index,
             port->link->index, fault);
}

static const char *entry_fault(const struct node *node, const struct forwarding *entry)
{
    bool has_parent = entry->parent != LINK_NONE;

    if (linkset_next(&entry->tree, (unsigned)node->port_count) != LINK_NONE ||
        linkset_next(&entry->foreign, (unsigned)node->port_count) != LINK_NONE)
        return "it names an unknown link";
    linkset_for_each(link, &entry->members_only) {
        if (!linkset_has(&entry->tree, link) || link == entry->parent)
            return "a members-only link is the parent or off the tree";
    }
    linkset_for_each(link, &entry->foreign) {
        if (linkset_has(&entry->tree, link))
            return "a foreign link is in the tree";
    }
    if (has_parent &&
        (entry->parent >= node->port_count || !linkset_has(&entry->tree, entry->parent)))
        return "the parent link is not in the tree";
    if (linkset_empty(&entry->tree)) {
        if (linkset_empty(&entry->foreign))
            return "it is empty";
        return addr_is_any(&entry->core) ? NULL : "it has a core but no tree";
    }
    if (has_parent == entry->is_core)
        return "it needs either a parent or to be the core";
    return addr_is_unicast(&entry->core) ? NULL : "it has a tree but no core";
}

static bool same_tree(const struct forwarding *a, const struct forwarding *b)
{
    if (!a || !b)
        return a == b;
    if (a->is_anycast != b->is_anycast || a->output != b->output || a->inlet != b->inlet)
        return false;
    return a->parent == b->parent && addr_equal(&a->core, &b->core) &&
           linkset_equal(&a->tree, &b->tree) && linkset_equal(&a->members_only, &b->members_only);
}

void check_cache_update(const struct node *node, int group, const struct forwarding *entry)
{
    struct world *world = node->world;
    const char *fault = entry ? entry_fault(node, entry) : NULL;

    if (fault)
        fail(world, group, "R%d set a bad entry: %s", node->index, fault);
    if (world->watching_loops)
        world->recheck |= 1U << group;
    if (!world->frozen)
        return;
    if (!same_tree(node_tree(node, group), entry && !linkset_empty(&entry->tree) ? entry : NULL))
        fail(world, group, "R%d changed a settled tree", node->index);
    world->recheck |= 1U << group;
}

static bool owns(const struct port *port, int group)
{
    const struct forwarding *entry = node_tree(port->node, group);

    return entry && entry->parent != port->id && linkset_has(&entry->tree, port->id);
}

static void check_one_dr(struct world *world, const struct link *link)
{
    int routers = 0;
    int drs = 0;

    for (int i = 0; i < link->port_count; i++) {
        routers += port_active(link->ports[i]);
        drs += link->ports[i]->is_dr;
    }
    if (link->kind == LINK_BROADCAST && drs != (routers > 0))
        fail(world, NO_GROUP, "L%d has %d DRs", link->index, drs);
}

static void check_one_owner(struct world *world, const struct link *link, int group)
{
    const struct port *owner = NULL;

    for (int i = 0; i < link->port_count; i++) {
        const struct port *port = link->ports[i];

        if (!owns(port, group))
            continue;
        if (!port->up)
            fail(world, group, "R%d forwards on L%d, which is down", port->node->index,
                 link->index);
        if (owner)
            fail(world, group, "R%d and R%d both own L%d", owner->node->index, port->node->index,
                 link->index);
        owner = port;
    }
}

/* The port of the router that this one calls its parent, or NULL. */
static const struct port *parent_of(const struct node *node, int group)
{
    const struct forwarding *entry = node_tree(node, group);
    struct group_status status;

    if (!entry || entry->is_core || !node->ports[entry->parent].up ||
        !router_group_status(node->router, &node->world->groups[group], &status) ||
        status.state != GROUP_ON_TREE || status.parent != entry->parent)
        return NULL;
    return topology_port_at(node->ports[entry->parent].link, &status.parent_address);
}

static bool serves_members(const struct world *world, const struct node *node, int group)
{
    for_each_in(port, node->ports, node->port_count) {
        if (port->is_dr && topology_has_members(world, port->link, group))
            return true;
    }
    return false;
}

static void check_path_to_core(struct world *world, const struct node *start, int group)
{
    const struct core *core = &world->cores[ranked_core_due(start, group)];
    const struct node *node = start;

    for (int hops = 0; !node->cache[group].is_core; hops++) {
        const struct port *parent = parent_of(node, group);

        if (!parent || !owns(parent, group)) {
            fail(world, group, "R%d has a parent that does not forward to it", node->index);
            return;
        }
        if (hops == world->node_count) {
            fail(world, group, "the parents of R%d form a cycle", start->index);
            return;
        }
        node = parent->node;
    }
    /* A memberless branch of a former core is stale like any other, and check_pruned() sees to it.
     */
    if (node != core->node && serves_members(world, start, group))
        fail(world, group, "the parents of R%d end at R%d, but the core is R%d", start->index,
             node->index, core->node->index);
}

void check_converged(struct world *world, bool pruned)
{
    if (world->bootstrap)
        bootstrap_check_agreement(world);
    if (world->ranked)
        ranked_check_choices(world);
    for_each_link(link, world)
        check_one_dr(world, link);
    for (int group = 0; group < world->group_count && !world->failed; group++) {
        for_each_link(link, world)
            check_one_owner(world, link, group);
        for_each_node(node, world) {
            if (node_tree(node, group) && (pruned || serves_members(world, node, group)))
                check_path_to_core(world, node, group);
        }
        walk_check_delivery(world, group);
    }
}

static bool has_child_router(const struct port *port, int group)
{
    for (int i = 0; i < port->link->port_count; i++) {
        const struct port *other = port->link->ports[i];
        const struct forwarding *entry = node_tree(other->node, group);

        if (entry && entry->parent == other->id)
            return true;
    }
    return false;
}

/* The first of a node's tree links that nobody needs, or NULL. */
static const struct port *needless_port(const struct world *world, const struct node *node,
                                        int group)
{
    const struct forwarding *entry = &node->cache[group];
    bool has_children = false;

    linkset_for_each(id, &entry->tree) {
        const struct port *port = &node->ports[id];

        if (id == entry->parent)
            continue;
        if (linkset_has(&entry->members_only, id)
                ? !port->is_dr || !topology_has_members(world, port->link, group)
                : !has_child_router(port, group))
            return port;
        has_children = true;
    }
    return has_children || serves_members(world, node, group) ? NULL : &node->ports[entry->parent];
}

bool check_pruned(struct world *world, bool insist)
{
    for (int group = 0; group < world->group_count; group++) {
        for_each_node(node, world) {
            const struct port *port =
                node_tree(node, group) ? needless_port(world, node, group) : NULL;

            if (port && insist)
                fail(world, group, "R%d keeps a branch on L%d that leads to no member", node->index,
                     port->link->index);
            if (port)
                return false;
        }
    }
    return anycast_check_choices(world, insist);
}

static const char *leftover(const struct node *node, int *group)
{
    struct addr address;

    for (*group = 0; *group < node->world->group_count; ++*group) {
        if (node->installed[*group])
            return "a cache entry";
    }
    *group = NO_GROUP;
    if (router_list_groups(node->router, &address, 1) == 1)
        *group = address_group_index(node->world, &address);
    if (membership_count(router_membership(node->router)) != 0)
        return "members";
    return router_group_count(node->router) != 0 ? "group state" : NULL;
}

bool check_stateless(struct world *world, bool insist)
{
    for_each_node(node, world) {
        int group = NO_GROUP;
        const char *what = node->router ? leftover(node, &group) : NULL;

        if (what && insist)
            fail(world, group, "R%d keeps %s after all members left", node->index, what);
        if (what)
            return false;
    }
    return true;
}
