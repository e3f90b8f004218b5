/* Non-member senders: IP-in-IP from the DR to the core. */
#include "rig.h"

#include <arpa/inet.h>
#include <net/if.h>
#include <unistd.h>

#define TO_THIS_ROUTER ((struct packet_spec){.source = "192.0.2.1", .destination = "10.0.1.1"})

static void become_dr(void)
{
    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    set_core(remote_core());
}

static void become_core(void)
{
    struct datapath_core core = remote_core();

    core.is_local = true;
    set_core(core);
}

/* Checks the outer header of the next frame towards the core, and returns what it carries. */
static struct frame receive_tunnelled(void)
{
    struct frame frame = receive_frame(1), inner = forwarded(PACKET(.ttl = 8), 1);

    inner.size = frame.size - IP_HEADER;
    memcpy(ip_of(&inner), payload_of(&frame), inner.size - ETH_HLEN);

    struct frame expected = tunnelled(
        inner, (struct packet_spec){.source = "10.0.1.1", .destination = CORE, .ttl = 64});

    link_mac(expected.bytes, 1, false);
    link_mac(expected.bytes + ETH_ALEN, 1, true);
    if (tested_family == FAMILY_IPV4)
        ip_of(&expected)->id = ip_of(&frame)->id;
    fix_checksum(&expected);
    assert_same_frame(frame, expected);
    return inner;
}

static void expect_tunnelled(struct frame frame)
{
    send_frame(0, frame);
    assert_same_frame(receive_tunnelled(), forwarded(frame, 1));
    expect_count(CBT_COUNT_ENCAPSULATED, 1);
}

TEST(the_dr_tunnels_to_the_core)
{
    become_dr();
    OK(shell("ip neighbour flush dev r1"));
    /* TC has the next hop resolved, and XDP takes over. */
    expect_tunnelled(PACKET(.ttl = 2));
    expect_tunnelled(PACKET(.option_bytes = 16));
    expect_tunnelled(PACKET(.payload_size = MTU - 2 * IP_HEADER, .fragment = IP_DF));
    assert_int_equal(link_counters(0).in.packets, 3);
    assert_int_equal(link_counters(0).in_by_xdp, rig.mode == DATAPATH_XDP ? 2 : 0);
    assert_int_equal(link_counters(1).out.packets, 3);
}

TEST(xdp_has_tc_check_a_known_next_hop)
{
    const char *next_hop = BY_FAMILY("10.0.1.2", "2001:db8:a00:1::2");

    become_dr();
    expect_tunnelled(PACKET(.ttl = 8));
    forget_next_hop_checks();
    OK(shell("ip neighbour change %s dev r1 nud stale", next_hop));
    expect_tunnelled(PACKET(.ttl = 8));
    OK(shell("! ip neighbour show %s | grep -q STALE", next_hop));
    assert_int_equal(link_counters(0).in_by_xdp, 0);
}

TEST(a_changed_path_inherits_no_check)
{
    struct datapath_core core = remote_core();

    become_dr();
    expect_tunnelled(PACKET(.ttl = 8));
    core.mtu = MTU - 1;
    set_core(core);
    expect_tunnelled(PACKET(.ttl = 8));
    assert_int_equal(link_counters(0).in_by_xdp, 0);
    expect_tunnelled(PACKET(.ttl = 8));
    assert_int_equal(link_counters(0).in_by_xdp, 1);
}

TEST(the_tunnel_may_leave_by_any_interface)
{
    become_dr();
    datapath_remove_link(rig.datapath, 1);
    expect_tunnelled(PACKET(.ttl = 8));
}

TEST(what_cannot_be_tunnelled_is_counted)
{
    struct datapath_core cores[] = {remote_core(), remote_core()};

    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_NO_CORE);
    cores[1].groups = (struct prefix){address("239.129.0.0"), BY_FAMILY(16, 112)};
    cores[1].ifindex = 0;
    OK(datapath_set_cores(rig.datapath, cores, 2));
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_NO_ROUTE);
    expect_dropped(PACKET(.destination = "232.1.1.1"), CBT_COUNT_DROP_SOURCE_SPECIFIC);
    become_core();
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_NO_TREE);
    become_dr();
    expect_dropped(PACKET(.ttl = 1), CBT_COUNT_DROP_TTL);
    expect_dropped(PACKET(.source = "192.0.2.1"), CBT_COUNT_DROP_SOURCE_OFF_LINK);
}

TEST(a_listener_on_the_dr_gets_what_is_tunnelled)
{
    int listener = open_listener("r0"), ttl;
    char datagram[64];

    become_dr();
    datapath_refresh_listeners(rig.datapath);
    for (int sent = 8; sent < 10; sent++) {
        expect_tunnelled(PACKET(.ttl = sent));
        receive_datagram(listener, datagram, sizeof(datagram), &ttl);
        assert_int_equal(ttl, sent);
    }
    close(listener);
}

