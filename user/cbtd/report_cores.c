/* "show cores": the table of mappings, which is read at once, and the route to each core. */
#include "cbtd/report.h"

json_t *json_bsr(const struct router *router)
{
    struct bsr_status status = router_bsr_status(router);

    if (!status.is_known)
        return json_null();
    return json_pack("{so si sb so}", "address", json_address(&status.bsr.address), "priority",
                     status.bsr.priority, "elected", status.role == BSR_ROLE_ELECTED, "expires",
                     json_seconds(clock_now(), status.expires));
}

static json_t *json_alive(const struct mapping_row *row)
{
    return row->liveness == CORE_UNPROBED ? json_null() : json_boolean(row->liveness != CORE_DEAD);
}

static json_t *json_mapping(const struct router *router, const struct mapping_row *mapping,
                            usec_t now)
{
    bool learned = mapping->origin == ORIGIN_BOOTSTRAP, ranked = !learned && mapping->preference;
    json_t *row = json_object();

    json_object_set_new(row, "core", json_address(&mapping->core));
    json_object_set_new(row, "group", json_string(prefix_text(&mapping->groups).text));
    json_object_set_new(row, "origin", json_string(learned ? "bootstrap" : "static"));
    json_object_set_new(row, "rank", ranked ? json_count(mapping->preference) : json_null());
    json_object_set_new(row, "priority", learned ? json_count(mapping->preference) : json_null());
    json_object_set_new(row, "hash_mask_length",
                        learned ? json_count(mapping->hash_mask_length) : json_null());
    json_object_set_new(row, "alive", json_alive(mapping));
    json_object_set_new(row, "held_down", json_boolean(mapping->liveness == CORE_HELD_DOWN));
    json_object_set_new(row, "anycast", json_boolean(mapping->is_anycast));
    json_object_set_new(row, "in_use", json_boolean(mapping->in_use));
    json_object_set_new(row, "expires", json_seconds(now, mapping->expires));
    json_object_set_new(row, "bsr", learned ? json_bsr(router) : json_null());
    return row;
}

static bool list_mappings(struct report *report)
{
    usec_t now = clock_now();

    report->rows = json_array();
    for_each_instance(instance, report->daemon) {
        const struct mapping_table *table = router_mappings(instance->router);

        for (size_t i = 0; i < table->count; i++) {
            if (json_array_append_new(report->rows,
                                      json_mapping(instance->router, &table->rows[i], now)) < 0)
                return false;
        }
    }
    return true;
}

static void add_route(struct daemon *daemon, const struct addr *core, json_t *row)
{
    const char *const route_names[] = {
        [ROUTE_NONE] = obstacle_names[OBSTACLE_NO_ROUTE],
        [ROUTE_LOCAL] = "local",
        [ROUTE_VIA] = "reachable",
        [ROUTE_OTHER_INTERFACE] = obstacle_names[OBSTACLE_OTHER_INTERFACE],
        [ROUTE_OTHER_FAMILY] = obstacle_names[OBSTACLE_OTHER_FAMILY],
    };
    json_t *paths = json_array();
    struct route route;

    cores_find_route(daemon, core, &route);
    for (unsigned i = 0; i < route.path_count; i++)
        json_array_append_new(paths, json_pack("{so so}", "interface",
                                               json_link_name(daemon, route.paths[i].link),
                                               "next_hop", json_address(&route.paths[i].next_hop)));
    json_object_set_new(row, "route", json_string(route_names[route.kind]));
    json_object_set_new(row, "paths", paths);
}

/* A route costs a call to the kernel, so each waits for its row's turn. */
static enum row_status next_core(struct report *report, json_t **row)
{
    enum row_status status = report_next_prepared(report, row);
    const char *text = json_string_value(json_object_get(*row, "core"));
    struct addr core;

    if (text && addr_parse(text, &core))
        add_route(report->daemon, &core, *row);
    return status;
}

const struct report_type cores_report = {"cores", list_mappings, next_core, NULL};
