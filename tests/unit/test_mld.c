/* MLD: its bytes (RFC 2710, RFC 3810, RFC 4286), and where its rules are not IGMP's. */
#include <stdlib.h>

#include "membership_fixture.h"

#define G "ff0e::1234"
#define G_HEX " ff0e0000 00000000 00000000 00001234"
#define ANY_HEX " 00000000 00000000 00000000 00000000"
#define SOURCE_HEX " 20010db8 00000000 00000000 00000001"
#define MAPPED_HEX " 00000000 00000000 0000ffff ef010101"
#define LISTENER "fe80::100"

#define MLD_TEST(name) cmocka_unit_test_setup_teardown(name, mld_setup, membership_teardown)

static enum proto_counter verdict_on(const uint8_t *data, size_t size)
{
    uint8_t *copy = exact_copy(data, size);
    struct membership_message message;
    enum proto_counter fault = mld_codec.decode(copy, size, &message);

    free(copy);
    return fault;
}

static void assert_verdict(const char *digits, enum proto_counter expected)
{
    struct bytes bytes = hex(digits);

    assert_fault(verdict_on(bytes.data, bytes.size), expected);
}

static struct membership_message decoded(const char *digits, enum membership_message_kind kind)
{
    static struct bytes bytes;
    struct membership_message message;

    bytes = hex(digits);
    assert_fault(mld_codec.decode(bytes.data, bytes.size, &message), PROTO_OK);
    assert_int_equal(message.kind, kind);
    return message;
}

static void assert_encoded(struct query query, const char *digits)
{
    struct bytes expected = hex(digits);
    uint8_t out[QUERY_MAX_SIZE];

    assert_int_equal(mld_codec.encode_query(&query, out), expected.size);
    assert_memory_equal(out, expected.data, expected.size);
}

static void assert_next_record(struct report *report, unsigned type, unsigned source_count)
{
    struct record record;

    assert_true(report_next_record(report, &record));
    assert_int_equal(record.type, type);
    assert_addr(&record.group, G);
    assert_int_equal(record.source_count, source_count);
}

static void queries_are_encoded_with_a_zero_checksum(void **state)
{
    struct query specific = query_of(DIALECT_SOURCES, G);

    (void)state;
    assert_encoded(query_of(DIALECT_SOURCES, "::"), "8200 0000 2710 0000" ANY_HEX " 027d 0000");
    assert_encoded(query_of(DIALECT_GROUPS, G), "8200 0000 03e8 0000" G_HEX);
    specific.suppress = true;
    specific.interval = 130 * SECOND; /* up to 17 << 3 */
    assert_encoded(specific, "8200 0000 03e8 0000" G_HEX " 0a81 0000");
}

static void long_response_times_are_rounded_down(void **state)
{
    static const struct {
        usec_t milliseconds;
        unsigned v1_code, v2_code;
    } cases[] = {{32767, 0x7fff, 0x7fff},   {32768, 0x8000, 0x8000},  {32783, 0x800f, 0x8001},
                 {65536, 0xffff, 0x9000},   {100000, 0xffff, 0x986a}, {8387584, 0xffff, 0xffff},
                 {99999999, 0xffff, 0xffff}};
    uint8_t out[QUERY_MAX_SIZE];

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct query query = {DIALECT_GROUPS, .max_response = cases[i].milliseconds * MILLISECOND};

        mld_codec.encode_query(&query, out);
        assert_int_equal(out[4] << 8 | out[5], cases[i].v1_code);
        query.dialect = DIALECT_SOURCES;
        mld_codec.encode_query(&query, out);
        assert_int_equal(out[4] << 8 | out[5], cases[i].v2_code);
    }
}

static void the_length_of_a_query_gives_its_version(void **state)
{
    struct query v1 = decoded("8200 abcd 986a 0000" G_HEX, MEMBERSHIP_QUERY).query;
    struct query v2 =
        decoded("8200 abcd 986a 0000" G_HEX " 0b81 0001" SOURCE_HEX " 0000", MEMBERSHIP_QUERY)
            .query;

    (void)state;
    assert_int_equal(v1.dialect, DIALECT_GROUPS);
    assert_int_equal(v1.max_response, 39018 * MILLISECOND);
    assert_int_equal(v2.dialect, DIALECT_SOURCES);
    assert_int_equal(v2.max_response, 100 * SECOND);
    assert_addr(&v2.group, G);
    assert_true(v2.suppress);
    assert_int_equal(v2.robustness, 3);
    assert_int_equal(v2.interval, 136 * SECOND);
    assert_int_equal(v2.source_count, 1);
    assert_verdict("8200 0000 2710 0000" ANY_HEX " 027d", PROTO_MLD_TRUNCATED);
}

