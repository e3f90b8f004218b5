/*
 * "metrics": the reports of "show", in Prometheus's text format. A counter's name becomes a label,
 * so a new counter needs no change here. No series is per group.
 */
#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "cbtctl/commands.h"
#include "cbtctl/table.h"

#define DROP_PREFIX "drop_"
/* Names and values by turns. */
#define LABELS(...) ((const char *const[]){__VA_ARGS__, NULL})

struct metric {
    const char *name, *help;
    const char *field;
};

static const char *text_of(const json_t *row, const char *field)
{
    const char *text = json_string_value(json_object_get(row, field));

    return text ? text : "";
}

static void declare(const struct metric *metric)
{
    printf("# HELP cbtd_%s %s\n# TYPE cbtd_%s %s\n", metric->name, metric->help, metric->name,
           strstr(metric->name, "_total") ? "counter" : "gauge");
}

/* The daemon has already escaped newlines, and all that is not UTF-8. */
static void print_label(const char *name, const char *value)
{
    printf("%s=\"", name);
    for (; *value; value++) {
        if (*value == '"' || *value == '\\')
            putchar('\\');
        putchar(*value);
    }
    putchar('"');
}

static void sample(const struct metric *metric, const char *const *labels, const json_t *value)
{
    printf("cbtd_%s", metric->name);
    for (size_t i = 0; labels[i]; i += 2) {
        putchar(i ? ',' : '{');
        print_label(labels[i], labels[i + 1]);
    }
    printf("%s %" JSON_INTEGER_FORMAT "\n", labels[0] ? "}" : "",
           json_is_true(value) ? 1 : json_integer_value(value));
}

static void print_status(const json_t *status)
{
    static const struct metric build = {"build_info", "The daemon's version.", NULL};
    static const struct metric values[] = {
        {"uptime_seconds", "Time since the daemon started.", "uptime"},
        {"max_groups", "The limit on groups in each family.", "max_groups"},
        {0},
    };

    declare(&build);
    sample(&build, LABELS("version", text_of(status, "version")), json_true());
    for (const struct metric *metric = values; metric->name; metric++) {
        declare(metric);
        sample(metric, LABELS(NULL), json_object_get(status, metric->field));
    }
}

static void print_families(const json_t *families)
{
    static const struct metric gauges[] = {
        {"groups", "Groups that this router holds state for.", "known_groups"},
        {"memberships", "Pairs of a group and an interface with members.", "memberships"},
        {0},
    };
    static const struct metric refusals = {"protocol_refusals_total",
                                           "What the protocol refused, by reason.", "protocol"};
    const char *reason;
    json_t *row, *count;
    size_t i;

    for (const struct metric *metric = gauges; metric->name; metric++) {
        declare(metric);
        json_array_foreach(families, i, row)
            sample(metric, LABELS("family", text_of(row, "family")),
                   json_object_get(row, metric->field));
    }
    declare(&refusals);
    json_array_foreach(families, i, row) {
        json_object_foreach(json_object_get(row, refusals.field), reason, count)
            sample(&refusals, LABELS("family", text_of(row, "family"), "reason", reason), count);
    }
}

static void print_bsrs(const json_t *families)
{
    static const struct metric known = {"bsr_known", "Whether a bootstrap router is known.", NULL};
    static const struct metric elected = {"bsr_elected", "Whether it is this router.", "elected"};
    json_t *row;
    size_t i;

    declare(&known);
    json_array_foreach(families, i, row)
        sample(&known, LABELS("family", text_of(row, "family")),
               json_boolean(*text_of(json_object_get(row, "bsr"), "address")));
    declare(&elected);
    json_array_foreach(families, i, row)
        sample(&elected, LABELS("family", text_of(row, "family")),
               json_object_get(json_object_get(row, "bsr"), elected.field));
}

static void print_roles(const json_t *interfaces)
{
    static const struct metric roles[] = {
        {"interface_up", "Whether cbtd routes on the interface.", "up"},
        {"interface_dr", "Whether this router is the link's designated router.", "dr"},
        {"interface_querier", "Whether this router is the link's querier.", "querier"},
        {"interface_xdp", "Whether the interface's data path is XDP rather than TC.", "xdp"},
        {0},
    };
    json_t *row;
    size_t i;

    json_array_foreach(interfaces, i, row) {
        json_object_set_new(row, "up", json_boolean(strcmp(text_of(row, "state"), "up") == 0));
        json_object_set_new(row, "xdp", json_boolean(strcmp(text_of(row, "datapath"), "xdp") == 0));
    }
    for (const struct metric *metric = roles; metric->name; metric++) {
        declare(metric);
        json_array_foreach(interfaces, i, row)
            sample(metric,
                   LABELS("interface", text_of(row, "name"), "family", text_of(row, "family")),
                   json_object_get(row, metric->field));
    }
}

