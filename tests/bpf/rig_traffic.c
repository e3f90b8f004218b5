/* Sends frames through the rig, and checks what comes of them. */
#include "rig.h"

#include <arpa/inet.h>
#include <net/if.h>
#include <netinet/icmp6.h>
#include <netinet/udp.h>

static int run(int program, struct frame *frame, void *context, size_t context_size)
{
    struct frame in = *frame;
    LIBBPF_OPTS(bpf_test_run_opts, test, .data_in = in.bytes, .data_size_in = in.size,
                .data_out = frame->bytes, .data_size_out = MAX_FRAME, .ctx_in = context,
                .ctx_size_in = context_size);

    OK(bpf_prog_test_run_opts(program, &test));
    frame->size = test.data_size_out;
    return (int)test.retval;
}

int run_xdp(struct frame *frame)
{
    struct xdp_md context = {.data_end = frame->size, .ingress_ifindex = if_nametoindex("r0")};

    return run(PROGRAM_FD(rig.datapath, cbt_xdp), frame, &context, sizeof(context));
}

int run_tc(struct frame *frame)
{
    struct __sk_buff context = {.ifindex = if_nametoindex("r0")};

    return run(PROGRAM_FD(rig.datapath, cbt_tc), frame, &context, sizeof(context));
}

void assert_same_frame(struct frame actual, struct frame expected)
{
    assert_int_equal(actual.size, expected.size);
    assert_memory_equal(actual.bytes, expected.bytes, expected.size);
}

void expect_passed_up(struct frame frame)
{
    struct frame result = frame;

    if (rig.mode == DATAPATH_XDP) {
        assert_int_equal(run_xdp(&result), XDP_PASS);
        assert_same_frame(result, frame);
    }
    assert_int_equal(run_tc(&result), TC_ACT_UNSPEC);
    assert_same_frame(result, frame);
}

void expect_dropped(struct frame frame, enum cbt_counter reason)
{
    expect_passed_up(frame);
    expect_count(reason, 1);
}

void expect_consumed(struct frame frame, enum cbt_counter reason)
{
    if (rig.mode != DATAPATH_XDP || run_xdp(&frame) != XDP_DROP)
        assert_int_equal(run_tc(&frame), TC_ACT_SHOT);
    expect_count(reason, 1);
}

void send_frame(link_id link, struct frame frame)
{
    assert_int_equal(send(rig.taps[link], frame.bytes, frame.size, 0), frame.size);
}

/* What the router's own stack says on a link. */
static bool is_chatter(struct frame *frame)
{
    if (tested_family == FAMILY_IPV4)
        return ip_of(frame)->protocol == IPPROTO_IGMP;
    if (ip6_of(frame)->ip6_nxt == IPPROTO_HOPOPTS)
        return ip6_of(frame)->ip6_hlim == 1 && payload_of(frame)[0] == IPPROTO_ICMPV6;
    return ip6_of(frame)->ip6_nxt == IPPROTO_ICMPV6 && ip6_of(frame)->ip6_hlim == 255;
}

static bool poll_frame(link_id link, struct frame *frame)
{
    ssize_t size;

    do
        size = recv(rig.taps[link], frame->bytes, MAX_FRAME, MSG_DONTWAIT);
    while (size > 0 && is_chatter(frame));
    frame->size = size > 0 ? (size_t)size : 0;
    return size > 0;
}

struct frame receive_frame(link_id link)
{
    struct frame frame;

    EVENTUALLY(poll_frame(link, &frame));
    return frame;
}

void expect_frame(link_id link, struct frame expected)
{
    assert_same_frame(receive_frame(link), expected);
}

void expect_copies(link_id arrival, struct frame frame, unsigned outputs)
{
    send_frame(arrival, frame);
    for (link_id link = 0; link < LINKS; link++)
        if (outputs & LINK(link))
            expect_frame(link, forwarded(frame, link));
}

void discard_frames(link_id link)
{
    while (recv(rig.taps[link], NULL, 0, MSG_DONTWAIT) >= 0)
        continue;
}

void expect_too_big(struct frame offender, unsigned mtu)
{
    struct addr sender = address(SENDER);
    struct frame answer;
    struct icmp6_hdr icmp;

    if (tested_family == FAMILY_IPV4)
        return;
    EVENTUALLY((datapath_answer_too_big(rig.datapath), poll_frame(0, &answer)));
    memcpy(&icmp, payload_of(&answer), sizeof(icmp));
    assert_int_equal(answer.size, ETH_HLEN + CBT_IPV6_MIN_MTU);
    assert_memory_equal(&ip6_of(&answer)->ip6_dst, &sender, sizeof(sender));
    assert_int_equal(ip6_of(&answer)->ip6_nxt, IPPROTO_ICMPV6);
    assert_int_equal(icmp.icmp6_type, ICMP6_PACKET_TOO_BIG);
    assert_int_equal(ntohl(icmp.icmp6_mtu), mtu);

    /* The quote may show the hop limit before or after this router. */
    uint8_t *quote = payload_of(&answer) + sizeof(icmp);

    ip6_of(&offender)->ip6_hlim = quote[offsetof(struct ip6_hdr, ip6_hlim)];
    assert_memory_equal(quote, ip6_of(&offender), (size_t)(answer.bytes + answer.size - quote));
    expect_count(CBT_COUNT_TOO_BIG_ANSWERED, 1);
}

static uint64_t rise_of(enum cbt_counter counter)
{
    uint64_t now[CBT_COUNTER_COUNT];

    OK(datapath_counters(rig.datapath, now));
    return now[counter] - rig.counters[counter];
}

