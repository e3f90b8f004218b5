/*
 * The parser and the decision that XDP and TC share: from an IP header to a plan.
 *
 * Planning changes no packet and no counter. XDP can therefore give up on any plan and pass the
 * frame to TC, which plans again and counts it once.
 */
#ifndef BPF_PLAN_H
#define BPF_PLAN_H

#include "tunnelled.h"

/* The most that planning reads: an outer and an inner header with options, and a data header. */
#define PLAN_MAX_HEADERS (2 * IP_MAX_HEADER + DATA_HEADER_SIZE + STEP_SIZE)

enum step {
    STEP_IGNORE,
    STEP_FORWARD,
    STEP_ENCAPSULATE,
    STEP_DROP, /* data that is not forwarded; this host's own sockets may still have it */
    STEP_CONTROL,
    STEP_BAD_CONTROL,
};

struct plan {
    struct packet packet;        /* the inner one, if it came through a tunnel */
    __u32 tunnel_length;         /* of the header to strip, or 0 */
    bool enters_tree;            /* it came by a non-member sender's tunnel */
    bool is_relayed;             /* it did, and goes on towards the core */
    bool is_translated;          /* the end of that header becomes the packet's own */
    __u32 link_id;               /* the neighbour's, if it came from one */
    const struct cbt_link *link; /* the interface */
    struct cbt_tree tree;
    __u32 counter_slot;
    const struct cbt_set *set;     /* for STEP_FORWARD */
    int output_count;              /* of the set's links, those that get a copy */
    bool skips_arrival;            /* the set holds the arrival link, which gets no copy */
    bool is_own;                   /* this machine sent it, from any of its addresses */
    const struct cbt_tunnel *core; /* for STEP_ENCAPSULATE */
    enum cbt_counter reason;       /* for STEP_DROP and STEP_BAD_CONTROL */
    __u32 control_type;            /* for STEP_CONTROL */
};

CBT_INLINE enum step refuse(struct plan *plan, enum step step, enum cbt_counter reason)
{
    /* Keeps the compiler from setting a refusal up before its test, at every packet's cost. */
    asm volatile("" : "+r"(reason));
    plan->reason = reason;
    return step;
}

CBT_INLINE enum step drop(struct plan *plan, enum cbt_counter reason)
{
    return refuse(plan, STEP_DROP, reason);
}

/* A group with no entry has the empty set. */
CBT_INLINE void read_group(struct plan *plan)
{
    const struct cbt_group *group = find_group(plan->packet.destination);

    if (likely(group)) {
        __u64 word = *(const volatile __u64 *)&group->tree;

        __builtin_memcpy(&plan->tree, &word, sizeof(word));
        plan->counter_slot = group->counter_slot;
    } else {
        plan->tree.has_local_listener = is_listened_to(plan->packet.destination);
    }
}

/* Leaves out `is_core`, which only a tunnel's packets need. */
CBT_INLINE void read_native_group(struct plan *plan)
{
    if (unlikely(!read_shortcut(plan->packet.destination, &plan->tree.interface_set,
                                &plan->counter_slot)))
        read_group(plan);
}

CBT_INLINE enum cbt_role role_of(const struct cbt_set *set, __u32 link)
{
    bool marked = has_link(set->members_or_foreign, link);

    if (has_link(set->tree, link))
        return marked ? CBT_ROLE_MEMBERS : CBT_ROLE_BRANCH;
    return marked ? CBT_ROLE_FOREIGN : CBT_ROLE_OFF_TREE;
}

/* All but `source_on_link`. */
CBT_INLINE struct cbt_arrival describe_arrival(struct plan *plan, enum cbt_role role)
{
    if (!plan->tunnel_length)
        plan->skips_arrival = role != CBT_ROLE_OFF_TREE;
    return (struct cbt_arrival){
        .role = role,
        .ttl = plan->packet.ttl,
        .on_tree = plan->set->link_count > 0,
        .is_dr = in_family(plan->link)->is_dr,
    };
}

/* False if there are none. */
CBT_INLINE bool count_outputs(struct plan *plan)
{
    plan->output_count = plan->set->link_count - plan->skips_arrival;
    return plan->output_count > 0;
}

