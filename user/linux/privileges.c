/* Asking first names all that is missing at once, where trying would stop at the first refusal. */
#include "linux/privileges.h"

#include <cap-ng.h>
#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "linux/log.h"

#define BIT(capability) (1ULL << (capability))

/* Making maps needs CAP_BPF; devmaps and TC filters need CAP_NET_ADMIN. */
#define DAEMON_KEEPS (BIT(CAP_BPF) | BIT(CAP_NET_ADMIN))
/* libxdp loads programs and finds them by id; files may belong to anyone. */
#define CHILD_KEEPS (DAEMON_KEEPS | BIT(CAP_PERFMON) | BIT(CAP_SYS_ADMIN) | BIT(CAP_DAC_OVERRIDE))

static const struct {
    unsigned capability;
    const char *description;
} needs[] = {
    {CAP_BPF, "CAP_BPF (to load the data plane)"},
    {CAP_NET_ADMIN, "CAP_NET_ADMIN (to attach it)"},
    {CAP_NET_RAW, "CAP_NET_RAW (to speak CBT, IGMP and MLD)"},
};

static bool holds(unsigned capability)
{
    return capng_have_capability(CAPNG_EFFECTIVE, capability) == 1;
}

bool privileges_suffice(void)
{
    char missing[256];
    int used = 0;

    if (capng_get_caps_process() < 0)
        return true; /* the operations themselves will tell */
    for (size_t i = 0; i < sizeof(needs) / sizeof(needs[0]); i++) {
        if (!holds(needs[i].capability))
            used += snprintf(missing + used, sizeof(missing) - (size_t)used, "%s%s",
                             used ? ", " : "", needs[i].description);
    }
    if (used)
        log_error("missing privileges: %s; run cbtd as root (sudo), or grant it these capabilities",
                  missing);
    return used == 0;
}

bool privileges_find_user(const char *name, struct identity *identity)
{
    *identity = (struct identity){geteuid(), getegid()};
    if (!name && identity->uid != 0)
        return true;

    const struct passwd *user = name ? getpwnam(name) : getpwnam("cbtd") ?: getpwnam("nobody");

    if (user)
        *identity = (struct identity){user->pw_uid, user->pw_gid};
    else
        log_error("there is no user \"%s\"; create it, or name another with --user",
                  name ?: "cbtd");
    return user != NULL;
}

/* Prepares libcap-ng's sets with those of `wanted` that are held. */
static void select_capabilities(unsigned long long wanted)
{
    for (unsigned capability = 0; capability <= CAP_LAST_CAP; capability++) {
        if (!holds(capability))
            wanted &= ~BIT(capability);
    }
    capng_clear(CAPNG_SELECT_ALL);
    for (unsigned capability = 0; capability <= CAP_LAST_CAP; capability++) {
        if (wanted & BIT(capability))
            capng_update(CAPNG_ADD, CAPNG_EFFECTIVE | CAPNG_PERMITTED, capability);
    }
}

/* With no_new_privs no program can bring a capability back, so the bounding set may stay. */
static int limit(unsigned long long wanted, const struct identity *identity)
{
    capng_setpid(getpid());
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) < 0 || capng_get_caps_process() < 0)
        return -errno;
    select_capabilities(wanted);
    errno = EPERM;
    if (identity && identity->uid != geteuid())
        return capng_change_id((int)identity->uid, (int)identity->gid, CAPNG_DROP_SUPP_GRP) ? -errno
                                                                                            : 0;
    return capng_apply(CAPNG_SELECT_CAPS) ? -errno : 0;
}

bool privileges_drop(const struct identity *identity)
{
    int parent_death_signal = 0;

    /* A change of user clears this signal, which whoever started the daemon may rely on. */
    prctl(PR_GET_PDEATHSIG, &parent_death_signal);

    int error = limit(DAEMON_KEEPS, identity);

    prctl(PR_SET_PDEATHSIG, parent_death_signal);
    if (error)
        log_error("cannot drop privileges to user %u: %s; grant CAP_SETUID and CAP_SETGID, or "
                  "start cbtd as the user that it is to run as",
                  identity->uid, strerror(-error));
#ifdef __SANITIZE_ADDRESS__
    prctl(PR_SET_DUMPABLE, 1); /* the leak checker traces its own process */
#endif
    return !error;
}

int privileges_limit_child(void)
{
    return limit(CHILD_KEEPS, NULL);
}
