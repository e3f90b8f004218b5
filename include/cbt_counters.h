/* The one list of what the data plane counts. Each entry gives an enum, a name and a help text. */
#ifndef CBT_COUNTERS_H
#define CBT_COUNTERS_H

/*
 * X(NAME, name, help). A name that starts with "drop_" is a reason for not forwarding. The pinned
 * map is indexed by position, so new entries go at the end.
 */
#define CBT_COUNTERS(X)                                                                            \
    X(ENCAPSULATED, encapsulated, "Packets from non-member senders tunnelled to a core")           \
    X(DECAPSULATED, decapsulated, "Tunnelled packets of non-member senders taken in")              \
    X(FRAGMENTED, fragmented, "Times that a packet was split to fit an MTU")                       \
    X(DROP_TTL, drop_ttl, "The TTL was too low to forward")                                        \
    X(DROP_NOT_DR, drop_not_dr, "Arrived off the tree, on a link where this router is not the DR") \
    X(DROP_OTHER_FORWARDER, drop_other_forwarder, "Another router forwards for the arrival link")  \
    X(DROP_SOURCE_OFF_LINK, drop_source_off_link, "Not from the tree, nor from a local sender")    \
    X(DROP_BAD_SOURCE, drop_bad_source, "The source address may not be forwarded")                 \
    X(DROP_SOURCE_SPECIFIC, drop_source_specific, "The group is in the source-specific range")     \
    X(DROP_NO_OUTPUT, drop_no_output, "The tree has no link but the arrival link")                 \
    X(DROP_NO_CORE, drop_no_core, "No core is known for the group")                                \
    X(DROP_NO_ROUTE, drop_no_route, "There is no route to the group's core")                       \
    X(DROP_NO_TREE, drop_no_tree, "This router is the core, and nobody has joined the group")      \
    X(DROP_TUNNEL_FRAGMENT, drop_tunnel_fragment, "A tunnelled packet was fragmented on its way")  \
    X(DROP_TOO_BIG, drop_too_big, "A copy exceeded an MTU and could not be fragmented")            \
    X(DROP_OUTPUT_FAILED, drop_output_failed, "The kernel refused to build or send a copy")        \
    X(DROP_LEASE_EXPIRED, drop_lease_expired, "The daemon had stopped renewing its lease")         \
    X(DROP_BAD_IP_HEADER, drop_bad_ip_header, "The IP header had a wrong length or checksum")      \
    X(DROP_CONTROL_SHORT, drop_control_short, "A control packet was too short for its type")       \
    X(DROP_CONTROL_VERSION, drop_control_version, "A control packet was not of CBT version 2")     \
    X(DROP_CONTROL_TYPE, drop_control_type, "A control packet was of an unknown type")             \
    X(DROP_CONTROL_ADDRESS_LENGTH, drop_control_address_length,                                    \
      "A control packet's address length did not match its IP version")                            \
    X(DROP_TUNNEL_SOURCE, drop_tunnel_source, "Tunnelled from outside every tunnel-source prefix") \
    X(DROP_BOUNDARY, drop_boundary, "The group may not cross a boundary of the interface")         \
    X(DROP_THRESHOLD, drop_threshold, "A copy's TTL was not above its interface's threshold")      \
    X(TOO_BIG_ANSWERED, too_big_answered, "Packets answered with an ICMPv6 Packet Too Big")        \
    X(TOO_BIG_RATE_LIMIT, too_big_rate_limit, "A Packet Too Big was held back by its rate limit")  \
    X(TOO_BIG_SEND_FAILED, too_big_send_failed,                                                    \
      "A Packet Too Big could not be sent to the source")                                          \
    X(DROP_NOT_JOINED_UPSTREAM, drop_not_joined_upstream,                                          \
      "From outside, for a group that this router has not joined there")                           \
    X(DROP_INSIDE_SOURCE, drop_inside_source, "From outside, with the address of a sender inside") \
    X(TUNNEL_TOO_BIG, tunnel_too_big, "A router on a tunnel's path refused a packet as too big")   \
    X(ANYCAST_HEARD, anycast_heard,                                                                \
      "Anycast packets left to a server or router that heard them too")                            \
    X(DROP_OFF_TREE, drop_off_tree, "A packet for tree branches was tunnelled from off the tree")  \
    X(DROP_WRONG_CORE, drop_wrong_core, "A data header was sent here as if this were the core")    \
    X(DROP_DATA_HEADER, drop_data_header, "A data header was malformed")                           \
    X(DROP_DATA_CHECKSUM, drop_data_checksum, "A data header had a wrong checksum")                \
    X(DROP_SITE_ROUTERS, drop_site_routers, "The group is ff05::2, which is not routed")

enum cbt_counter {
#define X(NAME, name, help) CBT_COUNT_##NAME,
    CBT_COUNTERS(X)
#undef X
    CBT_COUNTER_COUNT
};

#endif