/* This router is the core and has no tree. The packet still goes out (RFC 4605 section 4.2). */
CBT_INLINE enum step plan_without_tree(struct plan *plan)
{
    plan->tree.interface_set = state.upstream_sets[FAMILY];
    plan->set = element(&interface_sets, plan->tree.interface_set);
    if (!plan->set || !plan->set->link_count)
        return drop(plan, CBT_COUNT_DROP_NO_TREE);

    __u32 output_id = plan->set->first_links[0];

    if (meets_boundary(link_at(output_id), output_id, plan->packet.destination))
        return drop(plan, CBT_COUNT_DROP_BOUNDARY);
    plan->counter_slot = CBT_NO_COUNTER_SLOT;
    plan->skips_arrival = false;
    plan->output_count = plan->set->link_count;
    return STEP_FORWARD;
}

/* A tunnel through a neighbour keeps to that link's scope, and never turns back. */
CBT_INLINE bool neighbour_holds_back(struct plan *plan)
{
    const __u32 *link_id = find_neighbour(address_in(&plan->core->remote));

    if (!link_id)
        return false;
    plan->reason = CBT_COUNT_DROP_NO_ROUTE;
    return *link_id == plan->link_id ||
           is_held_back(link_at(*link_id), *link_id, plan->packet.destination, plan->packet.ttl,
                        &plan->reason);
}

/* RFC 2189 section 5: the DR of a non-member sender tunnels its packets to the core. */
CBT_INLINE enum step plan_encapsulation(struct plan *plan)
{
    if (group_is_source_specific(plan->packet.destination))
        return drop(plan, CBT_COUNT_DROP_SOURCE_SPECIFIC);
    if (group_is_site_routers(plan->packet.destination))
        return drop(plan, CBT_COUNT_DROP_SITE_ROUTERS);
    plan->core = find_core(plan->packet.destination);
    if (!plan->core)
        return drop(plan, CBT_COUNT_DROP_NO_CORE);
    if (plan->core->path.is_local)
        return plan_without_tree(plan);
    if (!plan->core->path.ifindex)
        return drop(plan, CBT_COUNT_DROP_NO_ROUTE);
    if (path_holds_back(&plan->core->path, plan->packet.destination, plan->packet.ttl,
                        &plan->reason) ||
        neighbour_holds_back(plan))
        return STEP_DROP;
    return STEP_ENCAPSULATE;
}

CBT_INLINE enum step plan_data(struct plan *plan)
{
    if (unlikely(!lease_holds()))
        return drop(plan, CBT_COUNT_DROP_LEASE_EXPIRED);
    if (unlikely(!source_is_routable(plan->packet.source)))
        return drop(plan, CBT_COUNT_DROP_BAD_SOURCE);
    plan->set = element(&interface_sets, plan->tree.interface_set);
    if (!plan->set)
        return drop(plan, CBT_COUNT_DROP_NO_OUTPUT);

    /* A tunnel is a branch of its own, whatever the interface is to the tree. */
    struct cbt_arrival arrival = describe_arrival(
        plan, plan->tunnel_length ? CBT_ROLE_BRANCH : role_of(plan->set, plan->link_id));

    if (unlikely(plan->set->is_anycast) && !plan->tunnel_length) {
        arrival.role = cbt_anycast_role(arrival.role, plan->link_id == plan->set->anycast_inlet);
        plan->skips_arrival = false;
    }
    /* A link is never a branch of a group within its boundary. */
    if (arrival.role != CBT_ROLE_BRANCH &&
        meets_boundary(plan->link, plan->link_id, plan->packet.destination))
        return drop(plan, CBT_COUNT_DROP_BOUNDARY);
    if (cbt_needs_source_check(arrival.role))
        arrival.source_on_link =
            plan->is_own || is_on_link(plan->packet.source, plan->link, plan->link_id) !=
                                in_family(plan->link)->is_upstream;

    enum cbt_decision decision = cbt_decide(&arrival);

    switch (plan->is_relayed && decision == CBT_FORWARD ? CBT_ENCAPSULATE : decision) {
    case CBT_FORWARD:
        if (plan->tree.interface_set == CBT_EMPTY_SET)
            return plan_without_tree(plan);
        return count_outputs(plan) ? STEP_FORWARD : drop(plan, CBT_COUNT_DROP_NO_OUTPUT);
    case CBT_ENCAPSULATE:
        return plan_encapsulation(plan);
    case CBT_ALREADY_HEARD:
        return drop(plan, CBT_COUNT_ANYCAST_HEARD);
    case CBT_DROP_TTL:
        return drop(plan, CBT_COUNT_DROP_TTL);
    case CBT_DROP_NOT_DR:
        return drop(plan, in_family(plan->link)->is_upstream ? CBT_COUNT_DROP_NOT_JOINED_UPSTREAM
                                                             : CBT_COUNT_DROP_NOT_DR);
    case CBT_DROP_OTHER_FORWARDER:
        return drop(plan, CBT_COUNT_DROP_OTHER_FORWARDER);
    case CBT_DROP_SOURCE_OFF_LINK:
        break;
    }
    return drop(plan, in_family(plan->link)->is_upstream ? CBT_COUNT_DROP_INSIDE_SOURCE
                                                         : CBT_COUNT_DROP_SOURCE_OFF_LINK);
}

