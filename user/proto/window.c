#include "proto/window.h"

#include "proto/group.h"

/* Keepalives wait behind the joins at a neighbour, so short timers need a small window. */
static unsigned window_size(const struct link *link)
{
    unsigned size =
        (unsigned)earlier(JOIN_WINDOW, link->router->env.intervals.holdtime / MILLISECOND);

    /* A hub holds the joins of all its neighbours at once. */
    return link->config.kind == LINK_NEIGHBOUR ? (size + NEIGHBOUR_SHARE - 1) / NEIGHBOUR_SHARE
                                               : size;
}

void window_forget(struct router *router, struct group *group)
{
    if (group->held)
        DL_DELETE2(router->links[group->held_on]->window.held, group, line_prev, line_next);
    group->held = false;
}

static void release(struct link *link, size_t count)
{
    for (; count > 0 && link->window.held; count--) {
        struct group *group = link->window.held;

        window_forget(link->router, group);
        group->act_at = link->router->env.now;
        group_touch(link->router, group);
    }
}

static void beat_due(struct env *env, struct timer *timer)
{
    struct link *link = container_of(timer, struct link, window.beat);
    struct join_window *window = &link->window;
    unsigned size = window_size(link);
    unsigned shortfall = size > window->answered ? size - window->answered : 0;

    window->unanswered = window->unanswered > shortfall ? window->unanswered - shortfall : 0;
    window->answered = 0;
    if (window->unanswered < size)
        release(link, size - window->unanswered);
    if (window->unanswered || window->held)
        timer_start(env, timer, beat(env), beat_due);
}

bool window_admit(struct link *link, struct group *group)
{
    struct env *env = &link->router->env;
    struct join_window *window = &link->window;

    timer_hasten(env, &window->beat, beat(env), beat_due);
    if (window->unanswered < window_size(link)) {
        window->unanswered++;
        return true;
    }
    group->held = true;
    group->held_on = link->id;
    DL_APPEND2(window->held, group, line_prev, line_next);
    return false;
}

void window_acknowledged(struct link *link)
{
    struct join_window *window = &link->window;

    if (window->unanswered == 0)
        return;
    window->unanswered--;
    if (window->answered < JOIN_WINDOW)
        window->answered++;
    release(link, 1);
}

void window_stop(struct link *link)
{
    release(link, SIZE_MAX);
    timer_stop(&link->router->env, &link->window.beat);
    link->window = (struct join_window){0};
}
