/*
 * Neighbours and the CBT data header. The neighbours lie beyond h1, and take the numbers after the
 * links'. Their packets come in by link 0.
 */
#include "rig.h"

#include <arpa/inet.h>
#include <net/if.h>
#include <stdio.h>
#include <unistd.h>

#include "proto/wire.h"

#define HERE "10.0.1.1"
#define STRANGER "192.0.3.1"
#define DATA_HEADER BY_FAMILY(24, 60)
#define ON_TREE ((struct wrapping){ENCAP_CBT, .is_on_tree = true})
#define OFF_TREE ((struct wrapping){ENCAP_CBT, .is_on_tree = false})
#define IP_IN_IP ((struct wrapping){ENCAP_IPIP, .is_on_tree = true})

#define IPIP_PEER LINKS
#define CBT_PEER (LINKS + 1)
#define MANY 64
#define TUN_LINK (LINKS + MANY)

struct wrapping {
    enum encapsulation encapsulation;
    bool is_on_tree;
    const char *core; /* NULL for CORE */
};

/* Lasts until the next call. */
static const char *peer(link_id id)
{
    static char text[INET_ADDRSTRLEN];

    snprintf(text, sizeof(text), "192.0.2.%u", id & 0xff);
    return text;
}

static struct wrapping wrapping_of(link_id id)
{
    return id % 2 == CBT_PEER % 2 ? ON_TREE : IP_IN_IP;
}

static struct datapath_neighbour neighbour(link_id id)
{
    return (struct datapath_neighbour){
        .address = address(peer(id)),
        .source = address(HERE),
        .next_hop = address("10.0.1.2"),
        .ifindex = if_nametoindex("r1"),
        .encapsulation = wrapping_of(id).encapsulation,
    };
}

static void set_neighbour(link_id id, struct datapath_neighbour config)
{
    OK(datapath_set_neighbour(rig.datapath, id, &config));
}

/* Every test has two, whatever the last one did to them. */
static void meet_neighbours(void)
{
    for (unsigned id = IPIP_PEER; id <= CBT_PEER; id++) {
        datapath_remove_link(rig.datapath, id);
        set_neighbour(id, neighbour(id));
    }
}

static uint8_t *protocol_of(struct frame *frame)
{
    return BY_FAMILY(&ip_of(frame)->protocol, &ip6_of(frame)->ip6_nxt);
}

static bool is_carried_whole(struct frame *frame)
{
    if (tested_family == FAMILY_IPV4 &&
        (ip_of(frame)->ihl > 5 || ip_of(frame)->frag_off & htons(IP_MF | IP_OFFMASK)))
        return true;
    return *protocol_of(frame) == TUNNEL_PROTOCOL || *protocol_of(frame) == IPPROTO_HOPOPTS ||
           *protocol_of(frame) == IPPROTO_FRAGMENT;
}

static void fix_data_checksum(uint8_t *header)
{
    header[4] = header[5] = 0;
    memcpy(header + 4, &(uint16_t){htons(internet_checksum(header, DATA_HEADER))}, 2);
}

/* The data header is figure 3 of the draft's Part C. */
static struct frame wrapped(struct frame inner, struct wrapping how, const char *from,
                            const char *to)
{
    struct packet_spec outer = {.source = from, .destination = to, .ttl = 64};

    if (how.encapsulation == ENCAP_IPIP)
        return tunnelled(inner, outer);

    const size_t size = family_addr_size(tested_family);
    const bool is_whole = is_carried_whole(&inner);
    const uint8_t *carried = is_whole ? inner.bytes + ETH_HLEN : payload_of(&inner);
    const size_t carried_size = (size_t)(inner.bytes + inner.size - carried);
    uint8_t body[MAX_FRAME] = {
        0x10,
        0xff,
        DATA_HEADER,
        is_whole ? TUNNEL_PROTOCOL : *protocol_of(&inner),
        [6] = BY_FAMILY(ip_of(&inner)->ttl, ip6_of(&inner)->ip6_hlim),
        how.is_on_tree ? 0xf0 : 0,
    };
    struct addr core = address(how.core ?: CORE);

    memcpy(body + 8, payload_of(&inner) - size, size);
    memcpy(body + 8 + size, addr_wire(&core), size);
    memcpy(body + 8 + 2 * size, payload_of(&inner) - 2 * size, size);
    fix_data_checksum(body);
    memcpy(body + DATA_HEADER, carried, carried_size);
    outer.protocol = CBT_IP_PROTOCOL;
    outer.payload = body;
    outer.payload_size = DATA_HEADER + carried_size;
    return build_frame(outer);
}

