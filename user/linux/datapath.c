/* Loads the data plane, keeps its lease, and takes it down again. */
#include <stdio.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>
#include <xdp/libxdp.h>

#include "linux/clock.h"
#include "linux/datapath_private.h"

enum {
    /* A row for each tree, and for each of its links with members, children or a claim. */
    MEMORY_ROWS_PER_GROUP = 4,
    FEWEST_MEMORY_ROWS = 1 << 16,
    LISTENER_SCAN_TICKS = 1000 / DATAPATH_TICK_MS,
    NANOSECONDS_PER_SECOND = 1000000000,
};

int numbers_init(struct numbers *numbers, uint32_t first, uint32_t limit)
{
    *numbers = (struct numbers){calloc(limit, sizeof(uint32_t)), .next = first, .limit = limit};
    return numbers->returned ? 0 : -ENOMEM;
}

bool numbers_take(struct numbers *numbers, uint32_t *number)
{
    if (numbers->returned_count > 0)
        *number = numbers->returned[--numbers->returned_count];
    else if (numbers->next < numbers->limit)
        *number = numbers->next++;
    else
        return false;
    return true;
}

void numbers_return(struct numbers *numbers, uint32_t number)
{
    numbers->returned[numbers->returned_count++] = number;
}

unsigned datapath_hash(const struct datapath *datapath, const void *key, size_t size)
{
    uint64_t hash;

    crypto_shorthash((unsigned char *)&hash, key, size, datapath->hash_key);
    return (unsigned)hash;
}

static const char *remedy(int error)
{
    switch (-error) {
    case EPERM:
        return "; run as root, or grant CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON";
    case ENOMEM:
        return "; free some memory, or raise the service's memory limit";
    case EMFILE:
        return "; raise the limit on open files";
    case ENOSYS:
    case EINVAL:
    case EACCES:
        return "; Linux 6.1 or later is needed, with BPF and its JIT; -v shows the kernel's answer";
    default:
        return "";
    }
}

int datapath_failed(struct datapath *datapath, int error, const char *action)
{
    log_limited(&datapath->log_limit, "cannot %s: %s%s", action,
                error == -E2BIG ? "the table is full" : strerror(-error),
                error == -EINVAL ? "" : remedy(error));
    return error;
}

static size_t array_size(const struct bpf_map *map)
{
    return (size_t)bpf_map__max_entries(map) * bpf_map__value_size(map);
}

void *datapath_map_array(const struct bpf_map *map)
{
    void *entries =
        mmap(NULL, array_size(map), PROT_READ | PROT_WRITE, MAP_SHARED, bpf_map__fd(map), 0);

    return entries == MAP_FAILED ? NULL : entries;
}

void datapath_unmap_array(const struct bpf_map *map, void *entries)
{
    munmap(entries, array_size(map));
}

void store_words(void *shared, const void *value, size_t size)
{
    for (size_t i = 0; i < size / sizeof(uint32_t); i++) {
        uint32_t word;

        memcpy(&word, (const uint8_t *)value + i * sizeof(word), sizeof(word));
        __atomic_store_n((uint32_t *)shared + i, word, __ATOMIC_RELEASE);
    }
}

int datapath_call(int program_fd, const void *argument, size_t size)
{
    /* The kernel writes the argument back. */
    uint64_t copy[sizeof(struct cbt_group_change) / sizeof(uint64_t)];
    LIBBPF_OPTS(bpf_test_run_opts, run, .ctx_in = copy, .ctx_size_in = (uint32_t)size);

    if (size > sizeof(copy))
        abort();
    memcpy(copy, argument, size);

    int error = bpf_prog_test_run_opts(program_fd, &run);

    return error ?: (run.retval ? -ENOENT : 0);
}

/* The libraries also complain of what they recover from, so their words are for -v alone. */
static int log_library(const char *format, va_list arguments)
{
    char *text, *rest;

    if (!log_enabled(LOG_LEVEL_DEBUG) || vasprintf(&text, format, arguments) < 0)
        return 0;
    for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest))
        log_debug("%s", line);
    free(text);
    return 0;
}

