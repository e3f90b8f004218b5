/* One address type for both families: IPv4 is held in its IPv4-mapped form (RFC 4291 2.5.5.2). */
#ifndef PROTO_ADDR_H
#define PROTO_ADDR_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum family {
    FAMILY_IPV4,
    FAMILY_IPV6,
    FAMILY_COUNT,
};

struct addr {
    uint8_t bytes[16];
};

struct prefix {
    struct addr addr;
    uint8_t length; /* in bits of the address's own family */
};

enum {
    ADDR_TEXT_SIZE = 46,
    PREFIX_TEXT_SIZE = ADDR_TEXT_SIZE + 4,
};

/* Returned by value, so that addr_text(a).text can stand in a printf argument list. */
struct addr_text {
    char text[PREFIX_TEXT_SIZE];
};

const char *family_name(enum family family);

/* As it is written in a sentence. */
static inline const char *family_title(enum family family)
{
    return family == FAMILY_IPV4 ? "IPv4" : "IPv6";
}

static inline size_t family_addr_size(enum family family)
{
    return family == FAMILY_IPV4 ? 4 : 16;
}

static inline enum family addr_family(const struct addr *addr)
{
    static const uint8_t mapped[12] = {[10] = 0xff, [11] = 0xff};

    return memcmp(addr->bytes, mapped, sizeof(mapped)) == 0 ? FAMILY_IPV4 : FAMILY_IPV6;
}

/* The 4 or 16 bytes that go on the wire. */
static inline const uint8_t *addr_wire(const struct addr *addr)
{
    return addr->bytes + sizeof(addr->bytes) - family_addr_size(addr_family(addr));
}

static inline int addr_compare(const struct addr *a, const struct addr *b)
{
    return memcmp(a->bytes, b->bytes, sizeof(a->bytes));
}

static inline bool addr_equal(const struct addr *a, const struct addr *b)
{
    return addr_compare(a, b) == 0;
}

struct addr addr_from_wire(enum family family, const void *wire);
struct addr addr_ipv4(uint32_t host_order);
struct addr addr_any(enum family family);

bool addr_is_any(const struct addr *addr);
bool addr_is_multicast(const struct addr *addr);
/* Could name a router: not unspecified, loopback, multicast or reserved. */
bool addr_is_unicast(const struct addr *addr);
/* In fe80::/10. */
bool addr_is_link_local(const struct addr *addr);
/* Unicast, and good beyond one link. */
bool addr_is_routable_unicast(const struct addr *addr);
/*
 * Whether a neighbour that a route or the configuration names could be the sender of a message.
 * An IPv6 router speaks from its link-local address, and nothing ties that to its others.
 */
bool addr_may_be_sender(const struct addr *named, const struct addr *source);
/* ff05::2. Every IPv6 router joins it (RFC 4291 section 2.8), so its tree would span them all. */
bool addr_is_site_routers(const struct addr *addr);
/* Multicast, and neither that group, link-local nor source-specific (RFC 5771, RFC 4607). */
bool addr_is_routable_group(const struct addr *addr);

bool addr_parse(const char *text, struct addr *addr);
struct addr_text addr_text(const struct addr *addr);

/* The prefix of that length around an address, its host bits cleared. */
struct prefix prefix_of(const struct addr *addr, unsigned length);
struct prefix prefix_all_groups(enum family family);
bool prefix_contains(const struct prefix *prefix, const struct addr *addr);
bool prefix_equal(const struct prefix *a, const struct prefix *b);
/* ADDRESS/LENGTH, or a bare address as a host prefix. Host bits are kept as written. */
bool prefix_parse(const char *text, struct prefix *prefix);
struct addr_text prefix_text(const struct prefix *prefix);

#endif