/* RFC 2189 section 7.1. The daemon checks the rest, from the checksum on. */
CBT_INLINE enum step plan_control(struct plan *plan, const __u8 *message, const void *end)
{
    const __u32 address_size = sizeof(plan->packet.source);
    __u32 size = plan->packet.length - plan->packet.header_length;
    const __u32 *neighbour =
        is_multicast(plan->packet.destination) ? NULL : find_neighbour(plan->packet.source);

    if (neighbour)
        plan->link_id = *neighbour;
    else if (plan->link->is_carrier_only)
        return STEP_IGNORE;
    if (size < CBT_HEADER_SIZE || (const void *)(message + CBT_HEADER_SIZE) > end)
        return refuse(plan, STEP_BAD_CONTROL, CBT_COUNT_DROP_CONTROL_SHORT);
    if (message[0] >> 4 != CBT_VERSION)
        return refuse(plan, STEP_BAD_CONTROL, CBT_COUNT_DROP_CONTROL_VERSION);
    plan->control_type = message[0] & 0x0f;
    if (plan->control_type >= CBT_TYPE_COUNT)
        return refuse(plan, STEP_BAD_CONTROL, CBT_COUNT_DROP_CONTROL_TYPE);
    if (message[1] != address_size)
        return refuse(plan, STEP_BAD_CONTROL, CBT_COUNT_DROP_CONTROL_ADDRESS_LENGTH);
    if (size < cbt_minimum_size(plan->control_type, address_size))
        return refuse(plan, STEP_BAD_CONTROL, CBT_COUNT_DROP_CONTROL_SHORT);
    return STEP_CONTROL;
}

/* The plan describes the outer packet so far. */
CBT_INLINE enum step plan_tunnelled(struct plan *plan, const void *payload, const void *end,
                                    bool has_data_header)
{
    /* Native links carry no data header. */
    if (has_data_header && is_multicast(plan->packet.destination))
        return refuse(plan, STEP_BAD_CONTROL, CBT_COUNT_DROP_DATA_HEADER);

    bool ends_here = is_local(plan->packet.destination);

    if (!ends_here && !has_data_header && !in_family(plan->link)->has_boundary)
        return STEP_IGNORE;

    struct tunnelled *tunnelled = element(&OF_FAMILY(scratch), 0);

    if (!tunnelled)
        return STEP_IGNORE;
    tunnelled->from = plan->packet.source;
    tunnelled->to = plan->packet.destination;
    tunnelled->arrival = (struct cbt_tunnel_arrival){CBT_IP_IN_IP, .ends_here = ends_here};
    tunnelled->interface_id = tunnelled->link_id = plan->link_id;
    tunnelled->length = plan->packet.header_length;
    tunnelled->is_whole = !plan->packet.fragment;

    enum verdict verdict = read_tunnelled(
        tunnelled, payload, end, plan->packet.length - plan->packet.header_length, has_data_header);

    if (verdict == VERDICT_ENTER) {
        gather_facts(tunnelled);
        verdict = judge_tunnelled(tunnelled);
    }
    if (verdict == VERDICT_LEAVE)
        return STEP_IGNORE;
    plan->tunnel_length = tunnelled->length;
    /* An IP header is never empty. Saying so leaves the native cases out of what follows. */
    if (!plan->tunnel_length)
        return STEP_IGNORE;
    if (verdict == VERDICT_DROP)
        return drop(plan, tunnelled->reason);
    plan->packet = tunnelled->packet;
    plan->is_translated = tunnelled->is_translated;
    plan->link_id = tunnelled->link_id;
    plan->tree = tunnelled->tree;
    plan->counter_slot = tunnelled->counter_slot;
    plan->skips_arrival = tunnelled->is_an_output;
    plan->enters_tree = verdict == VERDICT_ENTER;
    plan->is_relayed = verdict == VERDICT_RELAY;
    return plan_data(plan);
}

