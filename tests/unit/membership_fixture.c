#include "membership_fixture.h"

#include <stdio.h>
#include <stdlib.h>

struct membership_fixture lan;

static void record_query(void *context, const struct control_packet *packet)
{
    struct membership_message message;
    const struct query *query = &message.query;
    char rest[64] = "";

    (void)context;
    assert_int_equal(packet->protocol, CONTROL_MEMBERSHIP);
    assert_true(addr_equal(&packet->source, &lan.config.address));
    assert_fault(lan.codec->decode(packet->data, packet->size, &message), PROTO_OK);
    assert_int_equal(message.kind, MEMBERSHIP_QUERY);
    if (query->dialect == DIALECT_SOURCES)
        snprintf(rest, sizeof(rest), " qrv %u qqi %u%s", query->robustness,
                 (unsigned)(query->interval / SECOND), query->suppress ? " S" : "");
    transcript_add(&lan.queries, "%s v%d %s %ums%s", addr_text(&packet->destination).text,
                   query->dialect - lan.codec->first_dialect + 1, addr_text(&query->group).text,
                   (unsigned)(query->max_response / MILLISECOND), rest);
}

static void record_event(void *context, const struct proto_event *event)
{
    const struct addr *subject = event->group ? event->group : event->peer;

    (void)context;
    transcript_add(&lan.events, "%s %s", event_name(event->type),
                   subject ? addr_text(subject).text : "none");
}

static bool record_change(void *context, link_id link, const struct addr *group, bool present)
{
    (void)context;
    (void)link;
    transcript_add(&lan.changes, "%c%s", present ? '+' : '-', addr_text(group).text);
    return !lan.refuse_members;
}

static int set_up(const struct membership_codec *codec, const char *address, const char *subnet)
{
    lan = (struct membership_fixture){
        .env = {.host = {.send = record_query, .event = record_event},
                .family = codec->family,
                .now = 1000 * SECOND},
        .codec = codec,
        .ttl = 1,
        .config = {.address = ip(address),
                   .peer = addr_any(codec->family),
                   .on_link = {network(subnet)},
                   .on_link_count = 1,
                   .mtu = 1500},
    };
    intervals_complete(&lan.env.intervals);
    lan.membership = membership_new(&lan.env, record_change, NULL);
    return lan.membership ? 0 : -1;
}

int membership_setup(void **state)
{
    (void)state;
    return set_up(&igmp_codec, SELF, "10.0.0.0/24");
}

int mld_setup(void **state)
{
    (void)state;
    return set_up(&mld_codec, "fe80::5", "2001:db8::/64");
}

int membership_teardown(void **state)
{
    (void)state;
    membership_free(lan.membership);
    transcript_clear(&lan.queries);
    transcript_clear(&lan.changes);
    transcript_clear(&lan.events);
    return timer_next_deadline(&lan.env) == NEVER ? 0 : -1;
}

void configure_link(void)
{
    assert_int_equal(membership_set_link(lan.membership, LAN, &lan.config), 0);
    pass_time(0);
}

void start_settled(void)
{
    configure_link();
    pass_time(lan.env.intervals.query / 4);
    transcript_clear(&lan.queries);
    transcript_clear(&lan.events);
}

void pass_time(usec_t duration)
{
    usec_t end = lan.env.now + duration;

    while (timer_next_deadline(&lan.env) <= end) {
        lan.env.now = timer_next_deadline(&lan.env);
        assert_true(timer_fire_one(&lan.env));
    }
    lan.env.now = end;
}

void hear(const char *source, struct bytes message)
{
    uint8_t *data = exact_copy(message.data, message.size);
    struct control_packet packet = {CONTROL_MEMBERSHIP,   LAN,  lan.ttl,     ip(source),
                                    lan.codec->all_hosts, data, message.size};

    membership_receive(lan.membership, &packet);
    free(data);
}

struct query query_of(enum dialect dialect, const char *group)
{
    struct query query = {
        .dialect = dialect, .group = ip(group), .robustness = 2, .interval = 125 * SECOND};

    query.max_response = addr_is_any(&query.group) ? 10 * SECOND : SECOND;
    return query;
}

void hear_query(const char *source, struct query query)
{
    struct bytes bytes;

    bytes.size = lan.codec->encode_query(&query, bytes.data);
    hear(source, bytes);
}

void hear_general_query(const char *source, enum dialect dialect)
{
    hear_query(source, query_of(dialect, lan.env.family == FAMILY_IPV4 ? "0.0.0.0" : "::"));
}

bool is_member(const char *group)
{
    struct member_status status;

    return membership_status(lan.membership, &(struct member_key){ip(group), LAN}, &status);
}

struct member_status status_of(const char *group)
{
    struct member_status status;

    assert_true(membership_status(lan.membership, &(struct member_key){ip(group), LAN}, &status));
    return status;
}