static struct frame from_peer(link_id id, struct frame inner)
{
    return wrapped(inner, wrapping_of(id), peer(id), HERE);
}

/* A header that the router made has a random identification. */
static void assert_same_but_for_id(struct frame actual, struct frame expected)
{
    if (tested_family == FAMILY_IPV4)
        ip_of(&expected)->id = ip_of(&actual)->id;
    fix_checksum(&expected);
    assert_same_frame(actual, expected);
}

static struct frame leaving(struct frame inner, struct wrapping how, const char *to)
{
    struct frame frame = wrapped(forwarded(inner, 1), how, HERE, to);

    link_mac(frame.bytes, 1, false);
    link_mac(frame.bytes + ETH_ALEN, 1, true);
    return frame;
}

static void expect_at_peer(link_id id, struct frame inner)
{
    assert_same_but_for_id(receive_frame(1), leaving(inner, wrapping_of(id), peer(id)));
}

static void expect_native(link_id link, struct frame inner)
{
    assert_same_but_for_id(receive_frame(link), forwarded(inner, link));
}

static uint64_t by_xdp(uint64_t packets)
{
    return rig.mode == DATAPATH_XDP ? packets : 0;
}

static void set_class(struct frame *frame, uint8_t class)
{
    if (tested_family == FAMILY_IPV4)
        ip_of(frame)->tos = class;
    else
        ip6_of(frame)->ip6_flow = htonl(6U << 28 | (uint32_t) class << 20 | 0xabcde);
    fix_checksum(frame);
}

TEST(the_header_is_the_drafts_figure)
{
    static const uint8_t ipv4[] = {0x10, 0xff, 24, 17, 0xc0, 0x66, 7, 0xf0, 239, 129, 2, 3,
                                   10,   9,    9,  9,  10,   0,    0, 2,    0,   0,   0, 0};
    static const uint8_t ipv6[60] = "\x10\xff\x3c\x11\x4a\xe5\x07\xf0"
                                    "\xff\x05\0\0\0\0\0\0\0\0\0\0\xef\x81\x02\x03"
                                    "\x20\x01\x0d\xb8\x0a\x09\0\x09\0\0\0\0\0\0\0\x09"
                                    "\x20\x01\x0d\xb8\x0a\0\0\0\0\0\0\0\0\0\0\x02";
    struct frame sent = PACKET(.ttl = 8);

    meet_neighbours();
    SET_TREE(.tree = LINK(0) | LINK(CBT_PEER));
    send_frame(0, sent);

    struct frame frame = receive_frame(1);

    assert_int_equal(*protocol_of(&frame), 7);
    assert_int_equal(frame.size, sent.size + DATA_HEADER);
    assert_memory_equal(payload_of(&frame), BY_FAMILY(ipv4, ipv6), DATA_HEADER);
    assert_memory_equal(payload_of(&frame) + DATA_HEADER, payload_of(&sent), 32);
}

TEST(one_neighbour_is_served_both_ways)
{
    const struct frame frames[] = {
        PACKET(.ttl = 2),
        PACKET(.option_bytes = 16),
        PACKET(.fragment = IP_MF),
        PACKET(.fragment = 100),
        PACKET(.protocol = TUNNEL_PROTOCOL),
        PACKET(.protocol = 253, .payload_size = 1),
        PACKET(.payload_size = MTU - IP_HEADER - DATA_HEADER),
    };
    const size_t count = sizeof(frames) / sizeof(frames[0]);

    meet_neighbours();
    for (unsigned id = IPIP_PEER; id <= CBT_PEER; id++) {
        SET_TREE(.tree = LINK(0) | LINK(id));
        /* TC has the next hop resolved, and XDP takes over. */
        send_frame(0, frames[0]);
        expect_at_peer(id, frames[0]);
        clear_link_counters(rig.datapath, 0);
        for (size_t i = 0; i < count; i++) {
            send_frame(0, frames[i]);
            expect_at_peer(id, frames[i]);
            send_frame(0, from_peer(id, frames[i]));
            expect_native(0, frames[i]);
        }
        assert_int_equal(link_counters(0).in.packets, count);
        assert_int_equal(link_counters(0).in_by_xdp, by_xdp(count));
        assert_int_equal(link_counters(id).in.packets, count);
        assert_int_equal(link_counters(id).in_by_xdp, by_xdp(count));
        assert_int_equal(link_counters(id).in.bytes, link_counters(0).in.bytes);
        assert_int_equal(link_counters(id).out.packets, 1 + count);
        expect_consumed(from_peer(id, PACKET(.ttl = 1)), CBT_COUNT_DROP_TTL);
    }
}

