/*
 * One statement a line. A statement is a row in `statements`, and an option a row in its
 * statement's table. A wrong line is reported and parsing goes on, so one run shows every error.
 */
#include "cbtd/config.h"

#include <errno.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>

#include "cbtd/config_words.h"

enum {
    HIGHEST_MAX_RTX = 100,
    HIGHEST_MAX_GROUPS = 1 << 22,
};

struct option_rule {
    const char *keyword;
    bool (*parse)(struct parser *parser, void *statement);
};

static bool parse_options(struct parser *parser, const struct option_rule *rules, size_t count,
                          void *statement)
{
    uint64_t seen = 0;

    while (!at_line_end(parser)) {
        int option =
            take_keyword(parser, "option", (struct keywords){rules, count, sizeof(*rules)});

        if (option < 0)
            return false;
        if (seen >> option & 1)
            return parse_error(parser, "\"%s\" is repeated; expected it once", parser->previous);
        seen |= UINT64_C(1) << option;
        if (!rules[option].parse(parser, statement))
            return false;
    }
    return true;
}

/* Returns the array, moved if it had to grow. Its capacity is the next power of two. */
static void *append(struct parser *parser, void *array, size_t *count, const void *item,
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
    return setting >= 0;
}

static const struct interface_config *find_pattern(const struct config *config, const char *pattern)
{
    for (size_t i = 0; i < config->interface_count; i++) {
        if (strcmp(config->interfaces[i].pattern, pattern) == 0)
            return &config->interfaces[i];
    }
    return NULL;
}

