#include "proto/flush.h"

#include "proto/claim.h"
#include "proto/echo.h"
#include "proto/group.h"
#include "proto/hello.h"
#include "proto/tree.h"

void flush_send(struct link *link, const struct addr *to, const struct addr *group)
{
    output_listed_group(link, LANE_TREE, CBT_FLUSH_TREE, to, group);
}

void flush_send_wildcard(struct link *link)
{
    struct addr all_groups = addr_any(link->router->env.family);
    const struct addr *to = output_destination(link, &link->config.peer);

    if (!addr_is_any(to))
        flush_send(link, to, &all_groups);
}

/*
 * Section 4.7.2 matches on the interface alone, which on a LAN would let one parent's wildcard
 * remove another's groups. Each group is relayed by name for the same reason.
 */
static void flush_branch(struct branch *branch, const struct addr *sender)
{
    claim_withdraw(branch, sender);
    if (echo_is_parent(branch, sender))
        tree_tear_down(branch->link->router, branch->group, WITHOUT_QUIT, "the parent flushed it");
}

static void flush_all(struct link *link, const struct addr *sender)
{
    hello_peer_restarted(link);
    for (struct branch *branch = link->branches; branch; branch = branch->next) {
        flush_branch(branch, sender);
        /* A router that has just started has forgotten our join, too. */
        if (branch == branch->group->upstream && !link_is_lan(link))
            tree_retry(link->router, branch->group);
    }
}

void flush_receive(const struct arrival *flush)
{
    struct link *link = flush->link;
    bool flushed_all = false;

    for (size_t i = 0; i < flush->message.group_count && !flushed_all; i++) {
        struct addr group = wire_group_at(link->router->env.family, &flush->message, i);
        struct branch *branch = branch_find(link, &group);

        flushed_all = addr_is_any(&group);
        if (flushed_all)
            flush_all(link, &flush->source);
        else if (branch)
            flush_branch(branch, &flush->source);
    }
}
