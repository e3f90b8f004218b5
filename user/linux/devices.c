/*
 * Announcements update the table one by one. When some are lost, a dump builds a second table that
 * replaces the first only once it is whole. Announcements queued during the dump may be older than
 * it, but the last one for each object is the truth, so the mirror converges.
 */
#include "linux/devices.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "linux/netlink.h"

struct device_table {
    struct device *by_index;
    const struct device_listener *listener; /* NULL while a dump fills the table */
    bool out_of_memory;
};

struct devices {
    struct mnl_socket *announcements, *requests;
    struct device_listener listener;
    struct device_table table;
};

static struct device *table_find(const struct device_table *table, int ifindex)
{
    struct device *device;

    HASH_FIND_INT(table->by_index, &ifindex, device);
    return device;
}

static struct device *table_add(struct device_table *table, int ifindex)
{
    struct device *device = calloc(1, sizeof(*device));

    if (device) {
        device->ifindex = ifindex;
        HASH_ADD_INT(table->by_index, ifindex, device);
        if (device->hh.tbl)
            return device;
    }
    free(device);
    table->out_of_memory = true;
    return NULL;
}

static void table_remove(struct device_table *table, struct device *device)
{
    HASH_DEL(table->by_index, device);
    if (table->listener)
        table->listener->removed(table->listener->context, device);
    free(device->addresses);
    free(device);
}

static void table_clear(struct device_table *table)
{
    struct device *device, *next;

    table->listener = NULL;
    HASH_ITER(hh, table->by_index, device, next)
        table_remove(table, device);
}

static void report_change(const struct device_table *table, const struct device *device)
{
    if (table->listener)
        table->listener->changed(table->listener->context, device);
}

static void copy_string(const struct nlattr *attribute, char *out, size_t size)
{
    if (attribute)
        snprintf(out, size, "%.*s", mnl_attr_get_payload_len(attribute),
                 mnl_attr_get_str(attribute));
}

/* Some announcements, wireless events among them, leave attributes out: those keep their value. */
static void read_link_attributes(struct device *device, const struct nlattr **attributes)
{
    const struct nlattr *mac = attributes[IFLA_ADDRESS], *link_info = attributes[IFLA_LINKINFO];

    copy_string(attributes[IFLA_IFNAME], device->name, sizeof(device->name));
    device->mtu = netlink_u32(attributes[IFLA_MTU], device->mtu);
    if (mac && mnl_attr_get_payload_len(mac) == sizeof(device->mac))
        memcpy(device->mac, mnl_attr_get_payload(mac), sizeof(device->mac));
    if (link_info) {
        const struct nlattr *info[IFLA_INFO_SLAVE_KIND + 1];
        char master_kind[sizeof(device->kind)] = "";

        netlink_index_nested(link_info, info, MNL_ARRAY_SIZE(info));
        copy_string(info[IFLA_INFO_KIND], device->kind, sizeof(device->kind));
        copy_string(info[IFLA_INFO_SLAVE_KIND], master_kind, sizeof(master_kind));
        device->is_port = master_kind[0] && strcmp(master_kind, "vrf") != 0;
    }
}

static void apply_link(struct device_table *table, const struct nlmsghdr *message)
{
    const struct nlattr *attributes[IFLA_LINKINFO + 1];
    const struct ifinfomsg *header =
        netlink_parse(message, sizeof(*header), attributes, MNL_ARRAY_SIZE(attributes));

    /* A bridge announces its ports under AF_BRIDGE, and "deletes" one that merely leaves it. */
    if (!header || header->ifi_family != AF_UNSPEC)
        return;

    struct device *device = table_find(table, header->ifi_index);

    if (message->nlmsg_type == RTM_DELLINK) {
        if (device)
            table_remove(table, device);
        return;
    }
    if (!device)
        device = table_add(table, header->ifi_index);
    if (!device)
        return;
    device->flags = header->ifi_flags;
    device->type = header->ifi_type;
    read_link_attributes(device, attributes);
    report_change(table, device);
}

/* IPv4 can hold one address several times, with different prefixes. */
static bool is_same_address(const struct device_address *a, const struct device_address *b)
{
    return addr_equal(&a->local, &b->local) &&
           (addr_family(&a->local) == FAMILY_IPV6 || prefix_equal(&a->on_link, &b->on_link));
}

/* The address's position, or the count if the device lacks it. */
static size_t find_address(const struct device *device, const struct device_address *address)
{
    size_t i = 0;

    while (i < device->address_count && !is_same_address(&device->addresses[i], address))
        i++;
    return i;
}

static bool store_address(struct device *device, const struct device_address *address)
{
    size_t position = find_address(device, address);

    if (position == device->address_count) {
        struct device_address *grown =
            reallocarray(device->addresses, position + 1, sizeof(*grown));

        if (!grown)
            return false;
        device->addresses = grown;
        device->address_count++;
    }
    device->addresses[position] = *address;
    return true;
}

static void drop_address(struct device *device, const struct device_address *address)
{
    size_t position = find_address(device, address);

    if (position == device->address_count)
        return;
    device->address_count--;
    memmove(&device->addresses[position], &device->addresses[position + 1],
            (device->address_count - position) * sizeof(*address));
}

