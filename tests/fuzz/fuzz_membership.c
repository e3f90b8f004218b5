/* IGMP and MLD: a report's records lie within its packet, and a query can be sent again. */
#include "fuzz.h"
#include "proto/igmp.h"
#include "proto/mld.h"

static void check_report(struct report *report, const uint8_t *data, size_t size)
{
    unsigned promised = report->records_left, count = 0;

    for (struct record record; report_next_record(report, &record); count++) {
        require(report->next >= data && report->next <= data + size);
        require((size_t)record.source_count * family_addr_size(report->family) < size);
        require(addr_family(&record.group) == report->family && addr_is_multicast(&record.group));
    }
    require(count == promised);
}

static void check_query(const struct membership_codec *codec, const struct query *query)
{
    uint8_t bytes[QUERY_MAX_SIZE];
    struct membership_message again;

    require(codec->decode(bytes, codec->encode_query(query, bytes), &again) == PROTO_OK);
    require(again.kind == MEMBERSHIP_QUERY && again.query.dialect == query->dialect);
    require(addr_equal(&again.query.group, &query->group));
    require(again.query.interval >= query->interval);
}

static void check(const struct membership_codec *codec, const uint8_t *data, size_t size)
{
    struct membership_message message;

    if (codec->decode(data, size, &message) != PROTO_OK)
        return;
    if (message.kind == MEMBERSHIP_REPORT)
        check_report(&message.report, data, size);
    else if (message.kind == MEMBERSHIP_QUERY)
        check_query(codec, &message.query);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t *sealed = with_checksum(data, size, 2, size);

    check(&mld_codec, data, size);
    check(&igmp_codec, data, size);
    check(&igmp_codec, sealed, size);
    free(sealed);
    return 0;
}
