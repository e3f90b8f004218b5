/*
 * Sends the Packet Too Big messages that the programs ask for (RFC 4443 section 3.2). They have
 * applied the rate limit; the kernel chooses the route and the source, and adds the checksum.
 *
 * It also hears those that routers send about our tunnels (RFC 2473 section 8.1), which the kernel
 * ignores. The sender's next large packet is then answered here.
 */
#include <netinet/icmp6.h>
#include <netinet/ip6.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "cbt_data.h"
#include "linux/datapath_private.h"

enum {
    MESSAGES_PER_TURN = 64
};

struct too_big {
    struct ring_buffer *requests;
    int socket, both; /* the latter watches the requests and the socket */
    uint64_t answered, failed, heard;
    struct log_limit log_limit;
};

static int answer(void *context, void *data, size_t size __attribute__((unused)))
{
    struct too_big *too_big = context;
    struct cbt_too_big *request = data;
    struct icmp6_hdr header = {.icmp6_type = ICMP6_PACKET_TOO_BIG,
                               .icmp6_mtu = htonl(request->mtu)};
    struct addr source =
        addr_from_wire(FAMILY_IPV6, request->packet + offsetof(struct ip6_hdr, ip6_src));
    struct sockaddr_in6 to = {.sin6_family = AF_INET6};
    struct iovec parts[] = {{&header, sizeof(header)}, {request->packet, sizeof(request->packet)}};
    struct msghdr message = {
        .msg_name = &to, .msg_namelen = sizeof(to), .msg_iov = parts, .msg_iovlen = 2};

    store_address(&to.sin6_addr, &source);
    if (sendmsg(too_big->socket, &message, MSG_DONTWAIT) >= 0) {
        too_big->answered++;
        return 0;
    }
    too_big->failed++;
    log_limited(&too_big->log_limit,
                "cannot tell %s that its packets exceed an MTU of %u: %s; check the route to it",
                addr_text(&source).text, request->mtu, strerror(errno));
    return 0;
}

/* As much of a tunnelled packet as shows what it carries. */
struct quote {
    struct ip6_hdr outer, inner;
};

static bool carries_multicast(const struct quote *quote)
{
    if (quote->outer.ip6_nxt == CBT_IP_PROTOCOL)
        return cbt_is_data_header((const uint8_t *)&quote->inner);
    return quote->outer.ip6_nxt == IPPROTO_IPV6 && IN6_IS_ADDR_MULTICAST(&quote->inner.ip6_dst);
}

/* Returns whether there was a message. */
static bool hear(struct datapath *datapath)
{
    struct {
        struct icmp6_hdr header;
        struct quote quote;
    } message;
    ssize_t size = recv(datapath->too_big->socket, &message, sizeof(message), MSG_DONTWAIT);

    if (size != sizeof(message))
        return size >= 0;

    struct addr source = addr_from_wire(FAMILY_IPV6, &message.quote.outer.ip6_src);
    struct addr remote = addr_from_wire(FAMILY_IPV6, &message.quote.outer.ip6_dst);
    uint32_t mtu = ntohl(message.header.icmp6_mtu);

    /* RFC 8201 section 4: one that names less than the minimum is discarded. */
    if (message.header.icmp6_type == ICMP6_PACKET_TOO_BIG && mtu >= CBT_IPV6_MIN_MTU &&
        carries_multicast(&message.quote) && addr_family(&remote) == FAMILY_IPV6)
        datapath->too_big->heard += tunnels_learn_mtu(datapath, &source, &remote, mtu);
    return true;
}

static int watch(const struct too_big *too_big, int fd)
{
    return epoll_ctl(too_big->both, EPOLL_CTL_ADD, fd, &(struct epoll_event){.events = EPOLLIN});
}

int too_big_open(struct datapath *datapath)
{
    struct icmp6_filter filter;

    if (!datapath->families[FAMILY_IPV6].is_routed)
        return 0;

    int fd = socket(AF_INET6, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_ICMPV6);

    /* A kernel without IPv6 has no IPv6 trees either. */
    if (fd < 0)
        return errno == EAFNOSUPPORT ? 0 : -errno;

    struct too_big *too_big = datapath->too_big = calloc(1, sizeof(*too_big));

    if (!too_big) {
        close(fd);
        return -ENOMEM;
    }
    too_big->socket = fd;
    too_big->both = epoll_create1(EPOLL_CLOEXEC);
    ICMP6_FILTER_SETBLOCKALL(&filter);
    ICMP6_FILTER_SETPASS(ICMP6_PACKET_TOO_BIG, &filter);
    if (too_big->both < 0 ||
        setsockopt(fd, IPPROTO_ICMPV6, ICMP6_FILTER, &filter, sizeof(filter)) ||
        watch(too_big, fd) || watch(too_big, MAP_FD(datapath, too_big_ipv6)))
        return -errno;
    too_big->requests = ring_buffer__new(MAP_FD(datapath, too_big_ipv6), answer, too_big, NULL);
    return too_big->requests ? 0 : -errno;
}

void too_big_close(struct datapath *datapath)
{
    if (!datapath->too_big)
        return;
    ring_buffer__free(datapath->too_big->requests);
    close(datapath->too_big->socket);
    if (datapath->too_big->both >= 0)
        close(datapath->too_big->both);
    free(datapath->too_big);
}

int datapath_too_big_fd(const struct datapath *datapath)
{
    return datapath->too_big ? datapath->too_big->both : -1;
}

void datapath_answer_too_big(struct datapath *datapath)
{
    if (!datapath->too_big)
        return;
    ring_buffer__consume(datapath->too_big->requests);
    for (int heard = 0; heard < MESSAGES_PER_TURN && hear(datapath); heard++)
        continue;
}

void too_big_add_counts(const struct datapath *datapath, uint64_t counters[CBT_COUNTER_COUNT])
{
    if (!datapath->too_big)
        return;
    counters[CBT_COUNT_TOO_BIG_ANSWERED] += datapath->too_big->answered;
    counters[CBT_COUNT_TOO_BIG_SEND_FAILED] += datapath->too_big->failed;
    counters[CBT_COUNT_TUNNEL_TOO_BIG] += datapath->too_big->heard;
}
