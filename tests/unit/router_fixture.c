#include "router_fixture.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>

#include "igmp_messages.h"

enum {
    GROUP_RECORDS = 16384,
    FIRST_NUMBERED_GROUP = 1024,
};

struct group_record {
    struct words cache; /* empty if there is no entry */
    unsigned times_listed;
};

struct router_fixture fixture;

/* The fake host */

static struct group_record *record_of(struct addr group)
{
    unsigned index = (unsigned)group.bytes[14] << 8 | group.bytes[15];

    assert_true(index < GROUP_RECORDS);
    return &fixture.groups[index];
}

/* What must hold for everything that the router sends. */
static void check_packet(const struct control_packet *packet, const struct cbt_message *message)
{
    const struct link_config *link = &fixture.links[packet->link];

    assert_false(link->passive);
    assert_int_equal(packet->ttl, link->kind == LINK_NEIGHBOUR ? NEIGHBOUR_TTL : 0);
    assert_true(addr_equal(&packet->source, &link->address));
    assert_true(BY_FAMILY(20, 40) + packet->size <= link->mtu);
    if (addr_is_multicast(&packet->destination)) {
        assert_addr(&packet->destination, BY_FAMILY("224.0.0.15", "ff02::114"));
        assert_int_not_equal(link->kind, LINK_NON_MULTICAST);
        assert_int_not_equal(link->kind, LINK_NEIGHBOUR);
    } else {
        assert_int_equal(link_of(&packet->destination), packet->link);
    }
    if (message->type >= CBT_QUIT_NOTIFICATION && message->type <= CBT_ECHO_REPLY)
        assert_true(addr_equal(&message->origin, &link->address));
}

static void fake_send(void *context, const struct control_packet *packet)
{
    struct cbt_message message;

    (void)context;
    if (packet->protocol == CONTROL_MEMBERSHIP && fixture.on_membership)
        fixture.on_membership(packet);
    if (packet->protocol != CONTROL_CBT)
        return;
    assert_fault(wire_decode(family_in_use, packet->data, packet->size, &message), PROTO_OK);
    if (packet->link == LINK_NONE) {
        if (fixture.on_routed)
            fixture.on_routed(packet, &message);
        return;
    }
    check_packet(packet, &message);
    for (size_t i = 0; i < message.group_count; i++)
        record_of(wire_group_at(family_in_use, &message, i))->times_listed++;
    fixture.cache_at_last_send = (struct words){""};
    add_word(&fixture.cache_at_last_send, "%s", cache_entry("G"));

    struct words neighbour = name_of(&packet->destination);

    transcript_add(message.type == CBT_HELLO ? &fixture.hellos : &fixture.sent, "%s: %s",
                   addr_is_multicast(&packet->destination) ? link_name(packet->link)
                                                           : neighbour.text,
                   message_in_words(&message).text);
}

static void fake_find_route(void *context, const struct addr *destination, struct route *route)
{
    (void)context;
    (void)destination;
    *route = fixture.route;
}

static bool fake_find_source(void *context, const struct addr *destination, struct addr *source)
{
    (void)context;
    (void)destination;
    *source = global_of(fixture.links[fixture.route.paths[0].link].address);
    return !fixture.lacks_source;
}

static struct words entry_in_words(const struct forwarding *entry)
{
    static const char *const roles[] = {[CBT_ROLE_BRANCH] = "branch",
                                        [CBT_ROLE_MEMBERS] = "members",
                                        [CBT_ROLE_FOREIGN] = "foreign"};
    struct words words = {""};

    assert_false(linkset_empty(&entry->tree) && linkset_empty(&entry->foreign));
    assert_int_equal(addr_is_any(&entry->core), linkset_empty(&entry->tree));
    if (entry->is_core)
        add_word(&words, "core");
    for (unsigned link = 0; link < LINK_COUNT; link++) {
        enum cbt_role role = forwarding_role(entry, link);

        assert_int_equal(linkset_has(&entry->tree, link),
                         role == CBT_ROLE_BRANCH || role == CBT_ROLE_MEMBERS);
        assert_int_equal(linkset_has(&entry->foreign, link), role == CBT_ROLE_FOREIGN);
        assert_true(link != entry->parent || role == CBT_ROLE_BRANCH);
        if (role != CBT_ROLE_OFF_TREE)
            add_word(&words, "%s=%s", link_name(link),
                     link == entry->parent ? "parent" : roles[role]);
    }
    if (entry->is_anycast && entry->output != LINK_NONE)
        add_word(&words, "output=%s", link_name(entry->output));
    if (entry->is_anycast && entry->inlet != LINK_NONE)
        add_word(&words, "inlet=%s", link_name(entry->inlet));
    return words;
}

