/* What the daemon tells a service manager. Without NOTIFY_SOCKET all of it does nothing. */
#ifndef CBTD_SUPERVISOR_H
#define CBTD_SUPERVISOR_H

#include "proto/timer.h"

struct supervisor {
    usec_t watchdog; /* 0 if there is none */
    usec_t last_sign_of_life;
};

void supervisor_ready(struct supervisor *supervisor);
/* Feeds the watchdog if that is due. */
void supervisor_alive(struct supervisor *supervisor, usec_t now);
void supervisor_stopping(void);

#endif
