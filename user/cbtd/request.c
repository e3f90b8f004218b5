/* Requests are exact: abbreviations and advice on typos are the client's business. */
#include "cbtd/control.h"
#include "cbtd/control_protocol.h"
#include "cbtd/report.h"

static const struct report_type *find_type(const char *line)
{
    static const char show[] = "show ";

    if (strncmp(line, show, strlen(show)) == 0)
        return report_type_named(line + strlen(show));
    return strcmp(line, reload_report.name) == 0 ? &reload_report : NULL;
}

enum request_status request_parse(const char *bytes, size_t size, const struct report_type **type)
{
    const char *end = memchr(bytes, '\n', size < CONTROL_MAX_REQUEST ? size : CONTROL_MAX_REQUEST);
    char line[CONTROL_MAX_REQUEST] = "";

    if (!end)
        return size < CONTROL_MAX_REQUEST ? REQUEST_INCOMPLETE : REQUEST_TOO_LONG;
    size = (size_t)(end - bytes);
    memcpy(line, bytes, size);
    if (strlen(line) != size)
        return REQUEST_UNKNOWN;
    *type = find_type(line);
    return *type ? REQUEST_SHOW : REQUEST_UNKNOWN;
}
