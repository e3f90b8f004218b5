/* The findings about the upstream interface. */
#include "cbtd/why.h"

static const struct link *upstream_link(const struct why *why, struct border_status *border)
{
    return router_border_status(why->router, clock_now(), border)
               ? why->daemon->links.by_id[border->link]
               : NULL;
}

bool why_leaves_upstream(const struct why *why)
{
    struct border_status border;
    const struct link *link = upstream_link(why, &border);

    return link && !link_config_bounds(&link->families[addr_family(why->group)].config, why->group);
}

static bool is_core(const struct why *why)
{
    const struct cores *cores = &why->daemon->cores;

    return why->status.is_core ||
           (why->status.state != GROUP_ON_TREE && cores_is_local(cores, &why->status.core));
}

bool why_explain_upstream(struct why *why, const struct link *link)
{
    struct border_status border;
    const char *name = link->name, *group = why->group_text.text;

    if (link != upstream_link(why, &border))
        return false;
    if (!is_core(why)) {
        why_say(why, "upstream-not-core", name,
                "If the group should cross, give its core an upstream interface.",
                "%s does not cross %s: only the group's core uses its upstream interface.", group,
                name);
        return true;
    }
    if (router_joined_upstream(why->router, why->group) == LINK_NONE)
        why_say(why, "upstream-not-joined", name, NULL,
                "Packets from inside go out on %s. %s is not joined there, as nobody inside has.",
                name, group);
    else if (why->status.is_anycast)
        why_say(why, "upstream-joined", name, NULL,
                "%s is joined on %s. Packets come in, and none go out while a server is inside.",
                group, name);
    else
        why_say(why, "upstream-joined", name, NULL,
                "%s is joined on %s, and its packets cross in both directions.", group, name);
    if (!border.has_querier)
        why_say(why, "upstream-no-querier", name,
                "Check that the outside router runs IGMP or MLD there. It may take two minutes "
                "to ask.",
                "No querier has been heard on %s, so perhaps nothing acts on joins.", name);
    if (router_counters(why->router)[PROTO_CBT_UPSTREAM_LINK])
        why_say(why, "upstream-hears-cbt", name,
                "If that router is of this domain, make its interface upstream too, or packets "
                "will loop.",
                "A router has been heard running CBT on %s.", name);
    return true;
}
