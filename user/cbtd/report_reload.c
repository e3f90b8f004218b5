/* "reload": a row for each error. The rows are copies, as the configuration may not outlive them.
 */
#include "cbtd/reload.h"
#include "cbtd/report.h"

enum {
    MAX_ERRORS_SHOWN = 1000
};

static void add_error(void *context, struct config_place place, const char *message)
{
    json_t *rows = context;

    if (json_array_size(rows) < MAX_ERRORS_SHOWN)
        json_array_append_new(rows, json_pack("{so so so}", "file", json_text(place.file), "line",
                                              place.line ? json_count(place.line) : json_null(),
                                              "message", json_text(message)));
}

static bool reload(struct report *report)
{
    struct config_errors errors = {.report = add_error, .context = report->rows = json_array()};

    if (!report->rows)
        return false;
    if (!daemon_reload(report->daemon, &errors))
        report->failure = "not reloaded; the old configuration is still in force";
    return true;
}

const struct report_type reload_report = {"reload", reload, report_next_prepared, NULL};
