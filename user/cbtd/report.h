/*
 * The answers to "show", as rows of JSON made one at a time. A report notes the keys of its rows
 * at the start, and reads each row's state when its turn comes; what has gone by then is skipped.
 * A reload may come between any two rows, so a report keeps no pointer into the configuration.
 *
 * Scripts rely on the field names. Times are in seconds, and what does not apply is null.
 */
#ifndef CBTD_REPORT_H
#define CBTD_REPORT_H

#include <jansson.h>

#include "cbtd/daemon.h"
#include "cbtd/key_queue.h"

enum row_status {
    ROW_READY, /* the row is NULL if it could not be made */
    ROW_SKIPPED,
    ROW_END,
};

/* The arguments of "why". */
struct question {
    struct addr group;
    char interface[LINK_NAME_SIZE]; /* empty for all */
};

struct request {
    const struct report_type *type;
    struct question question;
};

struct report {
    const struct report_type *type;
    struct daemon *daemon;
    struct question question;
    uint64_t reloads; /* the daemon's count at the start */
    struct key_queue keys;
    unsigned slices_listed;
    size_t position;     /* how many rows came before, skipped ones too */
    json_t *rows;        /* of a short report that is made all at once */
    const char *failure; /* fixed text that closes the reply in place of "ok" */
};

struct report_type {
    const char *name;
    bool (*list_keys)(struct report *report); /* NULL if rows go by position */
    enum row_status (*next_row)(struct report *report, json_t **row);
    void (*list_slice)(struct report *report, unsigned slice); /* adds a large table's keys */
};

extern const struct report_type interfaces_report, groups_report, members_report, cores_report,
    counters_report, config_report, status_report, reload_report, why_report;

/* By enum group_obstacle. */
extern const char *const obstacle_names[];

const struct report_type *report_type_named(const char *name);
bool report_begin(struct report *report, struct daemon *daemon, const struct request *request);
enum row_status report_next(struct report *report, json_t **row);
/* The next_row of a report that has filled in `rows`. */
enum row_status report_next_prepared(struct report *report, json_t **row);
/* For rows that go by position in the configuration: true, and a failure, if that was replaced. */
bool report_is_outdated(struct report *report);
/* Allowed on a report that is zeroed or has ended. */
void report_end(struct report *report);

/* Values. Bytes that are not printable UTF-8 become \xNN. */
json_t *json_text(const char *text);
json_t *json_address(const struct addr *addr);
json_t *json_count(uint64_t count);
json_t *json_seconds(usec_t from, usec_t to);
json_t *json_bsr(const struct router *router);
json_t *json_link_name(const struct daemon *daemon, link_id link);

/* Interfaces in the order of their names, with digits compared as numbers. */
struct interface_key {
    char name[LINK_NAME_SIZE];
    int ifindex; /* 0 for a configured name that no device has */
    bool is_neighbour;
    enum family family;
};

_Static_assert(sizeof(struct interface_key) <= KEY_MAX_SIZE, "it must fit a key queue");

int compare_interface_keys(const void *a, const void *b);

#endif
