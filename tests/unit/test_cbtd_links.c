/* What the daemon makes of a kernel device, and of the IP header of a control packet. */
#include <linux/rtnetlink.h>
#include <netinet/in.h>
#include <stdlib.h>

#include "cbtd/daemon.h"
#include "linux/ip_decode.h"
#include "support.h"

static struct device_address address(const char *local, const char *on_link, uint8_t scope)
{
    return (struct device_address){.local = ip(local), .on_link = network(on_link), .scope = scope};
}

static void the_kind_follows_the_flags_and_the_statement(void **state)
{
    static const struct {
        unsigned flags;
        bool configured;
        enum link_kind kind;
    } cases[] = {
        {IFF_MULTICAST | IFF_BROADCAST, false, LINK_BROADCAST},
        {IFF_MULTICAST | IFF_BROADCAST, true, LINK_POINT_TO_POINT},
        {IFF_MULTICAST | IFF_POINTOPOINT, false, LINK_POINT_TO_POINT},
        {IFF_POINTOPOINT, true, LINK_NON_MULTICAST},
        {IFF_BROADCAST, false, LINK_NON_MULTICAST},
    };
    struct device_address peer = address("10.0.0.1", "10.9.9.9/32", RT_SCOPE_UNIVERSE);
    struct link_config config;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct device device = {.flags = cases[i].flags, .addresses = &peer, .address_count = 1};
        struct interface_config statement = {.point_to_point = cases[i].configured};

        assert_true(link_describe(&device, &statement, FAMILY_IPV4, &config));
        assert_int_equal(config.kind, cases[i].kind);
        assert_addr(&config.peer, "10.9.9.9");
        assert_string_equal(prefix_text(&config.on_link[0]).text, "10.9.9.9/32");
    }
}

static void the_source_is_the_oldest_primary_address_of_the_widest_scope(void **state)
{
    struct device_address addresses[] = {
        address("10.5.0.1", "10.5.0.1/32", RT_SCOPE_HOST),
        address("169.254.0.1", "169.254.0.1/16", RT_SCOPE_LINK),
        address("10.0.0.7", "10.0.0.7/24", RT_SCOPE_UNIVERSE),
        address("10.0.0.9", "10.0.0.9/24", RT_SCOPE_UNIVERSE),
        address("10.0.1.1", "10.0.1.1/24", RT_SCOPE_UNIVERSE),
    };
    struct device device = {.addresses = addresses, .address_count = COUNT_OF(addresses)};
    struct interface_config statement = {0};
    struct link_config config;

    (void)state;
    addresses[2].secondary = true;
    assert_true(link_describe(&device, &statement, FAMILY_IPV4, &config));
    assert_addr(&config.address, "10.0.0.9");
    assert_addr(&config.peer, "0.0.0.0");
    assert_int_equal(config.on_link_count, 3);
    device.address_count = 1;
    assert_false(link_describe(&device, &statement, FAMILY_IPV4, &config));
}

static void assert_source(const struct device *device, const char *expected)
{
    struct interface_config statement = {0};
    struct link_config config;

    assert_string_equal(link_describe(device, &statement, FAMILY_IPV6, &config)
                            ? addr_text(&config.address).text
                            : link_address_problem(device, FAMILY_IPV6),
                        expected);
}

static void ipv6_speaks_from_its_oldest_sound_link_local_address(void **state)
{
    struct device_address addresses[] = {
        address("2001:db8::1", "2001:db8::1/64", RT_SCOPE_UNIVERSE),
        address("fe80::2", "fe80::2/64", RT_SCOPE_LINK),
        address("fe80::1", "fe80::1/64", RT_SCOPE_LINK),
    };
    struct device device = {.flags = IFF_BROADCAST | IFF_MULTICAST,
                            .mtu = 1280,
                            .addresses = addresses,
                            .address_count = COUNT_OF(addresses)};
    struct interface_config statement = {0};
    struct link_config config;

    (void)state;
    assert_true(link_describe(&device, &statement, FAMILY_IPV6, &config));
    assert_int_equal(config.on_link_count, 1);
    assert_string_equal(prefix_text(&config.on_link[0]).text, "2001:db8::/64");
    assert_source(&device, "fe80::1");
    addresses[2].created = 1;
    assert_source(&device, "fe80::2");
    addresses[1].deprecated = true;
    assert_source(&device, "fe80::1");
    addresses[2].tentative = true;
    assert_source(&device, "fe80::2");
    addresses[1].tentative = addresses[1].duplicate = true;
    assert_source(&device, "tentative");
    device.address_count = 2;
    assert_source(&device, "duplicate-address");
    device.address_count = 1;
    assert_source(&device, "no-link-local");
    device.mtu = 1279;
    assert_source(&device, "mtu-too-small");
}