CBT_INLINE bool forwards_as(struct plan *plan, enum cbt_role role)
{
    struct cbt_arrival arrival = describe_arrival(plan, role);

    if (cbt_needs_source_check(role) && !is_in_first_subnet(plan->packet.source, plan->link))
        return false;
    arrival.source_on_link = true;
    return cbt_decide(&arrival) == CBT_FORWARD && count_outputs(plan);
}

CBT_INLINE bool find_usual_set(struct plan *plan)
{
    if (plan->tree.has_local_listener)
        return false;
    plan->set = element(&interface_sets, plan->tree.interface_set);
    return plan->set && lease_holds();
}

/* A lookup costs the compiler most of its registers, so all of plan_usual()'s come first. */
CBT_INLINE bool find_usual_tree(struct plan *plan, const ip_header *ip)
{
    plan->packet.destination = destination_of(ip);
    if (unlikely(!read_shortcut(plan->packet.destination, &plan->tree.interface_set,
                                &plan->counter_slot))) {
        read_group(plan);
        /* A non-member sender's packet is not read twice. */
        if (plan->tree.interface_set == CBT_EMPTY_SET)
            return false;
    }
    return find_usual_set(plan);
}

/* False unless the header is sound and has no options. */
CBT_INLINE bool read_usual_packet(struct packet *packet, const ip_header *ip, __u32 available)
{
    ip_describe(ip, packet);
    packet->header_length = sizeof(*ip);
    return has_sound_length(packet, available) && ip_is_plain_and_sound(ip);
}

CBT_INLINE bool find_usual_link(struct plan *plan, __u32 ifindex)
{
    plan->link_id = guess_link(ifindex);
    plan->link = link_at(plan->link_id);
    return plan->link->ifindex == ifindex;
}

/*
 * The usual case of make_plan(), after find_usual_tree(): true only where that would say
 * STEP_FORWARD, with the same plan. The ifindex is read late, to spare a register.
 */
CBT_INLINE bool plan_usual(struct plan *plan, const __u32 *arrival_ifindex, const ip_header *ip,
                           __u32 available)
{
    /* No role forwards a spent TTL. Testing it first spares a register. */
    if (!read_usual_packet(&plan->packet, ip, available) || plan->packet.ttl <= 1 ||
        !source_is_routable(plan->packet.source) || !find_usual_link(plan, *arrival_ifindex))
        return false;

    /* A constant role lets the compiler reduce the decision to that role's few tests. */
    switch (role_of(plan->set, plan->link_id)) {
    case CBT_ROLE_BRANCH:
        return forwards_as(plan, CBT_ROLE_BRANCH);
    case CBT_ROLE_MEMBERS:
        return forwards_as(plan, CBT_ROLE_MEMBERS);
    case CBT_ROLE_OFF_TREE:
        return forwards_as(plan, CBT_ROLE_OFF_TREE);
    default:
        return false;
    }
}

/* IP-in-IP at a router without neighbours can only be a non-member sender's, or the host's own. */
CBT_INLINE bool may_be_usual_tunnel(const ip_header *ip)
{
    struct packet packet;

    ip_describe(ip, &packet);
    return packet.protocol == PROTOCOL_TUNNEL && !state.has_had_neighbours;
}

