/* Reading a tunnelled packet, and finding the facts that cbt_decide_tunnelled() needs. */
#ifndef BPF_TUNNELLED_H
#define BPF_TUNNELLED_H

#include "scope.h"
#include "wrapping.h"

enum verdict {
    VERDICT_LEAVE,
    VERDICT_DROP,
    VERDICT_FROM_BRANCH,
    VERDICT_ENTER,
    VERDICT_RELAY,
};

struct tunnelled {
    struct packet packet; /* the inner one */
    ip_address from, to, core;
    struct cbt_tunnel_arrival arrival;
    __u16 interface_id, link_id; /* the second is the neighbour's, if it came from one */
    __u16 length;                /* of the headers to strip */
    bool is_translated, is_whole, is_sound;
    __u8 reason;       /* enum cbt_counter */
    bool is_an_output; /* the set holds the neighbour */
    __u32 counter_slot;
    struct cbt_tree tree;
};

/* The stack has no room for it. Planning sends nothing, so no other packet can come between. */
ARRAY_OF(PERCPU_ARRAY, struct tunnelled, 1) OF_FAMILY(scratch) SEC(".maps");

CBT_INLINE enum verdict turn_down(struct tunnelled *tunnelled, enum cbt_counter reason)
{
    tunnelled->reason = reason;
    return VERDICT_DROP;
}

/* A packet that is only passing is for its far end to refuse. */
CBT_INLINE enum verdict malformed(struct tunnelled *tunnelled, enum cbt_counter reason)
{
    return tunnelled->arrival.ends_here ? turn_down(tunnelled, reason) : VERDICT_LEAVE;
}

/*
 * Describes what is in the `available` bytes behind the outer header. VERDICT_ENTER if that is
 * multicast data. IP-in-IP with anything else in it may be the host's own.
 */
CBT_INLINE enum verdict read_tunnelled(struct tunnelled *tunnelled, const void *payload,
                                       const void *end, __u32 available, bool has_header)
{
    struct packet *packet = &tunnelled->packet;
    const data_header *header = payload;
    const ip_header *inner = payload;
    bool is_translated = false;

    if (has_header) {
        if (available < sizeof(*header) || (const void *)(header + 1) > end ||
            header->fixed.length != sizeof(*header))
            return malformed(tunnelled, CBT_COUNT_DROP_DATA_HEADER);
        if (sum_data_header(header) != 0xffff)
            return malformed(tunnelled, CBT_COUNT_DROP_DATA_CHECKSUM);
        tunnelled->arrival.wrapping =
            header->fixed.on_tree & CBT_DATA_ON_TREE ? CBT_HEADER_ON_TREE : CBT_HEADER_OFF_TREE;
        tunnelled->core = load_address(header->core);
        is_translated = header->fixed.protocol != PROTOCOL_TUNNEL;

        __u32 size = is_translated ? DATA_HEADER_SIZE - IP_SIZE : DATA_HEADER_SIZE;

        inner = payload + size;
        available -= size;
        tunnelled->length += size;
    }
    if (available < sizeof(*inner) || (const void *)(inner + 1) > end)
        return has_header ? malformed(tunnelled, CBT_COUNT_DROP_DATA_HEADER) : VERDICT_LEAVE;
    tunnelled->is_translated = is_translated;
    if (is_translated) {
        describe_translated(header, available, packet);
        tunnelled->is_sound = true;
    } else {
        tunnelled->is_sound = ip_is_sound(inner, end);
        ip_describe(inner, packet);
    }
    follow_headers(inner, end, packet);
    if (!is_data(packet))
        return has_header ? malformed(tunnelled, CBT_COUNT_DROP_DATA_HEADER) : VERDICT_LEAVE;
    tunnelled->is_sound &= has_sound_length(packet, available);
    return VERDICT_ENTER;
}

CBT_INLINE const __u32 *find_neighbour(ip_address address)
{
    return state.has_had_neighbours ? find_address(&OF_FAMILY(neighbours), address) : NULL;
}

