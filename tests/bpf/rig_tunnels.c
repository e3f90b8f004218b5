/* What tests of tunnels add to the rig: a far end, a router on the way, and a bare link. */
#include "rig.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <netinet/icmp6.h>
#include <poll.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum {
    QUOTED = 200
};

int rig_open_on_one_cpu(void **state)
{
    cpu_set_t cpus = {0};

    CPU_SET(sched_getcpu(), &cpus);
    OK(sched_setaffinity(0, sizeof(cpus), &cpus));
    return rig_open(state);
}

struct datapath *start_far_router(struct addr own, struct forwarding tree)
{
    struct addr group = address(GROUP);
    struct datapath *router;

    OK(shell("ip link add branch up type veth peer name member && ip link set member up &&"
             " ip address add 10.0.9.2/24 dev member"));
    EVENTUALLY(shell("ip link show branch | grep -q 'state UP'") == 0);
    OK(datapath_open(&(struct datapath_options){.max_groups = 1}, &router));
    for (link_id link = 0; link < 2; link++) {
        struct datapath_link config = link_config(link);

        config.name = link ? "branch" : "h1";
        config.ifindex = if_nametoindex(config.name);
        OK(datapath_set_link(router, link, &config));
    }
    OK(datapath_set_local_addresses(router, &own, 1));
    OK(datapath_set_group(router, &group, &tree));
    OK(datapath_renew_lease(router, LEASE_MS));
    return router;
}

void stop_far_router(struct datapath *router)
{
    datapath_close(router);
    OK(shell("ip link delete branch"));
    discard_frames(1);
}

void refuse_as_too_big(struct frame frame, uint32_t mtu)
{
    struct icmp6_hdr header = {.icmp6_type = ICMP6_PACKET_TOO_BIG, .icmp6_mtu = htonl(mtu)};
    struct sockaddr_in6 to = {.sin6_family = AF_INET6, .sin6_addr = ip6_of(&frame)->ip6_src};
    uint8_t *start = (uint8_t *)ip6_of(&frame) - sizeof(header);
    ssize_t size = frame.bytes + (frame.size < QUOTED ? frame.size : QUOTED) - start;
    struct pollfd work = {datapath_too_big_fd(rig.datapath), POLLIN, 0};

    enter(rig.hosts_namespace);

    int fd = socket(AF_INET6, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_ICMPV6);

    enter(rig.router_namespace);
    memcpy(start, &header, sizeof(header));
    assert_int_equal(sendto(fd, start, (size_t)size, 0, (struct sockaddr *)&to, sizeof(to)), size);
    EVENTUALLY(poll(&work, 1, 0) == 1);
    datapath_answer_too_big(rig.datapath);
    close(fd);
}

int open_tun(link_id link)
{
    struct ifreq request = {.ifr_name = "bare", .ifr_flags = IFF_TUN | IFF_NO_PI};
    struct datapath_link config = link_config(link);

    OK(shell("test -c /dev/net/tun || modprobe tun"));

    int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);

    OK(ioctl(fd, TUNSETIFF, &request));
    OK(shell("ip link set bare up"));
    config.name = "bare";
    config.kind = "tun";
    config.ifindex = if_nametoindex("bare");
    config.hardware_type = ARPHRD_NONE;
    config.wanted = DATAPATH_AUTO;
    OK(datapath_set_link(rig.datapath, link, &config));
    return fd;
}

void write_bare(int tun, struct frame frame)
{
    assert_int_equal(write(tun, ip_of(&frame), frame.size - ETH_HLEN), frame.size - ETH_HLEN);
}

struct frame read_bare(int tun, struct frame like)
{
    struct addr wanted = destination_of(&like), destination;
    ssize_t size;

    EVENTUALLY((size = read(tun, ip_of(&like), MTU)) > 0 &&
               (destination = destination_of(&like), addr_equal(&destination, &wanted)));
    like.size = ETH_HLEN + (size_t)size;
    return like;
}
