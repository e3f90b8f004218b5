/*
 * RTM_F_FIB_MATCH returns the matching route whole, with every equal-cost path, where a plain
 * request gives one path picked by hash. Routes that use nexthop objects carry their paths too,
 * unless the nexthop_compat_mode sysctl is off; then the objects are read.
 *
 * The kernel looks nothing up in a table that no rule names, so a chosen table is read through.
 */
#include "linux/fib.h"

#include <errno.h>
#include <linux/nexthop.h>
#include <stdlib.h>

#include "linux/netlink.h"

struct fib {
    struct mnl_socket *announcements, *requests;
};

struct lookup {
    const struct addr *destination;
    struct fib_route *route;
    /* Nexthop objects to read: the route's own, and its members if that is a group. */
    uint32_t objects[1 + FIB_MAX_PATHS];
    size_t object_count;
    /* For reading through a table: the best match so far. */
    uint32_t best_metric;
    int best_length;
};

struct fib *fib_open(void)
{
    static const int groups[] = {RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_ROUTE,
                                 RTNLGRP_IPV6_RULE, RTNLGRP_NEXTHOP};
    struct fib *fib = calloc(1, sizeof(*fib));

    if (!fib)
        return NULL;
    fib->announcements = netlink_open(groups, MNL_ARRAY_SIZE(groups));
    fib->requests = netlink_open(NULL, 0);
    /* Strict checking makes the kernel dump only the table that is asked for. */
    if (fib->announcements && fib->requests &&
        mnl_socket_setsockopt(fib->requests, NETLINK_GET_STRICT_CHK, &(int){1}, sizeof(int)) == 0)
        return fib;
    fib_close(fib);
    return NULL;
}

void fib_close(struct fib *fib)
{
    if (!fib)
        return;
    netlink_close(fib->announcements);
    netlink_close(fib->requests);
    free(fib);
}

int fib_fd(const struct fib *fib)
{
    return mnl_socket_get_fd(fib->announcements);
}

void fib_acknowledge(struct fib *fib)
{
    netlink_discard(fib->announcements);
}

static void add_path(struct lookup *lookup, unsigned flags, int ifindex,
                     const struct nlattr *gateway, const struct nlattr *via)
{
    struct fib_route *route = lookup->route;
    struct fib_path path = {ifindex, *lookup->destination};

    if ((flags & (RTNH_F_DEAD | RTNH_F_LINKDOWN)) || route->path_count == FIB_MAX_PATHS)
        return;
    if (!netlink_addr(gateway, FAMILY_IPV4, &path.next_hop))
        netlink_addr(gateway, FAMILY_IPV6, &path.next_hop);
    if (via && mnl_attr_get_payload_len(via) == sizeof(struct rtvia) + sizeof(struct addr)) {
        const struct rtvia *other_family = mnl_attr_get_payload(via);

        path.next_hop = addr_from_wire(FAMILY_IPV6, other_family->rtvia_addr);
    }
    route->paths[route->path_count++] = path;
}

static void add_multipath(struct lookup *lookup, const struct nlattr *multipath)
{
    const struct rtnexthop *hop = mnl_attr_get_payload(multipath);
    int left = mnl_attr_get_payload_len(multipath);

    while (left >= (int)sizeof(*hop) && RTNH_OK(hop, left)) {
        const struct nlattr *attributes[RTA_VIA + 1];

        netlink_index(RTNH_DATA(hop), hop->rtnh_len - sizeof(*hop), attributes,
                      MNL_ARRAY_SIZE(attributes));
        add_path(lookup, hop->rtnh_flags, hop->rtnh_ifindex, attributes[RTA_GATEWAY],
                 attributes[RTA_VIA]);
        left -= RTNH_ALIGN(hop->rtnh_len);
        hop = RTNH_NEXT(hop);
    }
}

static void read_route(void *context, const struct nlmsghdr *message)
{
    struct lookup *lookup = context;
    const struct nlattr *attributes[RTA_NH_ID + 1];
    const struct rtmsg *header =
        netlink_parse(message, sizeof(*header), attributes, MNL_ARRAY_SIZE(attributes));

    if (!header)
        return;
    lookup->route->local = header->rtm_type == RTN_LOCAL;
    if (header->rtm_type != RTN_UNICAST)
        return;
    if (attributes[RTA_METRICS]) {
        const struct nlattr *metrics[RTAX_MTU + 1];

        netlink_index_nested(attributes[RTA_METRICS], metrics, MNL_ARRAY_SIZE(metrics));
        lookup->route->mtu = netlink_u32(metrics[RTAX_MTU], 0);
    }
    if (attributes[RTA_MULTIPATH])
        add_multipath(lookup, attributes[RTA_MULTIPATH]);
    else if (attributes[RTA_OIF])
        add_path(lookup, header->rtm_flags, (int)netlink_u32(attributes[RTA_OIF], 0),
                 attributes[RTA_GATEWAY], attributes[RTA_VIA]);
    else if (attributes[RTA_NH_ID])
        lookup->objects[lookup->object_count++] = netlink_u32(attributes[RTA_NH_ID], 0);
}

static void read_object(void *context, const struct nlmsghdr *message)
{
    struct lookup *lookup = context;
    const struct nlattr *attributes[NHA_GATEWAY + 1];
    const struct nhmsg *header =
        netlink_parse(message, sizeof(*header), attributes, MNL_ARRAY_SIZE(attributes));

    if (!header)
        return;
    if (attributes[NHA_OIF])
        add_path(lookup, header->nh_flags, (int)netlink_u32(attributes[NHA_OIF], 0),
                 attributes[NHA_GATEWAY], NULL);
    if (!attributes[NHA_GROUP])
        return;

    const struct nexthop_grp *members = mnl_attr_get_payload(attributes[NHA_GROUP]);
    size_t count = mnl_attr_get_payload_len(attributes[NHA_GROUP]) / sizeof(*members);

    for (size_t i = 0; i < count && lookup->object_count < MNL_ARRAY_SIZE(lookup->objects); i++)
        lookup->objects[lookup->object_count++] = members[i].id;
}

