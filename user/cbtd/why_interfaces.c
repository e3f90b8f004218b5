/* The findings about interfaces: the one that was asked for, or all that hinder the group. */
#include "cbtd/why.h"

enum {
    MAX_SURVEY_FINDINGS = 8
};

static const struct device *device_named(const struct why *why, const char *name)
{
    const struct device *device = NULL;

    while ((device = devices_next(why->daemon->devices, device)) && strcmp(device->name, name) != 0)
        continue;
    return device;
}

static bool is_in_use(struct why *why, const struct device *device)
{
    static const char *const states[][3] = {
        {"down", "it is down", "Bring it up with \"ip link set\"."},
        {"no-carrier", "it has no carrier", "Check the cable and the far end."},
        {"no-address", "it has no address", "Give it an address of the group's IP version."},
        /* The kernel does not announce the one that it makes until that has been checked. */
        {"no-link-local", "it has no link-local address",
         "If it has just come up, ask again in a few seconds. If not, give it one, in fe80::/64."},
        {"tentative", "its address is still being checked for duplicates",
         "Ask again in a few seconds."},
        {"duplicate-address", "another machine on the link has its address", "Give it another."},
        {"mtu-too-small", "its MTU is too small for IPv6", "Raise the MTU to 1280 or more."},
        {"loopback", "it is the loopback interface", NULL},
        {"over-limit", "cbtd is at its limit on interfaces", "Configure fewer interfaces."},
        {"failed", "it could not be set up", "See cbtd's log for the cause."},
        {"starting", "it is still being set up", "Ask again in a few seconds."},
    };
    const char *state = links_state(why->daemon, device, addr_family(why->group));
    const char *cause = state, *advice = NULL;

    if (strcmp(state, "up") == 0)
        return true;
    for (size_t i = 0; i < sizeof(states) / sizeof(states[0]); i++) {
        if (strcmp(state, states[i][0]) == 0) {
            cause = states[i][1];
            advice = states[i][2];
        }
    }
    why_say(why, "interface-down", device->name, advice, "%s is not in use: %s.", device->name,
            cause);
    return false;
}

const struct prefix *why_boundary(const struct why *why, const struct interface_config *statement)
{
    for (unsigned i = 0; i < statement->boundary_count; i++) {
        if (prefix_contains(&statement->boundaries[i], why->group))
            return &statement->boundaries[i];
    }
    return NULL;
}

static bool is_within_bounds(struct why *why, const char *name,
                             const struct interface_config *statement)
{
    const struct prefix *boundary = why_boundary(why, statement);

    if (boundary)
        why_say(why, "boundary", name, "Remove or narrow the boundary if it should cross.",
                "%s does not cross %s in either direction: \"boundary %s\" (%s:%u).",
                why->group_text.text, name, prefix_text(boundary).text, statement->place.file,
                statement->place.line);
    return !boundary;
}

static void explain_missing(struct why *why, const char *name)
{
    why_say(why, "no-such-interface", name, "Check the name with \"ip link\".",
            "There is no interface named %s.", name);
}

static const struct interface_config *statement_of(const struct why *why, const struct link *link)
{
    const struct config *config = why->daemon->config;

    return link->neighbour ? &config_find_neighbour(config, &link->neighbour->address)->link
                           : config_match_interface(config, link->name);
}

static bool neighbour_is_usable(struct why *why, const struct neighbour *neighbour)
{
    if (addr_family(&neighbour->address) == addr_family(why->group))
        return why_neighbour_is_up(why, neighbour) &&
               is_within_bounds(why, neighbour->link->name, statement_of(why, neighbour->link));

    struct addr_text name = addr_text(&neighbour->address);

    why_say(why, "neighbor-of-other-family", name.text,
            "Add a \"neighbor\" statement for its address of the group's IP version.",
            "Neighbor %s carries only %s groups.", name.text,
            family_title(addr_family(&neighbour->address)));
    return false;
}

bool why_interface_is_usable(struct why *why, const char *name)
{
    const struct device *device = device_named(why, name);
    const struct neighbour *neighbour = neighbours_named(&why->daemon->neighbours, name);

    if (neighbour)
        return neighbour_is_usable(why, neighbour);
    if (!device)
        explain_missing(why, name);
    else if (!links_statement(why->daemon, device))
        why_say(why, "not-configured", name,
                "Add an \"interface\" statement for it, and run \"cbtctl reload\".",
                "%s is not in the configuration, so cbtd leaves its multicast alone.", name);
    else
        return is_in_use(why, device) &&
               is_within_bounds(why, name, links_statement(why->daemon, device));
    return false;
}

static bool is_on_tree(const struct why *why, const struct link *link)
{
    return why->status.state == GROUP_ON_TREE &&
           (link->id == why->status.parent || linkset_has(&why->status.children, link->id));
}

/* Says so if it is another router's job to serve the link. */
static bool is_left_to_another(struct why *why, const struct link *link)
{
    struct link_status status;

    if (link->neighbour || is_on_tree(why, link) ||
        !router_link_status(why->router, link->id, &status))
        return false;
    if (!status.is_dr && addr_is_any(&status.dr))
        why_say(why, "electing", link->name, "Ask again in a few seconds.",
                "Hosts on %s are not served yet: its routers are electing a DR.", link->name);
    else if (!status.is_dr)
        why_say(why, "not-dr", link->name, "Ask \"cbtctl why\" on that router.",
                "Hosts on %s are left to its designated router (DR), which is %s.", link->name,
                addr_text(&status.dr).text);
    if (!linkset_has(&why->status.foreign, link->id))
        return !status.is_dr;
    why_say(why, "other-forwarder", link->name, NULL,
            "Another router forwards the group on %s, so this one does not, to avoid duplicates.",
            link->name);
    return true;
}

