/*
 * What IGMP and MLD encode alike, but for the size of an address. Section numbers are RFC 3376's;
 * RFC 3810 has the same in its sections 5.1 and 5.2.
 */
#ifndef PROTO_MEMBERSHIP_WIRE_H
#define PROTO_MEMBERSHIP_WIRE_H

#include "proto/membership_codec.h"

enum {
    QUERY_TAIL_SIZE = 4,    /* what the newest query has after its group, less the sources */
    REPORT_HEADER_SIZE = 8, /* of the newest report */
    BYTE_MANTISSA = 4,
};

static inline unsigned read_u16(const uint8_t *data)
{
    return (unsigned)data[0] << 8 | data[1];
}

static inline void write_u16(uint8_t *out, unsigned value)
{
    out[0] = (uint8_t)(value >> 8);
    out[1] = (uint8_t)value;
}

/* Sections 4.1.1 and 4.1.7: large values are a flag, a 3-bit exponent and a mantissa. */
unsigned code_value(unsigned code, unsigned mantissa_bits);
unsigned code_at_most(uint64_t value, unsigned mantissa_bits);

/* A query is for one group, or for all groups and then for no sources. */
enum proto_counter check_query(const struct membership_codec *codec, const struct query *query);

/* `tail` is all that follows the group. */
enum proto_counter decode_query_tail(const struct membership_codec *codec, const uint8_t *tail,
                                     size_t size, struct query *query);
void encode_query_tail(const struct query *query, uint8_t tail[QUERY_TAIL_SIZE]);

/* A whole report of the newest kind. */
enum proto_counter decode_records(const struct membership_codec *codec, const uint8_t *data,
                                  size_t size, struct report *report);
/* An older report or leave, whose group lies at `group`. */
enum proto_counter decode_lone_record(const struct membership_codec *codec, enum dialect dialect,
                                      enum record_type type, const uint8_t *group,
                                      struct report *report);

size_t record_size_for(enum family family, unsigned source_count);
/* Returns the size. */
size_t encode_record(enum record_type type, const struct addr *group, const uint8_t *sources,
                     unsigned source_count, uint8_t *out);
/* All but the checksum. */
void encode_report_header(uint8_t type, unsigned records, uint8_t out[REPORT_HEADER_SIZE]);

/* All but the checksum. */
void encode_notice_as(uint8_t type, const struct router_notice *notice,
                      uint8_t out[ROUTER_NOTICE_SIZE]);

#endif
