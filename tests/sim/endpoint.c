/* Hosts: the member side of IGMPv2 (RFC 2236) and IGMPv3 (RFC 3376), in real bytes. */
#include "world.h"

enum {
    IGMP_QUERY = 0x11,
    IGMP_V2_REPORT = 0x16,
    IGMP_V2_LEAVE = 0x17,
    IGMP_V3_REPORT = 0x22,
    IGMP_HEADER_SIZE = 8,
    IGMP_V3_QUERY_SIZE = 12,
    IGMP_RECORD_SIZE = 8,
    IGMP_GROUP_OFFSET = 4, /* in a header and in a record */
};

enum record_type {
    MODE_IS_EXCLUDE = 2,
    CHANGE_TO_INCLUDE = 3,
    CHANGE_TO_EXCLUDE = 4,
};

static const uint32_t all_routers = 0xe0000002;
static const uint32_t all_v3_routers = 0xe0000016;

static void send_igmp(struct world *world, const struct endpoint *endpoint, struct addr destination,
                      uint8_t *data, size_t size)
{
    const struct control_packet packet = {
        .protocol = CONTROL_MEMBERSHIP,
        .source = endpoint->address,
        .destination = destination,
        .data = data,
        .size = size,
    };

    /* IGMP keeps its checksum where CBT does. */
    wire_seal(data, size);
    network_send(world, endpoint->link, NULL, endpoint->side, &packet);
}

static void put_group(uint8_t *record, const struct addr *group)
{
    memcpy(record + IGMP_GROUP_OFFSET, addr_wire(group), family_addr_size(FAMILY_IPV4));
}

static void report_v2(struct world *world, const struct endpoint *endpoint, int group, bool leave)
{
    uint8_t data[IGMP_HEADER_SIZE] = {leave ? IGMP_V2_LEAVE : IGMP_V2_REPORT};

    put_group(data, &world->groups[group]);
    send_igmp(world, endpoint, leave ? addr_ipv4(all_routers) : world->groups[group], data,
              sizeof(data));
}

/* As many records to a report as the MTU allows (RFC 3376 section 4.2.16). */
static void report_v3(struct world *world, const struct endpoint *endpoint, unsigned groups,
                      enum record_type type)
{
    size_t room = endpoint->link->mtu - address_header_size(FAMILY_IPV4, CONTROL_MEMBERSHIP);

    while (groups) {
        uint8_t data[IGMP_HEADER_SIZE + MAX_GROUPS * IGMP_RECORD_SIZE] = {IGMP_V3_REPORT};
        size_t size = IGMP_HEADER_SIZE;

        for (; groups && size + IGMP_RECORD_SIZE <= room; groups &= groups - 1) {
            data[IGMP_HEADER_SIZE - 1]++;
            data[size] = type;
            put_group(data + size, &world->groups[__builtin_ctz(groups)]);
            size += IGMP_RECORD_SIZE;
        }
        send_igmp(world, endpoint, addr_ipv4(all_v3_routers), data, size);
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

/* RFC 3376 section 4.1.1. A version 2 host knows nothing of the exponent. */
static usec_t response_time(const struct endpoint *endpoint, const struct control_packet *query)
{
    unsigned code = query->data[1];

    if (code >= 0x80 && endpoint->version == 3 && query->size >= IGMP_V3_QUERY_SIZE)
        code = ((code & 0x0f) | 0x10) << ((code >> 4 & 7) + 3);
    return code * SECOND / 10;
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
    const uint8_t *record = packet->data;

    if (packet->data[0] == IGMP_V3_REPORT) {
        if (packet->size != IGMP_HEADER_SIZE + IGMP_RECORD_SIZE)
            return addr_any(FAMILY_IPV4);
        record += IGMP_HEADER_SIZE;
    }
    return addr_from_wire(FAMILY_IPV4, record + IGMP_GROUP_OFFSET);
}

bool endpoint_query_valid(const struct control_packet *packet)
{
    return (packet->size == IGMP_HEADER_SIZE || packet->size >= IGMP_V3_QUERY_SIZE) &&
           packet->data[0] == IGMP_QUERY && internet_checksum(packet->data, packet->size) == 0;
}

void endpoint_receive(struct world *world, struct endpoint *endpoint,
                      const struct control_packet *packet)
{
    struct addr address = endpoint_message_group(packet);
    int group = address_group_index(world, &address);

    if (packet->data[0] == IGMP_QUERY) {
        unsigned asked = addr_is_any(&address) ? ~0U : group == NO_GROUP ? 0 : 1U << group;

        schedule_answers(world, endpoint, asked & endpoint->groups,
                         response_time(endpoint, packet));
    } else if (packet->data[0] == IGMP_V2_REPORT && endpoint->version == 2 && group != NO_GROUP) {
        /* RFC 2236 section 3: one member's report speaks for all. */
        endpoint->answer_due[group] = 0;
    }
}

const char *endpoint_message_name(const struct control_packet *packet)
{
    if (packet->data[0] == IGMP_V3_REPORT)
        return packet->data[IGMP_HEADER_SIZE] == CHANGE_TO_INCLUDE ? "v3 leave" : "v3 report";
    if (packet->data[0] == IGMP_QUERY)
        return "query";
    return packet->data[0] == IGMP_V2_LEAVE ? "v2 leave" : "v2 report";
}
