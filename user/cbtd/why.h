/*
 * "why": what becomes of one group's packets, as a few findings. Each is a row with a stable
 * `reason`, the `interface` concerned, a `text`, and `advice` if there is something to do. A
 * finding that rests on a counter has its value in `packets`.
 */
#ifndef CBTD_WHY_H
#define CBTD_WHY_H

#include "cbtd/report.h"

struct why {
    struct daemon *daemon;
    const struct router *router;
    const struct addr *group;
    struct addr_text group_text;
    bool known;                 /* the router holds state for the group */
    struct group_status status; /* idle and empty if it holds none */
    json_t *rows;
    bool out_of_memory;
};

/* Adds a finding. `interface` and `advice` may be NULL. */
PRINTF_LIKE(5)
void why_say(struct why *why, const char *reason, const char *interface, const char *advice,
             const char *format, ...);

/* Says nothing if no mapping covers the group. */
void why_explain_core(struct why *why);
void why_explain_anycast(struct why *why);
/* Says nothing unless the link is on an anycast tree and is passed over. */
void why_explain_anycast_link(struct why *why, link_id link);
/* Whether the group's packets would go out by an upstream interface, if this were its core. */
bool why_leaves_upstream(const struct why *why);
/* False, with nothing said, for any other link. The group is not within the link's boundary. */
bool why_explain_upstream(struct why *why, const struct link *link);
/* The boundary of the statement that holds the group, or NULL. */
const struct prefix *why_boundary(const struct why *why, const struct interface_config *statement);
/* False if the interface carries nothing of the group, so that its tree is beside the point. */
bool why_interface_is_usable(struct why *why, const char *name);
/* The part that a usable interface plays. */
void why_explain_interface(struct why *why, const char *name);
/* Says what is wrong with it otherwise. */
bool why_neighbour_is_up(struct why *why, const struct neighbour *neighbour);
/* Says nothing unless a router has lately been refused as no neighbour. */
void why_explain_stranger(struct why *why);
/* Only what stands in the group's way, on any interface. */
void why_survey_interfaces(struct why *why);

#endif
