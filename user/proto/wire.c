#include "proto/wire.h"

#include "proto/bootstrap_wire.h"

enum {
    OPTION_HEADER_SIZE = 2,
    WORD_SIZE = 4
};

/* Where each type's fixed addresses lie in a struct cbt_message, in wire order. */
struct layout {
    size_t address_count;
    size_t addresses[3];
    bool has_options, has_list, has_body;
};

#define FIELD(name) offsetof(struct cbt_message, name)

static const struct layout layouts[CBT_TYPE_COUNT] = {
    [CBT_HELLO] = {.has_options = true}, /* 7.2 */
    [CBT_JOIN_REQUEST] = {3,
                          {FIELD(group), FIELD(core), FIELD(origin)},
                          .has_options = true},                                    /* 7.3 */
    [CBT_JOIN_ACK] = {2, {FIELD(group), FIELD(origin)}, .has_options = true},      /* 7.4 */
    [CBT_QUIT_NOTIFICATION] = {.address_count = 2, {FIELD(group), FIELD(origin)}}, /* 7.5 */
    [CBT_ECHO_REQUEST] = {.address_count = 1, {FIELD(origin)}},                    /* 7.6 */
    [CBT_ECHO_REPLY] = {1, {FIELD(origin)}, .has_list = true},                     /* 7.7 */
    [CBT_FLUSH_TREE] = {.has_list = true},                                         /* 7.8 */
    [CBT_BOOTSTRAP] = {.has_body = true},                                          /* 8 */
    [CBT_CANDIDATE_CORE_ADVERTISEMENT] = {.has_body = true},
};

uint16_t internet_checksum(const uint8_t *data, size_t size)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < size; i++)
        sum += i % 2 ? data[i] : (unsigned)data[i] << 8;
    while (sum >> 16)
        sum = (sum & 0xffff) + (sum >> 16);
    return (uint16_t)~sum;
}

struct addr wire_group_at(enum family family, const struct cbt_message *message, size_t index)
{
    return addr_from_wire(family, message->groups + index * family_addr_size(family));
}

/* The RFC has no encoding for "no option", so zeros, which read as type 0 length 0, pad. */
static enum proto_counter decode_options(const uint8_t *data, size_t size,
                                         struct cbt_message *message)
{
    size_t at = 0;

    message->options = data;
    while (size - at >= OPTION_HEADER_SIZE) {
        bool padding = data[at] == 0 && data[at + 1] == 0;

        at += OPTION_HEADER_SIZE + data[at + 1];
        if (at > size)
            return PROTO_CBT_BAD_OPTION;
        if (!padding)
            message->options_size = at;
    }
    if ((at < size && data[at] != 0) || message->options_size > WIRE_MAX_OPTIONS)
        return PROTO_CBT_BAD_OPTION;
    return PROTO_OK;
}

static enum proto_counter decode_list(enum family family, const uint8_t *data, size_t size,
                                      struct cbt_message *message)
{
    if (size % family_addr_size(family) != 0)
        return PROTO_CBT_BAD_LIST;
    message->groups = data;
    message->group_count = size / family_addr_size(family);
    for (size_t i = 0; i < message->group_count; i++) {
        struct addr group = wire_group_at(family, message, i);
        /* Section 4.7.1: a flush may name all groups at once. */
        bool wildcard = message->type == CBT_FLUSH_TREE && addr_is_any(&group);

        if (addr_family(&group) != family || (!wildcard && !addr_is_routable_group(&group)))
            return PROTO_CBT_BAD_GROUP;
    }
    return PROTO_OK;
}

static enum proto_counter check_address(const struct cbt_message *message, size_t field,
                                        const struct addr *addr)
{
    if (field == FIELD(core))
        return addr_is_routable_unicast(addr) ? PROTO_OK : PROTO_CBT_BAD_ROUTER;
    if (field != FIELD(group))
        return addr_is_unicast(addr) ? PROTO_OK : PROTO_CBT_BAD_ROUTER;
    /* Section 7.3 leaves the meaning of a wildcard join to a draft that was never finished. */
    if (message->type == CBT_JOIN_REQUEST && addr_is_any(addr))
        return PROTO_JOIN_WILDCARD;
    return addr_is_routable_group(addr) ? PROTO_OK : PROTO_CBT_BAD_GROUP;
}

