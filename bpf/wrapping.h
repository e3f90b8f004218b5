/*
 * The headers that a tunnel puts on a packet: IP-in-IP (RFC 2003, RFC 2473), or the CBT data header
 * (draft-ietf-idmr-cbt-spec-01, Part B section 1.8 and Part C section 1.1).
 */
#ifndef BPF_WRAPPING_H
#define BPF_WRAPPING_H

#include "cbt_data.h"
#include "lookup.h"

#define TUNNEL_TTL 64
#define IP_SIZE ((int)sizeof(ip_header))
#define DATA_HEADER_SIZE ((int)sizeof(data_header))

typedef struct OF_FAMILY(cbt_data) data_header;

enum form {
    FORM_IP_IN_IP,
    FORM_TRANSLATED, /* the data header takes the place of the packet's IP header */
    FORM_WHOLE,      /* the data header goes in front of it */
};

CBT_INLINE __u32 overhead_of(enum form form)
{
    return form == FORM_IP_IN_IP     ? IP_SIZE
           : form == FORM_TRANSLATED ? DATA_HEADER_SIZE
                                     : IP_SIZE + DATA_HEADER_SIZE;
}

/* The data header has no room for options or fragment fields, and protocol 4 or 41 means whole. */
CBT_INLINE enum form data_form_of(const struct packet *packet)
{
    return packet->header_length != IP_SIZE || packet->fragment ||
                   ip_is_extension(packet->protocol) || packet->protocol == PROTOCOL_TUNNEL
               ? FORM_WHOLE
               : FORM_TRANSLATED;
}

/* The data header's addresses are aligned to four bytes only. */
CBT_INLINE ip_address load_address(const __be32 *words)
{
    ip_address address;

    __builtin_memcpy(&address, __builtin_assume_aligned(words, 4), sizeof(address));
    return address;
}

CBT_INLINE void store_address(__be32 *words, ip_address address)
{
    __builtin_memcpy(__builtin_assume_aligned(words, 4), &address, sizeof(address));
}

CBT_INLINE __u16 sum_data_header(const data_header *header)
{
    return fold_sum(sum_words(header, sizeof(*header)));
}

/* ECN stays clear where the far end would discard it with the outer header. */
CBT_INLINE void write_outer_header(ip_header *outer, const ip_header *inner,
                                   const struct cbt_tunnel *tunnel, enum form form)
{
    const struct packet packet = {
        .source = address_in(&tunnel->source),
        .destination = address_in(&tunnel->remote),
        .length = length_of(inner) + overhead_of(form),
        .protocol = form == FORM_IP_IN_IP ? PROTOCOL_TUNNEL : CBT_IP_PROTOCOL,
        .ttl = TUNNEL_TTL,
    };

    ip_write_header(outer, &packet, ip_class_of(inner) & ~(form == FORM_TRANSLATED ? 0 : IP_ECN));
}

/* That of this router's tree, or zero. */
CBT_INLINE ip_address core_of(const struct cbt_group *group)
{
    return group ? address_in((const void *)&((const group_value *)group)->core) : 0;
}

/* `inner` must lie elsewhere. A packet off the tree is on its way to the core. */
CBT_INLINE void write_data_header(data_header *header, const ip_header *inner,
                                  const struct cbt_tunnel *tunnel, enum form form, bool is_on_tree)
{
    struct packet packet;

    store_address(header->core, is_on_tree ? core_of(find_group(destination_of(inner)))
                                           : address_in(&tunnel->core));
    ip_describe(inner, &packet);
    header->fixed = (struct cbt_data_fixed){
        .version = CBT_DATA_VERSION << 4,
        .type = CBT_DATA_TYPE,
        .length = sizeof(*header),
        .protocol = form == FORM_WHOLE ? PROTOCOL_TUNNEL : packet.protocol,
        .ttl = packet.ttl,
        .on_tree = is_on_tree ? CBT_DATA_ON_TREE : 0,
    };
    store_address(header->group, packet.destination);
    store_address(header->origin, packet.source);
    header->flow = 0;
    header->fixed.checksum = ~sum_data_header(header);
}

/* As ip_describe() would, were the packet native and `length` bytes long. */
CBT_INLINE void describe_translated(const data_header *header, __u32 length, struct packet *packet)
{
    *packet = (struct packet){
        .source = load_address(header->origin),
        .destination = load_address(header->group),
        .length = length,
        .header_length = IP_SIZE,
        .protocol = header->fixed.protocol,
        .ttl = header->fixed.ttl,
    };
}

/* The native header belongs `tunnel_length` bytes behind the outer one, over the data header. */
CBT_INLINE void restore_header(ip_header *native, const ip_header *outer, const data_header *header,
                               __u32 tunnel_length)
{
    struct packet packet;

    describe_translated(header, length_of(outer) - tunnel_length, &packet);
    /* The two headers may overlap, which the compiler rules out by their types. */
    asm volatile("" ::: "memory");
    ip_write_header(native, &packet, ip_class_of(outer));
}

#endif