static int log_libbpf(enum libbpf_print_level level, const char *format, va_list arguments)
{
    return level == LIBBPF_DEBUG ? 0 : log_library(format, arguments);
}

static int log_libxdp(enum libxdp_print_level level, const char *format, va_list arguments)
{
    return level == LIBXDP_DEBUG ? 0 : log_library(format, arguments);
}

/* Loading. */

/* The coarse clock advances once a jiffy. */
static uint32_t jiffies_per_second(void)
{
    struct timespec jiffy;

    if (clock_getres(CLOCK_MONOTONIC_COARSE, &jiffy) != 0)
        abort();
    return (uint32_t)((NANOSECONDS_PER_SECOND + jiffy.tv_nsec / 2) / jiffy.tv_nsec);
}

static uint32_t memory_rows(uint32_t groups)
{
    uint64_t rows = (uint64_t)groups * MEMORY_ROWS_PER_GROUP;

    return rows < FEWEST_MEMORY_ROWS ? FEWEST_MEMORY_ROWS
           : rows > INT32_MAX        ? INT32_MAX
                                     : (uint32_t)rows;
}

static int load_programs(struct cbt_bpf *bpf, uint32_t groups, uint32_t blocks)
{
    int cpus = libbpf_num_possible_cpus();

    if (cpus < 0)
        return cpus;

    int devmap = pool_create_devmap(1), block = pool_create_counter_block();
    int error = devmap < 0 ? devmap : block < 0 ? block : 0;

    error = error ?: bpf_map__set_inner_map_fd(bpf->maps.devmaps, devmap);
    error = error ?: bpf_map__set_inner_map_fd(bpf->maps.group_counters, block);
    error = error ?: bpf_map__set_max_entries(bpf->maps.group_counters, blocks);
    error = error ?: bpf_map__set_max_entries(bpf->maps.link_counters, (uint32_t)cpus);
    error = error ?: bpf_map__set_max_entries(bpf->maps.memory, memory_rows(groups));
    bpf->bss->state.network_namespace = network_namespace_cookie();
    bpf->bss->state.layout_version = CBT_LAYOUT_VERSION;
    bpf->bss->state.jiffies_per_second = jiffies_per_second();
    error = error ?: cbt_bpf__load(bpf);
    if (devmap >= 0)
        close(devmap);
    if (block >= 0)
        close(block);
    return error;
}

static int load(struct datapath *datapath, const struct datapath_options *options)
{
    size_t groups = options->max_groups ?: CBT_DEFAULT_MAX_GROUPS;
    uint32_t slots = 0;

    if (groups > INT32_MAX / FAMILY_COUNT)
        return -E2BIG;
    for (enum family family = 0; family < FAMILY_COUNT; family++)
        slots += options->skips_family[family] ? 0 : (uint32_t)groups + CBT_MAX_LISTENED_GROUPS;

    uint32_t blocks = slots / CBT_COUNTER_BLOCK_SIZE + 1;

    if (sodium_init() < 0)
        return -EIO;
    crypto_shorthash_keygen(datapath->hash_key);
    datapath->bpf = cbt_bpf__open();
    if (!datapath->bpf)
        return -errno;

    int error = families_prepare(datapath->bpf, options->skips_family, (uint32_t)groups)
                    ?: load_programs(datapath->bpf, (uint32_t)groups, blocks);

    if (error)
        return error;
    families_open(datapath);
    error = groups_open(datapath, slots);
    error = error ?: too_big_open(datapath);
    error = error ?: counters_open(datapath);
    error = error ?: sets_open(datapath);
    return error
               ?: pool_open(MAP_FD(datapath, devmaps), MAP_FD(datapath, group_counters), blocks,
                            &datapath->pool);
}

struct cbt_bpf *datapath_open_copy(const struct datapath *datapath)
{
    struct cbt_bpf *copy = cbt_bpf__open();
    struct bpf_map *map, *running = NULL;

