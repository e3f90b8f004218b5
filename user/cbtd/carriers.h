/* The interfaces that neighbours' packets use, which are attached even with no statement. */
#ifndef CBTD_CARRIERS_H
#define CBTD_CARRIERS_H

#include "cbtd/neighbours.h"

/* Attaches the interface if need be, and says whether it is. */
bool carriers_add(struct daemon *daemon, struct neighbour *neighbour, int ifindex, bool is_routed);
bool carriers_include(const struct neighbours *neighbours, link_id carrier);
void carriers_forget(struct neighbours *neighbours, link_id carrier);
/* In a warm start, keeps the former ones until they expire. */
void carriers_recall(struct daemon *daemon);
/* Releases those that no route uses, and by which no neighbour has been heard for some time. */
void carriers_expire(struct daemon *daemon);

#endif
