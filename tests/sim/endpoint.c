/*
 * Hosts: the member side of IGMPv2 (RFC 2236) and IGMPv3 (RFC 3376), in real bytes. MLD's two
 * versions are the same in another layout, and go by IGMP's numbers here.
 */
#include "world.h"

enum {
    REPORT_HEADER_SIZE = 8,
    RECORD_GROUP_OFFSET = 4,
    QUERY_TAIL_SIZE = 4,
};

enum record_type {
    MODE_IS_EXCLUDE = 2,
    CHANGE_TO_INCLUDE = 3,
    CHANGE_TO_EXCLUDE = 4,
};

static const struct layout {
    uint8_t query, v2_report, v2_leave, v3_report;
    size_t group_offset, v2_size, record_size;
    struct addr all_routers, all_v3_routers;
} layouts[FAMILY_COUNT] = {
    [FAMILY_IPV4] = {.query = 0x11,
                     .v2_report = 0x16,
                     .v2_leave = 0x17,
                     .v3_report = 0x22,
                     .group_offset = 4,
                     .v2_size = 8,
                     .record_size = 8,
                     .all_routers = {{[10] = 0xff, 0xff, 224, 0, 0, 2}},
                     .all_v3_routers = {{[10] = 0xff, 0xff, 224, 0, 0, 22}}},
    [FAMILY_IPV6] = {.query = 130,
                     .v2_report = 131,
                     .v2_leave = 132,
                     .v3_report = 143,
                     .group_offset = 8,
                     .v2_size = 24,
                     .record_size = 20,
                     .all_routers = {{0xff, 0x02, [15] = 0x02}},
                     .all_v3_routers = {{0xff, 0x02, [15] = 0x16}}},
};

static const struct layout *layout_of(const struct control_packet *packet)
{
    return &layouts[addr_family(&packet->source)];
}

static void send_report(struct world *world, const struct endpoint *endpoint,
                        struct addr destination, uint8_t *data, size_t size)
{
    const struct control_packet packet = {
        .protocol = CONTROL_MEMBERSHIP,
        .source = endpoint->address,
        .destination = destination,
        .data = data,
        .size = size,
    };

    /* IGMP keeps its checksum where CBT does. The core never sees to MLD's. */
    if (world->options.family == FAMILY_IPV4)
        wire_seal(data, size);
    network_send(world, endpoint->link, NULL, endpoint->side, &packet);
}

static void put_group(uint8_t *at, const struct addr *group)
{
    memcpy(at, addr_wire(group), family_addr_size(addr_family(group)));
}

static void report_v2(struct world *world, const struct endpoint *endpoint, int group, bool leave)
{
    const struct layout *layout = &layouts[world->options.family];
    uint8_t data[MAX_PAYLOAD] = {leave ? layout->v2_leave : layout->v2_report};

    put_group(data + layout->group_offset, &world->groups[group]);
    send_report(world, endpoint, leave ? layout->all_routers : world->groups[group], data,
                layout->v2_size);
}

/* As many records to a report as the MTU allows (RFC 3376 section 4.2.16). */
static void report_v3(struct world *world, const struct endpoint *endpoint, unsigned groups,
                      enum record_type type)
{
    enum family family = world->options.family;
    const struct layout *layout = &layouts[family];
    size_t room = endpoint->link->mtu - address_header_size(family, CONTROL_MEMBERSHIP);

    while (groups) {
        uint8_t data[MAX_PAYLOAD] = {layout->v3_report};
        size_t size = REPORT_HEADER_SIZE;

        for (; groups && size + layout->record_size <= room; groups &= groups - 1) {
            data[REPORT_HEADER_SIZE - 1]++;
            data[size] = type;
            put_group(data + size + RECORD_GROUP_OFFSET, &world->groups[__builtin_ctz(groups)]);
            size += layout->record_size;
        }
        send_report(world, endpoint, layout->all_v3_routers, data, size);
    }
}

static void report_change(struct world *world, const struct endpoint *endpoint, int group)
{
    bool member = endpoint->groups >> group & 1;

    if (endpoint->version == 2)
        report_v2(world, endpoint, group, !member);
    else
        report_v3(world, endpoint, 1U << group, member ? CHANGE_TO_EXCLUDE : CHANGE_TO_INCLUDE);
}

static void repeat_change(struct world *world, const struct event *event)
{
    /* Version 2 repeats a report, but not a leave. */
    if (event->endpoint->version == 3 || event->endpoint->groups >> event->group & 1)
        report_change(world, event->endpoint, event->group);
}

