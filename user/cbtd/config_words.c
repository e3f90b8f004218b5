/* Every message quotes the word that is wrong and says what was expected in its place. */
#include "cbtd/config_words.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "linux/text.h"

#define BLANKS " \t\v\f"
#define DIGITS "0123456789"
#define LONGEST_DURATION (24 * 3600 * SECOND)

enum {
    MESSAGE_SIZE = 512
};

/* Largest first. */
static const struct {
    const char *suffix;
    usec_t size;
} units[] = {{"h", 3600 * SECOND}, {"m", 60 * SECOND}, {"s", SECOND}, {"ms", MILLISECOND}};

bool parse_error(struct parser *parser, const char *format, ...)
{
    char message[MESSAGE_SIZE], escaped[TEXT_ESCAPED_SIZE(MESSAGE_SIZE)];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    parser->errors->count++;
    parser->errors->report(parser->errors->context, parser->place,
                           text_escape(message, escaped, sizeof(escaped)));
    return false;
}

/* Refuses the word just taken. */
static bool refuse(struct parser *parser, const char *problem, const char *expected)
{
    return parse_error(parser, "\"%.80s\" %s; expected %s", parser->previous, problem, expected);
}

bool claim_setting(struct parser *parser, const char *name, struct config_place *place)
{
    if (place->file)
        return parse_error(parser, "\"%s\" is already set at %s:%u; expected it once", name,
                           place->file, place->line);
    *place = parser->place;
    return true;
}

bool at_line_end(struct parser *parser)
{
    parser->rest += strspn(parser->rest, BLANKS);
    return *parser->rest == '\0';
}

const char *take_word(struct parser *parser, const char *expected)
{
    if (at_line_end(parser)) {
        parse_error(parser, "the line ends after \"%.80s\"; expected %s", parser->previous,
                    expected);
        return NULL;
    }
    parser->previous = parser->rest;
    parser->rest += strcspn(parser->rest, BLANKS);
    if (*parser->rest)
        *parser->rest++ = '\0';
    return parser->previous;
}

static const char *keyword_at(struct keywords keywords, size_t index)
{
    return *(const char *const *)((const char *)keywords.rows + index * keywords.row_size);
}

static void list_keywords(struct keywords keywords, char *list, size_t size)
{
    size_t used = 0;

    for (size_t i = 0; i < keywords.count && used < size; i++) {
        const char *separator = i == 0 ? "" : i + 1 < keywords.count ? ", " : " or ";

        used +=
            (size_t)snprintf(list + used, size - used, "%s%s", separator, keyword_at(keywords, i));
    }
}

int take_keyword(struct parser *parser, const char *what, struct keywords keywords)
{
    char expected[MESSAGE_SIZE] = "";

    list_keywords(keywords, expected, sizeof(expected));

    const char *word = take_word(parser, expected);

    if (!word)
        return -1;
    for (size_t i = 0; i < keywords.count; i++) {
        if (strcasecmp(word, keyword_at(keywords, i)) == 0)
            return (int)i;
    }
    parse_error(parser, "unknown %s \"%.80s\"; expected %s", what, word, expected);
    return -1;
}

bool parse_options(struct parser *parser, const struct option_rule *rules, size_t count,
                   void *statement)
{
    uint64_t seen = 0;

    while (!at_line_end(parser)) {
        int option =
            take_keyword(parser, "option", (struct keywords){rules, count, sizeof(*rules)});

        if (option < 0)
            return false;
        if (rules[option].occurs == ONCE && seen >> option & 1)
            return parse_error(parser, "\"%s\" is repeated; expected it once", parser->previous);
        seen |= UINT64_C(1) << option;
        if (!rules[option].parse(parser, statement))
            return false;
    }
    return true;
}

/* The array's capacity is the next power of two. */
void *append_statement(struct parser *parser, void *array, size_t *count, const void *item,
                       size_t size)
{
    if ((*count & (*count - 1)) == 0) {
        void *grown = reallocarray(array, *count ? 2 * *count : 1, size);

        if (!grown) {
            parse_error(parser, "out of memory");
            return array;
        }
        array = grown;
    }
    memcpy((char *)array + (*count)++ * size, item, size);
    return array;
}

