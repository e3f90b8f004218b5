/*
 * Section numbers are RFC 3376's. Bytes after a message's last field count towards the checksum
 * and are otherwise ignored (4.1.10, 4.2.11): some devices pad inside the IP length.
 */
#include "proto/igmp.h"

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
    V3_QUERY_SIZE = 12,
    RECORD_HEADER_SIZE = 8,
    WORD_SIZE = 4,
    GROUP_OFFSET = 4, /* in a message and in a record alike */
    SUPPRESS_FLAG = 0x08,
    ROBUSTNESS_MASK = 0x07,
    FIRST_EXPONENT_CODE = 0x80,
    GREATEST_CODED_VALUE = 31744,
};

#define RESPONSE_UNIT (100 * MILLISECOND)
#define V1_RESPONSE (10 * SECOND)

static unsigned read_u16(const uint8_t *data)
{
    return (unsigned)data[0] << 8 | data[1];
}

static struct addr read_group(const uint8_t *data)
{
    return addr_from_wire(FAMILY_IPV4, data + GROUP_OFFSET);
}

static enum proto_counter check_group(const uint8_t *data)
{
    struct addr group = read_group(data);

    return addr_is_multicast(&group) ? PROTO_OK : PROTO_IGMP_BAD_GROUP;
}

/* Sections 4.1.1 and 4.1.7: large values are a 3-bit exponent and a 4-bit mantissa. */
static unsigned code_value(uint8_t code)
{
    if (code < FIRST_EXPONENT_CODE)
        return code;
    return (0x10U | (code & 0x0fU)) << ((code >> 4 & 0x07U) + 3);
}

static uint8_t code_at_most(uint64_t value)
{
    unsigned exponent = 0;

    if (value < FIRST_EXPONENT_CODE)
        return (uint8_t)value;
    if (value >= GREATEST_CODED_VALUE)
        return UINT8_MAX;
    while (value >> (exponent + 3) > 0x1f)
        exponent++;
    return (uint8_t)(FIRST_EXPONENT_CODE | exponent << 4 | (value >> (exponent + 3) & 0x0f));
}

static uint8_t code_at_least(uint64_t value)
{
    uint8_t code = code_at_most(value);

    return code_value(code) < value && code < UINT8_MAX ? (uint8_t)(code + 1) : code;
}

static enum proto_counter decode_v3_query(const uint8_t *data, size_t size, struct query *query)
{
    if (size < V3_QUERY_SIZE)
        return PROTO_IGMP_TRUNCATED;
    query->dialect = DIALECT_SOURCES;
    query->max_response = code_value(data[1]) * RESPONSE_UNIT;
    query->suppress = data[8] & SUPPRESS_FLAG;
    query->robustness = data[8] & ROBUSTNESS_MASK;
    query->interval = code_value(data[9]) * SECOND;
    query->source_count = read_u16(data + 10);
    if (size - V3_QUERY_SIZE < (size_t)query->source_count * WORD_SIZE)
        return PROTO_IGMP_TRUNCATED;
    return PROTO_OK;
}

/* Section 7.1: the length and the code tell the versions apart. */
static enum proto_counter decode_query(const uint8_t *data, size_t size, struct query *query)
{
    query->group = read_group(data);
    if (size > HEADER_SIZE) {
        enum proto_counter fault = decode_v3_query(data, size, query);

        if (fault != PROTO_OK)
            return fault;
    } else if (data[1] != 0) {
        query->dialect = DIALECT_GROUPS;
        query->max_response = data[1] * RESPONSE_UNIT;
    } else {
        query->dialect = DIALECT_NO_LEAVES;
        query->max_response = V1_RESPONSE;
        query->group = addr_any(FAMILY_IPV4); /* RFC 1112 appendix I: ignored when received */
    }
    return addr_is_any(&query->group) && query->source_count == 0 ? PROTO_OK : check_group(data);
}

