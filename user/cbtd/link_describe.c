/* From a kernel device and its statement to what the protocol core needs to know of a link. */
#include <linux/rtnetlink.h>

#include "cbtd/links.h"

static bool usable(const struct device_address *address, enum family family)
{
    return addr_family(&address->local) == family && address->scope < RT_SCOPE_HOST &&
           addr_is_unicast(&address->local);
}

/* Primary before secondary, then the widest scope, then the oldest. */
static bool preferred(const struct device_address *a, const struct device_address *b)
{
    return a->secondary != b->secondary ? b->secondary : a->scope < b->scope;
}

static void add_prefix(struct link_config *config, const struct prefix *configured)
{
    struct prefix prefix = prefix_of(&configured->addr, configured->length);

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

bool link_describe(const struct device *device, const struct interface_config *statement,
                   enum family family, struct link_config *config)
{
    const struct device_address *source = NULL;

    /* Padding too, as descriptions are compared whole. */
    memset(config, 0, sizeof(*config));
    for (size_t i = 0; i < device->address_count; i++) {
        const struct device_address *address = &device->addresses[i];

        if (usable(address, family) && (!source || preferred(address, source)))
            source = address;
    }
    if (!source)
        return false;
    add_prefix(config, &source->on_link);
    for (size_t i = 0; i < device->address_count; i++) {
        if (usable(&device->addresses[i], family))
            add_prefix(config, &device->addresses[i].on_link);
    }
    config->kind = kind_of(device, statement);
    config->address = source->local;
    config->peer =
        addr_equal(&source->on_link.addr, &source->local) ? addr_any(family) : source->on_link.addr;
    config->mtu = device->mtu;
    config->preference = statement->preference;
    config->no_query = statement->no_query;
    config->passive = statement->passive;
    config->advertises = config->kind != LINK_NON_MULTICAST && (device->flags & IFF_BROADCAST);
    config->max_groups = statement->max_groups;
    config->boundary_count = statement->boundary_count;
    memcpy(config->boundaries, statement->boundaries, sizeof(config->boundaries));
    return true;
}

const char *link_kind_name(enum link_kind kind)
{
    static const char *const names[] = {
        [LINK_BROADCAST] = "broadcast",
        [LINK_POINT_TO_POINT] = "point-to-point",
        [LINK_NON_MULTICAST] = "non-multicast",
    };

    return names[kind];
}
