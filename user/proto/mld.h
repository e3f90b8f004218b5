/*
 * The codec for MLD: version 1 (RFC 2710) and 2 (RFC 3810). ICMPv6's checksum covers the IP
 * addresses, so it is left to the host: zero on sending, and not looked at on receiving.
 */
#ifndef PROTO_MLD_H
#define PROTO_MLD_H

#include "proto/membership_codec.h"

extern const struct membership_codec mld_codec;

#endif