/* Section 4.2.4: the header, the sources and the auxiliary data. */
static size_t record_size(const uint8_t *record)
{
    return RECORD_HEADER_SIZE + ((size_t)read_u16(record + 2) + record[1]) * WORD_SIZE;
}

static enum proto_counter decode_v3_report(const uint8_t *data, size_t size, struct report *report)
{
    size_t at = HEADER_SIZE;

    *report = (struct report){DIALECT_SOURCES, data + at, read_u16(data + 6)};
    for (unsigned i = 0; i < report->records_left; i++) {
        if (size - at < RECORD_HEADER_SIZE || size - at < record_size(data + at))
            return PROTO_IGMP_TRUNCATED;
        if (check_group(data + at) != PROTO_OK)
            return PROTO_IGMP_BAD_GROUP;
        at += record_size(data + at);
    }
    return PROTO_OK;
}

static enum proto_counter decode_report(const uint8_t *data, size_t size, struct report *report)
{
    if (data[0] == TYPE_V3_REPORT)
        return decode_v3_report(data, size, report);
    *report = (struct report){
        .dialect = data[0] == TYPE_V1_REPORT ? DIALECT_NO_LEAVES : DIALECT_GROUPS,
        .next = data,
        .records_left = 1,
    };
    return check_group(data);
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

static bool next_record(struct report *report, struct record *record)
{
    const uint8_t *data = report->next;

    if (report->records_left == 0)
        return false;
    report->records_left--;
    *record = (struct record){.group = read_group(data)};
    if (report->dialect == DIALECT_SOURCES) {
        record->type = data[0];
        record->source_count = read_u16(data + 2);
        report->next += record_size(data);
    } else {
        record->type = data[0] == TYPE_V2_LEAVE ? RECORD_TO_INCLUDE : RECORD_IS_EXCLUDE;
    }
    return true;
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
    return code_at_most(units);
}

static size_t encode_query(const struct query *query, uint8_t out[QUERY_MAX_SIZE])
{
    size_t size = query->dialect == DIALECT_SOURCES ? V3_QUERY_SIZE : HEADER_SIZE;

    memset(out, 0, size);
    out[0] = TYPE_QUERY;
    out[1] = response_code(query);
    memcpy(out + GROUP_OFFSET, addr_wire(&query->group), WORD_SIZE);
    if (query->dialect == DIALECT_SOURCES) {
        /* Section 4.1.6: a robustness that does not fit is sent as zero. */
        out[8] = query->robustness <= ROBUSTNESS_MASK ? (uint8_t)query->robustness : 0;
        if (query->suppress)
            out[8] |= SUPPRESS_FLAG;
        out[9] = code_at_least((query->interval + SECOND - 1) / SECOND);
    }
    wire_seal(out, size); /* the checksum lies where CBT's does */
    return size;
}

/* A termination is padded, as Linux bridges drop IGMP of under 8 bytes. */
static void encode_notice(const struct router_notice *notice, uint8_t out[ROUTER_NOTICE_SIZE])
{
    memset(out, 0, ROUTER_NOTICE_SIZE);
    out[0] = notice->is_termination ? TYPE_ROUTER_TERMINATION : TYPE_ROUTER_ADVERTISEMENT;
    out[1] = notice->interval;
    out[4] = (uint8_t)(notice->query_interval >> 8);
    out[5] = (uint8_t)notice->query_interval;
    out[6] = (uint8_t)(notice->robustness >> 8);
    out[7] = (uint8_t)notice->robustness;
    wire_seal(out, ROUTER_NOTICE_SIZE);
}

const struct membership_codec igmp_codec = {
    .all_hosts = {{[10] = 0xff, 0xff, 224, 0, 0, 1}},
    .all_snoopers = {{[10] = 0xff, 0xff, 224, 0, 0, 106}},
    .shortest_response = RESPONSE_UNIT,
    .longest_interval = GREATEST_CODED_VALUE * SECOND,
    .bad_source = PROTO_IGMP_BAD_SOURCE,
    .decode = decode,
    .next_record = next_record,
    .encode_query = encode_query,
    .encode_notice = encode_notice,
};
