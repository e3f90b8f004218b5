/* The findings about the group as a whole: its range, its core, its tree and the counted drops. */
#include "cbtd/why.h"

#include <stdarg.h>

#include "cbtd/instance.h"

enum {
    TEXT_SIZE = 512,
    MAX_NAMES = 8,
};

void why_say(struct why *why, const char *reason, const char *interface, const char *advice,
             const char *format, ...)
{
    char text[TEXT_SIZE];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);

    json_t *row =
        json_pack("{ss so so ss? sn}", "reason", reason, "interface", json_text(interface), "text",
                  json_text(text), "advice", advice, "packets");

    why->out_of_memory |= json_array_append_new(why->rows, row) < 0;
}

static void count_last_finding(struct why *why, uint64_t packets)
{
    json_object_set_new(json_array_get(why->rows, json_array_size(why->rows) - 1), "packets",
                        json_count(packets));
}

static const char *name_of(const struct why *why, link_id link)
{
    return why->daemon->links.by_id[link]->name;
}

struct hop_text {
    char text[PREFIX_TEXT_SIZE + LINK_NAME_SIZE + 8];
};

/* As in "10.0.0.2 on eth0". */
static struct hop_text hop_text(const struct why *why, link_id link, const struct addr *router)
{
    struct hop_text out;

    if (why->daemon->links.by_id[link]->neighbour)
        snprintf(out.text, sizeof(out.text), "neighbor %s", name_of(why, link));
    else
        snprintf(out.text, sizeof(out.text), "%s on %s", addr_text(router).text,
                 name_of(why, link));
    return out;
}

/* What would make this router route the family, or NULL if it does. */
static const char *family_remedy(const struct daemon *daemon, enum family family)
{
    const struct instance *instance = &daemon->instances[family];

    if (!config_allows_family(daemon->config, family))
        return "Remove the \"family\" statement, and restart cbtd.";
    if (!instance->router)
        return "Enable it in the kernel, and restart cbtd.";
    if (!instance->has_had_link && !instance_is_shown(instance))
        return "Give the interfaces addresses of that IP version.";
    return NULL;
}

static bool range_is_routed(struct why *why)
{
    const uint8_t *bytes = addr_wire(why->group);
    bool ipv4 = addr_family(why->group) == FAMILY_IPV4;
    const char *remedy = family_remedy(why->daemon, addr_family(why->group));

    if (remedy)
        why_say(why, "family-not-routed", NULL, remedy, "This router does not route %s.",
                family_title(addr_family(why->group)));
    else if (addr_is_routable_group(why->group))
        return true;
    else if (addr_is_site_routers(why->group))
        why_say(why, "site-routers", NULL, "Use another group.",
                "%s is not routed: every IPv6 router joins it unasked.", why->group_text.text);
    else if (ipv4 ? bytes[0] == 232 : (bytes[1] & 0x0f) > 2)
        why_say(why, "source-specific", NULL, "Use a group outside that range.",
                "%s is in the source-specific range, which a shared tree does not carry.",
                why->group_text.text);
    else
        why_say(why, "link-local", NULL, "Use a group of wider scope.",
                "%s is link-local, so no router forwards it.", why->group_text.text);
    return false;
}

/* NULL if the core is not in use. */
static const struct datapath_core *core_entry(const struct why *why)
{
    const struct cores *cores = &why->daemon->cores;

    for (size_t i = 0; i < cores->entry_count; i++) {
        if (addr_equal(&cores->entries[i].core, &why->status.core))
            return &cores->entries[i];
    }
    return NULL;
}

/* The device that the tunnel to the core leaves by, or NULL. */
static const struct device *device_towards_core(const struct why *why)
{
    const struct datapath_core *entry = core_entry(why);

    return entry ? devices_find(why->daemon->devices, (int)entry->ifindex) : NULL;
}

static const char *interface_towards_core(const struct why *why)
{
    const struct device *device = device_towards_core(why);

    return device ? device->name : NULL;
}

/* What keeps a configured interface on the way to the core from speaking, or NULL. */
static const char *address_problem_towards_core(const struct why *why)
{
    const struct device *device = device_towards_core(why);

    return device && links_statement(why->daemon, device)
               ? link_address_problem(device, addr_family(why->group))
               : NULL;
}

