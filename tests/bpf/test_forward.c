/* Native forwarding, each reason for refusing it, and what must be left alone. */
#include "rig.h"

#include <arpa/inet.h>
#include <unistd.h>

static void expect_in(link_id link, uint64_t packets, uint64_t by_xdp)
{
    assert_int_equal(link_counters(link).in.packets, packets);
    assert_int_equal(link_counters(link).in_by_xdp, rig.mode == DATAPATH_XDP ? by_xdp : 0);
}

TEST(one_output_is_a_redirect)
{
    SET_TREE(.tree = LINK(0) | LINK(2));
    /* The identification takes the header checksum through its wrap. */
    for (unsigned id = 0; id <= BY_FAMILY(UINT16_MAX, 0); id += 255) {
        struct frame frame = PACKET(.ttl = 2);

        if (tested_family == FAMILY_IPV4)
            ip_of(&frame)->id = htons(id);
        fix_checksum(&frame);

        struct frame expected = forwarded(frame, 2);

        if (rig.mode == DATAPATH_XDP)
            assert_int_equal(run_xdp(&frame), XDP_REDIRECT);
        else
            assert_int_equal(run_tc(&frame), TC_ACT_REDIRECT);
        assert_same_frame(frame, expected);
    }
}

TEST(every_tree_is_flooded_from_each_of_its_links)
{
    for (unsigned tree = 1; tree <= ALL_LINKS; tree++) {
        SET_TREE(.tree = tree);
        for (link_id link = 0; link < LINKS; link++)
            if (tree & LINK(link) && tree != LINK(link))
                expect_copies(link, PACKET(.source = "192.0.2.1"), tree & ~LINK(link));
    }
    for (link_id link = 0; link < LINKS; link++)
        expect_in(link, 7, 7);
}

TEST(traffic_is_counted_by_link_and_group)
{
    struct addr group = address(GROUP);
    struct datapath_traffic traffic;

    SET_TREE(.tree = LINK(0) | LINK(1));
    expect_copies(0, PACKET(.payload_size = 100), LINK(1));
    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(2));
    expect_copies(0, PACKET(.payload_size = 10, .padding = 16), LINK(1) | LINK(2));
    OK(datapath_group_counters(rig.datapath, &group, &traffic));
    assert_int_equal(traffic.packets, 2);
    assert_int_equal(traffic.bytes, 110 + 2 * IP_HEADER);
    expect_in(0, 2, 2);
    assert_int_equal(link_counters(0).in.bytes, 110 + 2 * IP_HEADER);
    assert_int_equal(link_counters(0).out.packets, 0);
    EVENTUALLY(link_counters(1).out.packets == 2);
    assert_int_equal(link_counters(1).out.bytes, 110 + 2 * IP_HEADER);
    assert_int_equal(link_counters(2).out.bytes, 10 + IP_HEADER);

    OK(datapath_set_group(rig.datapath, &group, NULL));
    assert_int_equal(datapath_group_counters(rig.datapath, &group, &traffic), -ENOENT);
    SET_TREE(.tree = LINK(0) | LINK(1));
    OK(datapath_group_counters(rig.datapath, &group, &traffic));
    assert_int_equal(traffic.packets, 0);
}

static bool holds_shortcut(const struct addr *group)
{
    uint32_t place = shortcut_place(group);

    if (tested_family == FAMILY_IPV4)
        return memcmp(&rig.datapath->shortcuts_ipv4[place].claim.group, addr_wire(group), 4) == 0;
    return rig.datapath->shortcuts_ipv6[place].claim.interface_set != CBT_EMPTY_SET &&
           memcmp(&rig.datapath->shortcuts_ipv6[place].group, group, sizeof(*group)) == 0;
}

/* The two groups differ by bits that cancel in cbt_shortcut_place(). */
TEST(groups_that_want_the_same_shortcut_keep_their_own_trees)
{
    const char *const names[] = {"239.8.0.0", BY_FAMILY("239.10.0.1", "239.10.0.2")};
    const struct addr first = address(names[0]), second = address(names[1]);
    struct datapath_traffic traffic;

    assert_int_equal(shortcut_place(&second), shortcut_place(&first));
    set_tree_of(names[0], (struct tree_spec){.tree = LINK(0) | LINK(1)});
    set_tree_of(names[1], (struct tree_spec){.tree = LINK(0) | LINK(2)});
    assert_true(holds_shortcut(&first));
    expect_copies(0, PACKET(.destination = names[0]), LINK(1));
    expect_copies(0, PACKET(.destination = names[1]), LINK(2));

    OK(datapath_set_group(rig.datapath, &first, NULL));
    expect_dropped(PACKET(.destination = names[0]), CBT_COUNT_DROP_NOT_DR);
    expect_copies(0, PACKET(.destination = names[1]), LINK(2));
    EVENTUALLY((set_tree_of(names[1], (struct tree_spec){.tree = LINK(0) | LINK(3)}),
                holds_shortcut(&second)));
    expect_copies(0, PACKET(.destination = names[1]), LINK(3));
    OK(datapath_group_counters(rig.datapath, &second, &traffic));
    assert_int_equal(traffic.packets, 3);

    OK(datapath_set_group(rig.datapath, &second, NULL));
    expect_dropped(PACKET(.destination = names[1]), CBT_COUNT_DROP_NOT_DR);
}

