/*
 * The address family that is being compiled. The rest of the data plane is written once, over the
 * interface that ipv4.h and ipv6.h both give, and compiled for each:
 *
 * ip_header, ip_address    The fixed header, and an address as one integer in network order.
 * ip_describe()            Fills a `struct packet` from the fixed header.
 * ip_needs_step(), ip_step()  Go on through extension headers, IP_MAX_STEPS times at most and no
 *                          further than IP_MAX_HEADER. A step reads STEP_SIZE bytes.
 * ip_is_sound()            The version is right, and the checksum if there is one.
 * ip_is_plain_and_sound()  Also, there are no options in the header itself.
 * ip_decrement_ttl()       Changes only the first IP_REWRITTEN_SIZE bytes, and lowers their
 *                          Internet sum by IP_TTL_WEIGHT.
 * ip_write_header()        Makes a fixed header, with the traffic class that ip_class_of() gave.
 * read_shortcut()          Finds a group without hashing, or returns false.
 *
 * They also say what kind an address is. What TC does about an MTU
 * is in ipv4_mtu.h and ipv6_mtu.h.
 */
#ifndef BPF_FAMILY_H
#define BPF_FAMILY_H

#if IP_VERSION == 4
#include "ipv4.h"
#else
#include "ipv6.h"
#endif

#define STEP_SIZE 4

/*
 * Global functions, which the verifier checks once and not for each path that reaches them. Each
 * family's needs a name of its own, by whose ending the loader also knows a skipped family's.
 */
#define admit_to_neighbour OF_FAMILY(admit_to_neighbour)
#define blank_uncopied_options OF_FAMILY(blank_uncopied_options)
#define cancel_offload OF_FAMILY(cancel_offload)
#define choose_data_form OF_FAMILY(choose_data_form)
#define clone_for_neighbour OF_FAMILY(clone_for_neighbour)
#define consult_mappings OF_FAMILY(consult_mappings)
#define cut_to_first_fragment OF_FAMILY(cut_to_first_fragment)
#define find_way_out OF_FAMILY(find_way_out)
#define finish_any_checksum OF_FAMILY(finish_any_checksum)
#define finish_udp_checksum OF_FAMILY(finish_udp_checksum)
#define gather_facts OF_FAMILY(gather_facts)
#define hash_to_core OF_FAMILY(hash_to_core)
#define judge_tunnelled OF_FAMILY(judge_tunnelled)
#define load_length OF_FAMILY(load_length)
#define load_packet OF_FAMILY(load_packet)
#define prepare_to_cut OF_FAMILY(prepare_to_cut)
#define remove_sent_payload OF_FAMILY(remove_sent_payload)
#define report_too_big OF_FAMILY(report_too_big)
#define restore_frame OF_FAMILY(restore_frame)
#define send_along OF_FAMILY(send_along)
#define tc_encapsulate OF_FAMILY(tc_encapsulate)
#define tc_forward OF_FAMILY(tc_forward)
#define tc_handle_bare OF_FAMILY(tc_handle_bare)
#define tc_handle_framed OF_FAMILY(tc_handle_framed)
#define tc_handle_usual OF_FAMILY(tc_handle_usual)
#define tc_handle_usual_tunnel OF_FAMILY(tc_handle_usual_tunnel)
#define tc_leave_bare OF_FAMILY(tc_leave_bare)
#define tc_leave_framed OF_FAMILY(tc_leave_framed)
#define tc_receive_bare OF_FAMILY(tc_receive_bare)
#define tc_receive_framed OF_FAMILY(tc_receive_framed)
#define tc_restore_header OF_FAMILY(tc_restore_header)
#define tc_resume_tunnel OF_FAMILY(tc_resume_tunnel)
#define tc_screen_bare OF_FAMILY(tc_screen_bare)
#define tc_send_next_fragment OF_FAMILY(tc_send_next_fragment)
#define tc_send_to_neighbour OF_FAMILY(tc_send_to_neighbour)
#define tc_watch_departure OF_FAMILY(tc_watch_departure)
#define wrap_in_header OF_FAMILY(wrap_in_header)
#define wrap_in_ip OF_FAMILY(wrap_in_ip)
#define xdp_add_data_header OF_FAMILY(xdp_add_data_header)
#define xdp_add_ip_header OF_FAMILY(xdp_add_ip_header)
#define xdp_is_held_back OF_FAMILY(xdp_is_held_back)
#define xdp_receive_uncommon OF_FAMILY(xdp_receive_uncommon)
#define xdp_receive_usual_tunnel OF_FAMILY(xdp_receive_usual_tunnel)
#define xdp_restore_header OF_FAMILY(xdp_restore_header)
#define xdp_wrap OF_FAMILY(xdp_wrap)

