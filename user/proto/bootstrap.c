/* The BSR's election (RFC 5059 section 3.1), and the checks on its messages (section 3.1.3). */
#include "proto/memory.h"
#include "proto/state.h"

/* From one link in each gap: twice the largest set at one core to a fragment. */
enum {
    MESSAGES_PER_GAP = 2 * CBT_MAX_CORE_MAPPINGS
};

static bool outranks(const struct bsr *a, const struct bsr *b)
{
    if (a->priority != b->priority)
        return a->priority > b->priority;
    return addr_compare(&a->address, &b->address) > 0;
}

static bool stands(const struct bootstrap *state)
{
    return state->candidacy.bsr.stands && !state->bsr_is_foreign;
}

/* For x >= 1. Each squaring yields one more binary digit. */
static double binary_log(double x)
{
    double result = 0, digit = 1;

    while (x >= 2) {
        x /= 2;
        result++;
    }
    for (int i = 0; i < 20; i++) {
        x *= x;
        digit /= 2;
        if (x >= 2) {
            x /= 2;
            result += digit;
        }
    }
    return result;
}

static double address_distance(enum family family, const struct addr *high, const struct addr *low)
{
    double distance = 0;

    for (size_t i = 0; i < family_addr_size(family); i++)
        distance = distance * 256 + (addr_wire(high)[i] - addr_wire(low)[i]);
    return distance;
}

/* RFC 5059 section 5: the better the candidate, the sooner it speaks. Its period is 60 s. */
static usec_t override_delay(const struct router *router)
{
    const struct bsr *self = &router->bootstrap.candidacy.bsr.self;
    const struct bsr *last = &router->bootstrap.current.bsr;
    const struct bsr *best = outranks(last, self) ? last : self;
    enum family family = router->env.family;
    struct addr zero = addr_any(family);
    double seconds = 5 + 2 * binary_log(1 + best->priority - self->priority);

    if (best->priority == self->priority)
        seconds += binary_log(1 + address_distance(family, &best->address, &self->address)) /
                   (family == FAMILY_IPV4 ? 16 : 64);
    else
        seconds += 2 - address_distance(family, &self->address, &zero) /
                           (family == FAMILY_IPV4 ? 0x1p31 : 0x1p127);
    return (usec_t)(seconds * (double)router->env.intervals.bootstrap / 60);
}

static void remember_bsr(const struct router *router)
{
    const struct bootstrap *state = &router->bootstrap;
    struct cbt_memory row = memory_row(&router->env, CBT_MEMORY_BSR, LINK_NONE, NULL);

    row.value.bsr.address = memory_address(&state->current.bsr.address);
    row.value.bsr.priority = state->current.bsr.priority;
    row.value.bsr.hash_mask_length = state->current.hash_mask_length;
    row.value.bsr.elected = state->elected;
    if (state->has_bsr)
        memory_keep(&router->env, &row);
    else
        memory_drop(&router->env, row);
}

static void report(struct router *router, enum event_type type, const struct addr *address)
{
    env_event(&router->env, (struct proto_event){.type = type, .link = LINK_NONE, .peer = address});
}

static void originate(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;

    state->current.tag++;
    state->originate_allowed_at = router->env.now + bootstrap_gap(&router->env);
    flood_set(router);
}

static void originate_due(struct env *env, struct timer *timer)
{
    struct router *router = router_of(env);

    router->bootstrap.is_listening = false;
    originate(router);
    learned_publish(router);
    timer_start(env, timer, env->intervals.bootstrap, originate_due);
}

void bootstrap_announce(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;
    usec_t now = router->env.now, allowed_at = state->originate_allowed_at;

    timer_hasten(&router->env, &state->originate, allowed_at > now ? allowed_at - now : 0,
                 originate_due);
}

