/*
 * The outside network: one LAN, which is every router's upstream link. Its querier is a snooping
 * switch that keeps each port's groups, and knows of them only from the reports that reach it.
 */
#include "world.h"

#include "proto/membership_codec.h"

enum {
    OUTSIDE_SUBNET = 254,
    QUERIER_HOST = 200,
    ROBUSTNESS = 2,
};

static struct addr address_outside(const struct world *world, int host)
{
    return world->options.family == FAMILY_IPV4
               ? address_on_subnet(FAMILY_IPV4, OUTSIDE_SUBNET, host)
               : address_link_local(host);
}

static void send_query(struct world *world, const struct event *event)
{
    const struct intervals *t = &world->intervals;
    const struct membership_codec *codec = membership_codec_of(world->options.family);
    const struct query query = {.dialect =
                                    world->outside.is_older ? DIALECT_GROUPS : DIALECT_SOURCES,
                                .group = addr_any(codec->family),
                                .max_response = t->query_response,
                                .robustness = ROBUSTNESS,
                                .interval = t->query};
    uint8_t data[QUERY_MAX_SIZE];
    const struct control_packet packet = {.protocol = CONTROL_MEMBERSHIP,
                                          .link = OUTSIDE_LINK,
                                          .ttl = 1,
                                          .source = address_outside(world, QUERIER_HOST),
                                          .destination = codec->all_hosts,
                                          .data = data,
                                          .size = codec->encode_query(&query, data)};

    (void)event;
    for_each_node(node, world) {
        if (node->router && !random_chance(world, world->weather.loss))
            node_receive_routed(node, &packet);
    }
    queue_add(world, t->query, send_query);
}

void outside_start(struct world *world)
{
    world->outside.exists = true;
    world->outside.is_older = random_chance(world, 30);
    trace(world, NO_GROUP, "* every router has an upstream link");
    queue_add(world, random_time(world, world->intervals.query), send_query);
}

void outside_attach(const struct node *node)
{
    struct world *world = node->world;
    const struct link_config config = {.address = address_outside(world, 1 + node->index),
                                       .mtu = address_smallest_mtu(world->options.family),
                                       .passive = true,
                                       .upstream = true};

    if (world->outside.exists && router_set_link(node->router, world->now, OUTSIDE_LINK, &config))
        fail(world, NO_GROUP, "R%d refused its upstream link", node->index);
}

static void hear_record(struct node *node, const struct record *record)
{
    struct world *world = node->world;
    const struct intervals *t = &world->intervals;
    int group = address_group_index(world, &record->group);
    bool leaves = record->type == RECORD_TO_INCLUDE;

    if (group == NO_GROUP) {
        fail(world, NO_GROUP, "R%d reported a group outside that nobody uses", node->index);
        return;
    }
    trace(world, group, "R%d %s outside", node->index, leaves ? "leaves" : "reports");
    if (world->is_pruned && leaves && node->crosses[group])
        fail(world, group, "R%d left a settled group outside", node->index);
    if (!random_chance(world, world->weather.loss))
        node->joined_outside_until[group] =
            leaves ? 0 : world->now + ROBUSTNESS * t->query + t->query_response;
}

void outside_receive(struct node *node, const struct control_packet *packet)
{
    struct world *world = node->world;
    enum family family = world->options.family;
    struct membership_message message;
    struct record record;

    if (packet->protocol != CONTROL_MEMBERSHIP ||
        packet->size + address_header_size(family, packet->protocol) >
            address_smallest_mtu(family) ||
        membership_codec_of(family)->decode(packet->data, packet->size, &message) != PROTO_OK ||
        message.kind != MEMBERSHIP_REPORT) {
        fail(world, NO_GROUP, "R%d sent something outside that is no report", node->index);
        return;
    }
    while (report_next_record(&message.report, &record))
        hear_record(node, &record);
}

const struct forwarding *outside_strip(const struct node *node, const struct forwarding *entry,
                                       struct forwarding *inside)
{
    if (!entry || !node->world->outside.exists)
        return entry;
    if (linkset_has(&entry->tree, OUTSIDE_LINK) != entry->is_core)
        fail(node->world, NO_GROUP, "R%d has its upstream link in a tree, or is its core, not both",
             node->index);
    *inside = *entry;
    linkset_remove(&inside->tree, OUTSIDE_LINK);
    if (inside->inlet == OUTSIDE_LINK)
        inside->inlet = LINK_NONE;
    if (!linkset_empty(&inside->tree))
        return inside;
    *inside = (struct forwarding){.core = addr_any(node->world->options.family),
                                  .parent = LINK_NONE,
                                  .foreign = entry->foreign};
    return linkset_empty(&inside->foreign) ? NULL : inside;
}

bool outside_check_joins(struct world *world, bool insist)
{
    for (int group = 0; world->outside.exists && group < world->group_count; group++) {
        for_each_node(node, world) {
            bool has_joined = node->joined_outside_until[group] > world->now;

            if (!node->router || has_joined == node->crosses[group])
                continue;
            if (insist)
                fail(world, group,
                     has_joined ? "R%d stays joined outside" : "R%d has not joined outside",
                     node->index);
            return false;
        }
    }
    return true;
}
