/* The daemon's program knows how to clear its own data plane, so this only runs it. */
#include <err.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "cbtctl/commands.h"

bool run_detach(const struct invocation *invocation)
{
    static const char *const places[] = {"cbtd", "../sbin/cbtd"};
    char *arguments[] = {"cbtd", "--detach", invocation->pin_dir ? "--pin-dir" : NULL,
                         invocation->pin_dir, NULL};
    char self[PATH_MAX] = "", path[2 * PATH_MAX];

    /* The cbtd that was installed with this cbtctl comes first. */
    if (readlink("/proc/self/exe", self, sizeof(self) - 1) > 0) {
        const char *folder = dirname(self);

        for (size_t i = 0; i < sizeof(places) / sizeof(places[0]); i++) {
            snprintf(path, sizeof(path), "%s/%s", folder, places[i]);
            execv(path, arguments);
        }
    }
    execvp("cbtd", arguments);
    warn("cannot run cbtd --detach");
    return false;
}