/* Its first message lists no range. That changes no router's set, and calls on the cores. */
static void take_office(struct env *env, struct timer *timer)
{
    struct router *router = router_of(env);
    struct bootstrap *state = &router->bootstrap;

    timer_stop(env, timer);
    timer_stop(env, &state->timeout);
    state->has_bsr = state->elected = state->is_listening = true;
    state->current = (struct bootstrap_header){.tag = (uint16_t)env_random(env, 0, UINT16_MAX),
                                               .hash_mask_length =
                                                   (uint8_t)(8 * family_addr_size(env->family) - 2),
                                               .bsr = state->candidacy.bsr.self};
    state->flood = (struct flood){.link = LINK_NONE, .partial = state->flood.partial};
    remember_bsr(router);
    report(router, EVENT_BSR_ELECTED, &state->current.bsr.address);
    originate(router);
    learned_renew(router);
    candidates_screen(router);
    candidates_advertise(router);
    bootstrap_announce(router);
}

static void leave_office(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;

    state->elected = state->is_listening = false;
    timer_stop(&router->env, &state->originate);
    core_set_clear(&state->withdrawn);
}

/* Section 3.3: a last message at the lowest priority lets the next candidate take over at once. */
static void resign(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;

    state->current.bsr.priority = 0;
    originate(router);
    leave_office(router);
    state->has_bsr = false;
    remember_bsr(router);
    learned_renew(router);
}

/* A candidate claims the role unless it knows of a better BSR. */
static void consider_standing(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;

    if (!stands(state) || state->elected ||
        (state->has_bsr && outranks(&state->current.bsr, &state->candidacy.bsr.self)))
        timer_stop(&router->env, &state->override);
    else
        timer_hasten(&router->env, &state->override, override_delay(router), take_office);
}

/* Section 3.1.2: the set is renewed once, which carries it through the election. */
static void bsr_timed_out(struct env *env, struct timer *timer)
{
    struct router *router = router_of(env);

    (void)timer;
    router->bootstrap.has_bsr = false;
    remember_bsr(router);
    report(router, EVENT_BSR_LOST, &router->bootstrap.current.bsr.address);
    learned_renew(router);
    consider_standing(router);
}

static void await_bsr(struct router *router)
{
    struct env *env = &router->env;

    timer_start(env, &router->bootstrap.timeout, 2 * env->intervals.bootstrap + bootstrap_gap(env),
                bsr_timed_out);
}

static void follow(struct router *router, const struct bootstrap_header *header)
{
    struct bootstrap *state = &router->bootstrap;
    bool is_new = !state->has_bsr || !addr_equal(&header->bsr.address, &state->current.bsr.address);

    leave_office(router);
    state->has_bsr = true;
    state->current = *header;
    remember_bsr(router);
    await_bsr(router);
    consider_standing(router);
    if (!is_new)
        return;
    report(router, EVENT_BSR_CHANGED, &header->bsr.address);
    candidates_advertise(router);
}

/* A name holds for half a period: a BSR that restarts may happen on the tags that it last used. */
static bool names(const struct env *env, const struct flood_name *name,
                  const struct bootstrap_header *header)
{
    return name->tag == header->tag && addr_equal(&name->bsr, &header->bsr.address) &&
           env->now - name->began < env->intervals.bootstrap / 2;
}

static bool continues_flood(const struct bootstrap *state, const struct arrival *arrival,
                            const struct bootstrap_header *header)
{
    return state->has_bsr && names(&arrival->link->router->env, &state->flood.name, header) &&
           state->flood.link == arrival->link->id &&
           addr_equal(&state->flood.neighbour, &arrival->source);
}

static bool was_seen(const struct env *env, const struct bootstrap *state,
                     const struct bootstrap_header *header)
{
    for (size_t i = 0; i < RECENT_FLOODS; i++) {
        if (names(env, &state->recent[i], header))
            return true;
    }
    return state->elected && addr_equal(&header->bsr.address, &state->current.bsr.address);
}

/* Any equal-cost path will do. A BSR on the link may send from another of its addresses. */
static bool passes_rpf(const struct arrival *arrival, const struct addr *bsr)
{
    const struct link *link = arrival->link;
    const struct host *host = &link->router->env.host;
    struct route route = {.kind = ROUTE_NONE};

    host->find_route(host->context, bsr, &route);
    for (unsigned i = 0; route.kind == ROUTE_VIA && i < route.path_count; i++) {
        const struct route_path *path = &route.paths[i];

        if (path->link == link->id &&
            (link->config.kind == LINK_POINT_TO_POINT || addr_equal(&path->next_hop, bsr) ||
             addr_may_be_sender(&path->next_hop, &arrival->source) ||
             addr_may_be_sender(&link->config.peer, &arrival->source)))
            return true;
    }
    return false;
}

