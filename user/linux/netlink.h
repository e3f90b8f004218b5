/* Requests to the kernel's routing netlink, and subscriptions to its announcements. */
#ifndef LINUX_NETLINK_H
#define LINUX_NETLINK_H

#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>

#include "proto/addr.h"

/* Room for any request made here. */
struct netlink_request {
    _Alignas(struct nlmsghdr) char bytes[256];
};

typedef void netlink_handler(void *context, const struct nlmsghdr *message);

/* With groups (RTNLGRP_*), a non-blocking subscription. Returns NULL and sets errno on failure. */
struct mnl_socket *netlink_open(const int *groups, size_t group_count);
void netlink_close(struct mnl_socket *socket);

/* Starts a request, and returns its zeroed family header. */
void *netlink_begin(struct netlink_request *request, uint16_t type, uint16_t flags,
                    size_t header_size);
static inline struct nlmsghdr *netlink_message(struct netlink_request *request)
{
    return (struct nlmsghdr *)request->bytes;
}
/* Returns 0 or a negative errno; -EAGAIN if a change spoiled a dump. */
int netlink_ask(struct mnl_socket *socket, struct netlink_request *request,
                netlink_handler *handler, void *context);
/* Reads a bounded batch of announcements. Returns 0, or -ENOBUFS if some were lost. */
int netlink_listen(struct mnl_socket *socket, netlink_handler *handler, void *context);
/* Throws away the announcements that are waiting. */
void netlink_discard(struct mnl_socket *socket);

/* Fills table[type] for each attribute whose type is below `count`; the others become NULL. */
void netlink_index(const void *attributes, size_t size, const struct nlattr **table, size_t count);
static inline void netlink_index_nested(const struct nlattr *nest, const struct nlattr **table,
                                        size_t count)
{
    netlink_index(mnl_attr_get_payload(nest), mnl_attr_get_payload_len(nest), table, count);
}
/* The same for a message. Returns its family header, or NULL if the message is too short. */
const void *netlink_parse(const struct nlmsghdr *message, size_t header_size,
                          const struct nlattr **table, size_t count);
uint32_t netlink_u32(const struct nlattr *attribute, uint32_t fallback);
/* Leaves `addr` alone and returns false unless the attribute is an address of that family. */
bool netlink_addr(const struct nlattr *attribute, enum family family, struct addr *addr);

#endif