TEST(options_fragments_and_full_frames_are_forwarded)
{
    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(3));
    expect_copies(0, PACKET(.option_bytes = BY_FAMILY(4, 8)), LINK(1) | LINK(3));
    expect_copies(0, PACKET(.option_bytes = 40), LINK(1) | LINK(3));
    expect_copies(0, PACKET(.fragment = IP_MF), LINK(1) | LINK(3));
    expect_copies(0, PACKET(.fragment = 100, .payload_size = 1), LINK(1) | LINK(3));
    expect_copies(0, PACKET(.payload_size = MTU - IP_HEADER), LINK(1) | LINK(3));
    expect_copies(0, PACKET(.protocol = TUNNEL_PROTOCOL), LINK(1) | LINK(3));
    expect_in(0, 6, 6);
}

TEST(a_member_link_admits_only_its_own_senders)
{
    SET_TREE(.tree = LINK(0) | LINK(1), .members_only = LINK(0));
    expect_copies(0, PACKET(.source = SENDER), LINK(1));
    expect_copies(0, PACKET(.source = "172.16.0.9"), LINK(1));
    expect_dropped(PACKET(.source = "172.16.1.9"), CBT_COUNT_DROP_SOURCE_OFF_LINK);

    struct datapath_link config = link_config(0);

    config.on_link_count = 1;
    OK(datapath_set_link(rig.datapath, 0, &config));
    expect_dropped(PACKET(.source = "172.16.0.9"), CBT_COUNT_DROP_SOURCE_OFF_LINK);
}

TEST(the_dr_takes_a_local_sender_onto_the_tree)
{
    SET_TREE(.tree = LINK(1));
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_NOT_DR);
    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    expect_copies(0, PACKET(.ttl = 8), LINK(1));
    SET_TREE(.tree = LINK(1) | LINK(2));
    expect_copies(0, PACKET(.ttl = 8), LINK(1) | LINK(2));
    expect_in(0, 2, 2);
    expect_dropped(PACKET(.source = "10.0.1.2"), CBT_COUNT_DROP_SOURCE_OFF_LINK);
    SET_TREE(.tree = LINK(1), .foreign = LINK(0));
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_OTHER_FORWARDER);
    SET_TREE(.foreign = LINK(0));
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_OTHER_FORWARDER);
}

TEST(what_may_not_be_forwarded_is_counted)
{
    static const char *const bad_sources[FAMILY_COUNT][7] = {
        {"0.0.0.0", "127.0.0.1", "169.254.1.1", "224.1.1.1"},
        {"::", "::1", "::ffff:10.0.0.2", "fe80::1", "febf::1", "ff05::1"},
    };

    SET_TREE(.tree = LINK(0));
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_NO_OUTPUT);
    SET_TREE(.tree = LINK(0) | LINK(1));
    expect_dropped(PACKET(.ttl = 1), CBT_COUNT_DROP_TTL);
    for (const char *const *source = bad_sources[tested_family]; *source; source++)
        expect_dropped(PACKET(.source = *source), CBT_COUNT_DROP_BAD_SOURCE);
    expect_in(0, 0, 0);
}

TEST(bad_ip_headers_are_counted)
{
    struct frame frames[5];

    for (size_t i = 0; i < 5; i++)
        frames[i] = PACKET(.option_bytes = i == 0 ? 8 : 0);
    frames[0].bytes[ETH_HLEN + IP_HEADER + 7] ^= 1;
    ip_of(&frames[1])->version = 5;
    ip_of(&frames[2])->ihl = 4;
    ip_of(&frames[3])->tot_len = htons(IP_HEADER - 1);
    frames[4].size--;
    SET_TREE(.tree = LINK(0) | LINK(1));
    for (size_t i = 0; i < 5; i++) {
        if (i > 0)
            fix_checksum(&frames[i]);
        expect_dropped(frames[i], CBT_COUNT_DROP_BAD_IP_HEADER);
    }
}