static void expect_fragments(struct packet_spec spec, unsigned mtu, unsigned count)
{
    struct frame whole = build_frame(spec);
    struct datapath_core core = remote_core();
    size_t header = IP_HEADER + spec.option_bytes, done = 0;
    uint16_t id = ip_of(&whole)->id;

    core.mtu = mtu;
    set_core(core);
    send_frame(0, whole);
    for (unsigned i = 0; i < count; i++) {
        struct frame piece = receive_tunnelled();
        struct packet_spec part = spec;

        part.payload = whole.bytes + ETH_HLEN + header + done;
        part.payload_size = piece.size - ETH_HLEN - header;
        part.fragment = ((spec.fragment & ~IP_DF) + done / 8) | (i + 1 < count ? IP_MF : 0);
        if (i == 0 && spec.fragment == IP_DF)
            id = ip_of(&piece)->id;

        struct frame expected = build_frame(part);

        ip_of(&expected)->id = id;
        assert_same_frame(piece, forwarded(expected, 1));
        assert_true(piece.size - ETH_HLEN + IP_HEADER <= (mtu ?: MTU));
        done += part.payload_size;
    }
    assert_int_equal(done, spec.payload_size);
    expect_count(CBT_COUNT_ENCAPSULATED, 1);
    expect_count(CBT_COUNT_FRAGMENTED, count - 1);
}

TEST(a_packet_is_split_to_fit_the_tunnel)
{
    become_dr();
    expect_tunnelled(PACKET(.ttl = 8));
    expect_fragments((struct packet_spec){.payload_size = 1461}, 0, 2);
    expect_fragments((struct packet_spec){.payload_size = 1480, .fragment = IP_DF}, 0, 2);
    expect_fragments((struct packet_spec){.payload_size = 1480, .fragment = IP_MF | 185}, 0, 2);
    expect_fragments((struct packet_spec){.payload_size = 1440, .option_bytes = 40}, 576, 3);
}

TEST(the_core_copies_to_its_whole_tree)
{
    struct frame inner = PACKET(.source = "198.51.100.1");
    struct packet_spec outer = TO_THIS_ROUTER;

    /* A core need not have been told that it is one. */
    for (unsigned tree = 1; tree <= ALL_LINKS; tree++) {
        SET_TREE(.tree = tree, .members_only = tree & LINK(0), .is_core = true);
        outer.option_bytes = (size_t)tree % 3 * BY_FAMILY(20, 8);
        send_frame(0, tunnelled(inner, outer));
        for (link_id link = 0; link < LINKS; link++)
            if (tree & LINK(link))
                expect_frame(link, forwarded(inner, link));
    }
    expect_count(CBT_COUNT_DECAPSULATED, ALL_LINKS);
    assert_int_equal(link_counters(0).in_by_xdp, rig.mode == DATAPATH_XDP ? ALL_LINKS : 0);
}

TEST(the_core_counts_what_it_cannot_take)
{
    struct packet_spec fragment = TO_THIS_ROUTER;
    struct frame cut = PACKET(.ttl = 8);

    become_core();
    expect_consumed(tunnelled(PACKET(.ttl = 8), TO_THIS_ROUTER), CBT_COUNT_DROP_NO_TREE);
    SET_TREE(.tree = LINK(1), .is_core = true);
    expect_consumed(tunnelled(PACKET(.ttl = 1), TO_THIS_ROUTER), CBT_COUNT_DROP_TTL);
    expect_consumed(tunnelled(PACKET(.source = GROUP), TO_THIS_ROUTER), CBT_COUNT_DROP_BAD_SOURCE);
    cut.size--;
    expect_consumed(tunnelled(cut, TO_THIS_ROUTER), CBT_COUNT_DROP_BAD_IP_HEADER);
    fragment.fragment = IP_MF;
    expect_consumed(tunnelled(cut, fragment), CBT_COUNT_DROP_TUNNEL_FRAGMENT);
    expect_consumed(tunnelled(PACKET(.ttl = 8), fragment), CBT_COUNT_DROP_TUNNEL_FRAGMENT);
}

