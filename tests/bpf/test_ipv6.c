/* What IPv6 alone has: scopes, extension headers, no header checksum, and Packet Too Big. */
#include "rig.h"

#include <netinet/icmp6.h>
#include <stdio.h>
#include <unistd.h>

#include "linux/clock.h"

#define TEST_CHECKSUM_COMPLETE (1U << 2) /* BPF_F_TEST_SKB_CHECKSUM_COMPLETE, since Linux 6.11 */

TEST(the_programs_and_the_protocol_agree_on_which_groups_are_routed)
{
    OK(datapath_set_dr(rig.datapath, 0, FAMILY_IPV6, true));
    for (unsigned flags_and_scope = 0; flags_and_scope <= UINT8_MAX; flags_and_scope++) {
        for (unsigned prefix_length = 0; prefix_length <= 64; prefix_length += 64) {
            char text[ADDR_TEXT_SIZE];

            snprintf(text, sizeof(text), "ff%02x:%x::1234", flags_and_scope, prefix_length);

            struct addr group = address(text);
            bool is_routed = addr_is_routable_group(&group);

            expect_passed_up(PACKET(.destination = text));
            expect_count(CBT_COUNT_DROP_NO_CORE, is_routed);
            expect_count(CBT_COUNT_DROP_SOURCE_SPECIFIC, !is_routed && (flags_and_scope & 0xf) > 2);
        }
    }
    expect_passed_up(PACKET(.destination = "ff05::2"));
    expect_count(CBT_COUNT_DROP_SITE_ROUTERS, 1);
}

/* `size` counts from the first header after the fixed one. */
static struct frame chain(uint8_t first, const uint8_t *bytes, size_t size)
{
    struct frame frame = PACKET(.payload = bytes, .payload_size = size);

    ip6_of(&frame)->ip6_nxt = first;
    return frame;
}

TEST(icmp_is_data_unless_it_is_mld)
{
    SET_TREE(.tree = LINK(0) | LINK(1));
    for (unsigned type = 127; type <= 144; type++) {
        const uint8_t bytes[40] = {IPPROTO_DSTOPTS, [8] = IPPROTO_ICMPV6, [16] = type};
        const struct frame frames[] = {
            chain(IPPROTO_ICMPV6, bytes + 16, 24),
            chain(IPPROTO_HOPOPTS, bytes + 8, 32),
            chain(IPPROTO_HOPOPTS, bytes, 40),
        };

        for (size_t i = 0; i < 3; i++) {
            if ((type >= MLD_LISTENER_QUERY && type <= MLD_LISTENER_REDUCTION) || type == 143)
                expect_passed_up(frames[i]);
            else
                expect_copies(0, frames[i], LINK(1));
        }
    }
}

TEST(any_chain_of_extension_headers_is_forwarded_intact)
{
    const uint8_t many[64] = {IPPROTO_DSTOPTS, [8] = IPPROTO_DSTOPTS, [16] = IPPROTO_DSTOPTS,
                              [24] = IPPROTO_ROUTING, [32] = IPPROTO_NONE};
    const uint8_t like_mld[8] = {MLD_LISTENER_REPORT};

    SET_TREE(.tree = LINK(0) | LINK(1));
    expect_copies(0, chain(IPPROTO_HOPOPTS, many, sizeof(many)), LINK(1));
    expect_copies(0, PACKET(.option_bytes = 1024, .fragment = IP_MF), LINK(1));
    expect_copies(0, PACKET(.option_bytes = 8, .fragment = IP_MF), LINK(1));
    expect_copies(0,
                  PACKET(.fragment = 1, .protocol = IPPROTO_ICMPV6, .payload = like_mld,
                         .payload_size = sizeof(like_mld)),
                  LINK(1));
    expect_passed_up(PACKET(.fragment = IP_MF, .protocol = CBT_IP_PROTOCOL));
    assert_int_equal(link_counters(0).in_by_xdp, rig.mode == DATAPATH_XDP ? 4 : 0);
}

TEST(bad_headers_are_counted)
{
    struct frame frames[] = {PACKET(.ttl = 8), PACKET(.ttl = 8), PACKET(.option_bytes = 8),
                             PACKET(.option_bytes = 8)};

    ip6_of(&frames[0])->ip6_vfc = 4 << 4;
    frames[1].size--;
    payload_of(&frames[2])[1] = 5;    /* longer than the packet */
    ip6_of(&frames[3])->ip6_plen = 0; /* a jumbogram */
    SET_TREE(.tree = LINK(0) | LINK(1));
    for (size_t i = 0; i < sizeof(frames) / sizeof(frames[0]); i++)
        expect_dropped(frames[i], CBT_COUNT_DROP_BAD_IP_HEADER);
}

/* The kernel gives the buffer a sum, and fails the run with EBADMSG if it is wrong afterwards. */
static void expect_sum_kept(struct frame frame, int action)
{
    unsigned ifindex = link_config(0).ifindex;
    struct __sk_buff context = {.ifindex = ifindex, .ingress_ifindex = ifindex};
    LIBBPF_OPTS(bpf_test_run_opts, test, .data_in = frame.bytes, .data_size_in = frame.size,
                .ctx_in = &context, .ctx_size_in = sizeof(context),
                .flags = TEST_CHECKSUM_COMPLETE);
    int error = bpf_prog_test_run_opts(PROGRAM_FD(rig.datapath, cbt_tc), &test);

    if (error == -EINVAL) {
        print_message("this kernel cannot test a buffer's sum; Linux 6.11 can\n");
        skip();
    }
    OK(error);
    assert_int_equal((int)test.retval, action);
}

