/* "monitor". It runs until it is interrupted, or until the daemon or the output goes away. */
#include <err.h>
#include <stdlib.h>
#include <sys/time.h>

#include "cbtctl/commands.h"
#include "cbtctl/table.h"
#include "cbtd/control_protocol.h"

static void draw_event(const char *line)
{
    json_t *event = reply_parse(line);

    write_plain(stdout, json_object_get(event, "time"), event);
    putchar(' ');
    write_plain(stdout, json_object_get(event, "text"), event);
    putchar('\n');
    json_decref(event);
}

bool run_monitor(const struct invocation *invocation)
{
    const char *ending = "cbtd has closed the connection; see whether it is still running";
    const struct timeval for_ever = {0};
    int fd = reply_send_request(invocation->socket_path, "monitor");
    char *line = NULL;
    size_t capacity = 0;

    if (fd < 0)
        return false;

    FILE *events = must(fdopen(fd, "r"));

    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &for_ever, sizeof(for_ever));
    for (ssize_t size; (size = getline(&line, &capacity, events)) > 0 && line[size - 1] == '\n';) {
        line[size - 1] = '\0';
        if (strncmp(line, CONTROL_ERROR, strlen(CONTROL_ERROR)) == 0) {
            ending = line + strlen(CONTROL_ERROR);
            break;
        }
        if (invocation->json)
            puts(line);
        else
            draw_event(line);
        if (fflush(stdout) != 0)
            err(EXIT_FAILURE, "cannot write the output");
    }
    warnx("%s", ending);
    free(line);
    fclose(events);
    return false;
}
