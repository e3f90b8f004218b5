#include "frames.h"

#include <arpa/inet.h>
#include <stdlib.h>

#include "proto/wire.h"

enum family tested_family;

struct addr in_tested_family(struct addr ipv4)
{
    const uint8_t *b = addr_wire(&ipv4);

    if (tested_family == FAMILY_IPV4)
        return ipv4;
    if (!addr_is_multicast(&ipv4))
        return (struct addr){{0x20, 0x01, 0x0d, 0xb8, b[0], b[1], 0, b[2], [15] = b[3]}};

    uint8_t scope = addr_is_routable_group(&ipv4) ? 0x05 : b[0] == 232 ? 0x35 : 0x02;

    return (struct addr){{0xff, scope, [12] = b[0], b[1], b[2], b[3]}};
}

struct addr address(const char *text)
{
    struct addr addr;

    if (inet_pton(AF_INET6, text, &addr) == 1)
        return addr;
    if (!addr_parse(text, &addr))
        abort();
    return in_tested_family(addr);
}

struct prefix subnet_of(struct addr address)
{
    return (struct prefix){address, BY_FAMILY(24, 64)};
}

struct iphdr *ip_of(struct frame *frame)
{
    return (struct iphdr *)(frame->bytes + ETH_HLEN);
}

struct ip6_hdr *ip6_of(struct frame *frame)
{
    return (struct ip6_hdr *)(frame->bytes + ETH_HLEN);
}

uint8_t *payload_of(struct frame *frame)
{
    return frame->bytes + ETH_HLEN + IP_HEADER;
}

struct addr destination_of(struct frame *frame)
{
    return addr_from_wire(tested_family, payload_of(frame) - family_addr_size(tested_family));
}

void fix_checksum(struct frame *frame)
{
    struct iphdr *ip = ip_of(frame);

    if (tested_family == FAMILY_IPV6)
        return;
    ip->check = 0;
    ip->check = htons(internet_checksum(frame->bytes + ETH_HLEN, (size_t)ip->ihl * 4));
}

void link_mac(uint8_t mac[ETH_ALEN], unsigned link, bool is_router)
{
    memcpy(mac, (uint8_t[]){2, 0, 0, is_router ? 1 : 2, link >> 8, link & 0xff}, ETH_ALEN);
}

/* These two return the length of the headers. */
static size_t write_ipv4(struct frame *frame, const struct packet_spec *spec)
{
    size_t header = IP_HEADER + spec->option_bytes;
    struct iphdr *ip = ip_of(frame);

    *ip = (struct iphdr){
        .version = 4,
        .ihl = header / 4,
        .tot_len = htons(header + spec->payload_size),
        .id = htons(0x1234),
        .frag_off = htons(spec->fragment),
        .ttl = spec->ttl,
        .protocol = spec->protocol,
        .saddr = inet_addr(spec->source),
        .daddr = inet_addr(spec->destination),
    };
    memset(ip + 1, IPOPT_NOP, spec->option_bytes);
    fix_checksum(frame);
    return header;
}

static size_t write_ipv6(struct frame *frame, const struct packet_spec *spec)
{
    struct addr source = address(spec->source), destination = address(spec->destination);
    struct ip6_hdr *ip = ip6_of(frame);
    uint8_t *next_header = &ip->ip6_nxt, *end = payload_of(frame);

    ip->ip6_vfc = 6 << 4;
    ip->ip6_hlim = spec->ttl;
    memcpy(&ip->ip6_src, &source, sizeof(source));
    memcpy(&ip->ip6_dst, &destination, sizeof(destination));
    if (spec->option_bytes) {
        *next_header = IPPROTO_HOPOPTS;
        next_header = end;
        end[1] = spec->option_bytes / 8 - 1;
        end += spec->option_bytes;
    }
    if (spec->fragment & ~IP_DF) {
        uint16_t offset = (spec->fragment & IP_OFFMASK) * 8 | !!(spec->fragment & IP_MF);

        *next_header = IPPROTO_FRAGMENT;
        next_header = end;
        end = mempcpy(end, &(struct ip6_frag){0, 0, htons(offset), htonl(0x1234)},
                      sizeof(struct ip6_frag));
    }
    *next_header = spec->protocol;
    ip->ip6_plen = htons(end - payload_of(frame) + spec->payload_size);
    return (size_t)(end - (uint8_t *)ip);
}

