/*
 * The bootstrap codec and rules, with the default timers. The router is 10.0.N.5 on LANs 0 to 2,
 * and owns 10.9.0.5. Other addresses lie through 10.0.0.1 and 10.0.1.1 at equal cost.
 */
#include "proto/mapping.h"
#include "proto/router.h"
#include "support.h"

#define OWN "10.9.0.5"
#define BSR "10.9.0.9"
#define PERIOD (60 * SECOND)
#define GAP (10 * SECOND)

enum {
    LINKS = 3,
    SMALL_MTU = 100,
    MOST_ROWS = 64,
};

static struct bench {
    struct router *router;
    usec_t now;
    struct {
        unsigned messages[LINKS], cores[LINKS], withdrawn, primings, advertisements;
        struct bootstrap_header header;
        struct advertisement advertisement;
    } sent;
    struct cbt_memory rows[MOST_ROWS];
    size_t row_count;
    unsigned warnings;
    uint16_t tag;
} bench;

static void record_packet(void *context, const struct control_packet *packet)
{
    struct cbt_message message;
    struct bootstrap_item item;

    (void)context;
    if (packet->protocol != CONTROL_CBT)
        return;
    assert_fault(wire_decode(FAMILY_IPV4, packet->data, packet->size, &message), PROTO_OK);
    if (message.type == CBT_CANDIDATE_CORE_ADVERTISEMENT) {
        assert_addr(&packet->destination, BSR);
        advertisement_read(FAMILY_IPV4, &message, &bench.sent.advertisement);
        bench.sent.advertisements++;
    }
    if (message.type != CBT_BOOTSTRAP)
        return;
    assert_true(packet->link != 2 || packet->size + 20 <= SMALL_MTU);
    bench.sent.messages[packet->link]++;
    bench.sent.primings += !addr_is_multicast(&packet->destination);

    struct body_reader reader = bootstrap_read(FAMILY_IPV4, &message, &bench.sent.header);

    while (bootstrap_read_item(&reader, &item)) {
        bench.sent.cores[packet->link] += item.total != 0;
        bench.sent.withdrawn += item.total == 0 && packet->link == 0;
    }
}

static void two_paths(void *context, const struct addr *destination, struct route *route)
{
    struct addr own = ip(OWN);

    (void)context;
    *route = (struct route){addr_equal(destination, &own) ? ROUTE_LOCAL : ROUTE_VIA,
                            2,
                            {{0, ip("10.0.0.1")}, {1, ip("10.0.1.1")}}};
}

static void ignore_role(void *context, link_id link, bool is_dr)
{
    (void)context, (void)link, (void)is_dr;
}

static void count_warning(void *context, const struct proto_event *event)
{
    (void)context;
    bench.warnings += event->type == EVENT_CANDIDATE_NOT_LOCAL;
}

/* Later rows of one key overrule earlier ones, and these tests drop none before a restart. */
static void log_row(void *context, const struct cbt_memory_key *key,
                    const union cbt_memory_value *value)
{
    (void)context;
    if (value && key->kind >= CBT_MEMORY_BSR && bench.row_count < MOST_ROWS)
        bench.rows[bench.row_count++] = (struct cbt_memory){*key, *value};
}

static void start(bool warm)
{
    struct host host = {.send = record_packet,
                        .find_route = two_paths,
                        .set_dr = ignore_role,
                        .event = count_warning,
                        .remember = log_row};

    bench.router = router_new(&(struct router_config){0}, &host, bench.now);
    if (warm)
        router_prepare_restore(bench.router);
    for (unsigned id = 0; id < LINKS; id++) {
        struct addr address = addr_ipv4(0x0a000005 | id << 8);
        struct link_config link = {.address = address,
                                   .on_link = {prefix_of(&address, 24)},
                                   .on_link_count = 1,
                                   .mtu = id == 2 ? SMALL_MTU : 1500,
                                   .preference = DEFAULT_PREFERENCE};

        assert_int_equal(router_set_link(bench.router, bench.now, (link_id)id, &link), 0);
    }
}

