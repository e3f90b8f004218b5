/*
 * A table of members for each link. Section numbers are RFC 3376's, which MLD follows.
 *
 * No sources are kept. So whatever may have ended a host's interest, a BLOCK included, is checked
 * with a query for the whole group, which every host with any interest left answers.
 *
 * A report only records when it came. The member's one timer finds that out when it fires, and
 * starts again: reports cost constant time, and a change of querier needs no walk of the table.
 */
#include "proto/membership.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>

#include "proto/advertiser.h"
#include "proto/igmp.h"
#include "proto/memory.h"
#include "proto/mld.h"
#include "proto/querier.h"

struct member {
    UT_hash_handle hh;
    struct member_link *link;
    struct addr group, reporter;
    struct timer timer; /* runs while hosts are thought to be members */
    usec_t since, heard, expires;
    usec_t no_leaves_until, groups_only_until; /* older hosts are present (7.3.2) */
    uint8_t queries_left;                      /* last-member queries still to send */
    bool in_doubt;                             /* `expires` was lowered, and no host has answered */
    bool several_hosts;                        /* more than `reporter` may be members */
    bool permanent;
};

struct member_link {
    struct membership *membership;
    struct querier querier;
    struct advertiser advertiser;
    struct member *members;
};

struct membership {
    struct env *env;
    const struct membership_codec *codec;
    membership_listener *listener;
    void *context;
    size_t count;
    struct member_link *links[CBT_MAX_LINKS];
};

/* The table */

static struct member_link *find_link(const struct membership *membership, link_id link)
{
    return link < CBT_MAX_LINKS ? membership->links[link] : NULL;
}

static struct member *find_member(const struct member_link *link, const struct addr *group)
{
    unsigned hash = env_hash(link->membership->env, group, sizeof(*group));
    struct member *member;

    HASH_FIND_BYHASHVALUE(hh, link->members, group, sizeof(*group), hash, member);
    return member;
}

static struct member *new_member(struct member_link *link, const struct addr *group)
{
    struct env *env = link->membership->env;
    unsigned hash = env_hash(env, group, sizeof(*group));
    struct member *member = malloc(sizeof(*member));

    if (!member)
        return NULL;
    *member = (struct member){
        .link = link, .group = *group, .reporter = addr_any(env->family), .since = env->now};
    HASH_ADD_BYHASHVALUE(hh, link->members, group, sizeof(*group), hash, member);
    if (!member->hh.tbl) {
        free(member);
        return NULL;
    }
    link->membership->count++;
    return member;
}

static void free_member(struct member_link *link, struct member *member)
{
    timer_stop(link->membership->env, &member->timer);
    HASH_DELETE(hh, link->members, member);
    link->membership->count--;
    free(member);
}

static struct cbt_memory member_row(const struct member *member)
{
    const struct querier *querier = &member->link->querier;

    return memory_row(querier->env, CBT_MEMORY_MEMBER, querier->link, &member->group);
}

/* Only what hosts have said: permanent members come from the configuration again. */
static void remember_member(const struct member *member)
{
    const struct env *env = member->link->membership->env;
    struct cbt_memory row = member_row(member);
    bool no_leaves = env->now < member->no_leaves_until;

    row.value.member.reporter = memory_address(&member->reporter);
    row.value.member.since = member->since;
    row.value.member.heard = member->heard;
    row.value.member.older_until = no_leaves ? member->no_leaves_until : member->groups_only_until;
    row.value.member.no_leaves = no_leaves;
    row.value.member.several_hosts = member->several_hosts;
    row.value.member.in_doubt = member->in_doubt;
    memory_keep(env, &row);
}

