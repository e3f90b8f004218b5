/* The capabilities that routing needs. */
#ifndef LINUX_PRIVILEGES_H
#define LINUX_PRIVILEGES_H

#include <stdbool.h>

/* If not, it logs which are missing and how to get them. */
bool privileges_suffice(void);

#endif
