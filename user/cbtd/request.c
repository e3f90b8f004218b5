/* Requests are exact: abbreviations and advice on typos are the client's business. */
#include "cbtd/control.h"
#include "cbtd/control_protocol.h"
#include "cbtd/report.h"

/* "GROUP" or "GROUP INTERFACE". */
static bool parse_question(char *text, struct question *question)
{
    const char *group = strsep(&text, " ");

    if (text && !control_may_name_link(text))
        return false;
    if (text)
        memcpy(question->interface, text, strlen(text) + 1);
    return addr_parse(group, &question->group) && addr_is_multicast(&question->group);
}

static const struct report_type *find_type(char *line, struct question *question)
{
    static const char show[] = "show ", why[] = "why ";

    if (strncmp(line, why, strlen(why)) == 0)
        return parse_question(line + strlen(why), question) ? &why_report : NULL;
    if (strncmp(line, show, strlen(show)) == 0)
        return report_type_named(line + strlen(show));
    return strcmp(line, reload_report.name) == 0 ? &reload_report : NULL;
}

enum request_status request_parse(const char *bytes, size_t size, struct request *request)
{
    const char *end = memchr(bytes, '\n', size < CONTROL_MAX_REQUEST ? size : CONTROL_MAX_REQUEST);
    char line[CONTROL_MAX_REQUEST] = "";

    if (!end)
        return size < CONTROL_MAX_REQUEST ? REQUEST_INCOMPLETE : REQUEST_TOO_LONG;
    size = (size_t)(end - bytes);
    memcpy(line, bytes, size);
    if (strlen(line) != size)
        return REQUEST_UNKNOWN;
    if (strcmp(line, "monitor") == 0)
        return REQUEST_MONITOR;
    *request = (struct request){0};
    request->type = find_type(line, &request->question);
    return request->type ? REQUEST_SHOW : REQUEST_UNKNOWN;
}