/* NULL if it is refused. `host` may be NULL. */
static struct member *admit_member(struct member_link *link, const struct addr *group,
                                   const struct addr *host)
{
    struct membership *membership = link->membership;
    link_id id = link->querier.link;
    struct member *member = new_member(link, group);

    if (!member) {
        env_refuse(membership->env, PROTO_STATE_LIMIT, id, group, host);
        return NULL;
    }
    if (!membership->listener(membership->context, id, group, true)) {
        free_member(link, member);
        return NULL;
    }
    env_event(membership->env,
              (struct proto_event){
                  .type = EVENT_MEMBER_JOINED, .link = id, .group = group, .peer = host});
    return member;
}

static void dismiss_member(struct member_link *link, struct member *member, const char *reason)
{
    struct membership *membership = link->membership;
    link_id id = link->querier.link;
    struct addr group = member->group;

    memory_drop(membership->env, member_row(member));
    free_member(link, member);
    env_event(membership->env,
              (struct proto_event){
                  .type = EVENT_MEMBER_LEFT, .link = id, .group = &group, .reason = reason});
    membership->listener(membership->context, id, &group, false);
}

/* Expiry and last-member queries */

static usec_t member_deadline(const struct member *member)
{
    const struct querier *querier = &member->link->querier;

    if (member->in_doubt)
        return member->expires;

    /* The querier may have changed since the report, and be slower. */
    usec_t by_current_timing =
        member->heard + querier_membership_interval(querier, DIALECT_SOURCES);
    usec_t promised = MAX(member->expires, member->no_leaves_until);
    usec_t extended = MAX(by_current_timing, querier->grace_until);

    return MAX(promised, extended);
}

static enum dialect member_dialect(const struct member *member)
{
    usec_t now = member->link->membership->env->now;

    if (now < member->no_leaves_until)
        return DIALECT_NO_LEAVES;
    return now < member->groups_only_until ? DIALECT_GROUPS : DIALECT_SOURCES;
}

static timer_handler on_member_timer;

/* Section 6.6.3.1: after an answer, the S flag keeps other routers from lowering their timers. */
static void send_last_member_query(struct env *env, struct member *member)
{
    struct querier *querier = &member->link->querier;

    member->queries_left--;
    /* An older query has no S flag, and RFC 2236 section 7 stops asking at the first answer. */
    if (member->in_doubt || querier_dialect(querier) == DIALECT_SOURCES)
        querier_ask_group(querier, &member->group, !member->in_doubt);
    timer_start(env, &member->timer, querier_last_member_interval(querier), on_member_timer);
}

static void on_member_timer(struct env *env, struct timer *timer)
{
    struct member *member = container_of(timer, struct member, timer);
    usec_t deadline = member_deadline(member);

    if (member->queries_left > 0)
        send_last_member_query(env, member);
    else if (deadline > env->now)
        timer_start(env, timer, deadline - env->now, on_member_timer);
    else if (!member->permanent)
        dismiss_member(member->link, member, member->in_doubt ? "left" : "timed out");
    else
        memory_drop(env, member_row(member));
}

/* Whether a query for the group would be answered by every member, and is not yet under way. */
static bool can_doubt(const struct member *member)
{
    /* Sections 7.3.1 and 7.3.2: the oldest hosts do not answer in time. */
    return member && timer_running(&member->timer) && !member->in_doubt &&
           member_dialect(member) != DIALECT_NO_LEAVES &&
           querier_dialect(&member->link->querier) != DIALECT_NO_LEAVES;
}

static void doubt_member(struct member *member, usec_t max_response)
{
    struct env *env = member->link->membership->env;
    usec_t wait = querier_last_member_time(&member->link->querier, max_response);

    member->in_doubt = true;
    member->expires = env->now + wait;
    timer_hasten(env, &member->timer, wait, on_member_timer);
    remember_member(member);
}

/* Reports and queries */

