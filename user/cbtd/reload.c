/*
 * The new configuration is read whole and checked before anything changes. It then takes the old
 * one's place, and each part of the daemon compares what it runs with what is now wanted, just as
 * it does after a change in the kernel. What is the same is not touched.
 */
#include "cbtd/reload.h"

#include "cbtd/config_words.h"
#include "cbtd/daemon.h"
#include "cbtd/instance.h"
#include "cbtd/monitor.h"

enum {
    MOST_ERRORS_LOGGED = 10
};

struct relay {
    struct config_errors own;
    struct config_errors *asker;
};

static void relay_error(void *context, struct config_place place, const char *message)
{
    struct relay *relay = context;

    if (relay->own.count <= MOST_ERRORS_LOGGED && place.line)
        log_error("%s:%u: %s", place.file, place.line, message);
    else if (relay->own.count <= MOST_ERRORS_LOGGED)
        log_error("%s: %s", place.file, message);
    if (relay->asker) {
        relay->asker->count++;
        relay->asker->report(relay->asker->context, place, message);
    }
}

/* A statement that was removed is reported where it stood. */
static void refuse_change(struct parser *parser, const char *name, struct config_place place,
                          struct config_place former)
{
    parser->place = place.file ? place : former;
    parse_error(parser, "\"%s\" cannot change while cbtd runs; expected it as it was, or a restart",
                name);
}

static void check_fixed_settings(struct parser *parser, const struct config *old)
{
    const struct config *next = parser->config;

    if (config_allows_family(next, FAMILY_IPV4) != config_allows_family(old, FAMILY_IPV4) ||
        config_allows_family(next, FAMILY_IPV6) != config_allows_family(old, FAMILY_IPV6))
        refuse_change(parser, "family", next->family_place, old->family_place);
    if (!addr_equal(&next->all_routers, &old->all_routers))
        refuse_change(parser, "all-routers", next->all_routers_place, old->all_routers_place);
}

static void read_next(const struct daemon *daemon, struct config *next,
                      struct config_errors *errors)
{
    const struct config_source *source = &daemon->options->source;
    struct parser parser = {.config = next, .errors = errors, .place = {source->file, 0}};

    /* It would read as empty, and so undo everything. */
    if (source->file_is_stream) {
        parse_error(&parser, "a pipe cannot be read twice; expected a file, or a restart");
        return;
    }
    config_load(next, source, errors);
    if (errors->count == 0)
        check_fixed_settings(&parser, daemon->config);
    if (next->max_groups <= daemon->cache_capacity)
        return;
    parser.place =
        next->max_groups_place.file ? next->max_groups_place : daemon->config->max_groups_place;
    parse_error(&parser,
                "max-groups cannot grow to %u while cbtd runs; expected at most %u, or a stop and "
                "a start",
                next->max_groups, daemon->cache_capacity);
}

static void apply(struct daemon *daemon, struct config *next)
{
    struct config old = *daemon->config;

    *daemon->config = *next;
    for_each_instance(instance, daemon)
        router_reconfigure(instance->router, clock_now(), &next->intervals, next->max_groups);
    instances_give_keys(daemon);
    instances_note_config(daemon);
    neighbours_follow_config(daemon);
    neighbours_refresh(daemon);
    links_reload(daemon, &old);
    cores_reload(daemon);
    config_free(&old);
}

bool daemon_reload(struct daemon *daemon, struct config_errors *errors)
{
    struct relay relay = {.own = {.report = relay_error, .context = &relay}, .asker = errors};
    struct config next = {0};

    read_next(daemon, &next, &relay.own);
    if (relay.own.count > 0) {
        config_free(&next);
        daemon->faults[FAULT_RELOAD_FAILED]++;
        monitor_log(daemon, LOG_LEVEL_ERROR, (struct monitor_event){.name = "reload_failed"},
                    "reload failed; the old configuration stays in force");
        return false;
    }
    apply(daemon, &next);
    daemon->reloads++;
    monitor_log(daemon, LOG_LEVEL_INFO, (struct monitor_event){.name = "reloaded"},
                "reloaded the configuration");
    return true;
}
