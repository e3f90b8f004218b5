/* Puts the programs on an interface and takes them off, leaving other programs where they are. */
#include <libmnl/libmnl.h>
#include <linux/ethtool.h>
#include <linux/if_link.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>
#include <xdp/libxdp.h>

#include "linux/datapath_private.h"

#define XDP_PROGRAM_NAME "cbt_xdp"
#define XDP_PLAIN_PROGRAM_NAME "cbt_xdp_plain"

enum {
    /* What shares a page with the packet: headroom, the kernel's tail and the link's headers. */
    XDP_PAGE_OVERHEAD = 256 + 320 + 32,
};

/* TC. */

static struct bpf_tc_hook ingress_of(const struct attached_link *link)
{
    struct bpf_tc_hook hook;

    /* libbpf refuses a struct whose padding is not zero. */
    memset(&hook, 0, sizeof(hook));
    hook.sz = sizeof(hook);
    hook.ifindex = (int)link->entry.ifindex;
    hook.attach_point = BPF_TC_INGRESS;
    return hook;
}

static void remove_filter(const struct bpf_tc_hook *hook, unsigned priority)
{
    LIBBPF_OPTS(bpf_tc_opts, filter, .handle = TC_HANDLE, .priority = priority);

    bpf_tc_detach(hook, &filter);
}

/* Swaps an earlier daemon's filter for ours in one step. Returns its priority, or 0 if none. */
static unsigned replace_filter(const struct bpf_tc_hook *hook, int fd)
{
    for (unsigned priority = 1; priority <= TC_LAST_PRIORITY; priority++) {
        LIBBPF_OPTS(bpf_tc_opts, old, .handle = TC_HANDLE, .priority = priority);
        LIBBPF_OPTS(bpf_tc_opts, filter, .handle = TC_HANDLE, .priority = priority, .prog_fd = fd,
                    .flags = BPF_TC_F_REPLACE);

        if (bpf_tc_query(hook, &old) == 0)
            return bpf_tc_attach(hook, &filter) == 0 ? priority : 0;
    }
    return 0;
}

/* Ahead of other filters, any of which could end the search before ours had run. */
int attach_tc(struct datapath *datapath, struct attached_link *link)
{
    struct bpf_tc_hook hook = ingress_of(link);
    int fd = link->is_ethernet ? PROGRAM_FD(datapath, cbt_tc) : PROGRAM_FD(datapath, cbt_tc_bare);
    int error = bpf_tc_hook_create(&hook);

    link->made_qdisc = !error;
    if (error == -EEXIST) {
        link->tc_priority = replace_filter(&hook, fd);
        error = 0;
    }
    for (unsigned priority = 1; !error && !link->tc_priority; priority++) {
        LIBBPF_OPTS(bpf_tc_opts, filter, .handle = TC_HANDLE, .priority = priority, .prog_fd = fd);

        error = bpf_tc_attach(&hook, &filter);
        if (!error)
            link->tc_priority = priority;
        else if (error == -EINVAL && priority < TC_LAST_PRIORITY)
            error = 0;
    }
    if (link->tc_priority > 1)
        log_warning("%s: other ingress filters run first, and multicast that they accept or drop "
                    "is not forwarded; to prevent that, give them priorities above 1",
                    link->entry.name);
    if (error)
        log_error("%s: cannot attach the TC filter: %s%s", link->entry.name, strerror(-error),
                  error == -EPERM    ? "; run as root, or grant CAP_NET_ADMIN"
                  : error == -ENOENT ? "; load the kernel modules sch_ingress and cls_bpf"
                                     : "");
    else
        attach_egress(datapath, link);
    return error;
}

/* True only if the kernel's list is certainly empty. */
static bool has_no_filters(unsigned ifindex, uint32_t direction)
{
    char buffer[8192] __attribute__((aligned(NLMSG_ALIGNTO)));
    struct mnl_socket *socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC);
    struct nlmsghdr *message = mnl_nlmsg_put_header(buffer);
    struct tcmsg *request = mnl_nlmsg_put_extra_header(message, sizeof(*request));

    if (!socket)
        return false;
    message->nlmsg_type = RTM_GETTFILTER;
    message->nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP;
    request->tcm_ifindex = (int)ifindex;
    request->tcm_parent = TC_H_MAKE(TC_H_CLSACT, direction);

    bool is_empty = mnl_socket_sendto(socket, message, message->nlmsg_len) > 0 &&
                    mnl_socket_recvfrom(socket, buffer, sizeof(buffer)) > 0 &&
                    message->nlmsg_type == NLMSG_DONE;

    mnl_socket_close(socket);
    return is_empty;
}