static void hear_interest(struct member_link *link, const struct addr *group,
                          const struct addr *host, enum dialect dialect)
{
    struct env *env = link->membership->env;
    usec_t lifetime = querier_membership_interval(&link->querier, dialect);
    struct member *member = find_member(link, group);

    if (!member)
        member = admit_member(link, group, host);
    if (!member)
        return;
    if (!timer_running(&member->timer))
        member->several_hosts = false;
    else if (!addr_equal(host, &member->reporter) || addr_is_any(host))
        member->several_hosts = true;
    member->reporter = *host;
    member->heard = env->now;
    member->expires = env->now + lifetime;
    member->in_doubt = false;
    if (dialect == DIALECT_NO_LEAVES)
        member->no_leaves_until = member->expires;
    else if (dialect == DIALECT_GROUPS)
        member->groups_only_until = member->expires;
    timer_hasten(env, &member->timer, lifetime, on_member_timer);
    remember_member(member);
}

/* Section 6.4.2. Other routers wait for the querier's query. */
static void hear_possible_leave(struct member_link *link, const struct record *record,
                                const struct addr *host)
{
    struct querier *querier = &link->querier;
    struct member *member = find_member(link, &record->group);

    if (!can_doubt(member))
        return;
    if (querier->is_querier) {
        doubt_member(member, querier_last_member_interval(querier));
        member->queries_left = QUERIER_ROBUSTNESS;
        send_last_member_query(querier->env, member);
    } else if (!querier_present(querier) && record->type == RECORD_TO_INCLUDE &&
               !member->several_hosts && addr_equal(host, &member->reporter)) {
        /* Nobody will ask, so only a sure leave by the only host ever heard is believed. */
        doubt_member(member, querier_last_member_interval(querier));
    }
}

static void hear_record(struct member_link *link, const struct record *record,
                        const struct addr *host, enum dialect dialect)
{
    bool has_sources = record->source_count > 0;

    switch (record->type) {
    case RECORD_IS_EXCLUDE:
    case RECORD_TO_EXCLUDE:
        hear_interest(link, &record->group, host, dialect);
        break;
    case RECORD_IS_INCLUDE:
    case RECORD_ALLOW:
    case RECORD_TO_INCLUDE:
        if (has_sources)
            hear_interest(link, &record->group, host, dialect);
        else if (record->type == RECORD_TO_INCLUDE)
            hear_possible_leave(link, record, host);
        break;
    case RECORD_BLOCK: /* all that a host in INCLUDE mode sends when it leaves (5.1) */
        if (has_sources)
            hear_possible_leave(link, record, host);
        break;
    default: /* 4.2.12 */
        break;
    }
}

static void hear_report(struct member_link *link, struct report *report, const struct addr *host)
{
    struct record record;

    while (report_next_record(report, &record)) {
        if (addr_is_routable_group(&record.group))
            hear_record(link, &record, host, report->dialect);
    }
}

static void hear_query(struct member_link *link, const struct query *query,
                       const struct addr *source)
{
    querier_hear(&link->querier, source, query);
    /* Section 6.6.1. A query for some sources goes unanswered by hosts that want others. */
    if (addr_is_any(&query->group) || query->suppress || query->source_count > 0)
        return;

    struct member *member = find_member(link, &query->group);
    usec_t wait = querier_last_member_time(&link->querier, query->max_response);

    if (can_doubt(member) && link->querier.env->now + wait < member_deadline(member))
        doubt_member(member, query->max_response);
}

static bool is_neighbour(const struct link_config *config, const struct addr *source)
{
    return addr_equal(source, &config->peer) || addr_equal(source, &config->address) ||
           link_config_on_link(config, source);
}

/*
 * Sections 4.2.13 and 9: a host may have no address yet, but never one of another link. Switches
 * that solicit often have none on the link either, and an answer does no harm.
 */
static enum proto_counter check_igmp_sender(const struct link_config *config,
                                            const struct control_packet *packet,
                                            enum membership_message_kind kind)
{
    return kind == MEMBERSHIP_SOLICITATION || addr_is_any(&packet->source) ||
                   is_neighbour(config, &packet->source)
               ? PROTO_OK
               : PROTO_IGMP_BAD_SOURCE;
}

