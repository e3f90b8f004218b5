/* What the daemon counts about its own input and output. */
#ifndef LINUX_FAULTS_H
#define LINUX_FAULTS_H

/* X(NAME, name, help) */
#define FAULTS(X)                                                                                 \
    X(IP_TRUNCATED, ip_truncated, "control packet shorter than its IP header says")               \
    X(IP_BAD_HEADER, ip_bad_header, "control packet with an impossible IP header")                \
    X(IP_BAD_CHECKSUM, ip_bad_checksum, "control packet with a wrong IP header checksum")         \
    X(IP_FRAGMENT, ip_fragment, "fragment of a control packet")                                   \
    X(IP_NOT_FOR_US, ip_not_for_us, "control packet for another machine's address")               \
    X(NOT_NEIGHBOUR, not_neighbor, "CBT message from a distant router that is no neighbor")       \
    X(ICMPV6_BAD_CHECKSUM, icmpv6_bad_checksum, "MLD message with a wrong checksum")              \
    X(MLD_NO_ROUTER_ALERT, mld_no_router_alert, "MLD message without a Router Alert option")      \
    X(RECEIVE_OVERRUN, receive_overrun, "control packet lost from a full receive buffer")         \
    X(RECEIVE_RATE_LIMIT, receive_rate_limit, "control packet over its interface's rate limit")   \
    X(RECEIVE_QUEUE_FULL, receive_queue_full, "control packet refused by its link's full queue")  \
    X(SEND_FAILED, send_failed, "control packet that the kernel would not send")                  \
    X(NETLINK_OVERRUN, netlink_overrun, "loss of interface changes, mended by reading all again") \
    X(ROUTE_LOOKUP_FAILED, route_lookup_failed, "route lookup that the kernel did not answer")    \
    X(INTERFACE_LIMIT, interface_limit, "interface left out at the limit on interfaces")          \
    X(SUBNET_LIMIT, subnet_limit, "interface that reached the limit on subnets")                  \
    X(INTERFACE_FAILED, interface_failed, "failed attempt to start routing on an interface")      \
    X(DATAPATH_FAILED, datapath_failed, "setting that the data plane did not take")               \
    X(RELOAD_FAILED, reload_failed, "reload that was refused, leaving the old configuration")     \
    X(CLIENT_REFUSED, client_refused, "control socket client that was turned away or timed out")

enum fault {
    FAULT_NONE, /* never counted */
#define X(NAME, name, help) FAULT_##NAME,
    FAULTS(X)
#undef X
    FAULT_COUNT
};

#endif
