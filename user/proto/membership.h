/*
 * Which groups have members on which links: the router side of IGMP (RFC 1112, 2236 and 3376)
 * and of MLD (RFC 2710 and 3810).
 *
 * Every router on a link tracks its members, whether or not it is the querier or the DR. CBT has
 * no per-source state, so any interest in a source counts as interest in the group.
 */
#ifndef PROTO_MEMBERSHIP_H
#define PROTO_MEMBERSHIP_H

#include "proto/env.h"
#include "proto/slice.h"

struct membership;

/*
 * Called when a link gains its first member of a routable group, or loses its last. Returning
 * false for a first member refuses it: nothing is kept, and the callee has counted why.
 */
typedef bool membership_listener(void *context, link_id link, const struct addr *group,
                                 bool present);

struct member_key {
    struct addr group;
    link_id link;
};

struct member_status {
    bool permanent;
    unsigned version;     /* the oldest protocol version in use for the group on the link */
    struct addr reporter; /* the last host heard; unspecified if none */
    usec_t since;
    usec_t expires; /* NEVER if permanent */
};

struct querier_status {
    bool is_querier;
    struct addr querier; /* unspecified if none is known */
};

struct membership *membership_new(struct env *env, membership_listener *listener, void *context);
/* Tells snooping switches that the router is going. */
void membership_shutdown(struct membership *membership);
/* Does not call the listener. */
void membership_free(struct membership *membership);

/*
 * Adds a link, or notes that its configuration changed. `config` stays valid until the link is
 * removed. Returns 0 or -ENOMEM.
 */
int membership_set_link(struct membership *membership, link_id link,
                        const struct link_config *config);
/* Its members, permanent ones too, leave through the listener. */
void membership_remove_link(struct membership *membership, link_id link);

void membership_receive(struct membership *membership, const struct control_packet *packet);
/* PROTO_OK, or why the message cannot have come from the link. */
enum proto_counter membership_check_mld_sender(const struct link_config *config,
                                               const struct control_packet *packet);
/* Returns 0, -ENODEV for an unknown link or -ENOSPC if refused. */
int membership_set_permanent(struct membership *membership, link_id link, const struct addr *group,
                             bool permanent);

/* Takes back the row of a querier, or after all of those, of a member. */
void membership_restore(struct membership *membership, const struct cbt_memory *row);

size_t membership_count(const struct membership *membership);
/* Visits the struct member_key of each member in one of TABLE_SLICES. */
void membership_visit(const struct membership *membership, unsigned slice, key_visitor *visit,
                      void *context);
bool membership_status(const struct membership *membership, const struct member_key *key,
                       struct member_status *status);
struct querier_status membership_querier(const struct membership *membership, link_id link);

#endif
