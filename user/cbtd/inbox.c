#include "cbtd/inbox.h"

#include <stdlib.h>
#include <utlist.h>

#include "cbt_wire.h"

static size_t size_in_memory(const struct control_packet *packet)
{
    return sizeof(struct letter) + packet->size;
}

/* Keepalives have an account of their own, so that no other flood can fill it. */
static size_t *account_of(struct inbox *inbox, link_id link, const struct control_packet *packet)
{
    return &inbox->bytes[link][packet->protocol == CONTROL_CBT && packet->size &&
                               cbt_is_keepalive(packet->data[0] & 0xf)];
}

static bool has_room(struct inbox *inbox, link_id link, const struct control_packet *packet)
{
    size_t used = *account_of(inbox, link, packet);

    return used < INBOX_RESERVE_BYTES ||
           (used < INBOX_LINK_BYTES && inbox->total_bytes < INBOX_SHARED_BYTES &&
            headroom_allows(&inbox->headroom, size_in_memory(packet)));
}

bool inbox_add(struct inbox *inbox, link_id link, int ifindex, const struct control_packet *packet)
{
    size_t size = size_in_memory(packet);
    struct letter *letter = has_room(inbox, link, packet) ? malloc(size) : NULL;

    if (!letter)
        return false;
    letter->ifindex = ifindex;
    letter->packet = *packet;
    letter->packet.data = memcpy(letter->data, packet->data, packet->size);
    DL_APPEND(inbox->queues[link], letter);
    *account_of(inbox, link, packet) += size;
    inbox->total_bytes += size;
    linkset_add(&inbox->waiting, link);
    return true;
}

struct letter *inbox_take(struct inbox *inbox)
{
    link_id link = linkset_next(&inbox->waiting, inbox->next_turn);

    if (link == LINK_NONE)
        link = linkset_next(&inbox->waiting, 0);
    if (link == LINK_NONE)
        return NULL;

    struct letter *letter = inbox->queues[link];

    DL_DELETE(inbox->queues[link], letter);
    *account_of(inbox, link, &letter->packet) -= size_in_memory(&letter->packet);
    inbox->total_bytes -= size_in_memory(&letter->packet);
    if (!inbox->queues[link])
        linkset_remove(&inbox->waiting, link);
    inbox->next_turn = (link_id)(link + 1);
    return letter;
}

void inbox_clear(struct inbox *inbox)
{
    for (struct letter *letter; (letter = inbox_take(inbox));)
        free(letter);
}
