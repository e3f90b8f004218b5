/* The configuration, and its parser. Only config_add_file() and config_load() do I/O. */
#ifndef CBTD_CONFIG_H
#define CBTD_CONFIG_H

#include <net/if.h>

#include "linux/datapath.h"
#include "proto/router.h"

enum {
    CONFIG_PATTERN_SIZE = 64,
    CONFIG_STATEMENT_SIZE = 256 + (CBT_MAX_BOUNDARIES + CBT_MAX_SOURCES) * (10 + PREFIX_TEXT_SIZE),
    CONFIG_MAX_INTERFACES = 4096,
    CONFIG_MAX_NEIGHBOURS = 256,
    CONFIG_MAX_REACHES = CBT_MAX_SOURCES, /* which take their place in a statement's size */
    CONFIG_MAX_KEYS = 4096,
    CONFIG_KEY_PATH_SIZE = 224,
    CONFIG_MAX_FILE_SIZE = 64 << 20,
};

/* Where a statement stands. The file's name must outlive the configuration. */
struct config_place {
    const char *file; /* NULL for a setting that has its default */
    unsigned line;
};

struct interface_config {
    struct config_place place;
    char pattern[CONFIG_PATTERN_SIZE];
    uint8_t preference;
    enum datapath_mode datapath;
    bool point_to_point;
    bool no_query, names_querier;
    unsigned key_count;
    uint32_t key_ids[MAX_LINK_KEYS];
    bool passive;
    bool upstream;
    unsigned threshold;  /* a packet leaves only with a TTL above it; 0 if not set */
    unsigned max_groups; /* 0 for no limit of its own */
    unsigned boundary_count, source_count, inside_count;
    struct prefix boundaries[CBT_MAX_BOUNDARIES], sources[CBT_MAX_SOURCES];
    struct prefix inside[CBT_MAX_SOURCES];
};

struct neighbour_config {
    /* First, so that the two statements share their options. The pattern is the address. */
    struct interface_config link;
    struct addr address;
    struct addr source; /* unspecified if the route is to give it */
    enum encapsulation encapsulation;
    bool has_encapsulation; /* of its own */
    unsigned reach_count;
    struct prefix reaches[CONFIG_MAX_REACHES];
};

struct core_config {
    struct config_place place;
    struct core_mapping mapping;
};

struct join_config {
    struct config_place place;
    struct addr group;
    char interface[IF_NAMESIZE];
};

struct key_config {
    struct config_place place;
    char path[CONFIG_KEY_PATH_SIZE];
    struct auth_key key; /* config_load() reads the secret */
};

struct tunnel_source_config {
    struct config_place place;
    struct prefix prefix;
};

struct candidacy_config {
    struct candidacy candidacy;
    struct config_place bsr_place, core_places[MAX_CORE_CANDIDACIES];
};

enum timer_name {
#define X(field, name, default_value) TIMER_##field,
    INTERVALS(X)
#undef X
    TIMER_COUNT
};

/* It starts zeroed, takes statements, and is usable after config_finish(). */
struct config {
    struct interface_config *interfaces;
    struct core_config *cores;
    struct join_config *joins;
    size_t interface_count, core_count, join_count;
    struct neighbour_config *neighbours;
    size_t neighbour_count;
    enum encapsulation encapsulation;
    struct config_place encapsulation_place;
    struct key_config *keys;
    struct tunnel_source_config *tunnel_sources;
    size_t key_count, tunnel_source_count;
    unsigned routed_key_count;
    uint32_t routed_key_ids[MAX_LINK_KEYS];
    struct config_place routed_key_places[MAX_LINK_KEYS];
    struct candidacy_config candidacies[FAMILY_COUNT];
    struct intervals intervals;
    unsigned max_groups;
    unsigned route_table;    /* 0 for the routes that the kernel itself would use */
    enum family only_family; /* if its statement has a place */
    struct addr all_routers; /* for IPv6 */
    struct config_place route_table_place, family_place, all_routers_place;
    struct config_place timer_places[TIMER_COUNT], max_rtx_place, max_groups_place;
};

struct config_errors {
    /* The message is printable UTF-8. The line is 0 for a fault of the whole file. */
    void (*report)(void *context, struct config_place place, const char *message);
    void *context;
    unsigned count;
};

/* Where the statements come from: first the file, then the command line. */
struct config_source {
    const char *file;        /* or NULL */
    const char **statements; /* ended by NULL */
    bool only_checking;      /* a key file that this user may not read is then no error */
    bool file_is_stream;
};

/* Reads and finishes a whole configuration. */
void config_load(struct config *config, const struct config_source *source,
                 struct config_errors *errors);
/* Reads statements from bytes in any of the encodings that editors save. */
void config_add_text(struct config *config, struct config_place start, const void *bytes,
                     size_t size, struct config_errors *errors);
void config_add_file(struct config *config, const char *path, struct config_errors *errors);
/* Fills in the defaults, and checks the statements against each other. */
void config_finish(struct config *config, struct config_errors *errors);
void config_free(struct config *config);

/* The statement with exactly that name, else the first whose glob matches, else NULL. */
const struct interface_config *config_match_interface(const struct config *config,
                                                      const char *name);
bool config_is_glob(const char *pattern);
const struct neighbour_config *config_find_neighbour(const struct config *config,
                                                     const struct addr *address);
/* The length of its longest prefix that holds the router, or -1. Its own address beats any. */
int config_neighbour_reach(const struct neighbour_config *neighbour, const struct addr *router);
/* "ipip" or "cbt". */
const char *encapsulation_keyword(enum encapsulation encapsulation);
bool config_allows_family(const struct config *config, enum family family);
/* Of a statement that needs the family to be routed. The file is NULL if there is none. */
struct config_place config_first_use(const struct config *config, enum family family);
/* Fills a zeroed ring with the interface's keys. */
void config_key_ring(const struct config *config, const struct interface_config *interface,
                     struct key_ring *ring);
void config_routed_ring(const struct config *config, struct key_ring *ring);

/* The configuration in force as statements, defaults included. False past the last one. */
bool config_statement(const struct config *config, size_t index, char text[CONFIG_STATEMENT_SIZE],
                      struct config_place *place);

#endif
