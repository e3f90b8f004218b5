/* The daemon's part in a warm start. Both do nothing in a cold one. */
#ifndef CBTD_RESTART_H
#define CBTD_RESTART_H

#include "cbtd/daemon.h"

/* Before the routers learn of any link, so that they keep quiet. */
void restart_begin(struct daemon *daemon);
/* Once links and routes are known: restores the routers, then swaps the programs. */
bool restart_finish(struct daemon *daemon);

#endif
