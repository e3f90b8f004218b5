/*
 * One router in namespaces of its own, with the real data plane on four veths.
 *
 * Link N is rN, with 10.0.N.1/24. Its far end is hN, with 10.0.N.2/24, in a second namespace.
 * Both also have the IPv6 addresses that those stand for (frames.h).
 * BPF_PROG_TEST_RUN shows a program's verdict and its changes to a frame, but carries out no
 * redirect, so copies are checked by sending the frame in through the veth.
 */
#ifndef TESTS_RIG_H
#define TESTS_RIG_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <linux/pkt_cls.h>

#include "frames.h"
#include "linux/datapath_private.h"

#define PIN_DIR "/sys/fs/bpf/tests/cbtd"
#define CORE "10.9.9.9"

#define LINKS 4

enum {
    MTU = 1500,
    LEASE_MS = 3600 * 1000,
};

struct rig {
    struct datapath *datapath;
    enum datapath_mode mode;
    int router_namespace, hosts_namespace;
    int all_taps[FAMILY_COUNT][LINKS]; /* packet sockets on the far ends */
    const int *taps;                   /* the tested family's */
    uint64_t counters[CBT_COUNTER_COUNT];
};

extern struct rig rig;

/* For cmocka: around a program's tests, and around each. */
int rig_open(void **state);
/* Each CPU checks a next hop for itself, and a veth's packets arrive on the sender's CPU. */
int rig_open_on_one_cpu(void **state);
int rig_close(void **state);
int rig_start(void **state);
/* Fails on any frame or count that the test did not expect. */
int rig_finish(void **state);

struct variant {
    enum datapath_mode mode;
    enum family family;
};

#define VARIANT(test, hook, version)                                                          \
    {                                                                                         \
#test " on " #hook " in IPv" #version, test, rig_start, rig_finish, &(struct variant) \
        {                                                                                     \
            DATAPATH_##hook, FAMILY_IPV##version                                              \
        }                                                                                     \
    }
#define ON_TC(test) VARIANT(test, TC, 4), VARIANT(test, TC, 6)
#define ON_XDP(test) VARIANT(test, XDP, 4), VARIANT(test, XDP, 6)
#define IPV4_ON_TC(test) VARIANT(test, TC, 4)
#define IPV4_ON_XDP(test) VARIANT(test, XDP, 4)
#define IPV6_ON_TC(test) VARIANT(test, TC, 6)
#define IPV6_ON_XDP(test) VARIANT(test, XDP, 6)
#define TEST(name) static void name(void **state __attribute__((unused)))
#define OK(call) assert_int_equal(call, 0)

/* Polls until the condition holds, and fails at a deadline. */
#define EVENTUALLY(condition)                      \
    for (int polls = 0; !(condition); polls++) {   \
        if (!pause_for_poll(polls))                \
            fail_msg("timed out: %s", #condition); \
    }
bool pause_for_poll(int polls);

/* The command's exit status. */
PRINTF_LIKE(1) int shell(const char *format, ...);
void enter(int namespace);

/* The name and the prefixes last until the next call. */
struct datapath_link link_config(link_id link);
void set_link(link_id link, enum datapath_mode mode, unsigned mtu);

#define LINK(number) (1U << (number))
#define ALL_LINKS (LINK(LINKS) - 1)
/* Sets of the first few links, as masks. */
struct tree_spec {
    unsigned tree, members_only, foreign;
    bool is_core;
};
struct forwarding forwarding_of(struct tree_spec spec);
#define SET_TREE(...) set_tree_of(GROUP, (struct tree_spec){__VA_ARGS__})
/* Also waits for a devmap, if the tree can have one. */
void set_tree_of(const char *group, struct tree_spec spec);
struct cbt_group_ipv6 cache_entry(const char *group);
const struct cbt_set *set_of(const char *group);
/* Maps every group to CORE, which lies beyond h1. */
struct datapath_core remote_core(void);
void set_core(struct datapath_core core);
/* As if the trust in that core's next hop had run out. */
void forget_next_hop_checks(void);

/* Each runs one program as if the frame had arrived on link 0, and leaves the result in it. */
int run_xdp(struct frame *frame);
int run_tc(struct frame *frame);
/* The frame passes every program of the datapath unchanged. */
void expect_passed_up(struct frame frame);
void expect_dropped(struct frame frame, enum cbt_counter reason);
/* No later program, and no socket, gets it. */
void expect_consumed(struct frame frame, enum cbt_counter reason);

void send_frame(link_id link, struct frame frame);
/* The next IP frame that the router sends on a link, membership and neighbour discovery aside. */
struct frame receive_frame(link_id link);
void expect_frame(link_id link, struct frame expected);
void assert_same_frame(struct frame actual, struct frame expected);
/* Sends the frame on `arrival`, and expects one copy on each of `outputs`. */
void expect_copies(link_id arrival, struct frame frame, unsigned outputs);
void discard_frames(link_id link);
/* In IPv6, SENDER is told on link 0 that this packet of its own exceeds the MTU. */
void expect_too_big(struct frame offender, unsigned mtu);
/* The counter has risen by exactly this much since it was last asked about. */
void expect_count(enum cbt_counter counter, uint64_t rise);
struct datapath_link_counters link_counters(link_id link);

/* In the hosts' namespace. Its link 0 is h1, and its link 1 is a veth that leads to "member". */
struct datapath *start_far_router(struct addr own, struct forwarding tree);
void stop_far_router(struct datapath *router);
/* As a router beyond link 1 would, about that IPv6 packet from a tunnel. */
void refuse_as_too_big(struct frame frame, uint32_t mtu);

/* Sets a link that has no Ethernet header, named "bare". Returns its far end. */
int open_tun(link_id link);
void write_bare(int tun, struct frame frame);
/* The next packet with that frame's destination, under that frame's Ethernet header. */
struct frame read_bare(int tun, struct frame like);

/* A UDP socket of the current namespace that has joined GROUP. */
int open_listener(const char *interface);
/* Likewise one that sends to it, in datagrams of `segment` bytes unless that is 0. */
int open_sender(const char *interface, bool may_fragment, int segment);
/* `segment` is the sender's. */
void expect_delivery(int sender, int listener, size_t size, size_t segment);
/* Sends one IPv6 datagram of that size, which is refused, and waits for the socket to learn. */
void teach_sender(int sender, size_t size, int mtu);
/* The size of the next datagram. `ttl` may be NULL. */
size_t receive_datagram(int fd, void *buffer, size_t size, int *ttl);

#endif
