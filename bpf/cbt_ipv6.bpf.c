/* The data plane compiled for IPv6. It is linked with cbt.bpf.c, whose entry points call it. */
#define IP_VERSION 6

#include "tc_egress.h"
#include "xdp.h"

/* Hidden, so that it is verified as part of its caller, which has checked the frame's length. */
__hidden __noinline int xdp_receive_usual_ipv6(struct xdp_md *context, struct ethhdr *frame)
{
    return xdp_receive_usual(context, frame);
}
