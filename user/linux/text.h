/* Makes other people's bytes safe to print: interface names and quoted words can hold anything. */
#ifndef LINUX_TEXT_H
#define LINUX_TEXT_H

#include <stddef.h>

#define TEXT_ESCAPED_SIZE(size) (4 * (size))

/*
 * Copies printable UTF-8 as it is, and writes every other byte as \xNN. The result is cut at a
 * whole character if it does not fit. Returns `out`.
 */
char *text_escape(const char *text, char *out, size_t size);

#endif
