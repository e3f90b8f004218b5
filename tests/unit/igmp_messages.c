#include "igmp_messages.h"

#include "proto/wire.h"

static bool is_ipv6(const char *group)
{
    return strchr(group, ':') != NULL;
}

static struct bytes older_message(const char *header, const char *group)
{
    struct bytes bytes = hex(header);

    append_addr(&bytes, group);
    wire_seal(bytes.data, bytes.size);
    return bytes;
}

struct bytes v1_report(const char *group)
{
    return older_message("1200 0000", group);
}

struct bytes v2_report(const char *group)
{
    return older_message(is_ipv6(group) ? "8300 0000 0000 0000" : "1600 0000", group);
}

struct bytes v2_leave(const char *group)
{
    return older_message(is_ipv6(group) ? "8400 0000 0000 0000" : "1700 0000", group);
}

struct bytes v3_report(unsigned type, const char *group, unsigned source_count)
{
    struct bytes bytes = hex("2200 0000 0000 0001  0000 0000");

    if (is_ipv6(group))
        bytes.data[0] = 0x8f;
    bytes.data[8] = (uint8_t)type;
    bytes.data[11] = (uint8_t)source_count;
    append_addr(&bytes, group);
    for (unsigned i = 0; i < source_count; i++)
        append_addr(&bytes, is_ipv6(group) ? "2001:db8::1" : "192.0.2.1");
    wire_seal(bytes.data, bytes.size);
    return bytes;
}