TEST(any_flipped_bit_fails_the_header_checksum)
{
    SET_TREE(.tree = LINK(0) | LINK(1));
    for (unsigned bit = 0; bit < 32; bit++) {
        struct frame frame = PACKET(.ttl = 8);
        __be16 *field = bit < 16 ? &ip_of(&frame)->id : &ip_of(&frame)->check;

        *field ^= 1U << bit % 16;
        expect_dropped(frame, CBT_COUNT_DROP_BAD_IP_HEADER);
    }
}

TEST(forwarding_stops_with_the_lease)
{
    struct frame frame;

    SET_TREE(.tree = LINK(0) | LINK(1));
    OK(datapath_renew_lease(rig.datapath, 20));
    EVENTUALLY((frame = PACKET(.ttl = 8), run_tc(&frame) == TC_ACT_UNSPEC));
    expect_count(CBT_COUNT_DROP_LEASE_EXPIRED, 1);
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_LEASE_EXPIRED);
    OK(datapath_renew_lease(rig.datapath, LEASE_MS));
    expect_copies(0, PACKET(.ttl = 8), LINK(1));
}

TEST(a_copy_that_is_too_big_does_not_stop_the_others)
{
    struct frame too_big = PACKET(.payload_size = 1301 - IP_HEADER, .fragment = IP_DF);

    SET_TREE(.tree = ALL_LINKS);
    set_link(2, rig.mode, 1300);
    expect_copies(0, PACKET(.payload_size = 1300 - IP_HEADER), ALL_LINKS & ~LINK(0));
    expect_copies(0, too_big, LINK(1) | LINK(3));
    expect_too_big(too_big, 1300);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 1);
    expect_in(0, 2, 1);
}

TEST(a_copy_that_fails_does_not_stop_the_others)
{
    SET_TREE(.tree = ALL_LINKS);
    datapath_remove_link(rig.datapath, 2);
    expect_copies(0, PACKET(.ttl = 8), LINK(1) | LINK(3));
    expect_count(CBT_COUNT_DROP_OUTPUT_FAILED, 1);
}

TEST(tc_carries_a_tree_while_one_link_lacks_xdp)
{
    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(2));
    set_link(2, DATAPATH_TC, MTU);
    expect_copies(0, PACKET(.ttl = 8), LINK(1) | LINK(2));
    expect_in(0, 1, 0);
    set_link(2, DATAPATH_XDP, MTU);
    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(2));
    expect_copies(0, PACKET(.ttl = 8), LINK(1) | LINK(2));
    expect_in(0, 2, 1);
}

TEST(other_traffic_is_left_alone)
{
    struct frame for_another = PACKET(.ttl = 8), runt = PACKET(.ttl = 8), arp = PACKET(.ttl = 8);

    link_mac(for_another.bytes, 9, false);
    runt.size = ETH_HLEN + IP_HEADER - 1;
    memcpy(arp.bytes + ETH_HLEN - 2, &(uint16_t){htons(ETHERTYPE_ARP)}, 2);
    SET_TREE(.tree = LINK(0) | LINK(1));
    expect_passed_up(PACKET(.destination = "10.0.0.1"));
    expect_passed_up(PACKET(.destination = "255.255.255.255"));
    expect_passed_up(PACKET(.destination = "224.0.0.251"));
    expect_passed_up(membership_report(GROUP));
    expect_passed_up(for_another);
    expect_passed_up(arp);
    send_frame(0, runt);
    expect_copies(0, PACKET(.ttl = 8), LINK(1));
}

TEST(a_vlan_is_not_its_port)
{
    SET_TREE(.tree = LINK(0) | LINK(1));
    expect_passed_up(tagged(PACKET(.ttl = 8), 10));
    send_frame(0, tagged(PACKET(.ttl = 9), 10));
    /* A tag with only a priority names no VLAN. */
    send_frame(0, tagged(PACKET(.ttl = 8), 0xa000));
    expect_frame(1, forwarded(PACKET(.ttl = 8), 1));
    expect_in(0, 1, 0);
}

TEST(a_local_listener_gets_the_original)
{
    int listener = open_listener("r0"), ttl;
    char datagram[64];

    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(2));
    datapath_refresh_listeners(rig.datapath);
    expect_copies(0, PACKET(.ttl = 8), LINK(1) | LINK(2));
    receive_datagram(listener, datagram, sizeof(datagram), &ttl);
    assert_int_equal(ttl, 8);
    expect_copies(0, PACKET(.ttl = 1), 0);
    receive_datagram(listener, datagram, sizeof(datagram), &ttl);
    assert_int_equal(ttl, 1);
    expect_count(CBT_COUNT_DROP_TTL, 1);
    expect_in(0, 1, 0);

    close(listener);
    EVENTUALLY((datapath_tick(rig.datapath), !cache_entry(GROUP).entry.tree.has_local_listener));
    expect_copies(0, PACKET(.ttl = 8), LINK(1) | LINK(2));
    expect_in(0, 2, 1);
}