TEST(the_traffic_class_travels_in_the_outer_header)
{
    struct frame inner = PACKET(.ttl = 8), expected = leaving(inner, ON_TREE, peer(CBT_PEER));
    struct frame arriving = from_peer(CBT_PEER, inner);

    meet_neighbours();
    SET_TREE(.tree = LINK(0) | LINK(CBT_PEER));
    set_class(&inner, 0xb9);
    set_class(&expected, 0xb9);
    set_class(&arriving, 0xb9);
    for (int round = 0; round < 2; round++) {
        send_frame(0, inner);
        assert_same_but_for_id(receive_frame(1), expected);
    }
    send_frame(0, arriving);
    expect_native(0, inner);
}

TEST(a_tree_mixes_links_and_both_kinds_of_neighbour)
{
    struct frame frame = PACKET(.ttl = 8), with_options = PACKET(.option_bytes = 8);

    meet_neighbours();
    SET_TREE(.tree = LINK(0) | LINK(2) | LINK(IPIP_PEER) | LINK(CBT_PEER));
    expect_copies(0, frame, LINK(2));
    expect_at_peer(IPIP_PEER, frame);
    expect_at_peer(CBT_PEER, frame);
    for (unsigned from = IPIP_PEER; from <= CBT_PEER; from++) {
        send_frame(0, from_peer(from, with_options));
        expect_frame(0, forwarded(with_options, 0));
        expect_frame(2, forwarded(with_options, 2));
        expect_at_peer(IPIP_PEER + CBT_PEER - from, with_options);
    }

    SET_TREE(.tree = LINK(IPIP_PEER) | LINK(CBT_PEER));
    send_frame(0, from_peer(IPIP_PEER, frame));
    expect_at_peer(CBT_PEER, frame);
    send_frame(0, from_peer(CBT_PEER, frame));

    struct frame relayed = receive_frame(1);

    /* The inner header is one that the router made. */
    if (tested_family == FAMILY_IPV4)
        ip_of(&frame)->id = ((struct iphdr *)payload_of(&relayed))->id;
    assert_same_but_for_id(relayed, leaving(frame, IP_IN_IP, peer(IPIP_PEER)));
    assert_int_equal(link_counters(IPIP_PEER).in_by_xdp, by_xdp(1));
    assert_int_equal(link_counters(CBT_PEER).in_by_xdp, by_xdp(1));
}

/* The packets arrive all at once, and their copies would overflow a default backlog of 1,000. */
static void send_burst(size_t datagrams, size_t size)
{
    static const uint8_t buffer[UINT16_MAX];

    enter(rig.hosts_namespace);
    OK(shell("ip link set h0 gso_max_segs 1"));

    int sender = open_sender("h0", true, (int)size);

    assert_int_equal(send(sender, buffer, datagrams * size, 0), datagrams * size);
    close(sender);
    OK(shell("ip link set h0 gso_max_segs %d", UINT16_MAX));
    enter(rig.router_namespace);
}

