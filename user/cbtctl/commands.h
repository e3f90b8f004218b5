/* The commands other than "show". Each returns false after printing why. */
#ifndef CBTCTL_COMMANDS_H
#define CBTCTL_COMMANDS_H

#include <stdbool.h>

enum {
    EXIT_USAGE = 2
};

struct invocation {
    const char *socket_path;
    char *pin_dir; /* NULL for the default */
    bool json;
    char **arguments; /* those after the command's words, ending with NULL */
};

typedef bool action(const struct invocation *invocation);

action run_why, run_monitor, run_metrics, run_reload, run_detach;

#endif
