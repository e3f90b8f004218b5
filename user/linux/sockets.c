/*
 * Raw IP sockets send, and one packet socket receives.
 *
 * A raw socket hears only groups that the machine has joined, at 20 joins a socket, and only after
 * rp_filter; IGMPv1 and v2 reports go to any group. The packet socket is bound to ETH_P_IP on no
 * interface. It sees each packet once, after bridges, bonds and VLANs have handed it to their upper
 * device, and never sees the data that XDP or TC has redirected. Linux 6.1 runs it ahead of the IP
 * stack. Linux 6.18 runs it after, and so clones every packet that it routes (docs/performance.md).
 */
#include "linux/sockets.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <netinet/in.h>
#include <netinet/ip.h>
#include <stdlib.h>
#include <unistd.h>

#include "linux/socket_buffer.h"
#include "proto/wire.h"

#include "admit.skel.h"

enum {
    BATCH = 8,
    /* Limits, not allocations: they hold the burst of joins for 100,000 groups. */
    RECEIVE_BUFFER = 64 << 20,
    SEND_BUFFER = 16 << 20,
};

struct sockets {
    int receiver;
    struct admit_bpf *filter;
    int senders[CONTROL_MEMBERSHIP + 1];
    uint8_t buffers[BATCH][IP_MAXPACKET];
};

static int set_int(int fd, int level, int option, int value)
{
    return setsockopt(fd, level, option, &value, sizeof(value));
}

static int attach_filter(int fd, struct sock_filter *code, size_t size)
{
    struct sock_fprog program = {(unsigned short)(size / sizeof(*code)), code};

    return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof(program));
}

static int attach_admission(struct sockets *sockets)
{
    sockets->filter = admit_bpf__open_and_load();
    if (!sockets->filter)
        return -1;
    return set_int(sockets->receiver, SOL_SOCKET, SO_ATTACH_BPF,
                   bpf_program__fd(sockets->filter->progs.cbt_admit));
}

static int open_receiver(struct sockets *sockets)
{
    struct sockaddr_ll every_interface = {.sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_IP)};
    int fd = sockets->receiver = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0 || attach_admission(sockets) < 0)
        return -1;
    socket_grow_buffer(fd, SO_RCVBUF, RECEIVE_BUFFER);
    return bind(fd, (struct sockaddr *)&every_interface, sizeof(every_interface));
}

/* It reads nothing, yet its presence stops the kernel answering with "protocol unreachable". */
static int open_sender(struct sockets *sockets, enum control_protocol protocol, int ip_protocol)
{
    struct sock_filter nothing[] = {BPF_STMT(BPF_RET | BPF_K, 0)};
    int fd = socket(AF_INET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, ip_protocol);

    sockets->senders[protocol] = fd;
    if (fd < 0)
        return -1;
    socket_grow_buffer(fd, SO_SNDBUF, SEND_BUFFER);
    if (attach_filter(fd, nothing, sizeof(nothing)) || set_int(fd, IPPROTO_IP, IP_TTL, 1) ||
        set_int(fd, IPPROTO_IP, IP_MULTICAST_TTL, 1) ||
        /* This machine's own stack must hear queries, as any host does. */
        set_int(fd, IPPROTO_IP, IP_MULTICAST_LOOP, protocol == CONTROL_MEMBERSHIP) ||
        set_int(fd, IPPROTO_IP, IP_TOS, IPTOS_PREC_INTERNETCONTROL))
        return -1;
    /* Messages are sized by the link's MTU, so a learned path MTU must not apply. */
    return set_int(fd, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_INTERFACE);
}

struct sockets *sockets_open(void)
{
    static const uint8_t router_alert[] = {IPOPT_RA, 4, 0, 0}; /* RFC 3376 section 4 */
    struct sockets *sockets = calloc(1, sizeof(*sockets));

    if (!sockets)
        return NULL;
    sockets->senders[CONTROL_CBT] = sockets->senders[CONTROL_MEMBERSHIP] = -1;
    if (open_receiver(sockets) || open_sender(sockets, CONTROL_CBT, CBT_IP_PROTOCOL) ||
        open_sender(sockets, CONTROL_MEMBERSHIP, IPPROTO_IGMP) ||
        setsockopt(sockets->senders[CONTROL_MEMBERSHIP], IPPROTO_IP, IP_OPTIONS, router_alert,
                   sizeof(router_alert))) {
        int saved_errno = errno;

        sockets_close(sockets);
        errno = saved_errno;
        return NULL;
    }
    return sockets;
}

static void close_if_open(int fd)
{
    if (fd >= 0)
        close(fd);
}

void sockets_close(struct sockets *sockets)
{
    if (!sockets)
        return;
    close_if_open(sockets->receiver);
    close_if_open(sockets->senders[CONTROL_CBT]);
    close_if_open(sockets->senders[CONTROL_MEMBERSHIP]);
    admit_bpf__destroy(sockets->filter);
    free(sockets);
}

int sockets_fd(const struct sockets *sockets)
{
    return sockets->receiver;
}

