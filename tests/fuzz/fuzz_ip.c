/* The IP header of a control packet: the payload lies within the packet, after the header. */
#include <netinet/ip.h>
#include <netinet/ip6.h>

#include "fuzz.h"
#include "linux/ip_decode.h"

static void check(const uint8_t *data, size_t size)
{
    struct control_packet packet;

    if (ipv4_decode(data, size, &packet) != FAULT_NONE)
        return;
    require(packet.data >= data + sizeof(struct iphdr) && packet.data <= data + size);
    require(lies_within(packet.data, packet.size, data, size));
    require(internet_checksum(data, (size_t)(packet.data - data)) == 0);
}

static void check_ipv6(const uint8_t *data, size_t size)
{
    struct control_packet packet;

    if (ipv6_decode(data, size, &packet) != FAULT_NONE)
        return;
    require(packet.data >= data + sizeof(struct ip6_hdr) && packet.data <= data + size);
    require(lies_within(packet.data, packet.size, data, size));
    require(addr_family(&packet.source) == FAMILY_IPV6);
    require(addr_family(&packet.destination) == FAMILY_IPV6);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    size_t header_size = size ? (size_t)(data[0] & 0xf) * 4 : 0;
    uint8_t *sealed = with_checksum(data, size, offsetof(struct iphdr, check), header_size);

    check(data, size);
    check_ipv6(data, size);
    check(sealed, size);
    free(sealed);
    return 0;
}
