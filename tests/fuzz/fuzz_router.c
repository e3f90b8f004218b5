/*
 * The protocol core, fed any sequence of messages, link and route changes, failures and delays.
 * Addresses come from small pools, so that events meet. Whatever happens, it must send only sound
 * messages, keep a sound cache, and hold nothing once the network has long been silent.
 */
#include <errno.h>

#include "fuzz.h"
#include "proto/igmp.h"
#include "proto/mld.h"
#include "proto/router.h"

enum {
    LINKS = 3,
    GROUPS = 4,
    NEIGHBOURS = 4,
    OWN_HOST = 2, /* neighbours have lower and higher addresses */
    MOST_RUNS_AT_ONE_TIME = 100,
    LONGEST_INPUT = 1024,
};

#define LONG_SILENCE (3600 * SECOND)

struct world {
    const uint8_t *input, *end;
    usec_t now;
    struct router *router;
    struct link_config links[LINKS];
    struct linkset present;
    struct route route;
    struct forwarding cache[GROUPS];
    bool cached[GROUPS], cache_fails;
};

/* The first byte of each input picks it. */
static enum family family;

static unsigned choose(struct world *world, unsigned choices)
{
    return world->input < world->end ? *world->input++ % choices : 0;
}

static struct addr group_address(unsigned number)
{
    if (family == FAMILY_IPV6)
        return (struct addr){{0xff, 0x0e, [15] = (uint8_t)number}};
    return addr_ipv4(0xef000000 | number);
}

static struct addr host_address(unsigned link, unsigned host)
{
    if (family == FAMILY_IPV6)
        return (struct addr){{0xfd, [14] = (uint8_t)link, (uint8_t)host}};
    return addr_ipv4(0x0a000000 | link << 8 | host);
}

/* In IPv6 these are the same on every link. */
static struct addr speaking_address(unsigned link, unsigned host)
{
    if (family == FAMILY_IPV6)
        return (struct addr){{0xfe, 0x80, [15] = (uint8_t)host}};
    return host_address(link, host);
}

static struct addr either_address(struct world *world, unsigned link, unsigned host)
{
    return choose(world, 2) ? host_address(link, host) : speaking_address(link, host);
}

static uint8_t address_bits(void)
{
    return (uint8_t)(8 * family_addr_size(family));
}

static struct addr any_host(struct world *world, unsigned link)
{
    return either_address(world, link, 1 + choose(world, NEIGHBOURS));
}

/* The host's side. */

static void check_sent(void *context, const struct control_packet *packet)
{
    const struct world *world = context;
    const struct membership_codec *codec = family == FAMILY_IPV4 ? &igmp_codec : &mld_codec;
    struct membership_message query;
    struct cbt_message message;

    require(packet->link < LINKS && linkset_has(&world->present, packet->link));
    require(packet->size + (family == FAMILY_IPV4 ? 20 : 40) <= world->links[packet->link].mtu);
    if (world->links[packet->link].kind == LINK_NEIGHBOUR)
        require(packet->protocol == CONTROL_CBT && !addr_is_multicast(&packet->destination));
    if (packet->protocol == CONTROL_CBT)
        require(wire_decode(family, packet->data, packet->size, &message) == PROTO_OK);
    else
        require(codec->decode(packet->data, packet->size, &query) == PROTO_OK);
}

static void find_route(void *context, const struct addr *destination, struct route *route)
{
    const struct world *world = context;

    (void)destination;
    *route = world->route;
    if (route->kind == ROUTE_VIA && !linkset_has(&world->present, route->paths[0].link))
        *route = (struct route){.kind = ROUTE_OTHER_INTERFACE};
}

static bool find_source(void *context, const struct addr *destination, struct addr *source)
{
    const struct world *world = context;

    (void)destination;
    *source = host_address(0, OWN_HOST);
    return linkset_has(&world->present, 0);
}

static void check_anycast(const struct forwarding *entry)
{
    struct linkset below = entry->tree;

    if (entry->parent != LINK_NONE)
        linkset_remove(&below, entry->parent);
    if (entry->output == LINK_NONE)
        require(linkset_empty(&below));
    else
        require(linkset_has(&entry->tree, entry->output) && entry->output != entry->inlet);
    require(entry->inlet == LINK_NONE || entry->inlet == entry->parent || entry->is_core);
}

