/* The daemon as the protocol core's host: packets and time go in, and actions come out. */
#ifndef CBTD_INSTANCE_H
#define CBTD_INSTANCE_H

#include "cbtd/daemon.h"

/* Sets errno on failure. */
bool instances_start(struct daemon *daemon, const bool families[FAMILY_COUNT]);
void instances_give_keys(struct daemon *daemon);
/* Marks the families that statements need, and warns of one that cannot be routed. */
void instances_note_config(struct daemon *daemon);
/* Whether users are told of the family. That holds for one instance at least. */
bool instance_is_shown(const struct instance *instance);
/* " (IPv6)" or the like, for a message that would not tell the family; empty if only one is in use.
 */
const char *instance_label(const struct instance *instance);
/* Leaves the trees, telling the neighbours, unless the daemon is handing over. */
void instances_stop(struct daemon *daemon);

void instances_run_timers(struct daemon *daemon);
void instances_schedule_timers(struct daemon *daemon);

#endif