/* The stack is a host on each link: it hears what is forwarded there, and is heard. */
TEST(the_routers_own_sockets_send_and_receive)
{
    int listener = open_listener("r1"), sender = open_sender("r2", false, 0), ttl;
    char datagram[64];

    SET_TREE(.tree = LINK(0) | LINK(1));
    OK(datapath_set_dr(rig.datapath, 2, tested_family, true));
    datapath_refresh_listeners(rig.datapath);
    expect_copies(0, PACKET(.ttl = 8), LINK(1));
    receive_datagram(listener, datagram, sizeof(datagram), &ttl);
    assert_int_equal(ttl, 7);

    expect_delivery(sender, listener, 100, 0);
    for (link_id link = 0; link < 3; link++)
        assert_int_equal(receive_frame(link).size, ETH_HLEN + IP_HEADER + UDP_HEADER + 100);
    assert_int_equal(recv(listener, NULL, 0, MSG_DONTWAIT), -1);
    close(sender);
    close(listener);
}

#define ADDRESS_SIZE BY_FAMILY(4, 16)

static struct frame control(const char *destination, uint8_t first, uint8_t second, size_t size)
{
    const uint8_t message[64] = {first, second};

    return PACKET(.destination = destination, .ttl = 1, .protocol = CBT_IP_PROTOCOL,
                  .payload = message, .payload_size = size, .padding = 26);
}

TEST(control_packets_are_counted_by_type)
{
    static const size_t sizes[FAMILY_COUNT][CBT_TYPE_COUNT] = {
        {5, 16, 12, 12, 8, 8, 8, 14, 14},
        {5, 52, 36, 36, 20, 20, 20, 26, 26},
    };
    const size_t *shortest = sizes[tested_family];

    for (unsigned type = 0; type < CBT_TYPE_COUNT; type++) {
        uint64_t before = link_counters(0).control[type];

        expect_passed_up(control("224.0.0.15", 0x20 | type, ADDRESS_SIZE, shortest[type]));
        expect_passed_up(control("10.0.0.1", 0x20 | type, ADDRESS_SIZE, shortest[type]));
        expect_consumed(control("224.0.0.15", 0x20 | type, ADDRESS_SIZE, shortest[type] - 1),
                        CBT_COUNT_DROP_CONTROL_SHORT);
        assert_int_equal(link_counters(0).control[type], before + 2);
    }
}

TEST(malformed_control_packets_are_dropped_unless_in_transit)
{
    expect_consumed(control("224.0.0.15", 0x20, ADDRESS_SIZE, 3), CBT_COUNT_DROP_CONTROL_SHORT);
    expect_consumed(control("224.0.0.15", 0x10, ADDRESS_SIZE, 8), CBT_COUNT_DROP_CONTROL_VERSION);
    expect_consumed(control("224.0.0.15", 0x2f, ADDRESS_SIZE, 8), CBT_COUNT_DROP_CONTROL_TYPE);
    expect_consumed(control("10.0.0.1", 0x20, BY_FAMILY(16, 4), 8),
                    CBT_COUNT_DROP_CONTROL_ADDRESS_LENGTH);
    expect_passed_up(control("10.0.3.2", 0x10, ADDRESS_SIZE, 8));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
#define SHARED_TESTS(ON)                                                                         \
    ON(one_output_is_a_redirect), ON(every_tree_is_flooded_from_each_of_its_links),              \
        ON(traffic_is_counted_by_link_and_group),                                                \
        ON(groups_that_want_the_same_shortcut_keep_their_own_trees),                             \
        ON(options_fragments_and_full_frames_are_forwarded),                                     \
        ON(a_member_link_admits_only_its_own_senders),                                           \
        ON(the_dr_takes_a_local_sender_onto_the_tree), ON(what_may_not_be_forwarded_is_counted), \
        IPV4_##ON(bad_ip_headers_are_counted), ON(forwarding_stops_with_the_lease),              \
        IPV4_##ON(any_flipped_bit_fails_the_header_checksum),                                    \
        ON(a_copy_that_is_too_big_does_not_stop_the_others),                                     \
        ON(a_copy_that_fails_does_not_stop_the_others), ON(other_traffic_is_left_alone),         \
        ON(a_vlan_is_not_its_port), ON(the_routers_own_sockets_send_and_receive),                \
        ON(a_local_listener_gets_the_original), ON(control_packets_are_counted_by_type),         \
        ON(malformed_control_packets_are_dropped_unless_in_transit)
        /* Attaching XDP is slow, so each datapath has its tests together. */
        SHARED_TESTS(ON_TC),
        SHARED_TESTS(ON_XDP),
        ON_XDP(tc_carries_a_tree_while_one_link_lacks_xdp),
    };

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
