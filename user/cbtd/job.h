/* Work that runs once, soon, however often it is asked for. */
#ifndef CBTD_JOB_H
#define CBTD_JOB_H

#include <event2/event.h>
#include <stdbool.h>

#include "proto/timer.h"

struct daemon;

struct job {
    struct daemon *daemon;
    void (*run)(struct daemon *daemon);
    struct event *event;
    usec_t due;       /* NEVER unless scheduled */
    usec_t last_cost; /* how long the last run took */
};

bool job_init(struct job *job, struct daemon *daemon, void (*run)(struct daemon *daemon));
void job_destroy(struct job *job);
/* Never postpones a run that is already scheduled. */
void job_schedule(struct job *job, usec_t delay);
/* After a moment that gathers a burst of changes, and longer if the job is costly. */
void job_schedule_gathered(struct job *job);

static inline struct timeval timeval_of(usec_t duration)
{
    return (struct timeval){(time_t)(duration / SECOND), (suseconds_t)(duration % SECOND)};
}

#endif
