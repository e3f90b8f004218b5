/* "show interfaces": every configured interface and neighbour, in use or not, and the carriers. */
#include "cbtd/instance.h"
#include "cbtd/report.h"

int compare_interface_keys(const void *a, const void *b)
{
    const struct interface_key *one = a, *other = b;
    int order = strverscmp(one->name, other->name);

    return order ? order : (int)one->family - (int)other->family;
}

static void add_keys(struct report *report, const char *name, int ifindex)
{
    struct interface_key *keys = report->keys.keys;

    for_each_instance(instance, report->daemon) {
        if (!instance_is_shown(instance))
            continue;

        struct interface_key *key = &keys[report->keys.count++];

        *key = (struct interface_key){.ifindex = ifindex, .family = instance->family};
        memcpy(key->name, name, strlen(name) + 1);
    }
}

static bool list_interfaces(struct report *report)
{
    const struct daemon *daemon = report->daemon;
    const struct config *config = daemon->config;
    bool present[CONFIG_MAX_INTERFACES] = {false};

    if (!key_queue_init(&report->keys,
                        FAMILY_COUNT * (devices_count(daemon->devices) + config->interface_count) +
                            config->neighbour_count,
                        sizeof(struct interface_key), compare_interface_keys))
        return false;
    for (const struct device *device = NULL; (device = devices_next(daemon->devices, device));) {
        const struct interface_config *statement = links_statement(daemon, device);

        if (statement)
            present[statement - config->interfaces] = true;
        if (statement || links_find(&daemon->links, device->ifindex))
            add_keys(report, device->name, device->ifindex);
    }
    for (size_t i = 0; i < config->interface_count; i++) {
        if (!present[i] && !config_is_glob(config->interfaces[i].pattern))
            add_keys(report, config->interfaces[i].pattern, 0);
    }
    for (const struct neighbour *each = daemon->neighbours.by_address; each; each = each->hh.next) {
        struct interface_key *key =
            (struct interface_key *)report->keys.keys + report->keys.count++;

        *key = (struct interface_key){.is_neighbour = true, .family = addr_family(&each->address)};
        memcpy(key->name, addr_text(&each->address).text, sizeof(key->name));
    }
    return true;
}

/* Every field, as it stands for an interface that is not in use. */
static json_t *idle_row(const struct interface_key *key, const char *state)
{
    return json_pack("{so ss ss sn sn sn sn sn sb sb sn sb sn sn sn sn sn sn sn}", "name",
                     json_text(key->name), "family", family_name(key->family), "state", state,
                     "age", "address", "kind", "mtu", "preference", "dr", false, "electing", false,
                     "dr_address", "querier", false, "querier_address", "datapath",
                     "datapath_reason", "encap", "carrier", "next_hop", "upstream");
}

static void add_border(json_t *row, const struct router *router)
{
    struct border_status status;

    if (!router_border_status(router, clock_now(), &status))
        return;
    json_object_set_new(row, "querier_address", json_address(&status.querier));
    json_object_set_new(row, "upstream",
                        json_pack("{so so so sb}", "groups", json_count(status.groups), "reports",
                                  json_count(status.reports), "version", json_count(status.version),
                                  "has_querier", status.has_querier));
}

static void add_roles(json_t *row, const struct router *router, const struct link *link,
                      const struct link_config *config)
{
    struct link_status status;

    json_object_set_new(row, "address", json_address(&config->address));
    json_object_set_new(row, "kind", json_string(link_kind_name(config->kind)));
    json_object_set_new(row, "mtu", json_count(config->mtu));
    if (!router_link_status(router, link->id, &status)) {
        add_border(row, router);
        return;
    }
    json_object_set_new(row, "preference", json_count(config->preference));
    json_object_set_new(row, "dr", json_boolean(status.is_dr));
    json_object_set_new(row, "electing", json_boolean(status.electing));
    json_object_set_new(row, "dr_address", json_address(&status.dr));
    json_object_set_new(row, "querier", json_boolean(status.querier.is_querier));
    json_object_set_new(row, "querier_address", json_address(&status.querier.querier));
}

static void add_link(json_t *row, const struct daemon *daemon, const struct link *link,
                     enum family family)
{
    json_object_set_new(row, "age", json_seconds(link->since, clock_now()));
    if (link->families[family].active)
        add_roles(row, daemon->instances[family].router, link, &link->families[family].config);
    if (link->attached) {
        struct datapath_choice choice = datapath_link_choice(daemon->datapath, link->id);

        json_object_set_new(row, "datapath", json_string(datapath_mode_name(choice.mode)));
        json_object_set_new(row, "datapath_reason", json_text(choice.reason));
    }
}

static enum row_status describe_neighbour(const struct daemon *daemon,
                                          const struct interface_key *key, json_t **row)
{
    const struct neighbour *neighbour = neighbours_named(&daemon->neighbours, key->name);

    if (!neighbour)
        return ROW_SKIPPED;

    const struct device *carrier = devices_find(daemon->devices, (int)neighbour->path.ifindex);
    enum encapsulation encapsulation =
        config_find_neighbour(daemon->config, &neighbour->address)->encapsulation;

    *row = idle_row(key, neighbour_state(daemon, neighbour));
    json_object_set_new(*row, "kind", json_string(link_kind_name(LINK_NEIGHBOUR)));
    json_object_set_new(*row, "encap", json_string(encapsulation_keyword(encapsulation)));
    if (neighbour->link)
        add_link(*row, daemon, neighbour->link, key->family);
    if (carrier) {
        json_object_set_new(*row, "mtu", json_count(neighbour->path.mtu ?: carrier->mtu));
        json_object_set_new(*row, "carrier", json_text(carrier->name));
        json_object_set_new(*row, "next_hop", json_address(&neighbour->path.next_hop));
    }
    return ROW_READY;
}

static enum row_status next_interface(struct report *report, json_t **row)
{
    const struct daemon *daemon = report->daemon;
    struct interface_key key;

    if (!key_queue_pop(&report->keys, &key))
        return ROW_END;
    if (key.is_neighbour)
        return describe_neighbour(daemon, &key, row);

    const struct device *device = devices_find(daemon->devices, key.ifindex);
    const struct link *link = links_find(&daemon->links, key.ifindex);

    if (device && strcmp(device->name, key.name) != 0)
        return ROW_SKIPPED;
    *row = idle_row(&key, device ? links_state(daemon, device, key.family) : "absent");
    if (link)
        add_link(*row, daemon, link, key.family);
    return ROW_READY;
}

const struct report_type interfaces_report = {"interfaces", list_interfaces, next_interface, NULL};
