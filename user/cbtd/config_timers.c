/* The timer statement, and the orderings between timers without which the protocol fails. */
#include <stdio.h>

#include "cbtd/config_words.h"

#define LONGEST_LEASE (3600 * SECOND)

static const struct {
    const char *name;
    size_t offset;
} timers[TIMER_COUNT] = {
#define X(field, name, default_value) {name, offsetof(struct intervals, field)},
    INTERVALS(X)
#undef X
};

static const struct ordering {
    enum timer_name longer, shorter;
    const char *consequence;
} orderings[] = {
    {TIMER_hello, TIMER_holdtime, "an election would never end"},
    {TIMER_cache_delete, TIMER_holdtime,
     "a branch would be cut before its other children could object"},
    {TIMER_join_timeout, TIMER_rtx, "a lost join would never be sent again"},
    {TIMER_transient_timeout, TIMER_rtx, "a join would be forgotten before it is sent again"},
    {TIMER_group_expire, TIMER_echo, "trees would expire between keepalives"},
    {TIMER_expected_reply, TIMER_echo, "every echo reply would count as late"},
    {TIMER_core_hold_down, TIMER_core_timeout, "a core that fails again at once would be used"},
    /* RFC 3376 section 8.3 */
    {TIMER_query, TIMER_query_response, "hosts could not answer before the next query"},
};

/* The most that a query's fields can say (RFC 3376 sections 4.1.1 and 4.1.7). */
static const usec_t wire_limits[TIMER_COUNT] = {
    [TIMER_query] = 31744 * SECOND,
    [TIMER_query_response] = 3174400 * MILLISECOND,
    [TIMER_last_member] = 3174400 * MILLISECOND,
};

static usec_t timer_value(const struct config *config, enum timer_name timer)
{
    return *(const usec_t *)((const char *)&config->intervals + timers[timer].offset);
}

bool parse_timer(struct parser *parser)
{
    struct config *config = parser->config;
    int timer = take_keyword(parser, "timer", KEYWORDS(timers));
    usec_t duration;

    if (timer < 0 || !take_duration(parser, &duration))
        return false;
    if (wire_limits[timer] && duration > wire_limits[timer])
        return parse_error(parser, "\"%.80s\" does not fit in an IGMP query; expected at most %s",
                           parser->previous, duration_text(wire_limits[timer]).text);
    if (timer == TIMER_lease && (duration < SHORTEST_LEASE || duration > LONGEST_LEASE))
        return parse_error(parser, "\"%.80s\" will not do for a lease; expected %s to %s",
                           parser->previous, duration_text(SHORTEST_LEASE).text,
                           duration_text(LONGEST_LEASE).text);
    if (!claim_setting(parser, timers[timer].name, &config->timer_places[timer]))
        return false;
    *(usec_t *)((char *)&config->intervals + timers[timer].offset) = duration;
    return true;
}

static void check_ordering(struct parser *parser, const struct ordering *rule)
{
    const struct config *config = parser->config;
    usec_t longer = timer_value(config, rule->longer), shorter = timer_value(config, rule->shorter);

    if (longer > shorter)
        return;
    /* The defaults are in order, so one of the two has a statement. */
    parser->place = config->timer_places[rule->longer];
    if (!parser->place.file)
        parser->place = config->timer_places[rule->shorter];
    parse_error(parser, "with \"%s\" %s and \"%s\" %s, %s; expected %s to be the longer",
                timers[rule->longer].name, duration_text(longer).text, timers[rule->shorter].name,
                duration_text(shorter).text, rule->consequence, timers[rule->longer].name);
}

void finish_timers(struct parser *parser)
{
    intervals_complete(&parser->config->intervals);
    for (size_t i = 0; i < COUNT_OF(orderings); i++)
        check_ordering(parser, &orderings[i]);
}

void format_timer(const struct config *config, enum timer_name timer,
                  char text[CONFIG_STATEMENT_SIZE])
{
    snprintf(text, CONFIG_STATEMENT_SIZE, "timer %s %s", timers[timer].name,
             duration_text(timer_value(config, timer)).text);
}
