/* Sets up the rig, and configures its router. */
#include "rig.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/ethtool.h>
#include <linux/if_packet.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sched.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    POLL_MICROSECONDS = 2000,
    MAX_POLLS = 10000,
    TAP_BUFFER = 16 << 20,
};

struct rig rig;

bool pause_for_poll(int polls)
{
    usleep(POLL_MICROSECONDS);
    return polls < MAX_POLLS;
}

int shell(const char *format, ...)
{
    va_list arguments;
    char *command;
    pid_t child;
    int status;

    va_start(arguments, format);
    assert_true(vasprintf(&command, format, arguments) > 0);
    va_end(arguments);
    OK(posix_spawn(&child, "/bin/sh", NULL, NULL, (char *[]){"sh", "-c", command, NULL}, environ));
    assert_int_equal(waitpid(child, &status, 0), child);
    free(command);
    return status;
}

void enter(int namespace)
{
    OK(setns(namespace, CLONE_NEWNET));
}

static void set_sysctl(const char *path, const char *value)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);

    assert_int_equal(write(fd, value, strlen(value)), strlen(value));
    close(fd);
}

static int new_namespace(void)
{
    if (unshare(CLONE_NEWNET) != 0)
        fail_msg("cannot make a network namespace: %s; run as root", strerror(errno));
    set_sysctl("/proc/sys/net/ipv4/conf/all/rp_filter", "0");
    set_sysctl("/proc/sys/net/ipv4/conf/default/rp_filter", "0");
    /* All hosts share a namespace, so each hears the others' addresses as its own. */
    set_sysctl("/proc/sys/net/ipv4/conf/all/accept_local", "1");
    set_sysctl("/proc/sys/net/ipv4/ip_forward", "0");
    set_sysctl("/proc/sys/net/ipv6/conf/default/accept_dad", "0");
    return open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC);
}

/* A veth takes XDP frames only with GRO on. */
static int open_tap(link_id link, uint16_t ethertype)
{
    struct ethtool_value gro = {.cmd = ETHTOOL_SGRO, .data = 1};
    struct ifreq request = {.ifr_data = (void *)&gro};
    int fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0);

    snprintf(request.ifr_name, sizeof(request.ifr_name), "h%u", link);
    OK(ioctl(fd, SIOCETHTOOL, &request));

    struct sockaddr_ll local = {
        .sll_family = AF_PACKET,
        .sll_protocol = htons(ethertype),
        .sll_ifindex = (int)if_nametoindex(request.ifr_name),
    };

    OK(bind(fd, (struct sockaddr *)&local, sizeof(local)));
    OK(setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &(int){TAP_BUFFER}, sizeof(int)));
    return fd;
}

int rig_open(void **state __attribute__((unused)))
{
    rig.hosts_namespace = new_namespace();
    rig.router_namespace = new_namespace();
    OK(unshare(CLONE_NEWNS));
    OK(mount("none", "/", NULL, MS_REC | MS_PRIVATE, NULL));
    OK(mount("bpf", "/sys/fs/bpf", "bpf", 0, NULL));
    set_sysctl("/proc/sys/net/ipv4/ip_forward", "1");
    set_sysctl("/proc/sys/net/ipv6/conf/all/forwarding", "1");
    /* The ifindexes are huge, and link 3 takes the hint of link 2. */
    OK(shell(
        "for n in 0 1 2 3; do"
        " echo link add r$n index $((2000000000 + n - n / 3 + n * %d)) address 02:00:00:01:00:0$n"
        " up type veth peer name h$n index $((n + 100)) address 02:00:00:02:00:0$n"
        " netns /proc/%d/fd/%d;"
        " echo address add 2001:db8:a00:$n::1/64 dev r$n nodad;"
        " echo address add 10.0.$n.1/24 dev r$n; done | ip -batch -",
        CBT_LINK_HINTS, getpid(), rig.hosts_namespace));
    enter(rig.hosts_namespace);
    OK(shell("for n in 0 1 2 3; do echo link set h$n up; echo address add 10.0.$n.2/24 dev h$n;"
             " echo address add 2001:db8:a00:$n::2/64 dev h$n nodad; done | ip -batch -"));
    for (link_id link = 0; link < LINKS; link++) {
        rig.all_taps[FAMILY_IPV4][link] = open_tap(link, ETHERTYPE_IP);
        rig.all_taps[FAMILY_IPV6][link] = open_tap(link, ETHERTYPE_IPV6);
    }
    enter(rig.router_namespace);
    /* Until the kernel has noticed the carrier, it discards what is sent. */
    EVENTUALLY(shell("test $(ip -o link show | grep -c 'state UP') = %d", LINKS) == 0);
    OK(datapath_open(&(struct datapath_options){.pin_dir = PIN_DIR}, &rig.datapath));
    return 0;
}

