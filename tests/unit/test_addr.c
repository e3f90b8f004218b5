/* Addresses and prefixes of both families. */
#include "support.h"

static bool holds(bool (*predicate)(const struct addr *), const char *text)
{
    struct addr addr = ip(text);

    return predicate(&addr);
}

static bool contains(const char *prefix_as_text, const char *address)
{
    struct prefix prefix = network(prefix_as_text);
    struct addr addr = ip(address);

    return prefix_contains(&prefix, &addr);
}

static void addresses_keep_their_family_text_and_wire_form(void **state)
{
    struct addr v4 = ip("192.0.2.1");
    struct addr v6 = ip("2001:DB8:0::1");
    struct addr from_number = addr_ipv4(0xc0000201);

    (void)state;
    assert_int_equal(addr_family(&v4), FAMILY_IPV4);
    assert_int_equal(addr_family(&v6), FAMILY_IPV6);
    assert_addr(&v4, "192.0.2.1");
    assert_addr(&v6, "2001:db8::1");
    assert_memory_equal(addr_wire(&v4), hex("c0000201").data, 4);
    assert_memory_equal(addr_wire(&v6), hex("20010db8 00000000 00000000 00000001").data, 16);
    assert_true(addr_equal(&v4, &from_number));
}

static void text_that_is_not_exactly_an_address_is_refused(void **state)
{
    const char *wrong[] = {"",           "10.0.0", "10.0.0.256", "10.0.0.1 ",      "010.0.0.1",
                           "10.0.0.1/8", "eth0",   "1::2::3",    "::ffff:10.0.0.1"};
    struct addr addr;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        assert_false(addr_parse(wrong[i], &addr));
}

static void addresses_order_as_numbers(void **state)
{
    struct addr low = ip("10.0.0.255");
    struct addr high = ip("10.0.1.0");

    (void)state;
    assert_true(addr_compare(&low, &high) < 0);
    assert_true(addr_compare(&high, &low) > 0);
    assert_int_equal(addr_compare(&low, &low), 0);
}

static void each_family_has_its_unspecified_address(void **state)
{
    (void)state;
    assert_true(holds(addr_is_any, "0.0.0.0"));
    assert_true(holds(addr_is_any, "::"));
    assert_false(holds(addr_is_any, "0.0.0.1"));
    assert_false(holds(addr_is_any, "::1"));
}

static void only_unicast_addresses_can_name_a_router(void **state)
{
    const char *unicast[] = {"1.0.0.1", "126.0.0.1", "223.255.255.254", "fe80::1", "2001:db8::1"};
    const char *other[] = {"0.0.0.0",         "127.0.0.1", "224.0.0.1", "240.0.0.1",
                           "255.255.255.255", "::",        "::1",       "ff02::1"};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(unicast); i++)
        assert_true(holds(addr_is_unicast, unicast[i]));
    for (size_t i = 0; i < COUNT_OF(other); i++)
        assert_false(holds(addr_is_unicast, other[i]));
}

static void link_local_and_source_specific_groups_are_not_routable(void **state)
{
    const char *routable[] = {"224.0.1.0",       "231.255.255.255", "233.0.0.0",
                              "239.255.255.255", "ff05::3",         "ff3e:40:2001:db8::1"};
    const char *unroutable[] = {"224.0.0.0", "224.0.0.255", "232.0.0.0",    "232.255.255.255",
                                "ff01::1",   "ff02::1",     "ff3e::8000:1", "ff05::2"};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(routable); i++)
        assert_true(holds(addr_is_routable_group, routable[i]));
    for (size_t i = 0; i < COUNT_OF(unroutable); i++) {
        assert_true(holds(addr_is_multicast, unroutable[i]));
        assert_false(holds(addr_is_routable_group, unroutable[i]));
    }
    assert_false(holds(addr_is_routable_group, "223.255.255.255"));
    assert_false(holds(addr_is_routable_group, "240.0.0.0"));
}

static void a_prefix_holds_exactly_its_range(void **state)
{
    (void)state;
    assert_true(contains("10.0.0.128/25", "10.0.0.128"));
    assert_true(contains("10.0.0.128/25", "10.0.0.255"));
    assert_false(contains("10.0.0.128/25", "10.0.0.127"));
    assert_false(contains("10.0.0.128/25", "10.0.1.128"));
    assert_true(contains("10.0.0.77/24", "10.0.0.1"));
    assert_true(contains("10.0.0.1", "10.0.0.1"));
    assert_false(contains("10.0.0.1", "10.0.0.0"));
    assert_true(contains("0.0.0.0/0", "255.255.255.255"));
    assert_true(contains("2001:db8::/127", "2001:db8::1"));
    assert_false(contains("2001:db8::/127", "2001:db8::2"));
}

static void a_prefix_never_holds_the_other_family(void **state)
{
    (void)state;
    assert_false(contains("::/0", "10.0.0.1"));
    assert_false(contains("0.0.0.0/0", "::1"));
}

static void the_prefix_of_an_address_has_no_host_bits(void **state)
{
    struct addr addr = ip("239.255.255.255");
    struct prefix all = prefix_all_groups(FAMILY_IPV4);
    struct prefix four = prefix_of(&addr, 4);
    struct prefix long_one = prefix_of(&addr, 31);

    (void)state;
    assert_string_equal(prefix_text(&four).text, "224.0.0.0/4");
    assert_string_equal(prefix_text(&long_one).text, "239.255.255.254/31");
    assert_true(prefix_equal(&four, &all));
    assert_false(prefix_equal(&long_one, &all));
}

static void text_that_is_not_exactly_a_prefix_is_refused(void **state)
{
    const char *wrong[] = {"/8",
                           "10.0.0.0/",
                           "10.0.0.0/33",
                           "10.0.0.0/-1",
                           "10.0.0.0/+8",
                           "10.0.0.0/8x",
                           "10.0.0.0/264",
                           "::/129",
                           "10.0.0.0/18446744073709551624",
                           "1111:2222:3333:4444:5555:6666:7777:8888:9999:aaaa/8"};
    struct prefix prefix;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        assert_false(prefix_parse(wrong[i], &prefix));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(addresses_keep_their_family_text_and_wire_form),
        cmocka_unit_test(text_that_is_not_exactly_an_address_is_refused),
        cmocka_unit_test(addresses_order_as_numbers),
        cmocka_unit_test(each_family_has_its_unspecified_address),
        cmocka_unit_test(only_unicast_addresses_can_name_a_router),
        cmocka_unit_test(link_local_and_source_specific_groups_are_not_routable),
        cmocka_unit_test(a_prefix_holds_exactly_its_range),
        cmocka_unit_test(a_prefix_never_holds_the_other_family),
        cmocka_unit_test(the_prefix_of_an_address_has_no_host_bits),
        cmocka_unit_test(text_that_is_not_exactly_a_prefix_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
