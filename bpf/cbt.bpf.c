/* The data plane's entry points: those that packets reach, and two that the daemon calls. */
#include "tc_egress.h"
#include "xdp.h"

SEC("xdp")
int cbt_xdp(struct xdp_md *context)
{
    return xdp_receive(context, true);
}

/* Leaves tunnels to TC, for a dispatcher that takes no program which resizes frames. */
SEC("?xdp")
int cbt_xdp_plain(struct xdp_md *context)
{
    return xdp_receive(context, false);
}

/* Runs on each copy that leaves through a devmap. */
SEC("xdp/devmap")
int cbt_xdp_copy(struct xdp_md *context)
{
    return xdp_finish_copy(context);
}

SEC("tc")
int cbt_tc(struct __sk_buff *skb)
{
    return tc_receive_framed(skb);
}

SEC("tc")
int cbt_tc_bare(struct __sk_buff *skb)
{
    return tc_receive_bare(skb);
}

SEC("tc")
int cbt_tc_out(struct __sk_buff *skb)
{
    return tc_leave(skb, true);
}

SEC("tc")
int cbt_tc_out_bare(struct __sk_buff *skb)
{
    return tc_leave(skb, false);
}

/*
 * Changes a group in place. An update from user space would replace the hash element, and a
 * lookup on another CPU can then miss both the old one and the new.
 */
SEC("syscall")
int cbt_change_ipv4(struct cbt_group_change_ipv4 *change)
{
    struct cbt_group_ipv4 *group = element(&groups_ipv4, *(__u32 *)&change->key);

    if (!group)
        return 1;
    *(volatile __u64 *)&group->entry.tree = *(__u64 *)&change->value.entry.tree;
    __builtin_memcpy((__u64 *)group + 1, (__u64 *)change + 1, sizeof(*group) - sizeof(__u64));
    return 0;
}

/* Jiffies are the cheapest clock that a packet can read, but user space cannot. */
SEC("syscall")
int cbt_renew_lease(struct cbt_renewal *renewal)
{
    *(volatile __u64 *)&state.lease_ends_at_jiffy = bpf_jiffies64() + renewal->jiffies;
    state.lease_ends_at_microsecond = renewal->ends_at_microsecond;
    return 0;
}

/* The kernel keeps bpf_fib_lookup() for programs under a licence compatible with its own. */
char program_license[] SEC("license") = "Dual BSD/GPL";