/* UDP over IPv6 must have one (RFC 8200 section 8.1). */
static void add_udp6_checksum(struct frame *frame, uint8_t *udp, size_t size)
{
    uint8_t summed[MAX_FRAME] = {[34] = size >> 8, size & 0xff, [39] = IPPROTO_UDP};

    memcpy(summed, &ip6_of(frame)->ip6_src, 2 * sizeof(struct in6_addr));
    memcpy(summed + 40, udp, size);
    memcpy(udp + 6, &(uint16_t){htons(internet_checksum(summed, 40 + size) ?: 0xffff)}, 2);
}

struct frame build_frame(struct packet_spec spec)
{
    struct frame frame = {0};

    spec.source = spec.source ?: SENDER;
    spec.destination = spec.destination ?: GROUP;
    spec.ttl = spec.ttl ?: 8;
    spec.protocol = spec.protocol ?: IPPROTO_UDP;
    spec.payload_size = spec.payload_size ?: 32;

    size_t header = BY_FAMILY(write_ipv4, write_ipv6)(&frame, &spec), payload = spec.payload_size;
    uint8_t *body = frame.bytes + ETH_HLEN + header;

    frame.size = ETH_HLEN + header + payload + spec.padding;
    for (size_t i = 0; i < payload; i++)
        body[i] = spec.payload ? ((const uint8_t *)spec.payload)[i] : (uint8_t)(i % 251);
    if (!spec.payload && payload >= UDP_HEADER) {
        memcpy(body, (uint16_t[]){htons(UDP_PORT), htons(UDP_PORT), htons(payload), 0}, UDP_HEADER);
        if (tested_family == FAMILY_IPV6)
            add_udp6_checksum(&frame, body, payload);
    }

    struct addr destination = destination_of(&frame);
    const uint8_t *to = destination.bytes + 12;

    if (!addr_is_multicast(&destination))
        link_mac(frame.bytes, 0, true);
    else if (tested_family == FAMILY_IPV4)
        memcpy(frame.bytes, (uint8_t[]){1, 0, 0x5e, to[1] & 0x7f, to[2], to[3]}, ETH_ALEN);
    else
        memcpy(frame.bytes, (uint8_t[]){0x33, 0x33, to[0], to[1], to[2], to[3]}, ETH_ALEN);
    link_mac(frame.bytes + ETH_ALEN, 0, false);
    memcpy(frame.bytes + ETH_HLEN - 2, &(uint16_t){htons(BY_FAMILY(ETH_P_IP, ETH_P_IPV6))}, 2);
    return frame;
}

struct frame membership_report(const char *group)
{
    const uint8_t report[24] = {BY_FAMILY(0x16, 131)};

    return PACKET(.destination = group, .protocol = BY_FAMILY(IPPROTO_IGMP, IPPROTO_ICMPV6),
                  .option_bytes = 8, .payload = report, .payload_size = sizeof(report));
}

struct frame forwarded(struct frame frame, unsigned link)
{
    link_mac(frame.bytes + ETH_ALEN, link, true);
    --*BY_FAMILY(&ip_of(&frame)->ttl, &ip6_of(&frame)->ip6_hlim);
    fix_checksum(&frame);
    return frame;
}

struct frame tunnelled(struct frame inner, struct packet_spec outer)
{
    outer.protocol = TUNNEL_PROTOCOL;
    outer.payload = ip_of(&inner);
    outer.payload_size = inner.size - ETH_HLEN;
    return build_frame(outer);
}

struct frame tagged(struct frame frame, uint16_t vlan)
{
    const uint16_t tag[] = {htons(ETHERTYPE_VLAN), htons(vlan)};
    uint8_t *type = frame.bytes + ETH_HLEN - 2;

    memmove(type + sizeof(tag), type, frame.size - (ETH_HLEN - 2));
    memcpy(type, tag, sizeof(tag));
    frame.size += sizeof(tag);
    return frame;
}
