#include "proto/auth.h"

#include <endian.h>
#include <sodium/crypto_auth_hmacsha256.h>
#include <sodium/crypto_verify_32.h>
#include <sodium/utils.h>

#include "proto/wire.h"

/* In network order. */
struct trailer {
    uint8_t marker[4];
    uint32_t key_id;
    uint64_t sequence;
    uint8_t mac[crypto_auth_hmacsha256_BYTES];
};

_Static_assert(sizeof(struct trailer) == AUTH_TRAILER_SIZE, "the trailer has no padding");

/* No group of either family starts with 0xf0, so a list cannot be mistaken for a trailer. */
static const uint8_t marker[] = {0xf0, 'M', 'A', 'C'};

stamp_t auth_next_sequence(stamp_t last, stamp_t wall_clock)
{
    /* After a long step back, neighbours would refuse numbers that went on from the old time. */
    return last < wall_clock || last - wall_clock > AUTH_CLOCK_TOLERANCE ? wall_clock : last + 1;
}

static void compute_mac(const struct auth_key *key, const struct control_packet *packet,
                        const struct trailer *trailer, uint8_t *mac)
{
    crypto_auth_hmacsha256_state state;

    crypto_auth_hmacsha256_init(&state, key->secret, key->size);
    crypto_auth_hmacsha256_update(&state, packet->source.bytes, sizeof(struct addr));
    crypto_auth_hmacsha256_update(&state, packet->destination.bytes, sizeof(struct addr));
    crypto_auth_hmacsha256_update(&state, packet->data, packet->size);
    crypto_auth_hmacsha256_update(&state, (const uint8_t *)trailer, offsetof(struct trailer, mac));
    crypto_auth_hmacsha256_final(&state, mac);
    sodium_memzero(&state, sizeof(state));
}

void auth_sign(const struct auth_key *key, stamp_t sequence, const struct control_packet *packet,
               uint8_t *trailer)
{
    struct trailer fields = {.key_id = htobe32(key->id), .sequence = htobe64(sequence)};

    memcpy(fields.marker, marker, sizeof(marker));
    compute_mac(key, packet, &fields, fields.mac);
    memcpy(trailer, &fields, sizeof(fields));
}

/* An option could hold the marker, but the checksum would then not end just before it. */
bool auth_has_trailer(const uint8_t *data, size_t size)
{
    return size >= CBT_HEADER_SIZE + AUTH_TRAILER_SIZE &&
           memcmp(data + size - AUTH_TRAILER_SIZE, marker, sizeof(marker)) == 0 &&
           internet_checksum(data, size - AUTH_TRAILER_SIZE) == 0;
}

static const struct auth_key *find_key(const struct key_ring *ring, uint32_t id)
{
    for (unsigned i = 0; i < ring->count; i++) {
        if (ring->keys[i].id == id)
            return &ring->keys[i];
    }
    return NULL;
}

enum proto_counter auth_verify(const struct key_ring *ring, struct control_packet *packet,
                               stamp_t *sequence)
{
    if (!auth_has_trailer(packet->data, packet->size))
        return ring->count ? PROTO_AUTH_MISSING : PROTO_OK;
    if (ring->count == 0)
        return PROTO_AUTH_UNEXPECTED;

    struct control_packet message = *packet;
    struct trailer trailer;
    uint8_t mac[sizeof(trailer.mac)];

    message.size -= AUTH_TRAILER_SIZE;
    memcpy(&trailer, message.data + message.size, sizeof(trailer));

    const struct auth_key *key = find_key(ring, be32toh(trailer.key_id));

    if (!key)
        return PROTO_AUTH_UNKNOWN_KEY;
    compute_mac(key, &message, &trailer, mac);
    if (crypto_verify_32(mac, trailer.mac) != 0)
        return PROTO_AUTH_BAD_MAC;
    *packet = message;
    *sequence = be64toh(trailer.sequence);
    return PROTO_OK;
}
