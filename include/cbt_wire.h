/* The layout of CBT control packets (RFC 2189 section 7), for BPF and user space alike. */
#ifndef CBT_WIRE_H
#define CBT_WIRE_H

#define CBT_IP_PROTOCOL 7
#define CBT_VERSION 2
#define CBT_HEADER_SIZE 4

/* X(NAME, name, type number, bytes after the header, addresses after those) */
#define CBT_MESSAGES(X)                              \
    X(HELLO, hello, 0, 1, 0)                         \
    X(JOIN_REQUEST, join_request, 1, 0, 3)           \
    X(JOIN_ACK, join_ack, 2, 0, 2)                   \
    X(QUIT_NOTIFICATION, quit_notification, 3, 0, 2) \
    X(ECHO_REQUEST, echo_request, 4, 0, 1)           \
    X(ECHO_REPLY, echo_reply, 5, 0, 1)               \
    X(FLUSH_TREE, flush_tree, 6, 0, 1)               \
    X(BOOTSTRAP, bootstrap, 7, 6, 1)                 \
    X(CANDIDATE_CORE_ADVERTISEMENT, candidate_core_advertisement, 8, 6, 1)

enum cbt_type {
#define X(NAME, name, number, bytes, addresses) CBT_##NAME = (number),
    CBT_MESSAGES(X)
#undef X
    CBT_TYPE_COUNT
};

static inline __attribute__((always_inline)) int cbt_is_keepalive(unsigned type)
{
    return type == CBT_HELLO || type == CBT_ECHO_REQUEST || type == CBT_ECHO_REPLY;
}

/* The shortest valid message of a type, options left out; 0 for an unknown type. */
static inline __attribute__((always_inline)) unsigned cbt_minimum_size(unsigned type,
                                                                       unsigned address_size)
{
#define X(NAME, name, number, bytes, addresses) \
    if (type == (number))                       \
        return CBT_HEADER_SIZE + (bytes) + (addresses)*address_size;
    CBT_MESSAGES(X)
#undef X
    return 0;
}

#endif
