/* The codec for IGMP: version 1 (RFC 1112), 2 (RFC 2236) and 3 (RFC 3376). */
#ifndef PROTO_IGMP_H
#define PROTO_IGMP_H

#include "proto/membership_codec.h"

extern const struct membership_codec igmp_codec;

#endif
