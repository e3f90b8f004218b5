#include "cbtctl/reply.h"

#include <err.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

#include "cbtd/control_protocol.h"

enum {
    PATIENCE_SECONDS = 30
};

void *must(void *allocation)
{
    if (!allocation)
        errx(EXIT_FAILURE, "out of memory");
    return allocation;
}

static const char *remedy(int error)
{
    if (error == EACCES || error == EPERM)
        return "run cbtctl as root (sudo)";
    if (error == EAGAIN)
        return "cbtd is stopped or too busy to answer";
    return "start cbtd, or name its socket with -s";
}

static int connect_to(const char *path)
{
    struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    struct sockaddr_un address;

    if (!control_address(path, &address)) {
        warnx("\"%s\" cannot name a socket; give -s a path of 1 to %zu bytes", path,
              sizeof(address.sun_path) - 1);
        return -1;
    }

    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) == 0 &&
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) == 0 &&
        connect(fd, (const void *)&address, sizeof(address)) == 0)
        return fd;
    warnx("cannot reach cbtd at %s: %s; %s", path, strerror(errno), remedy(errno));
    if (fd >= 0)
        close(fd);
    return -1;
}

/* Returns the errno that ended the reading, or 0. */
static int read_all(int fd, struct reply *reply)
{
    char chunk[1 << 16];
    size_t size;
    FILE *memory = must(open_memstream(&reply->text, &size));
    ssize_t got;

    while ((got = read(fd, chunk, sizeof(chunk))) > 0 || (got < 0 && errno == EINTR)) {
        if (got > 0 && fwrite(chunk, (size_t)got, 1, memory) != 1)
            must(NULL);
    }

    int error = got < 0 ? errno : 0;

    fclose(memory);
    reply->cursor = must(reply->text);
    reply->end = reply->text + size;
    return error;
}

/* Takes the closing line off the reply. It is empty if the reply ends within a line. */
static const char *take_closing_line(struct reply *reply)
{
    if (reply->end == reply->text || reply->end[-1] != '\n')
        return "";
    *--reply->end = '\0';

    char *newline = memrchr(reply->text, '\n', (size_t)(reply->end - reply->text));

    reply->end = newline ? newline + 1 : reply->text;
    return reply->end;
}

int reply_send_request(const char *socket_path, const char *request)
{
    char line[CONTROL_MAX_REQUEST];
    int fd = connect_to(socket_path);

    snprintf(line, sizeof(line), "%s\n", request);
    /* If this fails, the daemon has closed the connection and its reply says why. */
    if (fd >= 0)
        send(fd, line, strlen(line), MSG_NOSIGNAL);
    return fd;
}

bool reply_request(struct reply *reply, const char *socket_path, const char *request)
{
    int fd = reply_send_request(socket_path, request);

    *reply = (struct reply){.socket_path = socket_path};
    if (fd < 0)
        return false;

    int error = read_all(fd, reply);
    const char *closing = take_closing_line(reply);

    close(fd);
    if (strncmp(closing, CONTROL_ERROR, strlen(CONTROL_ERROR)) == 0)
        reply->failure = closing + strlen(CONTROL_ERROR);
    if (reply->failure || strcmp(closing, CONTROL_OK) == 0)
        return true;
    if (error == EAGAIN)
        warnx("no answer for %d s; %s", PATIENCE_SECONDS, remedy(error));
    else
        warnx("the reply was cut short; see whether cbtd is still running");
    reply_free(reply);
    return false;
}

bool reply_check(const struct reply *reply)
{
    if (reply->failure)
        warnx("%s", reply->failure);
    return !reply->failure;
}

bool reply_fetch(struct reply *reply, const char *socket_path, const char *request)
{
    if (reply_request(reply, socket_path, request) && reply_check(reply))
        return true;
    reply_free(reply);
    return false;
}

json_t *reply_fetch_rows(const char *socket_path, const char *request)
{
    struct reply reply;

    if (!reply_fetch(&reply, socket_path, request))
        return NULL;

    json_t *rows = must(json_array());

    for (json_t *row; (row = reply_next(&reply));)
        json_array_append_new(rows, row);
    reply_free(&reply);
    return rows;
}

void reply_free(struct reply *reply)
{
    free(reply->text);
    *reply = (struct reply){0};
}

const char *reply_next_text(struct reply *reply)
{
    char *row = reply->cursor;

    if (row == reply->end)
        return NULL;
    reply->cursor = memchr(row, '\n', (size_t)(reply->end - row));
    *reply->cursor++ = '\0';
    return row;
}

json_t *reply_next(struct reply *reply)
{
    const char *text = reply_next_text(reply);

    return text ? reply_parse(text) : NULL;
}

json_t *reply_parse(const char *text)
{
    json_error_t error;
    json_t *row = json_loads(text, 0, &error);

    if (!row)
        errx(EXIT_FAILURE, "cannot read the reply: %s", error.text);
    return row;
}
