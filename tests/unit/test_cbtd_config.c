/* The configuration parser: what it takes, what it says of the rest, and how files are encoded. */
#include <stdio.h>
#include <stdlib.h>

#include "cbtd/config.h"
#include "support.h"

#define CLEAN "interface eth0 preference 7\ncore 10.0.0.1\njoin 239.1.1.1 interface eth0\n"

struct text {
    char bytes[1 << 14];
};

static struct config config;
static struct text messages;

static void add_line(struct text *text, const char *line)
{
    size_t used = strlen(text->bytes);

    snprintf(text->bytes + used, sizeof(text->bytes) - used, "%s\n", line);
}

static void collect(void *context, struct config_place place, const char *message)
{
    char line[4096];

    for (const char *c = message; *c; c++)
        assert_true((unsigned char)*c >= ' ');
    snprintf(line, sizeof(line), "%s:%u: %s", place.file, place.line, message);
    add_line(context, line);
}

static unsigned parse_bytes(const void *bytes, size_t size)
{
    struct config_errors errors = {collect, &messages, 0};
    uint8_t *copy = exact_copy(bytes, size);

    messages.bytes[0] = '\0';
    config_free(&config);
    config_add_text(&config, (struct config_place){"f", 1}, copy, size, &errors);
    config_finish(&config, &errors);
    free(copy);
    return errors.count;
}

static unsigned parse(const char *text)
{
    return parse_bytes(text, strlen(text));
}

static struct text meaning_of_bytes(const void *bytes, size_t size)
{
    char statement[CONFIG_STATEMENT_SIZE];
    struct config_place place;
    struct text text = {""};

    parse_bytes(bytes, size);
    assert_string_equal(messages.bytes, "");
    for (size_t i = 0; config_statement(&config, i, statement, &place); i++)
        add_line(&text, statement);
    return text;
}

static struct text meaning(const char *text)
{
    return meaning_of_bytes(text, strlen(text));
}

static void assert_same(struct text a, struct text b)
{
    assert_string_equal(a.bytes, b.bytes);
}

static void assert_says(const char *part)
{
    if (!strstr(messages.bytes, part))
        fail_msg("expected '%s' in: %s", part, messages.bytes);
}

static void each_statement_sets_its_fields(void **state)
{
    (void)state;
    meaning("interface eth0\ninterface wg* preference 254 datapath tc point-to-point querier off\n"
            "core 10.0.0.1\ncore 10.0.0.2 group 239.1.0.0/16\njoin 239.1.1.1 interface wg7\n"
            "timer holdtime 2ms\ntimer echo-interval 1.5m\nmax-rtx 5\nmax-groups 9\n");
    assert_int_equal(config.interface_count, 2);
    assert_int_equal(config.interfaces[0].preference, DEFAULT_PREFERENCE);
    assert_int_equal(config.interfaces[0].datapath, DATAPATH_AUTO);
    assert_false(config.interfaces[0].point_to_point);
    assert_false(config.interfaces[0].no_query);
    assert_int_equal(config.interfaces[1].preference, 254);
    assert_int_equal(config.interfaces[1].datapath, DATAPATH_TC);
    assert_true(config.interfaces[1].point_to_point);
    assert_true(config.interfaces[1].no_query);
    assert_string_equal(prefix_text(&config.cores[0].mapping.groups).text, "224.0.0.0/4");
    assert_string_equal(prefix_text(&config.cores[1].mapping.groups).text, "239.1.0.0/16");
    assert_addr(&config.cores[1].mapping.core, "10.0.0.2");
    assert_addr(&config.joins[0].group, "239.1.1.1");
    assert_string_equal(config.joins[0].interface, "wg7");
    assert_int_equal(config.intervals.holdtime, 2 * MILLISECOND);
    assert_int_equal(config.intervals.cache_delete, 3 * MILLISECOND);
    assert_int_equal(config.intervals.echo, 90 * SECOND);
    assert_int_equal(config.intervals.max_rtx, 5);
    assert_int_equal(config.max_groups, 9);
}

