/* The forwarding decision that XDP, TC and the simulator share. */
#include "proto/forwarding.h"
#include "support.h"

enum {
    ON_TREE = 1,
    DR = 2,
    LOCAL_SOURCE = 4,
    EVERY_CASE = 8
};

static enum cbt_decision decide(enum cbt_role role, unsigned char ttl, unsigned facts)
{
    return cbt_decide(
        &(struct cbt_arrival){role, ttl, facts & ON_TREE, facts & DR, facts & LOCAL_SOURCE});
}

static void a_packet_with_no_hop_left_is_never_forwarded(void **state)
{
    (void)state;
    for (enum cbt_role role = CBT_ROLE_OFF_TREE; role <= CBT_ROLE_FOREIGN; role++) {
        for (unsigned facts = 0; facts < EVERY_CASE; facts++) {
            assert_int_equal(decide(role, 0, facts), CBT_DROP_TTL);
            assert_int_equal(decide(role, 1, facts), CBT_DROP_TTL);
        }
    }
}

static void a_branch_carries_any_source_whoever_is_dr(void **state)
{
    (void)state;
    for (unsigned facts = 0; facts < EVERY_CASE; facts++)
        assert_int_equal(decide(CBT_ROLE_BRANCH, 2, facts | ON_TREE), CBT_FORWARD);
}

static void a_member_link_admits_only_its_own_senders(void **state)
{
    (void)state;
    assert_int_equal(decide(CBT_ROLE_MEMBERS, 2, ON_TREE | DR | LOCAL_SOURCE), CBT_FORWARD);
    assert_int_equal(decide(CBT_ROLE_MEMBERS, 2, ON_TREE | DR), CBT_DROP_SOURCE_OFF_LINK);
}

static void an_off_tree_dr_tunnels_a_local_sender_to_the_core(void **state)
{
    (void)state;
    assert_int_equal(decide(CBT_ROLE_OFF_TREE, 255, DR | LOCAL_SOURCE), CBT_ENCAPSULATE);
}

static void an_on_tree_dr_takes_a_local_sender_straight_on_to_the_tree(void **state)
{
    (void)state;
    assert_int_equal(decide(CBT_ROLE_OFF_TREE, 2, ON_TREE | DR | LOCAL_SOURCE), CBT_FORWARD);
}

static void a_dr_does_not_take_up_traffic_that_crosses_its_link(void **state)
{
    (void)state;
    assert_int_equal(decide(CBT_ROLE_OFF_TREE, 2, DR), CBT_DROP_SOURCE_OFF_LINK);
    assert_int_equal(decide(CBT_ROLE_OFF_TREE, 2, ON_TREE | DR), CBT_DROP_SOURCE_OFF_LINK);
}

static void only_the_dr_takes_packets_from_a_link_off_the_tree(void **state)
{
    (void)state;
    for (unsigned facts = 0; facts < EVERY_CASE; facts++)
        assert_int_equal(decide(CBT_ROLE_OFF_TREE, 2, facts & ~(unsigned)DR), CBT_DROP_NOT_DR);
}

static void a_link_that_another_router_forwards_for_is_left_to_it(void **state)
{
    (void)state;
    for (unsigned facts = 0; facts < EVERY_CASE; facts++)
        assert_int_equal(decide(CBT_ROLE_FOREIGN, 2, facts), CBT_DROP_OTHER_FORWARDER);
}

static void the_source_matters_exactly_where_callers_are_told_to_check_it(void **state)
{
    (void)state;
    for (enum cbt_role role = CBT_ROLE_OFF_TREE; role <= CBT_ROLE_FOREIGN; role++) {
        bool matters = false;

        for (unsigned facts = 0; facts < LOCAL_SOURCE; facts++)
            matters |= decide(role, 2, facts) != decide(role, 2, facts | LOCAL_SOURCE);
        assert_int_equal(cbt_needs_source_check(role), matters);
    }
}

static void a_cache_entry_gives_each_link_its_role(void **state)
{
    struct forwarding entry = {.parent = 0};

    (void)state;
    linkset_add(&entry.tree, 0);
    linkset_add(&entry.tree, 64);
    linkset_add(&entry.members_only, 64);
    linkset_add(&entry.foreign, CBT_MAX_LINKS - 1);
    assert_int_equal(forwarding_role(&entry, 0), CBT_ROLE_BRANCH);
    assert_int_equal(forwarding_role(&entry, 64), CBT_ROLE_MEMBERS);
    assert_int_equal(forwarding_role(&entry, CBT_MAX_LINKS - 1), CBT_ROLE_FOREIGN);
    assert_int_equal(forwarding_role(&entry, 63), CBT_ROLE_OFF_TREE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_packet_with_no_hop_left_is_never_forwarded),
        cmocka_unit_test(a_branch_carries_any_source_whoever_is_dr),
        cmocka_unit_test(a_member_link_admits_only_its_own_senders),
        cmocka_unit_test(an_off_tree_dr_tunnels_a_local_sender_to_the_core),
        cmocka_unit_test(an_on_tree_dr_takes_a_local_sender_straight_on_to_the_tree),
        cmocka_unit_test(a_dr_does_not_take_up_traffic_that_crosses_its_link),
        cmocka_unit_test(only_the_dr_takes_packets_from_a_link_off_the_tree),
        cmocka_unit_test(a_link_that_another_router_forwards_for_is_left_to_it),
        cmocka_unit_test(the_source_matters_exactly_where_callers_are_told_to_check_it),
        cmocka_unit_test(a_cache_entry_gives_each_link_its_role),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
