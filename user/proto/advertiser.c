/* Section numbers are RFC 4286's. Its timers scale with the query interval. */
#include "proto/advertiser.h"

#include <sys/param.h>

enum {
    INITIAL_ADVERTISEMENTS = 3,  /* 3.1.4 */
    SHORTEST_INTERVAL_FIELD = 4, /* 3.1.1 */
};

#define LONGEST_INTERVAL (180 * SECOND)

/* Section 3.1.1: 20 s by default. */
static usec_t interval(const struct env *env)
{
    return MIN(env->intervals.query * 4 / 25, LONGEST_INTERVAL);
}

/* Sections 3.1.3 and 6: under 2 s by default. */
static usec_t short_delay(struct env *env)
{
    return env_random(env, interval(env) / 100, interval(env) / 10);
}

static void send_notice(const struct advertiser *advertiser, const struct router_notice *notice)
{
    const struct querier *querier = advertiser->querier;
    const struct host *host = &querier->env->host;
    uint8_t data[ROUTER_NOTICE_SIZE];

    querier->codec->encode_notice(notice, data);
    host->send(host->context, &(struct control_packet){.protocol = CONTROL_MEMBERSHIP,
                                                       .link = querier->link,
                                                       .source = querier->config->address,
                                                       .destination = querier->codec->all_snoopers,
                                                       .data = data,
                                                       .size = sizeof(data)});
}

static void advertisement_due(struct env *env, struct timer *timer)
{
    struct advertiser *advertiser = container_of(timer, struct advertiser, timer);
    usec_t period = interval(env), jitter = period / 40; /* 3.1.2 */

    send_notice(advertiser, &(struct router_notice){
                                .interval = (uint8_t)MAX(period / SECOND, SHORTEST_INTERVAL_FIELD),
                                .query_interval = (uint16_t)MIN(
                                    (env->intervals.query + SECOND - 1) / SECOND, UINT16_MAX),
                                .robustness = QUERIER_ROBUSTNESS,
                            });
    if (advertiser->initial_left > 0)
        advertiser->initial_left--;
    timer_start(env, timer,
                advertiser->initial_left ? short_delay(env)
                                         : env_random(env, period - jitter, period + jitter),
                advertisement_due);
}

void advertiser_configure(struct advertiser *advertiser, const struct querier *querier)
{
    advertiser->querier = querier;
    if (!querier->config->advertises) {
        advertiser_terminate(advertiser);
        return;
    }
    advertiser->initial_left = INITIAL_ADVERTISEMENTS;
    timer_hasten(querier->env, &advertiser->timer, short_delay(querier->env), advertisement_due);
}

/* Section 3.4. A flood of solicitations gets one answer for each delay. */
void advertiser_solicited(struct advertiser *advertiser)
{
    struct env *env = advertiser->querier->env;

    if (timer_running(&advertiser->timer))
        timer_hasten(env, &advertiser->timer, short_delay(env), advertisement_due);
}

/* Section 5.3. */
void advertiser_terminate(struct advertiser *advertiser)
{
    if (timer_running(&advertiser->timer))
        send_notice(advertiser, &(struct router_notice){.is_termination = true});
    advertiser_stop(advertiser);
}

void advertiser_stop(struct advertiser *advertiser)
{
    timer_stop(advertiser->querier->env, &advertiser->timer);
}
