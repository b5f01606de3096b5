/* What the loop passes up to Python. Peer events are flags, so they cannot overflow or be lost. Probes
 * do not share the handshakes' queue, since losing them to a flood would look like a dead path. */
#include <sys/eventfd.h>

#include "engine.h"

void events_wake_python(struct engine *engine)
{
    if (!engine->python_woken)
        eventfd_write(engine->wake_python, 1);
    engine->python_woken = true;
}

void events_notify(struct engine *engine, enum notice notice, int error)
{
    engine->notices[notice] = error;
    events_wake_python(engine);
}

void events_raise(struct engine *engine, struct peer *peer, enum peer_event event)
{
    if (!peer->listed) {
        peer->listed = true;
        peer->next_with_events = NULL;
        *(engine->first_with_events ? &engine->last_with_events->next_with_events : &engine->first_with_events) = peer;
        engine->last_with_events = peer;
    }
    peer->events |= event;
    events_wake_python(engine);
}

/* Every packet without a key would ask; Python hears of it once a second. */
void events_ask_for_handshake(struct engine *engine, struct peer *peer)
{
    if (engine->now >= peer->may_ask_at) {
        peer->may_ask_at = engine->now + 1;
        events_raise(engine, peer, PEER_WANTS_HANDSHAKE);
    }
}

void events_forget_peer(struct engine *engine, struct peer *peer)
{
    struct peer *before = NULL, **link = &engine->first_with_events;
    for (unsigned i = 0; peer->queued_probes && i < PROBE_QUEUE; i++)
        if (engine->probes[i].peer_id == peer->id)
            engine->probes[i].peer_id = MAX_PEERS;
    if (!peer->listed)
        return;
    while (*link != peer) {
        before = *link;
        link = &before->next_with_events;
    }
    *link = peer->next_with_events;
    if (engine->last_with_events == peer)
        engine->last_with_events = before;
}

void events_queue_probe(struct engine *engine, struct peer *peer, const struct path *from, const uint8_t *data)
{
    if (engine->probe_count == PROBE_QUEUE || peer->queued_probes == PROBES_PER_PEER)
        return;
    struct probe *probe = &engine->probes[(engine->first_probe + engine->probe_count++) % PROBE_QUEUE];
    probe->peer_id = peer->id;
    probe->path = *from;
    memcpy(probe->data, data, PROBE_SIZE);
    peer->queued_probes++;
    events_wake_python(engine);
}

static void take_probes(struct engine *engine, struct event_batch *batch)
{
    for (batch->probe_count = 0; engine->probe_count && batch->probe_count < EVENT_BATCH; engine->probe_count--) {
        const struct probe *probe = &engine->probes[engine->first_probe];
        engine->first_probe = (engine->first_probe + 1) % PROBE_QUEUE;
        if (probe->peer_id < MAX_PEERS) {
            engine->peers[probe->peer_id]->queued_probes--;
            batch->probes[batch->probe_count++] = *probe;
        }
    }
}

/* The oldest of each kind, so that neither starves. Python stays woken while anything is left. */
void events_take(struct engine *engine, struct event_batch *batch)
{
    memcpy(batch->notices, engine->notices, sizeof engine->notices);
    memset(engine->notices, 0, sizeof engine->notices);
    batch->peer_count = 0;
    while (engine->first_with_events && batch->peer_count < EVENT_BATCH) {
        struct peer *peer = engine->first_with_events;
        engine->first_with_events = peer->next_with_events;
        batch->peers[batch->peer_count].id = peer->id;
        batch->peers[batch->peer_count++].events = peer->events;
        peer->events = 0;
        peer->listed = false;
    }
    handshakes_take(engine, batch);
    take_probes(engine, batch);
    if (engine->python_woken && !engine->first_with_events && !engine->handshake_count && !engine->probe_count) {
        eventfd_t ignored;
        eventfd_read(engine->wake_python, &ignored);
        engine->python_woken = false;
    }
}