/* Stops growing above UINT32_MAX, so that a huge number stays too large instead of wrapping. */
static uint64_t digits_value(const char *digits, size_t count)
{
    uint64_t value = 0;

    for (size_t i = 0; i < count && value <= UINT32_MAX; i++)
        value = value * 10 + (uint64_t)(digits[i] - '0');
    return value > UINT32_MAX ? (uint64_t)UINT32_MAX + 1 : value;
}

bool take_number(struct parser *parser, unsigned lowest, unsigned highest, unsigned *number)
{
    char expected[64];

    snprintf(expected, sizeof(expected), "a number from %u to %u", lowest, highest);

    const char *word = take_word(parser, expected);

    if (!word)
        return false;
    if (word[strspn(word, DIGITS)] != '\0')
        return refuse(parser, "is not a whole number", expected);

    uint64_t value = digits_value(word, strlen(word));

    if (value < lowest || value > highest)
        return refuse(parser, "is out of range", expected);
    *number = (unsigned)value;
    return true;
}

static bool parse_duration(const char *word, usec_t *duration)
{
    size_t whole = strspn(word, DIGITS);
    const char *fraction = word + whole + (word[whole] == '.');
    size_t places = strspn(fraction, DIGITS);

    for (size_t u = 0; u < COUNT_OF(units) && whole > 0; u++) {
        if (strcasecmp(fraction + places, units[u].suffix) != 0)
            continue;

        usec_t part = 0;

        for (size_t i = places; i > 0; i--)
            part = (part + (usec_t)(fraction[i - 1] - '0') * units[u].size) / 10;
        *duration = digits_value(word, whole) * units[u].size + part;
        return true;
    }
    return false;
}

bool take_duration(struct parser *parser, usec_t *duration)
{
    static const char expected[] = "a duration from 1ms to 24h, such as 200ms, 3s or 2m";
    const char *word = take_word(parser, expected);

    if (!word)
        return false;
    if (!parse_duration(word, duration))
        return refuse(parser, "is not a number with a unit", expected);
    if (*duration < MILLISECOND || *duration > LONGEST_DURATION)
        return refuse(parser, "is out of range", expected);
    return true;
}

struct duration_text duration_text(usec_t duration)
{
    struct duration_text out;
    size_t u = 0;

    while (u < COUNT_OF(units) && duration % units[u].size != 0)
        u++;
    if (u < COUNT_OF(units))
        snprintf(out.text, sizeof(out.text), "%" PRIu64 "%s", duration / units[u].size,
                 units[u].suffix);
    else
        snprintf(out.text, sizeof(out.text), "%" PRIu64 ".%03ums", duration / MILLISECOND,
                 (unsigned)(duration % MILLISECOND));
    return out;
}

bool check_same_family(struct parser *parser, const struct prefix *prefix,
                       const struct addr *router)
{
    return addr_family(&prefix->addr) == addr_family(router) ||
           parse_error(parser, "\"%s\" is %s; expected an %s range, as %s is %s", parser->previous,
                       family_title(addr_family(&prefix->addr)), family_title(addr_family(router)),
                       addr_text(router).text, family_title(addr_family(router)));
}

static bool take_address(struct parser *parser, const char *expected, struct addr *addr)
{
    const char *word = take_word(parser, expected);

    return word && (addr_parse(word, addr) || refuse(parser, "is not an address", expected));
}

bool take_router_address(struct parser *parser, struct addr *addr)
{
    static const char expected[] = "a router's address, such as 10.0.0.1 or 2001:db8::1";

    if (!take_address(parser, expected, addr))
        return false;
    if (addr_is_link_local(addr))
        return refuse(parser, "is link-local, so other links cannot reach it", expected);
    return addr_is_unicast(addr) || refuse(parser, "is not a unicast address", expected);
}

static bool refuse_unrouted(struct parser *parser, const struct addr *group, const char *expected)
{
    if (addr_is_site_routers(group))
        return refuse(parser, "is the group of all routers, which is not routed", expected);
    return refuse(
        parser,
        addr_family(group) == FAMILY_IPV4
            ? "is link-local (224.0.0.0/24) or source-specific (232.0.0.0/8), so is not routed"
            : "is link-local (scope 2 or less) or source-specific (ff3x::/32), so is not routed",
        expected);
}

