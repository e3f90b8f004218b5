/*
 * Multicast router discovery (RFC 4286) on one link. A snooping switch takes only the querier's
 * port for a router's, so without this the other routers would miss reports and data.
 */
#ifndef PROTO_ADVERTISER_H
#define PROTO_ADVERTISER_H

#include "proto/querier.h"

struct advertiser {
    const struct querier *querier; /* of the same link */
    struct timer timer;            /* runs while the link is advertised on */
    unsigned initial_left;
};

/* For a new link, and for each change to its configuration. */
void advertiser_configure(struct advertiser *advertiser, const struct querier *querier);
void advertiser_solicited(struct advertiser *advertiser);
/* Tells the switches that this router is going. */
void advertiser_terminate(struct advertiser *advertiser);
/* Sends nothing. */
void advertiser_stop(struct advertiser *advertiser);

#endif
