#include "proto/hello.h"

#include "proto/claim.h"
#include "proto/cores.h"
#include "proto/echo.h"
#include "proto/group.h"
#include "proto/memory.h"

enum {
    DR_PREFERENCE = 0
};

static struct link *link_of_hello(struct timer *timer)
{
    return container_of(timer, struct link, election.hello);
}

static uint8_t own_preference(const struct link *link)
{
    return link->is_dr && link_is_lan(link) ? DR_PREFERENCE : link->config.preference;
}

static void send_hello(struct link *link, uint8_t preference)
{
    const struct addr *heard = &link->election.peer;
    const struct addr *to =
        output_destination(link, addr_is_any(heard) ? &link->config.peer : heard);

    if (!addr_is_any(to))
        output_message(link, to,
                       &(struct cbt_message){.type = CBT_HELLO, .preference = preference});
}

/* Members count only where this router is the DR. Child routers stay, whoever is. */
static void set_role(struct link *link, bool is_dr)
{
    struct env *env = &link->router->env;

    if (link->is_dr == is_dr)
        return;
    link->is_dr = is_dr;
    memory_note_link(link);
    env->host.set_dr(env->host.context, link->id, is_dr);
    env_event(env, (struct proto_event){.type = is_dr ? EVENT_DR_GAINED : EVENT_DR_LOST,
                                        .link = link->id});
    for (struct branch *branch = link->branches; branch; branch = branch->next) {
        if (branch->members || branch->children)
            branch_touch(branch);
    }
}

/* A new DR has missed the joins that are waiting on the LAN, and perhaps our claims. */
static void record_dr(struct link *link, const struct addr *dr)
{
    if (addr_equal(&link->election.dr, dr))
        return;
    link->election.dr = *dr;
    memory_note_link(link);
    cores_retry_through(link);
    echo_announce_now(link);
}

/* Section 4.1.1, for the DR and for links with no election. */
static void periodic_hello_due(struct env *env, struct timer *timer)
{
    struct link *link = link_of_hello(timer);

    send_hello(link, own_preference(link));
    link->election.answer_allowed_at = env->now + beat(env) / 8;
    timer_start(env, timer, env->intervals.hello, periodic_hello_due);
}

/* At once, or the newcomer would take over first; but a flood of HELLOs gets few answers. */
static void answer_soon(struct link *link)
{
    struct env *env = &link->router->env;
    usec_t allowed_at = link->election.answer_allowed_at;

    if (allowed_at <= env->now)
        periodic_hello_due(env, &link->election.hello);
    else
        timer_hasten(env, &link->election.hello, allowed_at - env->now, periodic_hello_due);
}

static void takeover_due(struct env *env, struct timer *timer)
{
    struct link *link = container_of(timer, struct link, election.takeover);

    link->election.peer = addr_any(env->family);
    if (link->config.kind == LINK_NEIGHBOUR) {
        memory_note_link(link);
        env_event(env, (struct proto_event){.type = EVENT_NEIGHBOUR_SILENT, .link = link->id});
        return;
    }
    set_role(link, true);
    if (!link_is_lan(link))
        return;
    /* The old DR is not answering, so it is not forwarding either. */
    claim_withdraw_all(link, &link->election.dr);
    periodic_hello_due(env, &link->election.hello);
    record_dr(link, &link->config.address);
}

/* Section 4.1.1: two HELLOs in succession, so that one lost packet does not make two DRs. */
static void candidacy_due(struct env *env, struct timer *timer)
{
    struct link *link = link_of_hello(timer);

    send_hello(link, link->config.preference);
    if (timer_running(&link->election.takeover))
        return;
    timer_start(env, &link->election.takeover, env->intervals.holdtime, takeover_due);
    timer_start(env, timer, beat(env), candidacy_due);
}

void hello_start(struct link *link)
{
    struct env *env = &link->router->env;

    link->election.dr = link->election.peer = addr_any(env->family);
    memory_note_link(link);
    if (link->config.passive) {
        set_role(link, true);
    } else if (link_is_lan(link)) {
        candidacy_due(env, &link->election.hello);
    } else {
        periodic_hello_due(env, &link->election.hello);
        timer_start(env, &link->election.takeover, env->intervals.holdtime, takeover_due);
    }
}

void hello_stop(struct link *link)
{
    struct env *env = &link->router->env;

    if (link->is_dr && link_is_lan(link))
        send_hello(link, DEFAULT_PREFERENCE);
    set_role(link, false);
    timer_stop(env, &link->election.hello);
    timer_stop(env, &link->election.takeover);
}