/* RFC 3810 sections 5.1.14, 5.2.13 and 7.4. Some tunnels have no link-local addresses. */
enum proto_counter membership_check_mld_sender(const struct link_config *config,
                                               const struct control_packet *packet)
{
    if (packet->ttl != 1)
        return PROTO_MLD_BAD_HOP_LIMIT;
    if (addr_is_link_local(&packet->source))
        return PROTO_OK;
    return !addr_is_link_local(&config->address) && !addr_is_any(&packet->source) &&
                   is_neighbour(config, &packet->source)
               ? PROTO_OK
               : PROTO_MLD_BAD_SOURCE;
}

void membership_receive(struct membership *membership, const struct control_packet *packet)
{
    struct member_link *link = find_link(membership, packet->link);
    struct membership_message message;

    if (!link)
        return;

    enum proto_counter fault = membership->codec->decode(packet->data, packet->size, &message);

    if (fault == PROTO_OK && message.kind == MEMBERSHIP_OTHER)
        return;
    /* From our own address only reports count: this machine's stack is a host like any other. */
    if (addr_equal(&packet->source, &link->querier.config->address) &&
        (fault != PROTO_OK || message.kind != MEMBERSHIP_REPORT))
        return;
    if (fault == PROTO_OK && membership->env->family == FAMILY_IPV4) {
        fault = check_igmp_sender(link->querier.config, packet, message.kind);
    } else if (fault == PROTO_OK) {
        /* RFC 3590 section 4: that is for switches. The host reports again once it has an address.
         */
        if (message.kind != MEMBERSHIP_QUERY && addr_is_any(&packet->source))
            return;
        fault = membership_check_mld_sender(link->querier.config, packet);
    }
    if (fault != PROTO_OK)
        env_refuse(membership->env, fault, packet->link, NULL, &packet->source);
    else if (message.kind == MEMBERSHIP_SOLICITATION)
        advertiser_solicited(&link->advertiser);
    else if (message.kind == MEMBERSHIP_QUERY)
        hear_query(link, &message.query, &packet->source);
    else
        hear_report(link, &message.report, &packet->source);
}

/* Configuration */

const struct membership_codec *membership_codec_of(enum family family)
{
    return family == FAMILY_IPV4 ? &igmp_codec : &mld_codec;
}

struct membership *membership_new(struct env *env, membership_listener *listener, void *context)
{
    struct membership *membership = malloc(sizeof(*membership));

    if (membership)
        *membership = (struct membership){.env = env,
                                          .codec = membership_codec_of(env->family),
                                          .listener = listener,
                                          .context = context};
    return membership;
}

static void free_link(struct member_link *link)
{
    while (link->members)
        free_member(link, link->members);
    querier_stop(&link->querier);
    advertiser_stop(&link->advertiser);
    link->membership->links[link->querier.link] = NULL;
    free(link);
}

void membership_free(struct membership *membership)
{
    for (unsigned id = 0; membership && id < CBT_MAX_LINKS; id++) {
        if (membership->links[id])
            free_link(membership->links[id]);
    }
    free(membership);
}

void membership_shutdown(struct membership *membership)
{
    for (unsigned id = 0; id < CBT_MAX_LINKS; id++) {
        if (membership->links[id])
            advertiser_terminate(&membership->links[id]->advertiser);
    }
}

static void dismiss_within_boundaries(struct member_link *link)
{
    struct member *member, *next;

    HASH_ITER(hh, link->members, member, next) {
        if (link_config_bounds(link->querier.config, &member->group))
            dismiss_member(link, member, "the group is within a boundary");
    }
}

int membership_set_link(struct membership *membership, link_id link,
                        const struct link_config *config)
{
    struct member_link *state = membership->links[link];

    if (!state) {
        state = calloc(1, sizeof(*state));
        if (!state)
            return -ENOMEM;
        state->membership = membership;
        querier_init(&state->querier, membership->env, membership->codec, link);
        membership->links[link] = state;
    }
    querier_configure(&state->querier, config);
    advertiser_configure(&state->advertiser, &state->querier);
    dismiss_within_boundaries(state);
    return 0;
}