static int set_up(void **state)
{
    (void)state;
    bench = (struct bench){.now = 1000 * SECOND};
    start(false);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    router_free(bench.router);
    return 0;
}

static void pass(usec_t duration)
{
    usec_t end = bench.now + duration;

    while (router_next_deadline(bench.router) <= end) {
        bench.now = router_next_deadline(bench.router);
        router_run_timers(bench.router, bench.now);
    }
    bench.now = end;
}

static void forget_sent(void)
{
    memset(&bench.sent, 0, sizeof(bench.sent));
}

static void hear(link_id link, struct addr from, const char *to, const struct cbt_message *message)
{
    uint8_t data[1500];
    struct control_packet packet = {.link = link,
                                    .source = from,
                                    .destination = ip(to),
                                    .data = data,
                                    .size = wire_size(FAMILY_IPV4, message)};

    wire_encode(FAMILY_IPV4, message, data);
    router_receive(bench.router, bench.now, &packet);
}

/* Lists cores 10.8.0.`first` onwards. What is left out is a flood from BSR through 10.0.0.1. */
struct listing {
    const char *from, *to, *bsr, *groups;
    uint8_t priority, total;
    unsigned first, count;
    bool same_tag;
};

static void hear_listing(struct listing listing)
{
    static struct bootstrap_writer writer;
    struct addr from = ip(listing.from ? listing.from : "10.0.0.1");
    struct bootstrap_header header = {
        bench.tag += !listing.same_tag,
        30,
        {ip(listing.bsr ? listing.bsr : BSR), listing.priority ? listing.priority : 64}};
    struct bootstrap_item item = {.groups =
                                      network(listing.groups ? listing.groups : "239.0.0.0/8"),
                                  .total = listing.total ? listing.total : (uint8_t)listing.count,
                                  .holdtime = 150};

    bootstrap_write(&writer, &header, 1400);
    for (unsigned i = 0; i < listing.count || i == 0; i++) {
        item.core = addr_ipv4(0x0a080001 + listing.first + i);
        assert_true(bootstrap_write_item(&writer, &item));
    }
    hear(addr_wire(&from)[2], from, listing.to ? listing.to : "224.0.0.15",
         &(struct cbt_message){
             .type = CBT_BOOTSTRAP, .body = writer.body, .body_size = writer.size});
    pass(MILLISECOND);
}

#define HEAR(...) hear_listing((struct listing){__VA_ARGS__})

static void hear_core(const char *from, const char *core, uint16_t holdtime)
{
    struct advertisement advertisement = {.core = ip(core), .holdtime = holdtime};
    uint8_t body[LARGEST_ADVERTISEMENT_BODY];

    hear(LINK_NONE, ip(from), OWN,
         &(struct cbt_message){.type = CBT_CANDIDATE_CORE_ADVERTISEMENT,
                               .body = body,
                               .body_size = advertisement_write(&advertisement, body)});
}

static void stand_as_bsr(void)
{
    struct candidacy candidacy = {.bsr = {true, {ip(OWN), 64}, 1, {network("10.8.0.0/16")}}};

    router_set_candidacy(bench.router, bench.now, &candidacy);
}

