/* Each line is formatted, escaped and then written with one call, so lines never interleave. */
#include "linux/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <time.h>

#include "linux/text.h"

enum {
    MESSAGE_SIZE = 1024,
    WARNINGS_PER_WINDOW = 3,
    NOTICES_PER_WINDOW = 64,
    LIMIT_WINDOW_SECONDS = 30,
};

static enum log_level threshold = LOG_LEVEL_INFO;

void log_set_level(enum log_level level)
{
    threshold = level;
}

bool log_enabled(enum log_level level)
{
    return level <= threshold;
}

__attribute__((format(printf, 3, 0))) static void
write_line(enum log_level level, unsigned left_out, const char *format, va_list arguments)
{
    static const char *const labels[] = {"error: ", "warning: ", "", "debug: "};
    char message[MESSAGE_SIZE], escaped[TEXT_ESCAPED_SIZE(MESSAGE_SIZE)];
    int saved_errno = errno;

    vsnprintf(message, sizeof(message), format, arguments);
    text_escape(message, escaped, sizeof(escaped));
    if (left_out)
        fprintf(stderr, "%s%s (%u like it left out)\n", labels[level], escaped, left_out);
    else
        fprintf(stderr, "%s%s\n", labels[level], escaped);
    errno = saved_errno;
}

void log_line(enum log_level level, const char *format, ...)
{
    va_list arguments;

    if (!log_enabled(level))
        return;
    va_start(arguments, format);
    write_line(level, 0, format, arguments);
    va_end(arguments);
}

static bool within_limit(struct log_limit *limit, unsigned lines)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    if (limit->written == 0 || (uint64_t)now.tv_sec - limit->window_start >= LIMIT_WINDOW_SECONDS) {
        limit->window_start = (uint64_t)now.tv_sec;
        limit->written = 0;
    }
    if (limit->written >= lines) {
        limit->suppressed++;
        return false;
    }
    limit->written++;
    return true;
}

__attribute__((format(printf, 4, 0))) static void write_limited(struct log_limit *limit,
                                                                enum log_level level,
                                                                unsigned lines, const char *format,
                                                                va_list arguments)
{
    if (!log_enabled(level) || !within_limit(limit, lines))
        return;
    write_line(level, limit->suppressed, format, arguments);
    limit->suppressed = 0;
}

void log_limited(struct log_limit *limit, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    write_limited(limit, LOG_LEVEL_WARNING, WARNINGS_PER_WINDOW, format, arguments);
    va_end(arguments);
}

void log_limit_reached(struct log_limit *limit, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    write_limited(limit, LOG_LEVEL_WARNING, 1, format, arguments);
    va_end(arguments);
}

void log_notice_limited(struct log_limit *limit, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    write_limited(limit, LOG_LEVEL_INFO, NOTICES_PER_WINDOW, format, arguments);
    va_end(arguments);
}
