/* The queue of messages for Python that come from strangers, and what keeps a flood out of it. */
#include <openssl/core_names.h>
#include <openssl/crypto.h>

#include "engine.h"

enum { FAIR_SHARE = 4, MAC_SIZE = 16 };

EVP_MAC_CTX *handshakes_new_mac(void)
{
    size_t size = MAC_SIZE;
    OSSL_PARAM settings[] = {OSSL_PARAM_size_t(OSSL_MAC_PARAM_SIZE, &size), OSSL_PARAM_END};
    EVP_MAC *kind = EVP_MAC_fetch(NULL, OSSL_MAC_NAME_BLAKE2SMAC, NULL);
    EVP_MAC_CTX *mac = kind ? EVP_MAC_CTX_new(kind) : NULL;
    EVP_MAC_free(kind);
    if (mac && EVP_MAC_CTX_set_params(mac, settings))
        return mac;
    EVP_MAC_CTX_free(mac);
    return NULL;
}

/* Whether the sender of an initiation or a response knows our public key (paper, 5.4.4). */
bool handshakes_has_mac1(struct engine *engine, const uint8_t *data, size_t size)
{
    uint8_t expected[MAC_SIZE];
    size_t covered = size - 2 * MAC_SIZE, written;
    return EVP_MAC_init(engine->mac1, engine->mac1_key, KEY_SIZE, NULL) && EVP_MAC_update(engine->mac1, data, covered) &&
           EVP_MAC_final(engine->mac1, expected, &written, MAC_SIZE) && !CRYPTO_memcmp(expected, data + covered, MAC_SIZE);
}

/* One per IPv4 address or IPv6 /64, by a secret multiplier. */
static struct source *source_of(struct engine *engine, const struct path *path)
{
    uint64_t hash = load_le64(path->host) * (engine->source_salt | 1);
    return &engine->sources[hash / (UINT64_MAX / SOURCE_BUCKETS + 1)];
}

void handshakes_note_move(struct engine *engine, const struct path *from, const struct path *to)
{
    if (from->address_size)
        source_of(engine, from)->peers--;
    if (to && to->address_size)
        source_of(engine, to)->peers++;
}

/* The second half of the queue is kept for sources with few messages in it, so that one flooding address
 * cannot shut out the rest. The last quarter is for those among them where a peer is, so that a flood
 * from forged addresses does not keep live tunnels from renewing their keys. */
void handshakes_queue(struct engine *engine, const struct path *from, const uint8_t *data, size_t size)
{
    struct source *source = source_of(engine, from);
    unsigned quarters = source->queued >= FAIR_SHARE ? 2 : source->peers ? 4 : 3;
    if (engine->handshake_count >= HANDSHAKE_QUEUE / 4 * quarters) {
        engine->counters[COUNT_HANDSHAKE_DROPPED]++;
        return;
    }
    struct handshake_message *message =
        &engine->handshakes[(engine->first_handshake + engine->handshake_count++) % HANDSHAKE_QUEUE];
    message->path = *from;
    message->size = size;
    memcpy(message->data, data, size);
    source->queued++;
    events_wake_python(engine);
}

void handshakes_take(struct engine *engine, struct event_batch *batch)
{
    batch->backlog = engine->handshake_count;
    for (batch->handshake_count = 0; engine->handshake_count && batch->handshake_count < EVENT_BATCH; engine->handshake_count--) {
        const struct handshake_message *message = &engine->handshakes[engine->first_handshake];
        batch->handshakes[batch->handshake_count++] = *message;
        source_of(engine, &message->path)->queued--;
        engine->first_handshake = (engine->first_handshake + 1) % HANDSHAKE_QUEUE;
    }
    if (!engine->handshake_count)
        engine->first_handshake = 0; /* so that only a flood makes the whole queue resident */
}
