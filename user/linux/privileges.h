/* The capabilities that routing needs, and giving up the rest. Failures are logged. */
#ifndef LINUX_PRIVILEGES_H
#define LINUX_PRIVILEGES_H

#include <stdbool.h>
#include <sys/types.h>

struct identity {
    uid_t uid;
    gid_t gid;
};

/* If not, it logs which are missing and how to get them. */
bool privileges_suffice(void);
/* With no name: "cbtd", else "nobody"; a daemon that was not started as root keeps its user. */
bool privileges_find_user(const char *name, struct identity *identity);
/* For good, to CAP_BPF and CAP_NET_ADMIN. Capabilities are per thread, so only one may be running.
 */
bool privileges_drop(const struct identity *identity);
/* To what the tasks of privileged.h need. Returns 0 or a negative errno, and logs nothing. */
int privileges_limit_child(void);

#endif