TEST(other_tunnels_are_left_alone)
{
    struct frame for_another = tunnelled(PACKET(.ttl = 8), TO_THIS_ROUTER);

    SET_TREE(.tree = LINK(1) | LINK(2));
    expect_passed_up(tunnelled(PACKET(.ttl = 8), TO_THIS_ROUTER));
    SET_TREE(.tree = LINK(1) | LINK(2), .is_core = true);
    become_core();
    link_mac(for_another.bytes, 9, false);
    expect_passed_up(for_another);
    expect_passed_up(tunnelled(PACKET(.ttl = 8), (struct packet_spec){.destination = "10.0.3.2"}));
    expect_passed_up(tunnelled(PACKET(.destination = "10.0.3.2"), TO_THIS_ROUTER));
    expect_passed_up(tunnelled(PACKET(.destination = "224.0.0.5"), TO_THIS_ROUTER));
    expect_passed_up(tunnelled(membership_report(GROUP), TO_THIS_ROUTER));
}

/* Real sockets, whose checksums and segmentation are left to offload. */

static void send_and_receive(int listener, size_t size, bool may_fragment, size_t segment)
{
    int sender = open_sender("h0", may_fragment, (int)segment);

    expect_delivery(sender, listener, size, segment);
    close(sender);
}

static struct datapath *start_far_core(void)
{
    return start_far_router(address(CORE),
                            forwarding_of((struct tree_spec){.tree = LINK(1), .is_core = true}));
}

TEST(datagrams_of_any_size_cross_the_tunnel)
{
    become_dr();
    enter(rig.hosts_namespace);

    struct datapath *core = start_far_core();
    int listener = open_listener("member");

    send_and_receive(listener, 100, false, 0);
    send_and_receive(listener, 1472, false, 0);
    send_and_receive(listener, 1471, true, 0);
    send_and_receive(listener, 4000, true, 0);
    send_and_receive(listener, 4000, false, 1000);
    expect_count(CBT_COUNT_ENCAPSULATED, 1 + 1 + 1 + 3 + 4);
    expect_count(CBT_COUNT_FRAGMENTED, 1 + 1 + 2);
    close(listener);
    stop_far_router(core);
}

/* The tunnel leaves 1240 bytes, and the sender will not go below 1280. */
TEST(a_sender_learns_the_tunnels_mtu_and_the_router_cuts_the_rest)
{
    struct datapath_core narrow = remote_core();

    narrow.mtu = CBT_IPV6_MIN_MTU;
    become_dr();
    set_core(narrow);
    enter(rig.hosts_namespace);

    struct datapath *core = start_far_core();
    int listener = open_listener("member"), sender = open_sender("h0", true, 0);

    send_and_receive(listener, 100, false, 0);
    send_and_receive(listener, 3000, false, 1000);
    expect_count(CBT_COUNT_ENCAPSULATED, 1 + 3);
    expect_delivery(sender, listener, 1232, 0);
    expect_delivery(sender, listener, 1193, 0);
    expect_count(CBT_COUNT_ENCAPSULATED, 2);
    expect_count(CBT_COUNT_FRAGMENTED, 2);

    teach_sender(sender, 1233, CBT_IPV6_MIN_MTU);
    expect_delivery(sender, listener, 3000, 0);
    expect_count(CBT_COUNT_ENCAPSULATED, 3);
    expect_count(CBT_COUNT_FRAGMENTED, 2);
    close(sender);
    close(listener);
    stop_far_router(core);
}

TEST(a_packet_that_the_tunnel_cannot_take_is_answered)
{
    struct frame too_big = PACKET(.payload_size = MTU - 2 * IP_HEADER + 1);

    become_dr();
    send_frame(0, too_big);
    expect_too_big(too_big, MTU - IP_HEADER);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 1);
}

static void refuse_tunnel_to(const char *core, uint32_t mtu)
{
    refuse_as_too_big(tunnelled(PACKET(.ttl = 8),
                                (struct packet_spec){.source = "10.0.1.1", .destination = core}),
                      mtu);
}

TEST(a_narrow_link_further_on_is_learned_and_later_forgotten)
{
    struct frame frame = PACKET(.payload_size = 1401 - 2 * IP_HEADER);

    become_dr();
    refuse_tunnel_to("10.9.9.8", 1300);
    refuse_tunnel_to(CORE, CBT_IPV6_MIN_MTU - 1);
    expect_tunnelled(frame);

    refuse_tunnel_to(CORE, 1400);
    refuse_tunnel_to(CORE, 1450);
    expect_count(CBT_COUNT_TUNNEL_TOO_BIG, 2);
    datapath_tick(rig.datapath);
    become_dr();
    send_frame(0, frame);
    expect_too_big(frame, 1400 - IP_HEADER);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 1);

    tunnels_forget_mtus(rig.datapath, clock_now() + 600 * SECOND);
    expect_tunnelled(frame);
}

