#include "proto/output.h"

#include <stdlib.h>

#include "proto/state.h"

enum {
    PACKET_GAP = 40, /* microseconds: 25,000 messages a second on each link */
    BURST_PACKETS = 256,
    SPARE_QUEUE = 4096,
    FIRST_LIST_CAPACITY = 64,
    LARGEST_IP_PACKET = 65535,
};

struct queued {
    struct queued *prev, *next;
    struct addr to;
    enum cbt_type type;
    uint32_t size, capacity;
    uint8_t data[]; /* with room for a trailer beyond the capacity */
};

const struct addr *output_destination(const struct link *link, const struct addr *neighbour)
{
    return link_is_unicast(link) ? neighbour : &link->router->all_routers;
}

static void enqueue(struct link *link, enum lane lane, const struct addr *to,
                    const struct cbt_message *message, size_t least_capacity)
{
    struct router *router = link->router;
    size_t size = wire_size(router->env.family, message);
    size_t capacity = size > least_capacity ? size : least_capacity;
    bool has_room = link->output.length[lane] < 2 * router->max_groups + SPARE_QUEUE;
    struct queued *packet =
        has_room ? malloc(sizeof(*packet) + capacity + AUTH_TRAILER_SIZE) : NULL;

    if (!packet) {
        env_refuse(&router->env, PROTO_SEND_QUEUE_FULL, link->id, NULL, NULL);
        return;
    }
    *packet = (struct queued){
        .to = *to, .type = message->type, .size = (uint32_t)size, .capacity = (uint32_t)capacity};
    wire_encode(router->env.family, message, packet->data);
    DL_APPEND(link->output.queue[lane], packet);
    link->output.length[lane]++;
    linkset_add(&router->sending, link->id);
}

void output_message(struct link *link, const struct addr *to, const struct cbt_message *message)
{
    bool keepalive = message->type == CBT_HELLO || message->type == CBT_ECHO_REQUEST;

    enqueue(link, keepalive ? LANE_KEEPALIVE : LANE_TREE, to, message, 0);
}

size_t output_largest_payload(const struct link *link)
{
    size_t ip_header = link->router->env.family == FAMILY_IPV4 ? 20 : 40;
    size_t mtu = link->config.mtu < LARGEST_IP_PACKET ? link->config.mtu : LARGEST_IP_PACKET;
    size_t overhead = ip_header + (link->config.ring.count ? AUTH_TRAILER_SIZE : 0);

    return mtu > overhead ? mtu - overhead : 0;
}

static bool extend_last_list(struct link *link, enum lane lane, enum cbt_type type,
                             const struct addr *to, const struct addr *group)
{
    struct queued **queue = &link->output.queue[lane];
    struct queued *last = *queue ? (*queue)->prev : NULL;
    size_t size = family_addr_size(link->router->env.family);

    if (!last || last->type != type || !addr_equal(&last->to, to) ||
        last->size + size > output_largest_payload(link))
        return false;
    if (last->size + size > last->capacity) {
        struct queued *larger =
            malloc(sizeof(*last) + 2 * (size_t)last->capacity + AUTH_TRAILER_SIZE);

        if (!larger)
            return false;
        memcpy(larger, last, sizeof(*last) + last->size);
        larger->capacity *= 2;
        DL_REPLACE_ELEM(*queue, last, larger);
        free(last);
        last = larger;
    }
    memcpy(last->data + last->size, addr_wire(group), size);
    last->size += (uint32_t)size;
    return true;
}

void output_listed_group(struct link *link, enum lane lane, enum cbt_type type,
                         const struct addr *to, const struct addr *group)
{
    struct cbt_message message = {
        .type = type, .origin = link->config.address, .groups = addr_wire(group), .group_count = 1};

    if (!extend_last_list(link, lane, type, to, group))
        enqueue(link, lane, to, &message, FIRST_LIST_CAPACITY);
}

usec_t output_backlog(const struct link *link)
{
    size_t waiting = link->output.length[LANE_TREE];

    return waiting > BURST_PACKETS ? waiting * PACKET_GAP : 0;
}

static struct queued *dequeue(struct output *output)
{
    for (enum lane lane = 0; lane < LANE_COUNT; lane++) {
        struct queued *packet = output->queue[lane];

        if (packet) {
            DL_DELETE(output->queue[lane], packet);
            output->length[lane]--;
            return packet;
        }
    }
    return NULL;
}

/* Signing comes last, so that sequence numbers rise in the order of the wire. */
static void transmit(struct link *link, struct queued *queued)
{
    struct router *router = link->router;
    struct control_packet packet = {.protocol = CONTROL_CBT,
                                    .link = link->id,
                                    .source = link->config.address,
                                    .destination = queued->to,
                                    .data = queued->data,
                                    .size = queued->size};

    if (link->config.kind == LINK_NEIGHBOUR)
        packet.ttl = NEIGHBOUR_TTL;
    if (link->config.ring.count) {
        router->last_sequence = auth_next_sequence(router->last_sequence, wall_stamp(router));
        auth_sign(&link->config.ring.keys[0], router->last_sequence, &packet,
                  queued->data + queued->size);
        packet.size += AUTH_TRAILER_SIZE;
    }
    router->env.host.send(router->env.host.context, &packet);
}

static bool send_one(struct link *link)
{
    struct queued *packet = dequeue(&link->output);

    if (!packet)
        return false;
    wire_seal(packet->data, packet->size);
    link->sent[packet->type]++;
    transmit(link, packet);
    free(packet);
    return true;
}

static void pause_ended(struct env *env, struct timer *timer)
{
    linkset_add(&router_of(env)->sending, container_of(timer, struct link, output.timer)->id);
}

static void send_due(struct env *env, struct link *link)
{
    struct output *output = &link->output;
    usec_t burst = (usec_t)BURST_PACKETS * PACKET_GAP;

    if (output->busy_until < env->now)
        output->busy_until = env->now;
    while (output->busy_until < env->now + burst) {
        if (!send_one(link))
            return;
        output->busy_until += PACKET_GAP;
    }
    timer_hasten(env, &output->timer, burst / 4, pause_ended);
}

void output_send_due(struct router *router)
{
    linkset_for_each(id, &router->sending) {
        linkset_remove(&router->sending, id);
        send_due(&router->env, router->links[id]);
    }
}

void output_send_all(struct link *link)
{
    while (send_one(link))
        continue;
}

void output_discard(struct link *link)
{
    for (struct queued *packet; (packet = dequeue(&link->output));)
        free(packet);
    timer_stop(&link->router->env, &link->output.timer);
    linkset_remove(&link->router->sending, link->id);
}
