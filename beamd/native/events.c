/* What the loop passes up to Python. Peer events are flags, so they cannot overflow or be lost;
 * handshake and lease messages come from strangers, so they wait in a bounded queue. Probes have a
 * queue of their own, since losing them to a flood would look like a dead path. */
#include <sys/eventfd.h>

#include "engine.h"

enum { FAIR_SHARE = 4 };

static void wake_python(struct engine *engine)
{
    if (!engine->python_woken)
        eventfd_write(engine->wake_python, 1);
    engine->python_woken = true;
}

void events_notify(struct engine *engine, enum notice notice, int error)
{
    engine->notices[notice] = error;
    wake_python(engine);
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
    wake_python(engine);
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

/* One bucket per IPv4 address or IPv6 /64, by a secret multiplier. */
static uint16_t *source_count(struct engine *engine, const struct path *path)
{
    uint64_t hash = load_le64(path->host) * (engine->source_salt | 1);
    return &engine->queued_by_source[hash / (UINT64_MAX / SOURCE_BUCKETS + 1)];
}

/* The second half of the queue is kept for sources with few messages in it, so that one
 * flooding address cannot shut out the rest. */
void events_queue_handshake(struct engine *engine, const struct path *from, const uint8_t *data, size_t size)
{
    uint16_t *queued = source_count(engine, from);
    if (engine->handshake_count >= (*queued < FAIR_SHARE ? HANDSHAKE_QUEUE : HANDSHAKE_QUEUE / 2)) {
        engine->counters[COUNT_HANDSHAKE_DROPPED]++;
        return;
    }
    struct handshake_message *message =
        &engine->handshakes[(engine->first_handshake + engine->handshake_count++) % HANDSHAKE_QUEUE];
    message->path = *from;
    message->size = size;
    memcpy(message->data, data, size);
    ++*queued;
    wake_python(engine);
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
    wake_python(engine);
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
    batch->peer_count = batch->handshake_count = 0;
    while (engine->first_with_events && batch->peer_count < EVENT_BATCH) {
        struct peer *peer = engine->first_with_events;
        engine->first_with_events = peer->next_with_events;
        batch->peers[batch->peer_count].id = peer->id;
        batch->peers[batch->peer_count++].events = peer->events;
        peer->events = 0;
        peer->listed = false;
    }
    batch->backlog = engine->handshake_count;
    while (engine->handshake_count && batch->handshake_count < EVENT_BATCH) {
        const struct handshake_message *message = &engine->handshakes[engine->first_handshake];
        batch->handshakes[batch->handshake_count++] = *message;
        --*source_count(engine, &message->path);
        engine->first_handshake = (engine->first_handshake + 1) % HANDSHAKE_QUEUE;
        engine->handshake_count--;
    }
    if (!engine->handshake_count)
        engine->first_handshake = 0; /* so that only a flood makes the whole queue resident */
    take_probes(engine, batch);
    if (engine->python_woken && !engine->first_with_events && !engine->handshake_count && !engine->probe_count) {
        eventfd_t ignored;
        eventfd_read(engine->wake_python, &ignored);
        engine->python_woken = false;
    }
}
