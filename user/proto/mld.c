/* Section numbers are RFC 3810's. Bytes after a message's last field are ignored (5.1.12). */
#include "proto/mld.h"

#include <sys/param.h>

#include "proto/membership_wire.h"

enum mld_type {
    TYPE_QUERY = 130,
    TYPE_V1_REPORT = 131,
    TYPE_V1_DONE = 132,
    TYPE_V2_REPORT = 143,
    TYPE_ROUTER_ADVERTISEMENT = 151, /* RFC 4286 */
    TYPE_ROUTER_SOLICITATION = 152,
    TYPE_ROUTER_TERMINATION = 153,
};

enum {
    COMMON_SIZE = 4, /* type, code and checksum */
    RESPONSE_OFFSET = 4,
    GROUP_OFFSET = 8,
    V1_SIZE = 24,
    RESPONSE_MANTISSA = 12, /* 5.1.3 */
};

/* Section 8.1: the length tells the versions apart. */
static enum proto_counter decode_query(const uint8_t *data, size_t size, struct query *query)
{
    if (size < V1_SIZE)
        return PROTO_MLD_TRUNCATED;

    unsigned response = read_u16(data + RESPONSE_OFFSET);

    query->group = addr_from_wire(FAMILY_IPV6, data + GROUP_OFFSET);
    if (size > V1_SIZE) {
        query->max_response = code_value(response, RESPONSE_MANTISSA) * MILLISECOND;
        return decode_query_tail(&mld_codec, data + V1_SIZE, size - V1_SIZE, query);
    }
    query->dialect = DIALECT_GROUPS;
    query->max_response = response * MILLISECOND;
    return check_query(&mld_codec, query);
}

static enum proto_counter decode(const uint8_t *data, size_t size,
                                 struct membership_message *message)
{
    if (size < COMMON_SIZE)
        return PROTO_MLD_TRUNCATED;
    *message = (struct membership_message){.kind = MEMBERSHIP_OTHER};
    switch (data[0]) {
    case TYPE_QUERY:
        message->kind = MEMBERSHIP_QUERY;
        return decode_query(data, size, &message->query);
    case TYPE_V1_REPORT:
    case TYPE_V1_DONE:
        message->kind = MEMBERSHIP_REPORT;
        if (size < V1_SIZE)
            return PROTO_MLD_TRUNCATED;
        return decode_lone_record(&mld_codec, DIALECT_GROUPS,
                                  data[0] == TYPE_V1_DONE ? RECORD_TO_INCLUDE : RECORD_IS_EXCLUDE,
                                  data + GROUP_OFFSET, &message->report);
    case TYPE_V2_REPORT:
        message->kind = MEMBERSHIP_REPORT;
        return decode_records(&mld_codec, data, size, &message->report);
    case TYPE_ROUTER_SOLICITATION:
        message->kind = MEMBERSHIP_SOLICITATION;
        return PROTO_OK;
    default: /* the rest of ICMPv6 */
        return PROTO_OK;
    }
}

static size_t encode_query(const struct query *query, uint8_t out[QUERY_MAX_SIZE])
{
    uint64_t response = query->max_response / MILLISECOND;

    memset(out, 0, GROUP_OFFSET);
    out[0] = TYPE_QUERY;
    memcpy(out + GROUP_OFFSET, query->group.bytes, sizeof(query->group.bytes));
    if (query->dialect != DIALECT_SOURCES) {
        write_u16(out + RESPONSE_OFFSET, (unsigned)MIN(response, UINT16_MAX)); /* 8.3.1 */
        return V1_SIZE;
    }
    write_u16(out + RESPONSE_OFFSET, code_at_most(response, RESPONSE_MANTISSA));
    encode_query_tail(query, out + V1_SIZE);
    return V1_SIZE + QUERY_TAIL_SIZE;
}

static void encode_notice(const struct router_notice *notice, uint8_t out[ROUTER_NOTICE_SIZE])
{
    encode_notice_as(notice->is_termination ? TYPE_ROUTER_TERMINATION : TYPE_ROUTER_ADVERTISEMENT,
                     notice, out);
}

static size_t encode_older_report(enum dialect dialect, bool is_leave, const struct addr *group,
                                  uint8_t *out)
{
    (void)dialect;
    memset(out, 0, GROUP_OFFSET);
    out[0] = is_leave ? TYPE_V1_DONE : TYPE_V1_REPORT;
    memcpy(out + GROUP_OFFSET, group->bytes, sizeof(group->bytes));
    return V1_SIZE;
}

static void finish_report(uint8_t *report, size_t size, unsigned records)
{
    (void)size;
    encode_report_header(TYPE_V2_REPORT, records, report);
}

const struct membership_codec mld_codec = {
    .family = FAMILY_IPV6,
    .first_dialect = DIALECT_GROUPS,
    .all_hosts = {{0xff, 0x02, [15] = 0x01}},
    .all_snoopers = {{0xff, 0x02, [15] = 0x6a}},
    .all_routers = {{0xff, 0x02, [15] = 0x02}},
    .report_routers = {{0xff, 0x02, [15] = 0x16}},
    .ip_header_size = 48,
    .truncated = PROTO_MLD_TRUNCATED,
    .bad_group = PROTO_MLD_BAD_GROUP,
    .decode = decode,
    .encode_query = encode_query,
    .encode_notice = encode_notice,
    .encode_older_report = encode_older_report,
    .finish_report = finish_report,
};
