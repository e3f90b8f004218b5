/* The findings about neighbours, and about routers that take this one for theirs. */
#include "cbtd/why.h"

bool why_neighbour_is_up(struct why *why, const struct neighbour *neighbour)
{
    static const char *const problems[][3] = {
        {"no-route", "there is no route to it", "Add a unicast route to it."},
        {"no-address", "this router has no address to speak from",
         "Give it one, or correct the statement's \"source\"."},
        {"own-address", "that is this router's own address", NULL},
        {"over-limit", "cbtd is at its limit on interfaces and neighbors", "Configure fewer."},
        {"failed", "it could not be set up", "See cbtd's log for the cause."},
    };
    const char *state = neighbour_state(why->daemon, neighbour);
    struct addr_text name = addr_text(&neighbour->address);
    struct addr_text source = addr_text(&neighbour->path.source);

    for (size_t i = 0; i < sizeof(problems) / sizeof(problems[0]); i++) {
        if (strcmp(state, problems[i][0]) != 0)
            continue;
        why_say(why, "neighbor-unreachable", name.text, problems[i][2],
                "Neighbor %s is not in use: %s.", name.text, problems[i][1]);
        return false;
    }
    if (strcmp(state, "up") != 0)
        why_say(why, "neighbor-silent", name.text,
                "Check that it runs cbtd with that statement and the same keys, and that IP "
                "protocol 7 passes both ways without NAT.",
                "Nothing is heard from neighbor %s. It needs the statement \"neighbor %s\".",
                name.text, source.text);
    else if (!addr_is_any(&neighbour->calls_us) &&
             !addr_equal(&neighbour->calls_us, &neighbour->path.source))
        why_say(why, "neighbor-wrong-source", name.text,
                "Correct \"source\" here, or the \"neighbor\" statement there.",
                "Neighbor %s knows this router as %s, which speaks to it from %s.", name.text,
                addr_text(&neighbour->calls_us).text, source.text);
    else
        return true;
    return false;
}

void why_explain_stranger(struct why *why)
{
    const struct neighbours *neighbours = &why->daemon->neighbours;
    struct addr_text name = addr_text(&neighbours->stranger);

    /* A router that names this one repeats its HELLO. */
    if (why->daemon->faults[FAULT_NOT_NEIGHBOUR] &&
        clock_now() - neighbours->stranger_heard_at < 2 * why->daemon->config->intervals.hello &&
        addr_family(&neighbours->stranger) == addr_family(why->group) &&
        !neighbours_find(neighbours, &neighbours->stranger))
        why_say(why, "not-neighbor", NULL, "If it should be a neighbor, add that and reload.",
                "%s speaks as a neighbor, and is refused: there is no \"neighbor %s\" here.",
                name.text, name.text);
}
