/* Each peer's previous, current and next session, and the table that finds one by its index. */
#include <openssl/crypto.h>
#include <stdlib.h>

#include "engine.h"

/* We draw every index at random, so its low bits are already a fair hash. */
static struct keypair **link_to(struct engine *engine, uint32_t index)
{
    struct keypair **link = &engine->by_index[index % INDEX_BUCKETS];
    while (*link && (*link)->keys.local_index != index)
        link = &(*link)->next_in_bucket;
    return link;
}

struct keypair *keypair_find(struct engine *engine, uint32_t index) { return *link_to(engine, index); }

/* Destroys what `slot` holds and moves in what `from` holds, if `from` is given. */
static void replace(struct engine *engine, struct keypair **slot, struct keypair **from)
{
    struct keypair *old = *slot;
    if (old) {
        *link_to(engine, old->keys.local_index) = old->next_in_bucket;
        engine->sealer->forget(engine->sealer, old->keys.send_key);
        engine->opener->forget(engine->opener, old->keys.receive_key);
        OPENSSL_cleanse(&old->keys, sizeof old->keys);
        free(old);
    }
    *slot = from ? *from : NULL;
    if (from)
        *from = NULL;
}

static void forget_asking(struct peer *peer)
{
    peer->events &= ~(unsigned)PEER_WANTS_HANDSHAKE;
    peer->may_ask_at = LONG_AGO;
}

/* False if the index is in use or memory ran out. A responder may not send with a key until
 * the initiator has. */
bool keypair_install(struct engine *engine, struct peer *peer, const struct session_keys *keys, bool initiator)
{
    struct keypair *fresh = keypair_find(engine, keys->local_index) ? NULL : calloc(1, sizeof *fresh);
    if (!fresh)
        return false;
    fresh->keys = *keys;
    fresh->peer = peer;
    *link_to(engine, keys->local_index) = fresh;
    if (!initiator) {
        replace(engine, &peer->next, &fresh);
        return true;
    }
    /* When handshakes cross, the peer may be about to send with the unconfirmed key. */
    replace(engine, &peer->previous, peer->next ? &peer->next : &peer->current);
    replace(engine, &peer->current, &fresh);
    forget_asking(peer);
    return true;
}

void keypair_confirm(struct engine *engine, struct peer *peer)
{
    replace(engine, &peer->previous, &peer->current);
    replace(engine, &peer->current, &peer->next);
    forget_asking(peer);
    events_raise(engine, peer, PEER_CONFIRMED);
}

void keypair_drop_all(struct engine *engine, struct peer *peer)
{
    replace(engine, &peer->previous, NULL);
    replace(engine, &peer->current, NULL);
    replace(engine, &peer->next, NULL);
    forget_asking(peer);
    peer->events &= ~(unsigned)PEER_CONFIRMED;
    peer->owed_since = peer->awaiting_since = NEVER;
}
