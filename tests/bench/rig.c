/*
 * The timed loop, and the libbpf calls that take structures. rig.py loads this as a library.
 *
 * On veths a packet's whole journey runs in softirqs before send() returns, so the sending thread's
 * CPU time holds generator, forwarder and sinks. A disturbed burst is waited for and counted, but
 * left out of the timing: a timer tick adds work that is not the packets', and a switch of thread
 * can hide work that is, which ksoftirqd then does.
 */
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "rig.h"

#define NAP_MICROSECONDS 200
#define MAX_NAPS 5000
#define NEGLIGIBLE_PART 200

struct moment {
    __u64 last_tick, switches, wall, cpu;
};

static __u64 read_clock(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

static struct moment now(void)
{
    struct moment moment;
    struct rusage usage;

    moment.last_tick = read_clock(CLOCK_MONOTONIC_COARSE);
    getrusage(RUSAGE_THREAD, &usage);
    moment.switches = usage.ru_nvcsw + usage.ru_nivcsw;
    moment.wall = read_clock(CLOCK_MONOTONIC);
    moment.cpu = read_clock(CLOCK_THREAD_CPUTIME_ID);
    return moment;
}

/* After a long burst ksoftirqd is woken, even if it then finds nothing to do. */
static bool was_disturbed(const struct moment *start, const struct moment *end)
{
    __u64 own = end->cpu - start->cpu;

    return end->last_tick != start->last_tick ||
           (end->switches != start->switches &&
            end->wall - start->wall > own + own / NEGLIGIBLE_PART);
}

static void wait_for_tick(void)
{
    __u64 last = read_clock(CLOCK_MONOTONIC_COARSE);

    while (read_clock(CLOCK_MONOTONIC_COARSE) == last)
        usleep(NAP_MICROSECONDS);
}

static __u64 arrivals(const volatile struct rig_shared *shared)
{
    __u64 sum = 0;

    for (int device = 0; device < RIG_DEVICES; device++)
        sum += shared->arrived[device];
    return sum;
}

/*
 * Sets each undisturbed burst's nanoseconds. A paced burst starts just after a tick, so that a long
 * one can end before the next. Stops at one that stays incomplete. Returns 0, or a negative errno.
 */
int rig_send(int sock, const void *frame, int size, int bursts, int outputs, bool is_paced,
             const struct rig_shared *shared, __u64 *nanoseconds)
{
    __u64 expected = arrivals(shared);

    for (int burst = 0; burst < bursts; burst++) {
        if (is_paced)
            wait_for_tick();

        struct moment start = now();

        if (send(sock, frame, size, 0) < 0)
            return -errno;

        struct moment end = now();

        expected += (__u64)RIG_BURST * outputs;
        if (arrivals(shared) >= expected && !was_disturbed(&start, &end))
            nanoseconds[burst] = end.cpu - start.cpu;
        for (int naps = 0; arrivals(shared) < expected; naps++) {
            if (naps == MAX_NAPS)
                return 0;
            usleep(NAP_MICROSECONDS);
        }
    }
    return 0;
}

int rig_attach_tc(int ifindex, int program)
{
    LIBBPF_OPTS(bpf_tc_hook, hook, .ifindex = ifindex, .attach_point = BPF_TC_INGRESS);
    LIBBPF_OPTS(bpf_tc_opts, filter, .prog_fd = program);
    int error = bpf_tc_hook_create(&hook);

    return error ? error : bpf_tc_attach(&hook, &filter);
}

int rig_attach_egress(int ifindex, int program, int priority, int handle)
{
    LIBBPF_OPTS(bpf_tc_hook, hook, .ifindex = ifindex, .attach_point = BPF_TC_EGRESS);
    LIBBPF_OPTS(bpf_tc_opts, filter, .prog_fd = program, .priority = priority, .handle = handle);

    return bpf_tc_attach(&hook, &filter);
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
