/*
 * A reply is made one chunk at a time, and only when the client has taken the last one. A slow
 * client therefore costs a chunk and its report's keys, and a long report shares the loop.
 */
#include "cbtd/control.h"

#include <errno.h>
#include <event2/buffer.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "cbtd/control_protocol.h"
#include "cbtd/monitor.h"
#include "cbtd/report.h"
#include "linux/privileged.h"

#define CLIENT_PATIENCE (30 * SECOND)
#define ACCEPT_PAUSE SECOND

enum {
    MAX_CLIENTS = 32,
    CHUNK_SIZE = 16384,
};

struct client {
    struct control *control;
    int fd;
    struct event *event;
    char request[CONTROL_MAX_REQUEST];
    size_t request_size;
    struct report report; /* its type is NULL unless more rows are to come */
    struct evbuffer *output;
    struct client *prev, *next;
};

struct control {
    struct daemon *daemon;
    struct sockaddr_un address;
    ino_t inode; /* of the socket's file once made, so that a successor's is never removed */
    int fd;
    struct event *listener, *resume;
    struct client *clients;
    unsigned client_count;
};

static void drop_client(struct client *client)
{
    DL_DELETE(client->control->clients, client);
    client->control->client_count--;
    report_end(&client->report);
    if (client->event)
        event_free(client->event);
    if (client->output)
        evbuffer_free(client->output);
    if (client->fd >= 0)
        close(client->fd);
    free(client);
}

static void on_client(evutil_socket_t fd, short what, void *context);

static bool await(struct client *client, short what)
{
    struct timeval patience = timeval_of(CLIENT_PATIENCE);

    if (client->event)
        event_free(client->event);
    client->event = event_new(client->control->daemon->base, client->fd, (short)(what | EV_PERSIST),
                              on_client, client);
    return client->event && event_add(client->event, &patience) == 0;
}

static void finish_reply(struct client *client, const char *failure)
{
    report_end(&client->report);
    evbuffer_add_printf(client->output, "%s%s\n", failure ? CONTROL_ERROR : CONTROL_OK,
                        failure ? failure : "");
}

static int add_text(const char *text, size_t size, void *output)
{
    return evbuffer_add(output, text, size);
}

static void add_row(struct client *client)
{
    json_t *row = NULL;
    enum row_status status = report_next(&client->report, &row);

    if (status == ROW_END) {
        finish_reply(client, client->report.failure);
    } else if (status == ROW_READY &&
               (!row || json_dump_callback(row, add_text, client->output, JSON_COMPACT) < 0 ||
                add_text("\n", 1, client->output) < 0)) {
        add_text("\n", 1, client->output);
        finish_reply(client, "cbtd could not gather the answer");
    }
    json_decref(row);
}

static bool hand_to_monitor(struct client *client)
{
    const char *failure = monitor_add(client->control->daemon, client->fd);

    if (failure)
        finish_reply(client, failure);
    else
        client->fd = -1;
    return !failure;
}

/* Each of these two says whether the client stays. */
static bool write_reply(struct client *client)
{
    usec_t deadline = clock_now() + TURN_BUDGET / 4;

    while (client->report.type && evbuffer_get_length(client->output) < CHUNK_SIZE) {
        add_row(client);
        if (clock_now() >= deadline)
            break;
    }
    if (evbuffer_get_length(client->output) && evbuffer_write(client->output, client->fd) < 0 &&
        errno != EAGAIN && errno != EINTR)
        return false;
    return client->report.type || evbuffer_get_length(client->output);
}

static bool read_request(struct client *client)
{
    struct request request;
    ssize_t size = read(client->fd, client->request + client->request_size,
                        sizeof(client->request) - client->request_size);

    if (size <= 0)
        return size < 0 && (errno == EAGAIN || errno == EINTR);
    client->request_size += (size_t)size;
    switch (request_parse(client->request, client->request_size, &request)) {
    case REQUEST_INCOMPLETE:
        return true;
    case REQUEST_TOO_LONG:
        finish_reply(client, "the request is too long");
        break;
    case REQUEST_UNKNOWN:
        finish_reply(client, "cbtd " CBTD_VERSION " does not know this request");
        break;
    case REQUEST_MONITOR:
        if (hand_to_monitor(client))
            return false;
        break;
    case REQUEST_SHOW:
        if (!report_begin(&client->report, client->control->daemon, &request))
            finish_reply(client, "cbtd is out of memory");
        break;
    }
    return await(client, EV_WRITE);
}

static void on_client(evutil_socket_t fd, short what, void *context)
{
    struct client *client = context;
    bool stays = false;

    (void)fd;
    if (what & EV_READ)
        stays = read_request(client);
    else if (what & EV_WRITE)
        stays = write_reply(client);
    else
        daemon_fault(client->control->daemon, FAULT_CLIENT_REFUSED,
                     "dropped a control socket client that had stalled");
    if (!stays)
        drop_client(client);
}

