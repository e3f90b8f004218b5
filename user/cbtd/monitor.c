/*
 * Events are queued, and written only from the loop. A client whose queue is full misses events
 * until it has read the queue to its end, and is then told how many. Monitors have a limit of their
 * own, so they never keep other commands out.
 */
#include "cbtd/monitor.h"

#include <errno.h>
#include <event2/buffer.h>
#include <stdarg.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "cbtd/report.h"

enum {
    MAX_MONITORS = 16,
    MAX_QUEUED_BYTES = 256 << 10,
    TEXT_SIZE = 512,
};

struct monitor {
    struct daemon *daemon;
    int fd;
    struct event *readable, *writable;
    struct evbuffer *queue;
    uint64_t missed;
    struct monitor *prev, *next;
};

static json_t *json_now(void)
{
    struct timespec now;
    struct tm utc;
    char seconds[32];

    clock_gettime(CLOCK_REALTIME, &now);
    strftime(seconds, sizeof(seconds), "%FT%T", gmtime_r(&now.tv_sec, &utc));
    return json_sprintf("%s.%03ldZ", seconds, now.tv_nsec / 1000000);
}

static json_t *json_event(const struct monitor_event *event)
{
    return json_pack("{so ss ss? so so so ss? so}", "time", json_now(), "event", event->name,
                     "family", event->family, "interface", json_text(event->interface), "group",
                     event->group ? json_address(event->group) : json_null(), "peer",
                     event->peer ? json_address(event->peer) : json_null(), "counter",
                     event->counter, "text", json_text(event->text));
}

/* Releases the row. NULL without memory. */
static char *line_of(json_t *row)
{
    char *line = json_dumps(row, JSON_COMPACT);

    json_decref(row);
    return line;
}

static bool enqueue(struct monitor *monitor, const char *line)
{
    event_add(monitor->writable, NULL);
    return line && evbuffer_get_length(monitor->queue) + strlen(line) < MAX_QUEUED_BYTES &&
           evbuffer_add_printf(monitor->queue, "%s\n", line) >= 0;
}

static void confess_missed(struct monitor *monitor)
{
    char text[TEXT_SIZE];

    snprintf(text, sizeof(text), "missed %llu events that came faster than they were read",
             (unsigned long long)monitor->missed);

    json_t *row = json_event(&(struct monitor_event){.name = "missed", .text = text});

    json_object_set_new(row, "count", json_count(monitor->missed));

    char *line = line_of(row);

    if (enqueue(monitor, line))
        monitor->missed = 0;
    free(line);
}

static void release(struct monitor *monitor)
{
    if (monitor->readable)
        event_free(monitor->readable);
    if (monitor->writable)
        event_free(monitor->writable);
    if (monitor->queue)
        evbuffer_free(monitor->queue);
    free(monitor);
}

static void drop(struct monitor *monitor)
{
    int fd = monitor->fd;

    DL_DELETE(monitor->daemon->monitors, monitor);
    release(monitor);
    close(fd);
}

static void on_writable(evutil_socket_t fd, short what, void *context)
{
    struct monitor *monitor = context;

    (void)what;
    if (evbuffer_get_length(monitor->queue) && evbuffer_write(monitor->queue, fd) < 0 &&
        errno != EAGAIN && errno != EINTR)
        drop(monitor);
    else if (evbuffer_get_length(monitor->queue))
        event_add(monitor->writable, NULL);
    else if (monitor->missed)
        confess_missed(monitor);
}

/* A monitor has nothing more to say, so it has hung up. */
static void on_readable(evutil_socket_t fd, short what, void *context)
{
    (void)fd, (void)what;
    drop(context);
}

const char *monitor_add(struct daemon *daemon, int fd)
{
    static const char no_memory[] = "cbtd is out of memory";
    struct monitor *monitor;
    unsigned count;

    DL_COUNT(daemon->monitors, monitor, count);
    if (count >= MAX_MONITORS) {
        daemon_refuse(daemon, FAULT_CLIENT_REFUSED, 1, "turned a monitor away, with %u connected",
                      count);
        return "cbtd has too many monitors; end one of them";
    }
    monitor = malloc(sizeof(*monitor));
    if (!monitor)
        return no_memory;
    *monitor = (struct monitor){
        .daemon = daemon,
        .fd = fd,
        .readable = event_new(daemon->base, fd, EV_READ, on_readable, monitor),
        .writable = event_new(daemon->base, fd, EV_WRITE, on_writable, monitor),
        .queue = evbuffer_new(),
    };

    char *greeting = line_of(json_event(
        &(struct monitor_event){.name = "listening", .text = "listening to cbtd " CBTD_VERSION}));
    bool ready = monitor->readable && monitor->writable && monitor->queue &&
                 event_add(monitor->readable, NULL) == 0 && enqueue(monitor, greeting);

    free(greeting);
    if (!ready) {
        release(monitor);
        return no_memory;
    }
    DL_APPEND(daemon->monitors, monitor);
    return NULL;
}

void monitor_close_all(struct daemon *daemon)
{
    struct monitor *monitor, *next;

    DL_FOREACH_SAFE(daemon->monitors, monitor, next) {
        evbuffer_write(monitor->queue, monitor->fd);
        drop(monitor);
    }
}

void monitor_publish(struct daemon *daemon, const struct monitor_event *event)
{
    char *line = NULL;

    for (struct monitor *monitor = daemon->monitors; monitor; monitor = monitor->next) {
        if (!monitor->missed && !line)
            line = line_of(json_event(event));
        if (monitor->missed || !enqueue(monitor, line))
            monitor->missed++;
    }
    free(line);
}

void monitor_log(struct daemon *daemon, enum log_level level, struct monitor_event event,
                 const char *format, ...)
{
    char text[TEXT_SIZE];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    log_line(level, "%s", text);
    event.text = text;
    monitor_publish(daemon, &event);
}
