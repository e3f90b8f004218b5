/* Sends frames through the rig, and checks what comes of them. */
#include "rig.h"

#include <arpa/inet.h>
#include <net/if.h>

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

static bool poll_frame(link_id link, struct frame *frame)
{
    ssize_t size;

    do
        size = recv(rig.taps[link], frame->bytes, MAX_FRAME, MSG_DONTWAIT);
    while (size > 0 && ip_of(frame)->protocol == IPPROTO_IGMP);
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

    for (enum cbt_counter counter = 0; counter < CBT_COUNTER_COUNT; counter++)
        expect_count(counter, 0);
    for (link_id link = 0; link < LINKS; link++)
        if (poll_frame(link, &stray))
            fail_msg("an unexpected frame of %zu bytes left on link %u", stray.size, link);
    return 0;
}

int open_listener(const char *interface)
{
    struct ip_mreqn join = {
        .imr_multiaddr = {inet_addr(GROUP)},
        .imr_ifindex = (int)if_nametoindex(interface),
    };
    struct sockaddr_in local = {.sin_family = AF_INET, .sin_port = htons(UDP_PORT)};
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    OK(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)));
    OK(bind(fd, (struct sockaddr *)&local, sizeof(local)));
    OK(setsockopt(fd, IPPROTO_IP, IP_RECVTTL, &(int){1}, sizeof(int)));
    OK(setsockopt(fd, IPPROTO_IP, IP_ADD_MEMBERSHIP, &join, sizeof(join)));
    return fd;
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
