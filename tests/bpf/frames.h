/* Builds the frames that tests send and expect. Every checksum is worked out afresh. */
#ifndef TESTS_FRAMES_H
#define TESTS_FRAMES_H

#include <net/ethernet.h>
#include <netinet/ip.h>

#include "proto/addr.h"

enum {
    IP_HEADER = 20,
    UDP_HEADER = 8,
    UDP_PORT = 5000,
    MAX_FRAME = 2048,
};

struct frame {
    size_t size;
    uint16_t alignment; /* puts the IP header on a multiple of four */
    uint8_t bytes[MAX_FRAME];
};

/* Fields left zero make a small UDP packet from SENDER to GROUP. */
struct packet_spec {
    const char *source, *destination;
    uint8_t ttl, protocol;
    uint16_t fragment; /* the flags and the offset */
    size_t option_bytes, padding;
    const void *payload; /* NULL for a pattern */
    size_t payload_size;
};

#define SENDER "10.0.0.2"
#define GROUP "239.129.2.3"
#define PACKET(...) build_frame((struct packet_spec){__VA_ARGS__})

struct addr address(const char *text);
struct iphdr *ip_of(struct frame *frame);
void fix_checksum(struct frame *frame);
/* The Ethernet address of the router's end of a link, or of the far end. */
void link_mac(uint8_t mac[ETH_ALEN], unsigned link, bool is_router);

/* Unicast is addressed to the router's end of link 0. */
struct frame build_frame(struct packet_spec spec);
/* The frame as the router should send it on a link. */
struct frame forwarded(struct frame frame, unsigned link);
/* The IP packet of `inner`, as the payload of `outer`. */
struct frame tunnelled(struct frame inner, struct packet_spec outer);
struct frame tagged(struct frame frame, uint16_t vlan);

#endif
