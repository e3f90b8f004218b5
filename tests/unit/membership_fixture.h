/*
 * The membership module alone, in virtual time, as 10.0.0.5 on the link 10.0.0.0/24, or for MLD as
 * fe80::5 on 2001:db8::/64.
 *
 * Queries are recorded as "DESTINATION vVERSION GROUP RESPONSEms", then for the newest
 * " qrv N qqi SECONDS" and " S" if that flag is set. The listener's calls are "+GROUP" and
 * "-GROUP".
 */
#ifndef TESTS_UNIT_MEMBERSHIP_FIXTURE_H
#define TESTS_UNIT_MEMBERSHIP_FIXTURE_H

#include "igmp_messages.h"
#include "proto/igmp.h"
#include "proto/membership.h"
#include "proto/mld.h"
#include "transcript.h"

#define SELF "10.0.0.5"
#define LOWER_ROUTER "10.0.0.2"
#define HIGHER_ROUTER "10.0.0.9"
#define HOST "10.0.0.100"
#define OTHER_HOST "10.0.0.101"
#define GROUP "239.1.1.1"

#define GENERAL_QUERY "224.0.0.1 v3 0.0.0.0 10000ms qrv 2 qqi 125"
#define GROUP_QUERY GROUP " v3 " GROUP " 1000ms qrv 2 qqi 125"

enum {
    LAN = 3
};

extern struct membership_fixture {
    struct env env;
    struct link_config config;
    struct membership *membership;
    const struct membership_codec *codec;
    uint8_t ttl; /* of what is heard */
    bool refuse_members;
    struct transcript queries, changes, events;
} lan;

int membership_setup(void **state);
int mld_setup(void **state);
int membership_teardown(void **state);
#define MEMBERSHIP_TEST(name) \
    cmocka_unit_test_setup_teardown(name, membership_setup, membership_teardown)

/* Applies `lan.config`, and runs what is due at once. */
void configure_link(void);
/* The same, then lets the start-up queries pass and forgets them. The last was sent just now. */
void start_settled(void);
void pass_time(usec_t duration);
void hear(const char *source, struct bytes message);

/* With the default timing, for a test to change. `group` is "0.0.0.0" in a general query. */
struct query query_of(enum dialect dialect, const char *group);
void hear_query(const char *source, struct query query);
void hear_general_query(const char *source, enum dialect dialect);

bool is_member(const char *group);
struct member_status status_of(const char *group);
/* The group stays for just that long from now. */
#define assert_leaves_after(group, duration) \
    do {                                     \
        pass_time((duration)-1);             \
        assert_true(is_member(group));       \
        pass_time(1);                        \
        assert_false(is_member(group));      \
    } while (0)

#endif
