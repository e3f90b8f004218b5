/* UTF-8 is checked as in RFC 3629 section 4, so what passes is also valid in JSON. */
#include "linux/text.h"

#include <stdint.h>
#include <stdio.h>
#include <string.h>

/* The length of the printable character at `text`, or 0 if there is none. */
static size_t printable_length(const unsigned char *text)
{
    /* Two bytes start above the C1 controls, which terminals obey. */
    static const uint32_t lowest[] = {[2] = 0xa0, [3] = 0x800, [4] = 0x10000};
    size_t length = text[0] >= 0xf0 ? 4 : text[0] >= 0xe0 ? 3 : 2;
    uint32_t code = text[0] & (0x7fU >> length);

    if (text[0] < 0x80)
        return text[0] >= ' ' && text[0] != 0x7f;
    if (text[0] < 0xc0 || text[0] > 0xf4)
        return 0;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3f);
    }
    if (code < lowest[length] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
        return 0;
    return length;
}

char *text_escape(const char *text, char *out, size_t size)
{
    size_t used = 0;

    while (*text) {
        size_t length = printable_length((const unsigned char *)text);
        size_t needed = length ? length : strlen("\\x00");

        if (used + needed >= size)
            break;
        if (length)
            memcpy(out + used, text, length);
        else
            snprintf(out + used, size - used, "\\x%02x", (unsigned char)*text);
        used += needed;
        text += length ? length : 1;
    }
    out[used] = '\0';
    return out;
}
