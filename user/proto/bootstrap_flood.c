/*
 * Sends BOOTSTRAP messages. Each is written afresh for each link, so a fragment that is too large
 * for the next link is cut again under the same tag (RFC 5059 section 4.1.1).
 */
#include "proto/state.h"

/* On one link in each beat. */
enum {
    PRIMINGS_PER_BEAT = 16
};

struct dispatch {
    struct link *link;
    const struct addr *to;
    struct bootstrap_header header;
    struct bootstrap_writer writer;
};

bool allowance_take(const struct env *env, struct allowance *allowance, unsigned most, usec_t span)
{
    if (env->now >= allowance->renewed_at + span)
        *allowance = (struct allowance){.renewed_at = env->now};
    if (allowance->used == most)
        return false;
    allowance->used++;
    return true;
}

static void open_fragment(struct dispatch *dispatch)
{
    size_t payload = output_largest_payload(dispatch->link);

    bootstrap_write(&dispatch->writer, &dispatch->header,
                    payload > CBT_HEADER_SIZE ? payload - CBT_HEADER_SIZE : 0);
}

static void send_fragment(const struct dispatch *dispatch)
{
    struct cbt_message message = {
        .type = CBT_BOOTSTRAP, .body = dispatch->writer.body, .body_size = dispatch->writer.size};

    output_message(dispatch->link, dispatch->to, &message);
}

static void add_item(struct dispatch *dispatch, const struct bootstrap_item *item)
{
    while (!bootstrap_write_item(&dispatch->writer, item)) {
        send_fragment(dispatch);
        open_fragment(dispatch);
    }
}

/* Withdrawals go first, to make room in a set that is full. */
static void add_set(struct dispatch *dispatch, const struct router *router)
{
    const struct core_set *set = &router->bootstrap.set, *withdrawn = &router->bootstrap.withdrawn;
    /* Section 3.3: a core must outlast the loss of one message. */
    uint16_t least = holdtime_for(router->env.intervals.bootstrap);

    for (size_t i = 0; i < withdrawn->count; i++)
        add_item(dispatch, &(struct bootstrap_item){.groups = withdrawn->entries[i].groups});
    for (size_t i = 0, first; i < set->count; i++) {
        const struct set_entry *entry = &set->entries[i];
        struct bootstrap_item item = {.groups = entry->groups,
                                      .total = (uint8_t)core_set_range(set, &entry->groups, &first),
                                      .core = entry->core,
                                      .holdtime = entry->holdtime > least ? entry->holdtime : least,
                                      .priority = entry->priority};

        add_item(dispatch, &item);
    }
}

static void send_set(struct link *link, const struct addr *to, uint16_t tag)
{
    const struct bootstrap *state = &link->router->bootstrap;
    struct dispatch dispatch = {.link = link, .to = to, .header = state->current};

    dispatch.header.tag = tag;
    open_fragment(&dispatch);
    if (!state->is_listening)
        add_set(&dispatch, link->router);
    send_fragment(&dispatch);
}

/* NULL if no router could hear it. */
static const struct addr *flood_destination(const struct link *link)
{
    const struct addr *peer =
        addr_is_unicast(&link->config.peer) ? &link->config.peer : &link->election.peer;

    if (link->config.passive || (link_is_unicast(link) && !addr_is_unicast(peer)))
        return NULL;
    return output_destination(link, peer);
}

void flood_set(struct router *router)
{
    struct core_set *withdrawn = &router->bootstrap.withdrawn;

    linkset_for_each(id, &router->present) {
        const struct addr *to = flood_destination(router->links[id]);

        if (to)
            send_set(router->links[id], to, router->bootstrap.current.tag);
    }
    for (size_t i = withdrawn->count; i-- > 0;) {
        if (withdrawn->entries[i].expires <= router->env.now)
            core_set_remove(withdrawn, i, 1);
    }
}

static void relay(struct link *link, const struct addr *to, const struct cbt_message *message)
{
    struct dispatch dispatch = {.link = link, .to = to};
    struct body_reader reader = bootstrap_read(link->router->env.family, message, &dispatch.header);
    struct bootstrap_item item;

    open_fragment(&dispatch);
    while (bootstrap_read_item(&reader, &item))
        add_item(&dispatch, &item);
    send_fragment(&dispatch);
}

/* Section 3.4: onto the LAN that it came from too, where this may be another's RPF neighbour. */
void flood_onward(const struct arrival *arrival)
{
    struct router *router = arrival->link->router;

    linkset_for_each(id, &router->present) {
        struct link *link = router->links[id];
        const struct addr *to = flood_destination(link);

        if (to && (link != arrival->link || link_is_lan(link)))
            relay(link, to, &arrival->message);
    }
}

/* Under a tag of its own, or the newcomer would not pass on the flood that may still be coming. */
void bootstrap_prime(struct link *link, const struct addr *newcomer)
{
    struct env *env = &link->router->env;

    if (!link->router->bootstrap.has_bsr || link->router->restoring || !addr_is_unicast(newcomer))
        return;
    if (allowance_take(env, &link->bootstrap.primings, PRIMINGS_PER_BEAT, beat(env)))
        send_set(link, newcomer, link->router->bootstrap.current.tag ^ 0x8000U);
    else
        env_refuse(env, PROTO_PRIMING_RATE_LIMIT, link->id, NULL, newcomer);
}
