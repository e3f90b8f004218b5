/* The `join` statements. There may be very many, so they reach the routers a slice at a time. */
#ifndef CBTD_JOINS_H
#define CBTD_JOINS_H

#include "cbtd/daemon.h"

/* Schedules the link's joins. Those already in force are not disturbed. */
void joins_start(struct instance *instance, struct link *link);
/* The job: applies some, and schedules itself if more remain. */
void joins_apply(struct daemon *daemon);
/* Offers again those that the router has seen, since it may have refused some. */
void joins_repeat(struct instance *instance, const struct link *link);
void joins_withdraw(struct instance *instance, const struct link *link);
/* Withdraws those that only the old configuration has, and reorders its list. */
void joins_withdraw_dropped(struct daemon *daemon, struct config *old);

#endif
