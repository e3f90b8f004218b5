/* What the protocol's unit tests share: cmocka, and addresses and bytes written as text. */
#ifndef TESTS_UNIT_SUPPORT_H
#define TESTS_UNIT_SUPPORT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "proto/addr.h"
#include "proto/counters.h"

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

struct bytes {
    uint8_t data[512];
    size_t size;
};

/* $SEED, or else 1. It is printed the first time. */
unsigned chosen_seed(void);

struct addr ip(const char *text);
struct prefix network(const char *text);
/* Pairs of hex digits; spaces are ignored. */
struct bytes hex(const char *digits);
/* The same, with the checksum filled in where CBT and IGMP both have it. */
struct bytes sealed(const char *digits);
void append_addr(struct bytes *bytes, const char *address);
/* On the heap and of the exact size, so that the sanitizer sees a read past the end. */
uint8_t *exact_copy(const uint8_t *data, size_t size);

#define assert_addr(addr, expected) assert_string_equal(addr_text(addr).text, expected)
#define assert_fault(fault, expected) assert_string_equal(fault_name(fault), fault_name(expected))
const char *fault_name(enum proto_counter fault);

#endif
