#include "support.h"

#include <stdlib.h>

#include "proto/wire.h"

unsigned chosen_seed(void)
{
    static bool printed;
    const char *chosen = getenv("SEED");
    unsigned seed = chosen ? (unsigned)strtoul(chosen, NULL, 10) : 1;

    if (!printed)
        print_message("seed %u\n", seed);
    printed = true;
    return seed;
}

struct addr ip(const char *text)
{
    struct addr addr;

    assert_true(addr_parse(text, &addr));
    return addr;
}

struct prefix network(const char *text)
{
    struct prefix prefix;

    assert_true(prefix_parse(text, &prefix));
    return prefix;
}

struct bytes hex(const char *digits)
{
    struct bytes bytes = {.size = 0};

    for (digits += strspn(digits, " "); *digits; digits += strspn(digits, " ")) {
        char pair[] = {digits[0], digits[1], '\0'};
        char *end;

        assert_true(bytes.size < sizeof(bytes.data));
        bytes.data[bytes.size++] = (uint8_t)strtoul(pair, &end, 16);
        assert_ptr_equal(end, pair + 2);
        digits += 2;
    }
    return bytes;
}

struct bytes sealed(const char *digits)
{
    struct bytes bytes = hex(digits);

    wire_seal(bytes.data, bytes.size);
    return bytes;
}

void append_addr(struct bytes *bytes, const char *address)
{
    struct addr addr = ip(address);
    size_t size = family_addr_size(addr_family(&addr));

    assert_true(bytes->size + size <= sizeof(bytes->data));
    memcpy(bytes->data + bytes->size, addr_wire(&addr), size);
    bytes->size += size;
}

uint8_t *exact_copy(const uint8_t *data, size_t size)
{
    uint8_t *copy = malloc(size);

    assert_non_null(copy);
    return memcpy(copy, data, size);
}

const char *fault_name(enum proto_counter fault)
{
    return fault == PROTO_OK ? "ok" : proto_counter_name(fault);
}
