/* A relay's or forwarder's work: known source, fresh sequence number, bandwidth left. Python binds the sides. */
#include "engine.h"

enum { STRAYS_TO_BELIEVE = 4, LONGEST_JUMP = 1 << 20, HANDSHAKE_RATE = 20 };

static bool is_at(const struct side *side, const struct path *from)
{
    const struct path *bound = &side->target.path;
    return bound->address_size == from->address_size && bound->port == from->port &&
           memcmp(bound->host, from->host, sizeof from->host) == 0;
}

/* Nothing authenticates the number, so one datagram never moves the window past the sender's next.
 * A longer jump, as follows heavy loss, takes several in a row. */
static bool accept_sequence(struct side *side, uint64_t sequence, uint32_t width)
{
    uint64_t highest = side->window.highest;
    if (side->accepted == 1 && (sequence < highest ? highest - sequence >= width : sequence - highest > LONGEST_JUMP)) {
        side->window = (struct replay_window){0}; /* the first number may be anything, so it may be forged */
        highest = side->accepted = 0;
    }
    if (sequence <= highest) {
        if (highest - sequence >= width || !replay_is_fresh(&side->window, sequence))
            return false;
    } else if (side->accepted && sequence - highest > width) {
        if (sequence - highest > LONGEST_JUMP || ++side->strays < STRAYS_TO_BELIEVE)
            return false;
    }
    replay_record(&side->window, sequence);
    side->accepted += side->accepted < 2;
    side->strays = 0;
    return true;
}

static enum counter judge_datagram(struct engine *engine, struct bridge *bridge, struct side *sender, const uint8_t *data, size_t size)
{
    if (!accept_sequence(sender, load_be64(data + RELAY_HEADER), bridge->window_width))
        return COUNT_RELAY_OUT_OF_WINDOW;
    bridge->over_soft_rate |= !bucket_take_bytes(&sender->soft, bridge->soft_rate, engine->now, size);
    return COUNT_RELAY_FORWARDED;
}

/* An exit limits handshakes by their source, and all of a forwarder's seats share that. */
static enum counter judge_frame(struct engine *engine, struct side *sender, const uint8_t *data)
{
    bool allowed = data[LANE_KEY] == DATA_TYPE || bucket_take(&sender->soft, HANDSHAKE_RATE, 2 * HANDSHAKE_RATE, engine->now, 1);
    return allowed ? COUNT_RELAY_FORWARDED : COUNT_RELAY_OVER_RATE;
}

void bridge_forward(struct engine *engine, struct lane *lane, const struct path *from, const uint8_t *data, size_t size)
{
    struct bridge *bridge = &lane->bridge;
    bool second = is_at(&bridge->sides[1], from);
    struct side *sender = &bridge->sides[second], *receiver = &bridge->sides[!second];
    enum counter outcome = COUNT_RELAY_UNBOUND;
    if (is_at(sender, from) && receiver->target.path.address_size && engine->now < bridge->ends_at)
        outcome = lane->kind == LANE_CHAIN ? judge_frame(engine, sender, data) : judge_datagram(engine, bridge, sender, data, size);
    if (outcome == COUNT_RELAY_FORWARDED && !bucket_take_bytes(&sender->hard, bridge->hard_rate, engine->now, size))
        outcome = COUNT_RELAY_OVER_RATE;
    engine->counters[outcome]++;
    if (outcome == COUNT_RELAY_FORWARDED) {
        memcpy(udp_reserve(engine, size), data, size);
        udp_commit(engine, &receiver->target, size);
        engine->counters[COUNT_RELAY_FORWARDED_BYTES] += size;
        bridge->last_forwarded = engine->now;
    }
}