static void read_ipv6_state(struct device_address *address, unsigned flags,
                            const struct nlattr *times)
{
    address->deprecated = flags & IFA_F_DEPRECATED;
    address->tentative = flags & (IFA_F_TENTATIVE | IFA_F_OPTIMISTIC | IFA_F_DADFAILED);
    address->duplicate = flags & IFA_F_DADFAILED;
    if (times && mnl_attr_get_payload_len(times) >= sizeof(struct ifa_cacheinfo))
        address->created = ((const struct ifa_cacheinfo *)mnl_attr_get_payload(times))->cstamp;
}

static void apply_address(struct device_table *table, const struct nlmsghdr *message)
{
    const struct nlattr *attributes[IFA_CACHEINFO + 1];
    const struct ifaddrmsg *header =
        netlink_parse(message, sizeof(*header), attributes, MNL_ARRAY_SIZE(attributes));

    if (!header || (header->ifa_family != AF_INET && header->ifa_family != AF_INET6))
        return;

    enum family family = header->ifa_family == AF_INET ? FAMILY_IPV4 : FAMILY_IPV6;
    struct device *device = table_find(table, (int)header->ifa_index);
    struct device_address address = {
        .on_link.length = header->ifa_prefixlen,
        .scope = header->ifa_scope,
        .secondary = header->ifa_flags & IFA_F_SECONDARY,
    };

    if (!device || !netlink_addr(attributes[IFA_ADDRESS], family, &address.on_link.addr))
        return;
    if (!netlink_addr(attributes[IFA_LOCAL], family, &address.local))
        address.local = address.on_link.addr;
    /* A mapped address would pass for an IPv4 one. */
    if (addr_family(&address.local) != family || addr_family(&address.on_link.addr) != family)
        return;
    if (family == FAMILY_IPV6)
        read_ipv6_state(&address, header->ifa_flags, attributes[IFA_CACHEINFO]);
    if (message->nlmsg_type == RTM_DELADDR)
        drop_address(device, &address);
    else if (!store_address(device, &address))
        table->out_of_memory = true;
    report_change(table, device);
}

static void apply(void *table, const struct nlmsghdr *message)
{
    if (message->nlmsg_type == RTM_NEWLINK || message->nlmsg_type == RTM_DELLINK)
        apply_link(table, message);
    else if (message->nlmsg_type == RTM_NEWADDR || message->nlmsg_type == RTM_DELADDR)
        apply_address(table, message);
}

struct devices *devices_open(const struct device_listener *listener)
{
    static const int groups[] = {RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR};
    struct devices *devices = calloc(1, sizeof(*devices));

    if (!devices)
        return NULL;
    devices->listener = *listener;
    devices->table.listener = &devices->listener;
    devices->announcements = netlink_open(groups, MNL_ARRAY_SIZE(groups));
    devices->requests = netlink_open(NULL, 0);
    if (devices->announcements && devices->requests)
        return devices;
    devices_close(devices);
    return NULL;
}

void devices_close(struct devices *devices)
{
    if (!devices)
        return;
    table_clear(&devices->table);
    netlink_close(devices->announcements);
    netlink_close(devices->requests);
    free(devices);
}

int devices_fd(const struct devices *devices)
{
    return mnl_socket_get_fd(devices->announcements);
}

int devices_read(struct devices *devices)
{
    int error = netlink_listen(devices->announcements, apply, &devices->table);

    return devices->table.out_of_memory ? -ENOMEM : error;
}

static int dump(struct devices *devices, struct device_table *table)
{
    struct netlink_request request;

    netlink_begin(&request, RTM_GETLINK, NLM_F_DUMP, sizeof(struct ifinfomsg));
    mnl_attr_put_u32(netlink_message(&request), IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);

    int error = netlink_ask(devices->requests, &request, apply, table);

    if (error)
        return error;
    netlink_begin(&request, RTM_GETADDR, NLM_F_DUMP, sizeof(struct ifaddrmsg));
    error = netlink_ask(devices->requests, &request, apply, table);
    return table->out_of_memory ? -ENOMEM : error;
}

int devices_resync(struct devices *devices)
{
    struct device_table fresh = {0};
    struct device *device, *next;

    netlink_discard(devices->announcements);

    int error = dump(devices, &fresh);

    if (error) {
        table_clear(&fresh);
        return error;
    }
    HASH_ITER(hh, devices->table.by_index, device, next) {
        if (!table_find(&fresh, device->ifindex))
            table_remove(&devices->table, device);
    }
    table_clear(&devices->table);
    fresh.listener = &devices->listener;
    devices->table = fresh;
    HASH_ITER(hh, devices->table.by_index, device, next)
        report_change(&devices->table, device);
    return 0;
}

const struct device *devices_find(const struct devices *devices, int ifindex)
{
    return table_find(&devices->table, ifindex);
}

const struct device *devices_next(const struct devices *devices, const struct device *previous)
{
    return previous ? previous->hh.next : devices->table.by_index;
}

bool device_has_address(const struct device *device, const struct addr *addr)
{
    for (size_t i = 0; i < device->address_count; i++) {
        if (addr_equal(&device->addresses[i].local, addr))
            return !device->addresses[i].tentative;
    }
    return false;
}

size_t devices_count(const struct devices *devices)
{
    return HASH_COUNT(devices->table.by_index);
}