static void one_interface_is_upstream_and_is_only_a_host(void **state)
{
    static const char text[] = "interface e datapath tc upstream inside 10.0.0.0/8 inside fd00::/8 "
                               "threshold 3 boundary 239.0.0.0/8\n";
    static const char *const faults[][2] = {
        {"interface e upstream passive", "\"passive\" has no meaning"},
        {"interface e point-to-point upstream", "\"point-to-point\" has no meaning"},
        {"interface e upstream preference 3", "\"preference\" has no meaning"},
        {"interface e upstream querier on", "\"querier\" has no meaning"},
        {"interface e upstream max-groups 3", "\"max-groups\" has no meaning"},
        {"interface e upstream sources 10.0.0.0/8", "\"sources\" has no meaning"},
        {"key 1 file k\ninterface e upstream key 1", "\"key\" has no meaning"},
        {"interface e inside 10.0.0.0/8", "expected \"upstream\" with it"},
        {"interface e* upstream", "may match several interfaces"},
        {"interface e upstream\ninterface d upstream", "f:2: \"e\" is already upstream at f:1"},
        {"join 239.1.1.1 interface e\ninterface e upstream", "f:1: \"e\" is upstream"},
    };

    (void)state;
    assert_non_null(strstr(meaning(text).bytes, text));
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        assert_int_equal(parse(faults[i][0]), 1);
        assert_says(faults[i][1]);
    }
}

static void a_neighbor_has_options_and_the_routers_encapsulation(void **state)
{
    static const char text[] =
        "neighbor 192.0.2.1 encap ipip source 192.0.2.2 reaches 10.0.0.0/8 reaches 10.1.0.0/16 "
        "threshold 3 boundary 239.0.0.0/8 max-groups 5 key 1\n";
    struct addr near = ip("10.1.0.1"), far = ip("10.2.0.1"), outside = ip("11.0.0.1");
    struct text all = {"neighbor 2001:DB8::0:1 reaches ::/0\nencap cbt\nkey 1 file k\n"};

    (void)state;
    add_line(&all, text);
    all = meaning(all.bytes);
    assert_non_null(strstr(all.bytes, text));
    assert_non_null(strstr(all.bytes, "neighbor 2001:db8::1 encap cbt reaches ::/0\n"));

    const struct neighbour_config *neighbour = &config.neighbours[1];

    assert_int_equal(config_neighbour_reach(neighbour, &neighbour->address), 33);
    assert_int_equal(config_neighbour_reach(neighbour, &near), 16);
    assert_int_equal(config_neighbour_reach(neighbour, &far), 8);
    assert_int_equal(config_neighbour_reach(neighbour, &outside), -1);
    assert_int_equal(config_neighbour_reach(&config.neighbours[0], &near), -1);
}

static void a_neighbor_is_named_once_and_up_to_the_limit(void **state)
{
    struct text text = {""};
    char line[32];

    (void)state;
    assert_int_equal(parse("neighbor 2001:db8::1\nneighbor 2001:db8:0::1"), 1);
    assert_says("f:2: neighbor \"2001:db8::1\" is already named at f:1");
    assert_int_equal(parse("neighbor 2001:db8::1\nfamily ipv4"), 1);
    for (unsigned i = 0; i <= CONFIG_MAX_NEIGHBOURS; i++) {
        snprintf(line, sizeof(line), "neighbor 10.%u.%u.1", i / 256, i % 256);
        add_line(&text, line);
    }
    assert_int_equal(parse(text.bytes), 1);
    assert_says("f:257: \"10.1.0.1\" is one too many");
}

