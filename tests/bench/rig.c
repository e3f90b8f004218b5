/*
 * The timed loop, and the libbpf calls that take structures. rig.py loads this as a library.
 *
 * On veths a packet's whole journey runs in softirqs before send() returns, so the sending thread's
 * CPU time holds generator, forwarder and sinks. A burst that the kernel hands to ksoftirqd is
 * waited for and counted, but left out of the timing.
 */
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "rig.h"

#define NAP_MICROSECONDS 200
#define MAX_NAPS 5000

static __u64 cpu_time(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

static __u64 arrivals(const volatile struct rig_shared *shared)
{
    __u64 sum = 0;

    for (int device = 0; device < RIG_DEVICES; device++)
        sum += shared->arrived[device];
    return sum;
}

/* Returns how many bursts were timed, or a negative errno. Stops at one that stays incomplete. */
int rig_send(int sock, const void *frame, int size, int bursts, int outputs,
             const struct rig_shared *shared, __u64 *nanoseconds)
{
    __u64 expected = arrivals(shared);
    int timed = 0;

    for (int burst = 0; burst < bursts; burst++) {
        __u64 start = cpu_time();

        if (send(sock, frame, size, 0) < 0)
            return -errno;

        __u64 spent = cpu_time() - start;

        expected += (__u64)RIG_BURST * outputs;
        if (arrivals(shared) >= expected) {
            *nanoseconds += spent;
            timed++;
        }
        for (int naps = 0; arrivals(shared) < expected; naps++) {
            if (naps == MAX_NAPS)
                return timed;
            usleep(NAP_MICROSECONDS);
        }
    }
    return timed;
}

int rig_attach_tc(int ifindex, int program)
{
    LIBBPF_OPTS(bpf_tc_hook, hook, .ifindex = ifindex, .attach_point = BPF_TC_INGRESS);
    LIBBPF_OPTS(bpf_tc_opts, filter, .prog_fd = program);
    int error = bpf_tc_hook_create(&hook);

    return error ? error : bpf_tc_attach(&hook, &filter);
}

/* Runs a program again and again on one frame, which it must leave alone. */
int rig_repeat(int program, const void *frame, int size, int times, int *verdict,
               __u64 *nanoseconds)
{
    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame, .data_size_in = size, .repeat = times);
    int error = bpf_prog_test_run_opts(program, &run);

    *verdict = (int)run.retval;
    *nanoseconds = run.duration;
    return error;
}
