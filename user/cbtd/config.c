/*
 * One statement a line. A statement is a row in `statements`, and an option a row in its
 * statement's table. A wrong line is reported and parsing goes on, so one run shows every error.
 */
#include "cbtd/config.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "cbtd/config_words.h"
#include "linux/privileged.h"
#include "proto/ranked.h"

enum {
    HIGHEST_MAX_RTX = 100,
};

static bool parse_core_group(struct parser *parser, void *statement)
{
    struct core_config *core = statement;

    return take_group_prefix(parser, &core->mapping.groups) &&
           check_same_family(parser, &core->mapping.groups, &core->mapping.core);
}

static bool parse_core_rank(struct parser *parser, void *statement)
{
    struct core_config *core = statement;
    unsigned rank = 0;

    if (!take_number(parser, 1, MAX_RANK, &rank))
        return false;
    core->mapping.rank = (uint8_t)rank;
    return true;
}

static bool parse_core_anycast(struct parser *parser, void *statement)
{
    struct core_config *core = statement;

    (void)parser;
    core->mapping.is_anycast = true;
    return true;
}

static bool may_share_range(struct parser *parser, const struct core_mapping *core,
                            const struct core_config *earlier)
{
    const char *expected = NULL;

    if (!core->rank || !earlier->mapping.rank)
        expected = "one for each range, or a rank for each";
    else if (core->rank == earlier->mapping.rank)
        expected = "another rank";
    else if (addr_equal(&core->core, &earlier->mapping.core))
        expected = "another address";
    else if (core->is_anycast != earlier->mapping.is_anycast)
        expected = "\"anycast\" on all of a range's cores, or on none";
    return !expected || parse_error(parser, "\"%s\" already has a core at %s:%u; expected %s",
                                    prefix_text(&core->groups).text, earlier->place.file,
                                    earlier->place.line, expected);
}

static bool parse_core(struct parser *parser)
{
    static const struct option_rule options[] = {{"group", parse_core_group, ONCE},
                                                 {"rank", parse_core_rank, ONCE},
                                                 {"anycast", parse_core_anycast, ONCE}};
    struct config *config = parser->config;
    struct core_config core = {.place = parser->place};

    if (!take_router_address(parser, &core.mapping.core))
        return false;
    core.mapping.groups = prefix_all_groups(addr_family(&core.mapping.core));
    if (!parse_options(parser, options, COUNT_OF(options), &core))
        return false;
    for (size_t i = 0; i < config->core_count; i++) {
        const struct core_config *earlier = &config->cores[i];

        if (prefix_equal(&earlier->mapping.groups, &core.mapping.groups) &&
            !may_share_range(parser, &core.mapping, earlier))
            return false;
    }
    if (config->core_count == CBT_MAX_CORE_MAPPINGS)
        return parse_error(parser, "\"%s\" is one too many; expected at most %d core statements",
                           prefix_text(&core.mapping.groups).text, CBT_MAX_CORE_MAPPINGS);
    config->cores =
        append_statement(parser, config->cores, &config->core_count, &core, sizeof(core));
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
    config->joins =
        append_statement(parser, config->joins, &config->join_count, &join, sizeof(join));
    return true;
}

static bool parse_tunnel_source(struct parser *parser)
{
    struct config *config = parser->config;
    struct tunnel_source_config source = {.place = parser->place};

    if (!take_source_prefix(parser, &source.prefix))
        return false;
    for (size_t i = 0; i < config->tunnel_source_count; i++) {
        if (prefix_equal(&config->tunnel_sources[i].prefix, &source.prefix))
            return claim_setting(parser, parser->previous, &config->tunnel_sources[i].place);
    }
    if (config->tunnel_source_count == CBT_MAX_TUNNEL_SOURCES)
        return parse_error(parser, "\"%s\" is one too many; expected at most %d tunnel sources",
                           parser->previous, CBT_MAX_TUNNEL_SOURCES);
    config->tunnel_sources = append_statement(
        parser, config->tunnel_sources, &config->tunnel_source_count, &source, sizeof(source));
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

static bool parse_route_table(struct parser *parser)
{
    struct config *config = parser->config;

    return take_number(parser, 1, UINT32_MAX, &config->route_table) &&
           claim_setting(parser, "route-table", &config->route_table_place);
}

static const struct {
    const char *keyword;
    bool (*parse)(struct parser *parser);
} statements[] = {
    {"interface", parse_interface},
    {"core", parse_core},
    {"candidate-bsr", parse_candidate_bsr},
    {"candidate-core", parse_candidate_core},
    {"join", parse_join},
    {"neighbor", parse_neighbour},
    {"encap", parse_encap},
    {"timer", parse_timer},
    {"max-rtx", parse_max_rtx},
    {"max-groups", parse_max_groups},
    {"key", parse_key},
    {"routed-key", parse_routed_key},
    {"tunnel-source", parse_tunnel_source},
    {"route-table", parse_route_table},
    {"family", parse_family},
    {"all-routers", parse_all_routers},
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
    FILE *file = privileged_fopen(path);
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
    finish_neighbours(config);
    finish_keys(&parser);
    finish_family(&parser);
    finish_border(&parser);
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
    read_keys(config, source->only_checking, errors);
}

void config_free(struct config *config)
{
    free(config->interfaces);
    free(config->neighbours);
    free(config->cores);
    free(config->joins);
    free(config->tunnel_sources);
    free_keys(config);
    *config = (struct config){0};
}