TEST(a_devices_sum_of_the_packet_stays_right)
{
    SET_TREE(.tree = LINK(0) | LINK(1));
    expect_sum_kept(PACKET(.ttl = 8), TC_ACT_REDIRECT);
    expect_sum_kept(PACKET(.option_bytes = 8), TC_ACT_REDIRECT);

    int listener = open_listener("r0");

    datapath_refresh_listeners(rig.datapath);
    expect_sum_kept(PACKET(.ttl = 8), TC_ACT_UNSPEC);
    expect_frame(1, forwarded(PACKET(.ttl = 8), 1));
    close(listener);
}

TEST(one_answer_names_the_smallest_mtu)
{
    struct frame frame = PACKET(.payload_size = MTU - IP_HEADER);

    SET_TREE(.tree = ALL_LINKS);
    set_link(1, rig.mode, 1420);
    set_link(2, rig.mode, 1450);
    expect_copies(0, frame, LINK(3));
    expect_too_big(frame, 1420);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 2);
}

TEST(an_icmp_error_and_an_unreachable_sender_get_no_answer)
{
    const uint8_t error[1400] = {ICMP6_DST_UNREACH};

    SET_TREE(.tree = LINK(0) | LINK(1));
    set_link(1, rig.mode, 1420);
    send_frame(0, chain(IPPROTO_ICMPV6, error, sizeof(error)));
    send_frame(0, PACKET(.source = "192.0.2.1", .payload_size = 1400));
    expect_count(CBT_COUNT_DROP_TOO_BIG, 2);
    datapath_answer_too_big(rig.datapath);
    expect_count(CBT_COUNT_TOO_BIG_SEND_FAILED, 1);
}

TEST(answers_are_limited_for_each_flow)
{
    enum {
        PACKETS = 100,
        BURST = 10,
        GAP = 100 * MILLISECOND,
    };
    struct frame other = PACKET(.payload_size = 1400);
    struct addr flooded = address("239.0.0.7");
    uint64_t now[CBT_COUNTER_COUNT];

    SET_TREE(.tree = LINK(0) | LINK(1));
    set_tree_of("239.0.0.7", (struct tree_spec){.tree = LINK(0) | LINK(1)});
    set_link(1, rig.mode, 1420);

    usec_t start = clock_now();

    for (int i = 0; i < PACKETS; i++) {
        struct frame frame = PACKET(.destination = "239.0.0.7", .payload_size = 1400);

        assert_int_equal(run_tc(&frame), TC_ACT_UNSPEC);
        datapath_answer_too_big(rig.datapath);
    }
    OK(datapath_counters(rig.datapath, now));

    uint64_t answers = now[CBT_COUNT_TOO_BIG_ANSWERED] - rig.counters[CBT_COUNT_TOO_BIG_ANSWERED];

    assert_in_range(answers, BURST, BURST + (clock_now() - start) / GAP);
    expect_count(CBT_COUNT_TOO_BIG_ANSWERED, answers);
    expect_count(CBT_COUNT_TOO_BIG_RATE_LIMIT, PACKETS - answers);
    for (; answers > 0; answers--)
        receive_frame(0);
    send_frame(0, other);
    expect_too_big(other, 1420);
    expect_count(CBT_COUNT_DROP_TOO_BIG, PACKETS + 1);
    OK(datapath_set_group(rig.datapath, &flooded, NULL));
}

TEST(a_real_sender_learns_the_mtu_and_fragments)
{
    /* The host remembers, so each run has a smaller one than any test before it. */
    int mtu = rig.mode == DATAPATH_TC ? 1400 : 1300;

    SET_TREE(.tree = LINK(0) | LINK(1));
    set_link(1, rig.mode, (unsigned)mtu);
    enter(rig.hosts_namespace);

    int listener = open_listener("h1"), sender = open_sender("h0", true, 0);

    teach_sender(sender, (size_t)mtu, mtu);
    expect_delivery(sender, listener, 1400, 0);
    close(sender);
    close(listener);
    discard_frames(1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
#define SHARED_TESTS(ON)                                                                       \
    ON(icmp_is_data_unless_it_is_mld), ON(any_chain_of_extension_headers_is_forwarded_intact), \
        ON(bad_headers_are_counted), ON(one_answer_names_the_smallest_mtu),                    \
        ON(a_real_sender_learns_the_mtu_and_fragments)
        SHARED_TESTS(IPV6_ON_TC),
        IPV6_ON_TC(the_programs_and_the_protocol_agree_on_which_groups_are_routed),
        IPV6_ON_TC(a_devices_sum_of_the_packet_stays_right),
        IPV6_ON_TC(an_icmp_error_and_an_unreachable_sender_get_no_answer),
        IPV6_ON_TC(answers_are_limited_for_each_flow),
        SHARED_TESTS(IPV6_ON_XDP),
    };

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
