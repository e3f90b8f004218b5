/*
 * The simulated network, and the parts of the simulator that act on it.
 *
 * A node is a machine that runs the real protocol core, and a port attaches it to a link. An
 * endpoint is a host. All that happens follows from one seed, in virtual time.
 */
#ifndef SIM_WORLD_H
#define SIM_WORLD_H

#include "proto/router.h"

enum {
    MAX_NODES = 12,
    MAX_EXTRA_LINKS = MAX_NODES / 2 + 1,
    MAX_NODE_PORTS = MAX_NODES + MAX_EXTRA_LINKS,
    MAX_LINKS = 2 * MAX_NODES + MAX_EXTRA_LINKS,
    MAX_LINK_PORTS = 5,
    MAX_ENDPOINTS = 8,
    MAX_CORES = 3,
    MAX_GROUPS = 14,
    MAX_PATHS = 4,
    MAX_MEMORY_ROWS = MAX_NODE_PORTS * (2 + 3 * MAX_GROUPS) + MAX_GROUPS + 1,
    OUTSIDE_LINK = CBT_MAX_LINKS - 1,
    MAX_PAYLOAD = 320,
    NO_GROUP = -1,
};

struct port {
    struct node *node;
    struct link *link;
    link_id id;
    struct addr address; /* what it speaks from */
    struct addr global;  /* the same, unless that is link-local */
    uint8_t preference;
    bool global_next_hops; /* in its routes, and as its peer */
    bool up;
    bool side; /* only machines on the same side of a split link hear each other */
    bool is_dr;
};

struct link {
    int index;
    enum link_kind kind;
    struct prefix subnet;
    unsigned cost, mtu;
    usec_t latency;
    bool peer_known; /* the ends of a non-multicast link are told each other's address */
    bool has_link_locals;
    bool serves_hosts; /* broadcast, and all its routers have core mappings */
    struct port *ports[MAX_LINK_PORTS];
    int port_count;
    usec_t spared_until[2]; /* from isolated loss, by enum control_protocol */
};

/* No path means no route. A node's own addresses are not in its table. */
struct paths {
    int count;
    struct {
        const struct port *out;
        const struct port *next_hop;
    } via[MAX_PATHS];
};

struct node {
    struct world *world;
    int index;
    struct router *router; /* NULL while the daemon is not running */
    bool powered;          /* takes part in unicast routing */
    bool has_mappings;
    bool lacks_source;   /* has no global address to put in its joins */
    int used_while_down; /* the core that it chose when the best one had failed */
    struct port ports[MAX_NODE_PORTS];
    int port_count;
    int core_of[MAX_GROUPS];          /* as this node has learnt it */
    struct paths routes[MAX_CORES];   /* as this node has learnt them */
    struct paths shortest[MAX_CORES]; /* what it will learn */
    struct paths reaches[MAX_CORES];  /* what stays when it learns of none */
    const struct port *carrier;       /* of its neighbours */
    bool uses_data_header;            /* `encap cbt` */
    bool installed[MAX_GROUPS];
    struct forwarding cache[MAX_GROUPS];
    bool crosses[MAX_GROUPS]; /* the entry has the upstream link too, which `cache` leaves out */
    usec_t joined_outside_until[MAX_GROUPS]; /* as the outside sees it */
    struct cbt_memory memory[MAX_MEMORY_ROWS];
    size_t memory_count;
};

struct endpoint {
    struct link *link;
    struct addr address;
    int version; /* of IGMP; MLD's is one less */
    bool side;
    unsigned groups;               /* a bit for each group joined */
    usec_t answer_due[MAX_GROUPS]; /* zero if no query waits for an answer */
};

struct core {
    struct addr address;
    struct node *node;
    struct port *port; /* NULL for a loopback address */
};

/* What the links do to control packets. Zeroed, they deliver each once and in order. */
struct weather {
    unsigned loss, duplication, delay; /* per cent of packets */
    usec_t longest_delay;
    unsigned cache_refusal; /* per cent of cache updates */
    bool isolated_loss;
    usec_t spared_until; /* from isolated loss, on all links */
    usec_t probes_spared_until;
};

struct event;
typedef void event_handler(struct world *world, const struct event *event);

/* Each handler reads the fields that its scheduler set. */
struct event {
    event_handler *handler;
    struct node *node;
    struct port *port;
    struct endpoint *endpoint;
    int group;
    struct control_packet packet;
    struct event *next_free;
    uint8_t payload[MAX_PAYLOAD];
};

struct queue {
    struct queue_slot *heap;
    size_t count, capacity;
    uint64_t sequence;
    struct event *free_events;
};

struct options {
    enum family family;
    bool family_is_forced; /* otherwise the seed picks it */
    bool trace;
    struct addr only_group; /* unspecified to trace all */
};

