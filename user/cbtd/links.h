/* The interfaces in use and the neighbours, numbered for the core and the data plane. */
#ifndef CBTD_LINKS_H
#define CBTD_LINKS_H

#include "cbtd/config.h"
#include "cbtd/monitor.h"
#include "linux/devices.h"

struct daemon;
struct instance;
struct neighbour;

/* A device's name, or a neighbour's address. */
enum {
    LINK_NAME_SIZE = ADDR_TEXT_SIZE
};

/* Control packets by type: as the protocol took and sent them, and as the data plane saw them. */
struct control_counts {
    uint64_t received[CBT_TYPE_COUNT], sent[CBT_TYPE_COUNT], arrived[CBT_TYPE_COUNT];
};

struct link {
    link_id id;
    int ifindex;                 /* 0 for a neighbour */
    struct neighbour *neighbour; /* NULL for a device */
    char name[LINK_NAME_SIZE];
    bool attached; /* to the data plane */
    bool holds_multicast;
    /* It routed IPv6 until it went down. The kernel takes its addresses for that time. */
    bool awaits_ipv6;
    usec_t since; /* when it last started or stopped routing */
    struct link_family {
        bool active; /* known to the family's router */
        struct link_config config;
        size_t joins_seen; /* how many join statements have been considered for it */
    } families[FAMILY_COUNT];
    struct control_counts earlier; /* from before it last went down */
    UT_hash_handle hh;
};

struct links {
    struct link *by_id[CBT_MAX_LINKS];
    struct link *by_ifindex;
    struct linkset changed, failed, joining;
    usec_t retry_at;               /* for the failed ones */
    bool some_left_out;            /* at the limit */
    struct control_counts removed; /* of links that are gone */
};

void links_device_changed(struct daemon *daemon, const struct device *device);
void links_device_removed(struct daemon *daemon, const struct device *device);
/* Brings up all that is known at start, and says what is missing. */
void links_start(struct daemon *daemon);
/* The job: brings some changed links up to date, and schedules itself if more remain. */
void links_apply_changes(struct daemon *daemon);
/* Follows a new configuration. It reorders the joins of the old one. */
void links_reload(struct daemon *daemon, struct config *old);
/* Logs how each link is routed on, which in a warm start is known only at the end. */
void links_announce(struct daemon *daemon);
void links_free(struct links *links);

/* The link of a device that neighbours need, made and attached if need be. NULL at the limit. */
struct link *links_carrier(struct daemon *daemon, int ifindex);
struct link *links_add_neighbour(struct daemon *daemon, struct neighbour *neighbour);
/* Starts or updates the link in a router, unless nothing has changed. It wipes the given keys. */
bool links_give_to_router(struct instance *instance, struct link *link, struct link_config *config);
void links_deactivate(struct instance *instance, struct link *link, const char *why);
void links_remove(struct daemon *daemon, struct link *link, const char *why);
struct monitor_event link_event(const char *name, const struct link *link, enum family family);

struct link *links_find(const struct links *links, int ifindex);
/* The statement that applies to a device, or NULL. */
const struct interface_config *links_statement(const struct daemon *daemon,
                                               const struct device *device);
/* "up", or why a configured device is not routed on. */
const char *links_state(const struct daemon *daemon, const struct device *device,
                        enum family family);
/* Warns of each statement that routes nothing. */
void links_report_waiting(struct daemon *daemon);
void link_add_router_counts(const struct instance *instance, const struct link *link,
                            struct control_counts *sum);
/* Adds the link's counts to `sum`, and gives its traffic. */
void links_count(struct daemon *daemon, const struct link *link, struct control_counts *sum,
                 struct datapath_link_counters *traffic);

/* Clears the description, and gives it what the statement alone decides, keys aside. */
void link_describe_options(const struct interface_config *statement, struct link_config *config);
/* Describes a device to the core. False if it has no usable address in the family. */
bool link_describe(const struct device *device, const struct interface_config *statement,
                   enum family family, struct link_config *config);
/* Why it has none, as a state for links_state(), or NULL if it has one. */
const char *link_address_problem(const struct device *device, enum family family);
const char *link_kind_name(enum link_kind kind);

#endif
