/* Attaching beside others, kinds of link, pins, and trees that are large or change under load. */
#include "rig.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_link.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* A classic BPF filter that matches every packet, and so ends the search. */
#define OTHER_FILTER "prio 1 bpf bytecode '1,6 0 0 4294967295'"

static bool has_xdp(link_id link)
{
    uint32_t id = 0;

    OK(bpf_xdp_query_id((int)link_config(link).ifindex, 0, &id));
    return id != 0;
}

TEST(auto_chooses_tc_on_a_veth)
{
    struct datapath_link config = link_config(0);

    assert_true(has_xdp(0));
    config.wanted = DATAPATH_AUTO;
    OK(datapath_set_link(rig.datapath, 0, &config));
    assert_int_equal(datapath_link_choice(rig.datapath, 0).mode, DATAPATH_TC);
    assert_non_null(strstr(datapath_link_choice(rig.datapath, 0).reason, "virtual device"));
    assert_false(has_xdp(0));
}

TEST(tc_stands_in_where_xdp_is_refused)
{
    struct datapath_link config = link_config(LINKS);

    OK(shell("ip link add jumbo mtu 9000 type veth peer name jumbo-peer mtu 9000"));
    config.name = "jumbo";
    config.ifindex = if_nametoindex("jumbo");
    config.wanted = DATAPATH_XDP;
    OK(datapath_set_link(rig.datapath, LINKS, &config));
    assert_int_equal(datapath_link_choice(rig.datapath, LINKS).mode, DATAPATH_TC);
    assert_non_null(strstr(datapath_link_choice(rig.datapath, LINKS).reason, "MTU"));
    OK(shell("ip link delete jumbo"));
    datapath_remove_link(rig.datapath, LINKS);
}

TEST(removing_a_link_leaves_nothing_on_it)
{
    datapath_remove_link(rig.datapath, 0);
    assert_false(has_xdp(0));
    OK(shell("! tc qdisc show dev r0 | grep -q clsact"));
}

TEST(other_filters_and_their_qdisc_stay)
{
    /* Ours goes ahead of the first two, and cannot share a priority with the third. */
    static const char *const qdiscs[] = {"clsact", "ingress", "clsact"};
    static const char *const protocols[] = {"all", "all", "arp"};

    for (size_t i = 0; i < 3; i++) {
        datapath_remove_link(rig.datapath, 0);
        OK(shell("tc qdisc add dev r0 %s && tc filter add dev r0 ingress protocol %s " OTHER_FILTER,
                 qdiscs[i], protocols[i]));
        set_link(0, DATAPATH_TC, MTU);
        SET_TREE(.tree = LINK(0) | LINK(1));
        expect_copies(0, PACKET(.ttl = 8), LINK(1));
        datapath_remove_link(rig.datapath, 0);
        OK(shell("filters=$(tc filter show dev r0 ingress) && echo $filters | grep -q bytecode &&"
                 " ! echo $filters | grep -q cbt_tc && tc qdisc delete dev r0 %s",
                 qdiscs[i]));
    }
}

TEST(a_filter_added_later_keeps_our_qdisc)
{
    OK(shell("tc filter add dev r0 egress " OTHER_FILTER));
    datapath_remove_link(rig.datapath, 0);
    OK(shell("tc filter show dev r0 egress | grep -q bytecode && tc qdisc delete dev r0 clsact"));
}

TEST(the_programs_of_a_killed_daemon_are_replaced)
{
    struct datapath_link config = link_config(0);
    struct datapath *killed;

    datapath_remove_link(rig.datapath, 0);
    OK(datapath_open(&(struct datapath_options){.max_groups = 1}, &killed));
    OK(datapath_set_link(killed, 0, &config));
    memset(&killed->links[0].entry, 0, sizeof(killed->links[0].entry));
    link_release(killed, 0);
    datapath_close(killed);
    assert_true(has_xdp(0));

    set_link(0, DATAPATH_XDP, MTU);
    SET_TREE(.tree = LINK(0) | LINK(1));
    expect_copies(0, PACKET(.ttl = 8), LINK(1));
    assert_int_equal(link_counters(0).in_by_xdp, 1);
    OK(shell("test $(tc filter show dev r0 ingress | grep -c cbt_tc) = 1"));
}

static void expect_bare(int tun, struct frame expected)
{
    assert_same_frame(read_bare(tun, expected), expected);
}

