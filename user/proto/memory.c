#include "proto/memory.h"

#include "proto/claim.h"
#include "proto/echo.h"

struct cbt_memory memory_row(const struct env *env, enum cbt_memory_kind kind, link_id link,
                             const struct addr *group)
{
    struct cbt_memory row;

    memset(&row, 0, sizeof(row));
    row.key.kind = kind;
    row.key.link = link;
    row.key.family = (uint8_t)env->family;
    if (group)
        row.key.group = memory_address(group);
    return row;
}

/* FNV-1a: unkeyed, as the next daemon must find the same. */
uint32_t memory_digest(const struct prefix *subject)
{
    uint32_t digest = (2166136261U ^ subject->length) * 16777619U;

    for (size_t i = 0; i < sizeof(subject->addr.bytes); i++)
        digest = (digest ^ subject->addr.bytes[i]) * 16777619U;
    return digest;
}

void memory_key_digest(struct cbt_memory_key *key, const struct prefix *subject)
{
    uint32_t digest = memory_digest(subject);

    memcpy(key->neighbour, &digest, sizeof(digest));
}

void memory_keep(const struct env *env, const struct cbt_memory *row)
{
    if (env->host.remember)
        env->host.remember(env->host.context, &row->key, &row->value);
}

void memory_drop(const struct env *env, struct cbt_memory row)
{
    if (env->host.remember)
        env->host.remember(env->host.context, &row.key, NULL);
}

uint8_t memory_link_kind(const struct link_config *config)
{
    return (uint8_t)(2 * config->kind + config->passive);
}

static struct cbt_memory link_row(const struct link *link)
{
    struct cbt_memory row = memory_row(&link->router->env, CBT_MEMORY_LINK, link->id, NULL);

    row.key.neighbour[0] = memory_link_kind(&link->config);
    return row;
}

void memory_note_link(const struct link *link)
{
    const struct env *env = &link->router->env;
    struct cbt_memory row = link_row(link);
    struct addr dr = link->election.dr;

    if (link->is_dr)
        dr = link->config.address;
    else if (addr_equal(&dr, &link->config.address))
        dr = addr_any(env->family);
    row.value.link.address = memory_address(&link->config.address);
    row.value.link.dr = memory_address(&dr);
    row.value.link.peer = memory_address(&link->election.peer);
    memory_keep(env, &row);
}

void memory_drop_link(const struct link *link)
{
    memory_drop(&link->router->env, link_row(link));
}

static struct cbt_memory child_row(const struct child *child)
{
    const struct branch *branch = child->branch;
    const struct addr *address = &child->downstream->address;
    struct cbt_memory row = memory_row(&branch->link->router->env, CBT_MEMORY_CHILD,
                                       branch->link->id, &branch->group->address);

    if (addr_family(address) == FAMILY_IPV4)
        memcpy(row.key.neighbour, addr_wire(address), sizeof(row.key.neighbour));
    else
        memory_key_digest(&row.key, &(struct prefix){*address, 128});
    row.value.child.address = memory_address(address);
    row.value.child.in_doubt = child->expires_at != NEVER;
    row.value.child.first_joiner = child->first_joiner;
    row.value.child.is_several = child->is_several;
    return row;
}

void memory_drop_child(struct child *child)
{
    if (child->remembered)
        memory_drop(&child->branch->link->router->env, child_row(child));
    child->remembered = false;
}

static void note_child(const struct env *env, struct child *child)
{
    bool in_doubt = child->expires_at != NEVER;

    if (child->cached || (child->remembered && child->remembered_in_doubt == in_doubt &&
                          child->remembered_several == child->is_several))
        return;

    struct cbt_memory row = child_row(child);

    memory_keep(env, &row);
    child->remembered = true;
    child->remembered_in_doubt = in_doubt;
    child->remembered_several = child->is_several;
}

/* The parent's own claim needs no row, as the tree's implies it. */
static void note_claim(const struct env *env, struct branch *branch)
{
    bool wanted = claim_is_held(branch) && !echo_is_parent(branch, &branch->claimant);

    if (wanted == branch->claim_remembered && !(wanted && branch->claim_changed))
        return;

    struct cbt_memory row =
        memory_row(env, CBT_MEMORY_CLAIM, branch->link->id, &branch->group->address);

    row.value.claim.claimant = memory_address(&branch->claimant);
    row.value.claim.yielded = branch->yielded;
    if (wanted)
        memory_keep(env, &row);
    else
        memory_drop(env, row);
    branch->claim_remembered = wanted;
    branch->claim_changed = false;
}

/* A group keeps its core and parent while it is on the tree, so `stale_in_cache` covers them. */
static void note_tree(const struct env *env, struct group *group)
{
    bool on_tree = group->phase == PHASE_ON_TREE;
    link_id link = group->upstream ? group->upstream->link->id : LINK_NONE;

    if (group->remembered && (!on_tree || link != group->remembered_link))
        memory_drop(env, memory_row(env, CBT_MEMORY_TREE, group->remembered_link, &group->address));
    group->remembered = on_tree;
    group->remembered_link = link;
    if (!on_tree)
        return;

    struct cbt_memory row = memory_row(env, CBT_MEMORY_TREE, link, &group->address);

    row.value.tree.core = memory_address(&group->core->address);
    if (group->parent) {
        row.value.tree.parent = memory_address(&group->parent->address);
        row.value.tree.joined_through = memory_address(
            addr_is_multicast(&group->joined_to) ? &group->joined_to : &group->next_hop);
    }
    memory_keep(env, &row);
}

void memory_note_group(struct router *router, struct group *group)
{
    if (group->stale_in_cache)
        note_tree(&router->env, group);
    for (struct branch *branch = group->branches; branch; branch = branch->sibling) {
        note_claim(&router->env, branch);
        for (struct child *child = branch->children; child; child = child->sibling)
            note_child(&router->env, child);
    }
}