/* As in screen.h, by the fixed header alone. */
CBT_INLINE bool may_concern_us(const ip_header *ip)
{
    struct packet packet;

    ip_describe(ip, &packet);
    return is_multicast(packet.destination) || packet.protocol == PROTOCOL_TUNNEL ||
           packet.protocol == CBT_IP_PROTOCOL || ip_needs_step(&packet);
}

CBT_INLINE ip_address source_of(const ip_header *ip)
{
    struct packet packet;

    ip_describe(ip, &packet);
    return packet.source;
}

CBT_INLINE ip_address destination_of(const ip_header *ip)
{
    struct packet packet;

    ip_describe(ip, &packet);
    return packet.destination;
}

CBT_INLINE __u32 length_of(const ip_header *ip)
{
    struct packet packet;

    ip_describe(ip, &packet);
    return packet.length;
}

/* Multicast that may leave its link: neither IGMP, MLD nor CBT, and of a wider scope. */
CBT_INLINE bool is_data(const struct packet *packet)
{
    return is_multicast(packet->destination) && packet->protocol != PROTOCOL_MEMBERSHIP &&
           packet->protocol != CBT_IP_PROTOCOL && !group_stays_on_link(packet->destination);
}

/* The fixed header alone shows that it is. */
CBT_INLINE bool is_plainly_data(const ip_header *ip)
{
    struct packet packet;

    ip_describe(ip, &packet);
    return !ip_needs_step(&packet) && is_data(&packet);
}

CBT_INLINE bool is_later_fragment(const struct packet *packet)
{
    return packet->fragment & bpf_htons(IP_OFFSET_MASK);
}

/* For headers of at most IP_MAX_HEADER, which the mask shows the verifier. */
CBT_INLINE const void *payload_of(const ip_header *ip, const struct packet *packet)
{
    __u64 offset = packet->header_length;

    asm volatile("" : "+r"(offset));
    return (const void *)ip + (offset & IP_MAX_HEADER);
}

/* `available` may exceed the packet's length by the frame's padding. */
CBT_INLINE bool has_sound_length(const struct packet *packet, __u32 available)
{
    return packet->length >= packet->header_length && packet->length <= available;
}

CBT_INLINE bool is_sound(const ip_header *ip, const void *end, __u32 available,
                         const struct packet *packet)
{
    return has_sound_length(packet, available) && ip_is_sound(ip, end);
}

/* The same value, of which the verifier then knows as little as it does of `unknown`. */
CBT_INLINE __u32 blurred(__u32 value, __u32 unknown)
{
    value ^= unknown;
    asm volatile("" : "+r"(value));
    return value ^ unknown;
}

/* Behind a longer chain of headers than this follows, multicast is taken for data. */
CBT_INLINE void follow_headers(const ip_header *ip, const void *end, struct packet *packet)
{
    for (int steps = 0; steps < IP_MAX_STEPS && ip_needs_step(packet); steps++) {
        const __u8 *next = payload_of(ip, packet);

        if (packet->header_length > IP_MAX_HEADER || (const void *)(next + STEP_SIZE) > end)
            break;
        ip_step(packet, next);
    }
    /* Otherwise all that follows is verified once for each way through the steps. */
    if (IP_MAX_STEPS > 0) {
        __u32 unknown = *(const volatile __u32 *)ip;

        packet->header_length = blurred(packet->header_length, unknown);
        packet->protocol = blurred(packet->protocol, unknown);
        packet->fragment = blurred(packet->fragment, unknown);
    }
}

CBT_INLINE void read_packet(const ip_header *ip, const void *end, struct packet *packet)
{
    ip_describe(ip, packet);
    follow_headers(ip, end, packet);
}

#endif