bool take_ipv6_link_group(struct parser *parser, struct addr *group)
{
    static const char expected[] = "an IPv6 group in ff02::/16 or ff12::/16, such as ff02::114";

    if (!take_address(parser, expected, group))
        return false;
    return (group->bytes[0] == 0xff && (group->bytes[1] == 0x02 || group->bytes[1] == 0x12)) ||
           refuse(parser, "is not an IPv6 group of link-local scope", expected);
}

bool take_group(struct parser *parser, struct addr *group)
{
    static const char expected[] = "a group, such as 239.1.1.1 or ff0e::1:1";

    if (!take_address(parser, expected, group))
        return false;
    if (!addr_is_multicast(group))
        return refuse(parser, "is not a multicast address", expected);
    return addr_is_routable_group(group) || refuse_unrouted(parser, group, expected);
}

/* A range that holds any routed group has one at either end. */
static bool holds_routable_group(const struct prefix *prefix)
{
    struct addr last = prefix->addr;
    unsigned host_bits = 8 * (unsigned)family_addr_size(addr_family(&last)) - prefix->length;

    for (unsigned bit = 0; bit < host_bits; bit++)
        last.bytes[sizeof(last.bytes) - 1 - bit / 8] |= (uint8_t)(1U << bit % 8);
    return addr_is_routable_group(&prefix->addr) || addr_is_routable_group(&last);
}

static bool take_prefix(struct parser *parser, const char *expected, struct prefix *prefix)
{
    const char *word = take_word(parser, expected);

    return word && (prefix_parse(word, prefix) || refuse(parser, "is not a prefix", expected));
}

static bool check_host_bits(struct parser *parser, const struct prefix *prefix)
{
    struct prefix network = prefix_of(&prefix->addr, prefix->length);

    return prefix_equal(prefix, &network) ||
           refuse(parser, "has bits set beyond its length", prefix_text(&network).text);
}

static bool take_unicast_prefix(struct parser *parser, const char *expected, struct prefix *prefix)
{
    if (!take_prefix(parser, expected, prefix))
        return false;
    if (addr_is_multicast(&prefix->addr))
        return refuse(parser, "is a range of groups", expected);
    if (addr_is_link_local(&prefix->addr))
        return refuse(parser, "is link-local, so is not routed", expected);
    return check_host_bits(parser, prefix);
}

bool take_source_prefix(struct parser *parser, struct prefix *prefix)
{
    return take_unicast_prefix(parser, "a range of senders, such as 10.2.0.0/16 or 2001:db8::/32",
                               prefix);
}

bool take_router_prefix(struct parser *parser, struct prefix *prefix)
{
    return take_unicast_prefix(parser, "a range of routers, such as 10.2.0.0/16 or 2001:db8::/32",
                               prefix);
}

bool take_group_prefix(struct parser *parser, struct prefix *prefix)
{
    static const char expected[] = "a range of groups, such as 239.0.0.0/8 or ff05::/16";

    if (!take_prefix(parser, expected, prefix))
        return false;
    if (!addr_is_multicast(&prefix->addr) ||
        prefix->length < prefix_all_groups(addr_family(&prefix->addr)).length)
        return refuse(parser, "is not within the multicast addresses", expected);
    if (!check_host_bits(parser, prefix))
        return false;
    return holds_routable_group(prefix) || refuse_unrouted(parser, &prefix->addr, expected);
}

bool take_interface_name(struct parser *parser, bool allow_glob, char *name)
{
    const char *expected = allow_glob
                               ? "an interface name of up to 15 bytes, or a glob such as eth*"
                               : "an interface name of up to 15 bytes";
    const char *word = take_word(parser, expected);

    if (!word)
        return false;

    bool glob = config_is_glob(word);

    if (glob && !allow_glob)
        return refuse(parser, "is a glob", expected);
    if (strlen(word) >= (glob ? CONFIG_PATTERN_SIZE : IF_NAMESIZE))
        return refuse(parser, "is too long", expected);
    if (!glob && strpbrk(word, "/:"))
        return refuse(parser, "cannot name an interface, as it holds / or :", expected);
    memcpy(name, word, strlen(word) + 1);
    return true;
}