struct world {
    struct options options;
    uint64_t random_state;
    usec_t now;
    struct intervals intervals;

    struct node nodes[MAX_NODES];
    struct link links[MAX_LINKS];
    struct endpoint endpoints[MAX_ENDPOINTS];
    struct core cores[MAX_CORES];
    struct addr groups[MAX_GROUPS];
    int core_of[MAX_GROUPS];
    int node_count, link_count, endpoint_count, core_count, group_count, port_count;
    unsigned anycast_groups; /* a bit for each */
    bool has_cloud;
    bool is_pruned; /* every branch leads to a member */
    struct {
        bool exists, is_older;
    } outside;
    bool multipath;
    bool ranked;
    bool bootstrap;
    bool watching_loops; /* every change to a cache is checked for one */
    usec_t news_delay;   /* the longest that a node takes to learn a route or a mapping */

    struct queue queue;
    usec_t deadlines[MAX_NODES];
    unsigned packets_in_flight;
    uint64_t steps_left;
    struct weather weather;

    const char *phase;
    bool frozen;      /* any change to a tree or a DR is a failure */
    unsigned recheck; /* a bit for each group whose foreign links changed while frozen */
    unsigned recheck_when_quiet;
    bool failed;
    int failed_group;
    char failure[256];
};

#define for_each_in(item, array, count) \
    for (__typeof__(&(array)[0]) item = (array); (item) < (array) + (count); (item)++)
#define for_each_node(node, world) for_each_in(node, (world)->nodes, (world)->node_count)
#define for_each_link(link, world) for_each_in(link, (world)->links, (world)->link_count)
#define for_each_endpoint(endpoint, world) \
    for_each_in(endpoint, (world)->endpoints, (world)->endpoint_count)

#define PRINTF_LIKE(position) __attribute__((format(printf, position, (position) + 1)))

static inline bool port_active(const struct port *port)
{
    return port->up && port->node->router;
}

/* The node's cache entry for a group, if it is on the tree. */
static inline const struct forwarding *node_tree(const struct node *node, int group)
{
    const struct forwarding *entry = &node->cache[group];

    return node->installed[group] && !linkset_empty(&entry->tree) ? entry : NULL;
}

static inline bool group_is_anycast(const struct world *world, int group)
{
    return world->anycast_groups >> group & 1;
}

/* random.c */
uint64_t random_bits(struct world *world);
/* Both bounds are included. */
int random_int(struct world *world, int low, int high);
usec_t random_time(struct world *world, usec_t longest);
bool random_chance(struct world *world, unsigned per_cent);

/* address.c */
struct addr address_on_subnet(enum family family, int subnet, int host);
struct addr address_link_local(int host);
struct prefix address_subnet(enum family family, int subnet);
struct addr address_of_group(enum family family, int group);
/* NO_GROUP for an address that is none of the world's groups. */
int address_group_index(const struct world *world, const struct addr *address);
unsigned address_header_size(enum family family, enum control_protocol protocol);
unsigned address_smallest_mtu(enum family family);

/* topology.c */
void topology_generate(struct world *world);
struct port *topology_port_at(const struct link *link, const struct addr *address);
/* On a link of two. */
const struct port *topology_far_end(const struct port *port);
/* The address by which a router knows its neighbour. */
struct addr topology_next_hop(const struct port *from, const struct port *to);
struct addr topology_loopback(const struct node *node);
bool topology_has_members(const struct world *world, const struct link *link, int group);

/* routing.c */
void routing_compute(struct world *world);
/* Computes new routes, which each node learns after a delay of its own. */
void routing_reconverge(struct world *world);
void routing_find(const struct node *node, const struct addr *destination, struct route *route);
/* The next hop of unicast towards a core; NULL where it ends. */
const struct node *routing_next(const struct node *node, int core);
/* Whether unicast from the node, forwarded hop by hop, arrives at a running core. */
bool routing_reaches(const struct node *node, int core);
bool routing_connects(const struct node *from, const struct node *to);

/* cloud.c */
bool cloud_has_pair(const struct world *world, int a, int b);
/* The node's port for the neighbour that has this address, or NULL. */
const struct port *cloud_neighbour_at(const struct node *node, const struct addr *address);
void cloud_attach(struct world *world, struct port *port);
void cloud_follow_carrier(const struct port *carrier);
void cloud_write_reaches(struct world *world);
/* Makes a message that was sent to a neighbour what that receives. */
void cloud_cross(struct world *world, const struct port *from, struct control_packet *packet);

/* anycast.c */
struct request {
    const struct link *origin;
    const unsigned *copies; /* by link */
    bool met_multicast;     /* a router on its way does not know that the group is anycast */
    bool is_owed;           /* a server is in reach */
};
void anycast_check_request(struct world *world, int group, const struct request *request);
/* As check_pruned(). */
bool anycast_check_choices(struct world *world, bool insist);