void detach_tc(struct attached_link *link)
{
    struct bpf_tc_hook hook = ingress_of(link);

    detach_egress(link);
    if (link->tc_priority)
        remove_filter(&hook, link->tc_priority);
    if (link->made_qdisc && has_no_filters(link->entry.ifindex, TC_H_MIN_INGRESS) &&
        has_no_filters(link->entry.ifindex, TC_H_MIN_EGRESS)) {
        hook.attach_point = BPF_TC_INGRESS | BPF_TC_EGRESS;
        bpf_tc_hook_destroy(&hook);
    }
}

/* XDP. */

static bool is_ours(const struct xdp_program *program)
{
    return !libxdp_get_error(program) && program &&
           (strcmp(xdp_program__name(program), XDP_PROGRAM_NAME) == 0 ||
            strcmp(xdp_program__name(program), XDP_PLAIN_PROGRAM_NAME) == 0);
}

static struct xdp_program *find_ours(const struct xdp_multiprog *all)
{
    struct xdp_program *program = xdp_multiprog__next_prog(NULL, all);

    while (program && !is_ours(program))
        program = xdp_multiprog__next_prog(program, all);
    return program;
}

/* By name, so that it also finds the program of a daemon that was killed. */
static int remove_xdp(unsigned ifindex)
{
    uint32_t id = 0;
    int error = 0;

    if (bpf_xdp_query_id((int)ifindex, XDP_FLAGS_DRV_MODE, &id) || !id)
        return 0;

    struct xdp_multiprog *all = xdp_multiprog__get_from_ifindex((int)ifindex);

    if (libxdp_get_error(all))
        return 0;
    if (is_ours(xdp_multiprog__main_prog(all))) {
        error = xdp_multiprog__detach(all);
    } else if (!xdp_multiprog__is_legacy(all)) {
        struct xdp_program *program = find_ours(all);

        if (program)
            error = xdp_program__detach(program, (int)ifindex, XDP_MODE_NATIVE, 0);
    }
    xdp_multiprog__close(all);
    return error;
}

void detach_leftovers(unsigned ifindex, unsigned changes)
{
    struct attached_link link = {.entry.ifindex = ifindex, .made_qdisc = changes & CBT_MADE_QDISC};
    struct bpf_tc_hook ingress = ingress_of(&link), egress = ingress_of(&link);

    egress.attach_point = BPF_TC_EGRESS;
    detach_xdp(ifindex);
    for (unsigned priority = 1; priority <= TC_LAST_PRIORITY; priority++) {
        remove_filter(&ingress, priority);
        remove_filter(&egress, priority);
    }
    detach_tc(&link);
    if (changes & CBT_SET_ALLMULTI)
        set_allmulti(ifindex, false);
}

static int attach_xdp_alone(const struct datapath *datapath, unsigned ifindex)
{
    return bpf_xdp_attach((int)ifindex, PROGRAM_FD(datapath, cbt_xdp),
                          XDP_FLAGS_DRV_MODE | XDP_FLAGS_UPDATE_IF_NOEXIST, NULL);
}

static bool runs_alone(unsigned ifindex)
{
    struct xdp_multiprog *all = xdp_multiprog__get_from_ifindex((int)ifindex);

    if (libxdp_get_error(all))
        return false;

    bool is_alone = xdp_multiprog__is_legacy(all);

    xdp_multiprog__close(all);
    return is_alone;
}

/* libxdp has to load the program itself, to fit it into the interface's dispatcher. */
static int attach_to_dispatcher(const struct datapath *datapath, unsigned ifindex, const char *name)
{
    struct cbt_bpf *copy = datapath_open_copy(datapath);
    struct bpf_program *each;

    if (!copy)
        return -errno;
    bpf_object__for_each_program(each, copy->obj)
        bpf_program__set_autoload(each, strcmp(bpf_program__name(each), name) == 0);

    DECLARE_LIBXDP_OPTS(xdp_program_opts, options, .obj = copy->obj, .prog_name = name);
    struct xdp_program *program = xdp_program__create(&options);
    int error = (int)libxdp_get_error(program);

    if (!error) {
        error = xdp_program__attach(program, (int)ifindex, XDP_MODE_NATIVE, 0);
        xdp_program__close(program);
    }
    cbt_bpf__destroy(copy);
    return error;
}

/*
 * Newer kernels keep a program that resizes frames, as tunnelling does, out of an older libxdp's
 * dispatcher. It then runs alone, or gives way to the plain one if the interface has other
 * programs.
 */
static int attach_through_libxdp(const struct datapath *datapath, unsigned ifindex)
{
    int error = attach_to_dispatcher(datapath, ifindex, XDP_PROGRAM_NAME);

    if (error != -EINVAL)
        return error;
    error = attach_xdp_alone(datapath, ifindex);
    if (error == -EBUSY && attach_to_dispatcher(datapath, ifindex, XDP_PLAIN_PROGRAM_NAME) == 0)
        return 0;
    return error;
}

