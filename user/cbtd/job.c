#include "cbtd/job.h"

#include "cbtd/daemon.h"

#define GATHERING_TIME (2 * MILLISECOND)

/* Endless changes, as from a busy BGP table, then take about a tenth of the time at most. */
enum {
    REST_PER_COST = 10
};

static void on_due(evutil_socket_t fd, short what, void *context)
{
    struct job *job = context;
    usec_t start = clock_now();

    (void)fd, (void)what;
    job->due = NEVER;
    job->run(job->daemon);
    job->last_cost = clock_now() - start;
}

bool job_init(struct job *job, struct daemon *daemon, void (*run)(struct daemon *daemon))
{
    *job = (struct job){.daemon = daemon, .run = run, .due = NEVER};
    job->event = evtimer_new(daemon->base, on_due, job);
    return job->event != NULL;
}

void job_destroy(struct job *job)
{
    if (job->event)
        event_free(job->event);
    job->event = NULL;
}

void job_schedule(struct job *job, usec_t delay)
{
    struct timeval timeout = timeval_of(delay);
    usec_t due = clock_now() + delay;

    if (due < job->due && evtimer_add(job->event, &timeout) == 0)
        job->due = due;
}

void job_schedule_gathered(struct job *job)
{
    usec_t rest = job->last_cost * REST_PER_COST;

    job_schedule(job, rest < GATHERING_TIME ? GATHERING_TIME : rest > SECOND ? SECOND : rest);
}
