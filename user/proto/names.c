/* The names and help texts that the counter, event and message lists generate. */
#include "proto/counters.h"
#include "proto/events.h"
#include "proto/wire.h"

static const struct {
    const char *name, *help;
} counters[PROTO_COUNTER_COUNT] = {[PROTO_OK] = {"ok", "no fault"},
#define X(NAME, name, help) [PROTO_##NAME] = {#name, help},
                                   PROTO_COUNTERS(X)
#undef X
};

static const struct {
    const char *name, *text;
    enum event_level level;
} events[EVENT_TYPE_COUNT] = {
#define X(NAME, name, level, text) [EVENT_##NAME] = {#name, text, level},
    PROTO_EVENTS(X)
#undef X
};

static const char *const messages[CBT_TYPE_COUNT] = {
#define X(NAME, name, number, bytes, addresses) [CBT_##NAME] = #name,
    CBT_MESSAGES(X)
#undef X
};

const char *proto_counter_name(enum proto_counter counter)
{
    return counters[counter].name;
}

const char *proto_counter_help(enum proto_counter counter)
{
    return counters[counter].help;
}

const char *event_name(enum event_type type)
{
    return events[type].name;
}

const char *event_text(enum event_type type)
{
    return events[type].text;
}

enum event_level event_level(enum event_type type)
{
    return events[type].level;
}

const char *cbt_type_name(enum cbt_type type)
{
    return messages[type];
}