static void explain_route(struct why *why, enum route_kind route)
{
    struct addr_text core = addr_text(&why->status.core);
    const char *interface = interface_towards_core(why);
    const char *problem = address_problem_towards_core(why);

    if (route == ROUTE_NONE)
        why_say(why, "no-route", NULL,
                why->daemon->config->route_table
                    ? "Add a route to the core in the table that \"route-table\" names."
                    : "Add a unicast route to the core, or mend the routing protocol.",
                "There is no route to %s, the core of %s.", core.text, why->group_text.text);
    else if (route == ROUTE_OTHER_INTERFACE && problem)
        why_say(why, "route-not-cbt", interface, "Name that interface after the group to see more.",
                "No join can be sent: the route to core %s leaves by %s, whose state is %s.",
                core.text, interface, problem);
    else if (route == ROUTE_OTHER_INTERFACE)
        why_say(why, "route-not-cbt", interface,
                "Give that interface an \"interface\" statement without \"passive\" or "
                "\"upstream\", or route to the core another way.",
                "No join can be sent: the route to core %s leaves by %s, which does not run CBT.",
                core.text, interface ? interface : "an interface");
    else if (route == ROUTE_OTHER_FAMILY)
        why_say(why, "next-hop-of-other-family", interface,
                "Add a route to the core with a next hop of the core's own IP version.",
                "No join can be sent: the route to core %s has an IPv%d next hop.", core.text,
                addr_family(why->group) == FAMILY_IPV4 ? 6 : 4);
}

static void explain_join(struct why *why, const struct route *route)
{
    const struct group_status *status = &why->status;
    struct route_path path = status->parent == LINK_NONE
                                 ? route->paths[0]
                                 : (struct route_path){status->parent, status->parent_address};
    const char *interface = name_of(why, path.link);
    struct addr_text core = addr_text(&status->core);
    struct hop_text hop = hop_text(why, path.link, &path.next_hop);

    if (status->obstacle == OBSTACLE_BOUNDARY)
        why_say(why, "core-beyond-boundary", interface,
                "Give the group a core inside the boundary.",
                "No join can be sent: the way to core %s crosses a boundary.", core.text);
    else if (status->obstacle == OBSTACLE_UNANSWERED)
        why_say(why, "unanswered", interface,
                "Check that the next router runs cbtd with the same core and keys, and that "
                "firewalls pass IP protocol 7. Then ask \"cbtctl why\" there.",
                "Joins for %s towards core %s get no answer from %s.", why->group_text.text,
                core.text, hop.text);
    else
        why_say(why, "joining", interface, "Ask again in a few seconds.",
                "This router is joining the tree of core %s through %s.", core.text, hop.text);
}

static bool tunnel_meets_boundary(const struct why *why)
{
    const struct config *config = why->daemon->config;
    const struct neighbour *neighbour = neighbours_towards(why->daemon, &why->status.core);
    const char *name = interface_towards_core(why);
    const struct interface_config *statement = name ? config_match_interface(config, name) : NULL;

    return (statement && why_boundary(why, statement)) ||
           (neighbour &&
            why_boundary(why, &config_find_neighbour(config, &neighbour->address)->link));
}

static const char *tunnel_name(const struct why *why)
{
    struct core_choice choice;
    bool is_anycast =
        router_explain_core(why->router, why->group, &choice) && choice.row->is_anycast;

    if (cores_encapsulation(why->daemon, &why->status.core, is_anycast) == ENCAP_CBT)
        return "CBT data header";
    return addr_family(why->group) == FAMILY_IPV4 ? "IP-in-IP" : "IPv6-in-IPv6";
}

static void explain_senders(struct why *why, enum route_kind route)
{
    struct addr_text core = addr_text(&why->status.core);
    const struct datapath_core *entry = core_entry(why);

    if (route == ROUTE_LOCAL && why_leaves_upstream(why))
        why_say(why, "is-core", NULL, NULL, "This router is the core of %s (%s).",
                why->group_text.text, core.text);
    else if (route == ROUTE_LOCAL)
        why_say(why, "no-tree", NULL, NULL,
                "This router is the core (%s), and drops the group's packets until someone joins.",
                core.text);
    else if (entry && cores_lacks_source(entry))
        why_say(why, "no-tunnel-address", NULL,
                "Give this router a global address, on any interface.",
                "Packets from senders here are dropped while this router is off the tree: it has "
                "no address from which to tunnel them to core %s.",
                core.text);
    else if (route != ROUTE_NONE && !tunnel_meets_boundary(why))
        why_say(why, "tunnelled", interface_towards_core(why), NULL,
                "Packets from senders on links where this router is the DR are tunnelled to core "
                "%s (%s).",
                core.text, tunnel_name(why));
}

