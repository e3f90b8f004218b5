/*
 * The bodies of BOOTSTRAP and CANDIDATE_CORE_ADVERTISEMENT. RFC 2189 section 8 defines neither,
 * so they are those of RFC 5059 section 4.
 */
#ifndef PROTO_BOOTSTRAP_WIRE_H
#define PROTO_BOOTSTRAP_WIRE_H

#include "proto/wire.h"

enum {
    WIRE_MAX_RANGE_CORES = 255,
    LARGEST_BOOTSTRAP_BODY = 8192, /* that is sent */
    LARGEST_ADVERTISEMENT_BODY = 22 + 255 * 20,
};

struct bsr {
    struct addr address;
    uint8_t priority; /* the highest is the best */
};

struct bootstrap_header {
    uint16_t tag; /* the same in all fragments of one message */
    uint8_t hash_mask_length;
    struct bsr bsr;
};

/* One core of a range; or with `total` 0, a range that has none left. */
struct bootstrap_item {
    struct prefix groups;
    uint8_t total; /* the range's cores in all fragments */
    struct addr core;
    uint16_t holdtime; /* seconds */
    uint8_t priority;
};

struct body_reader {
    enum family family;
    const uint8_t *at, *end;
    enum proto_counter fault;    /* the first one met */
    struct bootstrap_item range; /* the one being read */
    unsigned cores_left;
};

struct bootstrap_writer {
    size_t size, room;
    size_t count_at; /* of the last range's count of cores here; 0 while there is no range */
    struct prefix groups;
    uint8_t body[LARGEST_BOOTSTRAP_BODY];
};

struct advertisement {
    struct addr core;
    uint16_t holdtime; /* seconds; 0 withdraws */
    uint8_t priority;
    unsigned range_count;
    struct prefix ranges[UINT8_MAX];
};

/* PROTO_OK, or why the body of a message of either type is malformed. */
enum proto_counter bootstrap_check_body(enum family family, const struct cbt_message *message);

struct body_reader bootstrap_read(enum family family, const struct cbt_message *message,
                                  struct bootstrap_header *header);
/* False at the end, or at a fault. */
bool bootstrap_read_item(struct body_reader *reader, struct bootstrap_item *item);
void bootstrap_write(struct bootstrap_writer *writer, const struct bootstrap_header *header,
                     size_t room);
/* False if there is no room. There always is for the first item. */
bool bootstrap_write_item(struct bootstrap_writer *writer, const struct bootstrap_item *item);

/* No ranges on the wire read as one, of all groups. */
enum proto_counter advertisement_read(enum family family, const struct cbt_message *message,
                                      struct advertisement *advertisement);
/* Returns the size. */
size_t advertisement_write(const struct advertisement *advertisement,
                           uint8_t body[LARGEST_ADVERTISEMENT_BODY]);

#endif
