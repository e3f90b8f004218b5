/* Writes a configuration back as statements, which parse to the same configuration. */
#include <stdio.h>

#include "cbtd/config_words.h"

/* Says whether the index falls among the next `count` statements, and otherwise steps over them. */
static bool among(size_t *index, size_t count)
{
    if (*index < count)
        return true;
    *index -= count;
    return false;
}

bool config_statement(const struct config *config, size_t index, char text[CONFIG_STATEMENT_SIZE],
                      struct config_place *place)
{
    if (among(&index, config->interface_count)) {
        format_interface(&config->interfaces[index], text);
        *place = config->interfaces[index].place;
    } else if (among(&index, config->neighbour_count)) {
        format_neighbour(&config->neighbours[index], text);
        *place = config->neighbours[index].link.place;
    } else if (among(&index, config->core_count)) {
        const struct core_mapping *mapping = &config->cores[index].mapping;

        snprintf(text, CONFIG_STATEMENT_SIZE, "core %s group %s%s%.0d%s",
                 addr_text(&mapping->core).text, prefix_text(&mapping->groups).text,
                 mapping->rank ? " rank " : "", mapping->rank,
                 mapping->is_anycast ? " anycast" : "");
        *place = config->cores[index].place;
    } else if (format_candidacy(config, &index, text, place)) {
        return true;
    } else if (among(&index, config->join_count)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "join %s interface %s",
                 addr_text(&config->joins[index].group).text, config->joins[index].interface);
        *place = config->joins[index].place;
    } else if (among(&index, config->key_count)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "key %u file %s", config->keys[index].key.id,
                 config->keys[index].path);
        *place = config->keys[index].place;
    } else if (among(&index, config->routed_key_count)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "routed-key %u", config->routed_key_ids[index]);
        *place = config->routed_key_places[index];
    } else if (among(&index, config->tunnel_source_count)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "tunnel-source %s",
                 prefix_text(&config->tunnel_sources[index].prefix).text);
        *place = config->tunnel_sources[index].place;
    } else if (among(&index, TIMER_COUNT)) {
        format_timer(config, (enum timer_name)index, text);
        *place = config->timer_places[index];
    } else if (among(&index, 1)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "max-rtx %u", config->intervals.max_rtx);
        *place = config->max_rtx_place;
    } else if (among(&index, 1)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "max-groups %u", config->max_groups);
        *place = config->max_groups_place;
    } else if (among(&index, config->encapsulation_place.file != NULL)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "encap %s",
                 encapsulation_keyword(config->encapsulation));
        *place = config->encapsulation_place;
    } else if (among(&index, config->route_table != 0)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "route-table %u", config->route_table);
        *place = config->route_table_place;
    } else if (among(&index, config->family_place.file != NULL)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "family %s", family_name(config->only_family));
        *place = config->family_place;
    } else if (among(&index, config->all_routers_place.file != NULL)) {
        snprintf(text, CONFIG_STATEMENT_SIZE, "all-routers %s",
                 addr_text(&config->all_routers).text);
        *place = config->all_routers_place;
    } else {
        return false;
    }
    return true;
}
