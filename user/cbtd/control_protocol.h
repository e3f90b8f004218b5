/*
 * What cbtd and cbtctl say on the control socket.
 *
 * The client sends one line, such as "show groups". The daemon sends one JSON object a line, and
 * then a closing line: "ok", or "error " and a message. A reply without one was cut short.
 * Only "monitor", once accepted, has no end.
 */
#ifndef CBTD_CONTROL_PROTOCOL_H
#define CBTD_CONTROL_PROTOCOL_H

#include <arpa/inet.h>
#include <net/if.h>
#include <stdbool.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

#define CONTROL_DEFAULT_SOCKET "/run/cbtd.sock"
#define CONTROL_MAX_REQUEST 256 /* with its newline */
#define CONTROL_OK "ok"
#define CONTROL_ERROR "error "

/* An interface's name, or a neighbour's address. */
static inline bool control_may_name_link(const char *text)
{
    struct in6_addr address;

    return (*text && strlen(text) < IF_NAMESIZE && !strchr(text, '\n')) ||
           (strlen(text) < INET6_ADDRSTRLEN && inet_pton(AF_INET6, text, &address) == 1);
}

/* False if the path is empty or too long for a socket. */
static inline bool control_address(const char *path, struct sockaddr_un *address)
{
    size_t length = strlen(path);

    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (length == 0 || length >= sizeof(address->sun_path))
        return false;
    memcpy(address->sun_path, path, length);
    return true;
}

#endif
