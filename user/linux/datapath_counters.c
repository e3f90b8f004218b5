/* Reads the per-CPU counters, and adds them up. */
#include "linux/datapath_private.h"

static const struct {
    const char *name, *help;
} descriptions[] = {
#define X(NAME, name, help) {#name, help},
    CBT_COUNTERS(X)
#undef X
};

const char *datapath_counter_name(enum cbt_counter counter)
{
    return descriptions[counter].name;
}

const char *datapath_counter_help(enum cbt_counter counter)
{
    return descriptions[counter].help;
}

/* The programs would not have loaded if libbpf could not count the CPUs. */
static size_t cpu_count(void)
{
    return (size_t)libbpf_num_possible_cpus();
}

int clear_counters(int map_fd, uint32_t index, size_t size)
{
    void *zeros = calloc(cpu_count(), size);
    int error = zeros ? bpf_map_update_elem(map_fd, &index, zeros, BPF_ANY) : -ENOMEM;

    free(zeros);
    return error;
}

/* `total` is a struct of 64-bit counters. */
static int sum_counters(struct datapath *datapath, int map_fd, uint32_t index, void *total,
                        size_t size)
{
    size_t fields = size / sizeof(uint64_t), cpus = cpu_count();
    uint64_t *values = calloc(cpus, size);
    int error = values ? bpf_map_lookup_elem(map_fd, &index, values) : -ENOMEM;

    memset(total, 0, size);
    if (!error) {
        for (size_t i = fields; i < cpus * fields; i++)
            values[i % fields] += values[i];
        memcpy(total, values, size);
    }
    free(values);
    return error ? datapath_failed(datapath, error, "read counters") : 0;
}

int datapath_counters(struct datapath *datapath, uint64_t counters[CBT_COUNTER_COUNT])
{
    int error = sum_counters(datapath, MAP_FD(datapath, counters), 0, counters,
                             sizeof(struct cbt_counters));

    too_big_add_counts(datapath, counters);
    return error;
}

int counters_open(struct datapath *datapath)
{
    datapath->link_totals = datapath_map_array(datapath->bpf->maps.link_counters);
    return datapath->link_totals ? 0 : -errno;
}

void counters_close(struct datapath *datapath)
{
    if (datapath->link_totals)
        datapath_unmap_array(datapath->bpf->maps.link_counters, datapath->link_totals);
}

void clear_link_counters(struct datapath *datapath, link_id link)
{
    for (size_t cpu = 0; cpu < cpu_count(); cpu++)
        datapath->link_totals[cpu].links[link] = (struct cbt_link_counters){0};
    clear_counters(MAP_FD(datapath, link_control), link, sizeof(struct cbt_control_counters));
}

/* Returns the packets that it added. */
static uint64_t add_traffic(struct datapath_traffic *total, const volatile struct cbt_traffic *part)
{
    uint64_t packets = part->packets;

    total->packets += packets;
    total->bytes += part->bytes;
    return packets;
}

int datapath_link_counters(struct datapath *datapath, link_id link,
                           struct datapath_link_counters *counters)
{
    *counters = (struct datapath_link_counters){0};
    for (size_t cpu = 0; cpu < cpu_count(); cpu++) {
        const struct cbt_link_counters *part = &datapath->link_totals[cpu].links[link];

        counters->in_by_xdp += add_traffic(&counters->in, &part->in_by_xdp);
        add_traffic(&counters->in, &part->in_by_tc);
        add_traffic(&counters->out, &part->out);
    }
    return sum_counters(datapath, MAP_FD(datapath, link_control), link, counters->control,
                        sizeof(counters->control));
}

int datapath_group_counters(struct datapath *datapath, const struct addr *group,
                            struct datapath_traffic *traffic)
{
    uint32_t slot;

    *traffic = (struct datapath_traffic){0};
    if (!group_counter_slot(datapath, group, &slot))
        return -ENOENT;

    int block = pool_counter_block(datapath->pool, slot);

    if (block < 0)
        return 0;
    return sum_counters(datapath, block, slot % CBT_COUNTER_BLOCK_SIZE, traffic, sizeof(*traffic));
}
