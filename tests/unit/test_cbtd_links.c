/* What the daemon makes of a kernel device, and of the IP header of a control packet. */
#include <linux/rtnetlink.h>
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

static enum fault fault_of(struct bytes bytes)
{
    uint8_t *copy = exact_copy(bytes.data, bytes.size);
    struct control_packet packet;
    enum fault fault = ipv4_decode(copy, bytes.size, &packet);

    free(copy);
    return fault;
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

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_kind_follows_the_flags_and_the_statement),
        cmocka_unit_test(the_source_is_the_oldest_primary_address_of_the_widest_scope),
        cmocka_unit_test(the_payload_is_what_the_ip_header_says),
        cmocka_unit_test(each_fault_of_the_ip_header_has_its_name),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
