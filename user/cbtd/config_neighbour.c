/* The statements neighbor and encap. */
#include <stdio.h>

#include "cbtd/config_words.h"

const char *encapsulation_keyword(enum encapsulation encapsulation)
{
    return encapsulation == ENCAP_CBT ? "cbt" : "ipip";
}

static bool take_encapsulation(struct parser *parser, enum encapsulation *encapsulation)
{
    const char *const names[] = {encapsulation_keyword(ENCAP_IPIP),
                                 encapsulation_keyword(ENCAP_CBT)};
    int found = take_keyword(parser, "encapsulation", KEYWORDS(names));

    if (found >= 0)
        *encapsulation = (enum encapsulation)found;
    return found >= 0;
}

bool parse_encap(struct parser *parser)
{
    struct config *config = parser->config;

    return take_encapsulation(parser, &config->encapsulation) &&
           claim_setting(parser, "encap", &config->encapsulation_place);
}

static bool parse_own_encap(struct parser *parser, void *statement)
{
    struct neighbour_config *neighbour = statement;

    neighbour->has_encapsulation = true;
    return take_encapsulation(parser, &neighbour->encapsulation);
}

static bool parse_reaches(struct parser *parser, void *statement)
{
    struct neighbour_config *neighbour = statement;
    struct prefix routers;

    return take_router_prefix(parser, &routers) &&
           check_same_family(parser, &routers, &neighbour->address) &&
           add_link_prefix(parser, &routers, neighbour->reaches, &neighbour->reach_count,
                           CONFIG_MAX_REACHES);
}

static bool parse_own_boundary(struct parser *parser, void *statement)
{
    struct neighbour_config *neighbour = statement;
    struct prefix groups;

    return take_group_prefix(parser, &groups) &&
           check_same_family(parser, &groups, &neighbour->address) &&
           add_link_prefix(parser, &groups, neighbour->link.boundaries,
                           &neighbour->link.boundary_count, CBT_MAX_BOUNDARIES);
}

static bool parse_source(struct parser *parser, void *statement)
{
    struct neighbour_config *neighbour = statement;
    enum family family = addr_family(&neighbour->address);

    if (!take_router_address(parser, &neighbour->source))
        return false;
    if (addr_family(&neighbour->source) == family &&
        !addr_equal(&neighbour->source, &neighbour->address))
        return true;
    return parse_error(parser,
                       "\"%s\" cannot be the source for %s; expected an %s address of this router",
                       parser->previous, neighbour->link.pattern, family_title(family));
}

const struct neighbour_config *config_find_neighbour(const struct config *config,
                                                     const struct addr *address)
{
    for (size_t i = 0; i < config->neighbour_count; i++) {
        if (addr_equal(&config->neighbours[i].address, address))
            return &config->neighbours[i];
    }
    return NULL;
}

bool parse_neighbour(struct parser *parser)
{
    static const struct option_rule options[] = {
        {"encap", parse_own_encap, ONCE},         {"reaches", parse_reaches, REPEATABLE},
        {"source", parse_source, ONCE},           {"boundary", parse_own_boundary, REPEATABLE},
        {"threshold", parse_threshold, ONCE},     {"max-groups", parse_link_max_groups, ONCE},
        {"key", parse_interface_key, REPEATABLE},
    };
    struct config *config = parser->config;
    struct neighbour_config neighbour = {
        .link = {.place = parser->place, .preference = DEFAULT_PREFERENCE}};
    char *name = neighbour.link.pattern;

    if (!take_router_address(parser, &neighbour.address))
        return false;
    neighbour.source = addr_any(addr_family(&neighbour.address));
    snprintf(name, CONFIG_PATTERN_SIZE, "%s", addr_text(&neighbour.address).text);

    const struct neighbour_config *earlier = config_find_neighbour(config, &neighbour.address);

    if (earlier)
        return parse_error(parser,
                           "neighbor \"%s\" is already named at %s:%u; expected all its options "
                           "on one line",
                           name, earlier->link.place.file, earlier->link.place.line);
    if (config->neighbour_count == CONFIG_MAX_NEIGHBOURS)
        return parse_error(parser,
                           "\"%s\" is one too many; expected at most %d neighbor statements", name,
                           CONFIG_MAX_NEIGHBOURS);
    if (!parse_options(parser, options, COUNT_OF(options), &neighbour))
        return false;
    config->neighbours = append_statement(parser, config->neighbours, &config->neighbour_count,
                                          &neighbour, sizeof(neighbour));
    return true;
}

void finish_neighbours(struct config *config)
{
    for (size_t i = 0; i < config->neighbour_count; i++) {
        if (!config->neighbours[i].has_encapsulation)
            config->neighbours[i].encapsulation = config->encapsulation;
    }
}

void format_neighbour(const struct neighbour_config *neighbour, char text[CONFIG_STATEMENT_SIZE])
{
    snprintf(text, CONFIG_STATEMENT_SIZE, "neighbor %s encap %s", neighbour->link.pattern,
             encapsulation_keyword(neighbour->encapsulation));
    if (!addr_is_any(&neighbour->source))
        add_words(text, " source %s", addr_text(&neighbour->source).text);
    for (unsigned i = 0; i < neighbour->reach_count; i++)
        add_words(text, " reaches %s", prefix_text(&neighbour->reaches[i]).text);
    format_link_options(&neighbour->link, text);
}

int config_neighbour_reach(const struct neighbour_config *neighbour, const struct addr *router)
{
    int longest = -1;

    if (addr_equal(&neighbour->address, router))
        return 8 * (int)family_addr_size(addr_family(router)) + 1;
    for (unsigned i = 0; i < neighbour->reach_count; i++) {
        if (neighbour->reaches[i].length > longest &&
            prefix_contains(&neighbour->reaches[i], router))
            longest = neighbour->reaches[i].length;
    }
    return longest;
}