static void records_are_found_past_sources_and_auxiliary_data(void **state)
{
    struct bytes bytes = hex("8f00 0000 0000 0002  0501 0002" G_HEX SOURCE_HEX SOURCE_HEX
                             " aabbccdd  0400 0000" G_HEX);
    struct membership_message message;
    struct record record;

    (void)state;
    assert_fault(mld_codec.decode(bytes.data, bytes.size, &message), PROTO_OK);
    assert_next_record(&message.report, RECORD_ALLOW, 2);
    assert_next_record(&message.report, RECORD_TO_EXCLUDE, 0);
    assert_false(report_next_record(&message.report, &record));
    for (size_t size = 1; size < bytes.size; size++)
        assert_fault(verdict_on(bytes.data, size), PROTO_MLD_TRUNCATED);
}

static void version_1_reports_read_as_records(void **state)
{
    struct report report = decoded("8300 0000 0000 0000" G_HEX, MEMBERSHIP_REPORT).report;

    (void)state;
    assert_next_record(&report, RECORD_IS_EXCLUDE, 0);
    report = decoded("8400 0000 0000 0000" G_HEX " 00", MEMBERSHIP_REPORT).report;
    assert_next_record(&report, RECORD_TO_INCLUDE, 0);
    assert_verdict("8300 0000 0000 0000 ff0e0000", PROTO_MLD_TRUNCATED);
}

static void only_ipv6_groups_are_groups(void **state)
{
    (void)state;
    assert_verdict("8300 0000 0000 0000" SOURCE_HEX, PROTO_MLD_BAD_GROUP);
    assert_verdict("8300 0000 0000 0000" MAPPED_HEX, PROTO_MLD_BAD_GROUP);
    assert_verdict("8f00 0000 0000 0001 0400 0000" MAPPED_HEX, PROTO_MLD_BAD_GROUP);
    assert_verdict("8200 0000 2710 0000 00000000 00000000 0000ffff 00000000", PROTO_MLD_BAD_GROUP);
    assert_verdict("8200 0000 2710 0000" ANY_HEX " 027d 0001" SOURCE_HEX, PROTO_MLD_BAD_GROUP);
}

static void router_discovery_has_types_of_its_own(void **state)
{
    uint8_t out[ROUTER_NOTICE_SIZE];

    (void)state;
    mld_codec.encode_notice(&(struct router_notice){false, 20, 125, 2}, out);
    assert_memory_equal(out, hex("9714 0000 007d 0002").data, sizeof(out));
    mld_codec.encode_notice(&(struct router_notice){.is_termination = true}, out);
    assert_memory_equal(out, hex("9900 0000 0000 0000").data, sizeof(out));
    assert_addr(&mld_codec.all_snoopers, "ff02::6a");
    decoded("9800 0000", MEMBERSHIP_SOLICITATION);
    decoded("8700 0000 0000 0000" SOURCE_HEX, MEMBERSHIP_OTHER);
}

/* The fixture checks that the source is link-local, whatever the group's scope. */
static void a_leave_is_checked_with_queries_to_the_group(void **state)
{
    (void)state;
    configure_link();
    expect_lines(&lan.queries, "ff02::1 v2 :: 10000ms qrv 2 qqi 125");
    hear(LISTENER, v3_report(RECORD_TO_EXCLUDE, G, 0));
    assert_int_equal(status_of(G).version, 2);
    hear(LISTENER, v3_report(RECORD_TO_INCLUDE, G, 0));
    assert_leaves_after(G, 2 * SECOND);
    expect_lines(&lan.queries, G " v2 " G " 1000ms qrv 2 qqi 125",
                 G " v2 " G " 1000ms qrv 2 qqi 125");
}

static void version_1_listeners_join_and_leave(void **state)
{
    (void)state;
    start_settled();
    hear(LISTENER, v2_report(G));
    assert_int_equal(status_of(G).version, 1);
    hear(LISTENER, v2_leave(G));
    assert_leaves_after(G, 2 * SECOND);
}

