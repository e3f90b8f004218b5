/* The clients of "monitor", which are sent each event as a line of JSON. */
#ifndef CBTD_MONITOR_H
#define CBTD_MONITOR_H

#include "linux/log.h"
#include "proto/addr.h"

struct daemon;

/* Scripts rely on the names. What does not apply is NULL. */
struct monitor_event {
    const char *name;
    const char *family, *interface;
    const struct addr *group, *peer;
    const char *counter; /* the one that a refusal was counted under */
    const char *text;
};

/* Takes the descriptor over and returns NULL, or returns why not. */
const char *monitor_add(struct daemon *daemon, int fd);
void monitor_close_all(struct daemon *daemon);
void monitor_publish(struct daemon *daemon, const struct monitor_event *event);
/* Logs a line and publishes it as an event, for which `event` needs no text. */
PRINTF_LIKE(4)
void monitor_log(struct daemon *daemon, enum log_level level, struct monitor_event event,
                 const char *format, ...);

#endif