static int set_forwarding(void *context, const struct addr *group, const struct forwarding *entry)
{
    struct world *world = context;
    unsigned number = group->bytes[sizeof(group->bytes) - 1];

    require(number < GROUPS);
    if (entry && world->cache_fails)
        return -ENOMEM;
    world->cached[number] = entry != NULL;
    if (!entry)
        return 0;
    world->cache[number] = *entry;
    require(!linkset_empty(&entry->tree) || !linkset_empty(&entry->foreign));
    if (entry->parent != LINK_NONE)
        require(!entry->is_core && forwarding_role(entry, entry->parent) == CBT_ROLE_BRANCH);
    else
        require(entry->is_core || linkset_empty(&entry->tree));
    linkset_for_each(link, &entry->members_only)
        require(linkset_has(&entry->tree, link));
    linkset_for_each(link, &entry->foreign)
        require(!linkset_has(&entry->tree, link));
    if (entry->is_anycast)
        check_anycast(entry);
    return 0;
}

static void set_dr(void *context, link_id link, bool is_dr)
{
    require(!is_dr || linkset_has(&((struct world *)context)->present, link));
}

static void check_event(void *context, const struct proto_event *event)
{
    (void)context;
    require(event->type < EVENT_TYPE_COUNT && (event->link < LINKS || event->link == LINK_NONE));
}

/* A group is joined outside exactly while its tree has its root here, and no boundary forbids. */
static void check_border(const struct world *world, const struct addr *group)
{
    struct border_status border;
    struct group_status status;
    bool crosses = router_border_status(world->router, world->now, &border) &&
                   router_group_status(world->router, group, &status) && status.is_core &&
                   !link_config_bounds(&world->links[border.link], group);

    require(router_joined_upstream(world->router, group) == (crosses ? border.link : LINK_NONE));
}

static void check_cache(const struct world *world)
{
    for (unsigned number = 0; number < GROUPS; number++) {
        struct addr group = group_address(number);
        struct group_status status;

        check_border(world, &group);
        if (!world->cached[number])
            continue;
        require(router_group_status(world->router, &group, &status));
        require(status.is_anycast == router_is_anycast(world->router, &group));
        linkset_for_each(link, &world->cache[number].tree)
            require(linkset_has(&world->present, link) && status.state == GROUP_ON_TREE);
    }
}

/* Events. */

static void remove_link(struct world *world, link_id id)
{
    /* Only a neighbour is sent a farewell. */
    if (world->links[id].kind != LINK_NEIGHBOUR)
        linkset_remove(&world->present, id);
    router_remove_link(world->router, world->now, id);
    linkset_remove(&world->present, id);
}

static void set_link(struct world *world, link_id id)
{
    struct link_config *config = &world->links[id];
    enum link_kind kind = choose(world, LINK_NEIGHBOUR + 1);

    /* A number passes between a device and a neighbour only by being given up. */
    if ((kind == LINK_NEIGHBOUR) != (config->kind == LINK_NEIGHBOUR))
        remove_link(world, id);
    *config =
        (struct link_config){.address = either_address(world, id, OWN_HOST), .on_link_count = 1};
    config->on_link[0] = (struct prefix){host_address(id, 0), address_bits() - 8};
    config->kind = kind;
    config->peer = config->kind >= LINK_NON_MULTICAST ? any_host(world, id) : addr_any(family);
    config->mtu = 1500;
    config->preference = (uint8_t)(DEFAULT_PREFERENCE - choose(world, DEFAULT_PREFERENCE));

    unsigned use = choose(world, 8);

    config->passive = use >= 6;
    config->upstream = use == 6 && config->kind != LINK_NEIGHBOUR;
    config->checks_sources = config->upstream && choose(world, 2);
    if (config->upstream && choose(world, 2))
        config->boundaries[config->boundary_count++] =
            (struct prefix){group_address(choose(world, GROUPS)), address_bits()};
    linkset_add(&world->present, id);
    require(router_set_link(world->router, world->now, id, config) == 0);
}

static void receive(struct world *world, link_id id, struct control_packet packet)
{
    packet.link = id;
    packet.ttl = 1;
    packet.source = any_host(world, id);
    packet.destination =
        choose(world, 2) ? host_address(id, OWN_HOST) : *router_all_routers(world->router);
    router_receive(world->router, world->now, &packet);
}