static void every_statement_takes_ipv6(void **state)
{
    static const char text[] =
        "interface e datapath auto boundary ff05::/16 boundary 239.0.0.0/8 sources 2001:db8::/32\n"
        "core 2001:db8::1 group ff00::/8\n"
        "core 2001:db8::2 group ff1e::/16 rank 2 anycast\n"
        "candidate-bsr 2001:db8::1 priority 1 allow 2001:db8::/32\n"
        "candidate-core 2001:db8::1 group ff08::/16 priority 2\n"
        "join ff0e::1 interface e\n"
        "tunnel-source 2001:db8:1::/48\n";

    (void)state;
    assert_memory_equal(meaning(text).bytes, text, strlen(text));
    assert_non_null(strstr(meaning("all-routers FF02::0:99\nFamily IPv6").bytes,
                           "family ipv6\nall-routers ff02::99\n"));
    assert_false(config_allows_family(&config, FAMILY_IPV4));
    meaning("core 10.0.0.1\ncore 2001:db8::1\ncandidate-bsr 10.0.0.1\ncandidate-bsr 2001:db8::1");
    assert_true(config_allows_family(&config, FAMILY_IPV4));
    assert_true(config_allows_family(&config, FAMILY_IPV6));
}

static void a_family_that_is_turned_off_takes_no_statements(void **state)
{
    static const char *const texts[] = {
        "family ipv4\ncore 2001:db8::1",
        "family ipv4\ncandidate-bsr 2001:db8::1",

        "family ipv6\ncandidate-core 10.0.0.1",
        "family ipv6\njoin 239.1.1.1 interface e\ninterface e",
    };

    (void)state;
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        assert_int_equal(parse(texts[i]), 1);
        assert_says("f:2: this statement is for IPv");
        assert_says("at f:1 turns off");
    }
}

static void options_come_in_any_order(void **state)
{
    static const char *const options[] = {
        "preference 3", "datapath xdp",         "point-to-point",     "passive",
        "threshold 16", "boundary 239.0.0.0/8", "sources 10.0.0.0/8", "querier off",
        "max-groups 5"};
    const size_t count = COUNT_OF(options);
    struct text expected = {""};
    unsigned seed = chosen_seed();
    size_t order[COUNT_OF(options)];

    (void)state;
    for (size_t i = 0; i < count; i++)
        order[i] = i;
    for (int round = 0; round < 1000; round++) {
        char line[256] = "interface e";
        size_t used = strlen(line), other = (size_t)rand_r(&seed) % count, first = order[0];

        for (size_t i = 0; i < count; i++)
            used += (size_t)snprintf(line + used, sizeof(line) - used, " %s", options[order[i]]);
        if (round == 0)
            add_line(&expected, line);
        assert_memory_equal(meaning(line).bytes, expected.bytes, strlen(expected.bytes));
        order[0] = order[other];
        order[other] = first;
    }
}

static void prefix_options_repeat_up_to_their_limit(void **state)
{
    char line[1024] = "route-table 4294967295\ninterface e";
    int used = (int)strlen(line);

    (void)state;
    for (int i = 0; i < CBT_MAX_BOUNDARIES; i++)
        used += sprintf(line + used, " boundary 239.%d.0.0/16 sources 10.%d.0.0/16", i, i);
    meaning(meaning(line).bytes);
    assert_int_equal(config.route_table, UINT32_MAX);
    assert_int_equal(config.interfaces[0].boundary_count, CBT_MAX_BOUNDARIES);
    assert_string_equal(prefix_text(&config.interfaces[0].sources[15]).text, "10.15.0.0/16");
    sprintf(line + used, " boundary 238.0.0.0/8");
    assert_int_equal(parse(line), 1);
    assert_says("\"238.0.0.0/8\" is one too many");
}

static void a_name_beats_a_glob_and_an_earlier_glob_a_later(void **state)
{
    (void)state;
    meaning("interface eth* preference 1\ninterface e* preference 2\ninterface eth1 preference 3");
    assert_int_equal(config_match_interface(&config, "eth0")->preference, 1);
    assert_int_equal(config_match_interface(&config, "en0")->preference, 2);
    assert_int_equal(config_match_interface(&config, "eth1")->preference, 3);
    assert_null(config_match_interface(&config, "ETH1"));
}

