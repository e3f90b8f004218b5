/* CBT, IGMP and MLD in and out, on any number of interfaces and with default sysctls. */
#ifndef LINUX_SOCKETS_H
#define LINUX_SOCKETS_H

#include "linux/faults.h"
#include "proto/host.h"

struct sockets;

/* `packet->link` is for the handler to set. With a fault, the packet's fields mean nothing. */
typedef void sockets_handler(void *context, int ifindex, enum family family, enum fault fault,
                             struct control_packet *packet);

/* False if the kernel lacks the family, or a sandbox forbids it. */
bool sockets_have_family(enum family family);
/* For one family at least. Returns NULL and sets errno on failure. */
struct sockets *sockets_open(const bool families[FAMILY_COUNT]);
void sockets_close(struct sockets *sockets);
int sockets_fd(const struct sockets *sockets, enum family family);

/* Makes an interface take all multicast until released or closed. Returns 0 or a negative errno. */
int sockets_hold_multicast(struct sockets *sockets, int ifindex);
void sockets_release_multicast(struct sockets *sockets, int ifindex);
/* Has the kernel join or leave an IPv6 group, and so report it. Returns 0 or a negative errno. */
int sockets_set_member(struct sockets *sockets, link_id link, int ifindex, const struct addr *group,
                       bool is_member);

/* Reads one small batch of each family, and says whether more may be waiting. */
bool sockets_receive(struct sockets *sockets, sockets_handler *handler, void *context);
/* How many packets the receive buffer has lost since the last call. */
unsigned sockets_take_overruns(struct sockets *sockets);
/* How many were over their interface's rate since the last call, and where the last one was. */
uint64_t sockets_take_excess(struct sockets *sockets, int *ifindex);
/* Gives a neighbour's CBT messages a rate of their own. Returns 0 or a negative errno. */
int sockets_set_allowance(struct sockets *sockets, const struct addr *source, bool has_own);
/* With an ifindex of 0 it follows the unicast route. Returns 0 or a negative errno. */
int sockets_send(struct sockets *sockets, int ifindex, const struct control_packet *packet);

#endif
