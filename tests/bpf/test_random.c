/*
 * Seeded random damage to frames with the CBT data header. XDP and TC must agree on each, lose none
 * without a count, and send on only what a sound header describes. SEED=N varies the frames.
 */
#include "rig.h"

#include <net/if.h>

#include "cbt_data.h"
#include "proto/wire.h"

#define ADDRESS_SIZE BY_FAMILY(4U, 16U)
#define DATA_HEADER BY_FAMILY(sizeof(struct cbt_data_ipv4), sizeof(struct cbt_data_ipv6))
#define NEIGHBOUR "192.0.2.7"

enum {
    FRAMES = 3000,
    NEIGHBOUR_LINK = LINKS,
    OUTPUT = 2,
};

enum fate {
    LEFT_ALONE,
    DROPPED,
    FORWARDED,
    FATES,
};

struct outcome {
    enum fate fate;
    struct frame frame;
    uint64_t rises[CBT_COUNTER_COUNT];
};

static unsigned seed;

static unsigned draw(size_t choices)
{
    return (unsigned)rand_r(&seed) % choices;
}

static void seal(uint8_t *header)
{
    struct cbt_data_fixed *fixed = (struct cbt_data_fixed *)header;

    fixed->checksum = 0;
    fixed->checksum = htons(internet_checksum(header, DATA_HEADER));
}

/* Returns the size of the header and its payload. */
static size_t write_sound_payload(uint8_t *bytes)
{
    bool is_whole = draw(2);
    struct frame inner = PACKET(.ttl = 8, .payload_size = UDP_HEADER + draw(64),
                                .option_bytes = is_whole ? 8 * draw(3) : 0);
    const struct addr addresses[] = {address(GROUP), address(CORE), address(SENDER)};
    size_t skipped = ETH_HLEN + (is_whole ? 0 : IP_HEADER);

    *(struct cbt_data_fixed *)bytes = (struct cbt_data_fixed){
        .version = CBT_DATA_VERSION << 4,
        .type = CBT_DATA_TYPE,
        .length = DATA_HEADER,
        .protocol = is_whole ? TUNNEL_PROTOCOL : IPPROTO_UDP,
        .ttl = 8,
        .on_tree = draw(2) ? CBT_DATA_ON_TREE : 0,
    };
    for (size_t i = 0; i < 3; i++)
        store_address(bytes + sizeof(struct cbt_data_fixed) + i * ADDRESS_SIZE, &addresses[i]);
    memcpy(bytes + DATA_HEADER, inner.bytes + skipped, inner.size - skipped);
    seal(bytes);
    return DATA_HEADER + inner.size - skipped;
}

/* `is_sound` says whether the data header is whole and has its right length and checksum. */
static struct frame random_frame(bool *is_sound)
{
    static const uint8_t telling[] = {0, 1, 2, 4, 7, 41, 43, 44, 58, 60, 0x45, 0x4f, 0xff};
    _Alignas(4) uint8_t bytes[512] = {0};
    size_t size = write_sound_payload(bytes);

    for (unsigned left = draw(4); left > 0; left--) {
        size_t at = draw(draw(2) ? sizeof(struct cbt_data_fixed) : DATA_HEADER + IP_HEADER + 8);

        bytes[at] = draw(2) ? telling[draw(sizeof(telling))] : (uint8_t)draw(256);
    }
    if (draw(5))
        seal(bytes);
    if (!draw(6))
        size = 1 + draw(size);
    *is_sound = size >= DATA_HEADER && cbt_is_data_header(bytes) && bytes[2] == DATA_HEADER &&
                internet_checksum(bytes, DATA_HEADER) == 0;

    struct packet_spec outer = {.protocol = CBT_IP_PROTOCOL, .payload = bytes, .ttl = 64};

    outer.payload_size = size;
    outer.source = draw(2) ? NEIGHBOUR : "192.0.2.1";
    outer.destination = draw(2) ? "10.0.0.1" : CORE;
    outer.option_bytes = draw(8) ? 0 : 8;
    outer.fragment = draw(16) ? 0 : IP_MF;
    outer.padding = draw(8) ? 0 : draw(64);
    return build_frame(outer);
}

static void take_rises(struct outcome *outcome)
{
    uint64_t now[CBT_COUNTER_COUNT];

    OK(datapath_counters(rig.datapath, now));
    for (size_t i = 0; i < CBT_COUNTER_COUNT; i++)
        outcome->rises[i] = now[i] - rig.counters[i];
    memcpy(rig.counters, now, sizeof(now));
}