/* A veth has a backlog of its own, so a tun device carries them. */
TEST(a_burst_reaches_64_neighbours)
{
    enum {
        BURST = 20
    };
    struct forwarding tree = forwarding_of((struct tree_spec){.tree = LINK(0)});
    struct addr group = address(GROUP);
    unsigned copies[LINKS + MANY] = {0};
    int tun = open_tun(TUN_LINK);

    OK(shell("ip link set bare txqueuelen %d", 4 * BURST * MANY));
    for (unsigned id = LINKS; id < LINKS + MANY; id++) {
        struct datapath_neighbour config = neighbour(id);

        config.ifindex = if_nametoindex("bare");
        config.mtu = CBT_IPV6_MIN_MTU;
        set_neighbour(id, config);
        linkset_add(&tree.tree, id);
    }
    OK(datapath_set_group(rig.datapath, &group, &tree));
    /* So narrow a path needs two fragments in either family. */
    send_burst(BURST, CBT_IPV6_MIN_MTU - IP_HEADER - UDP_HEADER);
    for (int received = 0; received < 2 * BURST * MANY; received++) {
        struct frame copy = {0};
        struct addr to;

        EVENTUALLY(read(tun, ip_of(&copy), MTU) > 0 && (*protocol_of(&copy) == CBT_IP_PROTOCOL ||
                                                        *protocol_of(&copy) == TUNNEL_PROTOCOL));
        to = destination_of(&copy);
        assert_in_range(to.bytes[15], LINKS, LINKS + MANY - 1);
        copies[to.bytes[15]]++;
    }
    datapath_remove_link(rig.datapath, TUN_LINK);
    close(tun);
    OK(datapath_set_group(rig.datapath, &group, NULL));
    for (unsigned id = LINKS; id < LINKS + MANY; id++) {
        assert_int_equal(copies[id], 2 * BURST);
        assert_int_equal(link_counters(id).out.packets, BURST);
        datapath_remove_link(rig.datapath, id);
    }
    expect_count(CBT_COUNT_FRAGMENTED, (uint64_t)BURST * MANY);
}

TEST(only_a_branch_may_send_on_the_tree)
{
    struct frame frame = PACKET(.ttl = 8);

    meet_neighbours();
    SET_TREE(.tree = LINK(2) | LINK(3));
    expect_consumed(from_peer(IPIP_PEER, frame), CBT_COUNT_DROP_OFF_TREE);
    expect_consumed(from_peer(CBT_PEER, frame), CBT_COUNT_DROP_OFF_TREE);
    expect_consumed(wrapped(frame, ON_TREE, STRANGER, HERE), CBT_COUNT_DROP_OFF_TREE);
    expect_passed_up(wrapped(frame, IP_IN_IP, STRANGER, HERE));
    expect_passed_up(wrapped(frame, ON_TREE, STRANGER, CORE));
    expect_passed_up(from_peer(IPIP_PEER, PACKET(.destination = "10.0.3.2")));

    /* At the core, IP-in-IP from off the tree is a non-member sender's. */
    SET_TREE(.tree = LINK(2), .is_core = true);
    expect_consumed(from_peer(CBT_PEER, frame), CBT_COUNT_DROP_OFF_TREE);
    send_frame(0, from_peer(IPIP_PEER, frame));
    expect_frame(2, forwarded(frame, 2));
    expect_count(CBT_COUNT_DECAPSULATED, 1);

    SET_TREE(.tree = LINK(2) | LINK(IPIP_PEER));
    datapath_remove_link(rig.datapath, IPIP_PEER);
    expect_passed_up(from_peer(IPIP_PEER, frame));
}

TEST(an_anycast_packet_goes_from_one_neighbour_to_the_output_alone)
{
    struct forwarding tree =
        forwarding_of((struct tree_spec){.tree = LINK(2) | LINK(IPIP_PEER) | LINK(CBT_PEER)});
    struct addr group = address(GROUP);

    meet_neighbours();
    tree.is_anycast = true;
    tree.parent = tree.inlet = CBT_PEER;
    tree.output = IPIP_PEER;
    OK(datapath_set_group(rig.datapath, &group, &tree));
    send_frame(0, from_peer(CBT_PEER, PACKET(.option_bytes = 8)));
    expect_at_peer(IPIP_PEER, PACKET(.option_bytes = 8));
    expect_consumed(from_peer(IPIP_PEER, PACKET(.ttl = 8)), CBT_COUNT_DROP_NO_OUTPUT);
}