static bool accepts_priming(const struct arrival *arrival)
{
    const struct link *link = arrival->link;
    const struct router *router = link->router;

    return !arrival->multicast && !router->bootstrap.has_bsr &&
           router->env.now <= link->bootstrap.started_at + router->env.intervals.bootstrap;
}

static bool is_preferred(const struct bootstrap *state, const struct bsr *bsr)
{
    return !state->has_bsr || addr_equal(&bsr->address, &state->current.bsr.address) ||
           outranks(bsr, &state->current.bsr);
}

/*
 * A message is taken only from the neighbour that brought it first. So it spreads along a tree,
 * even over equal-cost paths or while unicast routes loop.
 */
static enum proto_counter begin_flood(const struct arrival *arrival,
                                      const struct bootstrap_header *header)
{
    struct router *router = arrival->link->router;
    struct bootstrap *state = &router->bootstrap;
    bool is_flooded = arrival->multicast || link_is_unicast(arrival->link);

    is_flooded = is_flooded && passes_rpf(arrival, &header->bsr.address);
    if (!is_flooded && !accepts_priming(arrival))
        return PROTO_BOOTSTRAP_NOT_RPF;
    if (!is_preferred(state, &header->bsr)) {
        if (state->elected)
            bootstrap_announce(router);
        return PROTO_BOOTSTRAP_WORSE_BSR;
    }
    core_set_clear(&state->flood.partial);
    state->flood = (struct flood){.name = {header->bsr.address, header->tag, router->env.now},
                                  .link = arrival->link->id,
                                  .neighbour = arrival->source,
                                  .is_priming = !is_flooded};
    state->recent[state->floods++ % RECENT_FLOODS] = state->flood.name;
    follow(router, header);
    return PROTO_OK;
}

/*
 * A router that restarts in mid-flood may take the message again from one that had it from this
 * router. Each is then the other's first neighbour, and they would pass it round.
 */
static bool is_new_fragment(struct router *router, const struct cbt_message *message)
{
    struct flood *flood = &router->bootstrap.flood;
    unsigned hash = env_hash(&router->env, message->body, message->body_size);

    for (unsigned i = 0; i < flood->relayed_count; i++) {
        if (flood->relayed[i] == hash)
            return false;
    }
    if (flood->relayed_count < NOTED_FRAGMENTS)
        flood->relayed[flood->relayed_count++] = hash;
    return true;
}

void bootstrap_receive(const struct arrival *arrival)
{
    struct link *link = arrival->link;
    struct router *router = link->router;
    struct env *env = &router->env;
    struct bootstrap_header header;
    struct bootstrap_item item;
    struct body_reader reader = bootstrap_read(env->family, &arrival->message, &header);
    bool continues = continues_flood(&router->bootstrap, arrival, &header);
    enum proto_counter fault = PROTO_OK;

    if (!continues && was_seen(env, &router->bootstrap, &header))
        return;
    if (!allowance_take(env, &link->bootstrap.messages, MESSAGES_PER_GAP, bootstrap_gap(env))) {
        env_refuse(env, PROTO_BOOTSTRAP_RATE_LIMIT, link->id, NULL, &arrival->source);
        return;
    }
    if (!continues)
        fault = begin_flood(arrival, &header);
    if (fault != PROTO_OK) {
        /* Flooding makes these in the normal course, so they are not logged. */
        env->counters[fault]++;
        return;
    }
    if (!router->bootstrap.flood.is_priming && is_new_fragment(router, &arrival->message))
        flood_onward(arrival);
    /* A BSR that lists nothing may have restarted. */
    if (reader.at == reader.end)
        candidates_advertise(router);
    while (bootstrap_read_item(&reader, &item))
        learned_take(router, &item);
}