static void a_tunnel_uses_a_global_address_only_if_it_has_no_other(void **state)
{
    struct device_address addresses[] = {
        address("2001:db8::1", "2001:db8::1/64", RT_SCOPE_UNIVERSE),
        address("2001:db8::5", "2001:db8::9/128", RT_SCOPE_UNIVERSE),
        address("fe80::1", "fe80::1/64", RT_SCOPE_LINK),
    };
    struct device device = {
        .flags = IFF_POINTOPOINT, .mtu = 1400, .addresses = addresses, .address_count = 2};
    struct interface_config statement = {0};
    struct link_config config;

    (void)state;
    addresses[0].secondary = true;
    assert_source(&device, "2001:db8::5");
    device.address_count = 3;
    assert_true(link_describe(&device, &statement, FAMILY_IPV6, &config));
    assert_addr(&config.address, "fe80::1");
    assert_addr(&config.peer, "2001:db8::9");
    addresses[2].tentative = true;
    assert_source(&device, "tentative");
}

/* With Router Alert, four bytes of payload and two of a frame's padding. */
static struct bytes packet_with(size_t offset, uint8_t value)
{
    struct bytes bytes = hex("46c0001c 00004000 01020000 0a000002 e0000016 94040000 aabbccdd 0000");

    bytes.data[offset] = value;

    uint16_t checksum = internet_checksum(bytes.data, 24);

    bytes.data[10] = checksum >> 8;
    bytes.data[11] = checksum & 0xff;
    return bytes;
}

static enum fault fault_by(typeof(ipv4_decode) *decode, struct bytes bytes)
{
    uint8_t *copy = exact_copy(bytes.data, bytes.size);
    struct control_packet packet;
    enum fault fault = decode(copy, bytes.size, &packet);

    free(copy);
    return fault;
}

static enum fault fault_of(struct bytes bytes)
{
    return fault_by(ipv4_decode, bytes);
}

static void the_payload_is_what_the_ip_header_says(void **state)
{
    struct bytes igmp = packet_with(9, 2), cbt = packet_with(9, CBT_IP_PROTOCOL);
    struct control_packet packet;

    (void)state;
    assert_int_equal(ipv4_decode(igmp.data, igmp.size, &packet), FAULT_NONE);
    assert_int_equal(packet.protocol, CONTROL_MEMBERSHIP);
    assert_addr(&packet.source, "10.0.0.2");
    assert_addr(&packet.destination, "224.0.0.22");
    assert_int_equal(packet.size, 4);
    assert_memory_equal(packet.data, "\xaa\xbb\xcc\xdd", 4);
    assert_int_equal(ipv4_decode(cbt.data, cbt.size, &packet), FAULT_NONE);
    assert_int_equal(packet.protocol, CONTROL_CBT);
}

