/* The peer table, the traffic record that Python's timers read, and packets held for a key. */
#include <stdlib.h>

#include "engine.h"

bool peer_add(struct engine *engine, unsigned id)
{
    struct peer *peer = malloc(sizeof *peer);
    if (!peer)
        return false;
    *peer = (struct peer){
        .id = id,
        .watched = true,
        .may_ask_at = LONG_AGO,
        .last_used = LONG_AGO,
        .target.segment_from = LONG_AGO,
        .last_sent = LONG_AGO,
        .last_received = LONG_AGO,
        .owed_since = NEVER,
        .awaiting_since = NEVER,
    };
    engine->peers[id] = peer;
    return true;
}

void peer_remove(struct engine *engine, struct peer *peer)
{
    keypair_drop_all(engine, peer);
    peer_drop_held(engine, peer);
    events_forget_peer(engine, peer);
    handshakes_note_move(engine, &peer->target.path, NULL);
    engine->peers[peer->id] = NULL;
    free(peer);
}

void peer_set_path(struct engine *engine, struct peer *peer, const struct path *path)
{
    if (memcmp(&peer->target.path, path, sizeof *path) == 0)
        return;
    udp_flush(engine); /* queued trains are addressed from the peer's path as they leave */
    handshakes_note_move(engine, &peer->target.path, path);
    peer->target.path = *path;
    peer->target.segment_from = LONG_AGO;
    events_raise(engine, peer, PEER_ROAMED);
}

static void note_activity(struct engine *engine, struct peer *peer)
{
    if (peer->watched) {
        peer->watched = false;
        events_raise(engine, peer, PEER_ACTIVE);
    }
}

static void note_use(struct engine *engine, struct peer *peer)
{
    peer->last_used = engine->now;
    if (peer->use_watched) {
        peer->use_watched = false;
        events_raise(engine, peer, PEER_IN_USE);
    }
}

void peer_note_sent(struct engine *engine, struct peer *peer, size_t size, bool is_data)
{
    peer->sent_bytes += size;
    engine->counters[COUNT_SENT_BYTES] += size;
    peer->last_sent = engine->now;
    peer->owed_since = NEVER;
    if (is_data)
        note_use(engine, peer);
    if (is_data && peer->awaiting_since == NEVER) {
        peer->awaiting_since = engine->now;
        note_activity(engine, peer);
    }
}

void peer_note_received(struct engine *engine, struct peer *peer, size_t size, bool is_data)
{
    peer->received_bytes += size;
    engine->counters[COUNT_RECEIVED_BYTES] += size;
    peer->last_received = engine->now;
    peer->awaiting_since = NEVER;
    if (is_data)
        note_use(engine, peer);
    if (is_data && peer->owed_since == NEVER) {
        peer->owed_since = engine->now;
        note_activity(engine, peer);
    }
}

/* The oldest held packet, which the caller frees, or NULL. */
struct held_packet *peer_take_held(struct engine *engine, struct peer *peer)
{
    struct held_packet *packet = peer->first_held;
    if (packet) {
        peer->first_held = packet->next;
        peer->held--;
        engine->held_bytes -= packet->size;
    }
    return packet;
}

static void drop_oldest(struct engine *engine, struct peer *peer)
{
    free(peer_take_held(engine, peer));
    engine->counters[COUNT_HELD_DROPPED]++;
}

/* Past HELD_BYTES a peer's oldest packets make room for its newest. It may always hold one, so that
 * peers who never answer cannot use up the room of one who will. */
void peer_hold(struct engine *engine, struct peer *peer, const uint8_t *data, size_t size)
{
    note_use(engine, peer);
    while (peer->held == HELD_PER_PEER || (peer->held && engine->held_bytes + size > HELD_BYTES))
        drop_oldest(engine, peer);
    struct held_packet *packet = malloc(sizeof *packet + size);
    if (!packet) {
        engine->counters[COUNT_HELD_DROPPED]++;
        return;
    }
    packet->next = NULL;
    packet->size = size;
    memcpy(packet->data, data, size);
    *(peer->held++ ? &peer->last_held->next : &peer->first_held) = packet;
    peer->last_held = packet;
    engine->held_bytes += size;
}

void peer_drop_held(struct engine *engine, struct peer *peer)
{
    while (peer->held)
        drop_oldest(engine, peer);
}