bool bootstrap_check_address(struct router *router, const struct addr *address, bool *is_foreign)
{
    struct route route = {.kind = ROUTE_NONE};

    router->env.host.find_route(router->env.host.context, address, &route);
    if (route.kind != ROUTE_LOCAL && !*is_foreign)
        report(router, EVENT_CANDIDATE_NOT_LOCAL, address);
    *is_foreign = route.kind != ROUTE_LOCAL;
    return !*is_foreign;
}

static bool review(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;
    const struct bsr *self = &state->candidacy.bsr.self;

    if (state->candidacy.bsr.stands)
        bootstrap_check_address(router, &self->address, &state->bsr_is_foreign);
    if (state->elected &&
        (!stands(state) || !addr_equal(&self->address, &state->current.bsr.address)))
        resign(router);
    if (state->elected && self->priority != state->current.bsr.priority) {
        state->current.bsr = *self;
        remember_bsr(router);
        bootstrap_announce(router);
    }
    consider_standing(router);
    return candidates_review(router);
}

void bootstrap_review(struct router *router)
{
    if (!router->restoring && review(router))
        candidates_advertise(router);
}

void bootstrap_set_candidacy(struct router *router, const struct candidacy *candidacy)
{
    struct bootstrap *state = &router->bootstrap;

    candidates_withdraw(router, candidacy);
    state->candidacy = *candidacy;
    state->bsr_is_foreign = false;
    memset(state->core_is_foreign, 0, sizeof(state->core_is_foreign));
    if (router->restoring)
        return;
    review(router);
    if (state->elected)
        candidates_screen(router);
    candidates_advertise(router);
}

void bootstrap_retime(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;

    if (router->restoring)
        return;
    state->originate_allowed_at =
        earlier(state->originate_allowed_at, router->env.now + bootstrap_gap(&router->env));
    if (state->elected)
        bootstrap_announce(router);
    consider_standing(router);
    candidates_advertise(router);
}

static bool restore_bsr(struct router *router, const struct cbt_memory *row)
{
    struct bootstrap *state = &router->bootstrap;

    state->has_bsr = true;
    state->current.bsr =
        (struct bsr){memory_addr(&row->value.bsr.address), row->value.bsr.priority};
    state->current.hash_mask_length = row->value.bsr.hash_mask_length;
    remember_bsr(router);
    await_bsr(router);
    return row->value.bsr.elected;
}

void bootstrap_restore(struct router *router, const struct cbt_memory *rows, size_t count)
{
    struct bootstrap *state = &router->bootstrap;
    bool was_elected = false;

    for (size_t i = 0; i < count; i++) {
        if (rows[i].key.family != router->env.family)
            continue;
        if (rows[i].key.kind == CBT_MEMORY_BSR)
            was_elected = restore_bsr(router, &rows[i]);
        else if (rows[i].key.kind == CBT_MEMORY_LEARNED_CORE)
            learned_restore(router, &rows[i]);
    }
    if (state->set.count)
        learned_publish(router);
    review(router);
    if (was_elected && stands(state))
        take_office(&router->env, &state->override);
    else
        candidates_advertise(router);
}

void bootstrap_shutdown(struct router *router)
{
    candidates_withdraw(router, &(struct candidacy){0});
    if (router->bootstrap.elected)
        resign(router);
}

void bootstrap_free(struct router *router)
{
    core_set_clear(&router->bootstrap.set);
    core_set_clear(&router->bootstrap.withdrawn);
    core_set_clear(&router->bootstrap.flood.partial);
}

struct bsr_status router_bsr_status(const struct router *router)
{
    const struct bootstrap *state = &router->bootstrap;
    struct bsr_status status = {.is_known = state->has_bsr,
                                .bsr = state->current.bsr,
                                .expires = state->elected ? NEVER : state->timeout.deadline};

    if (state->elected)
        status.role = BSR_ROLE_ELECTED;
    else if (stands(state))
        status.role = timer_running(&state->override) ? BSR_ROLE_PENDING : BSR_ROLE_CANDIDATE;
    return status;
}
