/* The output of --trace. Routers are R0, R1...; links are L0, L1...; outside causes have a star. */
#include "world.h"

#include <stdarg.h>
#include <stdio.h>

static bool wanted(const struct world *world, int group)
{
    const struct options *options = &world->options;

    return options->trace && (group == NO_GROUP || addr_is_any(&options->only_group) ||
                              addr_equal(&options->only_group, &world->groups[group]));
}

static bool wanted_address(const struct world *world, const struct addr *address)
{
    return wanted(world, address ? address_group_index(world, address) : NO_GROUP);
}

static void print_time(const struct world *world)
{
    printf("%11.6f ", (double)world->now / SECOND);
}

/* A router's address is followed by its name. */
static void print_address(const struct world *world, const char *label, const struct addr *address)
{
    printf(" %s%s", label, addr_text(address).text);
    for_each_link(link, world) {
        const struct port *port = topology_port_at(link, address);

        if (port)
            printf("(R%d)", port->node->index);
    }
}

static void print_link(const struct node *node, const char *label, link_id link)
{
    if (link < node->port_count)
        printf(" %sL%d", label, node->ports[link].link->index);
}

static void print_links(const struct node *node, const char *label, const struct linkset *links)
{
    if (linkset_empty(links))
        return;
    printf(" %s {", label);
    linkset_for_each(link, links)
        print_link(node, "", link);
    printf(" }");
}

void trace(const struct world *world, int group, const char *format, ...)
{
    va_list arguments;

    if (!wanted(world, group))
        return;
    print_time(world);
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    putchar('\n');
}

static void print_link_line(const struct world *world, const struct link *link)
{
    static const char *const kinds[] = {
        [LINK_BROADCAST] = "broadcast",
        [LINK_POINT_TO_POINT] = "point-to-point",
        [LINK_NON_MULTICAST] = "non-multicast",
        [LINK_NEIGHBOUR] = "neighbour",
    };

    printf("L%d %s%s, cost %u, MTU %u:", link->index, kinds[link->kind],
           link->peer_known ? " with peers set" : "", link->cost, link->mtu);
    for (int i = 0; i < link->port_count; i++) {
        const struct port *port = link->ports[i];

        printf(" R%d=%s", port->node->index, addr_text(&port->address).text);
        if (port->preference != DEFAULT_PREFERENCE)
            printf("(preference %u)", port->preference);
        printf("%s%s", port->is_dr ? "(DR)" : "", port->up ? "" : "(down)");
    }
    for_each_endpoint(endpoint, world) {
        if (endpoint->link == link)
            printf(" host=%s(v%d)", addr_text(&endpoint->address).text, endpoint->version);
    }
    putchar('\n');
}

static void print_routes(const struct node *node)
{
    const struct world *world = node->world;

    printf("R%d%s routes:", node->index, node->has_mappings ? "" : " (no mappings)");
    for_each_in(core, world->cores, world->core_count) {
        struct route route;

        routing_find(node, &core->address, &route);
        printf(" [to R%d", core->node->index);
        if (route.kind != ROUTE_VIA)
            printf(route.kind == ROUTE_LOCAL ? " local" : " none");
        for_each_in(path, route.paths, route.path_count) {
            print_link(node, "", path->link);
            print_address(world, "", &path->next_hop);
        }
        putchar(']');
    }
    putchar('\n');
}

void trace_topology(const struct world *world)
{
    if (!world->options.trace)
        return;
    printf("echo interval %g s, holdtime %g s\n", (double)world->intervals.echo / SECOND,
           (double)world->intervals.holdtime / SECOND);
    for_each_link(link, world)
        print_link_line(world, link);
    for (int group = 0; group < world->group_count; group++) {
        const struct core *core = &world->cores[world->core_of[group]];

        if (wanted(world, group))
            printf("%s has core R%d=%s\n", addr_text(&world->groups[group]).text, core->node->index,
                   addr_text(&core->address).text);
    }
    for_each_node(node, world)
        print_routes(node);
}

void trace_routes(const struct node *node)
{
    if (!node->world->options.trace)
        return;
    print_time(node->world);
    printf("* ");
    print_routes(node);
}

static bool message_wanted(const struct world *world, const struct cbt_message *message)
{
    for (size_t i = 0; i < message->group_count; i++) {
        struct addr group = wire_group_at(world->options.family, message, i);

        if (wanted_address(world, &group))
            return true;
    }
    return message->group_count == 0 && wanted_address(world, &message->group);
}

