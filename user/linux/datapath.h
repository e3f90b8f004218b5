/*
 * The daemon's handle on the BPF data plane: its programs, their attachments and their maps.
 *
 * TC runs on every link and can forward anything. XDP runs in front of it where that is safe, and
 * passes up whatever it cannot finish. Call everything from one thread. Functions that return int
 * give 0 or a negative errno, and have logged a failure with its remedy.
 */
#ifndef LINUX_DATAPATH_H
#define LINUX_DATAPATH_H

#include "cbt_counters.h"
#include "cbt_memory.h"
#include "cbt_wire.h"
#include "proto/forwarding.h"

struct datapath;

struct datapath_options {
    const char *pin_dir; /* NULL for none; with no bpffs there, a warning and no pins */
    size_t max_groups;   /* in each family; zero for the default */
    unsigned lease_ms;   /* what a predecessor's lease is renewed for, first of all */
    /* The programs leave that family's packets alone, and calls about it change nothing. */
    bool skips_family[FAMILY_COUNT];
};

/* Nothing is forwarded until the first datapath_renew_lease(). */
int datapath_open(const struct datapath_options *options, struct datapath **result);
/* Detaches, unpins and frees. NULL is allowed. */
void datapath_close(struct datapath *datapath);
/* Frees, but leaves the programs forwarding and the maps pinned for the next daemon. */
void datapath_leave(struct datapath *datapath);
/* Clears what a dead daemon left in and through that pin folder. Refused while one runs. */
int datapath_detach(const char *folder);
bool datapath_is_pinned(const struct datapath *datapath);

/*
 * A warm start. While a predecessor's programs forward, links are set but not attached, its lease
 * is renewed with ours, and datapath_close() leaves it as it is.
 */
bool datapath_is_taking_over(const struct datapath *datapath);
/* The device that had this number under the predecessor, or 0. It must get the same one. */
unsigned datapath_former_ifindex(const struct datapath *datapath, link_id id);
/* Whether that device only carried neighbours' packets. */
bool datapath_was_carrier(const struct datapath *datapath, link_id id);
/* All of the predecessor's rows, until datapath_recall(). None in a cold start. */
size_t datapath_former_rows(const struct datapath *datapath, const struct cbt_memory **rows);
/* The predecessor's rows, less those of links that are not set now. Valid until the take-over. */
size_t datapath_recall(struct datapath *datapath, const struct cbt_memory **rows);
/* Swaps the programs and the pins. That is slow, so it calls back to let the lease be renewed. */
int datapath_take_over(struct datapath *datapath, void (*between_links)(void *), void *context);
/* Keeps a row for the next daemon, or with no value forgets it. */
int datapath_remember(struct datapath *datapath, const struct cbt_memory_key *key,
                      const union cbt_memory_value *value);

/* Around the drop of privileges: between the two, the data plane has no thread of its own. */
void datapath_prepare_drop(struct datapath *datapath);
int datapath_finish_drop(struct datapath *datapath);

/* Forwarding stops this long from now, unless the lease is renewed again. */
int datapath_renew_lease(struct datapath *datapath, unsigned milliseconds);

enum {
    DATAPATH_TICK_MS = 250
};

/* Call every DATAPATH_TICK_MS. Recycles interface sets and looks for local listeners. */
void datapath_tick(struct datapath *datapath);

/*
 * XDP cannot both forward a packet and pass it up, so it leaves to TC the groups that this host's
 * own sockets have joined. The tick finds them within a second; to find them at once, call this
 * on seeing a membership report that this host sent.
 */
void datapath_refresh_listeners(struct datapath *datapath);

/*
 * Readable when there is a Packet Too Big to send, or one has come about a tunnel. The second call
 * does that work. The descriptor is negative if IPv6 is not routed.
 */
int datapath_too_big_fd(const struct datapath *datapath);
void datapath_answer_too_big(struct datapath *datapath);

/* Links. */

enum datapath_mode {
    DATAPATH_AUTO,
    DATAPATH_XDP,
    DATAPATH_TC,
};

/* Nothing that it points to is kept. */
struct datapath_link {
    unsigned ifindex;
    const char *name;
    const char *kind;       /* IFLA_INFO_KIND; NULL or empty for a physical device */
    unsigned hardware_type; /* ARPHRD_* */
    uint8_t mac[6];
    unsigned mtu;
    enum datapath_mode wanted;
    const struct prefix *on_link; /* where local senders are, in any family; host bits may be set */
    size_t on_link_count;
    bool is_upstream; /* `on_link` then holds the senders inside, whose packets it refuses */
    const struct prefix *boundaries; /* ranges of groups that do not cross the link */
    size_t boundary_count;
    uint8_t threshold;    /* a packet leaves only if it arrived with a TTL above this */
    bool is_carrier_only; /* takes only what neighbours send, and sends nothing natively */
};

