/* The findings about an anycast group, whose packets leave by one link. */
#include "cbtd/why.h"

void why_explain_anycast(struct why *why)
{
    const struct group_status *status = &why->status;
    link_id output = status->anycast_output;

    if (status->state != GROUP_ON_TREE || output == LINK_NONE) {
        why_say(why, "anycast", NULL, NULL,
                "%s is anycast: the first router on the tree that a packet meets on its way to "
                "the core hands it to one server.",
                why->group_text.text);
        return;
    }

    const char *name = why->daemon->links.by_id[output]->name;

    why_say(why, "anycast", name, NULL,
            "%s is anycast: its packets go only to %s, %s. One that arrives where a server or a "
            "router below has heard it goes no further.",
            why->group_text.text, name,
            linkset_has(&status->members, output) ? "which has a server" : "towards a server");
}

void why_explain_anycast_link(struct why *why, link_id link)
{
    const struct group_status *status = &why->status;
    const char *name = why->daemon->links.by_id[link]->name;

    if (status->is_anycast && linkset_has(&status->children, link) &&
        link != status->anycast_output)
        why_say(why, "anycast-standby", name, NULL,
                "Nothing goes out on %s while another link is the anycast output.", name);
}
