#include "notation.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    LONGEST_PRINTED_LIST = 4
};

#define GLOBAL_SUFFIX "/global"
#define ALL_CBT_ROUTERS "224.0.0.15"

enum family family_in_use;

static const struct {
    const char *name, *address;
} names[] = {
    {"G", "239.1.1.1"},      {"G2", "239.1.1.2"},       {"*", "0.0.0.0"},
    {"core", "10.9.9.9"},    {"core2", "10.9.9.8"},     {"leaf", "10.7.7.7"},
    {"parent", "10.0.1.1"},  {"uncle", "10.0.1.2"},     {"me@up", "10.0.1.5"},
    {"sibling", "10.0.1.7"}, {"rival", "10.0.2.3"},     {"me@down", "10.0.2.5"},
    {"child", "10.0.2.7"},   {"child2", "10.0.2.8"},    {"me@hosts", "10.0.3.5"},
    {"host", "10.0.3.100"},  {"neighbour", "10.0.4.1"}, {"me@side", "10.0.4.5"},
};

static const char *const type_words[CBT_TYPE_COUNT] = {
    "HELLO", "JOIN", "ACK", "QUIT", "ECHO", "REPLY", "FLUSH", "BOOTSTRAP", "ADVERTISEMENT"};

const char *link_name(link_id link)
{
    static const char *const link_names[LINK_COUNT] = {"up", "down", "hosts", "side"};

    assert_in_range(link, 0, LINK_COUNT - 1);
    return link_names[link];
}

link_id link_of(const struct addr *addr)
{
    assert_in_range(addr->bytes[14], 1, LINK_COUNT);
    return addr->bytes[14] - 1;
}

static struct addr ending_like(const char *start, struct addr end)
{
    struct addr addr = ip(start);

    memcpy(addr.bytes + 12, end.bytes + 12, 4);
    return addr;
}

struct addr global_of(struct addr addr)
{
    return addr_is_link_local(&addr) ? ending_like("2001:db8::", addr) : addr;
}

static struct addr in_family(const char *text)
{
    struct addr addr = ip(text);
    struct prefix links = network("10.0.0.0/16");

    if (family_in_use == FAMILY_IPV4 || addr_family(&addr) == FAMILY_IPV6)
        return addr;
    if (strcmp(text, ALL_CBT_ROUTERS) == 0)
        return ip("ff02::114");
    if (addr_is_unicast(&addr))
        return ending_like(prefix_contains(&links, &addr) ? "fe80::" : "2001:db8::", addr);
    if (addr_is_any(&addr))
        return ip("::");
    return ending_like(addr_is_routable_group(&addr) ? "ff0e::" : "ff02::", addr);
}

struct addr named(const char *name)
{
    size_t length = strcspn(name, "/");

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (strlen(names[i].name) != length || strncmp(names[i].name, name, length) != 0)
            continue;

        struct addr addr = in_family(names[i].address);

        return strcmp(name + length, GLOBAL_SUFFIX) == 0 ? global_of(addr) : addr;
    }
    return in_family(name);
}

struct prefix named_prefix(const char *text)
{
    struct prefix prefix = network(text);

    return (struct prefix){in_family(addr_text(&prefix.addr).text),
                           prefix.length + (family_in_use == FAMILY_IPV6 ? 96 : 0)};
}

void add_word(struct words *words, const char *format, ...)
{
    size_t used = strlen(words->text);
    va_list arguments;

    if (used > 0)
        words->text[used++] = ' ';
    va_start(arguments, format);
    used += (size_t)vsnprintf(words->text + used, sizeof(words->text) - used, format, arguments);
    va_end(arguments);
    assert_true(used < sizeof(words->text) - 1);
}

/* Says nothing of the address's scope. */
static struct words bare_name_of(const struct addr *addr)
{
    struct addr short_form = addr_from_wire(FAMILY_IPV4, addr->bytes + 12);
    struct addr_text address = addr_text(&short_form);
    const char *name = address.text;
    struct words words = {""};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (strcmp(names[i].address, address.text) == 0)
            name = names[i].name;
    }
    add_word(&words, "%s", name);
    return words;
}

