/*
 * What each family does with a packet that exceeds an MTU. The packet has an Ethernet header.
 *
 * may_fragment(), may_fragment_for_tunnel()  Whether it may be cut to fit a link, or the tunnel.
 * keep_first_fragment()  Cuts it down to `room`, and requeues a clone under `mark` for the rest.
 *                        Returns the fragment's length, or a negative number.
 * remove_sent_payload()  Makes the next fragment of that clone. Returns 0 on success.
 * report_too_big()       Tells the sender the MTU, where the family allows that.
 */
#ifndef BPF_TC_MTU_H
#define BPF_TC_MTU_H

#if IP_VERSION == 4
#include "ipv4_mtu.h"
#else
#include "ipv6_mtu.h"
#endif

#endif
