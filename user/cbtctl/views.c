/* The reports that are one table each, and the overview that is made of them. */
#include "cbtctl/views.h"

#include <string.h>

#include "cbtctl/table.h"
#include "cbtd/control_protocol.h"

enum {
    OVERVIEW_MAX_GROUPS = 50
};

static bool is_true(const json_t *row, const char *field)
{
    return json_is_true(json_object_get(row, field));
}

/* The daemon's word for a route or an obstacle, as a phrase. */
static void write_phrase(FILE *cell, const json_t *value, const json_t *row)
{
    static const char *const phrases[][2] = {
        {"local", "this router"},
        {"no-core", "no core is configured"},
        {"no-route", "no route to the core"},
        {"route-not-cbt", "the route leaves by an interface without CBT"},
        {"next-hop-of-other-family", "the next hop is of the other IP version"},
        {"unanswered", "no answer"},
        {"boundary", "the way to the core crosses a boundary"},
    };

    for (size_t i = 0; i < sizeof(phrases) / sizeof(phrases[0]) && json_is_string(value); i++) {
        if (strcmp(json_string_value(value), phrases[i][0]) == 0) {
            fputs(phrases[i][1], cell);
            return;
        }
    }
    write_plain(cell, value, row);
}

static void write_remark(FILE *cell, const json_t *remark, const json_t *row)
{
    if (!json_is_string(remark))
        return;
    fputs(" (", cell);
    write_phrase(cell, remark, row);
    fputc(')', cell);
}

static void write_dr(FILE *cell, const json_t *value, const json_t *row)
{
    if (is_true(row, "dr"))
        fputs("this router", cell);
    else if (is_true(row, "electing") && !json_is_string(value))
        fputs("electing", cell);
    else
        write_plain(cell, value, row);
}

static void write_querier(FILE *cell, const json_t *value, const json_t *row)
{
    if (is_true(row, "querier"))
        fputs("this router", cell);
    else
        write_plain(cell, value, row);
}

static void write_datapath(FILE *cell, const json_t *value, const json_t *row)
{
    write_plain(cell, value, row);
    write_remark(cell, json_object_get(row, "datapath_reason"), row);
}

static void write_kind(FILE *cell, const json_t *value, const json_t *row)
{
    const json_t *upstream = json_object_get(row, "upstream");

    if (json_is_object(upstream)) {
        fprintf(cell, "upstream (%" JSON_INTEGER_FORMAT " joined)",
                json_integer_value(json_object_get(upstream, "groups")));
        return;
    }
    write_plain(cell, value, row);
    write_remark(cell, json_object_get(row, "encap"), row);
    if (json_is_string(json_object_get(row, "carrier"))) {
        fputs(" on ", cell);
        write_plain(cell, json_object_get(row, "carrier"), row);
    }
}

static void write_group_state(FILE *cell, const json_t *value, const json_t *row)
{
    write_plain(cell, value, row);
    write_remark(cell, json_object_get(row, "obstacle"), row);
}

static void write_parent(FILE *cell, const json_t *value, const json_t *row)
{
    if (json_is_string(json_object_get(row, "upstream"))) {
        fputs("(core) upstream ", cell);
        write_plain(cell, json_object_get(row, "upstream"), row);
        return;
    }
    if (is_true(row, "is_core"))
        fputs("(core)", cell);
    write_plain(cell, value, row);
    if (!json_equal(value, json_object_get(row, "parent_address")))
        write_remark(cell, json_object_get(row, "parent_address"), row);
}

static void write_groups(FILE *cell, const json_t *value, const json_t *row)
{
    write_plain(cell, value, row);
    if (is_true(row, "anycast"))
        fputs(" (anycast)", cell);
}

static void write_children(FILE *cell, const json_t *value, const json_t *row)
{
    const json_t *output = json_object_get(row, "anycast_output");

    write_plain(cell, value, row);
    if (!json_is_string(output))
        return;
    fputs(" (anycast to ", cell);
    write_plain(cell, output, row);
    fputc(')', cell);
}

static void write_learned(FILE *cell, const json_t *value, const json_t *row)
{
    const char *group = json_string_value(json_object_get(row, "group"));

    if (is_true(row, "static"))
        fputs("static", cell);
    else
        fprintf(cell, "%sv%" JSON_INTEGER_FORMAT, group && strchr(group, ':') ? "MLD" : "IGMP",
                json_integer_value(value));
}

static void write_route(FILE *cell, const json_t *value, const json_t *row)
{
    const json_t *paths = json_object_get(row, "paths");

    if (json_array_size(paths) == 0)
        write_phrase(cell, value, row);
    for (size_t i = 0; i < json_array_size(paths); i++) {
        const json_t *path = json_array_get(paths, i);

        fputs(i ? ", " : "", cell);
        write_plain(cell, json_object_get(path, "interface"), path);
        if (!json_equal(json_object_get(path, "interface"), json_object_get(path, "next_hop")))
            write_remark(cell, json_object_get(path, "next_hop"), path);
    }
}

static void write_core_state(FILE *cell, const json_t *in_use, const json_t *row)
{
    fputs(json_is_true(in_use) ? "in use" : "standby", cell);
    if (is_true(row, "held_down"))
        fputs(" (held down)", cell);
    else if (json_is_boolean(json_object_get(row, "alive")))
        fputs(is_true(row, "alive") ? " (alive)" : " (no answer)", cell);
}