struct datapath_choice {
    enum datapath_mode mode; /* DATAPATH_XDP or DATAPATH_TC; DATAPATH_AUTO if the link is not set */
    const char *reason;      /* a phrase, valid until the link is next set or removed */
};

/* Adds or updates a link. Where XDP is wanted but refused, it warns, uses TC and succeeds. */
int datapath_set_link(struct datapath *datapath, link_id id, const struct datapath_link *config);
/* Take the link out of every group first. The device may be gone already. */
void datapath_remove_link(struct datapath *datapath, link_id id);
struct datapath_choice datapath_link_choice(const struct datapath *datapath, link_id id);
/* "auto", "xdp" or "tc". */
const char *datapath_mode_name(enum datapath_mode mode);
/* A new link starts as false. Does nothing for a link that is not set. */
int datapath_set_dr(struct datapath *datapath, link_id id, enum family family, bool is_dr);

/* Neighbours: links with no device, whose packets cross a unicast network. */

enum encapsulation {
    ENCAP_IPIP,
    ENCAP_CBT
};

/* Nothing that it points to is kept. */
struct datapath_neighbour {
    struct addr address, source, next_hop;
    unsigned ifindex; /* 0 if there is no route */
    unsigned mtu;     /* the route's own, or 0 for the interface's */
    enum encapsulation encapsulation;
    const struct prefix *boundaries;
    size_t boundary_count;
    uint8_t threshold;
};

/* Adds or updates one. The calls that remove and count a link take its number too. */
int datapath_set_neighbour(struct datapath *datapath, link_id id,
                           const struct datapath_neighbour *config);
/* In a warm start: the neighbour that had this number, and must get the same one. */
bool datapath_former_neighbour(const struct datapath *datapath, link_id id, struct addr *address);
/* Where the packets of groups with their core here but no tree go. LINK_NONE drops them. */
int datapath_set_upstream(struct datapath *datapath, enum family family, link_id id);

/* Groups and cores. */

/* One atomic change; NULL removes the group. On failure the old entry stays. */
int datapath_set_group(struct datapath *datapath, const struct addr *address,
                       const struct forwarding *forwarding);

/*
 * A core mapping, and the way to that core for packets from non-member senders. In a list, the
 * cores of one range stand together, the greatest address first.
 */
struct datapath_core {
    struct prefix groups;
    struct addr core;
    uint8_t hash_mask_length;
    bool is_local;        /* this router is the core; the rest is then unused */
    unsigned ifindex;     /* any interface, or 0 if there is no route */
    struct addr next_hop; /* of either family; the core itself when that is on the link */
    struct addr source;   /* for the outer header */
    unsigned mtu;         /* the route's own, or 0 for the interface's */
    enum encapsulation encapsulation;
    bool has_neighbour; /* the tunnel then ends at `neighbour`, and the above is the way there */
    struct addr neighbour;
};

/* Each replaces the whole list, and disturbs no entry that stays. */
int datapath_set_cores(struct datapath *datapath, const struct datapath_core *cores, size_t count);
/* Tunnelled packets are taken only from these, or from anywhere if there are none. */
int datapath_set_tunnel_sources(struct datapath *datapath, const struct prefix *sources,
                                size_t count);
/* The host's addresses on all interfaces: tunnelled packets are taken only if sent to one. */
int datapath_set_local_addresses(struct datapath *datapath, const struct addr *addresses,
                                 size_t count);

/* Counters, summed over the CPUs. Bytes are those of the IP packet. */

struct datapath_traffic {
    uint64_t packets, bytes;
};

struct datapath_link_counters {
    struct datapath_traffic in;       /* data that arrived here and was forwarded or tunnelled */
    struct datapath_traffic out;      /* copies sent here */
    uint64_t in_by_xdp;               /* the packets of `in` that never reached TC */
    uint64_t control[CBT_TYPE_COUNT]; /* well-formed control packets passed up */
};

/* Since the link was added. */
int datapath_link_counters(struct datapath *datapath, link_id link,
                           struct datapath_link_counters *counters);
/* Packets forwarded along the group's tree since its entry was made; -ENOENT, unlogged, if none. */
int datapath_group_counters(struct datapath *datapath, const struct addr *group,
                            struct datapath_traffic *traffic);
/* Indexed by enum cbt_counter. */
int datapath_counters(struct datapath *datapath, uint64_t counters[CBT_COUNTER_COUNT]);
const char *datapath_counter_name(enum cbt_counter counter);
const char *datapath_counter_help(enum cbt_counter counter);

#endif
