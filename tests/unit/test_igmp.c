/* The IGMP codec, against bytes laid out from RFC 1112, RFC 2236 and RFC 3376. */
#include <stdlib.h>

#include "igmp_messages.h"
#include "proto/igmp.h"
#include "proto/wire.h"

#define TENTH (100 * MILLISECOND)

/* The result points into a buffer that the next call reuses. */
static struct membership_message decoded(struct bytes bytes, enum membership_message_kind kind)
{
    static struct bytes kept;
    struct membership_message message;

    kept = bytes;
    assert_fault(igmp_codec.decode(kept.data, kept.size, &message), PROTO_OK);
    assert_int_equal(message.kind, kind);
    return message;
}

static struct query query_in(struct bytes bytes)
{
    return decoded(bytes, MEMBERSHIP_QUERY).query;
}

static struct bytes encoded(enum dialect dialect, usec_t max_response, usec_t interval)
{
    struct query query = {.dialect = dialect,
                          .group = ip("0.0.0.0"),
                          .max_response = max_response,
                          .robustness = 2,
                          .interval = interval};
    struct bytes bytes;

    bytes.size = igmp_codec.encode_query(&query, bytes.data);
    return bytes;
}

static void assert_bytes(struct bytes actual, const char *expected)
{
    assert_int_equal(actual.size, hex(expected).size);
    assert_memory_equal(actual.data, hex(expected).data, actual.size);
}

static void assert_next_record(struct report *report, unsigned type, const char *group,
                               unsigned source_count)
{
    struct record record;

    assert_true(report_next_record(report, &record));
    assert_int_equal(record.type, type);
    assert_addr(&record.group, group);
    assert_int_equal(record.source_count, source_count);
}

static void assert_one_record(struct bytes bytes, enum dialect dialect, unsigned type)
{
    struct report report = decoded(bytes, MEMBERSHIP_REPORT).report;
    struct record record;

    assert_int_equal(report.dialect, dialect);
    assert_next_record(&report, type, "239.1.1.1", 0);
    assert_false(report_next_record(&report, &record));
}

static enum proto_counter fault_of(struct bytes bytes)
{
    uint8_t *data = exact_copy(bytes.data, bytes.size);
    struct membership_message message;
    enum proto_counter fault = igmp_codec.decode(data, bytes.size, &message);

    free(data);
    return fault;
}

static void general_queries_of_each_version_match_their_figures(void **state)
{
    (void)state;
    assert_bytes(encoded(DIALECT_NO_LEAVES, 10 * SECOND, 125 * SECOND), "1100 eeff 00000000");
    assert_bytes(encoded(DIALECT_GROUPS, 10 * SECOND, 125 * SECOND), "1164 ee9b 00000000");
    assert_bytes(encoded(DIALECT_SOURCES, 10 * SECOND, 125 * SECOND),
                 "1164 ec1e 00000000 027d 0000");
}

static void a_specific_query_carries_its_group_and_flag(void **state)
{
    struct query query = {.dialect = DIALECT_SOURCES,
                          .group = ip("239.1.1.1"),
                          .max_response = SECOND,
                          .suppress = true,
                          .robustness = 7,
                          .interval = 60 * SECOND};
    struct bytes bytes;

    (void)state;
    bytes.size = igmp_codec.encode_query(&query, bytes.data);
    assert_bytes(bytes, "110a efb6 ef010101 0f3c 0000");
    query.robustness = 9;
    query.suppress = false;
    bytes.size = igmp_codec.encode_query(&query, bytes.data);
    assert_bytes(bytes, "110a feb6 ef010101 003c 0000");
}

static void a_version_1_query_is_general_and_allows_ten_seconds(void **state)
{
    struct query query = query_in(sealed("1100 0000 0a0b0c0d"));

    (void)state;
    assert_int_equal(query.dialect, DIALECT_NO_LEAVES);
    assert_addr(&query.group, "0.0.0.0");
    assert_int_equal(query.max_response, 10 * SECOND);
}