static void explain_absence(struct why *why)
{
    const struct group_status *status = &why->status;
    unsigned limit = why->daemon->config->max_groups;

    if (!why->known && router_group_count(why->router) >= limit)
        why_say(why, "group-limit", NULL, "Raise \"max-groups\".",
                "This router is at its limit of %u groups, and refuses members and joins for %s.",
                limit, why->group_text.text);
    else if (linkset_empty(&status->members))
        why_say(why, "no-members", NULL,
                "If a host has joined, check that its membership reports reach this router.",
                "This router is not on the tree of %s: no host or router has joined it here.",
                why->group_text.text);
    else
        why_say(why, "off-tree", NULL, NULL,
                "This router is not on the tree of %s: it sees members, but serves none of them.",
                why->group_text.text);
}

static void explain_off_tree(struct why *why)
{
    bool joining = why->status.state == GROUP_JOINING;
    struct route route;

    if (addr_is_any(&why->status.core)) {
        why_say(why, "no-core", NULL,
                "Add a \"core\" statement that covers the group, the same on every router.",
                "No core is known for %s, so it can be neither joined nor sent to from here.",
                why->group_text.text);
        return;
    }
    cores_find_route(why->daemon, &why->status.core, &route);
    /* The kernel's route may be one that joins cannot take, through a passive interface. */
    if (why->status.obstacle == OBSTACLE_OTHER_INTERFACE)
        route.kind = ROUTE_OTHER_INTERFACE;
    if (!joining)
        explain_absence(why);
    if (joining && route.kind == ROUTE_VIA)
        explain_join(why, &route);
    if (joining || route.kind == ROUTE_NONE)
        explain_route(why, route.kind);
    if (route.kind == ROUTE_VIA && !interface_towards_core(why) &&
        why->daemon->links.by_id[route.paths[0].link]->neighbour)
        why_say(why, "no-route-for-senders", NULL, "Add a unicast route to that neighbor.",
                "Packets from senders here are dropped: a neighbor reaches core %s, but there is "
                "no route to the neighbor.",
                addr_text(&why->status.core).text);
    else
        explain_senders(why, route.kind);
}

/* As in "eth0, eth1 and 3 more". */
static void list_names(const struct why *why, const struct linkset *links, char text[TEXT_SIZE])
{
    unsigned count = 0;
    int used = 0;

    text[0] = '\0';
    linkset_for_each(link, links) {
        if (count++ < MAX_NAMES)
            used += snprintf(text + used, (size_t)(TEXT_SIZE - used), "%s%s", used ? ", " : "",
                             name_of(why, link));
    }
    if (count > MAX_NAMES)
        snprintf(text + used, (size_t)(TEXT_SIZE - used), " and %u more", count - MAX_NAMES);
}

static void explain_tree(struct why *why)
{
    const struct group_status *status = &why->status;
    struct linkset tree = status->children;
    struct datapath_traffic traffic;
    char names[TEXT_SIZE];

    if (status->parent == LINK_NONE) {
        why_say(why, "is-core", NULL, NULL, "This router is the core of %s (%s).",
                why->group_text.text, addr_text(&status->core).text);
    } else {
        linkset_add(&tree, status->parent);
        why_say(why, "on-tree", name_of(why, status->parent), NULL,
                "This router is on the tree of %s, and reaches core %s through %s.",
                why->group_text.text, addr_text(&status->core).text,
                hop_text(why, status->parent, &status->parent_address).text);
    }
    if (datapath_group_counters(why->daemon->datapath, why->group, &traffic) < 0) {
        why_say(why, "not-installed", NULL, "See cbtd's log for the kernel's error.",
                "The data plane has no entry for the group, so it does not follow the tree.");
        return;
    }
    if (status->is_anycast) {
        tree = (struct linkset){0};
        if (status->anycast_output != LINK_NONE)
            linkset_add(&tree, status->anycast_output);
    }

    link_id upstream = router_joined_upstream(why->router, why->group);

    if (upstream != LINK_NONE && !status->is_anycast)
        linkset_add(&tree, upstream);
    list_names(why, &tree, names);
    why_say(why, "forwarding", NULL,
            traffic.packets ? NULL
                            : "If a host is sending, check that its TTL is above the number of "
                              "routers on the way, and ask \"cbtctl why\" on its router.",
            "Each packet goes out on these, but not back where it came from: %s.", names);
    count_last_finding(why, traffic.packets);
}