static void receive_cbt(struct world *world, link_id id)
{
    uint8_t bytes[128], list[sizeof(struct addr) * GROUPS];
    struct cbt_message message = {.type = choose(world, CBT_BOOTSTRAP), .groups = list};

    message.group = group_address(choose(world, GROUPS));
    message.core = host_address(LINKS, 1 + choose(world, 2));
    message.origin = any_host(world, id);
    if (message.type == CBT_HELLO)
        message.preference = (uint8_t)choose(world, 256);
    if (message.type == CBT_ECHO_REPLY || message.type == CBT_FLUSH_TREE)
        message.group_count = choose(world, GROUPS + 1);
    for (size_t i = 0; i < message.group_count; i++) {
        struct addr group =
            choose(world, 8) == 7 ? addr_any(family) : group_address(choose(world, GROUPS));

        memcpy(list + family_addr_size(family) * i, addr_wire(&group), family_addr_size(family));
    }
    wire_encode(family, &message, bytes);
    receive(world, id, (struct control_packet){.data = bytes, .size = wire_size(family, &message)});
}

static void receive_bootstrap(struct world *world, link_id id)
{
    static struct bootstrap_writer writer;
    struct bootstrap_header header = {.tag = (uint16_t)choose(world, 16),
                                      .bsr.address = host_address(LINKS, 1 + choose(world, 2))};
    struct cbt_message message = {.type = CBT_BOOTSTRAP, .body = writer.body};
    uint8_t bytes[256];

    bootstrap_write(&writer, &header, sizeof(bytes) - CBT_HEADER_SIZE);
    for (unsigned left = choose(world, 4); left > 0; left--) {
        struct bootstrap_item item = {
            .groups = {group_address(choose(world, GROUPS)), address_bits()}};

        item.total = (uint8_t)choose(world, 3);
        item.core = host_address(LINKS, 1 + choose(world, 2));
        item.holdtime = (uint16_t)choose(world, 256);
        bootstrap_write_item(&writer, &item);
    }
    message.body_size = writer.size;
    wire_encode(family, &message, bytes);
    receive(world, id, (struct control_packet){.data = bytes, .size = wire_size(family, &message)});
}

static void receive_igmp(struct world *world, link_id id)
{
    static const uint8_t types[] = {0x16, 0x17, 0x12, 0x11, 0x22};
    uint8_t type = types[choose(world, sizeof(types))], group = (uint8_t)choose(world, GROUPS);
    uint8_t code = (uint8_t)choose(world, 256);
    uint8_t older[8] = {type, code, [4] = 239, [7] = group};
    uint8_t version3[16] = {type, [7] = 1, [8] = code % 8, [12] = 239, [15] = group};
    size_t size = type == 0x22 ? sizeof(version3) : sizeof(older);
    uint8_t *sealed = with_checksum(type == 0x22 ? version3 : older, size, 2, size);

    receive(world, id,
            (struct control_packet){.protocol = CONTROL_MEMBERSHIP, .data = sealed, .size = size});
    free(sealed);
}

static void receive_mld(struct world *world, link_id id)
{
    static const uint8_t types[] = {131, 132, 130, 143};
    uint8_t type = types[choose(world, sizeof(types))], group = (uint8_t)choose(world, GROUPS);
    uint8_t code = (uint8_t)choose(world, 256);
    uint8_t older[24] = {type, [4] = code, [8] = 0xff, 0x0e, [23] = group};
    uint8_t version2[28] = {type, [7] = 1, [8] = code % 8, [12] = 0xff, 0x0e, [27] = group};

    receive(world, id,
            (struct control_packet){.protocol = CONTROL_MEMBERSHIP,
                                    .data = type == 143 ? version2 : older,
                                    .size = type == 143 ? sizeof(version2) : sizeof(older)});
}

static void receive_membership(struct world *world, link_id id)
{
    (family == FAMILY_IPV4 ? receive_igmp : receive_mld)(world, id);
}