/* The others take their cue from the DR's next HELLO, so that must not wait out the old interval.
 */
void hello_retime(struct link *link)
{
    if (!link->config.passive && (link->is_dr || !link_is_lan(link)))
        answer_soon(link);
    if (!link_is_lan(link) && !addr_is_any(&link->election.peer))
        hello_router_heard(link, &link->election.peer);
}

void hello_check_dr(struct link *link)
{
    struct env *env = &link->router->env;
    struct election *election = &link->election;

    if (!link_is_lan(link) || link->is_dr || timer_running(&election->takeover) ||
        env->now < election->answer_allowed_at)
        return;
    election->answer_allowed_at = env->now + env->intervals.holdtime;
    candidacy_due(env, &election->hello);
}

void hello_assert(struct link *link)
{
    if (link->is_dr)
        answer_soon(link);
}

void hello_router_heard(struct link *link, const struct addr *router)
{
    struct env *env = &link->router->env;
    usec_t longest =
        env->intervals.hello > env->intervals.echo ? env->intervals.hello : env->intervals.echo;

    bool is_news = addr_is_any(&link->election.peer);

    if (link_is_lan(link))
        return;
    set_role(link, false);
    if (!addr_equal(&link->election.peer, router)) {
        link->election.peer = *router;
        memory_note_link(link);
    }
    if (is_news && link->config.kind == LINK_NEIGHBOUR)
        env_event(env, (struct proto_event){.type = EVENT_NEIGHBOUR_UP, .link = link->id});
    if (is_news)
        hello_peer_restarted(link);
    timer_start(env, &link->election.takeover, longest * 7 / 2, takeover_due);
}

void hello_peer_restarted(struct link *link)
{
    if (link_is_lan(link))
        return;
    answer_soon(link);
    bootstrap_prime(link, &link->election.peer);
}

/* Section 4.1: a better HELLO suppresses ours, and the lower of two DRs stays. */
static void give_way(struct link *link, const struct arrival *hello)
{
    struct env *env = &link->router->env;
    const struct intervals *t = &env->intervals;

    set_role(link, false);
    timer_stop(env, &link->election.takeover);
    if (hello->message.preference == DR_PREFERENCE)
        record_dr(link, &hello->source);

    /* After a mere candidate, either it or the DR must speak within HOLDTIME. */
    usec_t patience = hello->message.preference == DR_PREFERENCE ? t->hello : t->holdtime;

    timer_start(env, &link->election.hello, patience + env_random(env, beat(env), t->holdtime),
                candidacy_due);
}

/* Section 4.1.2. */
void hello_receive(const struct arrival *hello)
{
    struct link *link = hello->link;
    struct env *env = &link->router->env;
    uint8_t theirs = hello->message.preference;
    uint8_t ours = own_preference(link);

    if (!link_is_lan(link))
        return;
    if (theirs != DR_PREFERENCE)
        bootstrap_prime(link, &hello->source);
    if (theirs != DR_PREFERENCE && addr_equal(&hello->source, &link->election.dr)) {
        /* The DR has resigned or restarted. */
        link->election.dr = addr_any(env->family);
        memory_note_link(link);
        timer_hasten(env, &link->election.hello, env_random(env, 0, beat(env)), candidacy_due);
    } else if (theirs < ours ||
               (theirs == ours && addr_compare(&hello->source, &link->config.address) < 0)) {
        give_way(link, hello);
    } else if (link->is_dr) {
        answer_soon(link);
    } else {
        /* After the DR's answer, which cancels this, and well before the sender takes over. */
        timer_hasten(env, &link->election.hello, env_random(env, beat(env), 2 * beat(env)),
                     candidacy_due);
    }
}

void hello_resume(struct link *link, const struct addr *dr, const struct addr *peer)
{
    struct env *env = &link->router->env;

    if (link->config.passive || (addr_is_any(dr) && addr_is_any(peer))) {
        hello_start(link);
        return;
    }
    link->election.dr = link_is_lan(link) ? *dr : addr_any(env->family);
    link->election.peer = addr_any(env->family);
    if (addr_equal(dr, &link->config.address)) {
        set_role(link, true);
        periodic_hello_due(env, &link->election.hello);
    } else if (link_is_lan(link)) {
        memory_note_link(link);
        give_way(link, &(struct arrival){.source = *dr, .message.preference = DR_PREFERENCE});
    } else {
        hello_router_heard(link, peer);
    }
}