static void each_fault_of_the_ip_header_has_its_name(void **state)
{
    struct bytes bytes = packet_with(9, 2);

    (void)state;
    assert_int_equal(fault_of(packet_with(0, 0x66)), FAULT_IP_BAD_HEADER);
    assert_int_equal(fault_of(packet_with(0, 0x44)), FAULT_IP_BAD_HEADER);
    assert_int_equal(fault_of(packet_with(0, 0x4f)), FAULT_IP_BAD_HEADER);
    assert_int_equal(fault_of(packet_with(3, 31)), FAULT_IP_TRUNCATED);
    assert_int_equal(fault_of(packet_with(6, 0x20)), FAULT_IP_FRAGMENT);
    assert_int_equal(fault_of(packet_with(7, 1)), FAULT_IP_FRAGMENT);
    bytes.data[22] ^= 1;
    assert_int_equal(fault_of(bytes), FAULT_IP_BAD_CHECKSUM);
    for (bytes.size = 1; bytes.size < 28; bytes.size++)
        assert_int_equal(fault_of(bytes), FAULT_IP_TRUNCATED);
}

/* A router solicitation (RFC 4286) made into `type`, behind Pad1, Router Alert and Pad1. */
static struct bytes ipv6_with(uint8_t type, size_t offset, uint8_t value)
{
    struct bytes bytes = hex("60000000 000c0001 fe800000 00000000 00000000 00000001"
                             "ff020000 00000000 00000000 00000002 3a000005 02000000 98006a3a 0000");

    bytes.data[48] = type;
    bytes.data[50] += 0x98 - type;
    bytes.data[offset] = value;
    return bytes;
}

static void ipv6_headers_are_walked_and_each_fault_has_its_name(void **state)
{
    static const struct {
        uint8_t type, offset, value;
        enum fault fault;
    } cases[] = {
        {130, 7, 1, FAULT_NONE},
        {130, 0, 0x40, FAULT_IP_BAD_HEADER},
        {130, 5, 15, FAULT_IP_TRUNCATED},
        {130, 5, 8, FAULT_IP_TRUNCATED},
        {130, 5, 7, FAULT_IP_TRUNCATED},
        {130, 41, 1, FAULT_IP_TRUNCATED},
        {130, 40, IPPROTO_HOPOPTS, FAULT_IP_BAD_HEADER},
        {130, 40, IPPROTO_UDP, FAULT_IP_BAD_HEADER},
        {130, 40, IPPROTO_FRAGMENT, FAULT_IP_FRAGMENT},
        {130, 6, IPPROTO_ROUTING, FAULT_IP_NOT_FOR_US},
        {130, 23, 2, FAULT_ICMPV6_BAD_CHECKSUM},
        {130, 39, 1, FAULT_ICMPV6_BAD_CHECKSUM},
        {130, 46, 1, FAULT_MLD_NO_ROUTER_ALERT},
        {143, 6, IPPROTO_DSTOPTS, FAULT_MLD_NO_ROUTER_ALERT},
        {152, 6, IPPROTO_DSTOPTS, FAULT_NONE},
    };
    struct bytes bytes = ipv6_with(130, 40, CBT_IP_PROTOCOL);
    struct addr mapped = ip("10.0.0.1");
    struct control_packet packet;

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_int_equal(
            fault_by(ipv6_decode, ipv6_with(cases[i].type, cases[i].offset, cases[i].value)),
            cases[i].fault);
    assert_int_equal(ipv6_decode(bytes.data, bytes.size, &packet), FAULT_NONE);
    assert_int_equal(packet.protocol, CONTROL_CBT);
    assert_addr(&packet.source, "fe80::1");
    assert_ptr_equal(packet.data, bytes.data + 48);
    assert_int_equal(packet.size, 4);
    memcpy(bytes.data + 8, &mapped, sizeof(mapped));
    assert_int_equal(fault_by(ipv6_decode, bytes), FAULT_IP_BAD_HEADER);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_kind_follows_the_flags_and_the_statement),
        cmocka_unit_test(the_source_is_the_oldest_primary_address_of_the_widest_scope),
        cmocka_unit_test(ipv6_speaks_from_its_oldest_sound_link_local_address),
        cmocka_unit_test(a_tunnel_uses_a_global_address_only_if_it_has_no_other),
        cmocka_unit_test(ipv6_headers_are_walked_and_each_fault_has_its_name),
        cmocka_unit_test(the_payload_is_what_the_ip_header_says),
        cmocka_unit_test(each_fault_of_the_ip_header_has_its_name),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
