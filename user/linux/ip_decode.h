/* Checks a control packet as the kernel's input path would, and points `packet` at its payload. */
#ifndef LINUX_IP_DECODE_H
#define LINUX_IP_DECODE_H

#include "linux/faults.h"
#include "proto/host.h"

enum fault ipv4_decode(const uint8_t *data, size_t size, struct control_packet *packet);
/* Also checks the checksum of ICMPv6, and the Router Alert of MLD. */
enum fault ipv6_decode(const uint8_t *data, size_t size, struct control_packet *packet);

#endif
