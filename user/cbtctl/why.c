/*
 * "why". The daemon finds the reasons. Where one rests on a counter, the question is asked again a
 * moment later, since a count alone does not tell last week's trouble from tonight's.
 */
#include <arpa/inet.h>
#include <err.h>
#include <net/if.h>
#include <stdlib.h>
#include <unistd.h>

#include "cbtctl/commands.h"
#include "cbtctl/table.h"
#include "cbtd/control_protocol.h"

enum {
    SAMPLE_MS = 500
};

static bool is_group(const char *text)
{
    struct in_addr ipv4;
    struct in6_addr ipv6;

    return (inet_pton(AF_INET, text, &ipv4) == 1 && IN_MULTICAST(ntohl(ipv4.s_addr))) ||
           (inet_pton(AF_INET6, text, &ipv6) == 1 && IN6_IS_ADDR_MULTICAST(&ipv6));
}

static void phrase_request(char **arguments, char request[CONTROL_MAX_REQUEST])
{
    const char *group = arguments[0], *interface = group ? arguments[1] : NULL;

    if (!group)
        errx(EXIT_USAGE, "expected a group after \"why\", such as 239.1.1.1");
    if (!is_group(group))
        errx(EXIT_USAGE, "\"%s\" is not a group; expected a multicast address, such as 239.1.1.1",
             group);
    if (interface && !control_may_name_link(interface))
        errx(EXIT_USAGE,
             "\"%s\" cannot name an interface; expected 1 to %d bytes on one line, or a neighbor's "
             "address",
             interface, IF_NAMESIZE - 1);
    if (interface && arguments[2])
        errx(EXIT_USAGE, "unexpected \"%s\"; expected nothing after the interface", arguments[2]);
    snprintf(request, CONTROL_MAX_REQUEST, "why %s%s%s", group, interface ? " " : "",
             interface ? interface : "");
}

static long long packets_of(const json_t *finding)
{
    return json_integer_value(json_object_get(finding, "packets"));
}

static bool has_count(const json_t *finding)
{
    return json_is_integer(json_object_get(finding, "packets"));
}

static bool any_has_count(const json_t *findings)
{
    for (size_t i = 0; i < json_array_size(findings); i++) {
        if (has_count(json_array_get(findings, i)))
            return true;
    }
    return false;
}

static long long growth(const json_t *finding, const json_t *earlier_findings)
{
    long long now = packets_of(finding);

    for (size_t i = 0; i < json_array_size(earlier_findings); i++) {
        const json_t *earlier = json_array_get(earlier_findings, i);

        if (json_equal(json_object_get(earlier, "reason"), json_object_get(finding, "reason")) &&
            packets_of(earlier) <= now)
            return now - packets_of(earlier);
    }
    return now;
}

static void draw_finding(const json_t *finding)
{
    const char *advice = json_string_value(json_object_get(finding, "advice"));

    write_plain(stdout, json_object_get(finding, "text"), finding);
    putchar('\n');
    if (has_count(finding))
        printf("  Packets: %lld so far, %lld in the last %d ms.\n", packets_of(finding),
               (long long)json_integer_value(json_object_get(finding, "recent_packets")),
               SAMPLE_MS);
    if (advice)
        printf("  To do: %s\n", advice);
}

bool run_why(const struct invocation *invocation)
{
    char request[CONTROL_MAX_REQUEST];
    json_t *earlier = NULL, *finding;
    size_t i;

    phrase_request(invocation->arguments, request);

    json_t *findings = reply_fetch_rows(invocation->socket_path, request);

    if (any_has_count(findings)) {
        earlier = findings;
        usleep(SAMPLE_MS * 1000);
        findings = reply_fetch_rows(invocation->socket_path, request);
    }
    json_array_foreach(findings, i, finding) {
        json_object_set_new(finding, "recent_packets",
                            has_count(finding) ? json_integer(growth(finding, earlier))
                                               : json_null());
        if (!invocation->json)
            draw_finding(finding);
    }
    json_decref(earlier);
    if (!findings)
        return false;
    if (invocation->json) {
        json_dumpf(findings, stdout, JSON_INDENT(2));
        putchar('\n');
    }
    json_decref(findings);
    return true;
}
