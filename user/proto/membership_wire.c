#include "proto/membership_wire.h"

enum {
    RECORD_GROUP_OFFSET = 4,
    AUXILIARY_UNIT = 4,
    SUPPRESS_FLAG = 0x08,
    ROBUSTNESS_MASK = 0x07,
    EXPONENT_BITS = 3,
    GREATEST_EXPONENT = 7,
};

unsigned code_value(unsigned code, unsigned mantissa_bits)
{
    unsigned leading_one = 1U << mantissa_bits;
    unsigned exponent = code >> mantissa_bits & GREATEST_EXPONENT;

    if (code < leading_one << EXPONENT_BITS)
        return code;
    return (leading_one | code % leading_one) << (exponent + EXPONENT_BITS);
}

unsigned code_at_most(uint64_t value, unsigned mantissa_bits)
{
    unsigned leading_one = 1U << mantissa_bits;
    unsigned flag = leading_one << EXPONENT_BITS;

    if (value < flag)
        return (unsigned)value;
    for (unsigned exponent = 0; exponent <= GREATEST_EXPONENT; exponent++) {
        uint64_t mantissa = (value >> (exponent + EXPONENT_BITS)) - leading_one;

        if (mantissa < leading_one)
            return flag | exponent << mantissa_bits | (unsigned)mantissa;
    }
    return 2 * flag - 1;
}

static uint8_t interval_code(usec_t interval)
{
    uint64_t seconds = (interval + SECOND - 1) / SECOND;
    unsigned code = code_at_most(seconds, BYTE_MANTISSA);

    return (uint8_t)(code + (code_value(code, BYTE_MANTISSA) < seconds && code < UINT8_MAX));
}

/* In MLD, an IPv4-mapped address would pass for an IPv4 group. */
static bool is_group(enum family family, const struct addr *addr)
{
    return addr_family(addr) == family && addr_is_multicast(addr);
}

enum proto_counter check_query(const struct membership_codec *codec, const struct query *query)
{
    struct addr all_groups = addr_any(codec->family);
    bool is_general = addr_equal(&query->group, &all_groups) && query->source_count == 0;

    return is_general || is_group(codec->family, &query->group) ? PROTO_OK : codec->bad_group;
}

static enum proto_counter check_group(const struct membership_codec *codec, const uint8_t *wire)
{
    struct addr group = addr_from_wire(codec->family, wire);

    return is_group(codec->family, &group) ? PROTO_OK : codec->bad_group;
}

enum proto_counter decode_query_tail(const struct membership_codec *codec, const uint8_t *tail,
                                     size_t size, struct query *query)
{
    if (size < QUERY_TAIL_SIZE)
        return codec->truncated;
    query->dialect = DIALECT_SOURCES;
    query->suppress = tail[0] & SUPPRESS_FLAG;
    query->robustness = tail[0] & ROBUSTNESS_MASK;
    query->interval = code_value(tail[1], BYTE_MANTISSA) * SECOND;
    query->source_count = read_u16(tail + 2);
    query->sources = tail + QUERY_TAIL_SIZE;
    if (size - QUERY_TAIL_SIZE < query->source_count * family_addr_size(codec->family))
        return codec->truncated;
    return check_query(codec, query);
}

void encode_query_tail(const struct query *query, uint8_t tail[QUERY_TAIL_SIZE])
{
    /* Section 4.1.6: a robustness that does not fit is sent as zero. */
    tail[0] = query->robustness <= ROBUSTNESS_MASK ? (uint8_t)query->robustness : 0;
    if (query->suppress)
        tail[0] |= SUPPRESS_FLAG;
    tail[1] = interval_code(query->interval);
    write_u16(tail + 2, 0);
}

size_t record_size_for(enum family family, unsigned source_count)
{
    return RECORD_GROUP_OFFSET + (1 + source_count) * family_addr_size(family);
}

size_t encode_record(enum record_type type, const struct addr *group, const uint8_t *sources,
                     unsigned source_count, uint8_t *out)
{
    enum family family = addr_family(group);
    size_t size = family_addr_size(family);

    out[0] = (uint8_t)type;
    out[1] = 0;
    write_u16(out + 2, source_count);
    memcpy(out + RECORD_GROUP_OFFSET, addr_wire(group), size);
    if (source_count > 0)
        memcpy(out + RECORD_GROUP_OFFSET + size, sources, source_count * size);
    return record_size_for(family, source_count);
}

void encode_report_header(uint8_t type, unsigned records, uint8_t out[REPORT_HEADER_SIZE])
{
    memset(out, 0, REPORT_HEADER_SIZE);
    out[0] = type;
    write_u16(out + 6, records);
}

/* Section 4.2.4: the header, the group, the sources and the auxiliary data. */
static size_t record_size(enum family family, const uint8_t *record)
{
    return record_size_for(family, read_u16(record + 2)) + (size_t)record[1] * AUXILIARY_UNIT;
}

enum proto_counter decode_records(const struct membership_codec *codec, const uint8_t *data,
                                  size_t size, struct report *report)
{
    size_t at = REPORT_HEADER_SIZE;

    if (size < at)
        return codec->truncated;
    *report = (struct report){.family = codec->family,
                              .dialect = DIALECT_SOURCES,
                              .next = data + at,
                              .records_left = read_u16(data + 6)};
    for (unsigned i = 0; i < report->records_left; i++) {
        if (size - at < RECORD_GROUP_OFFSET || size - at < record_size(codec->family, data + at))
            return codec->truncated;
        if (check_group(codec, data + at + RECORD_GROUP_OFFSET) != PROTO_OK)
            return codec->bad_group;
        at += record_size(codec->family, data + at);
    }
    return PROTO_OK;
}

enum proto_counter decode_lone_record(const struct membership_codec *codec, enum dialect dialect,
                                      enum record_type type, const uint8_t *group,
                                      struct report *report)
{
    *report = (struct report){.family = codec->family,
                              .dialect = dialect,
                              .next = group,
                              .records_left = 1,
                              .lone_type = type};
    return check_group(codec, group);
}

bool report_next_record(struct report *report, struct record *record)
{
    const uint8_t *data = report->next;

    if (report->records_left == 0)
        return false;
    report->records_left--;
    if (report->dialect != DIALECT_SOURCES) {
        *record = (struct record){report->lone_type, addr_from_wire(report->family, data), 0};
        return true;
    }
    *record = (struct record){data[0], addr_from_wire(report->family, data + RECORD_GROUP_OFFSET),
                              read_u16(data + 2)};
    report->next += record_size(report->family, data);
    return true;
}

/* A termination is padded, as Linux bridges drop IGMP of under 8 bytes. */
void encode_notice_as(uint8_t type, const struct router_notice *notice,
                      uint8_t out[ROUTER_NOTICE_SIZE])
{
    out[0] = type;
    out[1] = notice->interval;
    write_u16(out + 2, 0);
    write_u16(out + 4, notice->query_interval);
    write_u16(out + 6, notice->robustness);
}
