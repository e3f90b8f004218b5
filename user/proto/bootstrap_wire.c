#include "proto/bootstrap_wire.h"

/* Besides the address itself. */
enum {
    RANGE_OVERHEAD = 8,
    CORE_OVERHEAD = 6,
};

/* IANA's address family numbers. */
static uint8_t family_number(enum family family)
{
    return family == FAMILY_IPV4 ? 1 : 2;
}

static void require(struct body_reader *reader, bool holds, enum proto_counter fault)
{
    if (!holds && reader->fault == PROTO_OK)
        reader->fault = fault;
}

static uint8_t take_byte(struct body_reader *reader)
{
    require(reader, reader->at < reader->end, PROTO_CBT_TRUNCATED);
    return reader->at < reader->end ? *reader->at++ : 0;
}

static uint16_t take_short(struct body_reader *reader)
{
    unsigned high = take_byte(reader);

    return (uint16_t)(high << 8 | take_byte(reader));
}

static void take_encoding(struct body_reader *reader)
{
    require(reader, take_short(reader) == family_number(reader->family) << 8,
            PROTO_CBT_BAD_ENCODING);
}

static struct addr take_address(struct body_reader *reader)
{
    uint8_t bytes[sizeof(struct addr)] = {0};

    for (size_t i = 0; i < family_addr_size(reader->family); i++)
        bytes[i] = take_byte(reader);

    struct addr addr = addr_from_wire(reader->family, bytes);

    require(reader, addr_family(&addr) == reader->family, PROTO_CBT_BAD_ENCODING);
    return addr;
}

static struct addr take_router(struct body_reader *reader)
{
    take_encoding(reader);

    struct addr addr = take_address(reader);

    require(reader, addr_is_routable_unicast(&addr), PROTO_CBT_BAD_ROUTER);
    return addr;
}

static struct prefix take_range(struct body_reader *reader)
{
    struct prefix all = prefix_all_groups(reader->family);

    take_encoding(reader);
    take_byte(reader); /* the flags, which mean nothing to CBT */

    unsigned length = take_byte(reader);
    struct addr addr = take_address(reader);

    require(reader,
            length >= all.length && length <= 8 * family_addr_size(reader->family) &&
                prefix_contains(&all, &addr),
            PROTO_CBT_BAD_GROUP);
    return reader->fault == PROTO_OK ? prefix_of(&addr, length) : all;
}

static struct body_reader open_body(enum family family, const struct cbt_message *message)
{
    return (struct body_reader){
        .family = family, .at = message->body, .end = message->body + message->body_size};
}

struct body_reader bootstrap_read(enum family family, const struct cbt_message *message,
                                  struct bootstrap_header *header)
{
    struct body_reader reader = open_body(family, message);

    header->tag = take_short(&reader);
    header->hash_mask_length = take_byte(&reader);
    header->bsr.priority = take_byte(&reader);
    header->bsr.address = take_router(&reader);
    require(&reader, header->hash_mask_length <= 8 * family_addr_size(family),
            PROTO_CBT_BAD_ENCODING);
    return reader;
}

bool bootstrap_read_item(struct body_reader *reader, struct bootstrap_item *item)
{
    while (reader->cores_left == 0) {
        if (reader->fault != PROTO_OK || reader->at == reader->end)
            return false;
        reader->range.groups = take_range(reader);
        reader->range.total = take_byte(reader);
        reader->cores_left = take_byte(reader);
        take_short(reader);
        require(reader, reader->cores_left <= reader->range.total, PROTO_CBT_BAD_ENCODING);
        if (reader->range.total == 0) {
            *item = reader->range;
            return reader->fault == PROTO_OK;
        }
    }
    reader->cores_left--;
    *item = reader->range;
    item->core = take_router(reader);
    item->holdtime = take_short(reader);
    item->priority = take_byte(reader);
    take_byte(reader);
    return reader->fault == PROTO_OK;
}

