/* The programs choose the same core for each packet as the protocol core does for its group. */
#include "rig.h"

#include <stdlib.h>

#include "proto/state.h"

enum {
    SEED = 2189,
    ROUNDS = 8,
    GROUPS_PER_ROUND = 100,
    MOST_CORES = CBT_MAX_RANGE_CORES + 2,
};

static unsigned short random_state[3] = {SEED};

static uint32_t random_word(void)
{
    return (uint32_t)jrand48(random_state);
}

/* In IPv6 every word gets random bits. */
static struct addr random_address(uint8_t first_ipv4_byte)
{
    struct addr random =
        in_tested_family(addr_ipv4((uint32_t)first_ipv4_byte << 24 | random_word() >> 8));

    for (size_t at = 3; tested_family == FAMILY_IPV6 && at < sizeof(random); at++)
        random.bytes[at] = (uint8_t)random_word();
    return random;
}

/* Every second core differs from the last in one word's top bit alone, and so always ties with it.
 */
static struct router *learn_random_cores(unsigned count, uint8_t mask_length)
{
    struct router *router =
        router_new(&(struct router_config){.family = tested_family}, &(struct host){0}, 0);
    struct learned_core cores[MOST_CORES];
    struct addr core;

    assert_non_null(router);
    for (unsigned i = 0; i < count; i++) {
        if (i % 2)
            core.bytes[12] ^= 0x80;
        else
            core = random_address(11);
        cores[i] =
            (struct learned_core){prefix_all_groups(tested_family), core, 1, mask_length, NEVER};
    }
    OK(mapping_set_learned(router, cores, count));
    return router;
}

/* `local` may be NULL. */
static void install(const struct router *router, const struct addr *local)
{
    const struct mapping_table *table = router_mappings(router);
    struct datapath_core cores[MOST_CORES];
    size_t count = 0;

    for (const struct mapping_row *row = table->rows; row < table->rows + table->count; row++) {
        cores[count] = remote_core();
        cores[count].core = row->core;
        cores[count].hash_mask_length = row->hash_mask_length;
        cores[count].is_local = local && addr_equal(local, &row->core);
        count += row->in_use;
    }
    OK(datapath_set_cores(rig.datapath, cores, count));
}

static void expect_tunnelled_to(const struct addr *group, const struct addr *core)
{
    struct addr_text text = addr_text(group);

    send_frame(0, PACKET(.destination = text.text, .ttl = 8));

    struct frame frame = receive_frame(1);
    struct addr destination = destination_of(&frame);

    assert_memory_equal(&destination, core, sizeof(*core));
    expect_count(CBT_COUNT_ENCAPSULATED, 1);
}

TEST(each_packet_is_tunnelled_to_the_core_of_its_group)
{
    static const uint8_t mask_lengths[FAMILY_COUNT][ROUNDS] = {
        {30, 32, 0, 24, 30, 13, 31, 30},
        {126, 128, 0, 64, 30, 45, 97, 126},
    };
    static const unsigned counts[ROUNDS] = {1, 3, 4, 5, 8, 15, CBT_MAX_RANGE_CORES, MOST_CORES};

    OK(datapath_set_dr(rig.datapath, 0, tested_family, true));
    for (unsigned round = 0; round < ROUNDS; round++) {
        struct router *router =
            learn_random_cores(counts[round], mask_lengths[tested_family][round]);

        install(router, NULL);
        for (unsigned i = 0; i < GROUPS_PER_ROUND; i++) {
            struct addr group = random_address(239);

            expect_tunnelled_to(&group, router_core_of(router, &group));
        }
        router_free(router);
    }
    assert_int_equal(link_counters(0).in_by_xdp > 0, rig.mode == DATAPATH_XDP);
}

TEST(a_core_takes_tunnelled_packets_only_for_its_own_groups)
{
    struct router *router = learn_random_cores(5, BY_FAMILY(30, 126));
    const struct addr *local = &router_mappings(router)->rows[0].core;
    struct packet_spec outer = {.source = "192.0.2.1", .destination = "10.0.1.1"};
    unsigned own = 0;

    install(router, local);
    for (unsigned i = 0; i < GROUPS_PER_ROUND; i++) {
        struct addr group = random_address(239);
        struct addr_text text = addr_text(&group);
        struct frame frame = tunnelled(PACKET(.destination = text.text, .ttl = 8), outer);
        bool is_own = addr_equal(router_core_of(router, &group), local);

        if (is_own)
            expect_consumed(frame, CBT_COUNT_DROP_NO_TREE);
        else
            expect_passed_up(frame);
        own += is_own;
    }
    assert_in_range(own, 1, GROUPS_PER_ROUND - 1);
    router_free(router);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_TC(each_packet_is_tunnelled_to_the_core_of_its_group),
        ON_TC(a_core_takes_tunnelled_packets_only_for_its_own_groups),
        ON_XDP(each_packet_is_tunnelled_to_the_core_of_its_group),
        ON_XDP(a_core_takes_tunnelled_packets_only_for_its_own_groups),
    };

    print_message("seed %d\n", SEED);
    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
