/* What rig.bpf.c, rig.c and rig.py agree on. */
#ifndef BENCH_RIG_H
#define BENCH_RIG_H

#include <linux/types.h>

#define RIG_BURST 32
#define RIG_MAX_OUTPUTS 16
/* Devices are known by ifindex modulo this. */
#define RIG_DEVICES 64
/* A prime, so that varied addresses are all visited, and neighbours far apart in time. */
#define RIG_STRIDE 7919
/* A tunnel's far end is known by the last byte of its address, modulo this. */
#define RIG_FAR_ENDS 16

enum rig_wrapping {
    RIG_IP_IN_IP,
    RIG_DATA_HEADER,
    RIG_WRAPPINGS
};

struct rig_shared {
    __u64 arrived[RIG_DEVICES];
    __u64 wrapped[RIG_WRAPPINGS][RIG_FAR_ENDS];
    __u32 addresses, position, vary_source;
};

#endif