static int fake_set_forwarding(void *context, const struct addr *group,
                               const struct forwarding *entry)
{
    (void)context;
    if (entry && fixture.cache_is_full)
        return -E2BIG;
    if (fixture.cache_error == 0)
        record_of(*group)->cache = entry ? entry_in_words(entry) : (struct words){""};
    return fixture.cache_error;
}

static void fake_set_dr(void *context, link_id link, bool is_dr)
{
    (void)context;
    fixture.is_dr[link] = is_dr;
}

static void fake_event(void *context, const struct proto_event *event)
{
    (void)context;
    transcript_add(&fixture.events, "%s", event_name(event->type));
}

void remember_in_fixture(void *context, const struct cbt_memory_key *key,
                         const union cbt_memory_value *value)
{
    (void)context;
    for (size_t i = 0; i < fixture.row_count; i++) {
        if (memcmp(&fixture.rows[i].key, key, sizeof(*key)) == 0)
            fixture.rows[i] = fixture.rows[--fixture.row_count];
    }
    assert_true(fixture.row_count < COUNT_OF(fixture.rows));
    if (value)
        fixture.rows[fixture.row_count++] = (struct cbt_memory){*key, *value};
}

/* Starting */

static struct route route_of(enum route_kind kind, const char *next_hop)
{
    struct route route = {.kind = kind};

    if (next_hop) {
        struct addr address = named(next_hop);

        route.paths[route.path_count++] = (struct route_path){link_of(&address), address};
    }
    return route;
}

int router_setup(void **state)
{
    unsigned seed = chosen_seed();

    (void)state;
    fixture = (struct router_fixture){
        .config.family = family_in_use,
        .route = route_of(ROUTE_VIA, "parent"),
        .other_dr = {[UP] = "parent"},
        .now = 1000 * SECOND,
        .next_other_hello = NEVER,
        .groups = calloc(GROUP_RECORDS, sizeof(struct group_record)),
    };
    memcpy(fixture.config.seed, &seed, sizeof(seed));
    for (unsigned link = 0; link < LINK_COUNT; link++) {
        struct words own = {""};

        add_word(&own, "me@%s", link_name(link));

        struct addr address = named(own.text), global = global_of(address);

        fixture.links[link] =
            (struct link_config){.address = address,
                                 .peer = named("*"),
                                 .on_link = {prefix_of(&global, BY_FAMILY(24, 120))},
                                 .on_link_count = 1,
                                 .mtu = 1500,
                                 .preference = DEFAULT_PREFERENCE,
                                 .passive = link == HOSTS};
    }
    return fixture.groups ? 0 : -1;
}

int router_teardown(void **state)
{
    (void)state;
    router_free(fixture.router);
    forget_output();
    free(fixture.groups);
    return 0;
}

int run_in_both_families(const struct CMUnitTest *tests, size_t count)
{
    int failed = 0;

    for (family_in_use = FAMILY_IPV4; family_in_use < FAMILY_COUNT; family_in_use++)
        failed += _cmocka_run_group_tests(family_name(family_in_use), tests, count, NULL, NULL);
    return failed;
}

void create_router(void)
{
    struct host host = {
        NULL, fake_send, fake_find_route, fake_set_forwarding, fake_set_dr, fake_event, NULL,
        NULL, NULL};

    host.find_source = fake_find_source;
    host.remember = fixture.remember;
    fixture.router = router_new(&fixture.config, &host, fixture.now);
    assert_non_null(fixture.router);
    intervals_complete(&fixture.config.intervals);
    set_core("core");
}

void apply_link(link_id link)
{
    assert_int_equal(router_set_link(fixture.router, fixture.now, link, &fixture.links[link]), 0);
}

void start_router(void)
{
    create_router();
    for (unsigned link = 0; link < LINK_COUNT; link++)
        apply_link(link);
    fixture.next_other_hello = fixture.now;
    advance(2 * fixture.config.intervals.holdtime);
    forget_output();
}

void start_as_core(void)
{
    fixture.route = route_of(ROUTE_LOCAL, NULL);
    start_router();
}

static void neighbour_sends(const char *sender, const char *message)
{
    struct addr address = named(sender);

    if (fixture.links[link_of(&address)].kind == LINK_NON_MULTICAST)
        unicast_from(sender, message);
    else
        multicast_from(sender, message);
}

static void complete_join(const char *ack)
{
    if (fixture.route.kind != ROUTE_LOCAL)
        neighbour_sends("parent", ack);
    assert_int_equal(group_status_of("G").state, GROUP_ON_TREE);
    forget_output();
}

