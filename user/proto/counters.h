/* What the protocol core counts besides messages by type: each reason for refusing something. */
#ifndef PROTO_COUNTERS_H
#define PROTO_COUNTERS_H

/* X(NAME, name, help) */
#define PROTO_COUNTERS(X)                                                                          \
    X(CBT_TRUNCATED, cbt_truncated, "CBT message shorter than its type requires")                  \
    X(CBT_BAD_VERSION, cbt_bad_version, "CBT version other than 2")                                \
    X(CBT_BAD_TYPE, cbt_bad_type, "unknown CBT message type")                                      \
    X(CBT_BAD_ADDRESS_LENGTH, cbt_bad_address_length, "address length unlike the IP family's")     \
    X(CBT_BAD_CHECKSUM, cbt_bad_checksum, "wrong CBT checksum")                                    \
    X(CBT_BAD_OPTION, cbt_bad_option, "option that overruns its message, or is too long")          \
    X(CBT_BAD_LIST, cbt_bad_list, "group list that is not whole addresses")                        \
    X(CBT_BAD_GROUP, cbt_bad_group, "CBT message for a group that is not routable")                \
    X(CBT_BAD_ROUTER, cbt_bad_router, "router address that is not unicast, or a link-local core")  \
    X(CBT_BAD_SOURCE, cbt_bad_source, "CBT message from an address that is not on the link")       \
    X(CBT_BAD_DESTINATION, cbt_bad_destination, "CBT message to an address unfit for its type")    \
    X(CBT_PASSIVE_LINK, cbt_passive_link, "CBT message on a passive interface")                    \
    X(CBT_UPSTREAM_LINK, cbt_upstream_link, "CBT message on the upstream interface")               \
    X(AUTH_MISSING, auth_missing, "unsigned CBT message where a key is configured")                \
    X(AUTH_UNEXPECTED, auth_unexpected, "signed CBT message where no key is configured")           \
    X(AUTH_UNKNOWN_KEY, auth_unknown_key, "signed with a key ID that is not configured here")      \
    X(AUTH_BAD_MAC, auth_bad_mac, "wrong signature: the keys differ, or it was altered")           \
    X(AUTH_REPLAYED, auth_replayed, "replayed, or the sender's clock was set back")                \
    X(AUTH_BEFORE_START, auth_before_start,                                                        \
      "signed before this link started: replayed, or the sender's clock is behind")                \
    X(AUTH_CLOCK_SKEW, auth_clock_skew,                                                            \
      "signed over 60 s from this router's time: replayed, or the clocks differ")                  \
    X(AUTH_SENDER_LIMIT, auth_sender_limit, "signed by one router too many for a link")            \
    X(JOIN_WILDCARD, join_wildcard, "wildcard join, which only border routers define")             \
    X(JOIN_WRONG_CORE, join_wrong_core, "join for a core other than the one configured here")      \
    X(JOIN_NO_ROUTE, join_no_route, "join for a core that no CBT interface leads to")              \
    X(JOIN_FROM_UPSTREAM, join_from_upstream, "join from the direction of the core")               \
    X(JOIN_LOOPED, join_looped, "join that came back to its originator")                           \
    X(JOIN_TIMED_OUT, join_timed_out, "join that was never acknowledged")                          \
    X(PROBE_RATE_LIMIT, probe_rate_limit, "core probe over the limit on answers to one source")    \
    X(PROBE_UNASKED, probe_unasked, "answer from an address that is not probed as a core")         \
    X(CBT_BAD_ENCODING, cbt_bad_encoding, "bootstrap field with an impossible value")              \
    X(BOOTSTRAP_NOT_RPF, bootstrap_not_rpf, "bootstrap message not from the way to its BSR")       \
    X(BOOTSTRAP_WORSE_BSR, bootstrap_worse_bsr, "bootstrap message from a BSR that has lost")      \
    X(BOOTSTRAP_RATE_LIMIT, bootstrap_rate_limit, "bootstrap message over an interface's rate")    \
    X(PRIMING_RATE_LIMIT, priming_rate_limit, "new router not sent the core set, as too many ask") \
    X(CORE_SET_LIMIT, core_set_limit, "core refused at the limit of the learned set")              \
    X(CORE_NOT_ALLOWED, core_not_allowed, "candidate core outside the BSR's allow prefixes")       \
    X(ADVERTISEMENT_NOT_BSR, advertisement_not_bsr, "core advertisement to a router not the BSR")  \
    X(ADVERTISEMENT_BAD_SOURCE, advertisement_bad_source, "core advertisement not from its core")  \
    X(GROUP_LIMIT, group_limit, "group refused at the limit on groups")                            \
    X(STATE_LIMIT, state_limit, "state refused for lack of memory or at a table's limit")          \
    X(SEND_QUEUE_FULL, send_queue_full, "control message dropped from a full send queue")          \
    X(FORWARDING_REFUSED, forwarding_refused, "cache entry that the data plane did not take")      \
    X(IGMP_TRUNCATED, igmp_truncated, "IGMP message shorter than its fields say")                  \
    X(IGMP_BAD_CHECKSUM, igmp_bad_checksum, "wrong IGMP checksum")                                 \
    X(IGMP_BAD_TYPE, igmp_bad_type, "unknown IGMP message type")                                   \
    X(IGMP_BAD_GROUP, igmp_bad_group, "IGMP message for an address that is not multicast")         \
    X(IGMP_BAD_SOURCE, igmp_bad_source, "IGMP message from an address that is not on the link")    \
    X(MLD_TRUNCATED, mld_truncated, "MLD message shorter than its fields say")                     \
    X(MLD_BAD_GROUP, mld_bad_group, "MLD message for an address that is not multicast")            \
    X(MLD_BAD_SOURCE, mld_bad_source, "MLD message from an address that is not link-local")        \
    X(MLD_BAD_HOP_LIMIT, mld_bad_hop_limit, "MLD message with a hop limit other than 1")           \
    X(QUERY_BAD_DESTINATION, query_bad_destination, "general query to a group, not to all hosts")  \
    X(MAPPED_ADDRESS, mapped_address, "IPv6 control packet from or to an IPv4-mapped address")     \
    X(BOUNDARY, boundary, "group within a boundary of the interface")                              \
    X(INTERFACE_GROUP_LIMIT, interface_group_limit, "group refused at the interface's max-groups")

enum proto_counter {
    PROTO_OK, /* no fault: never counted */
#define X(NAME, name, help) PROTO_##NAME,
    PROTO_COUNTERS(X)
#undef X
    PROTO_COUNTER_COUNT
};

const char *proto_counter_name(enum proto_counter counter);
const char *proto_counter_help(enum proto_counter counter);

#endif
