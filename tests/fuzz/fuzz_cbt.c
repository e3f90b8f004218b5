/*
 * CBT messages: what is accepted lies within its packet, and survives being encoded again. With a
 * key, only what was signed is accepted, and only once.
 */
#include "fuzz.h"
#include "proto/auth.h"
#include "proto/bootstrap_wire.h"
#include "proto/replay.h"

static uint8_t *encoded(enum family family, const struct cbt_message *message)
{
    uint8_t *bytes = malloc(wire_size(family, message));

    require(bytes != NULL);
    wire_encode(family, message, bytes);
    return bytes;
}

/* A relay writes each item again, and what it writes must be sound. */
static void check_relayed(enum family family, const struct cbt_message *message)
{
    static struct bootstrap_writer writer;
    struct bootstrap_header header;
    struct bootstrap_item item;
    struct body_reader reader = bootstrap_read(family, message, &header);
    struct cbt_message relayed = {.type = CBT_BOOTSTRAP, .body = writer.body};

    bootstrap_write(&writer, &header, header.tag);
    while (bootstrap_read_item(&reader, &item) && bootstrap_write_item(&writer, &item))
        continue;
    relayed.body_size = writer.size;
    require(reader.fault == PROTO_OK && bootstrap_check_body(family, &relayed) == PROTO_OK);
}

static void check(enum family family, const uint8_t *data, size_t size)
{
    struct cbt_message message, again;

    if (wire_decode(family, data, size, &message) != PROTO_OK)
        return;
    require(message.type < CBT_TYPE_COUNT && message.options_size <= WIRE_MAX_OPTIONS);
    require(lies_within(message.options, message.options_size, data, size));
    require(
        lies_within(message.groups, message.group_count * family_addr_size(family), data, size));
    require(lies_within(message.body, message.body_size, data, size));
    if (message.type == CBT_BOOTSTRAP)
        check_relayed(family, &message);

    uint8_t *bytes = encoded(family, &message);

    require(wire_decode(family, bytes, wire_size(family, &message), &again) == PROTO_OK);
    require(again.type == message.type && again.preference == message.preference);
    require(addr_equal(&again.group, &message.group) && addr_equal(&again.core, &message.core) &&
            addr_equal(&again.origin, &message.origin));
    require(again.options_size == message.options_size && again.group_count == message.group_count);
    for (size_t i = 0; i < message.group_count; i++) {
        struct addr before = wire_group_at(family, &message, i);
        struct addr after = wire_group_at(family, &again, i);

        require(addr_equal(&before, &after));
    }
    free(bytes);
}

static void check_trailer(const uint8_t *data, size_t size)
{
    static const struct key_ring no_keys, ring = {1, {{.id = 1, .size = 32, .secret = {7}}}};
    const stamp_t clock = 1ULL << 60;
    struct control_packet packet = {.source = addr_ipv4(0x0a000001),
                                    .destination = addr_ipv4(0x0a000002),
                                    .data = data,
                                    .size = size};
    struct control_packet copy = packet;
    stamp_t sequence;

    require(auth_verify(&ring, &copy, &sequence) != PROTO_OK);
    copy = packet;
    require(auth_verify(&no_keys, &copy, &sequence) != PROTO_OK || copy.size == size);
    if (size < CBT_HEADER_SIZE)
        return;

    uint8_t *whole = malloc(size + AUTH_TRAILER_SIZE);
    struct replay_guard guard = {0};

    require(whole != NULL);
    auth_sign(&ring.keys[0], clock, &packet, whole + size);
    packet.data = memcpy(whole, data, size);
    packet.size += AUTH_TRAILER_SIZE;
    copy = packet;
    require(auth_verify(&ring, &copy, &sequence) == PROTO_OK && copy.size == size);
    require(replay_check(&guard, &copy, sequence, 3600 * SECOND, clock) == PROTO_OK);
    require(replay_check(&guard, &copy, sequence, 3600 * SECOND, clock) != PROTO_OK);
    whole[(data[0] << 8 | data[1]) % packet.size] ^= 1 << data[2] % 8;
    require(auth_verify(&ring, &packet, &sequence) != PROTO_OK);
    replay_free(&guard);
    free(whole);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t *sealed = with_checksum(data, size, 2, size);

    check(FAMILY_IPV4, data, size);
    check(FAMILY_IPV4, sealed, size);
    check(FAMILY_IPV6, sealed, size);
    check_trailer(sealed, size);
    free(sealed);
    return 0;
}