void endpoint_set_member(struct world *world, struct endpoint *endpoint, int group, bool member)
{
    if ((endpoint->groups >> group & 1) == member)
        return;
    if (world->options.trace)
        trace(world, group, "* host %s on L%d %s %s", addr_text(&endpoint->address).text,
              endpoint->link->index, member ? "joins" : "leaves",
              addr_text(&world->groups[group]).text);
    endpoint->groups ^= 1U << group;
    endpoint->answer_due[group] = 0;
    report_change(world, endpoint, group);

    struct event *repeat =
        queue_add(world, random_time(world, world->intervals.last_member), repeat_change);

    repeat->endpoint = endpoint;
    repeat->group = group;
}

static void answer_queries(struct world *world, const struct event *event)
{
    struct endpoint *endpoint = event->endpoint;
    unsigned due = 0;

    for (int group = 0; group < world->group_count; group++) {
        if (endpoint->answer_due[group] != world->now)
            continue;
        endpoint->answer_due[group] = 0;
        due |= 1U << group;
        if (endpoint->version == 2)
            report_v2(world, endpoint, group, false);
    }
    if (endpoint->version == 3)
        report_v3(world, endpoint, due, MODE_IS_EXCLUDE);
}

/* RFC 3376 section 4.1.1, RFC 3810 section 5.1.3. An older host knows nothing of the exponent. */
static usec_t response_time(const struct endpoint *endpoint, const struct control_packet *query)
{
    bool is_mld = addr_family(&query->source) == FAMILY_IPV6;
    unsigned code = is_mld ? (unsigned)query->data[4] << 8 | query->data[5] : query->data[1];
    unsigned bits = is_mld ? 12 : 4, one = 1U << bits;

    if (code >= 8 * one && endpoint->version == 3 && query->size > layout_of(query)->v2_size)
        code = (code % one | one) << ((code >> bits & 7) + 3);
    return code * (is_mld ? MILLISECOND : SECOND / 10);
}

static void schedule_answers(struct world *world, struct endpoint *endpoint, unsigned groups,
                             usec_t longest)
{
    usec_t delay = 0;

    for (; groups; groups &= groups - 1) {
        usec_t *due = &endpoint->answer_due[__builtin_ctz(groups)];

        /* Version 3 answers for all groups at once. The margin is for the answer's journey. */
        if (delay == 0 || endpoint->version == 2) {
            delay = 1 + random_time(world, longest * 9 / 10);
            queue_add(world, delay, answer_queries)->endpoint = endpoint;
        }
        if (*due == 0 || *due > world->now + delay)
            *due = world->now + delay;
    }
}

struct addr endpoint_message_group(const struct control_packet *packet)
{
    const struct layout *layout = layout_of(packet);
    enum family family = addr_family(&packet->source);

    if (packet->data[0] != layout->v3_report)
        return addr_from_wire(family, packet->data + layout->group_offset);
    if (packet->size != REPORT_HEADER_SIZE + layout->record_size)
        return addr_any(family);
    return addr_from_wire(family, packet->data + REPORT_HEADER_SIZE + RECORD_GROUP_OFFSET);
}

bool endpoint_query_valid(const struct control_packet *packet)
{
    const struct layout *layout = layout_of(packet);

    return (packet->size == layout->v2_size || packet->size >= layout->v2_size + QUERY_TAIL_SIZE) &&
           packet->data[0] == layout->query &&
           (addr_family(&packet->source) == FAMILY_IPV6 ||
            internet_checksum(packet->data, packet->size) == 0);
}

void endpoint_receive(struct world *world, struct endpoint *endpoint,
                      const struct control_packet *packet)
{
    struct addr address = endpoint_message_group(packet);
    int group = address_group_index(world, &address);

    if (packet->data[0] == layout_of(packet)->query) {
        unsigned asked = addr_is_any(&address) ? ~0U : group == NO_GROUP ? 0 : 1U << group;

        schedule_answers(world, endpoint, asked & endpoint->groups,
                         response_time(endpoint, packet));
    } else if (packet->data[0] == layout_of(packet)->v2_report && endpoint->version == 2 &&
               group != NO_GROUP) {
        /* RFC 2236 section 3: one member's report speaks for all. */
        endpoint->answer_due[group] = 0;
    }
}

const char *endpoint_message_name(const struct control_packet *packet)
{
    if (packet->data[0] == layout_of(packet)->v3_report)
        return packet->data[REPORT_HEADER_SIZE] == CHANGE_TO_INCLUDE ? "leave" : "report";
    if (packet->data[0] == layout_of(packet)->query)
        return "query";
    return packet->data[0] == layout_of(packet)->v2_leave ? "older leave" : "older report";
}
