#include "linux/ip_decode.h"

#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>

#include "cbt_control.h"
#include "proto/wire.h"

enum {
    IPV6_VERSION_NUMBER = 6,
    EXTENSION_UNIT = 8,
};

enum fault ipv4_decode(const uint8_t *data, size_t size, struct control_packet *packet)
{
    struct iphdr header;

    if (size < sizeof(header))
        return FAULT_IP_TRUNCATED;
    memcpy(&header, data, sizeof(header));

    size_t header_size = (size_t)header.ihl * 4, total_size = ntohs(header.tot_len);

    if (header.version != IPVERSION || header_size < sizeof(header) || total_size < header_size)
        return FAULT_IP_BAD_HEADER;
    if (size < total_size)
        return FAULT_IP_TRUNCATED;
    if (internet_checksum(data, header_size) != 0)
        return FAULT_IP_BAD_CHECKSUM;
    if (ntohs(header.frag_off) & (IP_MF | IP_OFFMASK))
        return FAULT_IP_FRAGMENT;
    *packet = (struct control_packet){
        .protocol = header.protocol == CBT_IP_PROTOCOL ? CONTROL_CBT : CONTROL_MEMBERSHIP,
        .link = LINK_NONE,
        .ttl = header.ttl,
        .source = addr_from_wire(FAMILY_IPV4, &header.saddr),
        .destination = addr_from_wire(FAMILY_IPV4, &header.daddr),
        .data = data + header_size,
        .size = total_size - header_size, /* the frame may be padded */
    };
    return FAULT_NONE;
}

/* The value 0 stands for MLD (RFC 2711 section 2.1). */
static bool has_router_alert(const uint8_t *header, size_t size)
{
    static const uint8_t alert[] = {IP6OPT_ROUTER_ALERT, 2, 0, 0};

    for (size_t at = sizeof(struct ip6_hbh); at + sizeof(alert) <= size;
         at += header[at] == IP6OPT_PAD1 ? 1 : sizeof(struct ip6_opt) + header[at + 1]) {
        if (memcmp(header + at, alert, sizeof(alert)) == 0)
            return true;
    }
    return false;
}

/* Moves the payload past the extension headers (RFC 8200 section 4), and sets the protocol. */
static enum fault skip_extensions(uint8_t next, struct control_packet *packet, bool *alerts)
{
    for (unsigned count = 0; next != CBT_IP_PROTOCOL && next != IPPROTO_ICMPV6; count++) {
        if (next == IPPROTO_FRAGMENT)
            return FAULT_IP_FRAGMENT;
        if (count == CBT_MAX_CONTROL_EXTENSIONS ||
            !(next == IPPROTO_DSTOPTS || next == IPPROTO_ROUTING ||
              (next == IPPROTO_HOPOPTS && count == 0)))
            return FAULT_IP_BAD_HEADER;
        if (packet->size < EXTENSION_UNIT)
            return FAULT_IP_TRUNCATED;

        size_t size =
            ((size_t)packet->data[offsetof(struct ip6_ext, ip6e_len)] + 1) * EXTENSION_UNIT;

        if (packet->size < size)
            return FAULT_IP_TRUNCATED;
        if (next == IPPROTO_ROUTING && packet->data[offsetof(struct ip6_rthdr, ip6r_segleft)])
            return FAULT_IP_NOT_FOR_US;
        if (next == IPPROTO_HOPOPTS)
            *alerts = has_router_alert(packet->data, size);
        next = packet->data[0];
        packet->data += size;
        packet->size -= size;
    }
    packet->protocol = next == CBT_IP_PROTOCOL ? CONTROL_CBT : CONTROL_MEMBERSHIP;
    return FAULT_NONE;
}

/* RFC 8200 section 8.1. The pseudo-header's last word carries the sum of the payload. */
static bool icmpv6_checksum_holds(const struct control_packet *packet)
{
    const struct {
        struct addr source, destination;
        uint16_t size, next_header, payload_sum;
    } pseudo = {packet->source, packet->destination, htons((uint16_t)packet->size),
                htons(IPPROTO_ICMPV6),
                htons((uint16_t)~internet_checksum(packet->data, packet->size))};

    return internet_checksum((const uint8_t *)&pseudo, sizeof(pseudo)) == 0;
}

enum fault ipv6_decode(const uint8_t *data, size_t size, struct control_packet *packet)
{
    struct ip6_hdr header;
    bool alerts = false;

    if (size < sizeof(header))
        return FAULT_IP_TRUNCATED;
    memcpy(&header, data, sizeof(header));
    *packet = (struct control_packet){
        .link = LINK_NONE,
        .ttl = header.ip6_hlim,
        .source = addr_from_wire(FAMILY_IPV6, &header.ip6_src),
        .destination = addr_from_wire(FAMILY_IPV6, &header.ip6_dst),
        .data = data + sizeof(header),
        .size = ntohs(header.ip6_plen),
    };
    /* A mapped address would pass for an IPv4 one. */
    if (data[0] >> 4 != IPV6_VERSION_NUMBER || addr_family(&packet->source) != FAMILY_IPV6 ||
        addr_family(&packet->destination) != FAMILY_IPV6)
        return FAULT_IP_BAD_HEADER;
    if (size - sizeof(header) < packet->size)
        return FAULT_IP_TRUNCATED;

    enum fault fault = skip_extensions(header.ip6_nxt, packet, &alerts);

    if (fault || packet->protocol == CONTROL_CBT)
        return fault;
    if (packet->size == 0)
        return FAULT_IP_TRUNCATED;
    if (!icmpv6_checksum_holds(packet))
        return FAULT_ICMPV6_BAD_CHECKSUM;
    /* RFC 3810 sections 7.4 and 7.6. */
    return alerts || !cbt_icmpv6_is_mld(packet->data[0]) ? FAULT_NONE : FAULT_MLD_NO_ROUTER_ALERT;
}