/* Section 7.1. */
static enum proto_counter check_header(size_t address_size, const uint8_t *data, size_t size)
{
    if (size < CBT_HEADER_SIZE)
        return PROTO_CBT_TRUNCATED;
    if (data[0] >> 4 != CBT_VERSION)
        return PROTO_CBT_BAD_VERSION;
    if (internet_checksum(data, size) != 0)
        return PROTO_CBT_BAD_CHECKSUM;
    if ((data[0] & 0x0f) >= CBT_TYPE_COUNT)
        return PROTO_CBT_BAD_TYPE;
    if (data[1] != address_size)
        return PROTO_CBT_BAD_ADDRESS_LENGTH;
    if (size < cbt_minimum_size(data[0] & 0x0fU, (unsigned)address_size))
        return PROTO_CBT_TRUNCATED;
    return PROTO_OK;
}

enum proto_counter wire_decode(enum family family, const uint8_t *data, size_t size,
                               struct cbt_message *message)
{
    enum proto_counter fault = check_header(family_addr_size(family), data, size);

    if (fault != PROTO_OK)
        return fault;
    *message = (struct cbt_message){.type = data[0] & 0x0f};

    const struct layout *layout = &layouts[message->type];
    size_t at = CBT_HEADER_SIZE;

    if (message->type == CBT_HELLO)
        message->preference = data[at++];
    for (size_t i = 0; i < layout->address_count; i++) {
        struct addr addr = addr_from_wire(family, data + at);

        /* An IPv4-mapped address has no place on the wire (RFC 6890 section 2.2.3). */
        if (addr_family(&addr) != family)
            return PROTO_CBT_BAD_ADDRESS_LENGTH;
        fault = check_address(message, layout->addresses[i], &addr);
        if (fault != PROTO_OK)
            return fault;
        memcpy((char *)message + layout->addresses[i], &addr, sizeof(addr));
        at += family_addr_size(family);
    }
    if (layout->has_body) {
        message->body = data + at;
        message->body_size = size - at;
        return bootstrap_check_body(family, message);
    }
    if (layout->has_options)
        return decode_options(data + at, size - at, message);
    if (layout->has_list)
        return decode_list(family, data + at, size - at, message);
    return PROTO_OK;
}

size_t wire_size(enum family family, const struct cbt_message *message)
{
    const struct layout *layout = &layouts[message->type];
    size_t size = CBT_HEADER_SIZE + (message->type == CBT_HELLO) +
                  layout->address_count * family_addr_size(family);

    if (layout->has_body)
        return size + message->body_size;
    if (layout->has_list)
        return size + message->group_count * family_addr_size(family);
    if (!layout->has_options)
        return size;
    /* The figures draw the option fields even when there is none, and end on a whole word. */
    size += message->options_size ? message->options_size : OPTION_HEADER_SIZE;
    return (size + WORD_SIZE - 1) / WORD_SIZE * WORD_SIZE;
}

void wire_seal(uint8_t *data, size_t size)
{
    data[2] = data[3] = 0;

    uint16_t checksum = internet_checksum(data, size);

    data[2] = (uint8_t)(checksum >> 8);
    data[3] = (uint8_t)checksum;
}

void wire_encode(enum family family, const struct cbt_message *message, uint8_t *out)
{
    const struct layout *layout = &layouts[message->type];
    size_t address_size = family_addr_size(family);
    size_t size = wire_size(family, message);
    size_t at = CBT_HEADER_SIZE;

    memset(out, 0, size);
    out[0] = (uint8_t)(CBT_VERSION << 4 | message->type);
    out[1] = (uint8_t)address_size;
    if (message->type == CBT_HELLO)
        out[at++] = message->preference;
    for (size_t i = 0; i < layout->address_count; i++, at += address_size)
        memcpy(out + at, addr_wire((const void *)((const char *)message + layout->addresses[i])),
               address_size);
    if (layout->has_options && message->options_size)
        memcpy(out + at, message->options, message->options_size);
    if (layout->has_list && message->group_count)
        memcpy(out + at, message->groups, message->group_count * address_size);
    if (layout->has_body && message->body_size)
        memcpy(out + at, message->body, message->body_size);
    wire_seal(out, size);
}