/* The data plane counts drops for the whole router, so these only suggest a cause. */
static void explain_drops(struct why *why)
{
    static const struct {
        enum cbt_counter counter;
        const char *reason, *cause, *advice;
    } drops[] = {
        {CBT_COUNT_DROP_TTL, "ttl-too-low", "their TTL was too low",
         "Raise the sender's multicast TTL or hop limit, which is 1 unless the program sets it."},
        {CBT_COUNT_DROP_THRESHOLD, "ttl-below-threshold",
         "their TTL was not above an interface's threshold",
         "Raise the sender's multicast TTL, or lower the \"threshold\"."},
        {CBT_COUNT_DROP_TUNNEL_SOURCE, "tunnel-source",
         "they were tunnelled from an address that is not allowed",
         "Add the sender's router with a \"tunnel-source\" statement."},
        {CBT_COUNT_DROP_SOURCE_OFF_LINK, "source-off-link",
         "their source was outside the subnets of the link that they came from",
         "Correct the sender's address, or add its prefix to that interface with \"sources\"."},
        {CBT_COUNT_DROP_BAD_SOURCE, "bad-source",
         "their source was link-local, or otherwise not routable",
         "Give the sender a routable address, and check that its program sends from that one."},
        {CBT_COUNT_DROP_INSIDE_SOURCE, "inside-source",
         "they came from outside with a source that is \"inside\"",
         "Stop the outside network sending them back, or narrow the \"inside\" prefix."},
        {CBT_COUNT_DROP_TOO_BIG, "too-big", "they exceeded an outgoing MTU",
         "Send smaller packets, or raise the MTU. An IPv6 sender is told, and should adapt."},
        {CBT_COUNT_DROP_TUNNEL_FRAGMENT, "tunnel-fragmented",
         "they were fragmented inside the tunnel to this core",
         "Give the sender's router a route to the core with the path's true MTU."},
    };
    uint64_t counters[CBT_COUNTER_COUNT];

    if (datapath_counters(why->daemon->datapath, counters) < 0)
        return;
    for (size_t i = 0; i < sizeof(drops) / sizeof(drops[0]); i++) {
        if (counters[drops[i].counter] == 0)
            continue;
        why_say(why, drops[i].reason, NULL, drops[i].advice,
                "Packets of this or another group were dropped here as %s.", drops[i].cause);
        count_last_finding(why, counters[drops[i].counter]);
    }
}

static void look_up_group(struct why *why)
{
    why->known = router_group_status(why->router, why->group, &why->status);
    if (why->known)
        return;

    const struct addr *core = router_core_of(why->router, why->group);

    why->status = (struct group_status){.core = core ? *core : addr_any(addr_family(why->group)),
                                        .parent = LINK_NONE};
}

static void explain(struct why *why, const char *interface)
{
    if (!range_is_routed(why) || (*interface && !why_interface_is_usable(why, interface)))
        return;
    look_up_group(why);
    why_explain_core(why);
    if (router_is_anycast(why->router, why->group))
        why_explain_anycast(why);
    if (why->status.state == GROUP_ON_TREE)
        explain_tree(why);
    else
        explain_off_tree(why);
    if (*interface)
        why_explain_interface(why, interface);
    else
        why_survey_interfaces(why);
    why_explain_stranger(why);
    explain_drops(why);
}

static bool prepare_findings(struct report *report)
{
    const struct addr *group = &report->question.group;
    struct why why = {
        .daemon = report->daemon,
        .router = report->daemon->instances[addr_family(group)].router,
        .group = group,
        .group_text = addr_text(group),
        .rows = report->rows = json_array(),
    };

    explain(&why, report->question.interface);
    return !why.out_of_memory;
}

const struct report_type why_report = {"why", prepare_findings, report_next_prepared, NULL};
