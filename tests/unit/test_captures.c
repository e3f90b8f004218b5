/*
 * IGMP from other vendors' hosts and routers. The captures are not part of the project: they are
 * read from $CBTD_CAPTURES, or else ../shared/captures, and the tests skip where that is absent.
 */
#include <limits.h>
#include <net/ethernet.h>
#include <netinet/ip.h>
#include <pcap/pcap.h>
#include <stdlib.h>
#include <unistd.h>

#include "proto/igmp.h"
#include "support.h"
#include "transcript.h"

static struct transcript heard;

static void describe_report(const char *source, struct report *report)
{
    static const char *const types[] = {"?", "is_in", "is_ex", "to_in", "to_ex", "allow", "block"};
    struct record record;

    while (report_next_record(report, &record)) {
        assert_true(record.type < COUNT_OF(types));
        assert_int_equal(record.source_count, 0);
        transcript_add(&heard, "%s v%d %s %s", source, report->dialect, types[record.type],
                       addr_text(&record.group).text);
    }
}

static void describe_frame(u_char *context, const struct pcap_pkthdr *header, const u_char *frame)
{
    struct iphdr ipv4;
    struct membership_message message;
    const struct query *query = &message.query;

    (void)context;
    assert_true(header->caplen >= ETH_HLEN + sizeof(ipv4));
    memcpy(&ipv4, frame + ETH_HLEN, sizeof(ipv4));

    size_t header_size = (size_t)ipv4.ihl * 4;
    size_t total = ntohs(ipv4.tot_len);
    struct addr source = addr_from_wire(FAMILY_IPV4, &ipv4.saddr);

    assert_in_range(total, header_size, header->caplen - ETH_HLEN);
    assert_fault(igmp_codec.decode(frame + ETH_HLEN + header_size, total - header_size, &message),
                 PROTO_OK);
    if (message.kind == MEMBERSHIP_QUERY)
        transcript_add(&heard, "%s v%d query %s %ums qrv %u qqi %u", addr_text(&source).text,
                       query->dialect, addr_text(&query->group).text,
                       (unsigned)(query->max_response / MILLISECOND), query->robustness,
                       (unsigned)(query->interval / SECOND));
    else
        describe_report(addr_text(&source).text, &message.report);
}

static void read_capture(const char *name)
{
    const char *chosen = getenv("CBTD_CAPTURES");
    const char *folder = chosen ? chosen : "../shared/captures";
    char path[PATH_MAX];
    char error[PCAP_ERRBUF_SIZE];
    struct bpf_program filter;

    if (access(folder, F_OK) != 0) {
        print_message("no captures in %s; set CBTD_CAPTURES to their folder\n", folder);
        skip();
    }
    snprintf(path, sizeof(path), "%s/%s", folder, name);

    pcap_t *capture = pcap_open_offline(path, error);

    if (!capture)
        fail_msg("%s", error);
    transcript_clear(&heard);
    assert_int_equal(pcap_datalink(capture), DLT_EN10MB);
    assert_int_equal(pcap_compile(capture, &filter, "igmp", 1, PCAP_NETMASK_UNKNOWN), 0);
    assert_int_equal(pcap_setfilter(capture, &filter), 0);
    assert_int_equal(pcap_loop(capture, -1, describe_frame, NULL), 0);
    pcap_freecode(&filter);
    pcap_close(capture);
}

static void version_3_queries_with_exponent_codes(void **state)
{
    (void)state;
    read_capture("tcpdump-igmpv3-queries.pcap");
    assert_int_equal(transcript_take(&heard, "192.2.0.2 v3 query 0.0.0.0 3072000ms qrv 2 qqi 125"),
                     2);
    assert_int_equal(transcript_take(&heard, "192.2.0.2 v3 query 0.0.0.0 1000ms qrv 2 qqi 125"), 3);
    expect_lines(&heard, "192.2.0.2 v3 query 0.0.0.0 10000ms qrv 2 qqi 125");
}

static void version_1_and_2_queries_and_reports(void **state)
{
    (void)state;
    read_capture("pcpp-igmp.pcapng");
    expect_lines(&heard, "10.60.0.189 v2 query 0.0.0.0 10000ms qrv 0 qqi 0",
                 "10.60.2.7 v2 is_ex 239.255.255.250",
                 "10.0.200.151 v1 query 0.0.0.0 10000ms qrv 0 qqi 0",
                 "10.0.200.163 v1 is_ex 224.0.0.252");
}

static void a_lan_with_hosts_of_two_versions(void **state)
{
    (void)state;
    read_capture("zeek-igmp.pcap");
    assert_int_equal(transcript_take(&heard, "192.168.1.150 v3 to_ex 239.255.255.250"), 4);
    assert_int_equal(transcript_take(&heard, "192.168.1.222 v2 is_ex 224.0.0.251"), 6);
    assert_int_equal(transcript_take(&heard, "192.168.1.222 v2 to_in 224.0.0.251"), 2);
    expect_no_lines(&heard);
}

static void zero_padding_inside_the_ip_length(void **state)
{
    (void)state;
    read_capture("zeek-home-multicast-short.pcap");
    expect_lines(&heard, "192.168.0.1 v3 query 0.0.0.0 10000ms qrv 2 qqi 125",
                 "192.168.0.26 v3 is_ex 224.0.0.251", "192.168.0.109 v3 is_ex 239.255.255.250",
                 "192.168.0.109 v3 is_ex 224.0.0.251");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(version_3_queries_with_exponent_codes),
        cmocka_unit_test(version_1_and_2_queries_and_reports),
        cmocka_unit_test(a_lan_with_hosts_of_two_versions),
        cmocka_unit_test(zero_padding_inside_the_ip_length),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