TEST(malformed_headers_are_counted)
{
    const struct frame good = from_peer(CBT_PEER, PACKET(.ttl = 8));
    struct frame bad = good;

    meet_neighbours();
    SET_TREE(.tree = LINK(2) | LINK(CBT_PEER));
    for (size_t at = 3; at < (size_t)DATA_HEADER; at++) {
        bad = good;
        payload_of(&bad)[at] ^= 0x10;
        expect_consumed(bad, CBT_COUNT_DROP_DATA_CHECKSUM);
    }
    bad = good;
    payload_of(&bad)[2] += 4;
    fix_data_checksum(payload_of(&bad));
    expect_consumed(bad, CBT_COUNT_DROP_DATA_HEADER);

    struct packet_spec cut = {peer(CBT_PEER), HERE, .protocol = CBT_IP_PROTOCOL,
                              .payload = good.bytes + ETH_HLEN + IP_HEADER};

    for (cut.payload_size = 2; cut.payload_size < (size_t)DATA_HEADER; cut.payload_size++)
        expect_consumed(build_frame(cut), CBT_COUNT_DROP_DATA_HEADER);
    cut.fragment = IP_MF;
    expect_consumed(build_frame(cut), CBT_COUNT_DROP_TUNNEL_FRAGMENT);
    cut.fragment = 0;
    cut.destination = GROUP;
    expect_consumed(build_frame(cut), CBT_COUNT_DROP_DATA_HEADER);

    const struct frame not_data[] = {
        PACKET(.destination = "10.0.3.2"),
        PACKET(.destination = "224.0.0.5"),
        PACKET(.protocol = CBT_IP_PROTOCOL),
        PACKET(.protocol = BY_FAMILY(IPPROTO_IGMP, IPPROTO_ICMPV6), .payload = "\x83 report",
               .payload_size = 8),
        membership_report(GROUP),
    };

    for (size_t i = 0; i < sizeof(not_data) / sizeof(not_data[0]); i++)
        expect_consumed(from_peer(CBT_PEER, not_data[i]), CBT_COUNT_DROP_DATA_HEADER);
    bad = PACKET(.option_bytes = 8);
    bad.size--;
    expect_consumed(from_peer(CBT_PEER, bad), CBT_COUNT_DROP_BAD_IP_HEADER);
    expect_consumed(from_peer(CBT_PEER, PACKET(.source = GROUP)), CBT_COUNT_DROP_BAD_SOURCE);
}

TEST(an_off_tree_dr_sends_the_header_to_the_core)
{
    struct datapath_core core = remote_core();
    const struct frame frames[] = {PACKET(.ttl = 8), PACKET(.ttl = 2), PACKET(.option_bytes = 8)};

    core.encapsulation = ENCAP_CBT;
    set_core(core);
    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    for (size_t i = 0; i < 3; i++) {
        send_frame(0, frames[i]);
        assert_same_but_for_id(receive_frame(1), leaving(frames[i], OFF_TREE, CORE));
    }
    expect_count(CBT_COUNT_ENCAPSULATED, 3);
    assert_int_equal(link_counters(0).in_by_xdp, by_xdp(2));
}

TEST(the_first_on_tree_router_takes_a_non_members_packet)
{
    const struct wrapping other_core = {ENCAP_CBT, .core = "10.9.9.8"};
    const struct prefix listed = subnet_of(address("192.0.2.0"));
    struct frame frame = PACKET(.source = "198.51.100.1");
    struct frame passing = wrapped(frame, OFF_TREE, STRANGER, CORE), spoilt = passing;

    meet_neighbours();
    expect_passed_up(passing);
    expect_consumed(wrapped(frame, OFF_TREE, STRANGER, HERE), CBT_COUNT_DROP_WRONG_CORE);

    SET_TREE(.tree = LINK(0) | LINK(2) | LINK(CBT_PEER), .members_only = LINK(2));
    send_frame(0, passing);
    expect_native(0, frame);
    expect_native(2, frame);
    expect_at_peer(CBT_PEER, frame);
    SET_TREE(.tree = LINK(0) | LINK(2));
    send_frame(0, passing);
    expect_native(0, frame);
    expect_native(2, frame);
    expect_count(CBT_COUNT_DECAPSULATED, 2);
    assert_int_equal(link_counters(0).in_by_xdp, by_xdp(1));

    expect_passed_up(wrapped(frame, other_core, STRANGER, CORE));
    expect_consumed(wrapped(frame, other_core, STRANGER, HERE), CBT_COUNT_DROP_WRONG_CORE);
    payload_of(&spoilt)[4]++;
    expect_passed_up(spoilt);
    OK(datapath_set_tunnel_sources(rig.datapath, &listed, 1));
    expect_passed_up(passing);
    expect_consumed(wrapped(frame, OFF_TREE, STRANGER, HERE), CBT_COUNT_DROP_TUNNEL_SOURCE);
    OK(datapath_set_tunnel_sources(rig.datapath, NULL, 0));
    OK(datapath_renew_lease(rig.datapath, 0));
    expect_passed_up(passing);
}

