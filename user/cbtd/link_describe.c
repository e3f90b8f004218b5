/* From a kernel device and its statement to what the protocol core needs to know of a link. */
#include <linux/rtnetlink.h>

#include "cbtd/links.h"

enum {
    IPV6_LEAST_MTU = 1280 /* RFC 8200 section 5 */
};

static bool belongs(const struct device_address *address, enum family family)
{
    return addr_family(&address->local) == family && address->scope < RT_SCOPE_HOST &&
           addr_is_unicast(&address->local);
}

/* Primary before secondary, then the widest scope, then the oldest. */
static bool preferred(const struct device_address *a, const struct device_address *b)
{
    if (a->deprecated != b->deprecated)
        return b->deprecated;
    if (a->secondary != b->secondary)
        return b->secondary;
    if (a->scope != b->scope || addr_family(&a->local) == FAMILY_IPV4)
        return a->scope < b->scope;
    /* The kernel lists IPv6 addresses in another order than it announces them. */
    return a->created != b->created ? a->created < b->created
                                    : addr_compare(&a->local, &b->local) < 0;
}

/*
 * Hosts ignore an MLD query from any other source (RFC 3810 section 5.1.14). Only a tunnel or the
 * like, and only one that has no link-local address in any state, makes do with a global one.
 */
static bool needs_link_local(const struct device *device, enum family family)
{
    bool needs = (device->flags & IFF_BROADCAST) && (device->flags & IFF_MULTICAST);

    for (size_t i = 0; i < device->address_count; i++)
        needs |= addr_is_link_local(&device->addresses[i].local);
    return needs && family == FAMILY_IPV6;
}

/* The address to send from, or else NULL and the reason. */
static const struct device_address *choose_source(const struct device *device, enum family family,
                                                  const char **problem)
{
    const struct device_address *source = NULL;
    bool link_local = needs_link_local(device, family);
    bool has_global = false, has_tentative = false, has_duplicate = false;

    /* The kernel gives a bridge's ports link-local addresses, which nothing can reach. */
    if (family == FAMILY_IPV6 && (device->is_port || device->mtu < IPV6_LEAST_MTU)) {
        *problem = device->is_port ? "no-address" : "mtu-too-small";
        return NULL;
    }
    for (size_t i = 0; i < device->address_count; i++) {
        const struct device_address *address = &device->addresses[i];

        if (!belongs(address, family))
            continue;
        if (link_local && !addr_is_link_local(&address->local))
            has_global = true;
        else if (address->duplicate)
            has_duplicate = true;
        else if (address->tentative)
            has_tentative = true;
        else if (!source || preferred(address, source))
            source = address;
    }
    *problem = source          ? NULL
               : has_tentative ? "tentative"
               : has_duplicate ? "duplicate-address"
               : has_global    ? "no-link-local"
                               : "no-address";
    return source;
}

const char *link_address_problem(const struct device *device, enum family family)
{
    const char *problem;

    choose_source(device, family, &problem);
    return problem;
}

static bool has_peer(const struct device_address *address)
{
    return !addr_equal(&address->on_link.addr, &address->local);
}

/* A link-local address seldom has one, so a global address may name the peer instead. */
static struct addr peer_of(const struct device *device, const struct device_address *source)
{
    const struct device_address *named = source;

    for (size_t i = 0; i < device->address_count && addr_is_link_local(&source->local); i++) {
        if (!has_peer(named) && belongs(&device->addresses[i], FAMILY_IPV6))
            named = &device->addresses[i];
    }
    return has_peer(named) ? named->on_link.addr : addr_any(addr_family(&source->local));
}

static void add_prefix(struct link_config *config, const struct prefix *configured)
{
    struct prefix prefix = prefix_of(&configured->addr, configured->length);

    if (addr_is_link_local(&configured->addr))
        return;
    for (unsigned i = 0; i < config->on_link_count; i++) {
        if (prefix_equal(&config->on_link[i], &prefix))
            return;
    }
    if (config->on_link_count < CBT_MAX_LINK_PREFIXES)
        config->on_link[config->on_link_count++] = prefix;
}

static enum link_kind kind_of(const struct device *device, const struct interface_config *statement)
{
    if (!(device->flags & IFF_MULTICAST))
        return LINK_NON_MULTICAST;
    if (statement->point_to_point || (device->flags & IFF_POINTOPOINT))
        return LINK_POINT_TO_POINT;
    return LINK_BROADCAST;
}

void link_describe_options(const struct interface_config *statement, struct link_config *config)
{
    /* Padding too, as descriptions are compared whole. */
    memset(config, 0, sizeof(*config));
    config->preference = statement->preference;
    config->max_groups = statement->max_groups;
    config->boundary_count = statement->boundary_count;
    memcpy(config->boundaries, statement->boundaries, sizeof(config->boundaries));
}

bool link_describe(const struct device *device, const struct interface_config *statement,
                   enum family family, struct link_config *config)
{
    const char *problem;
    const struct device_address *source = choose_source(device, family, &problem);

    link_describe_options(statement, config);
    if (!source)
        return false;
    add_prefix(config, &source->on_link);
    for (size_t i = 0; i < device->address_count; i++) {
        if (belongs(&device->addresses[i], family))
            add_prefix(config, &device->addresses[i].on_link);
    }
    config->kind = kind_of(device, statement);
    config->address = source->local;
    config->peer = peer_of(device, source);
    config->mtu = device->mtu;
    config->no_query = statement->no_query;
    config->passive = statement->passive || statement->upstream;
    config->upstream = statement->upstream;
    for (unsigned i = 0; i < statement->inside_count; i++)
        config->checks_sources |= addr_family(&statement->inside[i].addr) == family;
    config->advertises = config->kind != LINK_NON_MULTICAST && (device->flags & IFF_BROADCAST);
    return true;
}

const char *link_kind_name(enum link_kind kind)
{
    static const char *const names[] = {
        [LINK_BROADCAST] = "broadcast",
        [LINK_POINT_TO_POINT] = "point-to-point",
        [LINK_NON_MULTICAST] = "non-multicast",
        [LINK_NEIGHBOUR] = "neighbor",
    };

    return names[kind];
}
