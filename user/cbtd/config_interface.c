/* The interface statement: reading it, writing it back, and finding the one for a device. */
#include <fnmatch.h>
#include <stdarg.h>
#include <stdio.h>

#include "cbtd/config_words.h"

static bool parse_preference(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;
    unsigned preference;

    /* 0 announces a DR, and 255 is for routers with no preference (RFC 2189 section 4.1). */
    if (!take_number(parser, 1, DEFAULT_PREFERENCE - 1, &preference))
        return false;
    interface->preference = (uint8_t)preference;
    return true;
}

static bool parse_datapath(struct parser *parser, void *statement)
{
    const char *const modes[] = {datapath_mode_name(DATAPATH_AUTO),
                                 datapath_mode_name(DATAPATH_XDP), datapath_mode_name(DATAPATH_TC)};
    struct interface_config *interface = statement;
    int mode = take_keyword(parser, "datapath", KEYWORDS(modes));

    if (mode >= 0)
        interface->datapath = (enum datapath_mode)mode;
    return mode >= 0;
}

static bool parse_point_to_point(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;

    (void)parser;
    interface->point_to_point = true;
    return true;
}

static bool parse_querier(struct parser *parser, void *statement)
{
    static const char *const settings[] = {"on", "off"};
    struct interface_config *interface = statement;
    int setting = take_keyword(parser, "setting", KEYWORDS(settings));

    interface->no_query = setting == 1;
    interface->names_querier = true;
    return setting >= 0;
}

static bool parse_passive(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;

    (void)parser;
    interface->passive = true;
    return true;
}

bool parse_threshold(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;

    return take_number(parser, 1, UINT8_MAX, &interface->threshold);
}

bool parse_link_max_groups(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;

    return take_number(parser, 1, HIGHEST_MAX_GROUPS, &interface->max_groups);
}

bool add_link_prefix(struct parser *parser, const struct prefix *prefix, struct prefix *list,
                     unsigned *count, unsigned limit)
{
    for (unsigned i = 0; i < *count; i++) {
        if (prefix_equal(&list[i], prefix))
            return true;
    }
    if (*count == limit)
        return parse_error(parser, "\"%s\" is one too many; expected at most %u on an interface",
                           parser->previous, limit);
    list[(*count)++] = *prefix;
    return true;
}

static bool parse_boundary(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;
    struct prefix groups;

    return take_group_prefix(parser, &groups) &&
           add_link_prefix(parser, &groups, interface->boundaries, &interface->boundary_count,
                           CBT_MAX_BOUNDARIES);
}

static bool parse_sources(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;
    struct prefix senders;

    return take_source_prefix(parser, &senders) &&
           add_link_prefix(parser, &senders, interface->sources, &interface->source_count,
                           CBT_MAX_SOURCES);
}

static bool parse_inside(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;
    struct prefix senders;

    return take_source_prefix(parser, &senders) &&
           add_link_prefix(parser, &senders, interface->inside, &interface->inside_count,
                           CBT_MAX_SOURCES);
}

static const struct interface_config *find_pattern(const struct config *config, const char *pattern)
{
    for (size_t i = 0; i < config->interface_count; i++) {
        if (strcmp(config->interfaces[i].pattern, pattern) == 0)
            return &config->interfaces[i];
    }
    return NULL;
}

bool parse_interface(struct parser *parser)
{
    static const struct option_rule options[] = {
        {"preference", parse_preference, ONCE},
        {"datapath", parse_datapath, ONCE},
        {"point-to-point", parse_point_to_point, ONCE},
        {"passive", parse_passive, ONCE},
        {"threshold", parse_threshold, ONCE},
        {"boundary", parse_boundary, REPEATABLE},
        {"sources", parse_sources, REPEATABLE},
        {"querier", parse_querier, ONCE},
        {"max-groups", parse_link_max_groups, ONCE},
        {"key", parse_interface_key, REPEATABLE},
        {"upstream", parse_upstream, ONCE},
        {"inside", parse_inside, REPEATABLE},
    };
    struct config *config = parser->config;
    struct interface_config interface = {.place = parser->place, .preference = DEFAULT_PREFERENCE};

    if (!take_interface_name(parser, true, interface.pattern))
        return false;

    const struct interface_config *earlier = find_pattern(config, interface.pattern);

    if (earlier)
        return parse_error(parser,
                           "interface \"%s\" is already named at %s:%u; expected all its options "
                           "on one line",
                           interface.pattern, earlier->place.file, earlier->place.line);
    if (config->interface_count == CONFIG_MAX_INTERFACES)
        return parse_error(parser,
                           "\"%s\" is one too many; expected at most %d interface statements",
                           interface.pattern, CONFIG_MAX_INTERFACES);

    /* Kept even with a wrong option, so that the joins on it are not reported as well. */
    bool valid = parse_options(parser, options, COUNT_OF(options), &interface) &&
                 check_upstream(parser, &interface);

    config->interfaces = append_statement(parser, config->interfaces, &config->interface_count,
                                          &interface, sizeof(interface));
    return valid;
}

void add_words(char *text, const char *format, ...)
{
    size_t used = strlen(text);
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text + used, CONFIG_STATEMENT_SIZE - used, format, arguments);
    va_end(arguments);
}

void format_interface(const struct interface_config *interface, char text[CONFIG_STATEMENT_SIZE])
{
    snprintf(text, CONFIG_STATEMENT_SIZE, "interface %s", interface->pattern);
    if (interface->preference != DEFAULT_PREFERENCE)
        add_words(text, " preference %u", interface->preference);
    add_words(text, " datapath %s", datapath_mode_name(interface->datapath));
    if (interface->point_to_point)
        add_words(text, " point-to-point");
    if (interface->passive)
        add_words(text, " passive");
    format_link_options(interface, text);
}

void format_link_options(const struct interface_config *interface, char text[CONFIG_STATEMENT_SIZE])
{
    if (interface->upstream)
        add_words(text, " upstream");
    for (unsigned i = 0; i < interface->inside_count; i++)
        add_words(text, " inside %s", prefix_text(&interface->inside[i]).text);
    if (interface->threshold)
        add_words(text, " threshold %u", interface->threshold);
    for (unsigned i = 0; i < interface->boundary_count; i++)
        add_words(text, " boundary %s", prefix_text(&interface->boundaries[i]).text);
    for (unsigned i = 0; i < interface->source_count; i++)
        add_words(text, " sources %s", prefix_text(&interface->sources[i]).text);
    if (interface->no_query)
        add_words(text, " querier off");
    if (interface->max_groups)
        add_words(text, " max-groups %u", interface->max_groups);
    for (unsigned i = 0; i < interface->key_count; i++)
        add_words(text, " key %u", interface->key_ids[i]);
}

bool config_is_glob(const char *pattern)
{
    return strpbrk(pattern, "*?[") != NULL;
}

const struct interface_config *config_match_interface(const struct config *config, const char *name)
{
    const struct interface_config *match = find_pattern(config, name);

    for (size_t i = 0; i < config->interface_count && !match; i++) {
        const char *pattern = config->interfaces[i].pattern;

        if (config_is_glob(pattern) && fnmatch(pattern, name, 0) == 0)
            match = &config->interfaces[i];
    }
    return match;
}
