/*
 * Section numbers are RFC 3376's. MLD has the same rules (RFC 3810 sections 6 and 8.2).
 *
 * What to say of a group is decided when its report leaves, so a queue holds a group at most once,
 * and a change of the querier's version needs no walk of the table.
 */
#include "proto/reporter.h"

#include <stdlib.h>
#include <sys/param.h>

#include "proto/membership.h"
#include "proto/membership_wire.h"
#include "proto/memory.h"
#include "proto/querier.h"

enum {
    LONGEST_REPORT = 9000,
    BURST = 32, /* reports */
    /* A query for more is answered for the whole group, which says no less (section 9.1). */
    MAX_ASKED_SOURCES = 32,
};

#define BURST_GAP (10 * MILLISECOND)
/* However short a time the query allows. */
#define LEAST_SWEEP_GAP ((usec_t)50)

struct interest {
    UT_hash_handle hh;
    struct reporter *reporter;
    struct addr group;
    struct interest *ring_prev, *ring_next;
    struct interest **queue, *prev, *next; /* `queue` is NULL while it is in none */
    struct timer answer;
    uint8_t *sources; /* as on the wire; NULL if the answer is for the whole group */
    uint8_t source_count;
    uint8_t changes_left;
    bool joined, owes_answer;
};

/* A report of the newest dialect, being filled. */
struct draft {
    struct reporter *reporter;
    unsigned records, sent;
    size_t size;
    uint8_t data[LONGEST_REPORT];
};

enum dialect reporter_dialect(const struct reporter *reporter)
{
    return oldest_dialect(reporter->older_until, reporter->env->now);
}

/* Sending */

static size_t report_room(const struct reporter *reporter)
{
    return MIN(reporter->config->mtu - reporter->codec->ip_header_size, LONGEST_REPORT);
}

static size_t records_per_report(const struct reporter *reporter)
{
    if (reporter_dialect(reporter) != DIALECT_SOURCES)
        return 1;
    return (report_room(reporter) - REPORT_HEADER_SIZE) / record_size_for(reporter->env->family, 0);
}

static void begin_draft(struct draft *draft, struct reporter *reporter)
{
    draft->reporter = reporter;
    draft->records = draft->sent = 0;
    draft->size = REPORT_HEADER_SIZE;
}

static void transmit(struct draft *draft, const struct addr *destination, size_t size)
{
    struct reporter *reporter = draft->reporter;
    const struct host *host = &reporter->env->host;

    host->send(host->context, &(struct control_packet){.protocol = CONTROL_MEMBERSHIP,
                                                       .link = reporter->link,
                                                       .source = reporter->config->address,
                                                       .destination = *destination,
                                                       .data = draft->data,
                                                       .size = size});
    reporter->reports_sent++;
    draft->sent++;
}

static void send_draft(struct draft *draft)
{
    const struct membership_codec *codec = draft->reporter->codec;

    if (draft->records == 0)
        return;
    codec->finish_report(draft->data, draft->size, draft->records);
    transmit(draft, &codec->report_routers, draft->size);
    draft->records = 0;
    draft->size = REPORT_HEADER_SIZE;
}

/* Section 7.2.1. An older report goes to its group, and a leave to all routers. */
static void say(struct draft *draft, enum record_type type, const struct interest *interest)
{
    const struct reporter *reporter = draft->reporter;
    const struct membership_codec *codec = reporter->codec;
    enum dialect dialect = reporter_dialect(reporter);
    unsigned sources = type == RECORD_IS_INCLUDE ? interest->source_count : 0;
    bool is_leave = type == RECORD_TO_INCLUDE;

    if (dialect == DIALECT_SOURCES) {
        if (draft->size + record_size_for(codec->family, sources) > report_room(reporter))
            send_draft(draft);
        draft->size += encode_record(type, &interest->group, interest->sources, sources,
                                     draft->data + draft->size);
        draft->records++;
    } else if (!is_leave || dialect != DIALECT_NO_LEAVES) {
        transmit(draft, is_leave ? &codec->all_routers : &interest->group,
                 codec->encode_older_report(dialect, is_leave, &interest->group, draft->data));
    }
}

/* The table and its queues */

static struct interest *find_interest(const struct reporter *reporter, const struct addr *group)
{
    unsigned hash = env_hash(reporter->env, group, sizeof(*group));
    struct interest *interest;

    HASH_FIND_BYHASHVALUE(hh, reporter->interests, group, sizeof(*group), hash, interest);
    return interest;
}

