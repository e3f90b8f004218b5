#include "transcript.h"

#include <stdio.h>
#include <stdlib.h>

#include "support.h"

void transcript_add(struct transcript *transcript, const char *format, ...)
{
    va_list arguments;

    if (transcript->count == transcript->capacity) {
        transcript->capacity = 2 * transcript->capacity + 1;
        transcript->lines = reallocarray(transcript->lines, transcript->capacity, sizeof(char *));
        assert_non_null(transcript->lines);
    }
    va_start(arguments, format);
    assert_true(vasprintf(&transcript->lines[transcript->count++], format, arguments) >= 0);
    va_end(arguments);
}

void transcript_clear(struct transcript *transcript)
{
    transcript_take(transcript, "");
    free(transcript->lines);
    *transcript = (struct transcript){0};
}

size_t transcript_take(struct transcript *transcript, const char *part)
{
    size_t before = transcript->count;

    transcript->count = 0;
    for (size_t i = 0; i < before; i++) {
        if (strstr(transcript->lines[i], part))
            free(transcript->lines[i]);
        else
            transcript->lines[transcript->count++] = transcript->lines[i];
    }
    return before - transcript->count;
}

static bool take_line(struct transcript *transcript, const char *line)
{
    for (size_t i = 0; i < transcript->count; i++) {
        if (strcmp(transcript->lines[i], line) == 0) {
            free(transcript->lines[i]);
            transcript->count--;
            memmove(&transcript->lines[i], &transcript->lines[i + 1],
                    (transcript->count - i) * sizeof(char *));
            return true;
        }
    }
    return false;
}

void transcript_expect(struct transcript *transcript, const char *const *expected, const char *file,
                       int line)
{
    bool all_found = true;

    for (; *expected; expected++) {
        if (!take_line(transcript, *expected)) {
            print_error("missing:    %s\n", *expected);
            all_found = false;
        }
    }
    for (size_t i = 0; i < transcript->count; i++)
        print_error("unexpected: %s\n", transcript->lines[i]);
    if (!all_found || transcript->count > 0)
        _fail(file, line);
}