TEST(a_router_off_the_tree_relays_only_between_a_neighbour_and_the_core)
{
    const struct wrapping other_core = {ENCAP_CBT, .core = "10.9.9.8"};
    const struct prefix listed = subnet_of(address("198.51.100.0"));
    struct datapath_core core = remote_core();
    struct frame frame = PACKET(.source = "198.51.100.1");
    struct frame handed = wrapped(frame, OFF_TREE, peer(IPIP_PEER), HERE);
    struct frame passing = wrapped(frame, OFF_TREE, STRANGER, CORE);

    meet_neighbours();
    core.encapsulation = ENCAP_CBT;
    core.has_neighbour = true;
    core.neighbour = address(peer(CBT_PEER));
    set_core(core);
    for (int i = 0; i < 2; i++) {
        send_frame(0, i ? passing : handed);
        assert_same_but_for_id(receive_frame(1), leaving(frame, OFF_TREE, peer(CBT_PEER)));
    }
    expect_count(CBT_COUNT_ENCAPSULATED, 2);

    expect_consumed(wrapped(frame, OFF_TREE, peer(CBT_PEER), HERE), CBT_COUNT_DROP_NO_ROUTE);
    expect_consumed(wrapped(PACKET(.ttl = 1), OFF_TREE, peer(IPIP_PEER), HERE), CBT_COUNT_DROP_TTL);
    expect_consumed(wrapped(frame, other_core, peer(IPIP_PEER), HERE), CBT_COUNT_DROP_WRONG_CORE);
    expect_consumed(wrapped(frame, OFF_TREE, STRANGER, HERE), CBT_COUNT_DROP_WRONG_CORE);
    expect_consumed(from_peer(IPIP_PEER, frame), CBT_COUNT_DROP_OFF_TREE);
    expect_passed_up(wrapped(frame, OFF_TREE, peer(IPIP_PEER), CORE));
    expect_passed_up(wrapped(frame, OFF_TREE, STRANGER, peer(CBT_PEER)));
    OK(datapath_set_tunnel_sources(rig.datapath, &listed, 1));
    expect_passed_up(passing);
    expect_consumed(handed, CBT_COUNT_DROP_TUNNEL_SOURCE);
    OK(datapath_set_tunnel_sources(rig.datapath, NULL, 0));
    OK(datapath_renew_lease(rig.datapath, 0));
    expect_passed_up(passing);
}

TEST(scopes_hold_for_neighbours_and_their_carrier)
{
    const struct prefix scope = {address("239.129.0.0"), BY_FAMILY(16, 112)};
    struct datapath_neighbour config = neighbour(CBT_PEER);
    struct datapath_link carrier = link_config(1);

    meet_neighbours();
    SET_TREE(.tree = LINK(0) | LINK(CBT_PEER));
    config.threshold = 8;
    set_neighbour(CBT_PEER, config);
    send_frame(0, PACKET(.ttl = 9));
    expect_at_peer(CBT_PEER, PACKET(.ttl = 9));
    expect_copies(0, PACKET(.ttl = 8), 0);
    expect_count(CBT_COUNT_DROP_THRESHOLD, 1);

    carrier.threshold = 9;
    OK(datapath_set_link(rig.datapath, 1, &carrier));
    expect_copies(0, PACKET(.ttl = 9), 0);
    expect_count(CBT_COUNT_DROP_THRESHOLD, 1);

    /* The kernel routes these from link 0 to link 1, where the egress filter lets one out. */
    send_frame(0, wrapped(PACKET(.ttl = 8), ON_TREE, "10.0.0.2", "10.0.1.2"));
    expect_count(CBT_COUNT_DROP_THRESHOLD, 1);
    send_frame(0, wrapped(PACKET(.ttl = 9), ON_TREE, "10.0.0.2", "10.0.1.2"));
    assert_int_equal(receive_frame(1).size, PACKET(.ttl = 9).size + DATA_HEADER);
    carrier.boundaries = &scope;
    carrier.boundary_count = 1;
    OK(datapath_set_link(rig.datapath, 1, &carrier));
    send_frame(0, wrapped(PACKET(.ttl = 9), ON_TREE, "10.0.0.2", "10.0.1.2"));
    expect_count(CBT_COUNT_DROP_BOUNDARY, 1);

    set_link(1, rig.mode, MTU);
    config.boundaries = &scope;
    config.boundary_count = 1;
    set_neighbour(CBT_PEER, config);
    expect_copies(0, PACKET(.ttl = 64), 0);
    expect_count(CBT_COUNT_DROP_BOUNDARY, 1);
    expect_consumed(from_peer(CBT_PEER, PACKET(.ttl = 8)), CBT_COUNT_DROP_BOUNDARY);
    assert_int_equal(link_counters(CBT_PEER).out.packets, 1);
}

