/* One exchange with the daemon. Each function has printed why when it fails. */
#ifndef CBTCTL_REPLY_H
#define CBTCTL_REPLY_H

#include <jansson.h>
#include <stdbool.h>

/* The rows stay text until they are wanted, which keeps 100,000 of them small. */
struct reply {
    const char *socket_path; /* for a view that asks a second question */
    char *text;
    char *cursor, *end;  /* the rows not yet taken */
    const char *failure; /* the daemon's message, or NULL if it closed with "ok" */
};

/* Returns the connection, or -1. */
int reply_send_request(const char *socket_path, const char *request);
/* Reads the whole reply, so that a slow reader of the output never holds up the daemon. */
bool reply_request(struct reply *reply, const char *socket_path, const char *request);
/* False if the daemon closed the reply with an error. */
bool reply_check(const struct reply *reply);
/* Both of those. There is nothing to free on failure. */
bool reply_fetch(struct reply *reply, const char *socket_path, const char *request);
/* The same as an array of rows, or NULL. */
json_t *reply_fetch_rows(const char *socket_path, const char *request);
void reply_free(struct reply *reply);
/* The next row as it was sent, or NULL after the last. */
const char *reply_next_text(struct reply *reply);
/* The same parsed, for the caller to release. It exits if the row is not JSON. */
json_t *reply_next(struct reply *reply);
json_t *reply_parse(const char *text);

/* Passes an allocation through, and exits if it failed. */
void *must(void *allocation);

#endif