static void a_version_1_router_makes_the_queries_version_1_for_a_while(void **state)
{
    (void)state;
    start_settled();
    hear_general_query("fe80::9", DIALECT_GROUPS);
    pass_time(250 * SECOND);
    expect_lines(&lan.queries, "ff02::1 v1 :: 10000ms", "ff02::1 v1 :: 10000ms");
    pass_time(125 * SECOND);
    expect_lines(&lan.queries, "ff02::1 v2 :: 10000ms qrv 2 qqi 125");
}

static void the_lowest_address_queries_until_it_falls_silent(void **state)
{
    (void)state;
    start_settled();
    hear_general_query("fe80::2", DIALECT_SOURCES);
    pass_time(255 * SECOND - 1);
    expect_no_lines(&lan.queries);
    pass_time(1);
    expect_lines(&lan.queries, "ff02::1 v2 :: 10000ms qrv 2 qqi 125");
    expect_lines(&lan.events, "querier_changed fe80::2", "querier_changed fe80::5");
}

static void only_link_local_neighbours_are_heard(void **state)
{
    (void)state;
    start_settled();
    hear_general_query("2001:db8::2", DIALECT_SOURCES);
    hear_general_query("::", DIALECT_SOURCES);
    hear("2001:db8::100", v2_report(G));
    assert_int_equal(lan.env.counters[PROTO_MLD_BAD_SOURCE], 3);
    lan.ttl = 2;
    hear_general_query("fe80::2", DIALECT_SOURCES);
    hear(LISTENER, v2_report(G));
    assert_int_equal(lan.env.counters[PROTO_MLD_BAD_HOP_LIMIT], 2);
    assert_true(membership_querier(lan.membership, LAN).is_querier);
    expect_no_lines(&lan.changes);
}

static void a_report_from_no_address_is_passed_over_quietly(void **state)
{
    (void)state;
    start_settled();
    hear("::", v3_report(RECORD_TO_EXCLUDE, G, 0));
    expect_no_lines(&lan.changes);
    expect_no_lines(&lan.events);
}

static void a_tunnel_without_link_local_addresses_uses_its_global_ones(void **state)
{
    (void)state;
    lan.config.kind = LINK_POINT_TO_POINT;
    lan.config.address = ip("2001:db8::5");
    start_settled();
    hear("2001:db8:1::100", v2_report(G));
    assert_int_equal(lan.env.counters[PROTO_MLD_BAD_SOURCE], 1);
    hear("2001:db8::100", v2_report(G));
    expect_lines(&lan.changes, "+" G);
}

static void narrow_scopes_and_source_specific_groups_are_not_tracked(void **state)
{
    static const char *const groups[] = {"ff01::5", "ff12::5", "ff35::8000:1", "ff03::5",
                                         "ff35:40:2001:db8::5"};

    (void)state;
    start_settled();
    for (size_t i = 0; i < COUNT_OF(groups); i++)
        hear(LISTENER, v3_report(RECORD_ALLOW, groups[i], 1));
    expect_lines(&lan.changes, "+ff03::5", "+ff35:40:2001:db8::5");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        MLD_TEST(queries_are_encoded_with_a_zero_checksum),
        MLD_TEST(long_response_times_are_rounded_down),
        MLD_TEST(the_length_of_a_query_gives_its_version),
        MLD_TEST(records_are_found_past_sources_and_auxiliary_data),
        MLD_TEST(version_1_reports_read_as_records),
        MLD_TEST(only_ipv6_groups_are_groups),
        MLD_TEST(router_discovery_has_types_of_its_own),
        MLD_TEST(a_leave_is_checked_with_queries_to_the_group),
        MLD_TEST(version_1_listeners_join_and_leave),
        MLD_TEST(a_version_1_router_makes_the_queries_version_1_for_a_while),
        MLD_TEST(the_lowest_address_queries_until_it_falls_silent),
        MLD_TEST(only_link_local_neighbours_are_heard),
        MLD_TEST(a_report_from_no_address_is_passed_over_quietly),
        MLD_TEST(a_tunnel_without_link_local_addresses_uses_its_global_ones),
        MLD_TEST(narrow_scopes_and_source_specific_groups_are_not_tracked),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