TEST(a_carrier_takes_tunnels_and_nothing_else)
{
    const uint8_t echo[20] = {0x20 | CBT_ECHO_REQUEST, family_addr_size(tested_family)};
    struct packet_spec control = {STRANGER, HERE, .protocol = CBT_IP_PROTOCOL, .payload = echo,
                                  .payload_size = 1};
    struct datapath_link carrier = link_config(0);

    meet_neighbours();
    SET_TREE(.tree = LINK(2) | LINK(CBT_PEER));
    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    carrier.is_carrier_only = true;
    OK(datapath_set_link(rig.datapath, 0, &carrier));
    OK(shell("! ip link show r0 | grep -q ALLMULTI"));
    expect_passed_up(PACKET(.ttl = 8));
    expect_passed_up(build_frame(control));
    control.source = peer(CBT_PEER);
    expect_consumed(build_frame(control), CBT_COUNT_DROP_CONTROL_SHORT);
    control.payload_size = sizeof(echo);
    expect_passed_up(build_frame(control));
    assert_int_equal(link_counters(CBT_PEER).control[CBT_ECHO_REQUEST], 1);
    send_frame(0, from_peer(CBT_PEER, PACKET(.ttl = 8)));
    expect_native(2, PACKET(.ttl = 8));
    set_link(0, rig.mode, MTU);
    OK(shell("ip link show r0 | grep -q ALLMULTI"));
}

TEST(a_neighbour_is_reached_by_any_interface)
{
    struct frame frame = PACKET(.ttl = 8);
    int tun = open_tun(TUN_LINK);

    meet_neighbours();
    SET_TREE(.tree = LINK(0) | LINK(2) | LINK(CBT_PEER));

    /* With no Ethernet header. */
    struct datapath_neighbour config = neighbour(CBT_PEER);
    struct frame read_back = leaving(frame, ON_TREE, peer(CBT_PEER));

    config.ifindex = if_nametoindex("bare");
    set_neighbour(CBT_PEER, config);
    expect_copies(0, frame, LINK(2));
    assert_same_but_for_id(read_bare(tun, read_back), read_back);
    write_bare(tun, from_peer(CBT_PEER, frame));
    expect_native(0, frame);
    expect_native(2, frame);
    datapath_remove_link(rig.datapath, TUN_LINK);
    close(tun);

    /* With none of our programs. */
    datapath_remove_link(rig.datapath, 1);
    set_neighbour(CBT_PEER, neighbour(CBT_PEER));
    expect_copies(0, frame, LINK(2));
    expect_at_peer(CBT_PEER, frame);

    config.ifindex = 0;
    set_neighbour(CBT_PEER, config);
    expect_copies(0, frame, LINK(2));
    expect_count(CBT_COUNT_DROP_NO_ROUTE, 1);
}

TEST(a_listener_on_the_router_hears_each_packet_once)
{
    int listener = open_listener("r0"), ttl;
    char datagram[64];

    meet_neighbours();
    SET_TREE(.tree = LINK(0) | LINK(CBT_PEER));
    datapath_refresh_listeners(rig.datapath);
    send_frame(0, PACKET(.ttl = 8));
    expect_at_peer(CBT_PEER, PACKET(.ttl = 8));
    receive_datagram(listener, datagram, sizeof(datagram), &ttl);
    assert_int_equal(ttl, 8);
    for (int sent = 20; sent < 22; sent++) {
        send_frame(0, from_peer(CBT_PEER, PACKET(.ttl = sent)));
        expect_native(0, PACKET(.ttl = sent));
        receive_datagram(listener, datagram, sizeof(datagram), &ttl);
        assert_int_equal(ttl, sent - 1);
    }
    close(listener);
}

