/* The codec for CBT control messages (RFC 2189 section 7). */
#ifndef PROTO_WIRE_H
#define PROTO_WIRE_H

#include "cbt_wire.h"
#include "proto/addr.h"
#include "proto/counters.h"

/* Joins are cached with their options, so those are bounded: one option of the greatest length. */
enum {
    WIRE_MAX_OPTIONS = 260
};

/* A decoded message points into the packet that it came from. */
struct cbt_message {
    enum cbt_type type;
    uint8_t preference; /* HELLO */
    struct addr group;  /* JOIN_REQUEST, JOIN_ACK, QUIT_NOTIFICATION */
    struct addr core;   /* JOIN_REQUEST */
    /* The originating router, child or parent; in a JOIN_ACK, the join's originator. */
    struct addr origin;
    /* HELLO, JOIN_REQUEST, JOIN_ACK: type, length and value fields, without trailing padding. */
    const uint8_t *options;
    size_t options_size;
    /* ECHO_REPLY, FLUSH_TREE: addresses as on the wire. */
    const uint8_t *groups;
    size_t group_count;
    /* BOOTSTRAP, CANDIDATE_CORE_ADVERTISEMENT: all after the header, for bootstrap_wire.h. */
    const uint8_t *body;
    size_t body_size;
};

const char *cbt_type_name(enum cbt_type type);

/* RFC 1071, in host order. A packet that holds its correct checksum gives 0. */
uint16_t internet_checksum(const uint8_t *data, size_t size);

/* PROTO_OK, or why the message is malformed. */
enum proto_counter wire_decode(enum family family, const uint8_t *data, size_t size,
                               struct cbt_message *message);
size_t wire_size(enum family family, const struct cbt_message *message);
/* Writes wire_size() bytes. */
void wire_encode(enum family family, const struct cbt_message *message, uint8_t *out);
/* Sets the checksum of an encoded message, after its list has grown. */
void wire_seal(uint8_t *data, size_t size);
struct addr wire_group_at(enum family family, const struct cbt_message *message, size_t index);

#endif
