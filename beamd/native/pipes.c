/* Messages that Python carries, in batches: each a 16-bit length and that many bytes. */
#include <stdlib.h>
#include <sys/eventfd.h>

#include "engine.h"

/* False if there is no room. Dropping here is what tells the flows inside to slow down. A pipe may
 * always hold one batch, so that stalled pipes cannot use up the room of one that moves. */
bool pipe_put(struct engine *engine, struct pipe *pipe, const uint8_t *message, size_t size)
{
    if (!pipe->count || pipe->last->size + 2 + size > BATCH_SIZE) {
        bool full = pipe->count == BATCHES_PER_PIPE || (pipe->count && engine->batch_count >= MAX_BATCHES);
        struct batch *batch = full || 2 + size > BATCH_SIZE ? NULL : malloc(sizeof *batch);
        if (!batch)
            return false;
        batch->next = NULL;
        batch->size = 0;
        if (!pipe->count)
            eventfd_write(pipe->doorbell, 1);
        *(pipe->count++ ? &pipe->last->next : &pipe->first) = batch;
        pipe->last = batch;
        engine->batch_count++;
    }
    store_be16(pipe->last->data + pipe->last->size, (uint16_t)size);
    memcpy(pipe->last->data + pipe->last->size + 2, message, size);
    pipe->last->size += 2 + size;
    return true;
}

/* The oldest batch, which the caller frees, or NULL. */
struct batch *pipe_take(struct engine *engine, struct pipe *pipe)
{
    struct batch *batch = pipe->first;
    if (batch) {
        pipe->first = batch->next;
        pipe->count--;
        engine->batch_count--;
    }
    return batch;
}

void pipe_receive(struct engine *engine, const struct path *from, const uint8_t *batch, size_t size)
{
    uint8_t *at = engine->receive_buffers[0]; /* a copy, since messages are decrypted in place */
    if (size > sizeof engine->receive_buffers[0]) {
        engine->counters[COUNT_MALFORMED]++;
        return;
    }
    memcpy(at, batch, size);
    for (size_t length; size >= 2 && (length = load_be16(at)) <= size - 2; at += 2 + length, size -= 2 + length)
        inbound_message(engine, from, at + 2, length);
    engine->counters[COUNT_MALFORMED] += size > 0;
    coalesce_flush(engine);
}