TEST(the_sender_is_told_the_least_room_once)
{
    struct frame frame = PACKET(.payload_size = MTU - IP_HEADER);

    meet_neighbours();
    SET_TREE(.tree = LINK(0) | LINK(IPIP_PEER) | LINK(CBT_PEER));
    send_frame(0, frame);
    /* Its fragments will be carried whole. */
    expect_too_big(frame, MTU - IP_HEADER - DATA_HEADER);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 2);

    refuse_as_too_big(wrapped(frame, ON_TREE, HERE, peer(CBT_PEER)), 1400);
    expect_count(CBT_COUNT_TUNNEL_TOO_BIG, 1);
    send_frame(0, frame);
    expect_too_big(frame, 1400 - IP_HEADER - DATA_HEADER);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 2);
    tunnels_forget_mtus(rig.datapath, NEVER);
}

/* Real sockets, whose checksums and segmentation are left to offload. */

static void expect_datagrams_through(link_id id)
{
    struct datapath_neighbour there = neighbour(id), back = {.address = there.source};
    struct forwarding tree = forwarding_of((struct tree_spec){.tree = LINK(1) | LINK(LINKS)});

    there.mtu = BY_FAMILY(576, CBT_IPV6_MIN_MTU);
    set_neighbour(id, there);
    SET_TREE(.tree = LINK(0) | LINK(id));
    enter(rig.hosts_namespace);

    struct datapath *far = start_far_router(there.address, tree);
    int listener = open_listener("member"), sender = open_sender("h0", true, 0);
    int segmenter = open_sender("h0", true, 500);

    OK(datapath_set_neighbour(far, LINKS, &back));
    expect_delivery(sender, listener, 1, 0);
    expect_delivery(sender, listener, 101, 0);
    expect_delivery(segmenter, listener, 2000, 500);
    expect_delivery(sender, listener, BY_FAMILY(1472, 1232), 0);
    expect_count(CBT_COUNT_FRAGMENTED, BY_FAMILY(2, 1));
    if (tested_family == FAMILY_IPV4) {
        expect_delivery(sender, listener, 3000, 0);
        expect_count(CBT_COUNT_FRAGMENTED, 4);
    }
    close(segmenter);
    close(sender);
    close(listener);
    stop_far_router(far);
    enter(rig.router_namespace);
}

TEST(datagrams_of_any_size_reach_a_neighbours_member)
{
    meet_neighbours();
    expect_datagrams_through(IPIP_PEER);
    expect_datagrams_through(CBT_PEER);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
#define SHARED_TESTS(ON)                                                           \
    ON(the_header_is_the_drafts_figure), ON(one_neighbour_is_served_both_ways),    \
        ON(the_traffic_class_travels_in_the_outer_header),                         \
        ON(a_tree_mixes_links_and_both_kinds_of_neighbour),                        \
        ON(only_a_branch_may_send_on_the_tree), ON(malformed_headers_are_counted), \
        ON(an_anycast_packet_goes_from_one_neighbour_to_the_output_alone),         \
        ON(an_off_tree_dr_sends_the_header_to_the_core),                           \
        ON(the_first_on_tree_router_takes_a_non_members_packet),                   \
        ON(a_router_off_the_tree_relays_only_between_a_neighbour_and_the_core),    \
        ON(scopes_hold_for_neighbours_and_their_carrier),                          \
        ON(a_carrier_takes_tunnels_and_nothing_else),                              \
        ON(a_listener_on_the_router_hears_each_packet_once),                       \
        IPV6_##ON(the_sender_is_told_the_least_room_once)
        SHARED_TESTS(ON_TC),
        ON_TC(a_burst_reaches_64_neighbours),
        ON_TC(a_neighbour_is_reached_by_any_interface),
        ON_TC(datagrams_of_any_size_reach_a_neighbours_member),
        SHARED_TESTS(ON_XDP),
    };

    return cmocka_run_group_tests(tests, rig_open_on_one_cpu, rig_close);
}
