/* The statements family and all-routers, and what they rule out. */
#include "cbtd/config_words.h"

bool parse_family(struct parser *parser)
{
    const char *const names[] = {family_name(FAMILY_IPV4), family_name(FAMILY_IPV6)};
    struct config *config = parser->config;
    int family = take_keyword(parser, "family", KEYWORDS(names));

    if (family < 0 || !claim_setting(parser, "family", &config->family_place))
        return false;
    config->only_family = (enum family)family;
    return true;
}

bool parse_all_routers(struct parser *parser)
{
    struct config *config = parser->config;

    return take_ipv6_link_group(parser, &config->all_routers) &&
           claim_setting(parser, "all-routers", &config->all_routers_place);
}

bool config_allows_family(const struct config *config, enum family family)
{
    return !config->family_place.file || config->only_family == family;
}

struct config_place config_first_use(const struct config *config, enum family family)
{
    const struct candidacy_config *own = &config->candidacies[family];

    for (size_t i = 0; i < config->core_count; i++) {
        if (addr_family(&config->cores[i].mapping.core) == family)
            return config->cores[i].place;
    }
    for (size_t i = 0; i < config->join_count; i++) {
        if (addr_family(&config->joins[i].group) == family)
            return config->joins[i].place;
    }
    for (size_t i = 0; i < config->neighbour_count; i++) {
        if (addr_family(&config->neighbours[i].address) == family)
            return config->neighbours[i].link.place;
    }
    return own->bsr_place.file ? own->bsr_place : own->core_places[0];
}

void finish_family(struct parser *parser)
{
    struct config *config = parser->config;

    if (!config->all_routers_place.file)
        config->all_routers = router_default_all_routers(FAMILY_IPV6);
    for (enum family family = 0; family < FAMILY_COUNT; family++) {
        parser->place = config_first_use(config, family);
        if (parser->place.file && !config_allows_family(config, family))
            parse_error(parser,
                        "this statement is for %s, which \"family %s\" at %s:%u turns off; "
                        "expected only one of the two",
                        family_title(family), family_name(config->only_family),
                        config->family_place.file, config->family_place.line);
    }
}