static void each_error_gives_its_line_its_word_and_what_was_expected(void **state)
{
    static const char *const cases[][2] = {
        {"interfce eth0", "statement \"interfce\"; expected interface, core, candidate-bsr,"},
        {"interface", "ends after \"interface\"; expected an interface name"},
        {"interface 0123456789abcdef", "\"0123456789abcdef\" is too long"},
        {"interface eth0:1", "\"eth0:1\" cannot name an interface"},
        {"interface known", "\"known\" is already named at f:1"},
        {"interface e fast", "\"fast\"; expected preference, datapath, point-to-point, passive,"},
        {"interface e threshold 256", "\"256\" is out of range; expected a number from 1 to 255"},
        {"interface e boundary 10.0.0.0/8", "\"10.0.0.0/8\" is not within the multicast"},
        {"interface e sources 239.0.0.0/8", "\"239.0.0.0/8\" is a range of groups"},
        {"interface e sources 10.1.1.1/8", "beyond its length; expected 10.0.0.0/8"},
        {"interface e max-groups 0", "\"0\" is out of range"},
        {"route-table 4294967296", "\"4294967296\" is out of range"},
        {"interface e querier no", "\"no\"; expected on or off"},
        {"interface e preference 0", "\"0\" is out of range; expected a number from 1 to 254"},
        {"interface e preference 255", "\"255\" is out of range"},
        {"interface e preference -1", "\"-1\" is not a whole number"},
        {"interface e preference 4294967297", "\"4294967297\" is out of range"},
        {"interface e preference 18446744073709551617", "\"18446744073709551617\" is out of range"},
        {"interface e preference 1 preference 2", "\"preference\" is repeated"},
        {"interface e datapath generic", "\"generic\"; expected auto, xdp or tc"},
        {"core 10.0.0", "\"10.0.0\" is not an address"},
        {"core 239.1.1.1", "\"239.1.1.1\" is not a unicast address"},
        {"core fe80::1", "\"fe80::1\" is link-local"},
        {"core ff0e::1", "\"ff0e::1\" is not a unicast address"},
        {"core ::ffff:10.0.0.1", "\"::ffff:10.0.0.1\" is not an address"},
        {"core 10.0.0.1 group ff0e::/16", "\"ff0e::/16\" is IPv6; expected an IPv4 range"},
        {"core 2001:db8::1 group 239.0.0.0/8", "is IPv4; expected an IPv6 range, as 2001:db8::1"},
        {"core 2001:db8::1 group ff02::/16", "\"ff02::/16\" is link-local (scope"},
        {"core 2001:db8::1 group ff3e::/32", "source-specific (ff3x::/32)"},
        {"join ff05::2 interface e", "\"ff05::2\" is the group of all routers"},
        {"core 2001:db8::1 group ff00::/7", "\"ff00::/7\" is not within the multicast"},
        {"candidate-core 2001:db8::1 group 239.0.0.0/8", "\"239.0.0.0/8\" is IPv4"},
        {"candidate-bsr 10.0.0.1 allow 2001:db8::/32", "\"2001:db8::/32\" is IPv6"},
        {"tunnel-source fe80::/64", "\"fe80::/64\" is link-local"},
        {"family both", "\"both\"; expected ipv4 or ipv6"},
        {"neighbor fe80::1", "\"fe80::1\" is link-local"},
        {"neighbor 10.0.0.1 reaches ::/0", "\"::/0\" is IPv6; expected an IPv4 range"},
        {"neighbor 10.0.0.1 boundary ff05::/16", "\"ff05::/16\" is IPv6"},
        {"neighbor 10.0.0.1 source 2001:db8::1", "cannot be the source for 10.0.0.1"},
        {"neighbor 10.0.0.1 key 3", "key 3 is not defined"},
        {"encap gre", "encapsulation \"gre\"; expected ipip or cbt"},
        {"all-routers 224.0.0.15", "\"224.0.0.15\" is not an IPv6 group of link-local scope"},
        {"all-routers ff05::114", "\"ff05::114\" is not an IPv6 group of link-local scope"},
        {"core 10.0.0.1 group 239.0.0.0/33", "\"239.0.0.0/33\" is not a prefix"},
        {"core 10.0.0.1 group 10.0.0.0/8", "\"10.0.0.0/8\" is not within the multicast"},
        {"core 10.0.0.1 group 224.0.0.0/3", "\"224.0.0.0/3\" is not within the multicast"},
        {"core 10.0.0.1 group 239.1.1.1/16", "beyond its length; expected 239.1.0.0/16"},
        {"core 10.0.0.1 group 232.1.0.0/16", "\"232.1.0.0/16\" is link-local"},
        {"core 10.0.0.1 group 238.0.0.0/8", "\"238.0.0.0/8\" already has a core at f:2"},
        {"core 10.0.0.1 anycast anycast", "\"anycast\" is repeated"},
        {"join 10.0.0.1 interface known", "\"10.0.0.1\" is not a multicast address"},
        {"join 224.0.0.5 interface known", "\"224.0.0.5\" is link-local"},
        {"join ff02::1 interface known", "\"ff02::1\" is link-local"},
        {"join 239.1.1.1", "ends after \"239.1.1.1\"; expected interface"},
        {"join 239.1.1.1 interface k*", "\"k*\" is a glob"},
        {"join 239.1.1.1 interface other", "\"other\" does not run CBT"},
        {"join 239.1.1.1 interface known too", "\"too\" follows a complete statement"},
        {"timer hello 1s", "timer \"hello\"; expected hello-interval, holdtime,"},
        {"timer holdtime 3", "\"3\" is not a number with a unit"},
        {"timer holdtime 0s", "\"0s\" is out of range"},
        {"timer holdtime 18446744073709551617s", "\"18446744073709551617s\" is out of range"},
        {"timer rtx-interval 2s", "\"rtx-interval\" is already set at f:3"},
        {"timer last-member-interval 1h", "\"1h\" does not fit in an IGMP query"},
        {"timer hello-interval 3s", "\"hello-interval\" 3s and \"holdtime\" 3s"},
        {"timer holdtime 2m", "\"hello-interval\" 1m and \"holdtime\" 2m"},
        {"timer query-interval 5s", "\"query-response-interval\" 10s"},
        {"timer group-expire-time 1m", "trees would expire between keepalives"},
        {"max-rtx 0", "\"0\" is out of range"},
        {"max-groups many", "\"many\" is not a whole number"},
        {"\x1b[2Jcaf\xe9", "\"\\x1b[2Jcaf\\xe9\""},
    };
    char text[256];

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        snprintf(text, sizeof(text),
                 "interface known\ncore 10.0.0.9 group 238.0.0.0/8\ntimer rtx-interval 1s\n\n%s\n",
                 cases[i][0]);

        unsigned count = parse(text);

        assert_says(cases[i][1]);
        assert_says("f:5: ");
        assert_says("; expected ");
        assert_int_equal(count, 1);
    }
}

