/*
 * The CBT codec, against bytes laid out from figures 1 to 8 of RFC 2189: group 239.1.1.1, core
 * 10.0.0.1, child 10.0.1.2 and parent 10.0.1.1.
 */
#include <stdlib.h>

#include "proto/wire.h"
#include "support.h"

#define JOIN_FIELDS "2104 0000  ef010101 0a000001 0a000102"

/* The result points into a buffer that the next call reuses. */
static struct cbt_message decoded(struct bytes bytes)
{
    static struct bytes kept;
    struct cbt_message message;

    kept = bytes;
    assert_fault(wire_decode(FAMILY_IPV4, kept.data, kept.size, &message), PROTO_OK);
    return message;
}

static enum proto_counter fault_of(struct bytes bytes)
{
    uint8_t *data = exact_copy(bytes.data, bytes.size);
    struct cbt_message message;
    enum proto_counter fault = wire_decode(FAMILY_IPV4, data, bytes.size, &message);

    free(data);
    return fault;
}

static void assert_encodes_to(const struct cbt_message *message, struct bytes expected)
{
    uint8_t *out = malloc(expected.size);

    assert_int_equal(wire_size(FAMILY_IPV4, message), expected.size);
    wire_encode(FAMILY_IPV4, message, out);
    assert_memory_equal(out, expected.data, expected.size);
    free(out);
}

static void assert_both_ways(struct cbt_message message, const char *digits)
{
    struct cbt_message read = decoded(hex(digits));

    assert_encodes_to(&message, hex(digits));
    assert_int_equal(read.type, message.type);
    assert_int_equal(read.preference, message.preference);
    assert_true(addr_equal(&read.group, &message.group));
    assert_true(addr_equal(&read.core, &message.core));
    assert_true(addr_equal(&read.origin, &message.origin));
    assert_int_equal(read.options_size, 0);
    assert_int_equal(read.group_count, message.group_count);
    if (message.group_count > 0)
        assert_memory_equal(read.groups, message.groups, 4 * message.group_count);
}

static void the_checksum_is_that_of_rfc_1071(void **state)
{
    (void)state;
    assert_int_equal(internet_checksum(hex("0001 f203 f4f5 f6f7").data, 8), 0x220d);
    assert_int_equal(internet_checksum(hex("0001 f2ff").data, 3), 0x0dfe);
    assert_int_equal(internet_checksum(hex("ffff ffff 0001").data, 6), 0xfffe);
}

static void hello_matches_figure_2(void **state)
{
    (void)state;
    assert_both_ways((struct cbt_message){.type = CBT_HELLO, .preference = 255},
                     "2004 e0fa  ff000000");
    assert_both_ways((struct cbt_message){.type = CBT_HELLO}, "2004 dffb  00000000");
}

static void join_request_matches_figure_3(void **state)
{
    (void)state;
    assert_both_ways((struct cbt_message){.type = CBT_JOIN_REQUEST,
                                          .group = ip("239.1.1.1"),
                                          .core = ip("10.0.0.1"),
                                          .origin = ip("10.0.1.2")},
                     "2104 d9f5  ef010101 0a000001 0a000102 00000000");
}

static void join_ack_matches_figure_4(void **state)
{
    (void)state;
    assert_both_ways((struct cbt_message){.type = CBT_JOIN_ACK,
                                          .group = ip("239.1.1.1"),
                                          .origin = ip("10.0.1.2")},
                     "2204 e2f6  ef010101 0a000102 00000000");
}

static void quit_notification_matches_figure_5(void **state)
{
    (void)state;
    assert_both_ways((struct cbt_message){.type = CBT_QUIT_NOTIFICATION,
                                          .group = ip("239.1.1.1"),
                                          .origin = ip("10.0.1.2")},
                     "2304 e1f6  ef010101 0a000102");
}

static void echo_request_matches_figure_6(void **state)
{
    (void)state;
    assert_both_ways((struct cbt_message){.type = CBT_ECHO_REQUEST, .origin = ip("10.0.1.2")},
                     "2404 d0f9  0a000102");
}

