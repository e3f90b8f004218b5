/* The trailer, and the guard against replays. */
#include "proto/replay.h"
#include "proto/wire.h"
#include "support.h"

#define WALL (UINT64_C(1800000000) * SECOND * STAMPS_PER_USEC)
#define STAMP_SECOND (SECOND * STAMPS_PER_USEC)

static const struct key_ring ring = {2, {{7, 5, "seven"}, {9, 4, "nine"}}}, no_keys;
static uint8_t bytes[8 + AUTH_TRAILER_SIZE];

static struct control_packet signed_with(const struct auth_key *key)
{
    struct control_packet packet = {.source = addr_ipv4(0x0a000001),
                                    .destination = addr_ipv4(0xe000000f),
                                    .data = bytes,
                                    .size = 8};

    wire_encode(FAMILY_IPV4, &(struct cbt_message){.type = CBT_HELLO, .preference = 5}, bytes);
    auth_sign(key, WALL, &packet, bytes + packet.size);
    packet.size += AUTH_TRAILER_SIZE;
    return packet;
}

static enum proto_counter verdict(const struct key_ring *keys, struct control_packet packet)
{
    stamp_t sequence;

    return auth_verify(keys, &packet, &sequence);
}

static void any_listed_key_passes_and_the_trailer_comes_off(void **state)
{
    (void)state;
    for (unsigned i = 0; i < ring.count; i++) {
        struct control_packet packet = signed_with(&ring.keys[i]);
        stamp_t sequence = 0;

        assert_int_equal(auth_verify(&ring, &packet, &sequence), PROTO_OK);
        assert_int_equal(packet.size, 8);
        assert_int_equal(sequence, WALL);
    }
}

static void each_mismatch_has_its_name(void **state)
{
    (void)state;
    assert_int_equal(verdict(&ring, signed_with(&(struct auth_key){8, 5, "seven"})),
                     PROTO_AUTH_UNKNOWN_KEY);
    assert_int_equal(verdict(&ring, signed_with(&(struct auth_key){7, 4, "nine"})),
                     PROTO_AUTH_BAD_MAC);

    struct control_packet packet = signed_with(&ring.keys[0]);

    assert_int_equal(verdict(&no_keys, packet), PROTO_AUTH_UNEXPECTED);
    while (packet.size-- > 0) {
        assert_int_equal(verdict(&ring, packet), PROTO_AUTH_MISSING);
        assert_int_equal(verdict(&no_keys, packet), PROTO_OK);
    }
}

static void every_bit_and_both_addresses_are_covered(void **state)
{
    struct control_packet packet = signed_with(&ring.keys[0]), moved = packet;

    (void)state;
    for (size_t bit = 0; bit < 8 * sizeof(bytes); bit++) {
        bytes[bit / 8] ^= 1U << bit % 8;
        assert_int_not_equal(verdict(&ring, packet), PROTO_OK);
        bytes[bit / 8] ^= 1U << bit % 8;
    }
    moved.source = addr_ipv4(0x0a000002);
    assert_int_equal(verdict(&ring, moved), PROTO_AUTH_BAD_MAC);
    packet.destination = moved.source;
    assert_int_equal(verdict(&ring, packet), PROTO_AUTH_BAD_MAC);
}

static void plain_message_that_holds_the_marker_is_plain(void **state)
{
    (void)state;
    signed_with(&ring.keys[0]);
    wire_seal(bytes, sizeof(bytes));
    assert_false(auth_has_trailer(bytes, sizeof(bytes)));
}

static void numbers_rise_unless_the_clock_is_set_far_back(void **state)
{
    (void)state;
    assert_int_equal(auth_next_sequence(0, WALL), WALL);
    assert_int_equal(auth_next_sequence(WALL, WALL), WALL + 1);
    assert_int_equal(auth_next_sequence(WALL + STAMP_SECOND, WALL), WALL + STAMP_SECOND + 1);
    assert_int_equal(auth_next_sequence(WALL + 61 * STAMP_SECOND, WALL), WALL);
}

/* The guard began at WALL, and `age` has passed since. */
static enum proto_counter offer(struct replay_guard *guard, uint32_t sender, bool multicast,
                                stamp_t sequence, usec_t age)
{
    struct control_packet packet = {.source = addr_ipv4(0x0a000001 + sender),
                                    .destination = addr_ipv4(multicast ? 0xe000000f : 0x0b000001)};

    return replay_check(guard, &packet, sequence, guard->since + age, WALL + age * STAMPS_PER_USEC);
}

static void overtaken_messages_pass_once_within_the_window(void **state)
{
    struct replay_guard guard = {.since = SECOND};

    (void)state;
    for (stamp_t i = REPLAY_WINDOW; i > 0; i--)
        assert_int_equal(offer(&guard, 0, true, WALL + i, 0), PROTO_OK);
    for (stamp_t i = 0; i <= REPLAY_WINDOW; i++)
        assert_int_equal(offer(&guard, 0, true, WALL + i, 0), PROTO_AUTH_REPLAYED);
    assert_int_equal(offer(&guard, 0, true, WALL + 99, 0), PROTO_OK);
    assert_int_equal(offer(&guard, 0, true, WALL + 1, 0), PROTO_AUTH_REPLAYED);
    assert_int_equal(offer(&guard, 0, false, WALL, 0), PROTO_OK);
    assert_int_equal(offer(&guard, 1, true, WALL, 0), PROTO_OK);
    replay_free(&guard);
}

static void the_clock_refuses_what_is_not_remembered(void **state)
{
    struct replay_guard guard = {.since = SECOND};

    (void)state;
    assert_int_equal(offer(&guard, 0, true, WALL - 1, SECOND), PROTO_AUTH_BEFORE_START);
    assert_int_equal(offer(&guard, 0, true, WALL, 61 * SECOND), PROTO_AUTH_CLOCK_SKEW);
    assert_int_equal(offer(&guard, 0, true, WALL + 61 * STAMP_SECOND, 0), PROTO_AUTH_CLOCK_SKEW);
    assert_int_equal(offer(&guard, 0, true, UINT64_MAX, 0), PROTO_AUTH_CLOCK_SKEW);
    assert_int_equal(offer(&guard, 0, true, WALL, 59 * SECOND), PROTO_OK);
    replay_free(&guard);
}

static void full_table_forgets_only_senders_that_the_clock_guards(void **state)
{
    struct replay_guard guard = {0};

    (void)state;
    for (uint32_t i = 0; i <= REPLAY_MAX_STREAMS; i++)
        assert_int_equal(offer(&guard, i, true, WALL, 0),
                         i < REPLAY_MAX_STREAMS ? PROTO_OK : PROTO_AUTH_SENDER_LIMIT);
    assert_int_equal(offer(&guard, 0, true, WALL, 60 * SECOND), PROTO_AUTH_REPLAYED);
    assert_int_equal(offer(&guard, 999, true, WALL + 61 * STAMP_SECOND, 61 * SECOND), PROTO_OK);
    replay_free(&guard);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_listed_key_passes_and_the_trailer_comes_off),
        cmocka_unit_test(each_mismatch_has_its_name),
        cmocka_unit_test(every_bit_and_both_addresses_are_covered),
        cmocka_unit_test(plain_message_that_holds_the_marker_is_plain),
        cmocka_unit_test(numbers_rise_unless_the_clock_is_set_far_back),
        cmocka_unit_test(overtaken_messages_pass_once_within_the_window),
        cmocka_unit_test(the_clock_refuses_what_is_not_remembered),
        cmocka_unit_test(full_table_forgets_only_senders_that_the_clock_guards),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