/* A kernel that refused one dispatcher refuses all, and each try costs a run of the verifier. */
static int attach_xdp(struct datapath *datapath, unsigned ifindex)
{
    if (datapath->lacks_dispatcher && attach_xdp_alone(datapath, ifindex) == 0)
        return 0;

    int error = attach_through_libxdp(datapath, ifindex);

    if (!error)
        datapath->lacks_dispatcher = runs_alone(ifindex);
    return error;
}

/* libxdp finds programs by id, which takes CAP_SYS_ADMIN. */
static int attach_task(void *datapath, unsigned ifindex)
{
    return attach_xdp(datapath, ifindex);
}

static int detach_task(void *unused, unsigned ifindex)
{
    (void)unused;
    return remove_xdp(ifindex);
}

static bool ask_device(unsigned long command, struct ifreq *request)
{
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return false;

    bool answered = ioctl(fd, command, request) == 0;

    close(fd);
    return answered;
}

/*
 * Once its MTU has outgrown XDP, Linux 6.1's virtio drops the large frames, and refuses even to
 * let go of the program. Only a moment at a small MTU frees it.
 */
void detach_xdp(unsigned ifindex)
{
    struct ifreq large = {0};

    if (privileged_call(detach_task, NULL, ifindex) != -EINVAL ||
        !if_indextoname(ifindex, large.ifr_name) || !ask_device(SIOCGIFMTU, &large) ||
        large.ifr_mtu <= ETH_DATA_LEN)
        return;

    struct ifreq small = large;

    small.ifr_mtu = ETH_DATA_LEN;

    bool is_free =
        ask_device(SIOCSIFMTU, &small) && privileged_call(detach_task, NULL, ifindex) == 0;

    if (ask_device(SIOCSIFMTU, &large) && is_free)
        log_warning("%s: the driver kept XDP at MTU %d, so the MTU was lowered for a moment; check "
                    "the MTUs of any VLANs on it",
                    large.ifr_name, large.ifr_mtu);
    else
        log_error("%s: cannot detach XDP at MTU %d, and large frames are lost; set `datapath tc` "
                  "at a small MTU, then raise it",
                  large.ifr_name, large.ifr_mtu);
}

void allow_xdp_tasks(struct datapath *datapath)
{
    privileged_allow(attach_task, datapath);
    privileged_allow(detach_task, NULL);
}

static int replace_lone_xdp(const struct datapath *datapath, unsigned ifindex,
                            const struct xdp_program *old)
{
    LIBBPF_OPTS(bpf_xdp_attach_opts, options, .old_prog_fd = xdp_program__fd(old));

    return bpf_xdp_attach((int)ifindex, PROGRAM_FD(datapath, cbt_xdp),
                          XDP_FLAGS_DRV_MODE | XDP_FLAGS_REPLACE, &options);
}

/*
 * Swaps an earlier daemon's program for ours with no moment between, in which a driver would reset
 * its queues. A dispatcher briefly holds both, and the second sees only what the first passes up.
 */
static bool replace_xdp(struct datapath *datapath, unsigned ifindex)
{
    uint32_t id = 0;

    if (bpf_xdp_query_id((int)ifindex, XDP_FLAGS_DRV_MODE, &id) || !id)
        return false;

    struct xdp_multiprog *all = xdp_multiprog__get_from_ifindex((int)ifindex);
    bool replaced = false;

    if (libxdp_get_error(all))
        return false;
    if (is_ours(xdp_multiprog__main_prog(all))) {
        replaced = replace_lone_xdp(datapath, ifindex, xdp_multiprog__main_prog(all)) == 0;
    } else if (!xdp_multiprog__is_legacy(all)) {
        struct xdp_program *old = find_ours(all);

        replaced = old && attach_through_libxdp(datapath, ifindex) == 0 &&
                   xdp_program__detach(old, (int)ifindex, XDP_MODE_NATIVE, 0) == 0;
    }
    xdp_multiprog__close(all);
    return replaced;
}