void expect_count(enum cbt_counter counter, uint64_t rise)
{
    EVENTUALLY(rise_of(counter) >= rise);
    if (rise_of(counter) != rise)
        fail_msg("%s rose by %lu, not %lu", datapath_counter_name(counter),
                 (unsigned long)rise_of(counter), (unsigned long)rise);
    rig.counters[counter] += rise;
}

struct datapath_link_counters link_counters(link_id link)
{
    struct datapath_link_counters counters;

    OK(datapath_link_counters(rig.datapath, link, &counters));
    return counters;
}

int rig_finish(void **state __attribute__((unused)))
{
    struct frame stray;

    datapath_answer_too_big(rig.datapath);
    for (enum cbt_counter counter = 0; counter < CBT_COUNTER_COUNT; counter++)
        expect_count(counter, 0);
    for (link_id link = 0; link < LINKS; link++)
        if (poll_frame(link, &stray))
            fail_msg("an unexpected frame of %zu bytes left on link %u", stray.size, link);
    return 0;
}

static struct sockaddr_storage group_and_port(void)
{
    struct sockaddr_storage storage = {.ss_family = BY_FAMILY(AF_INET, AF_INET6)};
    struct sockaddr_in *ipv4 = (struct sockaddr_in *)&storage;
    struct sockaddr_in6 *ipv6 = (struct sockaddr_in6 *)&storage;
    struct addr group = address(GROUP);

    *BY_FAMILY(&ipv4->sin_port, &ipv6->sin6_port) = htons(UDP_PORT);
    store_address(BY_FAMILY((void *)&ipv4->sin_addr, (void *)&ipv6->sin6_addr), &group);
    return storage;
}

#define IP_LEVEL BY_FAMILY(IPPROTO_IP, IPPROTO_IPV6)

static void set_option(int fd, int level, int name, int value)
{
    OK(setsockopt(fd, level, name, &value, sizeof(value)));
}

int open_listener(const char *interface)
{
    struct group_req join = {if_nametoindex(interface), group_and_port()};
    int fd = socket(join.gr_group.ss_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    set_option(fd, SOL_SOCKET, SO_BINDTOIFINDEX, (int)join.gr_interface);
    set_option(fd, IP_LEVEL, BY_FAMILY(IP_RECVTTL, IPV6_RECVHOPLIMIT), 1);
    OK(bind(fd, (struct sockaddr *)&join.gr_group, sizeof(join.gr_group)));
    OK(setsockopt(fd, IP_LEVEL, MCAST_JOIN_GROUP, &join, sizeof(join)));
    return fd;
}

int open_sender(const char *interface, bool may_fragment, int segment)
{
    struct sockaddr_storage group = group_and_port();
    int fd = socket(group.ss_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    set_option(fd, SOL_SOCKET, SO_BINDTOIFINDEX, (int)if_nametoindex(interface));
    set_option(fd, IP_LEVEL, BY_FAMILY(IP_MULTICAST_TTL, IPV6_MULTICAST_HOPS), 8);
    set_option(fd, IP_LEVEL, BY_FAMILY(IP_MULTICAST_LOOP, IPV6_MULTICAST_LOOP), 0);
    set_option(fd, IP_LEVEL, BY_FAMILY(IP_MTU_DISCOVER, IPV6_MTU_DISCOVER),
               may_fragment ? BY_FAMILY(IP_PMTUDISC_DONT, IPV6_PMTUDISC_WANT) : IP_PMTUDISC_DO);
    set_option(fd, IPPROTO_UDP, UDP_SEGMENT, segment);
    OK(connect(fd, (struct sockaddr *)&group, sizeof(group)));
    return fd;
}

void expect_delivery(int sender, int listener, size_t size, size_t segment)
{
    uint8_t sent[8000] = {0}, received[sizeof(sent)];

    for (size_t i = 0; i < size; i++)
        sent[i] = (uint8_t)(i * 7 + size);
    assert_int_equal(send(sender, sent, size, 0), size);
    for (size_t at = 0, part = segment ?: size; at < size; at += part) {
        assert_int_equal(receive_datagram(listener, received, sizeof(received), NULL), part);
        assert_memory_equal(received, sent + at, part);
    }
}

static int path_mtu(int fd)
{
    int mtu;

    OK(getsockopt(fd, IPPROTO_IPV6, IPV6_MTU, &mtu, &(socklen_t){sizeof(mtu)}));
    return mtu;
}

void teach_sender(int sender, size_t size, int mtu)
{
    static const uint8_t datagram[MAX_FRAME];
    int error;

    assert_int_equal(send(sender, datagram, size, 0), size);
    EVENTUALLY((datapath_answer_too_big(rig.datapath),
                getsockopt(sender, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof(error)}),
                error == EMSGSIZE));
    assert_int_equal(path_mtu(sender), mtu);
    expect_count(CBT_COUNT_DROP_TOO_BIG, 1);
    expect_count(CBT_COUNT_TOO_BIG_ANSWERED, 1);
    discard_frames(0);
}

size_t receive_datagram(int fd, void *buffer, size_t size, int *ttl)
{
    struct cmsghdr control[2];
    struct msghdr message = {
        .msg_iov = &(struct iovec){buffer, size},
        .msg_iovlen = 1,
        .msg_control = control,
        .msg_controllen = sizeof(control),
    };
    ssize_t received;

    EVENTUALLY((received = recvmsg(fd, &message, MSG_DONTWAIT)) >= 0);
    if (ttl)
        memcpy(ttl, CMSG_DATA(control), sizeof(*ttl));
    return (size_t)received;
}
