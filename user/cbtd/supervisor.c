/* The watchdog is fed wherever the lease is renewed, so it bites when forwarding has stopped. */
#include "cbtd/supervisor.h"

#include <string.h>
#include <systemd/sd-daemon.h>

#include "linux/log.h"

enum {
    SIGNS_PER_WATCHDOG = 4
};

void supervisor_ready(struct supervisor *supervisor)
{
    uint64_t watchdog;
    int result = sd_notify(0, "READY=1");

    if (result < 0)
        log_error("cannot tell the service manager that cbtd is ready: %s; check NOTIFY_SOCKET",
                  strerror(-result));
    if (sd_watchdog_enabled(0, &watchdog) > 0)
        supervisor->watchdog = watchdog;
}

void supervisor_alive(struct supervisor *supervisor, usec_t now)
{
    if (!supervisor->watchdog ||
        now - supervisor->last_sign_of_life < supervisor->watchdog / SIGNS_PER_WATCHDOG)
        return;
    supervisor->last_sign_of_life = now;
    sd_notify(0, "WATCHDOG=1");
}

void supervisor_stopping(void)
{
    sd_notify(0, "STOPPING=1");
}
