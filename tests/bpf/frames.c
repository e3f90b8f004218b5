#include "frames.h"

#include <arpa/inet.h>
#include <stdlib.h>

#include "proto/wire.h"

struct addr address(const char *text)
{
    struct addr addr;

    if (!addr_parse(text, &addr))
        abort();
    return addr;
}

struct iphdr *ip_of(struct frame *frame)
{
    return (struct iphdr *)(frame->bytes + ETH_HLEN);
}

void fix_checksum(struct frame *frame)
{
    struct iphdr *ip = ip_of(frame);

    ip->check = 0;
    ip->check = htons(internet_checksum(frame->bytes + ETH_HLEN, (size_t)ip->ihl * 4));
}

void link_mac(uint8_t mac[ETH_ALEN], unsigned link, bool is_router)
{
    memcpy(mac, (uint8_t[]){2, 0, 0, is_router ? 1 : 2, link >> 8, link & 0xff}, ETH_ALEN);
}

struct frame build_frame(struct packet_spec spec)
{
    size_t header = IP_HEADER + spec.option_bytes, payload = spec.payload_size ?: 32;
    struct frame frame = {.size = ETH_HLEN + header + payload + spec.padding};
    struct iphdr *ip = ip_of(&frame);
    uint8_t *body = frame.bytes + ETH_HLEN + header;

    *ip = (struct iphdr){
        .version = 4,
        .ihl = header / 4,
        .tot_len = htons(header + payload),
        .id = htons(0x1234),
        .frag_off = htons(spec.fragment),
        .ttl = spec.ttl ?: 8,
        .protocol = spec.protocol ?: IPPROTO_UDP,
        .saddr = inet_addr(spec.source ?: SENDER),
        .daddr = inet_addr(spec.destination ?: GROUP),
    };
    memset(ip + 1, IPOPT_NOP, spec.option_bytes);
    fix_checksum(&frame);
    for (size_t i = 0; i < payload; i++)
        body[i] = spec.payload ? ((const uint8_t *)spec.payload)[i] : (uint8_t)(i % 251);
    if (!spec.payload && payload >= UDP_HEADER)
        memcpy(body, (uint16_t[]){htons(UDP_PORT), htons(UDP_PORT), htons(payload), 0}, UDP_HEADER);

    const uint8_t *to = (const uint8_t *)&ip->daddr;

    if (IN_MULTICAST(ntohl(ip->daddr)))
        memcpy(frame.bytes, (uint8_t[]){1, 0, 0x5e, to[1] & 0x7f, to[2], to[3]}, ETH_ALEN);
    else
        link_mac(frame.bytes, 0, true);
    link_mac(frame.bytes + ETH_ALEN, 0, false);
    frame.bytes[ETH_HLEN - 2] = ETHERTYPE_IP >> 8;
    return frame;
}

struct frame forwarded(struct frame frame, unsigned link)
{
    link_mac(frame.bytes + ETH_ALEN, link, true);
    ip_of(&frame)->ttl--;
    fix_checksum(&frame);
    return frame;
}

struct frame tunnelled(struct frame inner, struct packet_spec outer)
{
    outer.protocol = IPPROTO_IPIP;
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
