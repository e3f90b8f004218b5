/* Sizes that the protocol core, the daemon and the BPF programs must agree on. */
#ifndef CBT_LIMITS_H
#define CBT_LIMITS_H

#define CBT_MAX_LINKS 512
#define CBT_DEFAULT_MAX_GROUPS 131072
#define CBT_MAX_TUNNEL_SOURCES 1024
/* Pairs of a range and a core: this many static ones, and as many learned. */
#define CBT_MAX_CORE_MAPPINGS 1024
#define CBT_MAX_MAPPINGS_IN_USE 2048
/* The cores that one range is hashed over. */
#define CBT_MAX_RANGE_CORES 16
/* On-link prefixes of one link in one family. */
#define CBT_MAX_LINK_PREFIXES 64
/* Configured prefixes of one link. */
#define CBT_MAX_BOUNDARIES 16
#define CBT_MAX_SOURCES 16

/* Packets a second from one interface, of each kind: twice what a neighbour sends at most. */
#define CBT_RECEIVE_RATE 50000
#define CBT_RECEIVE_BURST 32768

#endif