TEST(a_tree_mixes_links_with_and_without_ethernet)
{
    struct frame frame = PACKET(.source = "10.0.4.2");
    struct datapath_core core = remote_core();
    struct addr group = address(GROUP);
    int tun = open_tun(LINKS);

    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(LINKS), .is_core = true);
    expect_copies(0, frame, LINK(1));
    expect_bare(tun, forwarded(frame, LINKS));
    write_bare(tun, frame);
    expect_frame(0, forwarded(frame, 0));
    expect_frame(1, forwarded(frame, 1));

    write_bare(tun, tunnelled(frame, (struct packet_spec){.destination = "10.0.0.1"}));
    expect_frame(0, forwarded(frame, 0));
    expect_frame(1, forwarded(frame, 1));
    expect_bare(tun, forwarded(frame, LINKS));
    expect_count(CBT_COUNT_DECAPSULATED, 1);

    OK(datapath_set_group(rig.datapath, &group, NULL));
    OK(datapath_set_dr(rig.datapath, LINKS, tested_family, true));
    core.mtu = CBT_IPV6_MIN_MTU;
    set_core(core);
    write_bare(tun, PACKET(.source = "10.0.4.2", .payload_size = core.mtu - IP_HEADER));
    assert_int_equal(receive_frame(1).size + receive_frame(1).size,
                     core.mtu + 2 * ETH_HLEN + 3 * IP_HEADER +
                         BY_FAMILY(0, 2 * sizeof(struct ip6_frag)));
    expect_count(CBT_COUNT_ENCAPSULATED, 1);
    expect_count(CBT_COUNT_FRAGMENTED, 1);
    datapath_remove_link(rig.datapath, LINKS);
    close(tun);
}

TEST(a_tree_crosses_a_gre_tunnel)
{
    enum {
        GRE_HEADER = 4
    };
    struct datapath_link config = link_config(LINKS);
    struct frame inner = PACKET(.ttl = 8);
    const enum family carried = tested_family;
    const int outer_tap = rig.all_taps[FAMILY_IPV4][0];
    const uint8_t *type = inner.bytes + ETH_HLEN - 2;
    uint8_t gre[MAX_FRAME] = {0, 0, type[0], type[1]};
    size_t size = inner.size - ETH_HLEN;

    if (shell("ip link add tunnel up type gre local 10.0.0.1 remote 10.0.0.2 2>/dev/null") != 0) {
        print_message("this kernel has no GRE; make vmtest covers it\n");
        skip();
    }
    config.name = "tunnel";
    config.kind = "gre";
    config.ifindex = if_nametoindex("tunnel");
    config.hardware_type = ARPHRD_IPGRE;
    OK(datapath_set_link(rig.datapath, LINKS, &config));
    SET_TREE(.tree = LINK(1) | LINK(LINKS));

    memcpy(gre + GRE_HEADER, ip_of(&inner), size);
    /* GRE runs over IPv4, whichever family it carries. */
    tested_family = FAMILY_IPV4;
    send_frame(0, PACKET(.destination = "10.0.0.1", .protocol = IPPROTO_GRE, .payload = gre,
                         .payload_size = GRE_HEADER + size));
    tested_family = carried;
    expect_frame(1, forwarded(inner, 1));
    send_frame(1, inner);

    struct frame wrapped, expected = forwarded(inner, LINKS);
    const uint8_t *unwrapped = (uint8_t *)(ip_of(&wrapped) + 1) + GRE_HEADER;
    const ssize_t wrapped_size = unwrapped + size - wrapped.bytes;

    /* The kernel sends IPv6 of its own through the tunnel. */
    EVENTUALLY(recv(outer_tap, wrapped.bytes, MAX_FRAME, MSG_DONTWAIT) == wrapped_size &&
               memcmp(unwrapped, ip_of(&expected), size) == 0);
    assert_memory_equal(unwrapped - GRE_HEADER, gre, GRE_HEADER);
    datapath_remove_link(rig.datapath, LINKS);
    OK(shell("ip link delete tunnel"));
    while (recv(outer_tap, wrapped.bytes, MAX_FRAME, MSG_DONTWAIT) > 0)
        assert_memory_not_equal(unwrapped, ip_of(&expected), size);
}

static uint32_t verified_instructions(const struct datapath *datapath)
{
    struct bpf_prog_info info = {0};

    OK(bpf_obj_get_info_by_fd(PROGRAM_FD(datapath, cbt_tc), &info, &(uint32_t){sizeof(info)}));
    return info.verified_insns;
}

