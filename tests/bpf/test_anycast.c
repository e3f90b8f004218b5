/* Anycast groups: one copy, and none of what a server has heard. */
#include "rig.h"

#define FROM(address) PACKET(.ttl = 8, .source = (address))

static void set_anycast(struct tree_spec spec, link_id output, link_id inlet)
{
    struct forwarding forwarding = forwarding_of(spec);
    struct addr group = address(GROUP);

    forwarding.is_anycast = true;
    forwarding.output = output;
    forwarding.inlet = inlet;
    OK(datapath_set_group(rig.datapath, &group, &forwarding));
}

TEST(a_packet_from_the_parent_goes_to_the_output_alone)
{
    set_anycast((struct tree_spec){.tree = ALL_LINKS, .members_only = LINK(2)}, 2, 0);
    expect_copies(0, FROM("192.0.2.1"), LINK(2));
    assert_int_equal(link_counters(0).in_by_xdp, rig.mode == DATAPATH_XDP);
    assert_string_equal(cache_entry(GROUP).entry.parent, "r0");
    assert_string_equal(cache_entry(GROUP).entry.children, "r2");
    set_anycast((struct tree_spec){.tree = ALL_LINKS}, 3, 0);
    expect_copies(0, FROM("192.0.2.1"), LINK(3));
    expect_dropped(PACKET(.ttl = 1), CBT_COUNT_DROP_TTL);
    set_anycast((struct tree_spec){.tree = LINK(0)}, LINK_NONE, 0);
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_NO_OUTPUT);
    SET_TREE(.tree = ALL_LINKS);
    expect_copies(0, FROM("192.0.2.1"), ALL_LINKS & ~LINK(0));
}

TEST(what_a_server_or_a_router_below_has_heard_goes_no_further)
{
    const struct tree_spec specs[] = {
        {.tree = ALL_LINKS, .is_core = true},
        {.tree = ALL_LINKS, .members_only = LINK(0), .is_core = true},
        {.tree = ALL_LINKS},
    };

    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    for (size_t i = 0; i < sizeof(specs) / sizeof(specs[0]); i++) {
        for (link_id output = 0; output < 2; output++) {
            set_anycast(specs[i], output, LINK_NONE);
            expect_dropped(PACKET(.ttl = 8), CBT_COUNT_ANYCAST_HEARD);
            expect_dropped(PACKET(.ttl = 1), CBT_COUNT_ANYCAST_HEARD);
        }
    }
}

TEST(a_local_sender_is_judged_as_in_any_group)
{
    set_anycast((struct tree_spec){.tree = ALL_LINKS & ~LINK(0)}, 3, 1);
    expect_dropped(PACKET(.ttl = 8), CBT_COUNT_DROP_NOT_DR);
    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    expect_dropped(FROM("192.0.2.1"), CBT_COUNT_DROP_SOURCE_OFF_LINK);
    expect_copies(0, PACKET(.ttl = 8), LINK(3));
    expect_copies(0, PACKET(.ttl = 8, .option_bytes = 16), LINK(3));
}

TEST(a_tunnelled_packet_may_leave_by_the_link_that_brought_it)
{
    const struct packet_spec outer = {.source = "192.0.2.1", .destination = "10.0.1.1"};

    for (link_id output = 1; output < 3; output++) {
        set_anycast((struct tree_spec){.tree = ALL_LINKS, .is_core = true}, output, LINK_NONE);

        struct frame frame = tunnelled(PACKET(.ttl = 8), outer);

        link_mac(frame.bytes, 1, true);
        send_frame(1, frame);
        expect_frame(output, forwarded(PACKET(.ttl = 8), output));
        expect_count(CBT_COUNT_DECAPSULATED, 1);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
#define SHARED_TESTS(ON)                                               \
    ON(a_packet_from_the_parent_goes_to_the_output_alone),             \
        ON(what_a_server_or_a_router_below_has_heard_goes_no_further), \
        ON(a_local_sender_is_judged_as_in_any_group),                  \
        ON(a_tunnelled_packet_may_leave_by_the_link_that_brought_it)
        SHARED_TESTS(ON_TC),
        SHARED_TESTS(ON_XDP),
    };

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
