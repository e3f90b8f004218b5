/* "show counters". People get only the counters that have moved, each with its meaning. */
#include <ctype.h>
#include <string.h>

#include "cbt_counters.h"
#include "cbtctl/table.h"
#include "cbtctl/views.h"
#include "linux/faults.h"
#include "proto/counters.h"

static void write_meaning(FILE *cell, const json_t *value, const json_t *row)
{
    static const char *const meanings[][2] = {
#define X(NAME, name, help) {#name, help},
        CBT_COUNTERS(X) PROTO_COUNTERS(X) FAULTS(X)
#undef X
    };

    (void)row;
    for (size_t i = 0; i < sizeof(meanings) / sizeof(meanings[0]); i++) {
        const char *meaning = meanings[i][1];

        if (strcmp(meanings[i][0], json_string_value(value)) == 0)
            fprintf(cell, "%c%s", toupper((unsigned char)meaning[0]), meaning + 1);
    }
}

static void add_and_release(struct table *table, json_t *row)
{
    table_add(table, must(row));
    json_decref(row);
}

static void draw_traffic(struct reply *reply)
{
    static const struct column columns[] = {
        {"INTERFACE", "name", write_plain, false},
        {"IN-PACKETS", "in_packets", write_plain, true},
        {"BY-XDP", "in_by_xdp", write_plain, true},
        {"IN-BYTES", "in_bytes", write_bytes, true},
        {"OUT-PACKETS", "out_packets", write_plain, true},
        {"OUT-BYTES", "out_bytes", write_bytes, true},
        {0},
    };

    table_draw_reply(reply, columns, "No interface is in use.");
}

static void draw_control(json_t *control)
{
    static const struct column columns[] = {
        {"MESSAGE", "type", write_plain, false},
        {"ARRIVED", "arrived", write_plain, true},
        {"RECEIVED", "received", write_plain, true},
        {"SENT", "sent", write_plain, true},
        {0},
    };
    json_t *arrived = json_object_get(control, "arrived");
    json_t *received = json_object_get(control, "received"), *sent;
    struct table table = table_new(columns);
    const char *type;

    json_object_foreach(json_object_get(control, "sent"), type, sent)
        add_and_release(&table, json_pack("{ss sO? sO? sO}", "type", type, "arrived",
                                          json_object_get(arrived, type), "received",
                                          json_object_get(received, type), "sent", sent));
    table_finish(&table, "No control message was counted.");
}

static void draw_reasons(json_t *totals)
{
    static const char *const parts[] = {"datapath", "protocol", "daemon"};
    static const struct column columns[] = {
        {"PART", "part", write_plain, false},
        {"COUNTER", "name", write_plain, false},
        {"COUNT", "count", write_plain, true},
        {"MEANING", "name", write_meaning, false},
        {0},
    };
    struct table table = table_new(columns);
    const char *name;
    json_t *count;

    for (size_t i = 0; i < sizeof(parts) / sizeof(parts[0]); i++) {
        json_object_foreach(json_object_get(totals, parts[i]), name, count) {
            if (json_integer_value(count) != 0)
                add_and_release(&table, json_pack("{ss ss sO}", "part", parts[i], "name", name,
                                                  "count", count));
        }
    }
    table_finish(&table, "Nothing has been dropped, refused or tunnelled.");
}

void draw_counters(struct reply *reply)
{
    json_t *totals = reply_next(reply);

    draw_traffic(reply);
    putchar('\n');
    draw_control(json_object_get(totals, "control"));
    putchar('\n');
    draw_reasons(totals);
    json_decref(totals);
}

void print_counters(struct reply *reply)
{
    json_t *totals = reply_next(reply), *interfaces = must(json_array());

    for (json_t *row; (row = reply_next(reply));)
        json_array_append_new(interfaces, row);
    json_object_set_new(totals, "interfaces", interfaces);
    json_dumpf(totals, stdout, JSON_INDENT(2));
    json_decref(totals);
}