static void print_border(const json_t *interfaces)
{
    static const struct metric values[] = {
        {"upstream_groups", "Groups joined on the upstream interface.", "groups"},
        {"upstream_reports_total", "IGMP or MLD reports sent there.", "reports"},
        {"upstream_version", "The IGMP or MLD version of those reports.", "version"},
        {"upstream_has_querier", "Whether a querier is heard there.", "has_querier"},
        {0},
    };
    json_t *row;
    size_t i;

    for (const struct metric *metric = values; metric->name; metric++) {
        declare(metric);
        json_array_foreach(interfaces, i, row) {
            const json_t *value = json_object_get(json_object_get(row, "upstream"), metric->field);

            if (value)
                sample(metric,
                       LABELS("interface", text_of(row, "name"), "family", text_of(row, "family")),
                       value);
        }
    }
}

static void print_cores(const json_t *cores)
{
    static const struct metric gauges[] = {
        {"core_in_use", "Whether groups of the range map to the core.", "in_use"},
        {"core_alive", "Whether a ranked core answers probes.", "alive"},
        {"core_expires_seconds", "Time until a learned core expires.", "expires"},
        {0},
    };
    json_t *row;
    size_t i;

    for (const struct metric *metric = gauges; metric->name; metric++) {
        declare(metric);
        json_array_foreach(cores, i, row) {
            if (!json_is_null(json_object_get(row, metric->field)))
                sample(metric,
                       LABELS("core", text_of(row, "core"), "range", text_of(row, "group"),
                              "origin", text_of(row, "origin")),
                       json_object_get(row, metric->field));
        }
    }
}

static void print_totals(const json_t *totals)
{
    static const struct metric drops = {"datapath_drops_total",
                                        "Packets that the data plane dropped, by reason.", NULL};
    static const struct metric actions = {"datapath_actions_total",
                                          "What the data plane did besides forwarding.", NULL};
    static const struct metric faults = {"daemon_faults_total",
                                         "Faults in the daemon's own work, by reason.", NULL};
    json_t *datapath = json_object_get(totals, "datapath"), *count;
    const char *name;

    declare(&drops);
    json_object_foreach(datapath, name, count) {
        if (strncmp(name, DROP_PREFIX, strlen(DROP_PREFIX)) == 0)
            sample(&drops, LABELS("reason", name + strlen(DROP_PREFIX)), count);
    }
    declare(&actions);
    json_object_foreach(datapath, name, count) {
        if (strncmp(name, DROP_PREFIX, strlen(DROP_PREFIX)) != 0)
            sample(&actions, LABELS("action", name), count);
    }
    declare(&faults);
    json_object_foreach(json_object_get(totals, "daemon"), name, count)
        sample(&faults, LABELS("reason", name), count);
}

static void print_traffic(const json_t *links)
{
    static const struct metric traffic[] = {
        {"interface_in_packets_total", "Packets that arrived and were sent on.", "in_packets"},
        {"interface_in_bytes_total", "Bytes that arrived and were sent on.", "in_bytes"},
        {"interface_in_xdp_packets_total", "Packets that XDP alone sent on.", "in_by_xdp"},
        {"interface_out_packets_total", "Copies sent out.", "out_packets"},
        {"interface_out_bytes_total", "Bytes sent out.", "out_bytes"},
        {0},
    };
    json_t *row;
    size_t i;

    for (const struct metric *metric = traffic; metric->name; metric++) {
        declare(metric);
        json_array_foreach(links, i, row)
            sample(metric, LABELS("interface", text_of(row, "name")),
                   json_object_get(row, metric->field));
    }
}

static void print_control(const json_t *links)
{
    static const struct metric messages[] = {
        {"control_arrived_total", "CBT messages that the data plane passed up.", "arrived"},
        {"control_received_total", "CBT messages that the protocol took.", "received"},
        {"control_sent_total", "CBT messages sent.", "sent"},
        {0},
    };
    const char *type;
    json_t *row, *count;
    size_t i;

    for (const struct metric *metric = messages; metric->name; metric++) {
        declare(metric);
        json_array_foreach(links, i, row) {
            json_t *counts = json_object_get(json_object_get(row, "control"), metric->field);

            json_object_foreach(counts, type, count)
                sample(metric, LABELS("interface", text_of(row, "name"), "type", type), count);
        }
    }
}

bool run_metrics(const struct invocation *invocation)
{
    if (invocation->json)
        errx(EXIT_USAGE, "\"metrics\" has no JSON form; use \"--json show counters\"");

    /* All is fetched first, so that a failure prints no partial set. */
    const char *path = invocation->socket_path;
    json_t *status = reply_fetch_rows(path, "show status");
    json_t *interfaces = status ? reply_fetch_rows(path, "show interfaces") : NULL;
    json_t *cores = interfaces ? reply_fetch_rows(path, "show cores") : NULL;
    json_t *counters = cores ? reply_fetch_rows(path, "show counters") : NULL;
    bool success = counters != NULL;

    if (success) {
        print_status(json_array_get(status, 0));
        print_families(json_object_get(json_array_get(status, 0), "families"));
        print_bsrs(json_object_get(json_array_get(status, 0), "families"));
        print_roles(interfaces);
        print_border(interfaces);
        print_cores(cores);
        print_totals(json_array_get(counters, 0));
        json_array_remove(counters, 0);
        print_traffic(counters);
        print_control(counters);
    }
    json_decref(status);
    json_decref(interfaces);
    json_decref(cores);
    json_decref(counters);
    return success;
}
