/*
 * libmnl builds and walks the messages. Replies are read here rather than by mnl_cb_run(), which
 * abandons an interrupted dump half read and so blocks the socket's next one.
 */
#include "linux/netlink.h"

#include <errno.h>

#include "linux/socket_buffer.h"

enum {
    READ_SIZE = 32768, /* the most that the kernel puts in one datagram of a dump */
    SUBSCRIPTION_BUFFER = 2 << 20,
    READS_PER_TURN = 64,
    READS_PER_DISCARD = 1 << 16,
};

struct mnl_socket *netlink_open(const int *groups, size_t group_count)
{
    int flags = SOCK_CLOEXEC | (group_count ? SOCK_NONBLOCK : 0);
    struct mnl_socket *socket = mnl_socket_open2(NETLINK_ROUTE, flags);

    if (!socket)
        return NULL;

    int result = mnl_socket_bind(socket, 0, MNL_SOCKET_AUTOPID);

    for (size_t i = 0; i < group_count && result == 0; i++) {
        int group = groups[i];

        result = mnl_socket_setsockopt(socket, NETLINK_ADD_MEMBERSHIP, &group, sizeof(group));
    }
    if (result < 0) {
        netlink_close(socket);
        return NULL;
    }
    if (group_count)
        socket_grow_buffer(mnl_socket_get_fd(socket), SO_RCVBUF, SUBSCRIPTION_BUFFER);
    return socket;
}

void netlink_close(struct mnl_socket *socket)
{
    int saved_errno = errno;

    if (socket)
        mnl_socket_close(socket);
    errno = saved_errno;
}

void *netlink_begin(struct netlink_request *request, uint16_t type, uint16_t flags,
                    size_t header_size)
{
    memset(request, 0, sizeof(*request));

    struct nlmsghdr *message = mnl_nlmsg_put_header(request->bytes);

    message->nlmsg_type = type;
    message->nlmsg_flags = NLM_F_REQUEST | flags;
    return mnl_nlmsg_put_extra_header(message, header_size);
}

/* Both NLMSG_ERROR and NLMSG_DONE start with a negative errno or zero. */
static int final_status(const struct nlmsghdr *message)
{
    int status = 0;

    if (mnl_nlmsg_get_payload_len(message) >= sizeof(status))
        memcpy(&status, mnl_nlmsg_get_payload(message), sizeof(status));
    return status;
}

int netlink_ask(struct mnl_socket *socket, struct netlink_request *request,
                netlink_handler *handler, void *context)
{
    _Alignas(struct nlmsghdr) char buffer[READ_SIZE];
    bool spoiled = false;

    if (mnl_socket_sendto(socket, request->bytes, netlink_message(request)->nlmsg_len) < 0)
        return -errno;
    for (;;) {
        int left = (int)mnl_socket_recvfrom(socket, buffer, sizeof(buffer));

        if (left < 0 && errno != EINTR)
            return -errno;
        for (const struct nlmsghdr *message = (const void *)buffer; mnl_nlmsg_ok(message, left);
             message = mnl_nlmsg_next(message, &left)) {
            spoiled |= message->nlmsg_flags & NLM_F_DUMP_INTR;
            if (message->nlmsg_type == NLMSG_ERROR || message->nlmsg_type == NLMSG_DONE)
                return spoiled ? -EAGAIN : final_status(message);
            handler(context, message);
            if (!(message->nlmsg_flags & NLM_F_MULTI))
                return 0;
        }
    }
}

int netlink_listen(struct mnl_socket *socket, netlink_handler *handler, void *context)
{
    _Alignas(struct nlmsghdr) char buffer[READ_SIZE];

    for (unsigned reads = 0; reads < READS_PER_TURN; reads++) {
        int left = (int)mnl_socket_recvfrom(socket, buffer, sizeof(buffer));

        if (left < 0)
            return errno == EAGAIN || errno == EINTR ? 0 : -ENOBUFS;
        for (const struct nlmsghdr *message = (const void *)buffer; mnl_nlmsg_ok(message, left);
             message = mnl_nlmsg_next(message, &left))
            handler(context, message);
    }
    return 0;
}

void netlink_discard(struct mnl_socket *socket)
{
    for (unsigned reads = 0; reads < READS_PER_DISCARD; reads++) {
        if (recv(mnl_socket_get_fd(socket), NULL, 0, 0) < 0 && errno != ENOBUFS)
            return;
    }
}

void netlink_index(const void *attributes, size_t size, const struct nlattr **table, size_t count)
{
    const struct nlattr *attr; /* libmnl's macro needs this name */

    for (size_t type = 0; type < count; type++)
        table[type] = NULL;
    mnl_attr_for_each_payload(attributes, size) {
        if (mnl_attr_get_type(attr) < count)
            table[mnl_attr_get_type(attr)] = attr;
    }
}

const void *netlink_parse(const struct nlmsghdr *message, size_t header_size,
                          const struct nlattr **table, size_t count)
{
    size_t size = mnl_nlmsg_get_payload_len(message);

    if (size < MNL_ALIGN(header_size))
        return NULL;
    netlink_index(mnl_nlmsg_get_payload_offset(message, header_size), size - MNL_ALIGN(header_size),
                  table, count);
    return mnl_nlmsg_get_payload(message);
}

uint32_t netlink_u32(const struct nlattr *attribute, uint32_t fallback)
{
    if (!attribute || mnl_attr_get_payload_len(attribute) != sizeof(uint32_t))
        return fallback;
    return mnl_attr_get_u32(attribute);
}

bool netlink_addr(const struct nlattr *attribute, enum family family, struct addr *addr)
{
    if (!attribute || mnl_attr_get_payload_len(attribute) != family_addr_size(family))
        return false;
    *addr = addr_from_wire(family, mnl_attr_get_payload(attribute));
    return true;
}
