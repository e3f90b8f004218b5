#include "proto/replay.h"

#include <stdlib.h>

/* Unicasts are kept apart, as any number of multicasts can overtake one that waits for ARP. */
struct replay_stream {
    struct replay_stream *next;
    struct addr source;
    bool multicast;
    stamp_t highest[REPLAY_WINDOW]; /* falling, and zero where unused */
};

static bool is_current(stamp_t stamp, stamp_t wall_clock)
{
    return (stamp > wall_clock ? stamp - wall_clock : wall_clock - stamp) <= AUTH_CLOCK_TOLERANCE;
}

static struct replay_stream *get_stream(struct replay_guard *guard, const struct addr *source,
                                        bool multicast, stamp_t wall_clock)
{
    struct replay_stream *spare = NULL;
    size_t count = 0;

    for (struct replay_stream *stream = guard->streams; stream; stream = stream->next, count++) {
        if (!is_current(stream->highest[0], wall_clock))
            spare = stream;
        else if (stream->multicast == multicast && addr_equal(&stream->source, source))
            return stream;
    }
    if (!spare) {
        spare = count < REPLAY_MAX_STREAMS ? malloc(sizeof(*spare)) : NULL;
        if (!spare)
            return NULL;
        spare->next = guard->streams;
        guard->streams = spare;
    }
    *spare = (struct replay_stream){.next = spare->next, .source = *source, .multicast = multicast};
    return spare;
}

static bool remember(struct replay_stream *stream, stamp_t sequence)
{
    size_t at = 0;

    while (at < REPLAY_WINDOW && stream->highest[at] > sequence)
        at++;
    if (at == REPLAY_WINDOW || stream->highest[at] == sequence)
        return false;
    memmove(stream->highest + at + 1, stream->highest + at,
            (REPLAY_WINDOW - at - 1) * sizeof(stamp_t));
    stream->highest[at] = sequence;
    return true;
}

enum proto_counter replay_check(struct replay_guard *guard, const struct control_packet *packet,
                                stamp_t sequence, usec_t now, stamp_t wall_clock)
{
    if (!is_current(sequence, wall_clock))
        return PROTO_AUTH_CLOCK_SKEW;
    if (sequence + (now - guard->since) * STAMPS_PER_USEC < wall_clock)
        return PROTO_AUTH_BEFORE_START;

    struct replay_stream *stream =
        get_stream(guard, &packet->source, addr_is_multicast(&packet->destination), wall_clock);

    if (!stream)
        return PROTO_AUTH_SENDER_LIMIT;
    return remember(stream, sequence) ? PROTO_OK : PROTO_AUTH_REPLAYED;
}

void replay_free(struct replay_guard *guard)
{
    while (guard->streams) {
        struct replay_stream *stream = guard->streams;

        guard->streams = stream->next;
        free(stream);
    }
}