TEST(a_skipped_family_is_left_alone_and_costs_nothing)
{
    struct forwarding tree = forwarding_of((struct tree_spec){.tree = LINK(0) | LINK(1)});
    const enum family skipped = tested_family, routed = BY_FAMILY(FAMILY_IPV6, FAMILY_IPV4);
    struct datapath_options options = {.max_groups = 1};
    struct datapath *both = rig.datapath;
    uint64_t counters[CBT_COUNTER_COUNT], none[CBT_COUNTER_COUNT] = {0};

    options.skips_family[skipped] = true;
    OK(datapath_open(&options, &rig.datapath));
    OK(datapath_renew_lease(rig.datapath, LEASE_MS));
    assert_in_range(verified_instructions(rig.datapath), 1, verified_instructions(both) * 9 / 10);
    assert_int_equal(bpf_map__max_entries(BY_FAMILY(rig.datapath->bpf->maps.shortcuts_ipv4,
                                                    rig.datapath->bpf->maps.shortcuts_ipv6)),
                     1);
    for (link_id link = 0; link < 2; link++) {
        datapath_remove_link(both, link);
        set_link(link, rig.mode, MTU);
    }
    for (tested_family = 0; tested_family < FAMILY_COUNT; tested_family++) {
        struct addr group = address(GROUP);

        OK(datapath_set_group(rig.datapath, &group, &tree));
    }
    tested_family = routed;

    struct frame frame = PACKET(.ttl = 8);

    assert_int_equal(run_xdp(&frame), XDP_REDIRECT);
    assert_int_equal(run_tc(&frame), TC_ACT_REDIRECT);
    tested_family = skipped;
    expect_passed_up(PACKET(.ttl = 8));
    OK(datapath_counters(rig.datapath, counters));
    assert_memory_equal(counters, none, sizeof(none));
    datapath_close(rig.datapath);
    rig.datapath = both;
}

TEST(the_pinned_cache_can_be_read)
{
    struct datapath_link config = link_config(2);

    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(2));
    config.name = "renamed";
    OK(datapath_set_link(rig.datapath, 2, &config));
    OK(shell("PATH=$PATH:/usr/sbin bpftool map dump pinned " PIN_DIR "/groups_%s | tr -d ' \\n' |"
             " grep -q '\"group\":.%s239,129,2,3.*\"parent\":\"r0\",\"children\":\"r1renamed\"'",
             family_name(tested_family), BY_FAMILY("", "255,5,[0,]*")));
}

TEST(groups_share_a_set_until_the_last_one_goes)
{
    struct addr other = address("239.0.0.2");

    SET_TREE(.tree = LINK(0) | LINK(1) | LINK(3));
    set_tree_of("239.0.0.2", (struct tree_spec){.tree = LINK(0) | LINK(1) | LINK(3)});
    assert_ptr_equal(set_of(GROUP), set_of("239.0.0.2"));
    OK(datapath_set_group(rig.datapath, &other, NULL));
    expect_copies(0, PACKET(.ttl = 8), LINK(1) | LINK(3));
    assert_int_equal(link_counters(0).in_by_xdp, 1);
}

/* Each of these groups gets a set of its own, through links that lie off the tree. */
static void set_filler_groups(unsigned count, bool present)
{
    for (unsigned i = 1; i <= count; i++) {
        struct addr group = in_tested_family(addr_ipv4(0xef000000 + i));
        struct forwarding forwarding =
            forwarding_of((struct tree_spec){.tree = LINK(0) | LINK(1), .foreign = i << LINKS});

        OK(datapath_set_group(rig.datapath, &group, present ? &forwarding : NULL));
    }
}

static unsigned devmaps_in_use(void)
{
    unsigned count = 0;

    sets_tick(rig.datapath);
    for (uint32_t set = 0; set < rig.datapath->set_numbers.next; set++)
        count += rig.datapath->set_entries[set].devmap != CBT_NO_DEVMAP;
    return count;
}

TEST(tc_carries_a_group_while_the_devmaps_are_used_up)
{
    struct forwarding forwarding = forwarding_of((struct tree_spec){.tree = ALL_LINKS});
    struct addr group = address(GROUP);

    set_filler_groups(CBT_MAX_DEVMAPS, true);
    EVENTUALLY(devmaps_in_use() == CBT_MAX_DEVMAPS);
    OK(datapath_set_group(rig.datapath, &group, &forwarding));
    expect_copies(0, PACKET(.ttl = 8), ALL_LINKS & ~LINK(0));
    assert_int_equal(link_counters(0).in_by_xdp, 0);

    set_filler_groups(CBT_MAX_DEVMAPS, false);
    EVENTUALLY(devmaps_in_use() == 1);
    expect_copies(0, PACKET(.ttl = 8), ALL_LINKS & ~LINK(0));
    assert_int_equal(link_counters(0).in_by_xdp, 1);
}

enum {
    STREAM_PACKETS = 2000,
    STREAM_BURST = 20,
};

static void *change_the_tree(void *stop)
{
    struct addr group = address(GROUP);
    long error = 0;

    for (unsigned round = 0; !error && !atomic_load((atomic_bool *)stop); round++) {
        struct forwarding forwarding =
            forwarding_of((struct tree_spec){.tree = LINK(0) | LINK(1) | round % 4 << 2});

        error = datapath_set_group(rig.datapath, &group, &forwarding);
        usleep(100);
    }
    return error ? stop : NULL;
}

