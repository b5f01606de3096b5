/* The table of lanes, and sending by a path that may go through one. */
#include <stdlib.h>

#include "engine.h"

static struct lane **link_to(struct engine *engine, const uint8_t *key)
{
    uint64_t hash = (load_le64(key) ^ load_le64(key + 8)) * (engine->source_salt | 1);
    struct lane **link = &engine->lanes[hash / (UINT64_MAX / LANE_BUCKETS + 1)];
    while (*link && memcmp((*link)->key, key, LANE_KEY) != 0)
        link = &(*link)->next_in_bucket;
    return link;
}

struct lane *lane_find(struct engine *engine, const uint8_t *key, enum lane_kind kind)
{
    struct lane *lane = *link_to(engine, key);
    return lane && lane->kind == kind ? lane : NULL;
}

/* The lane of that key, made if need be. NULL if it is of another kind, or there is no room. */
struct lane *lane_open(struct engine *engine, const uint8_t *key, enum lane_kind kind)
{
    struct lane **link = link_to(engine, key);
    if (!*link && engine->lane_count < MAX_LANES && (*link = calloc(1, sizeof **link))) {
        memcpy((*link)->key, key, LANE_KEY);
        (*link)->kind = kind;
        engine->lane_count++;
    }
    return lane_find(engine, key, kind);
}

/* A path holds a lane's key and no pointer, so one that outlives its lane only fails to send. */
void lane_close(struct engine *engine, const uint8_t *key)
{
    struct lane **link = link_to(engine, key), *lane = *link;
    if (!lane)
        return;
    while (lane->kind == LANE_PIPE && lane->pipe.count)
        free(pipe_take(engine, &lane->pipe));
    *link = lane->next_in_bucket;
    engine->lane_count--;
    free(lane);
}

/* Room for one WireGuard message, which path_commit then queues. */
uint8_t *path_reserve(struct engine *engine, const struct path *path, size_t size)
{
    size_t header = !path_has_lane(path) ? 0 : engine->hearing & HEAR_SEATS ? LANE_KEY : FORWARD_HEADER;
    return udp_reserve(engine, header + size) + header;
}

void path_commit(struct engine *engine, struct target *target, size_t size)
{
    uint8_t *header = engine->send_buffer + engine->send_used;
    struct lane *lane;
    if (!path_has_lane(&target->path)) {
        udp_commit(engine, target, size);
    } else if (engine->hearing & HEAR_SEATS) {
        memcpy(header, target->path.lane, LANE_KEY);
        udp_commit(engine, target, LANE_KEY + size);
    } else if ((lane = lane_find(engine, target->path.lane, LANE_LEG))) {
        store_be32(header, RELAY_MAGIC << 16 | FORWARD_TYPE << 8);
        memcpy(header + RELAY_SESSION, lane->key, LANE_KEY);
        store_be64(header + RELAY_HEADER, lane->sequence++);
        udp_commit(engine, target, FORWARD_HEADER + size);
    } else if (!(lane = lane_find(engine, target->path.lane, LANE_PIPE)) ||
               !pipe_put(engine, &lane->pipe, header + FORWARD_HEADER, size)) {
        engine->counters[COUNT_SEND_FAILED]++;
    }
}

void path_send_one(struct engine *engine, struct path *path, const uint8_t *data, size_t size)
{
    if (!path_has_lane(path)) {
        udp_send_one(engine, path, data, size);
    } else if (size > MAX_MESSAGE) {
        engine->counters[COUNT_SEND_FAILED]++;
    } else {
        struct target target = {*path, NEVER};
        memcpy(path_reserve(engine, path, size), data, size);
        path_commit(engine, &target, size);
        udp_flush(engine);
    }
}