    if (!copy)
        return NULL;
    families_skip_code(copy, (const bool *)datapath->bpf->rodata->skips_family);
    bpf_object__for_each_map(map, copy->obj) {
        running = bpf_object__next_map(datapath->bpf->obj, running);

        int error = bpf_map__reuse_fd(map, bpf_map__fd(running));

        if (error) {
            cbt_bpf__destroy(copy);
            errno = -error;
            return NULL;
        }
    }
    return copy;
}

int datapath_open(const struct datapath_options *options, struct datapath **result)
{
    struct datapath *datapath = calloc(1, sizeof(*datapath));

    libbpf_set_print(log_libbpf);
    libxdp_set_print(log_libxdp);

    /* First, since a predecessor's lease is running out. */
    int error = datapath && options->pin_dir ? pins_open(datapath, options) : 0;

    if (error) {
        free(datapath);
        return error;
    }
    error = datapath ? load(datapath, options) : -ENOMEM;

    if (error)
        log_error("cannot load the BPF data plane: %s%s", strerror(-error), remedy(error));
    else if (datapath->pin_dir && !datapath->predecessor)
        error = pins_publish(datapath);
    if (error) {
        datapath_close(datapath);
        return error;
    }
    datapath_refresh_listeners(datapath);
    *result = datapath;
    return 0;
}

static int unpin_task(void *context, unsigned unused)
{
    struct datapath *datapath = context;

    (void)unused;
    pins_remove(datapath->pin_dir);
    return rmdir(datapath->pin_dir);
}

void datapath_prepare_drop(struct datapath *datapath)
{
    pool_pause(datapath->pool);
    allow_xdp_tasks(datapath);
    if (datapath->pin_dir)
        privileged_allow(unpin_task, datapath);
}

int datapath_finish_drop(struct datapath *datapath)
{
    int error = pool_resume(datapath->pool);

    return error ? datapath_failed(datapath, error, "start a thread") : 0;
}

static void release(struct datapath *datapath, bool keep_forwarding)
{
    if (!datapath)
        return;
    for (link_id link = 0; link < CBT_MAX_LINKS; link++) {
        if (keep_forwarding)
            link_release(datapath, link);
        else
            datapath_remove_link(datapath, link);
    }
    if (datapath->pin_dir && !keep_forwarding)
        privileged_call(unpin_task, datapath, 0);
    pool_close(datapath->pool);
    groups_close(datapath);
    sets_close(datapath);
    counters_close(datapath);
    too_big_close(datapath);
    tunnels_close(datapath);
    cbt_bpf__destroy(datapath->bpf);
    families_close(datapath);
    pins_close(datapath);
    free(datapath);
}

void datapath_close(struct datapath *datapath)
{
    release(datapath, datapath && datapath->predecessor);
}

void datapath_leave(struct datapath *datapath)
{
    release(datapath, true);
}

int renew_lease(int program_fd, const struct cbt_state *state, unsigned milliseconds)
{
    struct cbt_renewal renewal = {
        .jiffies = ((uint64_t)milliseconds * state->jiffies_per_second + 999) / 1000,
        .ends_at_microsecond = clock_now() + milliseconds * MILLISECOND,
    };

    return datapath_call(program_fd, &renewal, sizeof(renewal));
}

int datapath_renew_lease(struct datapath *datapath, unsigned milliseconds)
{
    int error = renew_lease(PROGRAM_FD(datapath, cbt_renew_lease), &datapath->bpf->bss->state,
                            milliseconds);

    if (datapath->predecessor)
        predecessor_renew(datapath->predecessor, milliseconds);
    return error ? datapath_failed(datapath, error, "renew the data plane's lease") : 0;
}

void datapath_tick(struct datapath *datapath)
{
    int error = pool_take_error(datapath->pool);

    if (error)
        datapath_failed(datapath, error, "prepare maps for more groups");
    sets_tick(datapath);
    tunnels_forget_mtus(datapath, clock_now());
    if (++datapath->ticks % LISTENER_SCAN_TICKS == 0)
        datapath_refresh_listeners(datapath);
}
