/*
 * Group membership messages, apart from their encoding. The rules in querier.c and membership.c
 * see only these types, so each address family needs a codec and nothing more.
 */
#ifndef PROTO_MEMBERSHIP_CODEC_H
#define PROTO_MEMBERSHIP_CODEC_H

#include "proto/addr.h"
#include "proto/counters.h"
#include "proto/timer.h"

/* What a version of the protocol can do. The values are IGMP's; MLD's are one less. */
enum dialect {
    DIALECT_NO_LEAVES = 1, /* no leaves, no specific queries, a fixed response time */
    DIALECT_GROUPS = 2,
    DIALECT_SOURCES = 3,
};

/* `older_until` says for how long a router of each older dialect counts as present. */
static inline enum dialect oldest_dialect(const usec_t older_until[DIALECT_SOURCES], usec_t now)
{
    if (now < older_until[DIALECT_NO_LEAVES])
        return DIALECT_NO_LEAVES;
    return now < older_until[DIALECT_GROUPS] ? DIALECT_GROUPS : DIALECT_SOURCES;
}

enum {
    QUERY_MAX_SIZE = 28,
    ROUTER_NOTICE_SIZE = 8,
};

/* What a query can carry in both families. */
#define SHORTEST_RESPONSE (100 * MILLISECOND)
#define LONGEST_QUERY_INTERVAL (31744 * SECOND)

struct query {
    enum dialect dialect;
    struct addr group; /* unspecified in a general query */
    usec_t max_response;
    /* The rest is zero in the older dialects. */
    bool suppress; /* the S flag: routers leave their timers alone */
    unsigned robustness;
    usec_t interval;
    unsigned source_count;  /* decoded, never encoded */
    const uint8_t *sources; /* likewise; it points into the packet */
};

/* RFC 3376 section 4.2.12. An older report reads as IS_EXCLUDE, a leave as TO_INCLUDE (7.3.2). */
enum record_type {
    RECORD_IS_INCLUDE = 1,
    RECORD_IS_EXCLUDE,
    RECORD_TO_INCLUDE,
    RECORD_TO_EXCLUDE,
    RECORD_ALLOW,
    RECORD_BLOCK,
};

struct record {
    unsigned type; /* an enum record_type, or an unknown number */
    struct addr group;
    unsigned source_count;
};

/* A cursor over records that have all been checked. It points into the packet. */
struct report {
    enum dialect dialect;
    const uint8_t *next;
    unsigned records_left;
    enum family family;
    enum record_type lone_type; /* in the older dialects */
};

/* False once there are no more. */
bool report_next_record(struct report *report, struct record *record);

/* An advertisement or a termination (RFC 4286 sections 3.2 and 5.1). Times are in seconds. */
struct router_notice {
    bool is_termination; /* the rest is then zero */
    uint8_t interval;
    uint16_t query_interval, robustness;
};

enum membership_message_kind {
    MEMBERSHIP_OTHER, /* another protocol that shares the message format */
    MEMBERSHIP_QUERY,
    MEMBERSHIP_REPORT,
    MEMBERSHIP_SOLICITATION, /* RFC 4286 section 4 */
};

struct membership_message {
    enum membership_message_kind kind;
    struct query query;
    struct report report;
};

struct membership_codec {
    enum family family;
    enum dialect first_dialect; /* that of version 1 */
    struct addr all_hosts;      /* where general queries go */
    struct addr all_snoopers;   /* where router notices go */
    struct addr all_routers;    /* where older leaves go */
    struct addr report_routers; /* where the newest reports go */
    unsigned ip_header_size;    /* with the Router Alert option */
    enum proto_counter truncated, bad_group;

    /* PROTO_OK, or why the message is malformed. */
    enum proto_counter (*decode)(const uint8_t *data, size_t size,
                                 struct membership_message *message);
    /*
     * Returns the size. The response time is rounded down, so that hosts answer before we give up,
     * and the interval up, so that other routers do not give up before we ask again.
     */
    size_t (*encode_query)(const struct query *query, uint8_t out[QUERY_MAX_SIZE]);
    void (*encode_notice)(const struct router_notice *notice, uint8_t out[ROUTER_NOTICE_SIZE]);
    /* Returns the size, which is at most QUERY_MAX_SIZE. */
    size_t (*encode_older_report)(enum dialect dialect, bool is_leave, const struct addr *group,
                                  uint8_t *out);
    /* Writes the header of a newest report whose records are in place. */
    void (*finish_report)(uint8_t *report, size_t size, unsigned records);
};

const struct membership_codec *membership_codec_of(enum family family);

#endif