enum proto_counter advertisement_read(enum family family, const struct cbt_message *message,
                                      struct advertisement *advertisement)
{
    struct body_reader reader = open_body(family, message);
    unsigned count = take_byte(&reader);

    advertisement->priority = take_byte(&reader);
    advertisement->holdtime = take_short(&reader);
    advertisement->core = take_router(&reader);
    advertisement->range_count = count ? count : 1;
    advertisement->ranges[0] = prefix_all_groups(family);
    for (unsigned i = 0; i < count; i++)
        advertisement->ranges[i] = take_range(&reader);
    require(&reader, reader.at == reader.end, PROTO_CBT_BAD_ENCODING);
    return reader.fault;
}

enum proto_counter bootstrap_check_body(enum family family, const struct cbt_message *message)
{
    struct advertisement advertisement;
    struct bootstrap_header header;
    struct bootstrap_item item;

    if (message->type != CBT_BOOTSTRAP)
        return advertisement_read(family, message, &advertisement);

    struct body_reader reader = bootstrap_read(family, message, &header);

    while (bootstrap_read_item(&reader, &item))
        continue;
    return reader.fault;
}

static uint8_t *put_pair(uint8_t *at, unsigned first, unsigned second)
{
    at[0] = (uint8_t)first;
    at[1] = (uint8_t)second;
    return at + 2;
}

static uint8_t *put_short(uint8_t *at, uint16_t value)
{
    return put_pair(at, value >> 8, value);
}

static uint8_t *put_address(uint8_t *at, const struct addr *addr)
{
    size_t size = family_addr_size(addr_family(addr));

    memcpy(at, addr_wire(addr), size);
    return at + size;
}

static uint8_t *put_router(uint8_t *at, const struct addr *addr)
{
    return put_address(put_pair(at, family_number(addr_family(addr)), 0), addr);
}

static uint8_t *put_range(uint8_t *at, const struct prefix *groups)
{
    at = put_pair(at, family_number(addr_family(&groups->addr)), 0);
    return put_address(put_pair(at, 0, groups->length), &groups->addr);
}

void bootstrap_write(struct bootstrap_writer *writer, const struct bootstrap_header *header,
                     size_t room)
{
    uint8_t *at = put_short(writer->body, header->tag);

    at = put_pair(at, header->hash_mask_length, header->bsr.priority);
    writer->size = (size_t)(put_router(at, &header->bsr.address) - writer->body);
    writer->room = room < sizeof(writer->body) ? room : sizeof(writer->body);
    writer->count_at = 0;
}

bool bootstrap_write_item(struct bootstrap_writer *writer, const struct bootstrap_item *item)
{
    size_t address_size = family_addr_size(addr_family(&item->groups.addr));
    bool continues = writer->count_at && prefix_equal(&writer->groups, &item->groups) &&
                     writer->body[writer->count_at - 1] == item->total &&
                     writer->body[writer->count_at] < item->total;
    size_t needed = (continues ? 0 : RANGE_OVERHEAD + address_size) +
                    (item->total ? CORE_OVERHEAD + address_size : 0);
    uint8_t *at = writer->body + writer->size;

    if (writer->count_at && writer->size + needed > writer->room)
        return false;
    if (!continues) {
        at = put_pair(put_range(at, &item->groups), item->total, 0);
        writer->count_at = (size_t)(at - 1 - writer->body);
        writer->groups = item->groups;
        at = put_short(at, 0);
    }
    if (item->total) {
        put_pair(put_short(put_router(at, &item->core), item->holdtime), item->priority, 0);
        writer->body[writer->count_at]++;
    }
    writer->size += needed;
    return true;
}

size_t advertisement_write(const struct advertisement *advertisement,
                           uint8_t body[LARGEST_ADVERTISEMENT_BODY])
{
    uint8_t *at = put_pair(body, advertisement->range_count, advertisement->priority);

    at = put_router(put_short(at, advertisement->holdtime), &advertisement->core);
    for (unsigned i = 0; i < advertisement->range_count; i++)
        at = put_range(at, &advertisement->ranges[i]);
    return (size_t)(at - body);
}
