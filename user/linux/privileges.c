/* Asking first names all that is missing at once, where trying would stop at the first refusal. */
#include "linux/privileges.h"

#include <linux/capability.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "linux/log.h"

static const struct {
    int capability, substitute;
    const char *description;
} needs[] = {
    {CAP_BPF, CAP_SYS_ADMIN, "CAP_BPF (to load the data plane)"},
    {CAP_NET_ADMIN, CAP_NET_ADMIN, "CAP_NET_ADMIN (to attach it)"},
    {CAP_NET_RAW, CAP_NET_RAW, "CAP_NET_RAW (to speak CBT and IGMP)"},
};

static bool holds(const struct __user_cap_data_struct *sets, int capability)
{
    return sets[CAP_TO_INDEX(capability)].effective & 1U << capability % 32;
}

bool privileges_suffice(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3];
    char missing[256];
    int used = 0;

    if (syscall(SYS_capget, &header, sets) < 0)
        return true; /* the operations themselves will tell */
    for (size_t i = 0; i < sizeof(needs) / sizeof(needs[0]); i++) {
        if (!holds(sets, needs[i].capability) && !holds(sets, needs[i].substitute))
            used += snprintf(missing + used, sizeof(missing) - (size_t)used, "%s%s",
                             used ? ", " : "", needs[i].description);
    }
    if (used)
        log_error("missing privileges: %s; run cbtd as root (sudo), or grant it these capabilities",
                  missing);
    return used == 0;
}