void membership_remove_link(struct membership *membership, link_id link)
{
    struct member_link *state = find_link(membership, link);

    if (!state)
        return;
    while (state->members)
        dismiss_member(state, state->members, "interface down");
    memory_drop(membership->env, memory_row(membership->env, CBT_MEMORY_QUERIER, link, NULL));
    free_link(state);
}

int membership_set_permanent(struct membership *membership, link_id link, const struct addr *group,
                             bool permanent)
{
    struct member_link *state = find_link(membership, link);

    if (!state)
        return -ENODEV;

    struct member *member = find_member(state, group);

    if (!member && permanent && addr_is_routable_group(group))
        member = admit_member(state, group, NULL);
    if (!member)
        return permanent ? -ENOSPC : 0;
    member->permanent = permanent;
    if (!permanent && !timer_running(&member->timer))
        dismiss_member(state, member, "no longer configured");
    return 0;
}

/* A warm start */

static void restore_member(struct member_link *link, const struct cbt_memory *row)
{
    struct env *env = link->membership->env;
    struct addr group = memory_addr(&row->key.group);
    struct addr reporter = memory_addr(&row->value.member.reporter);
    struct member *member = find_member(link, &group);

    if (!member)
        member = admit_member(link, &group, &reporter);
    if (!member)
        return;
    member->reporter = reporter;
    member->since = row->value.member.since;
    member->heard = row->value.member.heard;
    member->several_hosts = row->value.member.several_hosts;
    member->groups_only_until = row->value.member.older_until;
    member->no_leaves_until = row->value.member.no_leaves ? row->value.member.older_until : 0;

    usec_t deadline = member_deadline(member);

    timer_start(env, &member->timer, deadline > env->now ? deadline - env->now : 0,
                on_member_timer);
    remember_member(member);
    /* The answer may have been missed, so only a querier, which can ask again, keeps its doubt. */
    if (row->value.member.in_doubt && link->querier.is_querier && can_doubt(member)) {
        doubt_member(member, querier_last_member_interval(&link->querier));
        member->queries_left = QUERIER_ROBUSTNESS;
        timer_start(env, &member->timer, 0, on_member_timer);
    }
}

void membership_restore(struct membership *membership, const struct cbt_memory *row)
{
    struct member_link *link = find_link(membership, row->key.link);

    if (link && row->key.kind == CBT_MEMORY_QUERIER)
        querier_restore(&link->querier, row);
    else if (link)
        restore_member(link, row);
}

/* Inspection */

size_t membership_count(const struct membership *membership)
{
    return membership->count;
}

struct link_visit {
    link_id link;
    key_visitor *visit;
    void *context;
};

static void visit_member(void *context, const void *group)
{
    const struct link_visit *on = context;

    on->visit(on->context, &(struct member_key){*(const struct addr *)group, on->link});
}

void membership_visit(const struct membership *membership, unsigned slice, key_visitor *visit,
                      void *context)
{
    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        const struct member_link *link = membership->links[id];

        if (link && link->members)
            slice_visit(link->members->hh.tbl, slice, visit_member,
                        &(struct link_visit){id, visit, context});
    }
}

bool membership_status(const struct membership *membership, const struct member_key *key,
                       struct member_status *status)
{
    const struct member_link *link = find_link(membership, key->link);
    const struct member *member = link ? find_member(link, &key->group) : NULL;

    if (!member)
        return false;
    *status = (struct member_status){
        .permanent = member->permanent,
        .version = member_dialect(member) - membership->codec->first_dialect + 1,
        .reporter = member->reporter,
        .since = member->since,
        .expires = member->permanent ? NEVER : member_deadline(member),
    };
    return true;
}

struct querier_status membership_querier(const struct membership *membership, link_id link)
{
    const struct member_link *state = find_link(membership, link);

    if (!state)
        return (struct querier_status){.querier = addr_any(membership->env->family)};
    return (struct querier_status){state->querier.is_querier, state->querier.address};
}