/* Of any version, for all groups or one, and perhaps for sources. */
static void receive_query(struct world *world, link_id id)
{
    const struct membership_codec *codec = membership_codec_of(family);
    struct query query = {.dialect = DIALECT_SOURCES - choose(world, DIALECT_SOURCES),
                          .group = addr_any(family),
                          .interval = 100 * SECOND};
    uint8_t bytes[QUERY_MAX_SIZE + 40 * sizeof(struct addr)] = {0};

    query.max_response = choose(world, 256) * SHORTEST_RESPONSE;
    query.robustness = choose(world, 8);
    if (choose(world, 2))
        query.group = group_address(choose(world, GROUPS));

    size_t size = codec->encode_query(&query, bytes);
    unsigned sources = query.dialect == DIALECT_SOURCES ? choose(world, 40) : 0;

    bytes[size - 1] |= (uint8_t)sources;
    while (sources-- > 0) {
        size += family_addr_size(family);
        bytes[size - 1] = (uint8_t)choose(world, 64);
    }

    uint8_t *sealed = with_checksum(bytes, size, 2, size);

    receive(world, id,
            (struct control_packet){.protocol = CONTROL_MEMBERSHIP, .data = sealed, .size = size});
    free(sealed);
}

static void change_route(struct world *world, link_id id)
{
    static const enum route_kind kinds[] = {ROUTE_VIA, ROUTE_LOCAL, ROUTE_NONE};

    world->route = (struct route){.kind = kinds[choose(world, 3)], .path_count = 1};
    world->route.paths[0] =
        (struct route_path){id, either_address(world, id, 1 + 2 * choose(world, 2))};
    router_routes_changed(world->router, world->now);
}

static void change_core(struct world *world, link_id id)
{
    struct core_mapping mapping = {prefix_all_groups(family), host_address(LINKS, 1 + id), 0,
                                   choose(world, 2)};

    require(router_set_cores(world->router, world->now, &mapping, id < 2) == 0);
}

static void change_member(struct world *world, link_id id)
{
    struct addr group = group_address(choose(world, GROUPS));

    router_set_permanent_member(world->router, world->now, id, &group, choose(world, 2));
}

static void change_failure(struct world *world, link_id id)
{
    world->cache_fails = id == 0;
}

static void advance(struct world *world, usec_t delay)
{
    usec_t end = world->now + delay;
    unsigned runs = 0;

    for (usec_t due; (due = router_next_deadline(world->router)) <= end;) {
        runs = due > world->now ? 0 : runs + 1;
        require(runs < MOST_RUNS_AT_ONE_TIME);
        world->now = due > world->now ? due : world->now;
        router_run_timers(world->router, world->now);
    }
    world->now = end;
}

static void wait_a_while(struct world *world, link_id id)
{
    static const usec_t units[LINKS] = {MILLISECOND, 30 * MILLISECOND, SECOND};

    advance(world, units[id] * choose(world, 256));
}

static void check_that_all_state_goes(struct world *world)
{
    world->cache_fails = false;
    for (unsigned i = 0; i < LINKS * GROUPS; i++) {
        struct addr group = group_address(i % GROUPS);

        router_set_permanent_member(world->router, world->now, (link_id)(i / GROUPS), &group,
                                    false);
    }
    advance(world, LONG_SILENCE);
    require(router_group_count(world->router) == 0);
    require(membership_count(router_membership(world->router)) == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static void (*const events[])(struct world *, link_id) = {
        receive_cbt,    receive_cbt,       receive_cbt,   receive_membership, wait_a_while,
        set_link,       remove_link,       change_route,  change_core,        change_member,
        change_failure, receive_bootstrap, receive_query,
    };
    struct world world = {
        .input = data, .end = data + (size < LONGEST_INPUT ? size : LONGEST_INPUT), .now = SECOND};
    struct host host = {.context = &world,
                        .send = check_sent,
                        .find_route = find_route,
                        .find_source = find_source,
                        .set_forwarding = set_forwarding,
                        .set_dr = set_dr,
                        .event = check_event};
    struct router_config config = {.family = choose(&world, FAMILY_COUNT),
                                   .max_groups = GROUPS - 1};

    family = config.family;
    world.router = router_new(&config, &host, world.now);
    require(world.router != NULL);
    for (unsigned id = 0; id < LINKS; id++)
        set_link(&world, (link_id)id);
    change_route(&world, 0);
    change_core(&world, 0);
    while (world.input < world.end) {
        unsigned event = choose(&world, sizeof(events) / sizeof(events[0]));

        events[event](&world, (link_id)choose(&world, LINKS));
        require(router_group_count(world.router) <= config.max_groups);
        check_cache(&world);
    }
    if (size % 2)
        check_that_all_state_goes(&world);
    router_shutdown(world.router, world.now);
    for (unsigned number = 0; number < GROUPS; number++)
        require(!world.cached[number]);
    router_free(world.router);
    return 0;
}