static void add_client(struct control *control, int fd)
{
    static const char busy[] = CONTROL_ERROR "cbtd has too many clients; try again\n";
    struct client *client = control->client_count < MAX_CLIENTS ? calloc(1, sizeof(*client)) : NULL;

    if (!client) {
        daemon_refuse(control->daemon, FAULT_CLIENT_REFUSED, 1,
                      "turned a control socket client away, with %u connected",
                      control->client_count);
        send(fd, busy, strlen(busy), 0);
        close(fd);
        return;
    }
    *client = (struct client){.control = control, .fd = fd, .output = evbuffer_new()};
    DL_APPEND(control->clients, client);
    control->client_count++;
    if (!client->output || !await(client, EV_READ))
        drop_client(client);
}

static void on_connection(evutil_socket_t listener, short what, void *context)
{
    struct control *control = context;
    struct timeval pause = timeval_of(ACCEPT_PAUSE);
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

    (void)what;
    if (fd >= 0) {
        add_client(control, fd);
    } else if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) {
        /* Out of descriptors, the socket stays readable and the loop would spin. */
        daemon_fault(control->daemon, FAULT_CLIENT_REFUSED,
                     "cannot take a control socket client: %s", strerror(errno));
        event_del(control->listener);
        evtimer_add(control->resume, &pause);
    }
}

static void on_resume(evutil_socket_t fd, short what, void *context)
{
    struct control *control = context;

    (void)fd, (void)what;
    event_add(control->listener, NULL);
}

static int new_socket(void)
{
    return socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

/* Removes the socket of a dead daemon, and nothing else. */
static bool clear_path(const struct sockaddr_un *address)
{
    const char *path = address->sun_path;
    struct stat file;

    if (lstat(path, &file) < 0)
        return true;
    if (!S_ISSOCK(file.st_mode)) {
        log_error("%s exists and is not a socket; choose another path with -s", path);
        return false;
    }

    int probe = new_socket();
    int error =
        probe < 0 || connect(probe, (const void *)address, sizeof(*address)) < 0 ? errno : 0;

    if (probe >= 0)
        close(probe);
    if (error == 0 || error == EAGAIN) {
        log_error("another daemon is already running on %s; stop it, or give this one its own -s "
                  "and --pin-dir",
                  path);
        return false;
    }
    if (error == ECONNREFUSED)
        unlink(path);
    return true;
}

static bool listen_privately(struct control *control)
{
    struct event_base *base = control->daemon->base;
    struct stat file;

    control->fd = new_socket();
    if (control->fd < 0)
        return false;

    mode_t mask = umask(S_IXUSR | S_IRWXG | S_IRWXO);
    int result = bind(control->fd, (const void *)&control->address, sizeof(control->address));

    umask(mask);
    if (result < 0 || lstat(control->address.sun_path, &file) < 0)
        return false;
    control->inode = file.st_ino;
    control->listener = event_new(base, control->fd, EV_READ | EV_PERSIST, on_connection, control);
    control->resume = evtimer_new(base, on_resume, control);
    return control->listener && control->resume && listen(control->fd, SOMAXCONN) == 0 &&
           event_add(control->listener, NULL) == 0;
}

static int remove_socket(void *context, unsigned unused)
{
    const struct control *control = context;
    struct stat file;

    (void)unused;
    if (lstat(control->address.sun_path, &file) < 0 || file.st_ino != control->inode)
        return 0;
    return unlink(control->address.sun_path);
}

struct control *control_open(struct daemon *daemon, const char *path)
{
    struct sockaddr_un address;

    if (!control_address(path, &address)) {
        log_error("\"%s\" cannot name a socket; give -s a path of 1 to %zu bytes", path,
                  sizeof(address.sun_path) - 1);
        return NULL;
    }
    if (!clear_path(&address))
        return NULL;

    struct control *control = malloc(sizeof(*control));

    if (control) {
        *control = (struct control){.daemon = daemon, .address = address, .fd = -1};
        if (listen_privately(control)) {
            privileged_allow(remove_socket, control);
            return control;
        }
    }
    log_error("cannot listen on %s: %s; give -s a path in a folder that cbtd may write to", path,
              strerror(errno));
    control_close(control);
    return NULL;
}

void control_close(struct control *control)
{
    struct client *client, *next;

    if (!control)
        return;
    DL_FOREACH_SAFE(control->clients, client, next)
        drop_client(client);
    privileged_call(remove_socket, control, 0);
    monitor_close_all(control->daemon);
    if (control->listener)
        event_free(control->listener);
    if (control->resume)
        event_free(control->resume);
    if (control->fd >= 0)
        close(control->fd);
    free(control);
}