static void echo_reply_matches_figure_7(void **state)
{
    struct bytes groups = hex("ef010101 ef010102");
    struct cbt_message reply = {
        .type = CBT_ECHO_REPLY, .origin = ip("10.0.1.1"), .groups = groups.data};

    (void)state;
    assert_both_ways(reply, "2504 cffa  0a000101");
    reply.group_count = 1;
    assert_both_ways(reply, "2504 dff7  0a000101 ef010101");
    reply.group_count = 2;
    assert_both_ways(reply, "2504 eff3  0a000101 ef010101 ef010102");
}

static void flush_tree_matches_figure_8(void **state)
{
    struct bytes groups = hex("ef010101");
    struct cbt_message flush = {.type = CBT_FLUSH_TREE, .groups = groups.data, .group_count = 1};

    (void)state;
    assert_both_ways(flush, "2604 e9f8  ef010101");
    groups = hex("00000000");
    assert_both_ways(flush, "2604 d9fb  00000000");
}

static void listed_groups_are_read_by_index(void **state)
{
    struct cbt_message flush = decoded(sealed("2604 0000  ef010101 e1020304"));
    struct addr second = wire_group_at(FAMILY_IPV4, &flush, 1);

    (void)state;
    assert_addr(&second, "225.2.3.4");
}

static void the_option_fields_may_be_absent_or_padded_to_any_length(void **state)
{
    (void)state;
    assert_int_equal(decoded(sealed("2004 0000  07")).preference, 7);
    assert_int_equal(decoded(sealed("2204 0000  ef010101 0a000102")).options_size, 0);
    assert_int_equal(decoded(sealed(JOIN_FIELDS)).options_size, 0);
    assert_int_equal(decoded(sealed(JOIN_FIELDS "00")).options_size, 0);
    assert_int_equal(decoded(sealed(JOIN_FIELDS "00000000 00000000 00")).options_size, 0);
}

static void unknown_options_are_kept_and_encoded_to_a_whole_word(void **state)
{
    struct cbt_message join = decoded(sealed(JOIN_FIELDS "0903aabbcc 0a00 0000 0000"));

    (void)state;
    assert_int_equal(join.options_size, 7);
    assert_encodes_to(&join, sealed(JOIN_FIELDS "0903aabbcc 0a00 00"));
}

static void an_option_that_fills_its_word_gets_no_padding(void **state)
{
    struct cbt_message hello = decoded(sealed("2004 0000  05 0901aa"));

    (void)state;
    assert_encodes_to(&hello, sealed("2004 0000  05 0901aa"));
}

static void one_option_of_the_greatest_length_fits_but_two_do_not(void **state)
{
    struct bytes join = hex(JOIN_FIELDS "09ff");

    (void)state;
    join.size += 255;
    wire_seal(join.data, join.size);
    assert_int_equal(decoded(join).options_size, 257);

    join.data[join.size] = 9;
    join.data[join.size + 1] = 100;
    join.size += 102;
    wire_seal(join.data, join.size);
    assert_fault(fault_of(join), PROTO_CBT_BAD_OPTION);
}