enum usual_tunnel {
    TUNNEL_UNUSUAL, /* make_plan() must judge it */
    TUNNEL_PASSES,  /* that would say STEP_IGNORE */
    TUNNEL_ENTERS,  /* that would say STEP_FORWARD, with the same plan */
};

/* The usual cases of plan_tunnelled(), after may_be_usual_tunnel(). */
CBT_INLINE enum usual_tunnel plan_usual_tunnel(struct plan *plan, __u32 ifindex,
                                               const ip_header *ip, const void *end,
                                               __u32 available)
{
    const ip_header *inner = ip + 1;
    struct packet outer;

    if ((const void *)(inner + 1) > end || !read_usual_packet(&outer, ip, available) ||
        outer.fragment || is_multicast(outer.destination) || !find_usual_link(plan, ifindex) ||
        in_family(plan->link)->has_boundary)
        return TUNNEL_UNUSUAL;
    if (!is_local(outer.destination))
        return TUNNEL_PASSES;
    if (!is_plainly_data(inner) ||
        !read_usual_packet(&plan->packet, inner, outer.length - IP_SIZE) ||
        !source_is_routable(plan->packet.source))
        return TUNNEL_UNUSUAL;
    read_group(plan);
    if (!find_usual_set(plan))
        return TUNNEL_UNUSUAL;

    const struct cbt_tunnel_arrival arrival = {
        .wrapping = CBT_IP_IN_IP,
        .ends_here = true,
        .on_tree = plan->set->link_count > 0,
        .is_core = plan->tree.is_core,
        .source_may_tunnel = may_tunnel(source_of(ip)),
    };

    plan->tunnel_length = IP_SIZE;
    plan->enters_tree = true;
    return cbt_decide_tunnelled(&arrival) == CBT_TUNNEL_ENTER && forwards_as(plan, CBT_ROLE_BRANCH)
               ? TUNNEL_ENTERS
               : TUNNEL_UNUSUAL;
}

/*
 * `available` bytes start at `ip`, those up to `end` being
 * readable. The plan starts zeroed.
 */
CBT_INLINE enum step make_plan(struct plan *plan, __u32 ifindex, const ip_header *ip,
                               const void *end, __u32 available)
{
    plan->link = find_link(ifindex, &plan->link_id);
    if (unlikely(!plan->link))
        return STEP_IGNORE;
    read_packet(ip, end, &plan->packet);
    if (unlikely(plan->link->is_carrier_only) && is_multicast(plan->packet.destination))
        return STEP_IGNORE;
    if (unlikely(!is_sound(ip, end, available, &plan->packet)))
        return is_data(&plan->packet) ? drop(plan, CBT_COUNT_DROP_BAD_IP_HEADER) : STEP_IGNORE;
    if (likely(is_data(&plan->packet))) {
        read_native_group(plan);
        return plan_data(plan);
    }
    if (plan->packet.header_length > IP_MAX_HEADER || is_later_fragment(&plan->packet))
        return STEP_IGNORE;

    const __u8 *payload = payload_of(ip, &plan->packet);
    bool is_cbt = plan->packet.protocol == CBT_IP_PROTOCOL;

    if (is_cbt ? (const void *)(payload + 2) <= end && cbt_is_data_header(payload)
               : plan->packet.protocol == PROTOCOL_TUNNEL)
        return plan_tunnelled(plan, payload, end, is_cbt);
    if (is_cbt && !plan->packet.fragment &&
        (is_multicast(plan->packet.destination) || is_local(plan->packet.destination)))
        return plan_control(plan, payload, end);
    return STEP_IGNORE;
}

/* The link that gets the only copy. */
CBT_INLINE __u32 only_output(const struct plan *plan)
{
    __u32 output_id = plan->set->first_links[0];

    if (output_id == plan->link_id) {
        /* Two branches cost less than the arithmetic that the compiler would make of them. */
        asm volatile("" : "+r"(output_id));
        if (plan->skips_arrival)
            output_id = plan->set->first_links[1];
    }
    return output_id;
}

/* Ethernet addresses are aligned to two bytes, which the compiler cannot know. */
CBT_INLINE void copy_mac(void *to, const void *from)
{
    __builtin_memcpy(__builtin_assume_aligned(to, 2), __builtin_assume_aligned(from, 2), ETH_ALEN);
}

#endif