static void a_version_2_query_has_no_exponent_form(void **state)
{
    struct query query = query_in(sealed("11ff 0000 ef010101"));

    (void)state;
    assert_int_equal(query.dialect, DIALECT_GROUPS);
    assert_addr(&query.group, "239.1.1.1");
    assert_int_equal(query.max_response, 255 * TENTH);
    assert_int_equal(encoded(DIALECT_GROUPS, 20 * SECOND, 0).data[1], 200);
    assert_int_equal(encoded(DIALECT_GROUPS, 60 * SECOND, 0).data[1], 255);
}

static void a_version_3_query_gives_every_field(void **state)
{
    struct query query = query_in(sealed("1180 0000 ef010101 fbff 0002 0a000001 0a000002"));

    (void)state;
    assert_int_equal(query.dialect, DIALECT_SOURCES);
    assert_addr(&query.group, "239.1.1.1");
    assert_int_equal(query.max_response, 128 * TENTH);
    assert_true(query.suppress);
    assert_int_equal(query.robustness, 3);
    assert_int_equal(query.interval, 31744 * SECOND);
    assert_int_equal(query.source_count, 2);
}

static void response_times_round_down_and_intervals_up(void **state)
{
    (void)state;
    for (usec_t units = 1; units < 31744; units++) {
        struct query exact = query_in(encoded(DIALECT_SOURCES, units * TENTH, units * SECOND));
        struct query between =
            query_in(encoded(DIALECT_SOURCES, (units + 1) * TENTH - 1, (units - 1) * SECOND + 1));
        usec_t error = units < 128 ? 0 : units / 16;

        assert_in_range(exact.max_response / TENTH, units - error, units);
        assert_in_range(exact.interval / SECOND, units, units + error);
        assert_int_equal(between.max_response, exact.max_response);
        assert_int_equal(between.interval, exact.interval);
    }
}

static void times_beyond_the_codes_get_the_greatest(void **state)
{
    struct bytes bytes = encoded(DIALECT_SOURCES, 86400 * SECOND, 86400 * SECOND);

    (void)state;
    assert_int_equal(bytes.data[1], 0xff);
    assert_int_equal(bytes.data[9], 0xff);
}

static void a_very_short_response_time_does_not_read_as_version_1(void **state)
{
    struct query query = query_in(encoded(DIALECT_GROUPS, 20 * MILLISECOND, SECOND));

    (void)state;
    assert_int_equal(query.dialect, DIALECT_GROUPS);
    assert_int_equal(query.max_response, TENTH);
}

static void older_reports_and_leaves_read_as_records(void **state)
{
    (void)state;
    assert_one_record(hex("1200 fdfc ef010101"), DIALECT_NO_LEAVES, RECORD_IS_EXCLUDE);
    assert_one_record(hex("1600 f9fc ef010101"), DIALECT_GROUPS, RECORD_IS_EXCLUDE);
    assert_one_record(hex("1700 f8fc ef010101"), DIALECT_GROUPS, RECORD_TO_INCLUDE);
}

static void records_are_found_past_sources_and_auxiliary_data(void **state)
{
    struct bytes bytes = sealed("2200 0000 0000 0003"
                                "0100 0002 ef010101 0a000001 0a000002"
                                "6301 0001 ef010102 0a000001 ffffffff"
                                "0400 0000 ef010103");
    struct report report = decoded(bytes, MEMBERSHIP_REPORT).report;
    struct record record;

    (void)state;
    assert_next_record(&report, RECORD_IS_INCLUDE, "239.1.1.1", 2);
    assert_next_record(&report, 0x63, "239.1.1.2", 1);
    assert_next_record(&report, RECORD_TO_EXCLUDE, "239.1.1.3", 0);
    assert_false(report_next_record(&report, &record));
}