static void explain_threshold(struct why *why, const struct link *link)
{
    unsigned threshold = statement_of(why, link)->threshold;

    if (threshold > 1)
        why_say(why, "threshold", link->name, NULL,
                "%s has \"threshold %u\": only packets with a TTL above that leave by it.",
                link->name, threshold);
}

static void explain_limit(struct why *why, const struct link *link)
{
    struct link_status status;

    if (!linkset_has(&why->status.members, link->id) &&
        !linkset_has(&why->status.children, link->id) &&
        router_link_status(why->router, link->id, &status) && status.is_full)
        why_say(why, "interface-group-limit", link->name, "Raise the interface's \"max-groups\".",
                "%s is at its \"max-groups %u\", and refuses members and joins for %s.", link->name,
                link->families[addr_family(why->group)].config.max_groups, why->group_text.text);
}

static void explain_role(struct why *why, const struct link *link)
{
    const struct group_status *status = &why->status;
    const char *name = link->name;

    if (is_on_tree(why, link) && link->id == status->parent)
        why_say(why, "parent", name, NULL, "%s is on the tree: it leads to the core.", name);
    else if (is_on_tree(why, link) && linkset_has(&status->child_routers, link->id))
        why_say(why, "child-routers", name, NULL, "%s is on the tree: a router has joined there.",
                name);
    else if (is_on_tree(why, link))
        why_say(why, "members", name, NULL, "%s is on the tree: it has members.", name);
    else if (is_left_to_another(why, link))
        return;
    else if (linkset_has(&status->members, link->id))
        why_say(why, "members-waiting", name, NULL, "%s has members, who get nothing yet.", name);
    else if (why->known)
        why_say(why, "no-members", name,
                "If a host has joined, check that its membership reports reach this router.",
                "Nothing goes out on %s: no host or router has joined the group there.", name);
}

void why_explain_interface(struct why *why, const char *name)
{
    const struct neighbour *neighbour = neighbours_named(&why->daemon->neighbours, name);
    const struct link *link =
        neighbour ? neighbour->link
                  : links_find(&why->daemon->links, device_named(why, name)->ifindex);

    if (!why_explain_upstream(why, link))
        explain_role(why, link);
    why_explain_anycast_link(why, link->id);
    explain_limit(why, link);
    explain_threshold(why, link);
}

static void survey_device(struct why *why, const struct device *device)
{
    const struct interface_config *statement = links_statement(why->daemon, device);
    const struct link *link = links_find(&why->daemon->links, device->ifindex);
    /* A glob may match bridge ports and the like, which are not meant to be used. */
    bool is_bystander =
        !link || (device_running(device) && link_address_problem(device, addr_family(why->group)));

    if (!statement || (is_bystander && config_is_glob(statement->pattern)) ||
        !is_in_use(why, device) || !is_within_bounds(why, device->name, statement) || !link)
        return;
    explain_limit(why, link);
    if (why_explain_upstream(why, link) || is_on_tree(why, link))
        explain_threshold(why, link);
    else if (linkset_has(&why->status.members, link->id) ||
             linkset_has(&why->status.foreign, link->id))
        is_left_to_another(why, link);
}

static void survey_neighbour(struct why *why, const struct neighbour *neighbour)
{
    if (addr_family(&neighbour->address) != addr_family(why->group) ||
        cores_is_local(&why->daemon->cores, &neighbour->address) ||
        !neighbour_is_usable(why, neighbour))
        return;
    explain_limit(why, neighbour->link);
    if (is_on_tree(why, neighbour->link))
        explain_threshold(why, neighbour->link);
}

static bool any_link_is_active(const struct why *why)
{
    for (link_id id = 0; id < CBT_MAX_LINKS; id++) {
        const struct link *link = why->daemon->links.by_id[id];

        if (link && link->families[addr_family(why->group)].active)
            return true;
    }
    return false;
}

void why_survey_interfaces(struct why *why)
{
    const struct config *config = why->daemon->config;
    size_t limit = json_array_size(why->rows) + MAX_SURVEY_FINDINGS;

    if (!any_link_is_active(why))
        why_say(why, "no-interfaces", NULL, "See \"cbtctl show interfaces\".",
                "No interface is in use, so nothing is routed.");
    for (const struct device *device = NULL; json_array_size(why->rows) <= limit &&
                                             (device = devices_next(why->daemon->devices, device));)
        survey_device(why, device);
    for (const struct neighbour *each = why->daemon->neighbours.by_address;
         each && json_array_size(why->rows) <= limit; each = each->hh.next)
        survey_neighbour(why, each);
    for (size_t i = 0; i < config->interface_count && json_array_size(why->rows) <= limit; i++) {
        const char *name = config->interfaces[i].pattern;

        if (!config_is_glob(name) && !device_named(why, name))
            explain_missing(why, name);
    }
    if (json_array_size(why->rows) <= limit)
        return;
    while (json_array_size(why->rows) > limit)
        json_array_remove(why->rows, limit);
    why_say(why, "more", NULL, "Name one after the group to see it.",
            "There is more to say about other interfaces.");
}