TEST(a_changing_tree_loses_nothing_on_a_link_that_stays)
{
    static atomic_bool stop;
    unsigned copies[STREAM_PACKETS] = {0};
    pthread_t changer;
    void *failed;

    SET_TREE(.tree = LINK(0) | LINK(1));
    atomic_store(&stop, false);
    OK(pthread_create(&changer, NULL, change_the_tree, &stop));
    for (unsigned sent = 0; sent < STREAM_PACKETS;) {
        for (unsigned i = 0; i < STREAM_BURST; i++, sent++)
            send_frame(0, PACKET(.payload = &sent, .payload_size = sizeof(sent)));
        for (unsigned i = 0, number; i < STREAM_BURST; i++) {
            struct frame frame = receive_frame(1);

            memcpy(&number, payload_of(&frame), sizeof(number));
            copies[number % STREAM_PACKETS]++;
        }
    }
    atomic_store(&stop, true);
    OK(pthread_join(changer, &failed));
    assert_null(failed);
    for (unsigned number = 0; number < STREAM_PACKETS; number++)
        assert_int_equal(copies[number], 1);
    assert_in_range(link_counters(2).out.packets, 1, STREAM_PACKETS - 1);
    for (link_id link = 2; link < LINKS; link++)
        for (uint64_t left = link_counters(link).out.packets; left > 0; left--)
            receive_frame(link);
}

TEST(groups_beyond_the_first_block_are_counted)
{
    struct addr group = address(GROUP);
    struct datapath_traffic traffic;

    set_filler_groups(2 * CBT_COUNTER_BLOCK_SIZE, true);
    SET_TREE(.tree = LINK(0) | LINK(1));
    EVENTUALLY(pool_counter_block(rig.datapath->pool, cache_entry(GROUP).entry.counter_slot) >= 0);
    expect_copies(0, PACKET(.ttl = 8), LINK(1));
    OK(datapath_group_counters(rig.datapath, &group, &traffic));
    assert_int_equal(traffic.packets, 1);
    set_filler_groups(2 * CBT_COUNTER_BLOCK_SIZE, false);
}

TEST(a_tree_reaches_links_of_any_number)
{
    static const link_id far[] = {63, 64, 200, CBT_MAX_LINKS - 1};
    struct addr group = address(GROUP);
    struct forwarding forwarding = forwarding_of((struct tree_spec){0});

    for (link_id link = 0; link < LINKS; link++) {
        struct datapath_link config = link_config(link);

        datapath_remove_link(rig.datapath, link);
        OK(datapath_set_link(rig.datapath, far[link], &config));
        linkset_add(&forwarding.tree, far[link]);
    }
    OK(datapath_set_group(rig.datapath, &group, &forwarding));
    for (link_id link = 0; link < LINKS; link++)
        expect_copies(link, PACKET(.ttl = 8), ALL_LINKS & ~LINK(link));

    /* With every number in the tree, each link that does not exist is one failed copy. */
    memset(&forwarding.tree, 0xff, sizeof(forwarding.tree));
    OK(datapath_set_group(rig.datapath, &group, &forwarding));
    expect_copies(0, PACKET(.ttl = 8), ALL_LINKS & ~LINK(0));
    expect_count(CBT_COUNT_DROP_OUTPUT_FAILED, CBT_MAX_LINKS - LINKS);
    for (link_id link = 0; link < LINKS; link++)
        datapath_remove_link(rig.datapath, far[link]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        IPV4_ON_TC(other_filters_and_their_qdisc_stay),
        IPV4_ON_TC(a_filter_added_later_keeps_our_qdisc),
        IPV4_ON_TC(tc_stands_in_where_xdp_is_refused),
        ON_TC(a_tree_mixes_links_with_and_without_ethernet),
        ON_TC(a_tree_crosses_a_gre_tunnel),
        ON_TC(the_pinned_cache_can_be_read),
        ON_TC(a_changing_tree_loses_nothing_on_a_link_that_stays),
        IPV4_ON_TC(groups_beyond_the_first_block_are_counted),
        IPV4_ON_TC(a_tree_reaches_links_of_any_number),
        ON_XDP(a_skipped_family_is_left_alone_and_costs_nothing),
        IPV4_ON_XDP(auto_chooses_tc_on_a_veth),
        IPV4_ON_XDP(removing_a_link_leaves_nothing_on_it),
        IPV4_ON_XDP(the_programs_of_a_killed_daemon_are_replaced),
        IPV4_ON_XDP(groups_share_a_set_until_the_last_one_goes),
        ON_XDP(a_changing_tree_loses_nothing_on_a_link_that_stays),
        IPV4_ON_XDP(tc_carries_a_group_while_the_devmaps_are_used_up),
    };

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
