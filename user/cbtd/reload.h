/* Reading the configuration again, and applying only what differs. */
#ifndef CBTD_RELOAD_H
#define CBTD_RELOAD_H

#include "cbtd/config.h"

struct daemon;

/* On any error the old configuration stays. Errors are logged, and go to `errors` unless NULL. */
bool daemon_reload(struct daemon *daemon, struct config_errors *errors);

#endif
