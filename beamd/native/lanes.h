/* Paths, and lanes: the ways other than a bare datagram by which a message travels. */
#pragma once

#include "bucket.h"
#include "bytes.h"
#include "replay.h"

enum {
    RELAY_MAGIC = 0x5701, RELAY_TYPE = 2, RELAY_SESSION = 4, RELAY_HEADER = 20,
    FORWARD_TYPE = 0x10, FORWARD_HEADER = 28,

    LANE_KEY = 16, /* also a chain's id, which is all of a frame's header */
    FIRST_DOOR_TYPE = 0x20, FIRST_BINDING_TYPE = 0x30, /* messages for an exit's Python, and a forwarder's */
    LANE_BUCKETS = 4096,
    MAX_LANES = 65536,
    BATCH_SIZE = 65000,
    BATCHES_PER_PIPE = 16,
    MAX_BATCHES = 256,
};

/* Where a peer is, and which of our addresses it dialled. Has no padding, so memcmp works. */
struct path {
    uint8_t host[16];
    uint8_t source[16];     /* all zero: the kernel chooses */
    uint8_t lane[LANE_KEY]; /* all zero: bare datagrams */
    uint32_t scope;
    uint16_t port;
    uint16_t address_size; /* 4, 16, or 0 for no path */
};

/* A path that carries bulk, and from when it may be sent trains again. */
struct target {
    struct path path;
    double segment_from;
};

struct batch {
    struct batch *next;
    size_t size;
    uint8_t data[BATCH_SIZE];
};

struct pipe {
    struct batch *first, *last;
    unsigned count;
    int doorbell; /* an eventfd, lent by Python */
};

/* One end of a relayed session, as a receiver and as a sender. */
struct side {
    struct target target;
    struct bucket soft, hard; /* a chain has no soft rate, and counts handshakes there */
    unsigned accepted; /* counts no further than 2 */
    unsigned strays;
    struct replay_window window;
};

struct bridge {
    double ends_at, last_forwarded;
    double soft_rate, hard_rate; /* bytes a second, each way */
    uint32_t window_width;
    bool over_soft_rate;
    struct side sides[2];
};

/* A leg is our end of a relayed session, and a bridge is the relay's part in one. Python carries a pipe.
 * A chain is a forwarder's part in a seat's way to its exit: a bridge with no sequence numbers. */
enum lane_kind { LANE_LEG, LANE_BRIDGE, LANE_PIPE, LANE_CHAIN };

struct lane {
    uint8_t key[LANE_KEY];
    struct lane *next_in_bucket;
    enum lane_kind kind;
    union {
        uint64_t sequence; /* of a leg's next datagram */
        struct bridge bridge;
        struct pipe pipe;
    };
};

static inline bool is_zero_16(const uint8_t *bytes) { return !load_le64(bytes) && !load_le64(bytes + 8); }
static inline bool path_has_source(const struct path *path) { return !is_zero_16(path->source); }
static inline bool path_has_lane(const struct path *path) { return !is_zero_16(path->lane); }
