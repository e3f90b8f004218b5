/*
 * Sends the Packet Too Big messages that the programs ask for (RFC 4443 section 3.2). They have
 * applied the rate limit; the kernel chooses the route and the source, and adds the checksum.
 */
#include <netinet/icmp6.h>
#include <netinet/ip6.h>
#include <sys/socket.h>
#include <unistd.h>

#include "linux/datapath_private.h"

struct too_big {
    struct ring_buffer *requests;
    int socket;
    uint64_t answered, failed;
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

int too_big_open(struct datapath *datapath)
{
    struct icmp6_filter hears_nothing;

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
    ICMP6_FILTER_SETBLOCKALL(&hears_nothing);
    if (setsockopt(fd, IPPROTO_ICMPV6, ICMP6_FILTER, &hears_nothing, sizeof(hears_nothing)) != 0)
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
    free(datapath->too_big);
}

int datapath_too_big_fd(const struct datapath *datapath)
{
    return datapath->too_big ? MAP_FD(datapath, too_big_ipv6) : -1;
}

void datapath_answer_too_big(struct datapath *datapath)
{
    if (datapath->too_big)
        ring_buffer__consume(datapath->too_big->requests);
}

void too_big_add_counts(const struct datapath *datapath, uint64_t counters[CBT_COUNTER_COUNT])
{
    if (!datapath->too_big)
        return;
    counters[CBT_COUNT_TOO_BIG_ANSWERED] += datapath->too_big->answered;
    counters[CBT_COUNT_TOO_BIG_SEND_FAILED] += datapath->too_big->failed;
}
