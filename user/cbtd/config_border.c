/* The interface option upstream, and what it rules out. */
#include "cbtd/config_words.h"

bool parse_upstream(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;

    (void)parser;
    interface->upstream = true;
    return true;
}

/* These are about CBT, or about serving hosts. */
static const char *conflicting_option(const struct interface_config *interface)
{
    return interface->passive                            ? "passive"
           : interface->point_to_point                   ? "point-to-point"
           : interface->preference != DEFAULT_PREFERENCE ? "preference"
           : interface->names_querier                    ? "querier"
           : interface->max_groups                       ? "max-groups"
           : interface->source_count                     ? "sources"
           : interface->key_count                        ? "key"
                                                         : NULL;
}

/* RFC 4605 section 3: with two, the outside could hear its own packets again. */
bool check_upstream(struct parser *parser, const struct interface_config *interface)
{
    const struct config *config = parser->config;
    const char *conflict = conflicting_option(interface);

    if (!interface->upstream)
        return interface->inside_count == 0 ||
               parse_error(parser, "\"inside\" is for a border; expected \"upstream\" with it");
    if (conflict)
        return parse_error(parser,
                           "\"%s\" has no meaning on an upstream interface, where this router is "
                           "only a host; expected only one of the two",
                           conflict);
    if (config_is_glob(interface->pattern))
        return parse_error(parser,
                           "\"%s\" may match several interfaces; expected the name of the one "
                           "that is upstream",
                           interface->pattern);
    for (size_t i = 0; i < config->interface_count; i++) {
        const struct interface_config *other = &config->interfaces[i];

        if (other->upstream)
            return parse_error(parser,
                               "\"%s\" is already upstream at %s:%u, and a second way out could "
                               "loop; expected one upstream interface",
                               other->pattern, other->place.file, other->place.line);
    }
    return true;
}

void finish_border(struct parser *parser)
{
    const struct config *config = parser->config;

    for (size_t i = 0; i < config->join_count; i++) {
        const char *name = config->joins[i].interface;
        const struct interface_config *interface = config_match_interface(config, name);

        parser->place = config->joins[i].place;
        if (interface && interface->upstream)
            parse_error(parser,
                        "\"%s\" is upstream, where this router serves no members; expected an "
                        "interface inside",
                        name);
    }
}