static int change_membership(struct sockets *sockets, int option, int ifindex)
{
    struct packet_mreq request = {.mr_ifindex = ifindex, .mr_type = PACKET_MR_ALLMULTI};

    return setsockopt(sockets->receiver, SOL_PACKET, option, &request, sizeof(request)) ? -errno
                                                                                        : 0;
}

int sockets_hold_multicast(struct sockets *sockets, int ifindex)
{
    return change_membership(sockets, PACKET_ADD_MEMBERSHIP, ifindex);
}

void sockets_release_multicast(struct sockets *sockets, int ifindex)
{
    change_membership(sockets, PACKET_DROP_MEMBERSHIP, ifindex);
}

enum fault ipv4_decode(const uint8_t *data, size_t size, struct control_packet *packet)
{
    struct iphdr header;

    if (size < sizeof(header))
        return FAULT_IP_TRUNCATED;
    memcpy(&header, data, sizeof(header));

    size_t header_size = (size_t)header.ihl * 4, total_size = ntohs(header.tot_len);

    if (header.version != IPVERSION || header_size < sizeof(header) || total_size < header_size)
        return FAULT_IP_BAD_HEADER;
    if (size < total_size)
        return FAULT_IP_TRUNCATED;
    if (internet_checksum(data, header_size) != 0)
        return FAULT_IP_BAD_CHECKSUM;
    if (ntohs(header.frag_off) & (IP_MF | IP_OFFMASK))
        return FAULT_IP_FRAGMENT;
    *packet = (struct control_packet){
        .protocol = header.protocol == CBT_IP_PROTOCOL ? CONTROL_CBT : CONTROL_MEMBERSHIP,
        .link = LINK_NONE,
        .ttl = header.ttl,
        .source = addr_from_wire(FAMILY_IPV4, &header.saddr),
        .destination = addr_from_wire(FAMILY_IPV4, &header.daddr),
        .data = data + header_size,
        .size = total_size - header_size, /* the frame may be padded */
    };
    return FAULT_NONE;
}

bool sockets_receive(struct sockets *sockets, sockets_handler *handler, void *context)
{
    struct sockaddr_ll origins[BATCH];
    struct iovec vectors[BATCH];
    struct mmsghdr messages[BATCH];

    for (int i = 0; i < BATCH; i++) {
        vectors[i] = (struct iovec){sockets->buffers[i], sizeof(sockets->buffers[i])};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &origins[i],
            .msg_namelen = sizeof(origins[i]),
            .msg_iov = &vectors[i],
            .msg_iovlen = 1,
        };
    }

    int count = recvmmsg(sockets->receiver, messages, BATCH, 0, NULL);

    for (int i = 0; i < count; i++) {
        struct control_packet packet = {0};
        enum fault fault = ipv4_decode(sockets->buffers[i], messages[i].msg_len, &packet);

        handler(context, origins[i].sll_ifindex, fault, &packet);
    }
    return count == BATCH;
}

unsigned sockets_take_overruns(struct sockets *sockets)
{
    struct tpacket_stats stats = {0};
    socklen_t size = sizeof(stats);

    getsockopt(sockets->receiver, SOL_PACKET, PACKET_STATISTICS, &stats, &size);
    return stats.tp_drops;
}

uint64_t sockets_take_excess(struct sockets *sockets, int *ifindex)
{
    uint64_t count = __atomic_exchange_n(&sockets->filter->bss->refused, 0, __ATOMIC_ACQUIRE);

    *ifindex = (int)sockets->filter->bss->last_refused_ifindex;
    return count;
}

int sockets_send(struct sockets *sockets, int ifindex, const struct control_packet *packet)
{
    struct sockaddr_in destination = {.sin_family = AF_INET};
    int ttl = ifindex ? 1 : MAXTTL;
    struct in_pktinfo origin = {.ipi_ifindex = ifindex};
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(origin)) + CMSG_SPACE(sizeof(ttl))] = {
        0};
    struct iovec payload = {(void *)packet->data, packet->size};
    struct msghdr message = {
        .msg_name = &destination,
        .msg_namelen = sizeof(destination),
        .msg_iov = &payload,
        .msg_iovlen = 1,
        .msg_control = control,
        .msg_controllen = sizeof(control),
    };
    struct cmsghdr *option = CMSG_FIRSTHDR(&message);

    memcpy(&destination.sin_addr, addr_wire(&packet->destination), sizeof(struct in_addr));
    memcpy(&origin.ipi_spec_dst, addr_wire(&packet->source), sizeof(struct in_addr));
    option->cmsg_level = IPPROTO_IP;
    option->cmsg_type = IP_PKTINFO;
    option->cmsg_len = CMSG_LEN(sizeof(origin));
    memcpy(CMSG_DATA(option), &origin, sizeof(origin));
    option = (struct cmsghdr *)(void *)(control + CMSG_SPACE(sizeof(origin)));
    *option = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(ttl)), .cmsg_level = IPPROTO_IP, .cmsg_type = IP_TTL};
    memcpy(CMSG_DATA(option), &ttl, sizeof(ttl));

    /* On a link every destination is a neighbour, whatever gateway the routing table has for it. */
    int flags = ifindex ? MSG_DONTROUTE : 0;

    return sendmsg(sockets->senders[packet->protocol], &message, flags) < 0 ? -errno : 0;
}
