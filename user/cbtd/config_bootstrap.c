/* The statements candidate-bsr and candidate-core. */
#include <stdio.h>

#include "cbtd/config_words.h"

static bool take_priority(struct parser *parser, uint8_t *priority)
{
    unsigned number;

    if (!take_number(parser, 0, UINT8_MAX, &number))
        return false;
    *priority = (uint8_t)number;
    return true;
}

static bool parse_bsr_priority(struct parser *parser, void *statement)
{
    return take_priority(parser, &((struct bsr_candidacy *)statement)->self.priority);
}

static bool parse_allow(struct parser *parser, void *statement)
{
    struct bsr_candidacy *bsr = statement;
    struct prefix prefix;

    if (!take_source_prefix(parser, &prefix) ||
        !check_same_family(parser, &prefix, &bsr->self.address))
        return false;
    if (bsr->allowed_count == MAX_ALLOWED_CORES)
        return parse_error(parser, "\"%s\" is one too many; expected at most %d allowed prefixes",
                           parser->previous, MAX_ALLOWED_CORES);
    bsr->allowed[bsr->allowed_count++] = prefix;
    return true;
}

bool parse_candidate_bsr(struct parser *parser)
{
    static const struct option_rule options[] = {{"priority", parse_bsr_priority, ONCE},
                                                 {"allow", parse_allow, REPEATABLE}};
    struct bsr_candidacy bsr = {.stands = true, .self.priority = DEFAULT_BSR_PRIORITY};

    if (!take_router_address(parser, &bsr.self.address) ||
        !parse_options(parser, options, COUNT_OF(options), &bsr))
        return false;

    struct candidacy_config *own = &parser->config->candidacies[addr_family(&bsr.self.address)];

    if (!claim_setting(parser, "candidate-bsr", &own->bsr_place))
        return false;
    own->candidacy.bsr = bsr;
    return true;
}

static bool parse_candidate_group(struct parser *parser, void *statement)
{
    struct core_candidacy *core = statement;

    return take_group_prefix(parser, &core->groups) &&
           check_same_family(parser, &core->groups, &core->core);
}

static bool parse_core_priority(struct parser *parser, void *statement)
{
    return take_priority(parser, &((struct core_candidacy *)statement)->priority);
}

bool parse_candidate_core(struct parser *parser)
{
    static const struct option_rule options[] = {{"group", parse_candidate_group, ONCE},
                                                 {"priority", parse_core_priority, ONCE}};
    struct core_candidacy core = {.priority = DEFAULT_CORE_PRIORITY};

    if (!take_router_address(parser, &core.core))
        return false;
    core.groups = prefix_all_groups(addr_family(&core.core));
    if (!parse_options(parser, options, COUNT_OF(options), &core))
        return false;

    struct candidacy_config *own = &parser->config->candidacies[addr_family(&core.core)];
    struct candidacy *candidacy = &own->candidacy;

    for (unsigned i = 0; i < candidacy->core_count; i++) {
        if (addr_equal(&candidacy->cores[i].core, &core.core) &&
            prefix_equal(&candidacy->cores[i].groups, &core.groups))
            return claim_setting(parser, prefix_text(&core.groups).text, &own->core_places[i]);
    }
    if (candidacy->core_count == MAX_CORE_CANDIDACIES)
        return parse_error(parser,
                           "\"%s\" is one too many; expected at most %d candidate-core statements",
                           prefix_text(&core.groups).text, MAX_CORE_CANDIDACIES);
    own->core_places[candidacy->core_count] = parser->place;
    candidacy->cores[candidacy->core_count++] = core;
    return true;
}

static void format_bsr(const struct bsr_candidacy *bsr, char text[CONFIG_STATEMENT_SIZE])
{
    int used = snprintf(text, CONFIG_STATEMENT_SIZE, "candidate-bsr %s priority %u",
                        addr_text(&bsr->self.address).text, bsr->self.priority);

    for (unsigned i = 0; i < bsr->allowed_count; i++)
        used += snprintf(text + used, CONFIG_STATEMENT_SIZE - (size_t)used, " allow %s",
                         prefix_text(&bsr->allowed[i]).text);
}

bool format_candidacy(const struct config *config, size_t *index, char text[CONFIG_STATEMENT_SIZE],
                      struct config_place *place)
{
    for (enum family family = 0; family < FAMILY_COUNT; family++) {
        const struct candidacy_config *own = &config->candidacies[family];

        if (own->candidacy.bsr.stands && (*index)-- == 0) {
            format_bsr(&own->candidacy.bsr, text);
            *place = own->bsr_place;
            return true;
        }
        if (*index < own->candidacy.core_count) {
            const struct core_candidacy *core = &own->candidacy.cores[*index];

            snprintf(text, CONFIG_STATEMENT_SIZE, "candidate-core %s group %s priority %u",
                     addr_text(&core->core).text, prefix_text(&core->groups).text, core->priority);
            *place = own->core_places[*index];
            return true;
        }
        *index -= own->candidacy.core_count;
    }
    return false;
}
