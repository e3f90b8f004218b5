/* Section numbers are RFC 3376's. MLD has the same rules (RFC 3810 sections 7 to 9). */
#include "proto/querier.h"

#include <sys/param.h>

#include "proto/memory.h"

/*
 * Version 1 hosts take up to ten seconds whatever a query says, and Linux may run a timer of that
 * length an eighth late.
 */
#define FIXED_RESPONSE_WAIT (12 * SECOND)

/* The configured timing, moved into the range that a query can carry. */
static struct query_timing own_timing(const struct querier *querier)
{
    const struct intervals *intervals = &querier->env->intervals;

    return (struct query_timing){
        .robustness = QUERIER_ROBUSTNESS,
        .interval = MIN(intervals->query, LONGEST_QUERY_INTERVAL),
        .response = MAX(intervals->query_response, SHORTEST_RESPONSE),
    };
}

static struct query_timing link_timing(const struct querier *querier)
{
    return timer_running(&querier->other_timer) ? querier->other_timing : own_timing(querier);
}

bool querier_present(const struct querier *querier)
{
    return querier->is_querier || timer_running(&querier->other_timer);
}

enum dialect querier_dialect(const struct querier *querier)
{
    return oldest_dialect(querier->older_until, querier->env->now);
}

usec_t querier_membership_interval(const struct querier *querier, enum dialect dialect)
{
    struct query_timing timing = link_timing(querier);

    if (dialect == DIALECT_NO_LEAVES || querier_dialect(querier) == DIALECT_NO_LEAVES)
        timing.response = MAX(timing.response, FIXED_RESPONSE_WAIT);
    return timing.robustness * timing.interval + timing.response;
}

usec_t querier_last_member_interval(const struct querier *querier)
{
    return MAX(querier->env->intervals.last_member, SHORTEST_RESPONSE);
}

usec_t querier_last_member_time(const struct querier *querier, usec_t max_response)
{
    /* A robustness of 1 would leave no time for an answer sent at the last moment. */
    unsigned count = MAX(link_timing(querier).robustness, QUERIER_ROBUSTNESS);

    return count * MAX(max_response, SHORTEST_RESPONSE);
}

static void send_query(struct querier *querier, const struct addr *destination, struct query query)
{
    const struct link_config *config = querier->config;
    const struct host *host = &querier->env->host;
    struct query_timing timing = link_timing(querier);
    uint8_t data[QUERY_MAX_SIZE];

    query.dialect = querier_dialect(querier); /* 7.3.1 */
    query.robustness = timing.robustness;
    query.interval = timing.interval;
    /* Section 4.1.12: hosts also take a query that is sent to their own address. */
    if (config->kind == LINK_NON_MULTICAST && addr_is_unicast(&config->peer))
        destination = &config->peer;

    struct control_packet packet = {
        .protocol = CONTROL_MEMBERSHIP,
        .link = querier->link,
        .source = config->address,
        .destination = *destination,
        .data = data,
        .size = querier->codec->encode_query(&query, data),
    };

    host->send(host->context, &packet);
}

void querier_ask_group(struct querier *querier, const struct addr *group, bool suppress)
{
    if (querier->config->no_query || querier_dialect(querier) == DIALECT_NO_LEAVES)
        return;
    send_query(querier, group,
               (struct query){.group = *group,
                              .max_response = querier_last_member_interval(querier),
                              .suppress = suppress});
}

static void on_query_timer(struct env *env, struct timer *timer)
{
    struct querier *querier = container_of(timer, struct querier, query_timer);
    struct query_timing timing = own_timing(querier);

    send_query(querier, &querier->codec->all_hosts,
               (struct query){.group = addr_any(env->family), .max_response = timing.response});
    if (querier->startup_queries_left > 0)
        querier->startup_queries_left--;
    /* Section 8.6. */
    timer_start(env, timer, timing.interval / (querier->startup_queries_left > 0 ? 4 : 1),
                on_query_timer);
}

static void remember(const struct querier *querier)
{
    struct cbt_memory row = memory_row(querier->env, CBT_MEMORY_QUERIER, querier->link, NULL);

    row.value.querier.address = memory_address(&querier->address);
    row.value.querier.older_until[0] = querier->older_until[DIALECT_NO_LEAVES];
    row.value.querier.older_until[1] = querier->older_until[DIALECT_GROUPS];
    /* Zero timing means that no other machine queries. */
    if (timer_running(&querier->other_timer)) {
        row.value.querier.robustness = querier->other_timing.robustness;
        row.value.querier.interval_ms = (uint32_t)(querier->other_timing.interval / MILLISECOND);
        row.value.querier.response_ms = (uint32_t)(querier->other_timing.response / MILLISECOND);
    }
    memory_keep(querier->env, &row);
}

static void name_querier(struct querier *querier, struct addr address)
{
    if (addr_equal(&querier->address, &address))
        return;
    querier->address = address;
    remember(querier);
    env_event(querier->env, (struct proto_event){
                                .type = EVENT_QUERIER_CHANGED,
                                .link = querier->link,
                                .peer = addr_is_any(&address) ? NULL : &address,
                                .reason = addr_is_any(&address) ? "none on the link" : NULL,
                            });
}