static void a_ranges_cores_agree_on_anycast(void **state)
{
    (void)state;
    meaning("core 10.0.0.1 rank 1 anycast\ncore 10.0.0.2 anycast rank 2");
    assert_true(config.cores[0].mapping.is_anycast && config.cores[1].mapping.is_anycast);
    assert_int_equal(parse("core 10.0.0.1 rank 1 anycast\ncore 10.0.0.2 rank 2"), 1);
    assert_says("expected \"anycast\" on all of a range's cores, or on none");
}

static void all_wrong_lines_are_reported(void **state)
{
    static const char text[] = "one\r\n# fine\r\ninterface a\0b\r\ninterface ok\r\nfive";

    (void)state;
    assert_int_equal(parse_bytes(text, sizeof(text) - 1), 3);
    assert_says("f:1: ");
    assert_says("f:3: the line holds a NUL byte");
    assert_says("f:5: ");
}

static void one_core_past_the_limit_is_refused(void **state)
{
    static char text[(CBT_MAX_CORE_MAPPINGS + 1) * 40];
    int used = 0;

    (void)state;
    for (int i = 0; i <= CBT_MAX_CORE_MAPPINGS; i++)
        used += sprintf(text + used, "core 10.0.0.1 group 239.%d.%d.0/24\n", i / 256, i % 256);
    assert_int_equal(parse(text), 1);
    assert_says("f:1025: \"239.4.0.0/24\" is one too many");
}