void draw_interfaces(struct reply *reply)
{
    static const struct column columns[] = {
        {"INTERFACE", "name", write_plain, false},
        {"FAMILY", "family", write_plain, false},
        {"STATE", "state", write_plain, false},
        {"AGE", "age", write_age, true},
        {"ADDRESS", "address", write_plain, false},
        {"LINK", "kind", write_kind, false},
        {"DR", "dr_address", write_dr, false},
        {"QUERIER", "querier_address", write_querier, false},
        {"DATAPATH", "datapath", write_datapath, false},
        {0},
    };

    table_draw_reply(reply, columns, "No interface matches the configuration.");
}

void draw_groups(struct reply *reply)
{
    static const struct column columns[] = {
        {"GROUP", "group", write_plain, false},
        {"CORE", "core", write_plain, false},
        {"STATE", "state", write_group_state, false},
        {"AGE", "age", write_age, true},
        {"PACKETS", "packets", write_plain, true},
        {"BYTES", "bytes", write_bytes, true},
        {"PARENT", "parent", write_parent, false},
        {"CHILDREN", "children", write_children, false},
        {0},
    };

    table_draw_reply(reply, columns, "This router is on no group's tree.");
}

void draw_members(struct reply *reply)
{
    static const struct column columns[] = {
        {"GROUP", "group", write_plain, false},
        {"INTERFACE", "interface", write_plain, false},
        {"LEARNED", "version", write_learned, false},
        {"REPORTER", "reporter", write_plain, false},
        {"AGE", "age", write_age, true},
        {"EXPIRES", "expires", write_age, true},
        {0},
    };

    table_draw_reply(reply, columns, "No group has members here.");
}

static void draw_bsr(const json_t *bsr)
{
    const char *address = json_string_value(json_object_get(bsr, "address"));

    if (!address)
        return;
    printf("BSR: %s, priority %" JSON_INTEGER_FORMAT ", ", address,
           json_integer_value(json_object_get(bsr, "priority")));
    if (is_true(bsr, "elected")) {
        puts("this router");
        return;
    }
    fputs("expires in ", stdout);
    write_age(stdout, json_object_get(bsr, "expires"), bsr);
    putchar('\n');
}

static void draw_bsrs(const char *socket_path)
{
    json_t *status = reply_fetch_rows(socket_path, "show status");
    const json_t *families = json_object_get(json_array_get(status, 0), "families");

    for (size_t i = 0; i < json_array_size(families); i++)
        draw_bsr(json_object_get(json_array_get(families, i), "bsr"));
    json_decref(status);
}

void draw_cores(struct reply *reply)
{
    static const struct column columns[] = {
        {"GROUPS", "group", write_groups, false},
        {"CORE", "core", write_plain, false},
        {"ORIGIN", "origin", write_plain, false},
        {"RANK", "rank", write_plain, true},
        {"PRIORITY", "priority", write_plain, true},
        {"STATE", "in_use", write_core_state, false},
        {"EXPIRES", "expires", write_age, true},
        {"ROUTE", "route", write_route, false},
        {0},
    };

    table_draw_reply(reply, columns, "No core is configured or learned.");
    draw_bsrs(reply->socket_path);
}

/* Defaults come as comments, so that the output is a file that means the same. */
void draw_config(struct reply *reply)
{
    for (json_t *row; (row = reply_next(reply)); json_decref(row)) {
        fputs(json_is_null(json_object_get(row, "file")) ? "# default: " : "", stdout);
        write_plain(stdout, json_object_get(row, "statement"), row);
        putchar('\n');
    }
}

void print_rows(struct reply *reply)
{
    const char *separator = "";

    putchar('[');
    for (const char *row; (row = reply_next_text(reply)); separator = ",")
        printf("%s\n%s", separator, row);
    fputs(*separator ? "\n]" : "]", stdout);
}

bool show_report(const char *socket_path, const char *report, view *print)
{
    char request[CONTROL_MAX_REQUEST];
    struct reply reply;

    snprintf(request, sizeof(request), "show %s", report);
    if (!reply_fetch(&reply, socket_path, request))
        return false;
    print(&reply);
    reply_free(&reply);
    return true;
}

static bool print_overview(const char *socket_path, const json_t *status)
{
    static const char *const parts[] = {"interfaces", "cores", "groups"};

    fputs("{\"status\":", stdout);
    json_dumpf(status, stdout, JSON_COMPACT);
    for (size_t i = 0; i < sizeof(parts) / sizeof(parts[0]); i++) {
        printf(",\n\"%s\":", parts[i]);
        if (!show_report(socket_path, parts[i], print_rows))
            return false;
    }
    puts("}");
    return true;
}

static bool draw_overview(const char *socket_path, const json_t *status)
{
    long long groups = json_integer_value(json_object_get(status, "known_groups"));

    fputs("cbtd ", stdout);
    write_plain(stdout, json_object_get(status, "version"), status);
    fputs(", up ", stdout);
    write_age(stdout, json_object_get(status, "uptime"), status);
    fputs("\n\n", stdout);
    if (!show_report(socket_path, "interfaces", draw_interfaces))
        return false;
    putchar('\n');
    if (!show_report(socket_path, "cores", draw_cores))
        return false;
    putchar('\n');
    if (groups <= OVERVIEW_MAX_GROUPS)
        return show_report(socket_path, "groups", draw_groups);
    printf("%lld groups are known; \"cbtctl show groups\" lists their trees.\n", groups);
    return true;
}

bool show_overview(const char *socket_path, bool json)
{
    struct reply reply;

    if (!reply_fetch(&reply, socket_path, "show status"))
        return false;

    json_t *status = reply_next(&reply);
    bool success = (json ? print_overview : draw_overview)(socket_path, status);

    json_decref(status);
    reply_free(&reply);
    return success;
}
