/*
 * Everything that the protocol core needs from its host, which is the daemon or the simulator,
 * and what the host tells it about a link. No callback may call back into the core.
 */
#ifndef PROTO_HOST_H
#define PROTO_HOST_H

#include "cbt_memory.h"
#include "proto/events.h"
#include "proto/forwarding.h"
#include "proto/mapping.h"
#include "proto/timer.h"

enum link_kind {
    LINK_BROADCAST,
    LINK_POINT_TO_POINT, /* one peer, so no election */
    LINK_NON_MULTICAST,  /* control messages are unicast, and children are kept by address */
    LINK_NEIGHBOUR,      /* the same with one router across a unicast network, and no hosts */
};

/* What neighbours send with. Routed messages start at 255, which tells the two apart. */
enum {
    NEIGHBOUR_TTL = 64
};

enum {
    DEFAULT_PREFERENCE = 255
};

enum {
    MAX_LINK_KEYS = 4,
    LONGEST_KEY = 128,
};

struct auth_key {
    uint32_t id, size;
    uint8_t secret[LONGEST_KEY];
};

/* The first key signs, and any is accepted. Whoever copies a ring wipes the copy. */
struct key_ring {
    unsigned count;
    struct auth_key keys[MAX_LINK_KEYS];
};

struct link_config {
    enum link_kind kind;
    struct addr address; /* the source of all that is sent */
    struct addr peer;    /* the far end of a link without multicast, or unspecified */
    struct prefix on_link[CBT_MAX_LINK_PREFIXES];
    unsigned on_link_count;
    unsigned mtu;
    struct key_ring ring;
    uint8_t preference;
    bool passive;        /* serves hosts, and neither sends nor hears CBT */
    bool upstream;       /* leads outside: see border.h. Implies `passive`, but serves no hosts */
    bool checks_sources; /* upstream: the data plane refuses some senders there */
    bool has_no_route;   /* to a neighbour, for now */
    bool no_query;       /* never stands as querier */
    bool advertises;     /* announces the router to snooping switches */
    unsigned max_groups; /* with members or child routers here; 0 for no limit of its own */
    struct prefix boundaries[CBT_MAX_BOUNDARIES];
    unsigned boundary_count;
};

enum route_kind {
    ROUTE_NONE,
    ROUTE_LOCAL, /* the address is this router's own */
    ROUTE_VIA,
    ROUTE_OTHER_INTERFACE, /* it leaves by an interface that does not run CBT */
    ROUTE_OTHER_FAMILY,    /* its next hop is of the other address family */
};

enum {
    ROUTE_MAX_PATHS = 16
};

struct route_path {
    link_id link;
    struct addr next_hop; /* the destination itself when that is on the link */
};

struct route {
    enum route_kind kind;
    unsigned path_count; /* at least 1 for ROUTE_VIA */
    struct route_path paths[ROUTE_MAX_PATHS];
};

enum control_protocol {
    CONTROL_CBT,
    CONTROL_MEMBERSHIP, /* IGMP, or MLD as an ICMPv6 message whose checksum the host sees to */
};

/* The payload of one IP packet. It is sent with TTL 1, or routed to a neighbour or LINK_NONE. */
struct control_packet {
    enum control_protocol protocol;
    link_id link;
    uint8_t ttl; /* as it arrived; in sending, NEIGHBOUR_TTL for a neighbour and else 0 */
    struct addr source, destination;
    const uint8_t *data;
    size_t size;
};

struct host {
    void *context;
    void (*send)(void *context, const struct control_packet *packet);
    /* The answer is cached until router_routes_changed(). */
    void (*find_route)(void *context, const struct addr *destination, struct route *route);
    /* NULL removes the entry. On a negative errno the core counts it and tries again later. */
    int (*set_forwarding)(void *context, const struct addr *group,
                          const struct forwarding *forwarding);
    /* Whether this router serves the link's hosts. A new link starts as false. */
    void (*set_dr)(void *context, link_id link, bool is_dr);
    void (*event)(void *context, const struct proto_event *event);
    /* Keeps a row for router_restore(), or with no value forgets it. The callback may be NULL. */
    void (*remember)(void *context, const struct cbt_memory_key *key,
                     const union cbt_memory_value *value);
    /* The rows in use have changed. The callback may be NULL. */
    void (*set_mappings)(void *context, const struct mapping_table *table);
    /* The local address for a routed message, and an IPv6 join's origin. False if there is no
     * route. */
    bool (*find_source)(void *context, const struct addr *destination, struct addr *source);
};

#endif
