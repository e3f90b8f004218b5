/* Lines on stderr. Control characters in them are escaped, so users' text cannot forge a line. */
#ifndef LINUX_LOG_H
#define LINUX_LOG_H

#include <stdbool.h>
#include <stdint.h>

#define PRINTF_LIKE(format_index) __attribute__((format(printf, format_index, (format_index) + 1)))

enum log_level {
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_INFO,
    LOG_LEVEL_DEBUG,
};

/* The allowance of one kind of line. It starts zeroed. */
struct log_limit {
    uint64_t window_start;
    unsigned written, suppressed;
};

void log_set_level(enum log_level level);
bool log_enabled(enum log_level level);
PRINTF_LIKE(2) void log_line(enum log_level level, const char *format, ...);
/* A warning that others can cause at any rate. The next one written says how many were left out. */
PRINTF_LIKE(2) void log_limited(struct log_limit *limit, const char *format, ...);
/* The same for a limit that was reached, where a second line would add nothing. */
PRINTF_LIKE(2) void log_limit_reached(struct log_limit *limit, const char *format, ...);
/* The same for changes of state, which come in larger bursts and are no fault. */
PRINTF_LIKE(2) void log_notice_limited(struct log_limit *limit, const char *format, ...);

#define log_error(...) log_line(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_line(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_line(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_line(LOG_LEVEL_DEBUG, __VA_ARGS__)

#endif
