/* The addressing plan, and the sizes that depend on the address family. */
#include "world.h"

struct addr address_on_subnet(enum family family, int subnet, int host)
{
    if (family == FAMILY_IPV4)
        return addr_ipv4(10U << 24 | (unsigned)subnet << 8 | (unsigned)host);
    return (struct addr){{0xfd, [7] = (uint8_t)subnet, [15] = (uint8_t)host}};
}

struct addr address_link_local(int host)
{
    return (struct addr){{0xfe, 0x80, [15] = (uint8_t)host}};
}

struct prefix address_subnet(enum family family, int subnet)
{
    return (struct prefix){address_on_subnet(family, subnet, 0), family == FAMILY_IPV4 ? 24 : 64};
}

struct addr address_of_group(enum family family, int group)
{
    if (family == FAMILY_IPV4)
        return addr_ipv4(0xef010101 + (unsigned)group);
    return (struct addr){{0xff, 0x0e, [15] = (uint8_t)(group + 1)}};
}

int address_group_index(const struct world *world, const struct addr *address)
{
    int group = address->bytes[sizeof(address->bytes) - 1] - 1;

    if (group < 0 || group >= world->group_count || !addr_equal(address, &world->groups[group]))
        return NO_GROUP;
    return group;
}

/* Membership messages carry the Router Alert option. */
unsigned address_header_size(enum family family, enum control_protocol protocol)
{
    if (family == FAMILY_IPV4)
        return protocol == CONTROL_CBT ? 20 : 24;
    return protocol == CONTROL_CBT ? 40 : 48;
}

unsigned address_smallest_mtu(enum family family)
{
    return family == FAMILY_IPV4 ? 68 : 1280;
}