/* outside.c */
void outside_start(struct world *world);
void outside_attach(const struct node *node);
void outside_receive(struct node *node, const struct control_packet *packet);
/* The entry less the upstream link, which may be written to `inside`; NULL if nothing remains. */
const struct forwarding *outside_strip(const struct node *node, const struct forwarding *entry,
                                       struct forwarding *inside);
/* As check_pruned(): a router is joined outside exactly where it is the root of a tree. */
bool outside_check_joins(struct world *world, bool insist);

/* ranked.c */
size_t ranked_mappings(const struct node *node, struct core_mapping *mappings);
/* The core that the node must end up with, and the one that it has now. Any seed may ask. */
int ranked_core_due(const struct node *node, int group);
int ranked_core_used(const struct node *node, int group);
usec_t ranked_detection_time(const struct world *world);
usec_t ranked_agreement_time(const struct world *world);
void ranked_check_choices(struct world *world);
void ranked_check_held_down(struct world *world, int core);

/* bootstrap.c */
void bootstrap_adapt_topology(struct world *world);
void bootstrap_stand(const struct node *node);
int bootstrap_core_due(const struct node *node, int group);
usec_t bootstrap_agreement_time(const struct world *world);
void bootstrap_check_agreement(struct world *world);

/* routed.c */
void routed_carry(struct node *from, const struct control_packet *packet);

/* queue.c */
/* The caller fills in what the handler needs. */
struct event *queue_add(struct world *world, usec_t delay, event_handler *handler);
void queue_run_for(struct world *world, usec_t duration);
void queue_free(struct queue *queue);

/* network.c */
/* `from` is NULL when an endpoint sends. */
void network_send(struct world *world, struct link *link, const struct port *from, bool side,
                  const struct control_packet *packet);

/* node.c */
void node_start(struct node *node);
/* Kills the daemon, and starts another from what it remembered. */
void node_restart_warm(struct node *node);
void node_stop(struct node *node, bool cleanly);
void node_set_port(struct port *port, bool up);
void node_learn_routes(struct node *node);
void node_learn_mappings(struct node *node);
void node_receive(const struct port *port, const struct control_packet *packet);
void node_receive_routed(struct node *node, const struct control_packet *packet);
void node_run_timers(struct node *node);

/* endpoint.c */
void endpoint_set_member(struct world *world, struct endpoint *endpoint, int group, bool member);
void endpoint_receive(struct world *world, struct endpoint *endpoint,
                      const struct control_packet *packet);
bool endpoint_query_valid(const struct control_packet *packet);
/* The one group that an IGMP or MLD message is about, or unspecified. */
struct addr endpoint_message_group(const struct control_packet *packet);
const char *endpoint_message_name(const struct control_packet *packet);

/* faults.c */
void faults_churn(struct world *world);
/* Gives each node a new best core, after a delay of its own. */
void faults_rerank(struct world *world);
void faults_partition(struct world *world);
void faults_heal(struct world *world);
void faults_restart_warm(struct world *world);
/* Picks a link, and cuts it if it is between two routers. */
bool faults_cut_router_link(struct world *world);
/* Returns with the faults over, routes converged and no delayed packet under way. */
void faults_run_chaos(struct world *world);

/* walk.c */
void walk_check_delivery(struct world *world, int group);
void walk_check_no_loop(struct world *world, int group);

/* invariants.c */
/* Keeps the first failure, and ends the run. */
PRINTF_LIKE(3) void fail(struct world *world, int group, const char *format, ...);
void check_sent_packet(const struct port *port, const struct control_packet *packet);
void check_cache_update(const struct node *node, int group, const struct forwarding *entry);
/* Until the trees are pruned, a branch without members may still hang from an earlier core. */
void check_converged(struct world *world, bool pruned);
/* These two say whether they hold, and fail the run if not and `insist` is set. */
bool check_pruned(struct world *world, bool insist);
bool check_stateless(struct world *world, bool insist);

/* trace.c */
PRINTF_LIKE(3) void trace(const struct world *world, int group, const char *format, ...);
void trace_topology(const struct world *world);
void trace_routes(const struct node *node);
void trace_packet(const struct world *world, const struct link *link, const struct port *from,
                  const struct control_packet *packet, const char *fate);
void trace_event(const struct node *node, const struct proto_event *event);
void trace_cache(const struct node *node, int group);
void trace_state(const struct world *world, int group);

/* scenario.c */
/* Returns whether the seed passed; if not, `world->failure` says why. */
bool scenario_run(struct world *world, const struct options *options, uint64_t seed);

#endif
