/* Candidate core advertisements: sent (RFC 5059 section 3.2), and taken by the BSR (section 3.3).
 */
#include "proto/state.h"

/* A new BSR gets this many within the gap for which it listens, in case some are lost. */
enum {
    QUICK_ADVERTISEMENTS = 3
};

static bool is_allowed(const struct bsr_candidacy *bsr, const struct addr *core)
{
    for (unsigned i = 0; i < bsr->allowed_count; i++) {
        if (prefix_contains(&bsr->allowed[i], core))
            return true;
    }
    return bsr->allowed_count == 0;
}

void candidates_screen(struct router *router)
{
    const struct bootstrap *state = &router->bootstrap;

    for (size_t i = state->set.count; i-- > 0;) {
        if (!is_allowed(&state->candidacy.bsr, &state->set.entries[i].core))
            learned_remove(router, i);
    }
}

static void collect(struct router *router, const struct advertisement *advertisement)
{
    const struct bootstrap *state = &router->bootstrap;

    if (!is_allowed(&state->candidacy.bsr, &advertisement->core)) {
        env_refuse(&router->env, PROTO_CORE_NOT_ALLOWED, LINK_NONE, NULL, &advertisement->core);
        return;
    }
    for (unsigned i = 0; i < advertisement->range_count; i++) {
        struct set_entry entry = {.groups = advertisement->ranges[i],
                                  .core = advertisement->core,
                                  .priority = advertisement->priority,
                                  .hash_mask_length = state->current.hash_mask_length,
                                  .holdtime = advertisement->holdtime};
        const struct set_entry *old = core_set_find(&state->set, &entry);

        if (entry.holdtime)
            learned_put(router, &entry);
        else if (old)
            learned_remove(router, (size_t)(old - state->set.entries));
    }
}

void candidates_receive(const struct routed_arrival *arrival)
{
    struct router *router = arrival->router;
    const struct bootstrap *state = &router->bootstrap;
    struct advertisement advertisement;

    advertisement_read(router->env.family, &arrival->message, &advertisement);
    /* Cores go on writing to the last BSR until they hear of the next, so that is not logged. */
    if (!state->elected || !addr_equal(&arrival->destination, &state->current.bsr.address))
        router->env.counters[PROTO_ADVERTISEMENT_NOT_BSR]++;
    else if (!addr_equal(&arrival->source, &advertisement.core))
        env_refuse(&router->env, PROTO_ADVERTISEMENT_BAD_SOURCE, LINK_NONE, NULL, &arrival->source);
    else
        collect(router, &advertisement);
}

static void deliver(struct router *router, const struct advertisement *advertisement)
{
    const struct bootstrap *state = &router->bootstrap;
    uint8_t body[LARGEST_ADVERTISEMENT_BODY];
    struct cbt_message message = {.type = CBT_CANDIDATE_CORE_ADVERTISEMENT,
                                  .body = body,
                                  .body_size = advertisement_write(advertisement, body)};

    if (state->elected)
        collect(router, advertisement);
    else if (state->has_bsr)
        routed_send(router, &advertisement->core, &state->current.bsr.address, &message);
}

/* One message for each address and priority, among the candidacies in force and not `skipped`. */
static void send_candidacies(struct router *router, bool skipped[MAX_CORE_CANDIDACIES],
                             uint16_t holdtime)
{
    const struct bootstrap *state = &router->bootstrap;
    const struct core_candidacy *cores = state->candidacy.cores;

    for (unsigned i = 0; i < state->candidacy.core_count; i++) {
        if (skipped[i] || state->core_is_foreign[i])
            continue;

        struct advertisement advertisement = {
            .core = cores[i].core, .priority = cores[i].priority, .holdtime = holdtime};

        for (unsigned j = i; j < state->candidacy.core_count; j++) {
            if (skipped[j] || cores[j].priority != cores[i].priority ||
                !addr_equal(&cores[j].core, &cores[i].core))
                continue;
            advertisement.ranges[advertisement.range_count++] = cores[j].groups;
            skipped[j] = true;
        }
        deliver(router, &advertisement);
    }
}

static void advertise_due(struct env *env, struct timer *timer)
{
    struct bootstrap *state = &router_of(env)->bootstrap;
    bool skipped[MAX_CORE_CANDIDACIES] = {false};
    usec_t period = env->intervals.core_advertise;

    if (!state->has_bsr || state->candidacy.core_count == 0)
        return;
    send_candidacies(router_of(env), skipped, holdtime_for(period));
    if (state->quick_advertisements && --state->quick_advertisements)
        period = earlier(period, bootstrap_gap(env) / QUICK_ADVERTISEMENTS);
    timer_start(env, timer, period, advertise_due);
}

void candidates_advertise(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;

    if (state->candidacy.core_count == 0)
        return;
    state->quick_advertisements = QUICK_ADVERTISEMENTS;
    timer_hasten(&router->env, &state->advertise, 0, advertise_due);
}

void candidates_withdraw(struct router *router, const struct candidacy *kept)
{
    const struct candidacy *old = &router->bootstrap.candidacy;
    bool stays[MAX_CORE_CANDIDACIES] = {false};

    for (unsigned i = 0; i < old->core_count; i++) {
        for (unsigned j = 0; j < kept->core_count; j++)
            stays[i] |= addr_equal(&old->cores[i].core, &kept->cores[j].core) &&
                        prefix_equal(&old->cores[i].groups, &kept->cores[j].groups);
    }
    send_candidacies(router, stays, 0);
}

bool candidates_review(struct router *router)
{
    struct bootstrap *state = &router->bootstrap;
    bool changed = false;

    for (unsigned i = 0; i < state->candidacy.core_count; i++) {
        bool was_foreign = state->core_is_foreign[i];

        changed |= was_foreign == bootstrap_check_address(router, &state->candidacy.cores[i].core,
                                                          &state->core_is_foreign[i]);
    }
    return changed;
}
