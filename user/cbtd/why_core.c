/* The finding that says which rule gave the group its core. */
#include "cbtd/why.h"

static void explain_rank(struct why *why, const struct core_choice *choice, const char *lead)
{
    const struct mapping_row *better = choice->passed_over;
    unsigned rank = choice->row->preference;

    if (choice->row->liveness == CORE_UNPROBED || choice->row->liveness == CORE_DEAD)
        why_say(why, "core-unanswered", NULL,
                "Check that the cores run cbtd, and that routes lead there and back.", "%s %s",
                lead,
                choice->row->liveness == CORE_DEAD ? "None of the range's cores answers its probes."
                                                   : "Joins wait until it has answered a probe.");
    else if (choice->reason == REASON_RANK)
        why_say(why, "core-by-rank", NULL, NULL, "%s Its rank there, %u, is the best.", lead, rank);
    else if (choice->reason == REASON_FALLBACK)
        why_say(why, "core-by-fallback", NULL,
                "Check that the better core runs cbtd, and that routes lead there and back.",
                "%s It has rank %u, and stands in for %s (rank %u), which does not answer.", lead,
                rank, addr_text(&better->core).text, better->preference);
    else
        why_say(
            why, "core-by-hold-down", NULL, NULL,
            "%s It has rank %u; %s (rank %u) answers again, and takes over after its hold-down.",
            lead, rank, addr_text(&better->core).text, better->preference);
}

void why_explain_core(struct why *why)
{
    struct core_choice choice;
    char lead[320];

    if (!router_explain_core(why->router, why->group, &choice))
        return;

    const struct mapping_row *row = choice.row;

    snprintf(lead, sizeof(lead), "%s maps to core %s: its longest range is %s (%s%s).",
             why->group_text.text, addr_text(&row->core).text, prefix_text(&row->groups).text,
             row->origin == ORIGIN_STATIC ? "static" : "learned by bootstrap",
             choice.overrides_static ? ", which overrides the static one" : "");
    if (choice.reason == REASON_LONGEST_RANGE)
        why_say(why, "core-by-range", NULL, NULL, "%s", lead);
    else if (choice.reason == REASON_PRIORITY)
        why_say(why, "core-by-priority", NULL, NULL, "%s Its priority there, %u, is the best.",
                lead, row->preference);
    else if (choice.reason == REASON_HASH)
        why_say(
            why, "core-by-hash", NULL, NULL,
            "%s Of the %u cores with priority %u it has the greatest hash, %u (mask length %u).",
            lead, choice.rivals, row->preference, choice.hash, row->hash_mask_length);
    else
        explain_rank(why, &choice, lead);
}
