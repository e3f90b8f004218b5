/*
 * Builds the frames that tests send and expect, in either family. Every checksum is worked out
 * afresh. Tests write addresses as IPv4, and each stands for an IPv6 one when that is under test.
 */
#ifndef TESTS_FRAMES_H
#define TESTS_FRAMES_H

#include <net/ethernet.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>

#include "proto/addr.h"

extern enum family tested_family;

#define BY_FAMILY(ipv4, ipv6) (tested_family == FAMILY_IPV4 ? (ipv4) : (ipv6))
#define IP_HEADER BY_FAMILY(sizeof(struct iphdr), sizeof(struct ip6_hdr))
#define TUNNEL_PROTOCOL BY_FAMILY(IPPROTO_IPIP, IPPROTO_IPV6)

enum {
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
    uint16_t fragment;   /* the flags and the offset, as IPv4 has them; IPv6 ignores DF */
    size_t option_bytes; /* a multiple of 8 in IPv6, where they make a hop-by-hop header */
    size_t padding;
    const void *payload; /* NULL for a pattern */
    size_t payload_size;
};

#define SENDER "10.0.0.2"
#define GROUP "239.129.2.3"
#define PACKET(...) build_frame((struct packet_spec){__VA_ARGS__})

/*
 * For IPv6, A.B.C.D becomes 2001:db8:AB:C::D. A group becomes ff05::A.B.C.D, or ff35:: or ff02::
 * if it is source-specific or link-local. IPv6 text is taken as it is.
 */
struct addr address(const char *text);
struct addr in_tested_family(struct addr ipv4);
/* The IPv4 /24 or the IPv6 /64. */
struct prefix subnet_of(struct addr address);
struct iphdr *ip_of(struct frame *frame);
struct ip6_hdr *ip6_of(struct frame *frame);
/* What follows the fixed header. */
uint8_t *payload_of(struct frame *frame);
struct addr destination_of(struct frame *frame);
/* Does nothing in IPv6. */
void fix_checksum(struct frame *frame);
/* The Ethernet address of the router's end of a link, or of the far end. */
void link_mac(uint8_t mac[ETH_ALEN], unsigned link, bool is_router);

/* Unicast is addressed to the router's end of link 0. */
struct frame build_frame(struct packet_spec spec);
/* IGMP, or MLD behind a hop-by-hop header. */
struct frame membership_report(const char *group);
/* The frame as the router should send it on a link. */
struct frame forwarded(struct frame frame, unsigned link);
/* The IP packet of `inner`, as the payload of `outer`. */
struct frame tunnelled(struct frame inner, struct packet_spec outer);
struct frame tagged(struct frame frame, uint16_t vlan);

#endif