static struct interest *new_interest(struct reporter *reporter, const struct addr *group)
{
    unsigned hash = env_hash(reporter->env, group, sizeof(*group));
    struct interest *interest = malloc(sizeof(*interest));

    if (!interest)
        return NULL;
    *interest = (struct interest){.reporter = reporter, .group = *group};
    HASH_ADD_BYHASHVALUE(hh, reporter->interests, group, sizeof(*group), hash, interest);
    if (interest->hh.tbl)
        return interest;
    free(interest);
    return NULL;
}

/* `queue` may be NULL. */
static void move_to(struct interest **queue, struct interest *interest)
{
    if (interest->queue == queue)
        return;
    if (interest->queue)
        DL_DELETE(*interest->queue, interest);
    interest->queue = queue;
    if (queue)
        DL_APPEND(*queue, interest);
}

static void forget_sources(struct interest *interest)
{
    free(interest->sources);
    interest->sources = NULL;
    interest->source_count = 0;
}

static void cancel_answer(struct interest *interest)
{
    timer_stop(interest->reporter->env, &interest->answer);
    interest->owes_answer = false;
    forget_sources(interest);
}

static void free_interest(struct reporter *reporter, struct interest *interest)
{
    cancel_answer(interest);
    move_to(NULL, interest);
    HASH_DELETE(hh, reporter->interests, interest);
    free(interest);
}

static timer_handler on_pace, on_repeat;

static void make_due(struct interest *interest)
{
    struct reporter *reporter = interest->reporter;
    struct env *env = reporter->env;

    move_to(&reporter->due, interest);
    timer_hasten(env, &reporter->pace, MAX(reporter->burst_allowed_at, env->now) - env->now,
                 on_pace);
}

/* Section 5.1. A change also answers any query, as it names the whole state. */
static void report_due(struct draft *draft, struct interest *interest)
{
    struct reporter *reporter = draft->reporter;
    struct env *env = reporter->env;

    if (interest->changes_left > 0) {
        say(draft, interest->joined ? RECORD_TO_EXCLUDE : RECORD_TO_INCLUDE, interest);
        interest->changes_left--;
    } else if (interest->owes_answer) {
        say(draft, interest->sources ? RECORD_IS_INCLUDE : RECORD_IS_EXCLUDE, interest);
    }
    if (interest->owes_answer)
        cancel_answer(interest);
    move_to(interest->changes_left > 0 ? &reporter->resting : NULL, interest);
    /* The Unsolicited Report Interval (8.11) has the default of the last-member interval. */
    if (interest->changes_left > 0 && !timer_running(&reporter->repeat))
        timer_start(env, &reporter->repeat, env_random(env, 1, env->intervals.last_member),
                    on_repeat);
    if (!interest->joined && interest->changes_left == 0)
        free_interest(reporter, interest);
}

static void send_due(struct reporter *reporter, size_t most_reports)
{
    size_t most_records = most_reports * records_per_report(reporter);
    struct draft draft;

    begin_draft(&draft, reporter);
    while (reporter->due && draft.sent < most_reports && most_records-- > 0)
        report_due(&draft, reporter->due);
    send_draft(&draft);
}

static void on_pace(struct env *env, struct timer *timer)
{
    struct reporter *reporter = container_of(timer, struct reporter, pace);

    send_due(reporter, BURST);
    reporter->burst_allowed_at = env->now + BURST_GAP;
    if (reporter->due)
        timer_start(env, timer, BURST_GAP, on_pace);
}

static void on_repeat(struct env *env, struct timer *timer)
{
    struct reporter *reporter = container_of(timer, struct reporter, repeat);

    (void)env;
    while (reporter->resting)
        make_due(reporter->resting);
}

void reporter_flush(struct reporter *reporter)
{
    while (reporter->due)
        send_due(reporter, BURST);
}

/* Joining and leaving */

static void announce(struct interest *interest)
{
    interest->changes_left = (uint8_t)interest->reporter->robustness;
    make_due(interest);
}

bool reporter_join(struct reporter *reporter, const struct addr *group, bool known)
{
    struct interest *interest = find_interest(reporter, group);

    if (!interest)
        interest = new_interest(reporter, group);
    if (!interest || interest->joined)
        return interest != NULL;
    interest->joined = true;
    reporter->joined_count++;
    DL_APPEND2(reporter->ring, interest, ring_prev, ring_next);
    if (!known)
        announce(interest);
    return true;
}