int rig_close(void **state __attribute__((unused)))
{
    datapath_close(rig.datapath);
    return 0;
}

struct datapath_link link_config(link_id link)
{
    static char name[IF_NAMESIZE];
    static struct prefix on_link[2];
    struct datapath_link config = {
        .name = name,
        .kind = "veth",
        .hardware_type = ARPHRD_ETHER,
        .mtu = MTU,
        .wanted = rig.mode,
        .on_link = on_link,
        .on_link_count = 2,
    };

    snprintf(name, sizeof(name), "r%u", link);
    config.ifindex = if_nametoindex(name);
    link_mac(config.mac, link, true);
    on_link[0] = subnet_of(in_tested_family(addr_ipv4(0x0a000001 | (uint32_t)link << 8)));
    on_link[1] = subnet_of(in_tested_family(addr_ipv4(0xac100001 | (uint32_t)link << 8)));
    return config;
}

void set_link(link_id link, enum datapath_mode mode, unsigned mtu)
{
    struct datapath_link config = link_config(link);

    config.wanted = mode;
    config.mtu = mtu;
    OK(datapath_set_link(rig.datapath, link, &config));
    assert_int_equal(datapath_link_choice(rig.datapath, link).mode, mode);
}

int rig_start(void **state)
{
    const struct variant *variant = *state;
    const enum datapath_mode mode = variant->mode;

    for (tested_family = 0; tested_family < FAMILY_COUNT; tested_family++) {
        const struct addr group = address(GROUP);

        OK(datapath_set_group(rig.datapath, &group, NULL));
    }
    tested_family = variant->family;
    rig.taps = rig.all_taps[tested_family];

    const struct addr own[] = {address("10.0.0.1"), address("10.0.1.1")};

    enter(rig.router_namespace);
    rig.mode = mode;
    OK(datapath_set_cores(rig.datapath, NULL, 0));
    forget_next_hop_checks();
    OK(datapath_set_local_addresses(rig.datapath, own, 2));
    OK(datapath_renew_lease(rig.datapath, LEASE_MS));
    datapath_refresh_listeners(rig.datapath);
    for (link_id link = 0; link < LINKS; link++) {
        set_link(link, mode, MTU);
        OK(datapath_set_dr(rig.datapath, link, tested_family, false));
        clear_link_counters(rig.datapath, link);
        discard_frames(link);
    }
    return datapath_counters(rig.datapath, rig.counters);
}

struct forwarding forwarding_of(struct tree_spec spec)
{
    return (struct forwarding){
        .core = address(CORE),
        .is_core = spec.is_core,
        .parent = spec.is_core || !spec.tree ? LINK_NONE : (link_id)__builtin_ctz(spec.tree),
        .tree = {{spec.tree}},
        .members_only = {{spec.members_only}},
        .foreign = {{spec.foreign}},
    };
}

struct cbt_group_ipv6 cache_entry(const char *group)
{
    struct addr key = address(group);
    struct cbt_group_ipv6 value;

    OK(bpf_map_lookup_elem(rig.datapath->families[addr_family(&key)].groups_fd, addr_wire(&key),
                           &value));
    return value;
}

const struct cbt_set *set_of(const char *group)
{
    return &rig.datapath->set_entries[cache_entry(group).entry.tree.interface_set];
}

void set_tree_of(const char *group, struct tree_spec spec)
{
    struct addr key = address(group);
    struct forwarding forwarding = forwarding_of(spec);

    OK(datapath_set_group(rig.datapath, &key, &forwarding));

    const struct cbt_set *set = set_of(group);

    if (set->xdp_mtu && set->link_count > 1)
        EVENTUALLY((sets_tick(rig.datapath), set->devmap));
}

struct datapath_core remote_core(void)
{
    return (struct datapath_core){
        .groups = prefix_all_groups(tested_family),
        .core = address(CORE),
        .ifindex = if_nametoindex("r1"),
        .next_hop = address("10.0.1.2"),
        .source = address("10.0.1.1"),
    };
}

void forget_next_hop_checks(void)
{
    OK(clear_counters(MAP_FD(rig.datapath, next_hop_checks), 0, sizeof(struct cbt_next_hop_check)));
}

void set_core(struct datapath_core core)
{
    OK(datapath_set_cores(rig.datapath, &core, 1));
}
