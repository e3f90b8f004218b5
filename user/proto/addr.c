#include "proto/addr.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>

const char *family_name(enum family family)
{
    return family == FAMILY_IPV4 ? "ipv4" : "ipv6";
}

static unsigned addr_bits(const struct addr *addr)
{
    return 8 * (unsigned)family_addr_size(addr_family(addr));
}

struct addr addr_from_wire(enum family family, const void *wire)
{
    struct addr addr = addr_any(family);
    size_t size = family_addr_size(family);

    memcpy(addr.bytes + sizeof(addr.bytes) - size, wire, size);
    return addr;
}

struct addr addr_ipv4(uint32_t host_order)
{
    uint32_t wire = htonl(host_order);

    return addr_from_wire(FAMILY_IPV4, &wire);
}

struct addr addr_any(enum family family)
{
    struct addr addr = {{0}};

    if (family == FAMILY_IPV4)
        addr.bytes[10] = addr.bytes[11] = 0xff;
    return addr;
}

bool addr_is_any(const struct addr *addr)
{
    struct addr any = addr_any(addr_family(addr));

    return addr_equal(addr, &any);
}

bool addr_is_multicast(const struct addr *addr)
{
    uint8_t first = addr_wire(addr)[0];

    return addr_family(addr) == FAMILY_IPV4 ? (first & 0xf0) == 0xe0 : first == 0xff;
}

bool addr_is_unicast(const struct addr *addr)
{
    uint8_t first = addr_wire(addr)[0];

    if (addr_family(addr) == FAMILY_IPV4)
        return first != 0 && first != 127 && first < 224;
    return first != 0 && first != 0xff;
}

bool addr_is_link_local(const struct addr *addr)
{
    return addr->bytes[0] == 0xfe && (addr->bytes[1] & 0xc0) == 0x80;
}

bool addr_is_routable_unicast(const struct addr *addr)
{
    return addr_is_unicast(addr) && !addr_is_link_local(addr);
}

bool addr_may_be_sender(const struct addr *named, const struct addr *source)
{
    return addr_equal(named, source) ||
           (addr_is_link_local(source) && addr_is_routable_unicast(named));
}

bool addr_is_site_routers(const struct addr *addr)
{
    return addr_equal(addr, &(struct addr){{0xff, 0x05, [15] = 2}});
}

bool addr_is_routable_group(const struct addr *addr)
{
    const uint8_t *wire = addr_wire(addr);

    if (!addr_is_multicast(addr))
        return false;
    if (addr_family(addr) == FAMILY_IPV4)
        return wire[0] != 232 && !(wire[0] == 224 && wire[1] == 0 && wire[2] == 0);

    bool source_specific = (wire[1] & 0xf0) == 0x30 && wire[2] == 0 && wire[3] == 0;

    return (wire[1] & 0x0f) > 2 && !source_specific && !addr_is_site_routers(addr);
}

bool addr_parse(const char *text, struct addr *addr)
{
    uint8_t wire[16];

    if (inet_pton(AF_INET, text, wire) == 1) {
        *addr = addr_from_wire(FAMILY_IPV4, wire);
        return true;
    }
    if (inet_pton(AF_INET6, text, wire) != 1)
        return false;
    *addr = addr_from_wire(FAMILY_IPV6, wire);
    return addr_family(addr) == FAMILY_IPV6;
}

struct addr_text addr_text(const struct addr *addr)
{
    struct addr_text out;
    int domain = addr_family(addr) == FAMILY_IPV4 ? AF_INET : AF_INET6;

    inet_ntop(domain, addr_wire(addr), out.text, sizeof(out.text));
    return out;
}

struct prefix prefix_of(const struct addr *addr, unsigned length)
{
    struct prefix prefix = {.addr = *addr, .length = (uint8_t)length};
    unsigned kept = 128 - addr_bits(addr) + length;

    if (kept >= 128)
        return prefix;
    prefix.addr.bytes[kept / 8] &= (uint8_t)(0xff00 >> kept % 8);
    memset(prefix.addr.bytes + kept / 8 + 1, 0, 15 - kept / 8);
    return prefix;
}

struct prefix prefix_all_groups(enum family family)
{
    if (family == FAMILY_IPV4)
        return (struct prefix){addr_ipv4(0xe0000000), 4};
    return (struct prefix){{{0xff}}, 8};
}

bool prefix_contains(const struct prefix *prefix, const struct addr *addr)
{
    if (addr_family(addr) != addr_family(&prefix->addr))
        return false;

    struct prefix network = prefix_of(&prefix->addr, prefix->length);
    struct prefix masked = prefix_of(addr, prefix->length);

    return addr_equal(&network.addr, &masked.addr);
}

bool prefix_equal(const struct prefix *a, const struct prefix *b)
{
    return a->length == b->length && addr_equal(&a->addr, &b->addr);
}

bool prefix_parse(const char *text, struct prefix *prefix)
{
    char address[ADDR_TEXT_SIZE] = "";
    size_t size = strcspn(text, "/");

    if (size >= sizeof(address))
        return false;
    memcpy(address, text, size);
    if (!addr_parse(address, &prefix->addr))
        return false;

    unsigned long length = addr_bits(&prefix->addr);

    if (text[size] == '/') {
        const char *digits = text + size + 1;

        if (*digits == '\0' || digits[strspn(digits, "0123456789")] != '\0')
            return false;
        length = strtoul(digits, NULL, 10);
    }
    prefix->length = (uint8_t)length;
    return length <= addr_bits(&prefix->addr);
}

struct addr_text prefix_text(const struct prefix *prefix)
{
    struct addr_text out = addr_text(&prefix->addr);
    size_t used = strlen(out.text);

    snprintf(out.text + used, sizeof(out.text) - used, "/%u", prefix->length);
    return out;
}