static void print_cbt(const struct world *world, const struct cbt_message *message)
{
    printf(" %s", cbt_type_name(message->type));
    if (message->type == CBT_HELLO)
        printf(" preference %u", message->preference);
    if (addr_is_multicast(&message->group))
        print_address(world, "", &message->group);
    if (message->type == CBT_JOIN_REQUEST)
        print_address(world, "core ", &message->core);
    if (addr_is_multicast(&message->group))
        print_address(world, "origin ", &message->origin);
    for (size_t i = 0; i < message->group_count; i++) {
        struct addr group = wire_group_at(world->options.family, message, i);

        print_address(world, "", &group);
    }
}

void trace_packet(const struct world *world, const struct link *link, const struct port *from,
                  const struct control_packet *packet, const char *fate)
{
    if (!world->options.trace)
        return;

    bool is_cbt = packet->protocol == CONTROL_CBT;
    struct cbt_message message = {0};

    if (is_cbt)
        wire_decode(world->options.family, packet->data, packet->size, &message);
    else
        message.group = endpoint_message_group(packet);
    if (!message_wanted(world, &message))
        return;
    print_time(world);
    if (from)
        printf("%s R%d on L%d", fate, from->node->index, link->index);
    else
        printf("%s host %s on L%d", fate, addr_text(&packet->source).text, link->index);
    if (is_cbt)
        print_cbt(world, &message);
    else
        printf(" %s %s %s", world->options.family == FAMILY_IPV4 ? "IGMP" : "MLD",
               endpoint_message_name(packet), addr_text(&message.group).text);
    if (!addr_is_multicast(&packet->destination))
        print_address(world, "unicast to ", &packet->destination);
    putchar('\n');
}

void trace_event(const struct node *node, const struct proto_event *event)
{
    const struct world *world = node->world;

    if (!world->options.trace || !wanted_address(world, event->group))
        return;
    print_time(world);
    printf("     R%d %s", node->index, event_name(event->type));
    if (event->group)
        print_address(world, "", event->group);
    print_link(node, "on ", event->link);
    if (event->peer)
        print_address(world, "peer ", event->peer);
    if (event->reason)
        printf(": %s", event->reason);
    putchar('\n');
}

static void print_cache(const struct node *node, int group)
{
    const struct forwarding *entry = &node->cache[group];

    printf("     R%d cache %s", node->index, addr_text(&node->world->groups[group]).text);
    if (node->installed[group]) {
        printf("%s", entry->is_core ? " is-core" : "");
        print_link(node, "parent ", entry->parent);
        print_links(node, "tree", &entry->tree);
        print_links(node, "members-only", &entry->members_only);
        print_links(node, "foreign", &entry->foreign);
        if (entry->is_anycast) {
            print_link(node, "output ", entry->output);
            print_link(node, "inlet ", entry->inlet);
        }
    } else {
        printf(" none");
    }
    putchar('\n');
}

void trace_cache(const struct node *node, int group)
{
    if (!wanted(node->world, group))
        return;
    print_time(node->world);
    print_cache(node, group);
}

static void print_status(const struct node *node, int group)
{
    static const char *const states[] = {
        [GROUP_IDLE] = "idle", [GROUP_JOINING] = "joining", [GROUP_ON_TREE] = "on-tree"};
    const struct world *world = node->world;
    struct group_status status;

    if (!node->router || !router_group_status(node->router, &world->groups[group], &status)) {
        printf("  R%d %s\n", node->index, node->router ? "has no state" : "is not running");
        return;
    }
    printf("  R%d %s since %.6f", node->index, states[status.state], (double)status.since / SECOND);
    if (status.obstacle != OBSTACLE_NONE)
        printf(" obstacle %d", status.obstacle);
    print_address(world, status.is_core ? "is core " : "core ", &status.core);
    print_link(node, "parent ", status.parent);
    if (status.parent != LINK_NONE)
        print_address(world, "", &status.parent_address);
    print_links(node, "child-routers", &status.child_routers);
    print_links(node, "members", &status.members);
    print_links(node, "foreign", &status.foreign);
    putchar('\n');
}

static void print_group_state(const struct world *world, int group)
{
    printf("%s has members on", addr_text(&world->groups[group]).text);
    for_each_link(link, world) {
        if (topology_has_members(world, link, group))
            printf(" L%d", link->index);
    }
    putchar('\n');
    for_each_node(node, world) {
        print_status(node, group);
        if (node->installed[group])
            print_cache(node, group);
    }
}

void trace_state(const struct world *world, int group)
{
    if (!world->options.trace)
        return;
    printf("=== state at the failure\n");
    trace_topology(world);
    for (int i = 0; i < world->group_count; i++) {
        if (group == NO_GROUP ? wanted(world, i) : group == i)
            print_group_state(world, i);
    }
}