/* How the kernel answers for no route, a blackhole, a prohibited route or a deleted object. */
static bool means_unreachable(int error)
{
    return error == -ENETUNREACH || error == -EHOSTUNREACH || error == -EINVAL ||
           error == -EACCES || error == -ENOENT;
}

static void begin_route_request(struct netlink_request *request, const struct addr *destination,
                                unsigned flags)
{
    enum family family = addr_family(destination);
    struct rtmsg *header = netlink_begin(request, RTM_GETROUTE, 0, sizeof(*header));

    header->rtm_family = family == FAMILY_IPV4 ? AF_INET : AF_INET6;
    header->rtm_dst_len = (unsigned char)(8 * family_addr_size(family));
    header->rtm_flags = flags;
    mnl_attr_put(netlink_message(request), RTA_DST, family_addr_size(family),
                 addr_wire(destination));
}

/* The longest prefix wins, then the lowest metric, then the first. */
static void consider_route(void *context, const struct nlmsghdr *message)
{
    struct lookup *lookup = context;
    enum family family = addr_family(lookup->destination);
    const struct nlattr *attributes[RTA_TABLE + 1];
    const struct rtmsg *header =
        netlink_parse(message, sizeof(*header), attributes, MNL_ARRAY_SIZE(attributes));

    if (!header || header->rtm_tos || header->rtm_src_len || (header->rtm_flags & RTNH_F_DEAD))
        return;

    struct prefix prefix = {addr_any(family), header->rtm_dst_len};
    uint32_t metric = netlink_u32(attributes[RTA_PRIORITY], 0);

    netlink_addr(attributes[RTA_DST], family, &prefix.addr);
    if (!prefix_contains(&prefix, lookup->destination) || prefix.length < lookup->best_length ||
        (prefix.length == lookup->best_length && metric >= lookup->best_metric))
        return;
    lookup->best_length = prefix.length;
    lookup->best_metric = metric;
    lookup->route->mtu = lookup->route->path_count = 0;
    lookup->object_count = 0;
    read_route(lookup, message);
}

static int search_table(struct fib *fib, uint32_t table, struct lookup *lookup)
{
    struct netlink_request request;
    struct rtmsg *header = netlink_begin(&request, RTM_GETROUTE, NLM_F_DUMP, sizeof(*header));

    header->rtm_family = addr_family(lookup->destination) == FAMILY_IPV4 ? AF_INET : AF_INET6;
    mnl_attr_put_u32(netlink_message(&request), RTA_TABLE, table);
    lookup->route->mtu = lookup->route->path_count = 0;
    lookup->object_count = 0;
    lookup->best_length = -1;
    return netlink_ask(fib->requests, &request, consider_route, lookup);
}

static int compare_paths(const void *a, const void *b)
{
    const struct fib_path *one = a, *other = b;

    return one->ifindex - other->ifindex ?: addr_compare(&one->next_hop, &other->next_hop);
}

int fib_lookup(struct fib *fib, uint32_t table, const struct addr *destination,
               struct fib_route *route)
{
    struct lookup lookup = {.destination = destination, .route = route};
    struct netlink_request request;

    route->local = false;
    route->mtu = route->path_count = 0;
    begin_route_request(&request, destination, RTM_F_FIB_MATCH);

    int error = netlink_ask(fib->requests, &request, read_route, &lookup);

    /* The router's own addresses are its own in every table. */
    if (table && !route->local)
        error = search_table(fib, table, &lookup);
    for (size_t i = 0; i < lookup.object_count && (!error || means_unreachable(error)); i++) {
        netlink_begin(&request, RTM_GETNEXTHOP, 0, sizeof(struct nhmsg));
        mnl_attr_put_u32(netlink_message(&request), NHA_ID, lookup.objects[i]);
        error = netlink_ask(fib->requests, &request, read_object, &lookup);
    }
    /* IPv6 puts first the path that its hash picks. */
    if (addr_family(destination) == FAMILY_IPV6)
        qsort(route->paths, route->path_count, sizeof(*route->paths), compare_paths);
    return means_unreachable(error) ? 0 : error;
}

static void read_source(void *context, const struct nlmsghdr *message)
{
    struct addr *source = context;
    const struct nlattr *attributes[RTA_PREFSRC + 1];

    if (netlink_parse(message, sizeof(struct rtmsg), attributes, MNL_ARRAY_SIZE(attributes)))
        netlink_addr(attributes[RTA_PREFSRC], addr_family(source), source);
}

int fib_source(struct fib *fib, const struct addr *destination, int ifindex, struct addr *source)
{
    struct netlink_request request;

    *source = addr_any(addr_family(destination));
    begin_route_request(&request, destination, 0);
    mnl_attr_put_u32(netlink_message(&request), RTA_OIF, (uint32_t)ifindex);

    int error = netlink_ask(fib->requests, &request, read_source, source);

    /* For want of a better one, IPv6 offers a link-local address, or even ::1. */
    bool is_usable = addr_family(source) == FAMILY_IPV4 ? !addr_is_any(source)
                                                        : addr_is_routable_unicast(source);

    return !error && !is_usable ? -EADDRNOTAVAIL : error;
}