static struct outcome run_on(enum datapath_mode hook, const struct frame *frame)
{
    struct outcome outcome = {.frame = *frame};
    bool is_xdp = hook == DATAPATH_XDP;
    int action = is_xdp ? run_xdp(&outcome.frame) : run_tc(&outcome.frame);
    uint64_t drops = 0;

    take_rises(&outcome);
    for (enum cbt_counter counter = 0; counter < CBT_COUNTER_COUNT; counter++)
        drops += strncmp(datapath_counter_name(counter), "drop_", 5) ? 0 : outcome.rises[counter];
    if (action == (is_xdp ? XDP_PASS : TC_ACT_UNSPEC)) {
        assert_same_frame(outcome.frame, *frame);
    } else if (action == (is_xdp ? XDP_DROP : TC_ACT_SHOT)) {
        outcome.fate = DROPPED;
    } else {
        assert_int_equal(action, is_xdp ? XDP_REDIRECT : TC_ACT_REDIRECT);
        outcome.fate = FORWARDED;
    }
    assert_int_equal(drops, outcome.fate == DROPPED);
    return outcome;
}

/* Also clears what may differ between two runs: IPv4's identification, and padding. */
static void check_copy(struct frame *copy)
{
    struct addr destination = destination_of(copy), group = address(GROUP);
    size_t length =
        BY_FAMILY(ntohs(ip_of(copy)->tot_len), IP_HEADER + ntohs(ip6_of(copy)->ip6_plen));

    assert_memory_equal(&destination, &group, sizeof(group));
    assert_in_range(length, IP_HEADER, copy->size - ETH_HLEN);
    assert_int_not_equal(BY_FAMILY(ip_of(copy)->ttl, ip6_of(copy)->ip6_hlim), 0);
    copy->size = ETH_HLEN + length;
    if (tested_family == FAMILY_IPV6)
        return;
    assert_int_equal(internet_checksum((uint8_t *)ip_of(copy), (size_t)4 * ip_of(copy)->ihl), 0);
    ip_of(copy)->id = ip_of(copy)->check = 0;
}

static enum fate compare_hooks(void)
{
    bool is_sound;
    const struct frame frame = random_frame(&is_sound);
    struct outcome xdp = run_on(DATAPATH_XDP, &frame), tc = run_on(DATAPATH_TC, &frame);

    if (tc.fate == FORWARDED) {
        assert_true(is_sound);
        check_copy(&tc.frame);
        assert_int_equal(xdp.fate, FORWARDED);
        check_copy(&xdp.frame);
        assert_same_frame(xdp.frame, tc.frame);
    }
    /* XDP may leave a drop to TC. */
    if (xdp.fate != LEFT_ALONE) {
        assert_int_equal(xdp.fate, tc.fate);
        assert_memory_equal(xdp.rises, tc.rises, sizeof(tc.rises));
    }
    return tc.fate;
}

/* Anycast gives each packet one output, which is all that a test run shows. */
TEST(xdp_and_tc_agree_on_damaged_data_headers)
{
    const struct datapath_neighbour parent = {.address = address(NEIGHBOUR),
                                              .source = address("10.0.0.1"),
                                              .next_hop = address("10.0.0.2"),
                                              .ifindex = if_nametoindex("r0")};
    struct forwarding tree = forwarding_of((struct tree_spec){.tree = LINK(OUTPUT)});
    const struct addr group = address(GROUP);
    const char *chosen = getenv("SEED");
    unsigned fates[FATES] = {0};

    seed = chosen ? (unsigned)strtoul(chosen, NULL, 10) : 1;
    print_message("seed %u\n", seed);
    OK(datapath_set_neighbour(rig.datapath, NEIGHBOUR_LINK, &parent));
    linkset_add(&tree.tree, NEIGHBOUR_LINK);
    tree.parent = tree.inlet = NEIGHBOUR_LINK;
    tree.output = OUTPUT;
    tree.is_anycast = true;
    OK(datapath_set_group(rig.datapath, &group, &tree));
    for (unsigned i = 0; i < FRAMES; i++)
        fates[compare_hooks()]++;
    for (enum fate fate = 0; fate < FATES; fate++)
        assert_in_range(fates[fate], FRAMES / 10, FRAMES);
    OK(datapath_set_group(rig.datapath, &group, NULL));
    datapath_remove_link(rig.datapath, NEIGHBOUR_LINK);
}

int main(void)
{
    const struct CMUnitTest tests[] = {ON_XDP(xdp_and_tc_agree_on_damaged_data_headers)};

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