static bool parse_interface(struct parser *parser)
{
    static const struct option_rule options[] = {
        {"preference", parse_preference},
        {"datapath", parse_datapath},
        {"point-to-point", parse_point_to_point},
        {"querier", parse_querier},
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
    bool valid = parse_options(parser, options, COUNT_OF(options), &interface);

    config->interfaces =
        append(parser, config->interfaces, &config->interface_count, &interface, sizeof(interface));
    return valid;
}

static bool parse_core_group(struct parser *parser, void *statement)
{
    struct core_config *core = statement;

    return take_group_prefix(parser, &core->mapping.groups);
}

static bool parse_core(struct parser *parser)
{
    static const struct option_rule options[] = {{"group", parse_core_group}};
    struct config *config = parser->config;
    struct core_config core = {.place = parser->place};

    if (!take_router_address(parser, &core.mapping.core))
        return false;
    core.mapping.groups = prefix_all_groups(addr_family(&core.mapping.core));
    if (!parse_options(parser, options, COUNT_OF(options), &core))
        return false;
    for (size_t i = 0; i < config->core_count; i++) {
        const struct core_config *earlier = &config->cores[i];

        if (prefix_equal(&earlier->mapping.groups, &core.mapping.groups))
            return parse_error(
                parser, "\"%s\" already has a core at %s:%u; expected one for each range",
                prefix_text(&core.mapping.groups).text, earlier->place.file, earlier->place.line);
    }
    if (config->core_count == CBT_MAX_CORE_MAPPINGS)
        return parse_error(parser, "\"%s\" is one too many; expected at most %d core statements",
                           prefix_text(&core.mapping.groups).text, CBT_MAX_CORE_MAPPINGS);
    config->cores = append(parser, config->cores, &config->core_count, &core, sizeof(core));
    return true;
}

static bool parse_join(struct parser *parser)
{
    static const char *const interface[] = {"interface"};
    struct config *config = parser->config;
    struct join_config join = {.place = parser->place};

    if (!take_group(parser, &join.group) ||
        take_keyword(parser, "option", KEYWORDS(interface)) < 0 ||
        !take_interface_name(parser, false, join.interface))
        return false;
    config->joins = append(parser, config->joins, &config->join_count, &join, sizeof(join));
    return true;
}

static bool parse_max_rtx(struct parser *parser)
{
    struct config *config = parser->config;

    return take_number(parser, 1, HIGHEST_MAX_RTX, &config->intervals.max_rtx) &&
           claim_setting(parser, "max-rtx", &config->max_rtx_place);
}

static bool parse_max_groups(struct parser *parser)
{
    struct config *config = parser->config;

    return take_number(parser, 1, HIGHEST_MAX_GROUPS, &config->max_groups) &&
           claim_setting(parser, "max-groups", &config->max_groups_place);
}

static const struct {
    const char *keyword;
    bool (*parse)(struct parser *parser);
} statements[] = {
    {"interface", parse_interface}, {"core", parse_core},       {"join", parse_join},
    {"timer", parse_timer},         {"max-rtx", parse_max_rtx}, {"max-groups", parse_max_groups},
};

static void parse_line(struct parser *parser, char *line, size_t size)
{
    char *comment = memchr(line, '#', size);

    if (comment)
        size = (size_t)(comment - line);
    line[size] = '\0';
    parser->rest = line;
    if (strlen(line) != size) {
        parse_error(parser, "the line holds a NUL byte; expected text in UTF-8 or UTF-16");
        return;
    }
    if (at_line_end(parser))
        return;

    int statement = take_keyword(parser, "statement", KEYWORDS(statements));

    if (statement >= 0 && statements[statement].parse(parser) && !at_line_end(parser))
        parse_error(parser, "\"%.80s\" follows a complete statement; expected the end of the line",
                    take_word(parser, ""));
}

void config_add_text(struct config *config, struct config_place start, const void *bytes,
                     size_t size, struct config_errors *errors)
{
    struct parser parser = {.config = config, .errors = errors, .place = start, .previous = ""};
    char *text = config_decode(bytes, size, &size);

    if (!text) {
        parse_error(&parser, "out of memory");
        return;
    }
    for (size_t offset = 0; offset < size; parser.place.line++) {
        const char *end = memchr(text + offset, '\n', size - offset);
        size_t length = end ? (size_t)(end - text) - offset : size - offset;

        parse_line(&parser, text + offset, length);
        offset += length + 1;
    }
    free(text);
}

/* By reading rather than by its size, as it may be a pipe. Returns 0 or an errno. */
static int read_whole(const char *path, char **bytes, size_t *size)
{
    FILE *file = fopen(path, "re");
    int error = file ? 0 : errno;

    for (size_t capacity = BUFSIZ; !error && !feof(file); capacity *= 2) {
        char *grown = realloc(*bytes, capacity);

        if (!grown) {
            error = ENOMEM;
            break;
        }
        *bytes = grown;
        *size += fread(grown + *size, 1, capacity - *size, file);
        error = ferror(file) ? errno : *size >= CONFIG_MAX_FILE_SIZE ? EFBIG : 0;
    }
    if (file)
        fclose(file);
    return error;
}

void config_add_file(struct config *config, const char *path, struct config_errors *errors)
{
    struct parser parser = {.config = config, .errors = errors, .place = {path, 0}};
    char *bytes = NULL;
    size_t size = 0;
    int error = read_whole(path, &bytes, &size);

    if (error)
        parse_error(&parser, "%s; expected a readable file (-c FILE), or statements (-e STATEMENT)",
                    strerror(error));
    else
        config_add_text(config, (struct config_place){path, 1}, bytes, size, errors);
    free(bytes);
}

void config_finish(struct config *config, struct config_errors *errors)
{
    struct parser parser = {.config = config, .errors = errors};

    if (config->max_groups == 0)
        config->max_groups = CBT_DEFAULT_MAX_GROUPS;
    finish_timers(&parser);
    for (size_t i = 0; i < config->join_count; i++) {
        const char *name = config->joins[i].interface;

        parser.place = config->joins[i].place;
        if (!config_match_interface(config, name))
            parse_error(&parser, "\"%s\" does not run CBT; expected a statement \"interface %s\"",
                        name, name);
    }
}

void config_load(struct config *config, const struct config_source *source,
                 struct config_errors *errors)
{
    if (source->file)
        config_add_file(config, source->file, errors);
    for (unsigned i = 0; source->statements[i]; i++)
        config_add_text(config, (struct config_place){"-e", i + 1}, source->statements[i],
                        strlen(source->statements[i]), errors);
    config_finish(config, errors);
}

void config_free(struct config *config)
{
    free(config->interfaces);
    free(config->cores);
    free(config->joins);
    *config = (struct config){0};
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