bool set_allmulti(unsigned ifindex, bool on)
{
    char buffer[1024] __attribute__((aligned(NLMSG_ALIGNTO)));
    struct ifreq current = {0};
    struct mnl_socket *socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC);
    struct nlmsghdr *message = mnl_nlmsg_put_header(buffer);
    struct ifinfomsg *request = mnl_nlmsg_put_extra_header(message, sizeof(*request));

    if (!socket)
        return false;
    message->nlmsg_type = RTM_SETLINK;
    message->nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK;
    *request = (struct ifinfomsg){
        .ifi_index = (int)ifindex, .ifi_flags = on ? IFF_ALLMULTI : 0, .ifi_change = IFF_ALLMULTI};

    bool changed = if_indextoname(ifindex, current.ifr_name) &&
                   ioctl(mnl_socket_get_fd(socket), SIOCGIFFLAGS, &current) == 0 &&
                   !!(current.ifr_flags & IFF_ALLMULTI) != on &&
                   mnl_socket_sendto(socket, message, message->nlmsg_len) > 0 &&
                   mnl_socket_recvfrom(socket, buffer, sizeof(buffer)) > 0 &&
                   ((const struct nlmsgerr *)mnl_nlmsg_get_payload(message))->error == 0;

    mnl_socket_close(socket);
    return changed;
}

bool ask_ethtool(const char *name, void *command)
{
    struct ifreq request = {.ifr_data = command};

    snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
    return ask_device(SIOCETHTOOL, &request);
}

/* Some drivers run XDP but cannot send another device's frames, and Linux 6.1 does not say so. */
static bool driver_sends_xdp_frames(const char *name)
{
    static const char *const drivers[] = {
        "bnxt_en",   "ena",    "i40e",  "ice",  "igb", "igc",        "ixgbe",
        "mlx5_core", "mvneta", "mvpp2", "qede", "sfc", "virtio_net",
    };
    struct ethtool_drvinfo info = {.cmd = ETHTOOL_GDRVINFO};

    if (!ask_ethtool(name, &info))
        return false;
    for (size_t i = 0; i < sizeof(drivers) / sizeof(drivers[0]); i++)
        if (strncmp(info.driver, drivers[i], sizeof(info.driver)) == 0)
            return true;
    return false;
}

/* XDP would then take every VLAN's frames for the port's own. */
bool strips_vlan_tags(const char *name)
{
    struct ethtool_value flags = {.cmd = ETHTOOL_GFLAGS};

    return !ask_ethtool(name, &flags) || flags.data & ETH_FLAG_RXVLAN;
}

/* Why XDP is not even tried, or NULL. */
static const char *xdp_obstacle(const struct attached_link *link, const char *kind)
{
    if (link->wanted == DATAPATH_TC)
        return "configured";
    if (!link->is_ethernet)
        return "XDP needs an Ethernet header";
    /* virtio lets its MTU outgrow a program that is attached, and then drops the large frames. */
    if (!(kind && kind[0]) && link->entry.mtu > sysconf(_SC_PAGESIZE) - XDP_PAGE_OVERHEAD)
        return "a frame of this MTU does not fit in the one page that XDP has";
    if (link->wanted == DATAPATH_XDP)
        return NULL;
    if (kind && kind[0])
        return "XDP can lose packets on a virtual device";
    if (!driver_sends_xdp_frames(link->entry.name))
        return "the driver is not known to send XDP frames";
    if (link->strips_tags)
        return "the device hides VLAN tags from XDP; turn rxvlan off with ethtool -K";
    return NULL;
}

static const char *xdp_refusal(int error)
{
    switch (-error) {
    case EOPNOTSUPP:
        return "the driver has no native XDP, or none at this MTU";
    case ERANGE:
    case EINVAL:
        return "the driver refused XDP with this MTU or these settings";
    case EBUSY:
    case EEXIST:
        return "another XDP program holds the interface";
    default:
        return "XDP could not be attached";
    }
}

bool choose_xdp(struct datapath *datapath, struct attached_link *link, const char *kind)
{
    const char *obstacle = xdp_obstacle(link, kind);
    int error = 0;

    if (obstacle ||
        (link->entry.datapath != CBT_HOOK_XDP && !replace_xdp(datapath, link->entry.ifindex))) {
        stop_xdp_output(datapath, link);
        detach_xdp(link->entry.ifindex);
        error = obstacle ? 0 : privileged_call(attach_task, datapath, link->entry.ifindex);
    }
    if (error)
        snprintf(link->reason, sizeof(link->reason), "%s (%s)", xdp_refusal(error),
                 strerror(-error));
    else if (obstacle)
        snprintf(link->reason, sizeof(link->reason), "%s", obstacle);
    else
        snprintf(link->reason, sizeof(link->reason), "%s",
                 link->wanted == DATAPATH_XDP ? "configured" : "the driver has native XDP");
    if ((error || obstacle) && link->wanted == DATAPATH_XDP)
        log_warning("%s: using TC instead of XDP: %s", link->entry.name, link->reason);
    else if (link->wanted == DATAPATH_XDP && link->strips_tags)
        log_warning("%s: the device hides VLAN tags from XDP, which takes tagged multicast for "
                    "untagged; if the port carries VLANs, turn rxvlan off with ethtool -K",
                    link->entry.name);
    return !error && !obstacle;
}
