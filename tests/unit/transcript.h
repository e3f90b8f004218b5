/*
 * What the code under test did, as lines of text that a test then claims. An expectation claims
 * everything since the last one, so a missing, extra or repeated line fails it.
 */
#ifndef TESTS_UNIT_TRANSCRIPT_H
#define TESTS_UNIT_TRANSCRIPT_H

#include <stddef.h>

/* A zeroed transcript is empty. */
struct transcript {
    char **lines;
    size_t count, capacity;
};

void transcript_add(struct transcript *transcript, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void transcript_clear(struct transcript *transcript);
/* Removes the lines that hold `part`, and returns how many there were. */
size_t transcript_take(struct transcript *transcript, const char *part);
void transcript_expect(struct transcript *transcript, const char *const *expected, const char *file,
                       int line);

/* Exactly these lines, in any order. */
#define expect_lines(transcript, ...) \
    transcript_expect(transcript, (const char *const[]){__VA_ARGS__, NULL}, __FILE__, __LINE__)
#define expect_no_lines(transcript) expect_lines(transcript, NULL)

#endif
