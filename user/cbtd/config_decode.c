/*
 * The one place that knows how editors save text. Byte-order marks, UTF-16, CRLF and no-break
 * spaces end here. Other bytes pass unchanged, since comments and interface names may hold any.
 */
#include <stdlib.h>

#include "cbtd/config_words.h"

enum encoding {
    ENCODING_BYTES,
    ENCODING_UTF16_LITTLE,
    ENCODING_UTF16_BIG,
};

/* Without a mark, UTF-16 shows by the zero half of its first character, which is ASCII. */
static enum encoding detect_encoding(const uint8_t *bytes, size_t size)
{
    if (size < 2)
        return ENCODING_BYTES;
    if ((bytes[0] == 0xff && bytes[1] == 0xfe) || (bytes[0] != 0 && bytes[1] == 0))
        return ENCODING_UTF16_LITTLE;
    if ((bytes[0] == 0xfe && bytes[1] == 0xff) || (bytes[0] == 0 && bytes[1] != 0))
        return ENCODING_UTF16_BIG;
    return ENCODING_BYTES;
}

static size_t put_utf8(uint32_t code, char *out)
{
    static const uint8_t lead[] = {[2] = 0xc0, [3] = 0xe0, [4] = 0xf0};
    size_t length = code < 0x80 ? 1 : code < 0x800 ? 2 : code < 0x10000 ? 3 : 4;

    for (size_t i = length - 1; i > 0; i--, code >>= 6)
        out[i] = (char)(0x80 | (code & 0x3f));
    out[0] = (char)(lead[length] | code);
    return length;
}

static uint32_t unit_at(const uint8_t *bytes, enum encoding encoding)
{
    return encoding == ENCODING_UTF16_BIG ? bytes[0] << 8 | bytes[1] : bytes[1] << 8 | bytes[0];
}

static size_t from_utf16(const uint8_t *bytes, size_t size, enum encoding encoding, char *out)
{
    size_t used = 0;

    for (size_t i = 0; i + 1 < size; i += 2) {
        uint32_t code = unit_at(bytes + i, encoding);
        uint32_t next = i + 3 < size ? unit_at(bytes + i + 2, encoding) : 0;

        if ((code & 0xfc00) == 0xd800 && (next & 0xfc00) == 0xdc00) {
            code = 0x10000 + ((code & 0x3ff) << 10 | (next & 0x3ff));
            i += 2;
        }
        used += put_utf8(code, out + used);
    }
    /* Half a character means a damaged file; the parser refuses the NUL. */
    if (size % 2)
        out[used++] = '\0';
    return used;
}

/* In place. Marks are dropped anywhere, as joining two files leaves one in the middle. */
static size_t normalise(char *text, size_t size)
{
    static const struct {
        const char *from, *to;
    } rewrites[] = {{"\r\n", "\n"}, {"\r", "\n"}, {"\xef\xbb\xbf", ""}, {"\xc2\xa0", " "}};
    size_t used = 0;

    for (size_t i = 0; i < size;) {
        size_t r = 0;

        while (r < COUNT_OF(rewrites) &&
               (text[i] != rewrites[r].from[0] ||
                strncmp(text + i, rewrites[r].from, strlen(rewrites[r].from)) != 0))
            r++;
        if (r == COUNT_OF(rewrites)) {
            text[used++] = text[i++];
            continue;
        }
        i += strlen(rewrites[r].from);
        if (rewrites[r].to[0])
            text[used++] = rewrites[r].to[0];
    }
    text[used] = '\0';
    return used;
}

char *config_decode(const uint8_t *bytes, size_t size, size_t *decoded_size)
{
    enum encoding encoding = detect_encoding(bytes, size);
    char *text = malloc(CONFIG_DECODED_SIZE(size));

    if (!text)
        return NULL;
    if (encoding != ENCODING_BYTES)
        size = from_utf16(bytes, size, encoding, text);
    else if (size)
        memcpy(text, bytes, size);
    text[size] = '\0';
    *decoded_size = normalise(text, size);
    return text;
}
