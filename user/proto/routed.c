#include "proto/routed.h"

#include <sodium/utils.h>
#include <stdlib.h>

#include "proto/state.h"

bool router_is_routed(const struct control_packet *packet)
{
    if (packet->protocol != CONTROL_CBT || packet->size == 0 ||
        addr_is_multicast(&packet->destination))
        return false;

    unsigned type = packet->data[0] & 0x0fU;

    /* Keepalives between routers on one link have a TTL of 1 (section 4.5). */
    if (type == CBT_ECHO_REQUEST || type == CBT_ECHO_REPLY)
        return packet->ttl > 1;
    return type == CBT_CANDIDATE_CORE_ADVERTISEMENT;
}

bool router_is_for_neighbour(const struct control_packet *packet)
{
    if (packet->protocol != CONTROL_CBT || addr_is_multicast(&packet->destination))
        return false;
    /* A probe and a keepalive differ only in the TTL that they started with. */
    return !router_is_routed(packet) ||
           (packet->ttl <= NEIGHBOUR_TTL &&
            (packet->data[0] & 0x0fU) != CBT_CANDIDATE_CORE_ADVERTISEMENT);
}

void router_set_routed_keys(struct router *router, const struct key_ring *ring)
{
    router->routed.ring = *ring;
}

bool routed_find_source(const struct router *router, const struct addr *destination,
                        struct addr *source)
{
    return router->env.host.find_source(router->env.host.context, destination, source) &&
           addr_is_routable_unicast(source);
}

void routed_send(struct router *router, const struct addr *source, const struct addr *destination,
                 const struct cbt_message *message)
{
    uint8_t data[ROUTED_MAX_SIZE + AUTH_TRAILER_SIZE];
    const struct key_ring *ring = &router->routed.ring;
    struct control_packet packet = {.protocol = CONTROL_CBT,
                                    .link = LINK_NONE,
                                    .source = *source,
                                    .destination = *destination,
                                    .data = data,
                                    .size = wire_size(router->env.family, message)};

    if (packet.size > ROUTED_MAX_SIZE)
        abort();
    wire_encode(router->env.family, message, data);
    if (ring->count) {
        router->last_sequence = auth_next_sequence(router->last_sequence, wall_stamp(router));
        auth_sign(&ring->keys[0], router->last_sequence, &packet, data + packet.size);
        packet.size += AUTH_TRAILER_SIZE;
    }
    router->env.host.send(router->env.host.context, &packet);
}

enum proto_counter router_authenticate(struct router *router, const struct key_ring *ring,
                                       struct replay_guard *guard, struct control_packet *packet)
{
    stamp_t sequence = 0;
    enum proto_counter fault = auth_verify(ring, packet, &sequence);

    if (fault != PROTO_OK || ring->count == 0)
        return fault;
    return replay_check(guard, packet, sequence, router->env.now, wall_stamp(router));
}

void routed_receive(struct router *router, const struct control_packet *packet)
{
    static void (*const receivers[CBT_TYPE_COUNT])(const struct routed_arrival *) = {
        [CBT_ECHO_REQUEST] = ranked_receive_probe,
        [CBT_ECHO_REPLY] = ranked_receive_answer,
        [CBT_CANDIDATE_CORE_ADVERTISEMENT] = candidates_receive,
    };
    struct routed *routed = &router->routed;
    struct routed_arrival arrival = {router, packet->source, packet->destination, {0}};
    struct control_packet bare = *packet;
    enum proto_counter fault =
        addr_is_routable_unicast(&packet->source) ? PROTO_OK : PROTO_CBT_BAD_SOURCE;

    if (fault == PROTO_OK && addr_is_link_local(&packet->destination))
        fault = PROTO_CBT_BAD_DESTINATION;
    if (fault == PROTO_OK)
        fault = router_authenticate(router, &routed->ring, &routed->replay, &bare);
    if (fault == PROTO_OK)
        fault = wire_decode(router->env.family, bare.data, bare.size, &arrival.message);
    if (fault == PROTO_OK && !receivers[arrival.message.type])
        fault = PROTO_CBT_BAD_TYPE;
    if (fault == PROTO_OK)
        receivers[arrival.message.type](&arrival);
    else
        env_refuse(&router->env, fault, LINK_NONE, NULL, &packet->source);
}

void routed_free(struct router *router)
{
    replay_free(&router->routed.replay);
    sodium_memzero(&router->routed.ring, sizeof(router->routed.ring));
}
