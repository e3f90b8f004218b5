/* The list of reports, the values that they share, and the two smallest. */
#include "cbtd/report.h"

#include <limits.h>

#include "cbtd/instance.h"
#include "linux/text.h"

const struct report_type *report_type_named(const char *name)
{
    static const struct report_type *const types[] = {
        &interfaces_report, &groups_report, &members_report, &cores_report,
        &counters_report,   &config_report, &status_report,  NULL,
    };
    const struct report_type *const *type = types;

    while (*type && strcmp((*type)->name, name) != 0)
        type++;
    return *type;
}

bool report_begin(struct report *report, struct daemon *daemon, const struct request *request)
{
    const struct report_type *type = request->type;

    *report = (struct report){
        .type = type, .daemon = daemon, .question = request->question, .reloads = daemon->reloads};
    return !type->list_keys || type->list_keys(report);
}

enum row_status report_next(struct report *report, json_t **row)
{
    if (report->type->list_slice && report->slices_listed < TABLE_SLICES) {
        report->type->list_slice(report, report->slices_listed++);
        *row = NULL;
        return report->keys.incomplete ? ROW_READY : ROW_SKIPPED;
    }
    if (!key_queue_prepare(&report->keys))
        return ROW_SKIPPED;

    enum row_status status = report->type->next_row(report, row);

    report->position++;
    return status;
}

enum row_status report_next_prepared(struct report *report, json_t **row)
{
    *row = json_incref(json_array_get(report->rows, report->position));
    return *row ? ROW_READY : ROW_END;
}

bool report_is_outdated(struct report *report)
{
    if (report->reloads != report->daemon->reloads)
        report->failure = "the configuration was reloaded meanwhile; ask again";
    return report->failure != NULL;
}

void report_end(struct report *report)
{
    json_decref(report->rows);
    report->rows = NULL;
    key_queue_free(&report->keys);
    report->type = NULL;
}

json_t *json_text(const char *text)
{
    char escaped[TEXT_ESCAPED_SIZE(PATH_MAX)];

    return text ? json_string(text_escape(text, escaped, sizeof(escaped))) : json_null();
}

json_t *json_address(const struct addr *addr)
{
    return addr_is_any(addr) ? json_null() : json_string(addr_text(addr).text);
}

json_t *json_count(uint64_t count)
{
    return json_integer((json_int_t)(count & INT64_MAX));
}

json_t *json_seconds(usec_t from, usec_t to)
{
    return to == NEVER ? json_null() : json_count(to > from ? (to - from) / SECOND : 0);
}

json_t *json_link_name(const struct daemon *daemon, link_id link)
{
    return json_text(
        link == LINK_NONE || !daemon->links.by_id[link] ? NULL : daemon->links.by_id[link]->name);
}

static enum row_status next_statement(struct report *report, json_t **row)
{
    char text[CONFIG_STATEMENT_SIZE];
    struct config_place place;

    if (report_is_outdated(report) ||
        !config_statement(report->daemon->config, report->position, text, &place))
        return ROW_END;
    *row = json_pack("{so so so}", "statement", json_text(text), "file", json_text(place.file),
                     "line", place.file ? json_count(place.line) : json_null());
    return ROW_READY;
}

const struct report_type config_report = {"config", NULL, next_statement, NULL};

static json_t *json_family(const struct instance *instance)
{
    const struct router *router = instance->router;
    json_t *counters = json_object();

    for (enum proto_counter counter = PROTO_OK + 1; counter < PROTO_COUNTER_COUNT; counter++)
        json_object_set_new(counters, proto_counter_name(counter),
                            json_count(router_counters(router)[counter]));
    return json_pack("{ss so so so so}", "family", family_name(instance->family), "bsr",
                     json_bsr(router), "known_groups", json_count(router_group_count(router)),
                     "memberships", json_count(membership_count(router_membership(router))),
                     "protocol", counters);
}

static enum row_status next_status(struct report *report, json_t **row)
{
    struct daemon *daemon = report->daemon;
    size_t groups = 0, memberships = 0;

    if (report->position > 0)
        return ROW_END;

    json_t *families = json_array();

    for_each_instance(instance, daemon) {
        if (instance_is_shown(instance))
            json_array_append_new(families, json_family(instance));
        groups += router_group_count(instance->router);
        memberships += membership_count(router_membership(instance->router));
    }
    *row = json_object();
    json_object_set_new(*row, "version", json_string(CBTD_VERSION));
    json_object_set_new(*row, "uptime", json_seconds(daemon->started, clock_now()));
    json_object_set_new(*row, "known_groups", json_count(groups));
    json_object_set_new(*row, "max_groups", json_count(daemon->config->max_groups));
    json_object_set_new(*row, "memberships", json_count(memberships));
    json_object_set_new(*row, "families", families);
    return ROW_READY;
}

const struct report_type status_report = {"status", NULL, next_status, NULL};