TEST(xdp_tunnels_through_a_link_local_next_hop)
{
    struct datapath_core core = remote_core();
    struct addr_text text = addr_text(&core.core);

    become_dr();
    core.next_hop = address("fe80::ff:fe02:1");
    set_core(core);
    OK(shell(
        "ip route add %s via inet6 fe80::ff:fe02:1 dev r1 && ip neighbour replace fe80::ff:fe02:1"
        " dev r1 lladdr 02:00:00:02:00:01",
        text.text));
    expect_tunnelled(PACKET(.ttl = 8));
    expect_tunnelled(PACKET(.ttl = 8));
    assert_int_equal(link_counters(0).in_by_xdp, 1);
    OK(shell("ip route delete %s", text.text));
}

TEST(a_boundary_holds_for_native_and_tunnelled_packets)
{
    const struct prefix scope = {address("239.129.0.0"), BY_FAMILY(16, 112)};
    struct packet_spec passing = {.source = "10.0.1.2", .destination = "10.0.0.2"};
    struct datapath_link config = link_config(0);

    config.boundaries = &scope;
    config.boundary_count = 1;
    OK(datapath_set_link(rig.datapath, 0, &config));
    SET_TREE(.tree = LINK(1), .is_core = true);
    become_dr();
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_BOUNDARY);
    expect_consumed(tunnelled(PACKET(.ttl = 8), TO_THIS_ROUTER), CBT_COUNT_DROP_BOUNDARY);

    /* The kernel routes these from link 1 to link 0, where the egress filter lets one out. */
    for (int inside = 0; inside < 2; inside++) {
        struct frame frame =
            tunnelled(PACKET(.destination = inside ? GROUP : "239.1.1.1"), passing);

        link_mac(frame.bytes, 1, true);
        send_frame(1, frame);
        if (inside)
            expect_count(CBT_COUNT_DROP_BOUNDARY, 1);
        else
            assert_int_equal(receive_frame(0).size, frame.size);
    }
}

TEST(only_listed_sources_may_tunnel)
{
    const struct prefix listed = subnet_of(address("192.0.2.0"));
    struct packet_spec stranger = TO_THIS_ROUTER;

    stranger.source = "192.0.3.1";
    SET_TREE(.tree = LINK(1), .is_core = true);
    OK(datapath_set_tunnel_sources(rig.datapath, &listed, 1));
    expect_consumed(tunnelled(PACKET(.ttl = 8), stranger), CBT_COUNT_DROP_TUNNEL_SOURCE);
    send_frame(0, tunnelled(PACKET(.ttl = 8), TO_THIS_ROUTER));
    expect_frame(1, forwarded(PACKET(.ttl = 8), 1));
    expect_count(CBT_COUNT_DECAPSULATED, 1);
    OK(datapath_set_tunnel_sources(rig.datapath, NULL, 0));
}

TEST(a_segmented_buffer_is_measured_by_its_segments)
{
    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(2));
    set_link(1, DATAPATH_TC, IP_HEADER + UDP_HEADER + 999);
    enter(rig.hosts_namespace);

    int listener = open_listener("h2");

    send_and_receive(listener, 5000, false, 1000);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 5);
    assert_int_equal(link_counters(2).out.packets, 5);
    assert_int_equal(link_counters(2).out.bytes, 5 * (IP_HEADER + UDP_HEADER + 1000));
    close(listener);
    discard_frames(2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
#define SHARED_TESTS(ON)                                                                           \
    ON(the_dr_tunnels_to_the_core), ON(the_tunnel_may_leave_by_any_interface),                     \
        ON(what_cannot_be_tunnelled_is_counted), ON(a_listener_on_the_dr_gets_what_is_tunnelled),  \
        IPV4_##ON(a_packet_is_split_to_fit_the_tunnel), ON(the_core_copies_to_its_whole_tree),     \
        ON(the_core_counts_what_it_cannot_take), ON(other_tunnels_are_left_alone),                 \
        ON(a_boundary_holds_for_native_and_tunnelled_packets), ON(only_listed_sources_may_tunnel), \
        IPV6_##ON(a_narrow_link_further_on_is_learned_and_later_forgotten),                        \
        IPV6_##ON(a_packet_that_the_tunnel_cannot_take_is_answered)
        SHARED_TESTS(ON_TC),
        IPV4_ON_TC(datagrams_of_any_size_cross_the_tunnel),
        IPV6_ON_TC(a_sender_learns_the_tunnels_mtu_and_the_router_cuts_the_rest),
        ON_TC(a_segmented_buffer_is_measured_by_its_segments),
        SHARED_TESTS(ON_XDP),
        ON_XDP(xdp_has_tc_check_a_known_next_hop),
        ON_XDP(a_changed_path_inherits_no_check),
        ON_XDP(xdp_tunnels_through_a_link_local_next_hop),
    };

    return cmocka_run_group_tests(tests, rig_open_on_one_cpu, rig_close);
}
