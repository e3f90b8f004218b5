/* What there is to tell of the links: their states, their counts, and why some are idle. */
#include "cbtd/links.h"

#include "cbtd/instance.h"

const char *links_state(const struct daemon *daemon, const struct device *device,
                        enum family family)
{
    const struct link *link = links_find(&daemon->links, device->ifindex);

    if (link && link->families[family].active)
        return "up";
    if (device->flags & IFF_LOOPBACK)
        return "loopback";
    if (!(device->flags & IFF_UP))
        return "down";
    if (!device_running(device))
        return "no-carrier";
    if (link && link->attached && !links_statement(daemon, device))
        return "neighbors-only";

    const char *problem = link_address_problem(device, family);

    if (problem)
        return problem;
    if (!link)
        return "over-limit";
    return linkset_has(&daemon->links.failed, link->id) ? "failed" : "starting";
}

static void add_counts(uint64_t *sum, const uint64_t *counts)
{
    for (size_t type = 0; type < CBT_TYPE_COUNT; type++)
        sum[type] += counts[type];
}

void link_add_router_counts(const struct instance *instance, const struct link *link,
                            struct control_counts *sum)
{
    struct link_status status;

    if (!router_link_status(instance->router, link->id, &status))
        return;
    add_counts(sum->received, status.received);
    add_counts(sum->sent, status.sent);
}

void links_count(struct daemon *daemon, const struct link *link, struct control_counts *sum,
                 struct datapath_link_counters *traffic)
{
    if (!link->attached || datapath_link_counters(daemon->datapath, link->id, traffic) < 0)
        *traffic = (struct datapath_link_counters){0};
    add_counts(sum->arrived, traffic->control);
    add_counts(sum->received, link->earlier.received);
    add_counts(sum->sent, link->earlier.sent);
    for_each_instance(instance, daemon)
        link_add_router_counts(instance, link, sum);
}

/* A link may well serve one family alone, and a tentative address needs only a moment. */
static void report_if_idle(struct daemon *daemon, const struct device *device)
{
    const char *cause = NULL;

    for_each_instance(instance, daemon) {
        const char *state = links_state(daemon, device, instance->family);

        if (!instance_is_shown(instance))
            continue;
        if (!strcmp(state, "up") || !strcmp(state, "starting") || !strcmp(state, "tentative"))
            return;
        if (!cause || !strcmp(cause, "no-address"))
            cause = state;
    }
    log_warning("%s: not routing on it: %s", device->name, cause);
}

void links_report_waiting(struct daemon *daemon)
{
    const struct config *config = daemon->config;
    bool matched[CONFIG_MAX_INTERFACES] = {false};

    for (const struct device *device = NULL; (device = devices_next(daemon->devices, device));) {
        const struct interface_config *statement = links_statement(daemon, device);

        if (!statement)
            continue;
        matched[statement - config->interfaces] = true;
        if (!config_is_glob(statement->pattern))
            report_if_idle(daemon, device);
    }
    for (size_t i = 0; i < config->interface_count; i++) {
        if (!matched[i])
            log_warning("%s: no such interface; waiting for it", config->interfaces[i].pattern);
    }
    if (config->interface_count == 0 && config->neighbour_count == 0)
        log_warning("nothing is routed, as the configuration has no interface statement");
}