static void each_kind_of_fault_has_its_counter(void **state)
{
    static const struct {
        const char *digits;
        enum proto_counter fault;
    } cases[] = {
        {"1004 0000  ff000000", PROTO_CBT_BAD_VERSION},
        {"3004 0000  ff000000", PROTO_CBT_BAD_VERSION},
        {"2904 0000  ff000000", PROTO_CBT_BAD_TYPE},
        {"2f04 0000", PROTO_CBT_BAD_TYPE},
        {"2000 0000  ff000000", PROTO_CBT_BAD_ADDRESS_LENGTH},
        {"2010 0000  ff000000", PROTO_CBT_BAD_ADDRESS_LENGTH},
        {"2004 0000  ff 0902aa", PROTO_CBT_BAD_OPTION},
        {JOIN_FIELDS "09", PROTO_CBT_BAD_OPTION},
        {"2204 0000  ef010101 0a000102 00ff0000", PROTO_CBT_BAD_OPTION},
        {"2504 0000  0a000101 ef0101", PROTO_CBT_BAD_LIST},
        {"2604 0000  ef010101 ef", PROTO_CBT_BAD_LIST},
        {"2104 0000  00000000 0a000001 0a000102", PROTO_JOIN_WILDCARD},
        {"2104 0000  e0000005 0a000001 0a000102", PROTO_CBT_BAD_GROUP},
        {"2104 0000  e8010101 0a000001 0a000102", PROTO_CBT_BAD_GROUP},
        {"2204 0000  0a000001 0a000102", PROTO_CBT_BAD_GROUP},
        {"2304 0000  00000000 0a000102", PROTO_CBT_BAD_GROUP},
        {"2504 0000  0a000101 00000000", PROTO_CBT_BAD_GROUP},
        {"2604 0000  ef010101 0a000001", PROTO_CBT_BAD_GROUP},
        {"2104 0000  ef010101 ef010101 0a000102", PROTO_CBT_BAD_ROUTER},
        {"2104 0000  ef010101 0a000001 00000000", PROTO_CBT_BAD_ROUTER},
        {"2404 0000  7f000001", PROTO_CBT_BAD_ROUTER},
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_fault(fault_of(sealed(cases[i].digits)), cases[i].fault);
}

static void anything_short_of_the_fixed_fields_is_truncated(void **state)
{
    const char *shortest[] = {"2004 0000  ff",
                              JOIN_FIELDS,
                              "2204 0000  ef010101 0a000102",
                              "2304 0000  ef010101 0a000102",
                              "2404 0000  0a000102",
                              "2504 0000  0a000101",
                              "2604 0000  ef010101"};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(shortest); i++) {
        struct bytes bytes = sealed(shortest[i]);

        assert_fault(fault_of(bytes), PROTO_OK);
        while (bytes.size-- > 0) {
            wire_seal(bytes.data, bytes.size);
            assert_fault(fault_of(bytes), PROTO_CBT_TRUNCATED);
        }
    }
}

static void any_flipped_bit_after_the_version_fails_the_checksum(void **state)
{
    (void)state;
    for (size_t bit = 4; bit < 160; bit++) {
        struct bytes join = sealed(JOIN_FIELDS "00000000");

        join.data[bit / 8] ^= 0x80 >> bit % 8;
        assert_fault(fault_of(join), PROTO_CBT_BAD_CHECKSUM);
    }
}

static void a_mapped_address_in_a_16_byte_field_is_refused(void **state)
{
    struct cbt_message message;
    uint8_t request[20] = {0x24, 16, [14] = 0xff, 0xff, 10, 0, 1, 2};
    uint8_t flush[20] = {0x26, 16, [14] = 0xff, 0xff, 239, 1, 1, 1};

    (void)state;
    wire_seal(request, sizeof(request));
    wire_seal(flush, sizeof(flush));
    assert_fault(wire_decode(FAMILY_IPV6, request, sizeof(request), &message),
                 PROTO_CBT_BAD_ADDRESS_LENGTH);
    assert_fault(wire_decode(FAMILY_IPV6, flush, sizeof(flush), &message), PROTO_CBT_BAD_GROUP);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_checksum_is_that_of_rfc_1071),
        cmocka_unit_test(hello_matches_figure_2),
        cmocka_unit_test(a_mapped_address_in_a_16_byte_field_is_refused),
        cmocka_unit_test(join_request_matches_figure_3),
        cmocka_unit_test(join_ack_matches_figure_4),
        cmocka_unit_test(quit_notification_matches_figure_5),
        cmocka_unit_test(echo_request_matches_figure_6),
        cmocka_unit_test(echo_reply_matches_figure_7),
        cmocka_unit_test(flush_tree_matches_figure_8),
        cmocka_unit_test(listed_groups_are_read_by_index),
        cmocka_unit_test(the_option_fields_may_be_absent_or_padded_to_any_length),
        cmocka_unit_test(unknown_options_are_kept_and_encoded_to_a_whole_word),
        cmocka_unit_test(an_option_that_fills_its_word_gets_no_padding),
        cmocka_unit_test(one_option_of_the_greatest_length_fits_but_two_do_not),
        cmocka_unit_test(each_kind_of_fault_has_its_counter),
        cmocka_unit_test(anything_short_of_the_fixed_fields_is_truncated),
        cmocka_unit_test(any_flipped_bit_after_the_version_fails_the_checksum),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
