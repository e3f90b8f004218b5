/* The daemon as the protocol core's host: packets and time go in, and actions come out. */
#ifndef CBTD_INSTANCE_H
#define CBTD_INSTANCE_H

#include "cbtd/daemon.h"

/* Sets errno on failure. */
bool instances_start(struct daemon *daemon);
/* Leaves the trees, telling the neighbours, unless the daemon is handing over. */
void instances_give_keys(struct daemon *daemon);
void instances_stop(struct daemon *daemon);

void instances_receive(struct daemon *daemon);
void instances_count_overruns(struct daemon *daemon);
void instances_run_timers(struct daemon *daemon);
void instances_schedule_timers(struct daemon *daemon);

#endif