static void padding_after_a_message_is_accepted(void **state)
{
    (void)state;
    assert_one_record(sealed("1600 0000 ef010101 0000 00"), DIALECT_GROUPS, RECORD_IS_EXCLUDE);
    assert_one_record(sealed("2200 0000 0000 0001 0400 0000 ef010101 0000 0000 0000"),
                      DIALECT_SOURCES, RECORD_TO_EXCLUDE);
    assert_int_equal(query_in(sealed("1164 0000 00000000 027d 0000 0000 00")).robustness, 2);
}

static void other_protocols_inside_igmp_are_not_faults(void **state)
{
    (void)state;
    decoded(sealed("3014 0000 007d 0002"), MEMBERSHIP_OTHER);
    decoded(sealed("3100 0000"), MEMBERSHIP_SOLICITATION);
    decoded(sealed("1301 0000 000e ff03"), MEMBERSHIP_OTHER);
}

static void each_kind_of_fault_has_its_counter(void **state)
{
    (void)state;
    assert_fault(fault_of(hex("1600 f9fd ef010101")), PROTO_IGMP_BAD_CHECKSUM);
    assert_fault(fault_of(hex("1600 f9fc ef010101 01")), PROTO_IGMP_BAD_CHECKSUM);
    assert_fault(fault_of(sealed("9900 0000 ef010101")), PROTO_IGMP_BAD_TYPE);
    assert_fault(fault_of(v1_report("0.0.0.0")), PROTO_IGMP_BAD_GROUP);
    assert_fault(fault_of(v2_report("10.0.0.1")), PROTO_IGMP_BAD_GROUP);
    assert_fault(fault_of(v2_leave("240.0.0.1")), PROTO_IGMP_BAD_GROUP);
    assert_fault(fault_of(v3_report(RECORD_ALLOW, "10.0.0.1", 1)), PROTO_IGMP_BAD_GROUP);
    assert_fault(fault_of(sealed("110a 0000 0a000001")), PROTO_IGMP_BAD_GROUP);
    assert_fault(fault_of(sealed("110a 0000 00000000 027d 0001 0a000001")), PROTO_IGMP_BAD_GROUP);
    assert_fault(fault_of(sealed("2200 0000 0000 ffff")), PROTO_IGMP_TRUNCATED);
    assert_fault(fault_of(sealed("2200 0000 0000 0001 01ff ffff ef010101")), PROTO_IGMP_TRUNCATED);
}

static void a_message_cut_anywhere_is_truncated(void **state)
{
    const char *whole[] = {
        "1600 0000 ef010101", "110a 0000 ef010101 027d 0001 0a000001",
        "2200 0000 0000 0002 0400 0000 ef010101 0101 0001 ef010102 0a000001 00000000"};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(whole); i++) {
        struct bytes bytes = sealed(whole[i]);

        assert_fault(fault_of(bytes), PROTO_OK);
        while (bytes.size-- > 0) {
            bool is_version_2_query = bytes.data[0] == 0x11 && bytes.size == 8;

            wire_seal(bytes.data, bytes.size);
            assert_fault(fault_of(bytes), is_version_2_query ? PROTO_OK : PROTO_IGMP_TRUNCATED);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(general_queries_of_each_version_match_their_figures),
        cmocka_unit_test(a_specific_query_carries_its_group_and_flag),
        cmocka_unit_test(a_version_1_query_is_general_and_allows_ten_seconds),
        cmocka_unit_test(a_version_2_query_has_no_exponent_form),
        cmocka_unit_test(a_version_3_query_gives_every_field),
        cmocka_unit_test(response_times_round_down_and_intervals_up),
        cmocka_unit_test(times_beyond_the_codes_get_the_greatest),
        cmocka_unit_test(a_very_short_response_time_does_not_read_as_version_1),
        cmocka_unit_test(older_reports_and_leaves_read_as_records),
        cmocka_unit_test(records_are_found_past_sources_and_auxiliary_data),
        cmocka_unit_test(padding_after_a_message_is_accepted),
        cmocka_unit_test(other_protocols_inside_igmp_are_not_faults),
        cmocka_unit_test(each_kind_of_fault_has_its_counter),
        cmocka_unit_test(a_message_cut_anywhere_is_truncated),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
