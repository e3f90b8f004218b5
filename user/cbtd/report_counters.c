/*
 * "show counters". The first row holds the totals, and each further row one interface; cbtctl
 * nests those into the first. Every counter is present, zero or not, and no name is used twice.
 *
 *   {"datapath": {"encapsulated": 0, "drop_ttl": 0, ...},
 *    "protocol": {"cbt_bad_checksum": 0, ...},
 *    "daemon": {"send_failed": 0, ...},
 *    "control": {"arrived": {"hello": 0, ...}, "received": {...}, "sent": {...}},
 *    "interfaces": [{"name": "eth0", "in_packets": 0, "in_bytes": 0, "in_by_xdp": 0,
 *                    "out_packets": 0, "out_bytes": 0, "control": {as above}}]}
 *
 * "arrived" is counted by the data plane, and "received" by the protocol.
 */
#include "cbtd/receive.h"
#include "cbtd/report.h"

static json_t *json_by_type(const uint64_t counts[CBT_TYPE_COUNT])
{
    json_t *object = json_object();

    for (enum cbt_type type = 0; type < CBT_TYPE_COUNT; type++)
        json_object_set_new(object, cbt_type_name(type), json_count(counts[type]));
    return object;
}

static json_t *json_control(const struct control_counts *counts)
{
    return json_pack("{so so so}", "arrived", json_by_type(counts->arrived), "received",
                     json_by_type(counts->received), "sent", json_by_type(counts->sent));
}

static json_t *json_datapath(struct daemon *daemon)
{
    uint64_t counters[CBT_COUNTER_COUNT];

    if (datapath_counters(daemon->datapath, counters) < 0)
        return NULL;

    json_t *object = json_object();

    for (enum cbt_counter counter = 0; counter < CBT_COUNTER_COUNT; counter++)
        json_object_set_new(object, datapath_counter_name(counter), json_count(counters[counter]));
    return object;
}

static json_t *json_protocol(struct daemon *daemon)
{
    json_t *object = json_object();

    for (enum proto_counter counter = PROTO_OK + 1; counter < PROTO_COUNTER_COUNT; counter++) {
        uint64_t sum = 0;

        for_each_instance(instance, daemon)
            sum += router_counters(instance->router)[counter];
        json_object_set_new(object, proto_counter_name(counter), json_count(sum));
    }
    return object;
}

static json_t *json_faults(struct daemon *daemon)
{
    json_t *object = json_object();

    receive_count_overruns(daemon);
#define X(NAME, name, help) \
    json_object_set_new(object, #name, json_count(daemon->faults[FAULT_##NAME]));
    FAULTS(X)
#undef X
    return object;
}

static json_t *totals_row(struct daemon *daemon)
{
    struct control_counts control = daemon->links.removed;
    struct datapath_link_counters traffic;

    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        if (daemon->links.by_id[id])
            links_count(daemon, daemon->links.by_id[id], &control, &traffic);
    }
    return json_pack("{so so so so}", "datapath", json_datapath(daemon), "protocol",
                     json_protocol(daemon), "daemon", json_faults(daemon), "control",
                     json_control(&control));
}

static json_t *interface_row(struct daemon *daemon, const struct link *link)
{
    struct control_counts control = {0};
    struct datapath_link_counters traffic;
    json_t *row = json_object();

    links_count(daemon, link, &control, &traffic);
    json_object_set_new(row, "name", json_text(link->name));
    json_object_set_new(row, "in_packets", json_count(traffic.in.packets));
    json_object_set_new(row, "in_bytes", json_count(traffic.in.bytes));
    json_object_set_new(row, "in_by_xdp", json_count(traffic.in_by_xdp));
    json_object_set_new(row, "out_packets", json_count(traffic.out.packets));
    json_object_set_new(row, "out_bytes", json_count(traffic.out.bytes));
    json_object_set_new(row, "control", json_control(&control));
    return row;
}

static bool list_links(struct report *report)
{
    if (!key_queue_init(&report->keys, CBT_MAX_LINKS, sizeof(struct interface_key),
                        compare_interface_keys))
        return false;
    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        const struct link *link = report->daemon->links.by_id[id];

        if (!link)
            continue;

        struct interface_key *key =
            (struct interface_key *)report->keys.keys + report->keys.count++;

        key->ifindex = link->ifindex;
        key->is_neighbour = link->neighbour != NULL;
        memcpy(key->name, link->name, sizeof(key->name));
    }
    return true;
}

static enum row_status next_counters(struct report *report, json_t **row)
{
    struct interface_key key;

    if (report->position == 0) {
        *row = totals_row(report->daemon);
        return ROW_READY;
    }
    if (!key_queue_pop(&report->keys, &key))
        return ROW_END;

    const struct neighbour *neighbour =
        key.is_neighbour ? neighbours_named(&report->daemon->neighbours, key.name) : NULL;
    const struct link *link =
        neighbour ? neighbour->link : links_find(&report->daemon->links, key.ifindex);

    if (!link)
        return ROW_SKIPPED;
    *row = interface_row(report->daemon, link);
    return ROW_READY;
}

const struct report_type counters_report = {"counters", list_links, next_counters, NULL};
