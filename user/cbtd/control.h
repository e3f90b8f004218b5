/* The control socket, which answers cbtctl. */
#ifndef CBTD_CONTROL_H
#define CBTD_CONTROL_H

#include "cbtd/daemon.h"

struct request;

/* Returns NULL after logging why. */
struct control *control_open(struct daemon *daemon, const char *path);
/* Drops the clients and removes the socket. NULL is allowed. */
void control_close(struct control *control);

enum request_status {
    REQUEST_INCOMPLETE,
    REQUEST_TOO_LONG,
    REQUEST_UNKNOWN,
    REQUEST_SHOW,
    REQUEST_MONITOR,
};

/* Judges the bytes that a client has sent so far. Sets `request` for REQUEST_SHOW. */
enum request_status request_parse(const char *bytes, size_t size, struct request *request);

#endif
