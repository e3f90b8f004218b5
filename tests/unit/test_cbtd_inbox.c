/* The queues of received packets: turns, order and limits. */
#include <stdlib.h>

#include "cbt_wire.h"
#include "cbtd/inbox.h"
#include "support.h"

enum {
    PACKET_SIZE = 1000,
    LETTER_SIZE = sizeof(struct letter) + PACKET_SIZE,
};

static struct inbox inbox;

static bool add(link_id link, enum cbt_type type, int tag)
{
    uint8_t data[PACKET_SIZE] = {(uint8_t)(CBT_VERSION << 4 | type)};

    return inbox_add(&inbox, link, tag,
                     &(struct control_packet){.data = data, .size = sizeof(data)});
}

static size_t fill(link_id link, enum cbt_type type)
{
    size_t bytes = 0;

    while (bytes < INBOX_SHARED_BYTES && add(link, type, 0))
        bytes += LETTER_SIZE;
    return bytes;
}

static void links_take_turns_and_each_keeps_its_order(void **state)
{
    static const int expected[] = {10, 20, 11, 21, 12};

    (void)state;
    for (int i = 0; i < 3; i++)
        add(3, i ? CBT_HELLO : CBT_JOIN_REQUEST, 10 + i);
    for (int i = 0; i < 2; i++)
        add(CBT_MAX_LINKS - 1, CBT_JOIN_REQUEST, 20 + i);
    for (size_t i = 0; i < COUNT_OF(expected); i++) {
        struct letter *letter = inbox_take(&inbox);

        assert_int_equal(letter->ifindex, expected[i]);
        free(letter);
    }
    assert_null(inbox_take(&inbox));
}

static void full_queues_leave_room_for_keepalives_and_other_links(void **state)
{
    link_id link = 0;

    (void)state;
    assert_in_range(fill(link, CBT_JOIN_REQUEST), INBOX_LINK_BYTES, INBOX_LINK_BYTES + LETTER_SIZE);
    assert_true(add(link, CBT_ECHO_REPLY, 0));
    while (++link < INBOX_SHARED_BYTES / INBOX_LINK_BYTES)
        fill(link, CBT_JOIN_REQUEST);
    assert_in_range(fill(link, CBT_JOIN_REQUEST), INBOX_RESERVE_BYTES,
                    INBOX_RESERVE_BYTES + LETTER_SIZE);
    assert_in_range(fill(link, CBT_HELLO), LETTER_SIZE, INBOX_RESERVE_BYTES + LETTER_SIZE);
    inbox_clear(&inbox);
    assert_int_equal(inbox.total_bytes, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(links_take_turns_and_each_keeps_its_order),
        cmocka_unit_test(full_queues_leave_room_for_keepalives_and_other_links),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
