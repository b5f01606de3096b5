/* From the network to the TUN device: authenticate, check the window and the source, deliver. */
#include "engine.h"

static bool is_handshake_message(uint32_t type, size_t size)
{
    return (type == 1 && size == 148) || (type == 2 && size == 92) || (type == COOKIE_TYPE && size == 64);
}

static void deliver(struct engine *engine, struct peer *peer, uint8_t *packet, size_t padded_size)
{
    size_t address_size = ip_address_size(packet, padded_size), size = 0;
    if (address_size)
        size = address_size == 4 ? load_be16(packet + IP4_LENGTH) : IP6_HEADER + (size_t)load_be16(packet + IP6_LENGTH);
    if (size < IP4_HEADER || size > padded_size) {
        engine->counters[COUNT_MALFORMED]++;
        return;
    }
    const uint8_t *source = packet + (address_size == 4 ? IP4_SOURCE : IP6_SOURCE);
    if (allowed_ips_lookup(*allowed_root(engine, address_size), source, (unsigned)address_size * 8) != peer)
        engine->counters[COUNT_FORBIDDEN_SOURCE]++;
    else if (!is_over_rate(engine, &peer->inward, size))
        coalesce_add(engine, packet, size);
}

/* Decrypts a data message in place and returns its session, or counts why not. */
static struct keypair *authenticate(struct engine *engine, uint8_t *message, size_t size)
{
    struct keypair *keypair = keypair_find(engine, load_le32(message + DATA_INDEX));
    uint64_t counter = load_le64(message + DATA_COUNTER);
    enum counter refusal;
    if (!keypair || engine->now >= keypair->keys.reject_at || counter >= keypair->keys.reject_after_messages) {
        refusal = COUNT_UNKNOWN_KEY;
    } else if (!replay_is_fresh(&keypair->window, counter)) {
        refusal = COUNT_REPLAYED;
    } else if (!aead_open(engine->opener, keypair->keys.receive_key, counter, message + DATA_HEADER, size - DATA_OVERHEAD)) {
        refusal = COUNT_BAD_TAG;
    } else {
        replay_record(&keypair->window, counter);
        return keypair;
    }
    engine->counters[refusal]++;
    return NULL;
}

static bool is_probe(const struct engine *engine, const uint8_t *content, size_t size)
{
    return size == PROBE_SIZE && engine->hearing & HEAR_PROBES && content[0] >= PROBE_PING && content[0] <= PROBE_PONG;
}

static void take_probe(struct engine *engine, struct peer *peer, const struct path *from, uint8_t *probe)
{
    if (peer->steered)
        events_queue_probe(engine, peer, from, probe);
    if (probe[0] != PROBE_PONG) {
        probe[0] = PROBE_PONG;
        outbound_probe(engine, peer, *from, probe);
    }
}

void inbound_message(struct engine *engine, const struct path *from, uint8_t *data, size_t size)
{
    uint32_t type = size >= DATA_OVERHEAD ? load_le32(data) : 0;
    if (type != DATA_TYPE) {
        if (!is_handshake_message(type, size))
            engine->counters[COUNT_MALFORMED]++;
        else if (type != COOKIE_TYPE && !handshakes_has_mac1(engine, data, size))
            engine->counters[COUNT_BAD_MAC1]++;
        else
            handshakes_queue(engine, from, data, size);
        return;
    }
    struct keypair *keypair = authenticate(engine, data, size);
    if (!keypair)
        return;
    struct peer *peer = keypair->peer;
    bool probe = is_probe(engine, data + DATA_HEADER, size - DATA_OVERHEAD);
    if (!peer->steered && (!probe || data[DATA_HEADER] == PROBE_CLAIM))
        peer_set_path(engine, peer, from);
    peer_note_received(engine, peer, size, size > DATA_OVERHEAD && !probe);
    if (keypair == peer->next) {
        keypair_confirm(engine, peer);
        outbound_release_held(engine, peer);
    }
    if (peer->current && engine->now >= peer->current->keys.rekey_on_receive_at) {
        peer->current->keys.rekey_on_receive_at = NEVER;
        events_raise(engine, peer, PEER_WANTS_HANDSHAKE);
    }
    if (probe)
        take_probe(engine, peer, from, data + DATA_HEADER);
    else if (size > DATA_OVERHEAD)
        deliver(engine, peer, data + DATA_HEADER, size - DATA_OVERHEAD);
}

static void take_relay_datagram(struct engine *engine, const struct path *from, uint8_t *data, size_t size)
{
    struct lane *lane;
    if (data[RELAY_TYPE] != FORWARD_TYPE) {
        handshakes_queue(engine, from, data, size);
    } else if (size < FORWARD_HEADER) {
        engine->counters[COUNT_MALFORMED]++;
    } else if ((lane = lane_find(engine, data + RELAY_SESSION, LANE_BRIDGE))) {
        bridge_forward(engine, lane, from, data, size);
    } else if ((lane = lane_find(engine, data + RELAY_SESSION, LANE_LEG))) {
        struct path through = *from;
        memcpy(through.lane, lane->key, LANE_KEY);
        inbound_message(engine, &through, data + FORWARD_HEADER, size - FORWARD_HEADER);
    } else {
        engine->counters[COUNT_RELAY_UNBOUND]++;
    }
}

static void take_frame(struct engine *engine, const struct path *from, const uint8_t *data, size_t size)
{
    struct lane *lane;
    if (size <= LANE_KEY || size > MAX_MESSAGE)
        engine->counters[COUNT_MALFORMED]++;
    else if (!(lane = lane_find(engine, data, LANE_CHAIN)))
        engine->counters[COUNT_RELAY_UNBOUND]++;
    else if (data[LANE_KEY] >= FIRST_BINDING_TYPE)
        handshakes_queue(engine, from, data, size);
    else
        bridge_forward(engine, lane, from, data, size);
}

/* A bare message starts with a type and three zeros, as the id of a chain never does. So the ends of a
 * chain need no table, and an exit no word of the chains that lead to it. */
static void take_seat_datagram(struct engine *engine, struct path from, uint8_t *data, size_t size)
{
    if (size > LANE_KEY && load_le32(data) > UINT8_MAX) {
        memcpy(from.lane, data, LANE_KEY);
        data += LANE_KEY;
        size -= LANE_KEY;
    }
    if (size && size <= MAX_MESSAGE && data[0] >= FIRST_DOOR_TYPE)
        handshakes_queue(engine, &from, data, size);
    else
        inbound_message(engine, &from, data, size);
}

void inbound_datagram(struct engine *engine, const struct path *from, uint8_t *data, size_t size)
{
    if (engine->hearing & HEAR_RELAY && size >= RELAY_HEADER && size <= MAX_MESSAGE && load_be16(data) == RELAY_MAGIC)
        take_relay_datagram(engine, from, data, size);
    else if (engine->hearing & HEAR_FRAMES)
        take_frame(engine, from, data, size);
    else if (engine->hearing & HEAR_SEATS)
        take_seat_datagram(engine, *from, data, size);
    else if (engine->hearing & HEAR_WIREGUARD)
        inbound_message(engine, from, data, size);
    else
        engine->counters[COUNT_MALFORMED]++;
}