static void take_over(struct querier *querier)
{
    struct env *env = querier->env;

    timer_stop(env, &querier->other_timer);
    querier->is_querier = true;
    /*
     * A dead querier is noticed only half a response time before its members expire (8.4, 8.5).
     * They are kept until they have had time to answer us.
     */
    querier->grace_until = env->now + 2 * own_timing(querier).response;
    timer_start(env, &querier->query_timer, 0, on_query_timer);
    name_querier(querier, querier->config->address);
}

static void step_down(struct querier *querier, struct addr successor)
{
    querier->is_querier = false;
    querier->startup_queries_left = 0;
    timer_stop(querier->env, &querier->query_timer);
    name_querier(querier, successor);
}

static void on_other_querier_silent(struct env *env, struct timer *timer)
{
    struct querier *querier = container_of(timer, struct querier, other_timer);

    if (querier->config->no_query)
        name_querier(querier, addr_any(env->family));
    else
        take_over(querier);
}

/* Section 6.6.2: the lowest address wins. A switch with no address never does (RFC 4541 2.1.1). */
static bool outranks_us(const struct querier *querier, const struct addr *other)
{
    return querier->config->no_query ||
           (!addr_is_any(other) && addr_compare(other, &querier->config->address) < 0);
}

/* A router that is starting up queries too, and must not displace a better one that is alive. */
static bool outranks_other_querier(const struct querier *querier, const struct addr *source)
{
    if (!timer_running(&querier->other_timer) || addr_is_any(&querier->address))
        return true;
    if (addr_is_any(source))
        return false;
    return addr_compare(source, &querier->address) <= 0 ||
           querier->env->now - querier->other_heard > querier->other_timing.interval * 3 / 2;
}

/* Sections 4.1.6 and 4.1.7: the querier's values hold, and ours where it gives none. */
static void follow(struct querier *querier, const struct addr *source, const struct query *query)
{
    struct query_timing own = own_timing(querier);
    struct query_timing timing = {
        .robustness = query->robustness ? query->robustness : own.robustness,
        .interval = query->interval ? query->interval : own.interval,
        .response = link_timing(querier).response,
    };

    if (addr_is_any(&query->group))
        timing.response = MAX(query->max_response, SHORTEST_RESPONSE);
    querier->other_timing = timing;
    querier->other_heard = querier->env->now;
    timer_start(querier->env, &querier->other_timer,
                timing.robustness * timing.interval + timing.response / 2, /* 8.5 */
                on_other_querier_silent);
    step_down(querier, *source);
}

void querier_hear(struct querier *querier, const struct addr *source, const struct query *query)
{
    if (outranks_us(querier, source) && outranks_other_querier(querier, source))
        follow(querier, source, query);
    /* Section 7.3.1: an older router, querier or not, must be able to read the hosts' answers. */
    if (query->dialect < DIALECT_SOURCES && !addr_is_any(source)) {
        struct query_timing timing = link_timing(querier);

        querier->older_until[query->dialect] =
            querier->env->now + timing.robustness * timing.interval + timing.response; /* 8.12 */
    }
    if (addr_is_any(&query->group))
        remember(querier);
}

void querier_init(struct querier *querier, struct env *env, const struct membership_codec *codec,
                  link_id link)
{
    *querier = (struct querier){
        .env = env, .codec = codec, .link = link, .address = addr_any(env->family)};
}

static bool role_still_holds(const struct querier *querier)
{
    const struct link_config *config = querier->config;

    if (querier->is_querier)
        return !config->no_query && addr_equal(&querier->address, &config->address);
    return outranks_us(querier, &querier->address);
}

void querier_configure(struct querier *querier, const struct link_config *config)
{
    querier->config = config;
    /* New members would expire before the next query if the interval has been shortened. */
    if (querier->is_querier)
        timer_hasten(querier->env, &querier->query_timer, own_timing(querier).interval,
                     on_query_timer);
    if (role_still_holds(querier))
        return;
    if (config->no_query) {
        step_down(querier, addr_any(querier->env->family));
    } else {
        querier->startup_queries_left = QUERIER_ROBUSTNESS;
        take_over(querier);
    }
}

void querier_stop(struct querier *querier)
{
    timer_stop(querier->env, &querier->query_timer);
    timer_stop(querier->env, &querier->other_timer);
}

/* A querier asks once straight away, for the reports that came while nobody listened. */
void querier_restore(struct querier *querier, const struct cbt_memory *row)
{
    struct addr address = memory_addr(&row->value.querier.address);
    struct query last = {.group = addr_any(querier->env->family),
                         .robustness = row->value.querier.robustness,
                         .interval = row->value.querier.interval_ms * MILLISECOND,
                         .max_response = row->value.querier.response_ms * MILLISECOND};

    querier->older_until[DIALECT_NO_LEAVES] = row->value.querier.older_until[0];
    querier->older_until[DIALECT_GROUPS] = row->value.querier.older_until[1];
    if (last.robustness && outranks_us(querier, &address))
        follow(querier, &address, &last);
    querier->startup_queries_left = 0;
    remember(querier);
}
