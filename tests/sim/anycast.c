/*
 * Anycast groups: exactly one link with servers gets each request. The limits are those that the
 * manual states. Each further router below on a LAN without servers adds one, a router that has no
 * mappings adds any number, and a branch that is not pruned yet may lose the request.
 */
#include "world.h"

static int routers_below(const struct link *link, int group)
{
    int count = 0;

    for (int i = 0; i < link->port_count; i++) {
        const struct forwarding *entry = node_tree(link->ports[i]->node, group);

        count += entry && entry->parent == link->ports[i]->id;
    }
    return count;
}

void anycast_check_request(struct world *world, int group, const struct request *request)
{
    int served = 0, allowed = 1;

    for_each_link(link, world) {
        if (!request->copies[link->index])
            continue;
        if (topology_has_members(world, link, group))
            served++;
        else if (routers_below(link, group) > 1)
            allowed += routers_below(link, group) - 1;
    }
    if (served > allowed && !request->met_multicast)
        fail(world, group, "a request from L%d reaches servers on %d links", request->origin->index,
             served);
    if (served == 0 && request->is_owed)
        fail(world, group, "no server gets a request from L%d", request->origin->index);
}

static bool has_servers(const struct port *port, int group)
{
    return topology_has_members(port->node->world, port->link, group);
}

static const char *choice_fault(const struct node *node, int group, const struct forwarding *entry)
{
    if (entry->is_anycast != (node->has_mappings && group_is_anycast(node->world, group)))
        return "mistakes the kind of the group";
    if (!entry->is_anycast)
        return NULL;
    if (entry->output == LINK_NONE || !linkset_has(&entry->tree, entry->output))
        return "has no output";
    linkset_for_each(id, &entry->tree) {
        if (has_servers(&node->ports[id], group) &&
            !has_servers(&node->ports[entry->output], group))
            return "passes over a server of its own";
    }
    if (entry->is_core)
        return NULL;
    return (entry->inlet == entry->parent) == has_servers(&node->ports[entry->parent], group)
               ? "mistakes whether its parent link has servers"
               : NULL;
}

bool anycast_check_choices(struct world *world, bool insist)
{
    for (int group = 0; group < world->group_count; group++) {
        for_each_node(node, world) {
            const struct forwarding *entry = node_tree(node, group);
            const char *fault = entry ? choice_fault(node, group, entry) : NULL;

            if (fault && insist)
                fail(world, group, "R%d %s", node->index, fault);
            if (fault)
                return false;
        }
    }
    return true;
}
