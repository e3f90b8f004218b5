/*
 * The egress filter, which serves this machine's own applications and keeps tunnels in scope.
 * Forwarding works without it, so a link that cannot have it gets a warning and goes on.
 */
#include "linux/datapath_private.h"

static struct bpf_tc_hook hook_of(const struct attached_link *link, enum bpf_tc_attach_point point)
{
    struct bpf_tc_hook hook;

    /* libbpf refuses a struct whose padding is not zero. */
    memset(&hook, 0, sizeof(hook));
    hook.sz = sizeof(hook);
    hook.ifindex = (int)link->entry.ifindex;
    hook.attach_point = point;
    return hook;
}

/* The id of our program at that place, or 0. */
static uint32_t program_at(const struct attached_link *link, enum bpf_tc_attach_point point,
                           unsigned priority)
{
    struct bpf_tc_hook hook = hook_of(link, point);
    LIBBPF_OPTS(bpf_tc_opts, filter, .handle = TC_HANDLE, .priority = priority);

    return bpf_tc_query(&hook, &filter) == 0 ? filter.prog_id : 0;
}

/* The plain ingress qdisc takes a filter for either direction as one of its own. */
static bool lacks_egress_hook(const struct attached_link *link)
{
    return program_at(link, BPF_TC_EGRESS, link->tc_priority) ==
           program_at(link, BPF_TC_INGRESS, link->tc_priority);
}

/* That of an earlier daemon's filter, which is then replaced in one step. */
static unsigned first_priority(const struct attached_link *link)
{
    for (unsigned priority = 1; !link->made_qdisc && priority <= TC_LAST_PRIORITY; priority++) {
        if (program_at(link, BPF_TC_EGRESS, priority))
            return priority;
    }
    return 1;
}

static int add_filter(struct attached_link *link, int program_fd)
{
    struct bpf_tc_hook hook = hook_of(link, BPF_TC_EGRESS);
    int error = -EINVAL;

    for (unsigned priority = first_priority(link); error == -EINVAL && priority <= TC_LAST_PRIORITY;
         priority++) {
        LIBBPF_OPTS(bpf_tc_opts, filter, .handle = TC_HANDLE, .priority = priority,
                    .prog_fd = program_fd, .flags = BPF_TC_F_REPLACE);

        error = bpf_tc_attach(&hook, &filter);
        if (!error)
            link->egress_priority = priority;
    }
    return error;
}

void attach_egress(struct datapath *datapath, struct attached_link *link)
{
    int fd = link->is_ethernet ? PROGRAM_FD(datapath, cbt_tc_out)
                               : PROGRAM_FD(datapath, cbt_tc_out_bare);
    bool has_hook = link->made_qdisc || !lacks_egress_hook(link);
    int error = has_hook ? add_filter(link, fd) : -EOPNOTSUPP;

    if (error)
        log_warning("%s: no egress filter, so this machine's own multicast is not routed here, "
                    "and other routers' tunnels leave unchecked: %s",
                    link->entry.name,
                    has_hook ? strerror(-error) : "replace the ingress qdisc with clsact");
}

void detach_egress(struct attached_link *link)
{
    struct bpf_tc_hook hook = hook_of(link, BPF_TC_EGRESS);
    LIBBPF_OPTS(bpf_tc_opts, filter, .handle = TC_HANDLE, .priority = link->egress_priority);

    if (link->egress_priority)
        bpf_tc_detach(&hook, &filter);
    link->egress_priority = 0;
}
