/* A relay's forwarding: known source, fresh sequence number, bandwidth left. Python binds the sides. */
#include "engine.h"

enum { STRAYS_TO_BELIEVE = 4, LONGEST_JUMP = 1 << 20, SMALL_DATAGRAM = 192, RESERVE = 4096, LEAST_BURST = 128 << 10 };
#define BURST_SECONDS 0.1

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

/* A token bucket. Its last bytes are kept for small datagrams, so that a sender who is over the rate
 * loses bulk, and not the probes that show the path to be alive. */
static bool spend(double *spent, double rate, double elapsed, size_t size)
{
    double burst = rate * BURST_SECONDS > LEAST_BURST ? rate * BURST_SECONDS : LEAST_BURST;
    *spent = *spent > rate * elapsed ? *spent - rate * elapsed : 0;
    if (*spent + (double)size > burst - (size > SMALL_DATAGRAM ? RESERVE : 0))
        return false;
    *spent += (double)size;
    return true;
}

static enum counter judge(struct engine *engine, struct bridge *bridge, struct side *sender, const uint8_t *data, size_t size)
{
    if (!accept_sequence(sender, load_be64(data + RELAY_HEADER), bridge->window_width))
        return COUNT_RELAY_OUT_OF_WINDOW;
    double elapsed = engine->now > sender->spent_at ? engine->now - sender->spent_at : 0;
    sender->spent_at = engine->now;
    bridge->over_soft_rate |= !spend(&sender->soft_spent, bridge->soft_rate, elapsed, size);
    return spend(&sender->hard_spent, bridge->hard_rate, elapsed, size) ? COUNT_RELAY_FORWARDED : COUNT_RELAY_OVER_RATE;
}

void bridge_forward(struct engine *engine, struct bridge *bridge, const struct path *from, const uint8_t *data, size_t size)
{
    bool second = is_at(&bridge->sides[1], from);
    struct side *sender = &bridge->sides[second], *receiver = &bridge->sides[!second];
    enum counter outcome = COUNT_RELAY_UNBOUND;
    if (is_at(sender, from) && receiver->target.path.address_size && engine->now < bridge->ends_at)
        outcome = judge(engine, bridge, sender, data, size);
    engine->counters[outcome]++;
    if (outcome == COUNT_RELAY_FORWARDED) {
        memcpy(udp_reserve(engine, size), data, size);
        udp_commit(engine, &receiver->target, size);
        engine->counters[COUNT_RELAY_FORWARDED_BYTES] += size;
        bridge->last_forwarded = engine->now;
    }
}
