/*
 * The network around the router under test, and CBT messages, as words.
 *
 *                core, core2
 *          up ---+ parent, uncle, sibling        10.0.1.0/24
 *        down ---+ rival, child, child2 ... leaf 10.0.2.0/24
 *       hosts ---+ host                          10.0.3.0/24
 *        side ---+ neighbour                     10.0.4.0/24
 *
 * The router is me@up, me@down and so on. Parent, uncle, rival and neighbour have lower addresses
 * than it, and the rest higher. The groups are G and G2, and * is the wildcard. Any other address
 * is written as usual.
 *
 * In IPv6 the same words stand for addresses that end in those four bytes: link-local ones on the
 * four links, and global ones elsewhere and as a join's originator. "parent/global" is the other
 * address of a router on a link.
 *
 *     HELLO preference              QUIT group       REPLY group...
 *     JOIN group core originator    ECHO             FLUSH group...
 *     ACK group originator
 *
 * A JOIN or ACK may end with its options in hex. A long list is printed as "REPLY 368 groups".
 */
#ifndef TESTS_UNIT_NOTATION_H
#define TESTS_UNIT_NOTATION_H

#include "proto/linkset.h"
#include "proto/wire.h"
#include "support.h"

enum {
    UP,
    DOWN,
    HOSTS,
    SIDE,
    LINK_COUNT
};

struct words {
    char text[128];
};

extern enum family family_in_use;

const char *link_name(link_id link);
link_id link_of(const struct addr *addr);
/* The global address of a router on a link. In IPv4 it has no other. */
struct addr global_of(struct addr addr);
struct addr named(const char *name);
/* From an IPv4 prefix. */
struct prefix named_prefix(const char *text);
struct words name_of(const struct addr *addr);

/* QUIT, ECHO and REPLY get `sender` as their originating router. */
struct bytes message_from_words(const char *text, const struct addr *sender);
struct words message_in_words(const struct cbt_message *message);

void add_word(struct words *words, const char *format, ...) __attribute__((format(printf, 2, 3)));

#endif