static void leave(struct reporter *reporter, struct interest *interest)
{
    interest->joined = false;
    reporter->joined_count--;
    DL_DELETE2(reporter->ring, interest, ring_prev, ring_next);
    cancel_answer(interest);
    announce(interest);
}

void reporter_leave(struct reporter *reporter, const struct addr *group)
{
    struct interest *interest = find_interest(reporter, group);

    if (interest && interest->joined)
        leave(reporter, interest);
}

void reporter_leave_all(struct reporter *reporter)
{
    while (reporter->ring)
        leave(reporter, reporter->ring);
}

bool reporter_has_joined(const struct reporter *reporter, const struct addr *group)
{
    const struct interest *interest = find_interest(reporter, group);

    return interest && interest->joined;
}

/* General queries */

static void on_sweep(struct env *env, struct timer *timer)
{
    struct reporter *reporter = container_of(timer, struct reporter, sweep);
    struct draft draft;

    begin_draft(&draft, reporter);
    reporter->sweep_left = MIN(reporter->sweep_left, reporter->joined_count);
    while (reporter->sweep_left > 0 && reporter->sweep_at <= env->now && draft.sent < BURST) {
        for (size_t room = records_per_report(reporter);
             room > 0 && reporter->sweep_left > 0 && reporter->ring; room--) {
            struct interest *interest = reporter->ring;

            say(&draft, RECORD_IS_EXCLUDE, interest);
            DL_DELETE2(reporter->ring, interest, ring_prev, ring_next);
            DL_APPEND2(reporter->ring, interest, ring_prev, ring_next);
            reporter->sweep_left--;
        }
        send_draft(&draft);
        reporter->sweep_at += reporter->sweep_gap;
    }
    /* Timers are coarser than the gap, so each run sends all that has become due. */
    if (reporter->sweep_left > 0)
        timer_start(env, timer, MAX(reporter->sweep_at, env->now + MILLISECOND) - env->now,
                    on_sweep);
}

/*
 * Section 5.2: the reports are spread over the time allowed, from a random start. A query that
 * comes meanwhile makes the ring go round once more from where it is, so no group is starved.
 */
static void start_sweep(struct reporter *reporter, usec_t max_response)
{
    struct env *env = reporter->env;
    size_t reports = howmany(reporter->joined_count, records_per_report(reporter));

    if (reports == 0)
        return;

    usec_t gap = MAX(max_response * 9 / 10 / reports, LEAST_SWEEP_GAP);
    usec_t start = env->now + env_random(env, 1, gap);

    if (timer_running(&reporter->sweep)) {
        gap = MIN(gap, reporter->sweep_gap);
        start = MIN(start, reporter->sweep_at);
    }
    reporter->sweep_left = reporter->joined_count;
    reporter->sweep_gap = gap;
    reporter->sweep_at = start;
    timer_hasten(env, &reporter->sweep, MAX(start, env->now) - env->now, on_sweep);
}

void reporter_refresh(struct reporter *reporter)
{
    start_sweep(reporter, reporter->env->intervals.last_member);
}

/* Specific queries */

static void on_answer(struct env *env, struct timer *timer)
{
    struct interest *interest = container_of(timer, struct interest, answer);

    (void)env;
    interest->owes_answer = true;
    make_due(interest);
}

/* False if the answer cannot list them all. */
static bool add_sources(struct interest *interest, const struct query *query)
{
    enum family family = interest->reporter->env->family;
    size_t size = family_addr_size(family);

    if (!interest->sources)
        interest->sources = malloc(MAX_ASKED_SOURCES * size);
    for (size_t i = 0; interest->sources && i < query->source_count; i++) {
        const uint8_t *source = query->sources + i * size;
        size_t at = 0;

        while (at < interest->source_count &&
               memcmp(interest->sources + at * size, source, size) != 0)
            at++;
        if (at == MAX_ASKED_SOURCES)
            return false;
        memcpy(interest->sources + at * size, source, size);
        interest->source_count += at == interest->source_count;
    }
    return interest->sources &&
           REPORT_HEADER_SIZE + record_size_for(family, interest->source_count) <=
               report_room(interest->reporter);
}

