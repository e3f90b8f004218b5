/*
 * IGMP and MLD from other vendors' hosts and routers. The captures are not part of the project:
 * they are read from $CBTD_CAPTURES, and the tests skip where that is unset.
 */
#include <limits.h>
#include <net/ethernet.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <pcap/pcap.h>
#include <stdlib.h>

#include "proto/igmp.h"
#include "proto/mld.h"
#include "support.h"
#include "transcript.h"

static struct transcript heard;

static void describe_report(const char *source, unsigned version, struct report *report)
{
    static const char *const types[] = {"?", "is_in", "is_ex", "to_in", "to_ex", "allow", "block"};
    struct record record;

    while (report_next_record(report, &record)) {
        assert_true(record.type < COUNT_OF(types));
        assert_int_equal(record.source_count, 0);
        transcript_add(&heard, "%s v%d %s %s", source, version, types[record.type],
                       addr_text(&record.group).text);
    }
}

static void describe_message(const struct membership_codec *codec, const void *sender,
                             const uint8_t *data, size_t size)
{
    struct addr source = addr_from_wire(codec->family, sender);
    struct membership_message message;
    const struct query *query = &message.query;
    unsigned skipped = codec->first_dialect - 1;

    assert_fault(codec->decode(data, size, &message), PROTO_OK);
    if (message.kind == MEMBERSHIP_QUERY)
        transcript_add(&heard, "%s v%d query %s %ums qrv %u qqi %u", addr_text(&source).text,
                       query->dialect - skipped, addr_text(&query->group).text,
                       (unsigned)(query->max_response / MILLISECOND), query->robustness,
                       (unsigned)(query->interval / SECOND));
    else if (message.kind == MEMBERSHIP_REPORT)
        describe_report(addr_text(&source).text, message.report.dialect - skipped, &message.report);
    else
        transcript_add(&heard, "%s other", addr_text(&source).text);
}

static void describe_ipv4(const uint8_t *packet, size_t size)
{
    struct iphdr ipv4;

    assert_true(size >= sizeof(ipv4));
    memcpy(&ipv4, packet, sizeof(ipv4));

    size_t header_size = (size_t)ipv4.ihl * 4, total = ntohs(ipv4.tot_len);

    assert_in_range(total, header_size, size);
    describe_message(&igmp_codec, &ipv4.saddr, packet + header_size, total - header_size);
}

static void describe_ipv6(const uint8_t *packet, size_t size)
{
    struct ip6_hdr ipv6;
    size_t header_size = sizeof(ipv6);

    assert_true(size >= header_size + 2);
    memcpy(&ipv6, packet, sizeof(ipv6));
    if (ipv6.ip6_nxt == IPPROTO_HOPOPTS)
        header_size += 8 * (size_t)(packet[header_size + 1] + 1);

    size_t total = sizeof(ipv6) + ntohs(ipv6.ip6_plen);

    assert_in_range(total, header_size, size);
    describe_message(&mld_codec, &ipv6.ip6_src, packet + header_size, total - header_size);
}

static void describe_frame(u_char *context, const struct pcap_pkthdr *header, const u_char *frame)
{
    (void)context;
    assert_true(header->caplen > ETH_HLEN);
    if (frame[ETH_HLEN] >> 4 == 4)
        describe_ipv4(frame + ETH_HLEN, header->caplen - ETH_HLEN);
    else
        describe_ipv6(frame + ETH_HLEN, header->caplen - ETH_HLEN);
}

static void read_capture(const char *name)
{
    const char *folder = getenv("CBTD_CAPTURES");
    char path[PATH_MAX];
    char error[PCAP_ERRBUF_SIZE];
    struct bpf_program filter;

    if (!folder) {
        print_message("no captures; set CBTD_CAPTURES to their folder\n");
        skip();
    }
    snprintf(path, sizeof(path), "%s/%s", folder, name);

    pcap_t *capture = pcap_open_offline(path, error);

    if (!capture)
        fail_msg("%s", error);
    transcript_clear(&heard);
    assert_int_equal(pcap_datalink(capture), DLT_EN10MB);
    assert_int_equal(pcap_compile(capture, &filter, "igmp or ip6", 1, PCAP_NETMASK_UNKNOWN), 0);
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

#define LISTENER "fe80::215:17ff:fecc:e546 v2 "

static void mld_beside_a_router_advertisement(void **state)
{
    (void)state;
    read_capture("tcpdump-icmpv6.pcap");
    expect_lines(&heard, "fe80::b299:28ff:fec8:d66c other",
                 "fe80::b2a8:6eff:fe0c:d4e8 v2 query :: 10000ms qrv 2 qqi 60",
                 LISTENER "to_ex ff02::db8:1122:3344", LISTENER "is_ex ff02::db8:1122:3344",
                 LISTENER "is_ex ff02::1:ffcc:e546", LISTENER "is_ex ff02::1:ffa7:10ad",
                 LISTENER "is_ex ff02::1:ff00:2", LISTENER "to_in ff02::db8:1122:3344");
}

static void an_mld_report_with_two_records(void **state)
{
    (void)state;
    read_capture("pcpp-IcmpV6_Generic.pcap");
    expect_lines(&heard, "fe80::a00:27ff:fed4:10bb v2 to_ex ff05::1:3",
                 "fe80::a00:27ff:fed4:10bb v2 to_ex ff02::1:2");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(version_3_queries_with_exponent_codes),
        cmocka_unit_test(version_1_and_2_queries_and_reports),
        cmocka_unit_test(a_lan_with_hosts_of_two_versions),
        cmocka_unit_test(zero_padding_inside_the_ip_length),
        cmocka_unit_test(mld_beside_a_router_advertisement),
        cmocka_unit_test(an_mld_report_with_two_records),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
