/*
 * The few things that need more privilege than the daemon keeps. Until privileged_start() they are
 * done in place; from then on a child process does them, and the caller waits for it.
 */
#ifndef LINUX_PRIVILEGED_H
#define LINUX_PRIVILEGED_H

#include <stdio.h>

/* In the child it sees memory as it was at privileged_start(), and only the BPF descriptors. */
typedef int privileged_task(void *context, unsigned argument);

/* Before privileged_start(). The child runs no other task, and with no other context. */
void privileged_allow(privileged_task *task, void *context);
/* Returns the task's result, or -EPIPE if the child is gone. */
int privileged_call(privileged_task *task, void *context, unsigned argument);

/* Opens the configuration, or a file that it names, for reading. NULL, with errno, on failure. */
FILE *privileged_fopen(const char *path);

/*
 * Call with one thread running. `read_config` must read the configuration afresh and discard it:
 * the files that it opens are those that the child will hand over. Returns 0 or a negative errno.
 */
int privileged_start(void (*read_config)(const void *context), const void *context);
/* Ends the child, if there is one, and waits for it. */
void privileged_stop(void);

#endif