struct words name_of(const struct addr *addr)
{
    struct words bare = bare_name_of(addr), words = {""};
    struct addr usual = named(bare.text), global = global_of(usual);

    if (addr_equal(addr, &usual))
        return bare;
    if (addr_equal(addr, &global))
        add_word(&words, "%s" GLOBAL_SUFFIX, bare.text);
    else
        add_word(&words, "%s", addr_text(addr).text);
    return words;
}

static struct words originator_in_words(const struct addr *origin)
{
    struct words words = {""};

    if (!addr_is_link_local(origin))
        return bare_name_of(origin);
    add_word(&words, "%s", addr_text(origin).text);
    return words;
}

/* A link-local one must be written out. */
static struct addr originator_named(const char *word)
{
    return strchr(word, ':') ? ip(word) : global_of(named(word));
}

static char *next_word(char **rest)
{
    assert_non_null(*rest);
    return strsep(rest, " ");
}

static enum cbt_type type_named(const char *word)
{
    enum cbt_type type = CBT_HELLO;

    while (strcmp(type_words[type], word) != 0)
        assert_true(++type < CBT_TYPE_COUNT);
    return type;
}

static bool is_join_or_ack(enum cbt_type type)
{
    return type == CBT_JOIN_REQUEST || type == CBT_JOIN_ACK;
}

struct bytes message_from_words(const char *text, const struct addr *sender)
{
    struct words copy = {""};
    char *rest = copy.text;
    struct bytes tail = {.size = 0};
    struct bytes encoded;

    add_word(&copy, "%s", text);

    struct cbt_message message = {.type = type_named(next_word(&rest)),
                                  .origin = *sender,
                                  .options = tail.data,
                                  .groups = tail.data};

    if (message.type == CBT_HELLO)
        message.preference = (uint8_t)strtoul(next_word(&rest), NULL, 10);
    if (is_join_or_ack(message.type) || message.type == CBT_QUIT_NOTIFICATION)
        message.group = named(next_word(&rest));
    if (message.type == CBT_JOIN_REQUEST)
        message.core = named(next_word(&rest));
    if (is_join_or_ack(message.type)) {
        message.origin = originator_named(next_word(&rest));
        tail = hex(rest ? rest : "");
        message.options_size = tail.size;
    } else {
        for (; rest; message.group_count++) {
            struct addr group = named(next_word(&rest));

            append_addr(&tail, addr_text(&group).text);
        }
    }
    encoded.size = wire_size(family_in_use, &message);
    wire_encode(family_in_use, &message, encoded.data);
    return encoded;
}

static void add_list(struct words *words, const struct cbt_message *message)
{
    if (message->group_count > LONGEST_PRINTED_LIST) {
        add_word(words, "%zu groups", message->group_count);
        return;
    }
    for (size_t i = 0; i < message->group_count; i++) {
        struct addr group = wire_group_at(family_in_use, message, i);

        add_word(words, "%s", name_of(&group).text);
    }
}

struct words message_in_words(const struct cbt_message *message)
{
    struct words words = {""};

    add_word(&words, "%s", type_words[message->type]);
    if (message->type == CBT_HELLO)
        add_word(&words, "%u", message->preference);
    if (is_join_or_ack(message->type) || message->type == CBT_QUIT_NOTIFICATION)
        add_word(&words, "%s", name_of(&message->group).text);
    if (message->type == CBT_JOIN_REQUEST)
        add_word(&words, "%s", name_of(&message->core).text);
    if (is_join_or_ack(message->type))
        add_word(&words, "%s", originator_in_words(&message->origin).text);
    for (size_t i = 0; i < message->options_size; i++)
        add_word(&words, "%02x", message->options[i]);
    add_list(&words, message);
    return words;
}
