/* From the sockets to the routers: whose each control packet is, and when its turn comes. */
#ifndef CBTD_RECEIVE_H
#define CBTD_RECEIVE_H

struct daemon;

/* The job, and the watch on the sockets. */
void receive_control(struct daemon *daemon);
/* Counts what the kernel has dropped since the last call. */
void receive_count_overruns(struct daemon *daemon);

#endif