/* This and the next two are global, so that the verifier forgets the way to them. */
__noinline int consult_mappings(struct tunnelled *tunnelled)
{
    if (!tunnelled)
        return 0;

    struct cbt_tunnel_arrival *arrival = &tunnelled->arrival;
    const struct cbt_tunnel *core = find_core(tunnelled->packet.destination);

    if (!core || group_is_source_specific(tunnelled->packet.destination) ||
        group_is_site_routers(tunnelled->packet.destination))
        return 0;
    arrival->is_core |= arrival->ends_here && core->path.is_local;
    arrival->names_mapped_core = tunnelled->core == address_in(&core->core);
    arrival->needs_neighbour = tunnelled->to == tunnelled->core && lease_holds() &&
                               find_neighbour(address_in(&core->remote));
    return 0;
}

__noinline int gather_facts(struct tunnelled *tunnelled)
{
    if (!tunnelled)
        return 0;

    struct cbt_tunnel_arrival *arrival = &tunnelled->arrival;
    const struct cbt_group *group = find_group(tunnelled->packet.destination);

    tunnelled->tree = (struct cbt_tree){CBT_EMPTY_SET};
    tunnelled->is_an_output = false;
    if (group) {
        *(__u64 __attribute__((may_alias)) *)&tunnelled->tree =
            *(const volatile __u64 *)&group->tree;
        tunnelled->counter_slot = group->counter_slot;
        arrival->names_own_core = tunnelled->core == core_of(group);
    }

    const struct cbt_set *set = element(&interface_sets, tunnelled->tree.interface_set);
    const __u32 *neighbour = find_neighbour(tunnelled->from);

    if (!set)
        return 0;
    /* A router whose lease has run out lets packets pass, for another to take. */
    arrival->on_tree = set->link_count > 0 && (arrival->ends_here || lease_holds());
    if (neighbour) {
        arrival->from_neighbour = true;
        tunnelled->is_an_output = has_link(set->tree, *neighbour);
        arrival->from_branch = tunnelled->is_an_output ||
                               (set->is_anycast && has_link(set->members_or_foreign, *neighbour));
        tunnelled->link_id = *neighbour;
    }
    if (arrival->from_branch && arrival->ends_here)
        return 0;
    arrival->source_may_tunnel = may_tunnel(tunnelled->from);
    arrival->is_core = tunnelled->tree.is_core;
    if (!arrival->is_core && (arrival->ends_here || state.has_had_neighbours))
        consult_mappings(tunnelled);
    return 0;
}

/* Returns an `enum verdict`. An interface's boundary also stops a tunnel that is passing. */
__noinline int judge_tunnelled(struct tunnelled *tunnelled)
{
    if (!tunnelled)
        return VERDICT_LEAVE;

    const ip_address *group = &tunnelled->packet.destination;

    if (meets_boundary(link_at(tunnelled->interface_id), tunnelled->interface_id, *group))
        return turn_down(tunnelled, CBT_COUNT_DROP_BOUNDARY);

    enum cbt_tunnel_decision decision = cbt_decide_tunnelled(&tunnelled->arrival);

    if (decision == CBT_TUNNEL_LEAVE || (!tunnelled->arrival.ends_here && !tunnelled->is_whole))
        return VERDICT_LEAVE;
    if (tunnelled->arrival.from_neighbour &&
        meets_boundary(link_at(tunnelled->link_id), tunnelled->link_id, *group))
        return turn_down(tunnelled, CBT_COUNT_DROP_BOUNDARY);
    if (decision == CBT_TUNNEL_DROP_OFF_TREE)
        return turn_down(tunnelled, CBT_COUNT_DROP_OFF_TREE);
    if (decision == CBT_TUNNEL_DROP_WRONG_CORE)
        return turn_down(tunnelled, CBT_COUNT_DROP_WRONG_CORE);
    if (decision == CBT_TUNNEL_DROP_SOURCE)
        return turn_down(tunnelled, CBT_COUNT_DROP_TUNNEL_SOURCE);
    if (!tunnelled->is_whole)
        return turn_down(tunnelled, CBT_COUNT_DROP_TUNNEL_FRAGMENT);
    if (!tunnelled->is_sound)
        return turn_down(tunnelled, CBT_COUNT_DROP_BAD_IP_HEADER);
    if (decision == CBT_TUNNEL_RELAY)
        return VERDICT_RELAY;
    /* Planning counts that, unless the packet can go upstream. */
    if (decision == CBT_TUNNEL_DROP_NO_TREE)
        tunnelled->tree.interface_set = CBT_EMPTY_SET;
    return decision == CBT_TUNNEL_FROM_BRANCH ? VERDICT_FROM_BRANCH : VERDICT_ENTER;
}

#endif
