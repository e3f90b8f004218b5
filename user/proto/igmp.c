/*
 * Section numbers are RFC 3376's. Bytes after a message's last field count towards the checksum
 * and are otherwise ignored (4.1.10, 4.2.11): some devices pad inside the IP length.
 */
#include "proto/igmp.h"

#include "proto/membership_wire.h"
#include "proto/wire.h"

enum igmp_type {
    TYPE_QUERY = 0x11,
    TYPE_V1_REPORT = 0x12,
    TYPE_DVMRP = 0x13,
    TYPE_PIM_V1 = 0x14,
    TYPE_V2_REPORT = 0x16,
    TYPE_V2_LEAVE = 0x17,
    TYPE_MTRACE_RESPONSE = 0x1e,
    TYPE_MTRACE = 0x1f,
    TYPE_V3_REPORT = 0x22,
    TYPE_ROUTER_ADVERTISEMENT = 0x30, /* RFC 4286 */
    TYPE_ROUTER_SOLICITATION = 0x31,
    TYPE_ROUTER_TERMINATION = 0x32,
};

enum {
    COMMON_SIZE = 4, /* type, code and checksum */
    HEADER_SIZE = 8,
    GROUP_OFFSET = 4,
};

#define RESPONSE_UNIT (100 * MILLISECOND)
#define V1_RESPONSE (10 * SECOND)

/* Section 7.1: the length and the code tell the versions apart. */
static enum proto_counter decode_query(const uint8_t *data, size_t size, struct query *query)
{
    query->group = addr_from_wire(FAMILY_IPV4, data + GROUP_OFFSET);
    if (size > HEADER_SIZE) {
        query->max_response = code_value(data[1], BYTE_MANTISSA) * RESPONSE_UNIT;
        return decode_query_tail(&igmp_codec, data + HEADER_SIZE, size - HEADER_SIZE, query);
    }
    if (data[1] != 0) {
        query->dialect = DIALECT_GROUPS;
        query->max_response = data[1] * RESPONSE_UNIT;
    } else {
        query->dialect = DIALECT_NO_LEAVES;
        query->max_response = V1_RESPONSE;
        query->group = addr_any(FAMILY_IPV4); /* RFC 1112 appendix I: ignored when received */
    }
    return check_query(&igmp_codec, query);
}

static enum proto_counter decode_report(const uint8_t *data, size_t size, struct report *report)
{
    if (data[0] == TYPE_V3_REPORT)
        return decode_records(&igmp_codec, data, size, report);
    return decode_lone_record(&igmp_codec,
                              data[0] == TYPE_V1_REPORT ? DIALECT_NO_LEAVES : DIALECT_GROUPS,
                              data[0] == TYPE_V2_LEAVE ? RECORD_TO_INCLUDE : RECORD_IS_EXCLUDE,
                              data + GROUP_OFFSET, report);
}

static enum proto_counter decode(const uint8_t *data, size_t size,
                                 struct membership_message *message)
{
    if (size < COMMON_SIZE)
        return PROTO_IGMP_TRUNCATED;
    if (internet_checksum(data, size) != 0)
        return PROTO_IGMP_BAD_CHECKSUM;
    *message = (struct membership_message){.kind = MEMBERSHIP_OTHER};
    switch (data[0]) {
    case TYPE_QUERY:
        message->kind = MEMBERSHIP_QUERY;
        return size < HEADER_SIZE ? PROTO_IGMP_TRUNCATED
                                  : decode_query(data, size, &message->query);
    case TYPE_V1_REPORT:
    case TYPE_V2_REPORT:
    case TYPE_V2_LEAVE:
    case TYPE_V3_REPORT:
        message->kind = MEMBERSHIP_REPORT;
        return size < HEADER_SIZE ? PROTO_IGMP_TRUNCATED
                                  : decode_report(data, size, &message->report);
    case TYPE_ROUTER_SOLICITATION:
        message->kind = MEMBERSHIP_SOLICITATION;
        return PROTO_OK;
    case TYPE_DVMRP:
    case TYPE_PIM_V1:
    case TYPE_MTRACE_RESPONSE:
    case TYPE_MTRACE:
    case TYPE_ROUTER_ADVERTISEMENT:
    case TYPE_ROUTER_TERMINATION:
        return PROTO_OK;
    default:
        return PROTO_IGMP_BAD_TYPE;
    }
}

static uint8_t response_code(const struct query *query)
{
    uint64_t units = query->max_response / RESPONSE_UNIT;

    if (query->dialect == DIALECT_NO_LEAVES)
        return 0;
    /* Zero would turn a version 2 query into version 1, which hosts answer within ten seconds. */
    if (units == 0)
        return 1;
    if (query->dialect == DIALECT_GROUPS)
        return units > UINT8_MAX ? UINT8_MAX : (uint8_t)units;
    return (uint8_t)code_at_most(units, BYTE_MANTISSA);
}

static size_t encode_query(const struct query *query, uint8_t out[QUERY_MAX_SIZE])
{
    size_t size = HEADER_SIZE + (query->dialect == DIALECT_SOURCES ? QUERY_TAIL_SIZE : 0);

    memset(out, 0, size);
    out[0] = TYPE_QUERY;
    out[1] = response_code(query);
    memcpy(out + GROUP_OFFSET, addr_wire(&query->group), family_addr_size(FAMILY_IPV4));
    if (query->dialect == DIALECT_SOURCES)
        encode_query_tail(query, out + HEADER_SIZE);
    wire_seal(out, size); /* the checksum lies where CBT's does */
    return size;
}

static void encode_notice(const struct router_notice *notice, uint8_t out[ROUTER_NOTICE_SIZE])
{
    encode_notice_as(notice->is_termination ? TYPE_ROUTER_TERMINATION : TYPE_ROUTER_ADVERTISEMENT,
                     notice, out);
    wire_seal(out, ROUTER_NOTICE_SIZE);
}

static size_t encode_older_report(enum dialect dialect, bool is_leave, const struct addr *group,
                                  uint8_t *out)
{
    memset(out, 0, COMMON_SIZE);
    out[0] = is_leave ? TYPE_V2_LEAVE : dialect == DIALECT_GROUPS ? TYPE_V2_REPORT : TYPE_V1_REPORT;
    memcpy(out + GROUP_OFFSET, addr_wire(group), family_addr_size(FAMILY_IPV4));
    wire_seal(out, HEADER_SIZE);
    return HEADER_SIZE;
}

static void finish_report(uint8_t *report, size_t size, unsigned records)
{
    encode_report_header(TYPE_V3_REPORT, records, report);
    wire_seal(report, size);
}

const struct membership_codec igmp_codec = {
    .family = FAMILY_IPV4,
    .first_dialect = DIALECT_NO_LEAVES,
    .all_hosts = {{[10] = 0xff, 0xff, 224, 0, 0, 1}},
    .all_snoopers = {{[10] = 0xff, 0xff, 224, 0, 0, 106}},
    .all_routers = {{[10] = 0xff, 0xff, 224, 0, 0, 2}},
    .report_routers = {{[10] = 0xff, 0xff, 224, 0, 0, 22}},
    .ip_header_size = 24,
    .truncated = PROTO_IGMP_TRUNCATED,
    .bad_group = PROTO_IGMP_BAD_GROUP,
    .decode = decode,
    .encode_query = encode_query,
    .encode_notice = encode_notice,
    .encode_older_report = encode_older_report,
    .finish_report = finish_report,
};
