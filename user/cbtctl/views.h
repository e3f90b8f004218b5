/* How each of the daemon's reports is printed, for people and for scripts. */
#ifndef CBTCTL_VIEWS_H
#define CBTCTL_VIEWS_H

#include "cbtctl/reply.h"

typedef void view(struct reply *reply);

view draw_interfaces, draw_groups, draw_members, draw_cores, draw_counters, draw_config;
/* These print JSON, and no final newline. */
view print_rows, print_counters;

/* Both return false after printing why. */
bool show_report(const char *socket_path, const char *report, view *print);
bool show_overview(const char *socket_path, bool json);

#endif