static void editors_habits_change_nothing(void **state)
{
    static const char *const variants[] = {
        "interface eth0 preference 7\ncore 10.0.0.1\njoin 239.1.1.1 interface eth0",
        "interface eth0 preference 7\r\ncore 10.0.0.1\r\njoin 239.1.1.1 interface eth0\r\n",
        "interface eth0 preference 7\rcore 10.0.0.1\rjoin 239.1.1.1 interface eth0\r",
        ("\tInterface\teth0  PREFERENCE 7#x\nCORE\xc2\xa0\x31\x30.0.0.1 \nJoin 239.1.1.1 INTERFACE "
         "eth0"),
        ("\xef\xbb\xbf" CLEAN),
        ("# caf\xe9\n\n" CLEAN),
    };
    struct text expected = meaning(CLEAN);

    (void)state;
    for (size_t i = 0; i < COUNT_OF(variants); i++)
        assert_same(meaning(variants[i]), expected);
}

static void utf16_reads_as_utf8_in_both_orders_with_or_without_a_mark(void **state)
{
    /* The comment's character has a newline as one of its bytes. */
    static const uint16_t units[] =
        u"\ufeffinterface \u00e9\u20ac\U0001f333 # \u010ax\r\nmax-rtx 4";
    struct text expected = meaning("interface \xc3\xa9\xe2\x82\xac\xf0\x9f\x8c\xb3\nmax-rtx 4");
    uint8_t bytes[sizeof(units)];
    size_t size = sizeof(units) - sizeof(units[0]);

    (void)state;
    for (size_t big = 0; big <= 1; big++) {
        for (size_t i = 0; i < COUNT_OF(units); i++) {
            bytes[2 * i + big] = units[i] & 0xff;
            bytes[2 * i + !big] = units[i] >> 8;
        }
        assert_same(meaning_of_bytes(bytes, size), expected);
        assert_same(meaning_of_bytes(bytes + 2, size - 2), expected);
        assert_int_equal(parse_bytes(bytes, size - 1), 1);
    }
}

static void damaged_files_are_refused_or_survive_being_written_back(void **state)
{
    static const char sound[] = CLEAN "timer echo-interval 2.5s # x\nmax-groups 77\n";
    unsigned seed = chosen_seed(), accepted = 0;

    (void)state;
    for (int round = 0; round < 5000; round++) {
        char text[sizeof(sound)];
        size_t size = sizeof(text) - (size_t)rand_r(&seed) % 20 - 1;

        memcpy(text, sound, sizeof(text));
        for (int changes = rand_r(&seed) % 4; changes >= 0; changes--)
            text[(size_t)rand_r(&seed) % size] = (char)rand_r(&seed);
        if (parse_bytes(text, size) > 0)
            continue;

        struct text written = meaning_of_bytes(text, size);

        assert_same(meaning(written.bytes), written);
        accepted++;
    }
    assert_in_range(accepted, 1, 2500);
}

static int release(void **state)
{
    (void)state;
    config_free(&config);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_statement_sets_its_fields),
        cmocka_unit_test(a_neighbor_has_options_and_the_routers_encapsulation),
        cmocka_unit_test(one_interface_is_upstream_and_is_only_a_host),
        cmocka_unit_test(a_neighbor_is_named_once_and_up_to_the_limit),
        cmocka_unit_test(every_statement_takes_ipv6),
        cmocka_unit_test(a_family_that_is_turned_off_takes_no_statements),
        cmocka_unit_test(options_come_in_any_order),
        cmocka_unit_test(prefix_options_repeat_up_to_their_limit),
        cmocka_unit_test(a_name_beats_a_glob_and_an_earlier_glob_a_later),
        cmocka_unit_test(each_error_gives_its_line_its_word_and_what_was_expected),
        cmocka_unit_test(a_ranges_cores_agree_on_anycast),
        cmocka_unit_test(all_wrong_lines_are_reported),
        cmocka_unit_test(one_core_past_the_limit_is_refused),
        cmocka_unit_test(editors_habits_change_nothing),
        cmocka_unit_test(utf16_reads_as_utf8_in_both_orders_with_or_without_a_mark),
        cmocka_unit_test(damaged_files_are_refused_or_survive_being_written_back),
    };

    return cmocka_run_group_tests(tests, NULL, release);
}