/* Section 5.2, rules 3 to 5. No source is excluded, so all that are asked about are wanted. */
static void schedule_answer(struct interest *interest, const struct query *query)
{
    struct env *env = interest->reporter->env;
    bool is_pending = timer_running(&interest->answer) || interest->owes_answer;

    if (query->source_count == 0 || (is_pending && !interest->sources) ||
        !add_sources(interest, query))
        forget_sources(interest);
    if (!interest->owes_answer)
        timer_hasten(env, &interest->answer, env_random(env, 0, query->max_response * 9 / 10),
                     on_answer);
}

/* Receiving */

/* Sections 4.1.6, 4.1.7, 7.2.1 and 8.12. An older query gives no timing, so ours stands in. */
static void note_querier(struct reporter *reporter, const struct addr *source,
                         const struct query *query)
{
    const struct env *env = reporter->env;
    usec_t interval = query->interval ? query->interval : env->intervals.query;

    reporter->querier = *source;
    reporter->robustness = query->robustness ? query->robustness : QUERIER_ROBUSTNESS;
    reporter->querier_until = env->now + reporter->robustness * interval + query->max_response;
    if (query->dialect < DIALECT_SOURCES)
        reporter->older_until[query->dialect] = reporter->querier_until;
    reporter_remember(reporter);
}

static void hear_query(struct reporter *reporter, const struct addr *source,
                       const struct query *query)
{
    struct interest *interest = find_interest(reporter, &query->group);

    if (addr_is_any(&query->group)) {
        note_querier(reporter, source, query);
        start_sweep(reporter, query->max_response);
    } else if (interest && interest->joined) {
        schedule_answer(interest, query);
    }
}

/* Section 9.1. Switches query from any IPv4 address, or from none (RFC 4541 section 2.1.1). */
static enum proto_counter check_querier(const struct reporter *reporter,
                                        const struct control_packet *packet,
                                        const struct query *query)
{
    if (addr_is_any(&query->group) && addr_is_multicast(&packet->destination) &&
        !addr_equal(&packet->destination, &reporter->codec->all_hosts))
        return PROTO_QUERY_BAD_DESTINATION;
    return reporter->env->family == FAMILY_IPV6
               ? membership_check_mld_sender(reporter->config, packet)
               : PROTO_OK;
}

/* Other hosts' reports suppress none of ours, as a snooping switch must hear each port. */
void reporter_receive(struct reporter *reporter, const struct control_packet *packet)
{
    struct membership_message message;
    enum proto_counter fault = reporter->codec->decode(packet->data, packet->size, &message);

    if (fault == PROTO_OK && message.kind != MEMBERSHIP_QUERY)
        return;
    if (fault == PROTO_OK)
        fault = check_querier(reporter, packet, &message.query);
    if (fault == PROTO_OK)
        hear_query(reporter, &packet->source, &message.query);
    else
        env_refuse(reporter->env, fault, reporter->link, NULL, &packet->source);
}

/* Starting and stopping */

void reporter_start(struct reporter *reporter, struct env *env, link_id link,
                    const struct link_config *config)
{
    *reporter = (struct reporter){.env = env,
                                  .codec = membership_codec_of(env->family),
                                  .link = link,
                                  .config = config,
                                  .querier = addr_any(env->family),
                                  .robustness = QUERIER_ROBUSTNESS};
}

void reporter_stop(struct reporter *reporter)
{
    while (reporter->interests)
        free_interest(reporter, reporter->interests);
    timer_stop(reporter->env, &reporter->pace);
    timer_stop(reporter->env, &reporter->repeat);
    timer_stop(reporter->env, &reporter->sweep);
}

void reporter_remember(const struct reporter *reporter)
{
    struct cbt_memory row = memory_row(reporter->env, CBT_MEMORY_BORDER, reporter->link, NULL);

    row.value.border.querier = memory_address(&reporter->querier);
    row.value.border.querier_until = reporter->querier_until;
    row.value.border.older_until[0] = reporter->older_until[DIALECT_NO_LEAVES];
    row.value.border.older_until[1] = reporter->older_until[DIALECT_GROUPS];
    row.value.border.robustness = (uint8_t)reporter->robustness;
    memory_keep(reporter->env, &row);
}

void reporter_restore(struct reporter *reporter, const struct cbt_memory *row)
{
    reporter->querier = memory_addr(&row->value.border.querier);
    reporter->querier_until = row->value.border.querier_until;
    reporter->older_until[DIALECT_NO_LEAVES] = row->value.border.older_until[0];
    reporter->older_until[DIALECT_GROUPS] = row->value.border.older_until[1];
    reporter->robustness = MAX(row->value.border.robustness, 1);
    reporter_remember(reporter);
}