void join_for_members(void)
{
    set_member(HOSTS, "G", true);
    complete_join("ACK G me@up");
}

void join_for_child(void)
{
    if (fixture.other_dr[DOWN])
        unicast_from("child", "JOIN G core leaf");
    else
        neighbour_sends("child", "JOIN G core leaf");
    complete_join("ACK G leaf");
    /* A new forwarder says so a second time. */
    advance(fixture.config.intervals.holdtime / 3);
    take_sent("down: REPLY G");
    expect_nothing_sent();
}

/* Input */

static void send_other_hellos(void)
{
    for (unsigned link = 0; link < LINK_COUNT; link++) {
        if (fixture.other_dr[link] && fixture.links[link].kind == LINK_BROADCAST)
            multicast_from(fixture.other_dr[link], "HELLO 0");
    }
    fixture.next_other_hello += fixture.config.intervals.hello;
}

usec_t advance_until(const struct transcript *transcript, usec_t limit)
{
    usec_t start = fixture.now;

    while (!transcript || transcript->count == 0) {
        usec_t deadline = router_next_deadline(fixture.router);
        usec_t next = MIN(deadline, fixture.next_other_hello);

        if (next > start + limit) {
            fixture.now = start + limit;
            return NEVER;
        }
        fixture.now = MAX(fixture.now, next);
        if (next == fixture.next_other_hello)
            send_other_hellos();
        /* Everything that is due at one instant belongs together. */
        while (router_next_deadline(fixture.router) <= fixture.now)
            router_run_timers(fixture.router, fixture.now);
    }
    return fixture.now - start;
}

void advance(usec_t duration)
{
    advance_until(NULL, duration);
}

void deliver(enum control_protocol protocol, link_id link, const char *source,
             const char *destination, struct bytes bytes)
{
    uint8_t *data = exact_copy(bytes.data, bytes.size);

    router_receive(fixture.router, fixture.now,
                   &(struct control_packet){protocol, link, 1, named(source), named(destination),
                                            data, bytes.size});
    free(data);
}

void multicast_from(const char *sender, const char *message)
{
    struct addr source = named(sender);

    deliver(CONTROL_CBT, link_of(&source), sender, "224.0.0.15",
            message_from_words(message, &source));
}

void unicast_from(const char *sender, const char *message)
{
    struct addr source = named(sender);
    link_id link = link_of(&source);

    deliver(CONTROL_CBT, link, sender, addr_text(&fixture.links[link].address).text,
            message_from_words(message, &source));
}

void host_reports(const char *group, bool present)
{
    struct addr address = named(group);
    struct addr_text text = addr_text(&address);

    deliver(CONTROL_MEMBERSHIP, HOSTS, "host", present ? group : "224.0.0.2",
            present ? v2_report(text.text) : v2_leave(text.text));
}

void set_member(link_id link, const char *group, bool present)
{
    struct addr address = named(group);

    assert_int_equal(
        router_set_permanent_member(fixture.router, fixture.now, link, &address, present), 0);
}

void set_core(const char *core)
{
    struct core_mapping mapping = {prefix_all_groups(family_in_use), named(core ? core : "*"), 0,
                                   false};

    assert_int_equal(router_set_cores(fixture.router, fixture.now, &mapping, core ? 1 : 0), 0);
}

void set_route(enum route_kind kind, const char *next_hop)
{
    fixture.route = route_of(kind, next_hop);
    router_routes_changed(fixture.router, fixture.now);
}

struct words numbered_group(unsigned number)
{
    struct addr group = addr_ipv4(0xef010000 + FIRST_NUMBERED_GROUP + number);
    struct words words = {""};

    add_word(&words, "%s", addr_text(&group).text);
    return words;
}

/* Output */

size_t take_sent(const char *part)
{
    return transcript_take(&fixture.sent, part);
}

size_t take_events(enum event_type type)
{
    return transcript_take(&fixture.events, event_name(type));
}

void forget_output(void)
{
    transcript_clear(&fixture.sent);
    transcript_clear(&fixture.hellos);
    transcript_clear(&fixture.events);
}

const char *cache_entry(const char *group)
{
    const char *entry = record_of(named(group))->cache.text;

    return *entry ? entry : "none";
}

unsigned take_times_listed(const char *group)
{
    struct group_record *record = record_of(named(group));
    unsigned times = record->times_listed;

    record->times_listed = 0;
    return times;
}

struct group_status group_status_of(const char *group)
{
    struct addr address = named(group);
    struct group_status status;

    assert_true(router_group_status(fixture.router, &address, &status));
    return status;
}

uint64_t counted(enum proto_counter counter)
{
    return router_counters(fixture.router)[counter];
}
