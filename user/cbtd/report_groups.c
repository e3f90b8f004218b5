/* "show groups" and "show members". */
#include "cbtd/report.h"

const char *const obstacle_names[] = {
    [OBSTACLE_NO_CORE] = "no-core",
    [OBSTACLE_NO_ROUTE] = "no-route",
    [OBSTACLE_OTHER_INTERFACE] = "route-not-cbt",
    [OBSTACLE_OTHER_FAMILY] = "next-hop-of-other-family",
    [OBSTACLE_BOUNDARY] = "boundary",
    [OBSTACLE_UNANSWERED] = "unanswered",
};

static const struct router *router_for(const struct report *report, const struct addr *addr)
{
    return report->daemon->instances[addr_family(addr)].router;
}

static json_t *json_link_names(const struct daemon *daemon, const struct linkset *links)
{
    json_t *names = json_array();

    linkset_for_each(link, links)
        json_array_append_new(names, json_link_name(daemon, link));
    return names;
}

static bool begin_groups(struct report *report)
{
    return key_queue_init(&report->keys, 0, sizeof(struct addr), compare_addrs);
}

static void list_groups(struct report *report, unsigned slice)
{
    for_each_instance(instance, report->daemon)
        router_visit_groups(instance->router, slice, key_queue_add, &report->keys);
}

static enum row_status next_group(struct report *report, json_t **out)
{
    const struct daemon *daemon = report->daemon;
    struct datapath_traffic traffic;
    struct group_status status;
    struct addr group;

    if (!key_queue_pop(&report->keys, &group))
        return ROW_END;
    if (!router_group_status(router_for(report, &group), &group, &status) ||
        status.state == GROUP_IDLE)
        return ROW_SKIPPED;
    if (datapath_group_counters(daemon->datapath, &group, &traffic) < 0)
        traffic = (struct datapath_traffic){0};

    json_t *row = *out = json_object();
    bool joining = status.state == GROUP_JOINING;

    json_object_set_new(row, "group", json_address(&group));
    json_object_set_new(row, "core", json_address(&status.core));
    json_object_set_new(row, "is_core", json_boolean(status.is_core));
    json_object_set_new(row, "state", json_string(joining ? "joining" : "on-tree"));
    json_object_set_new(row, "obstacle",
                        json_text(joining ? obstacle_names[status.obstacle] : NULL));
    json_object_set_new(row, "age", json_seconds(status.since, clock_now()));
    json_object_set_new(row, "parent", json_link_name(daemon, status.parent));
    json_object_set_new(row, "parent_address",
                        status.parent == LINK_NONE ? json_null()
                                                   : json_address(&status.parent_address));
    json_object_set_new(row, "children", json_link_names(daemon, &status.children));
    json_object_set_new(row, "child_routers", json_link_names(daemon, &status.child_routers));
    json_object_set_new(row, "members", json_link_names(daemon, &status.members));
    json_object_set_new(row, "anycast", json_boolean(status.is_anycast));
    json_object_set_new(row, "anycast_output", json_link_name(daemon, status.anycast_output));
    json_object_set_new(
        row, "upstream",
        json_link_name(daemon, router_joined_upstream(router_for(report, &group), &group)));
    json_object_set_new(row, "packets", json_count(traffic.packets));
    json_object_set_new(row, "bytes", json_count(traffic.bytes));
    return ROW_READY;
}

const struct report_type groups_report = {"groups", begin_groups, next_group, list_groups};

static int compare_members(const void *a, const void *b)
{
    const struct member_key *one = a, *other = b;
    int order = addr_compare(&one->group, &other->group);

    return order ? order : one->link - other->link;
}

static bool begin_members(struct report *report)
{
    return key_queue_init(&report->keys, 0, sizeof(struct member_key), compare_members);
}

static void list_members(struct report *report, unsigned slice)
{
    for_each_instance(instance, report->daemon)
        membership_visit(router_membership(instance->router), slice, key_queue_add, &report->keys);
}

static enum row_status next_member(struct report *report, json_t **out)
{
    struct member_status status;
    struct member_key key;
    usec_t now = clock_now();

    if (!key_queue_pop(&report->keys, &key))
        return ROW_END;
    if (!membership_status(router_membership(router_for(report, &key.group)), &key, &status))
        return ROW_SKIPPED;

    json_t *row = *out = json_object();

    json_object_set_new(row, "group", json_address(&key.group));
    json_object_set_new(row, "interface", json_link_name(report->daemon, key.link));
    json_object_set_new(row, "static", json_boolean(status.permanent));
    json_object_set_new(row, "version", json_count(status.version));
    json_object_set_new(row, "reporter", json_address(&status.reporter));
    json_object_set_new(row, "age", json_seconds(status.since, now));
    json_object_set_new(row, "expires", json_seconds(now, status.expires));
    return ROW_READY;
}

const struct report_type members_report = {"members", begin_members, next_member, list_members};