#define assert_cores(number) assert_int_equal(router_mappings(bench.router)->count, number)
#define assert_role(expected) assert_int_equal(router_bsr_status(bench.router).role, expected)
#define assert_counted(name, number) \
    assert_int_equal(router_counters(bench.router)[PROTO_##name], number)
#define TEST(name) static void name(void **state __attribute__((unused)))

static enum proto_counter verdict_on(enum family family, const char *digits)
{
    struct bytes bytes = sealed(digits);
    struct cbt_message message;

    return wire_decode(family, bytes.data, bytes.size, &message);
}

#define HEAD "27040000 1234 1e 40 0100 0a090009 "
#define RANGE "0100 0008 ef000000 "
#define CORE "0100 0a080001 0096 c0 00 "
#define SIX "20010db8 00000000 00000000 00000001 "

static void assert_rewritten(enum family family, const char *digits)
{
    static struct bootstrap_writer writer;
    struct bytes bytes = sealed(digits);
    struct cbt_message message;
    struct bootstrap_header header;
    struct bootstrap_item item;

    assert_fault(wire_decode(family, bytes.data, bytes.size, &message), PROTO_OK);

    struct body_reader reader = bootstrap_read(family, &message, &header);

    assert_true(bootstrap_read_item(&reader, &item));
    assert_true(header.tag == 0x1234 && header.bsr.priority == 64);
    assert_true(item.groups.length == 8 && item.holdtime == 150 && item.priority == 192);
    bootstrap_write(&writer, &header, 1400);
    bootstrap_write_item(&writer, &item);
    assert_int_equal(writer.size, message.body_size);
    assert_memory_equal(writer.body, message.body, writer.size);
}

TEST(bodies_have_the_published_layout)
{
    assert_rewritten(FAMILY_IPV4, HEAD RANGE "0201 0000" CORE);
    assert_rewritten(FAMILY_IPV6,
                     "27100000 1234 7e 40 0200" SIX "0200 0008 ff000000 00000000 00000000 00000000"
                     "0101 0000 0200" SIX "0096 c0 00");
    assert_fault(verdict_on(FAMILY_IPV4, "28040000 01c0 0096 0100 0a080001" RANGE), PROTO_OK);
    assert_fault(verdict_on(FAMILY_IPV6, "28100000 00c0 0096 0200" SIX), PROTO_OK);
}

TEST(malformed_bodies_are_named)
{
    static const struct {
        const char *digits;
        enum proto_counter fault;
    } cases[] = {
        {HEAD RANGE "0202 0000" CORE, PROTO_CBT_TRUNCATED},
        {HEAD RANGE "0102 0000" CORE CORE, PROTO_CBT_BAD_ENCODING},
        {HEAD "0100 0008 0a000000 0000 0000", PROTO_CBT_BAD_GROUP},
        {HEAD "0100 0021 ef000000 0000 0000", PROTO_CBT_BAD_GROUP},
        {HEAD RANGE "0101 0000 0100 e0000001 0096 c000", PROTO_CBT_BAD_ROUTER},
        {"27040000 1234 21 40 0100 0a090009", PROTO_CBT_BAD_ENCODING},
        {"27040000 1234 1e 40 0200 0a090009", PROTO_CBT_BAD_ENCODING},
        {"28040000 02c0 0096 0100 0a080001" RANGE, PROTO_CBT_TRUNCATED},
        {"28040000 00c0 0096 0100 0a080001" RANGE, PROTO_CBT_BAD_ENCODING},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_fault(verdict_on(FAMILY_IPV4, cases[i].digits), cases[i].fault);
}

TEST(a_flood_is_taken_once_from_the_way_to_the_bsr)
{
    HEAR(.from = "10.0.0.2", .count = 1);
    HEAR(.from = "10.0.2.1", .count = 1);
    assert_counted(BOOTSTRAP_NOT_RPF, 2);
    assert_cores(0);
    HEAR(.from = "10.0.1.1", .count = 1);
    HEAR(.count = 1, .same_tag = true);
    assert_cores(1);
    for (unsigned link = 0; link < LINKS; link++)
        assert_int_equal(bench.sent.messages[link], 1);
}

TEST(a_restarted_bsr_may_use_a_tag_again)
{
    HEAR(.count = 1);
    pass(PERIOD);
    HEAR(.from = "10.0.1.1", .count = 2, .same_tag = true);
    assert_cores(2);
}

TEST(fragments_are_cut_again_and_replace_only_whole_ranges)
{
    HEAR(.count = 1);
    HEAR(.first = 10, .count = 20, .total = 30);
    HEAR(.first = 30, .count = 10, .total = 30);
    assert_cores(1);
    forget_sent();
    HEAR(.first = 10, .count = 20, .total = 30, .same_tag = true);
    assert_cores(30);
    assert_true(bench.sent.messages[1] == 1 && bench.sent.messages[2] == 4);
    assert_int_equal(bench.sent.cores[2], 20);
    HEAR(.count = 0);
    assert_cores(0);
}

TEST(a_fragment_that_comes_round_again_is_not_passed_on)
{
    HEAR(.count = 2);
    forget_sent();
    HEAR(.count = 2, .same_tag = true);
    assert_int_equal(bench.sent.messages[1], 0);
    HEAR(.count = 2);
    assert_int_equal(bench.sent.messages[1], 1);
}

TEST(a_worse_bsr_waits_for_the_timeout)
{
    HEAR(.count = 1);
    pass(129 * SECOND);
    HEAR(.bsr = "10.9.0.8", .count = 2);
    assert_counted(BOOTSTRAP_WORSE_BSR, 1);
    pass(SECOND);
    HEAR(.bsr = "10.9.0.8", .count = 2);
    assert_cores(2);
    HEAR(.bsr = "10.9.0.7", .priority = 65, .count = 3);
    assert_cores(3);
}

TEST(the_set_outlives_the_bsr_by_one_holdtime)
{
    HEAR(.count = 1);
    pass((130 + 149) * SECOND);
    assert_cores(1);
    pass(2 * SECOND);
    assert_cores(0);
}

TEST(a_successor_keeps_the_set_until_it_has_heard_the_cores)
{
    stand_as_bsr();
    HEAR(.priority = 67, .count = 2);
    assert_role(BSR_ROLE_CANDIDATE);
    /* 130 + 5 + 2 log2(4) + 2 - 0x0a090005 / 2^31 = 140.92 */
    pass(140910 * MILLISECOND);
    assert_role(BSR_ROLE_PENDING);
    forget_sent();
    pass(20 * MILLISECOND);
    assert_role(BSR_ROLE_ELECTED);
    assert_true(bench.sent.messages[0] == 1 && bench.sent.cores[0] == 0);
    pass(GAP);
    assert_int_equal(bench.sent.cores[0], 2);
    assert_cores(2);
}

TEST(the_bsr_answers_a_worse_one_and_yields_to_a_better)
{
    stand_as_bsr();
    pass(5 * SECOND + 2 * GAP);
    forget_sent();
    for (int i = 0; i < 5; i++)
        HEAR(.priority = 1, .count = 1);
    assert_int_equal(bench.sent.messages[0], 1);
    assert_addr(&bench.sent.header.bsr.address, OWN);
    HEAR(.count = 1);
    assert_role(BSR_ROLE_CANDIDATE);
}

TEST(the_bsr_screens_expires_and_withdraws_cores)
{
    stand_as_bsr();
    hear_core("10.8.0.1", "10.8.0.1", 150);
    assert_counted(ADVERTISEMENT_NOT_BSR, 1);
    pass(5 * SECOND);
    hear_core("10.7.0.1", "10.7.0.1", 150);
    assert_counted(CORE_NOT_ALLOWED, 1);
    hear_core("10.7.0.1", "10.8.0.3", 150);
    assert_counted(ADVERTISEMENT_BAD_SOURCE, 1);
    hear_core("10.8.0.1", "10.8.0.1", 150);
    hear_core("10.8.0.2", "10.8.0.2", 150);
    pass(GAP);
    assert_cores(2);
    hear_core("10.8.0.2", "10.8.0.2", 0);
    pass(GAP);
    assert_cores(1);
    pass(140 * SECOND);
    assert_cores(0);
    assert_int_equal(bench.sent.withdrawn, 1);
    router_shutdown(bench.router, bench.now);
    assert_int_equal(bench.sent.header.bsr.priority, 0);
}

TEST(a_core_advertises_its_own_addresses_and_withdraws)
{
    struct candidacy candidacy = {.core_count = 3,
                                  .cores = {{ip(OWN), network("238.0.0.0/8"), 7},
                                            {ip("10.9.0.6"), network("239.0.0.0/8"), 7},
                                            {ip(OWN), network("239.0.0.0/8"), 7}}};
    const struct advertisement *last = &bench.sent.advertisement;

    router_set_candidacy(bench.router, bench.now, &candidacy);
    router_routes_changed(bench.router, bench.now);
    assert_int_equal(bench.warnings, 1);
    HEAR(.count = 1);
    pass(GAP + PERIOD);
    assert_int_equal(bench.sent.advertisements, 4);
    assert_true(last->range_count == 2 && last->holdtime == 150 && last->priority == 7);
    candidacy.core_count = 1;
    router_set_candidacy(bench.router, bench.now, &candidacy);
    assert_true(last->range_count == 1 && last->holdtime == 0);
    assert_addr(&last->ranges[0].addr, "239.0.0.0");
    router_shutdown(bench.router, bench.now);
    assert_int_equal(last->holdtime, 0);
    assert_addr(&last->ranges[0].addr, "238.0.0.0");
}

TEST(only_a_newcomer_takes_a_unicast_copy)
{
    HEAR(.from = "10.0.2.7", .to = "10.0.2.5", .count = 1);
    HEAR(.from = "10.0.2.8", .to = "10.0.2.5", .count = 2);
    assert_cores(1);
    assert_int_equal(bench.sent.messages[0], 0);
    pass(5 * PERIOD);
    HEAR(.from = "10.0.2.7", .to = "10.0.2.5", .count = 1);
    assert_cores(0);
}

TEST(priming_is_bounded)
{
    HEAR(.count = 1);
    for (unsigned i = 0; i < 20; i++)
        hear(1, addr_ipv4(0x0a000110 + i), "224.0.0.15",
             &(struct cbt_message){.type = CBT_HELLO, .preference = DEFAULT_PREFERENCE});
    assert_int_equal(bench.sent.primings, 16);
    assert_counted(PRIMING_RATE_LIMIT, 4);
}

TEST(the_set_and_the_rate_are_bounded)
{
    for (unsigned i = 0; i < 2050; i++) {
        struct prefix groups = {addr_ipv4(0xef000000 + i), 32};

        HEAR(.groups = prefix_text(&groups).text, .count = i < 11 ? 100 : 0);
    }
    assert_cores(1024);
    assert_counted(CORE_SET_LIMIT, 76);
    assert_counted(BOOTSTRAP_RATE_LIMIT, 2);
}

TEST(a_warm_start_keeps_the_bsr_and_the_set)
{
    HEAR(.count = 3);

    struct bench before = bench;

    router_free(bench.router);
    start(true);
    router_restore(bench.router, bench.now, before.rows, before.row_count);
    assert_cores(3);
    HEAR(.bsr = "10.9.0.8", .count = 1);
    assert_counted(BOOTSTRAP_WORSE_BSR, 1);
}

#define CASE(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(bodies_have_the_published_layout),
        CASE(malformed_bodies_are_named),
        CASE(a_flood_is_taken_once_from_the_way_to_the_bsr),
        CASE(a_restarted_bsr_may_use_a_tag_again),
        CASE(fragments_are_cut_again_and_replace_only_whole_ranges),
        CASE(a_fragment_that_comes_round_again_is_not_passed_on),
        CASE(a_worse_bsr_waits_for_the_timeout),
        CASE(the_set_outlives_the_bsr_by_one_holdtime),
        CASE(a_successor_keeps_the_set_until_it_has_heard_the_cores),
        CASE(the_bsr_answers_a_worse_one_and_yields_to_a_better),
        CASE(the_bsr_screens_expires_and_withdraws_cores),
        CASE(a_core_advertises_its_own_addresses_and_withdraws),
        CASE(only_a_newcomer_takes_a_unicast_copy),
        CASE(priming_is_bounded),
        CASE(the_set_and_the_rate_are_bounded),
        CASE(a_warm_start_keeps_the_bsr_and_the_set),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
