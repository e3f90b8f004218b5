/*
 * Raw IP sockets send, and a packet socket for each family receives.
 *
 * A raw socket hears only groups that the machine has joined, at 20 joins a socket, and only after
 * rp_filter; IGMPv1, IGMPv2 and MLDv1 reports go to any group. A packet socket is bound to its
 * family's protocol on no interface. It sees each packet once, after bridges, bonds and VLANs have
 * handed it to their upper device, and never sees the data that XDP or TC has redirected. Linux 6.1
 * runs it ahead of the IP stack. Linux 6.18 runs it after, and so clones every packet that it
 * routes (docs/performance.md). A ring buffer fed from TC would not, but it would take packets
 * ahead of the later TC filters and the nftables ingress chains that operators drop them with.
 */
#include "linux/sockets.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cbt_control.h"
#include "linux/ip_decode.h"
#include "linux/socket_buffer.h"
#include "proto/wire.h"

#include "admit.skel.h"

enum {
    BATCH = 8,
    JOINS_PER_SOCKET = 64, /* well within a socket's default option memory */
    /* Limits, not allocations: they hold the burst of joins for 100,000 groups. */
    RECEIVE_BUFFER = 64 << 20,
    SEND_BUFFER = 16 << 20,
};

struct sockets {
    struct family_sockets {
        int receiver; /* all are -1 if the family is not routed */
        int senders[CONTROL_MEMBERSHIP + 1];
    } families[FAMILY_COUNT];
    int members[CBT_MAX_LINKS / JOINS_PER_SOCKET]; /* by link; opened when first needed */
    struct admit_bpf *filter;
    uint8_t buffers[BATCH][sizeof(struct ip6_hdr) + IP_MAXPACKET];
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

static int open_receiver(int *fd, uint16_t ethertype, const struct bpf_program *filter)
{
    struct sockaddr_ll every_interface = {.sll_family = AF_PACKET,
                                          .sll_protocol = htons(ethertype)};

    *fd = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (*fd < 0 || set_int(*fd, SOL_SOCKET, SO_ATTACH_BPF, bpf_program__fd(filter)))
        return -1;
    socket_grow_buffer(*fd, SO_RCVBUF, RECEIVE_BUFFER);
    return bind(*fd, (struct sockaddr *)&every_interface, sizeof(every_interface));
}

/* It reads nothing, yet its presence stops the kernel answering that the protocol is unknown. */
static int open_sender(int *fd, int domain, int ip_protocol)
{
    struct sock_filter nothing[] = {BPF_STMT(BPF_RET | BPF_K, 0)};

    *fd = socket(domain, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, ip_protocol);
    if (*fd < 0)
        return -1;
    socket_grow_buffer(*fd, SO_SNDBUF, SEND_BUFFER);
    return attach_filter(*fd, nothing, sizeof(nothing));
}

/*
 * This machine's own stack must hear queries, as any host does. Messages are sized by the link's
 * MTU, so a learned path MTU must not apply.
 */
static bool open_ipv4_sender(int *fd, int ip_protocol)
{
    return !open_sender(fd, AF_INET, ip_protocol) &&
           !set_int(*fd, IPPROTO_IP, IP_MULTICAST_LOOP, ip_protocol == IPPROTO_IGMP) &&
           !set_int(*fd, IPPROTO_IP, IP_TOS, IPTOS_PREC_INTERNETCONTROL) &&
           !set_int(*fd, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_INTERFACE);
}

static bool open_ipv6_sender(int *fd, int ip_protocol)
{
    return !open_sender(fd, AF_INET6, ip_protocol) &&
           !set_int(*fd, IPPROTO_IPV6, IPV6_MULTICAST_LOOP, ip_protocol == IPPROTO_ICMPV6) &&
           !set_int(*fd, IPPROTO_IPV6, IPV6_TCLASS, IPTOS_PREC_INTERNETCONTROL) &&
           !set_int(*fd, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_INTERFACE);
}

static bool open_ipv4(struct family_sockets *own, const struct admit_bpf *filter)
{
    static const uint8_t router_alert[] = {IPOPT_RA, 4, 0, 0}; /* RFC 3376 section 4 */
    int *igmp = &own->senders[CONTROL_MEMBERSHIP];

    return !open_receiver(&own->receiver, ETH_P_IP, filter->progs.cbt_admit) &&
           open_ipv4_sender(&own->senders[CONTROL_CBT], CBT_IP_PROTOCOL) &&
           open_ipv4_sender(igmp, IPPROTO_IGMP) &&
           !setsockopt(*igmp, IPPROTO_IP, IP_OPTIONS, router_alert, sizeof(router_alert));
}

static bool open_ipv6(struct family_sockets *own, const struct admit_bpf *filter)
{
    /* RFC 3810 section 5. */
    static const uint8_t router_alert[] = {0, 0, IP6OPT_ROUTER_ALERT, 2, 0, 0, IP6OPT_PADN, 0};
    int *mld = &own->senders[CONTROL_MEMBERSHIP];
    struct icmp6_filter no_type; /* spares the kernel a clone of every ICMPv6 packet */

    ICMP6_FILTER_SETBLOCKALL(&no_type);
    return !open_receiver(&own->receiver, ETH_P_IPV6, filter->progs.cbt_admit_ipv6) &&
           open_ipv6_sender(&own->senders[CONTROL_CBT], CBT_IP_PROTOCOL) &&
           open_ipv6_sender(mld, IPPROTO_ICMPV6) &&
           !setsockopt(*mld, IPPROTO_ICMPV6, ICMP6_FILTER, &no_type, sizeof(no_type)) &&
           !setsockopt(*mld, IPPROTO_IPV6, IPV6_HOPOPTS, router_alert, sizeof(router_alert));
}

bool sockets_have_family(enum family family)
{
    int fd = socket(family == FAMILY_IPV4 ? AF_INET : AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return errno != EAFNOSUPPORT;
    close(fd);
    return true;
}

struct sockets *sockets_open(const bool families[FAMILY_COUNT])
{
    struct sockets *sockets = calloc(1, sizeof(*sockets));

    if (!sockets)
        return NULL;
    for (enum family family = 0; family < FAMILY_COUNT; family++)
        sockets->families[family] = (struct family_sockets){-1, {-1, -1}};
    memset(sockets->members, -1, sizeof(sockets->members));
    sockets->filter = admit_bpf__open_and_load();
    if (sockets->filter &&
        (!families[FAMILY_IPV4] || open_ipv4(&sockets->families[FAMILY_IPV4], sockets->filter)) &&
        (!families[FAMILY_IPV6] || open_ipv6(&sockets->families[FAMILY_IPV6], sockets->filter)))
        return sockets;

    int saved_errno = errno;

    sockets_close(sockets);
    errno = saved_errno;
    return NULL;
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
    for (enum family family = 0; family < FAMILY_COUNT; family++) {
        close_if_open(sockets->families[family].receiver);
        close_if_open(sockets->families[family].senders[CONTROL_CBT]);
        close_if_open(sockets->families[family].senders[CONTROL_MEMBERSHIP]);
    }
    for (size_t i = 0; i < CBT_MAX_LINKS / JOINS_PER_SOCKET; i++)
        close_if_open(sockets->members[i]);
    admit_bpf__destroy(sockets->filter);
    free(sockets);
}

int sockets_fd(const struct sockets *sockets, enum family family)
{
    return sockets->families[family].receiver;
}

static int change_membership(struct sockets *sockets, int option, int ifindex)
{
    struct packet_mreq request = {.mr_ifindex = ifindex, .mr_type = PACKET_MR_ALLMULTI};
    int fd = sockets_fd(sockets, sockets_fd(sockets, FAMILY_IPV4) < 0 ? FAMILY_IPV6 : FAMILY_IPV4);

    return setsockopt(fd, SOL_PACKET, option, &request, sizeof(request)) ? -errno : 0;
}

int sockets_hold_multicast(struct sockets *sockets, int ifindex)
{
    return change_membership(sockets, PACKET_ADD_MEMBERSHIP, ifindex);
}

void sockets_release_multicast(struct sockets *sockets, int ifindex)
{
    change_membership(sockets, PACKET_DROP_MEMBERSHIP, ifindex);
}

int sockets_set_member(struct sockets *sockets, link_id link, int ifindex, const struct addr *group,
                       bool is_member)
{
    struct ipv6_mreq request = {.ipv6mr_interface = (unsigned)ifindex};
    int option = is_member ? IPV6_JOIN_GROUP : IPV6_LEAVE_GROUP;
    int *fd = &sockets->members[link / JOINS_PER_SOCKET];

    memcpy(&request.ipv6mr_multiaddr, group->bytes, sizeof(group->bytes));
    if (*fd < 0)
        *fd = socket(AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    return *fd < 0 || setsockopt(*fd, IPPROTO_IPV6, option, &request, sizeof(request)) ? -errno : 0;
}

static bool receive_batch(struct sockets *sockets, enum family family, sockets_handler *handler,
                          void *context)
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

    int count = recvmmsg(sockets_fd(sockets, family), messages, BATCH, 0, NULL);

    for (int i = 0; i < count; i++) {
        struct control_packet packet = {0};
        enum fault fault = (family == FAMILY_IPV4 ? ipv4_decode : ipv6_decode)(
            sockets->buffers[i], messages[i].msg_len, &packet);

        handler(context, origins[i].sll_ifindex, family, fault, &packet);
    }
    return count == BATCH;
}

bool sockets_receive(struct sockets *sockets, sockets_handler *handler, void *context)
{
    bool more = false;

    for (enum family family = 0; family < FAMILY_COUNT; family++)
        more |=
            sockets_fd(sockets, family) >= 0 && receive_batch(sockets, family, handler, context);
    return more;
}

unsigned sockets_take_overruns(struct sockets *sockets)
{
    unsigned lost = 0;

    for (enum family family = 0; family < FAMILY_COUNT; family++) {
        struct tpacket_stats stats = {0};
        socklen_t size = sizeof(stats);

        if (sockets_fd(sockets, family) >= 0)
            getsockopt(sockets_fd(sockets, family), SOL_PACKET, PACKET_STATISTICS, &stats, &size);
        lost += stats.tp_drops;
    }
    return lost;
}

uint64_t sockets_take_excess(struct sockets *sockets, int *ifindex)
{
    uint64_t count = __atomic_exchange_n(&sockets->filter->bss->refused, 0, __ATOMIC_ACQUIRE);

    *ifindex = (int)sockets->filter->bss->last_refused_ifindex;
    return count;
}

int sockets_set_allowance(struct sockets *sockets, const struct addr *source, bool has_own)
{
    static const uint64_t unspent[CBT_CONTROL_CLASSES];
    const struct bpf_map *map = sockets->filter->maps.cbt_own_allowances;

    return has_own ? bpf_map__update_elem(map, source, sizeof(*source), unspent, sizeof(unspent),
                                          BPF_ANY)
                   : bpf_map__delete_elem(map, source, sizeof(*source), 0);
}

static void add_option(struct msghdr *message, int level, int type, const void *value, size_t size)
{
    struct cmsghdr *option = (void *)((char *)message->msg_control + message->msg_controllen);

    *option = (struct cmsghdr){.cmsg_len = CMSG_LEN(size), .cmsg_level = level, .cmsg_type = type};
    memcpy(CMSG_DATA(option), value, size);
    message->msg_controllen += CMSG_SPACE(size);
}

static void address_ipv4(struct msghdr *message, int ifindex, int ttl,
                         const struct control_packet *packet)
{
    struct sockaddr_in destination = {.sin_family = AF_INET};
    struct in_pktinfo origin = {.ipi_ifindex = ifindex};

    memcpy(&destination.sin_addr, addr_wire(&packet->destination), sizeof(struct in_addr));
    memcpy(&origin.ipi_spec_dst, addr_wire(&packet->source), sizeof(struct in_addr));
    memcpy(message->msg_name, &destination, message->msg_namelen = sizeof(destination));
    add_option(message, IPPROTO_IP, IP_PKTINFO, &origin, sizeof(origin));
    add_option(message, IPPROTO_IP, IP_TTL, &ttl, sizeof(ttl));
}

static void address_ipv6(struct msghdr *message, int ifindex, int ttl,
                         const struct control_packet *packet)
{
    struct sockaddr_in6 destination = {.sin6_family = AF_INET6};
    struct in6_pktinfo origin = {.ipi6_ifindex = (unsigned)ifindex};

    memcpy(&destination.sin6_addr, addr_wire(&packet->destination), sizeof(struct in6_addr));
    memcpy(&origin.ipi6_addr, addr_wire(&packet->source), sizeof(struct in6_addr));
    memcpy(message->msg_name, &destination, message->msg_namelen = sizeof(destination));
    add_option(message, IPPROTO_IPV6, IPV6_PKTINFO, &origin, sizeof(origin));
    add_option(message, IPPROTO_IPV6, IPV6_HOPLIMIT, &ttl, sizeof(ttl));
}

int sockets_send(struct sockets *sockets, int ifindex, const struct control_packet *packet)
{
    enum family family = addr_family(&packet->destination);
    struct sockaddr_storage destination;
    _Alignas(struct cmsghdr) char
        options[CMSG_SPACE(sizeof(struct in6_pktinfo)) + CMSG_SPACE(sizeof(int))] = {0};
    struct iovec payload = {(void *)packet->data, packet->size};
    struct msghdr message = {
        .msg_name = &destination, .msg_iov = &payload, .msg_iovlen = 1, .msg_control = options};

    (family == FAMILY_IPV4 ? address_ipv4 : address_ipv6)(&message, ifindex,
                                                          packet->ttl
                                                              ?: ifindex ? 1
                                                                         : MAXTTL,
                                                          packet);

    /* On a link every destination is a neighbour, whatever gateway IPv4's table has for it. */
    int flags = ifindex ? MSG_DONTROUTE : 0;

    return sendmsg(sockets->families[family].senders[packet->protocol], &message, flags) < 0
               ? -errno
               : 0;
}
