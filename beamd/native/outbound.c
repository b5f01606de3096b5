/* From the TUN device to the network: choose the peer, then encrypt or hold. */
#include <errno.h>
#include <stdlib.h>

#include "engine.h"
#include "segment.h"

/* One turn's share, so that neither direction starves the other. */
enum { READS_PER_TURN = 64, BYTES_PER_TURN = 128 << 10 };

struct destination {
    struct engine *engine;
    struct peer *peer;
};

static bool can_send(const struct engine *engine, const struct peer *peer)
{
    const struct keypair *keypair = peer->current;
    return keypair && engine->now < keypair->keys.reject_at &&
           keypair->send_counter < keypair->keys.reject_after_messages;
}

/* Up to a multiple of 16, but never past the MTU. */
static size_t padding_for(const struct engine *engine, size_t size)
{
    return size < engine->mtu ? smaller(-size % 16, engine->mtu - size) : 0;
}

static bool seal(struct engine *engine, struct peer *peer, uint8_t *message, const uint8_t *packet, size_t size, size_t padding)
{
    struct keypair *keypair = peer->current;
    uint64_t counter = keypair->send_counter++;
    store_le32(message, DATA_TYPE);
    store_le32(message + DATA_INDEX, keypair->keys.remote_index);
    store_le64(message + DATA_COUNTER, counter);
    if (keypair->send_counter >= keypair->keys.rekey_after_messages || engine->now >= keypair->keys.rekey_on_send_at)
        events_ask_for_handshake(engine, peer);
    if (aead_seal(engine->sealer, keypair->keys.send_key, counter, message + DATA_HEADER, packet, size, padding))
        return true;
    engine->counters[COUNT_SEND_FAILED]++;
    return false;
}

static void encrypt_and_queue(struct engine *engine, struct peer *peer, const uint8_t *packet, size_t size)
{
    size_t padding = padding_for(engine, size), total = size + padding + DATA_OVERHEAD;
    if (seal(engine, peer, path_reserve(engine, &peer->target.path, total), packet, size, padding)) {
        path_commit(engine, &peer->target, total);
        peer_note_sent(engine, peer, total, size > 0);
    }
}

void outbound_probe(struct engine *engine, struct peer *peer, struct path path, const uint8_t *probe)
{
    uint8_t message[PROBE_SIZE + DATA_OVERHEAD];
    if (!can_send(engine, peer)) {
        events_ask_for_handshake(engine, peer);
    } else if (seal(engine, peer, message, probe, PROBE_SIZE, 0)) {
        path_send_one(engine, &path, message, sizeof message);
        peer_note_sent(engine, peer, sizeof message, false);
    }
}

static void send_or_hold(void *context, const uint8_t *packet, size_t size)
{
    struct destination *to = context;
    if (is_over_rate(to->engine, &to->peer->outward, size))
        return;
    if (can_send(to->engine, to->peer)) {
        encrypt_and_queue(to->engine, to->peer, packet, size);
    } else {
        peer_hold(to->engine, to->peer, packet, size);
        events_ask_for_handshake(to->engine, to->peer);
    }
}

void outbound_keepalive(struct engine *engine, struct peer *peer)
{
    peer->owed_since = NEVER; /* with no key, the handshake stands in for it */
    if (can_send(engine, peer))
        encrypt_and_queue(engine, peer, NULL, 0);
    else
        events_ask_for_handshake(engine, peer);
}

void outbound_release_held(struct engine *engine, struct peer *peer)
{
    while (peer->held && can_send(engine, peer)) {
        struct held_packet *packet = peer_take_held(engine, peer);
        encrypt_and_queue(engine, peer, packet->data, packet->size);
        free(packet);
    }
}

/* The responder cannot use a new session until it hears from us in it. */
void outbound_first_message(struct engine *engine, struct peer *peer)
{
    if (peer->held)
        outbound_release_held(engine, peer);
    else
        outbound_keepalive(engine, peer);
}

static void route_packet(struct engine *engine, const struct virtio_net_hdr *offload, uint8_t *packet, size_t size)
{
    size_t address_size = ip_address_size(packet, size);
    if (!address_size) {
        engine->counters[COUNT_MALFORMED]++;
        return;
    }
    const uint8_t *address = packet + (address_size == 4 ? IP4_DESTINATION : IP6_DESTINATION);
    struct destination to = {
        engine, allowed_ips_lookup(*allowed_root(engine, address_size), address, (unsigned)address_size * 8)};
    if (!to.peer)
        engine->counters[COUNT_NO_PEER]++;
    else if (!segment_packet(offload, packet, size, send_or_hold, &to))
        engine->counters[COUNT_MALFORMED]++;
}

void outbound_read_tun(struct engine *engine)
{
    struct virtio_net_hdr offload;
    struct iovec parts[] = {{&offload, sizeof offload}, {engine->tun_buffer, sizeof engine->tun_buffer}};
    size_t bytes = 0;
    for (unsigned reads = 0; reads < READS_PER_TURN && bytes < BYTES_PER_TURN; reads++) {
        ssize_t got = readv(engine->tun, parts, 2);
        if (got < 0) {
            if (errno == EBADFD) { /* the interface was deleted */
                events_notify(engine, NOTICE_TUN_LOST, errno);
                engine_attach(engine, &engine->tun, -1);
            }
            return;
        }
        size_t size = (size_t)got - sizeof offload;
        if ((size_t)got < sizeof offload || size >= sizeof engine->tun_buffer) {
            engine->counters[COUNT_MALFORMED]++;
            continue;
        }
        route_packet(engine, &offload, engine->tun_buffer, size);
        bytes += size;
        /* A lone packet must not wait for the read that finds no more. Bulk traffic does better
         * to wait, so that its last segments can lead the next train. */
        if (!reads && size <= engine->mtu)
            udp_flush(engine);
    }
}
