/* The packet loop's state, and the calls between its files.
 *
 * One lock guards all of it. The loop holds the lock for one batch and never takes the GIL;
 * Python takes the lock for one call. Times are seconds on the caller's clock, in `now`. */
#pragma once

#include <math.h>
#include <netinet/in.h>
#include <openssl/evp.h>
#include <pthread.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include "aead.h"
#include "allowed_ips.h"
#include "lanes.h"
#include "replay.h"

enum {
    COOKIE_TYPE = 3, DATA_TYPE = 4, DATA_INDEX = 4, DATA_COUNTER = 8, DATA_HEADER = 16,
    DATA_OVERHEAD = DATA_HEADER + TAG_SIZE,
    PROBE_SIZE = 16,
    MAX_MESSAGE = 1500, /* of what is passed up, and of what a relay takes */
    MAX_DATAGRAM = 65507,

    MAX_PEERS = 65536,
    INDEX_BUCKETS = 16384,
    HANDSHAKE_QUEUE = 1024,
    PROBE_QUEUE = 512,
    PROBES_PER_PEER = 32,
    EVENT_BATCH = 32,
    SOURCE_BUCKETS = 65536,
    HELD_PER_PEER = 128,
    HELD_BYTES = 4 << 20,

    RECEIVE_BATCH = 16,
    SEND_BATCH = 64,
    SEND_BUFFER = 256 << 10,
    GSO_SEGMENTS = 64,
    TRAIN_RUNS = 16,
    FLOWS = 8,
    FLOW_SEGMENTS = 64,
    OFFLOAD_RETRY_SECONDS = 60,
};

#define NEVER ((double)INFINITY)
#define LONG_AGO (-NEVER)

#define COUNTERS(X)                                                                          \
    X(MALFORMED, "malformed") X(UNKNOWN_KEY, "unknown_key") X(REPLAYED, "replayed")          \
    X(BAD_TAG, "bad_tag") X(FORBIDDEN_SOURCE, "forbidden_source") X(NO_PEER, "no_peer")      \
    X(HELD_DROPPED, "held_dropped") X(HANDSHAKE_DROPPED, "handshake_dropped")                \
    X(SEND_FAILED, "send_failed") X(TUN_WRITE_FAILED, "tun_write_failed")                    \
    X(JOINED_WRITES, "joined_writes") X(SEGMENTED_SENDS, "segmented_sends")                  \
    X(RECEIVED_BYTES, "received_bytes") X(SENT_BYTES, "sent_bytes")                          \
    X(RELAY_FORWARDED, "relay_forwarded") X(RELAY_FORWARDED_BYTES, "relay_forwarded_bytes")  \
    X(RELAY_UNBOUND, "relay_unbound") X(RELAY_OUT_OF_WINDOW, "relay_out_of_window")          \
    X(RELAY_OVER_RATE, "relay_over_rate") X(SEAT_OVER_RATE, "seat_over_rate")                \
    X(BAD_MAC1, "bad_mac1")
#define AS_ENUM(symbol, name) COUNT_##symbol,
enum counter { COUNTERS(AS_ENUM) COUNTER_COUNT };

enum notice { NOTICE_TUN_LOST, NOTICE_TUN_OFFLOAD_REFUSED, NOTICE_UDP_OFFLOAD_REFUSED, NOTICE_COUNT };

enum peer_event { PEER_WANTS_HANDSHAKE = 1, PEER_CONFIRMED = 2, PEER_ACTIVE = 4, PEER_ROAMED = 8, PEER_IN_USE = 16 };

/* What the loop takes from the network. A forwarder hears frames. At either end of a chain, the loop
 * hears seats, and a path's lane is then a chain's id. */
enum hearing { HEAR_WIREGUARD = 1, HEAR_PROBES = 2, HEAR_RELAY = 4, HEAR_FRAMES = 8, HEAR_SEATS = 16 };

/* A probe is a data message whose content starts with one of these, as no IP packet does. The loop
 * answers a ping by the path that it came. A claim is a ping by the path that its sender uses. */
enum probe_kind { PROBE_PING = 1, PROBE_CLAIM = 2, PROBE_PONG = 3 };

/* Python sets a session's limits; the loop only compares against them. */
struct session_keys {
    uint32_t local_index, remote_index;
    uint8_t send_key[KEY_SIZE], receive_key[KEY_SIZE];
    double rekey_on_send_at, rekey_on_receive_at, reject_at;
    uint64_t rekey_after_messages, reject_after_messages;
};

struct keypair {
    struct session_keys keys;
    struct peer *peer;
    struct keypair *next_in_bucket;
    uint64_t send_counter;
    struct replay_window window;
};

struct held_packet {
    struct held_packet *next;
    size_t size;
    uint8_t data[];
};

struct peer {
    unsigned id;
    unsigned prefixes; /* how many allowed-IPs entries point here */
    struct target target;
    bool steered; /* Python chooses its path, so it does not roam, and its probes are passed up */
    unsigned queued_probes;
    struct keypair *current, *previous, *next;
    struct held_packet *first_held, *last_held;
    unsigned held;

    unsigned events;
    bool listed; /* on the list that starts at first_with_events */
    struct peer *next_with_events;
    bool watched; /* raise PEER_ACTIVE at the next packet */
    bool use_watched; /* raise PEER_IN_USE at the next IP packet */
    double may_ask_at, last_used;

    uint64_t received_bytes, sent_bytes;
    struct bucket inward, outward;
    double last_sent, last_received;
    double owed_since;     /* first data received since we last sent, or NEVER */
    double awaiting_since; /* first data sent since we last received, or NEVER */
};

struct handshake_message {
    struct path path;
    size_t size;
    uint8_t data[MAX_MESSAGE];
};

struct probe {
    unsigned peer_id; /* MAX_PEERS once the peer is gone */
    struct path path;
    uint8_t data[PROBE_SIZE];
};

/* What Python takes in one call; few enough that it stays responsive in a flood. */
struct event_batch {
    int notices[NOTICE_COUNT];
    struct {
        unsigned id, events;
    } peers[EVENT_BATCH];
    struct handshake_message handshakes[EVENT_BATCH];
    struct probe probes[EVENT_BATCH];
    unsigned peer_count, handshake_count, probe_count, backlog;
};

/* Consecutive TCP segments, still in the receive buffers, that await one write. */
struct flow {
    struct iovec packets[FLOW_SEGMENTS];
    unsigned count;
    size_t headers, size;
};

/* Datagrams for one target, all of `segment_size` but perhaps the last. A run holds whole ones. */
struct train {
    struct target *target;
    size_t size, segment_size, run_count;
    struct iovec runs[TRAIN_RUNS];
};

struct engine {
    pthread_mutex_t lock, turnstile;
    int poller, wake_loop, wake_python; /* ours */
    int tun, udp4, udp6;                /* lent by Python; -1 when absent */
    bool offload, stopping, python_woken;
    unsigned hearing;
    size_t mtu;
    double peer_rate; /* bytes a second, each way; 0 for no limit */
    double now, coalesce_from;
    struct aead *sealer, *opener;
    EVP_MAC_CTX *mac1;
    uint8_t mac1_key[KEY_SIZE];
    uint64_t counters[COUNTER_COUNT];
    _Atomic unsigned long turns; /* read without the lock, which a stuck loop would hold */

    struct prefix *allowed4, *allowed6;
    struct peer *peers[MAX_PEERS];
    struct keypair *by_index[INDEX_BUCKETS];
    size_t held_bytes;
    struct lane *lanes[LANE_BUCKETS];
    unsigned lane_count, batch_count;

    int notices[NOTICE_COUNT]; /* an errno each, or 0 */
    struct peer *first_with_events, *last_with_events;
    struct handshake_message handshakes[HANDSHAKE_QUEUE];
    unsigned first_handshake, handshake_count;
    struct probe probes[PROBE_QUEUE];
    unsigned first_probe, probe_count;
    uint64_t source_salt;
    struct source {
        uint32_t queued, peers;
    } sources[SOURCE_BUCKETS];

    /* The loop's own, which it reads without the lock. */
    struct tally {
        double at;
        uint64_t datagrams, bytes;
    } since_gathering;
    bool drained; /* the last read emptied its socket */

    struct flow flows[FLOWS];
    unsigned next_flow;
    struct train trains[SEND_BATCH];
    unsigned train_count;
    size_t send_used;
    uint8_t send_buffer[SEND_BUFFER];
    uint8_t tun_buffer[MAX_PACKET + IP6_HEADER + 1];
    uint8_t receive_buffers[RECEIVE_BATCH][MAX_PACKET + 1];
};

static inline struct prefix **allowed_root(struct engine *engine, size_t address_size)
{
    return address_size == 4 ? &engine->allowed4 : &engine->allowed6;
}

static inline bool is_over_rate(struct engine *engine, struct bucket *bucket, size_t size)
{
    if (!(engine->peer_rate > 0) || bucket_take_bytes(bucket, engine->peer_rate, engine->now, size))
        return false;
    engine->counters[COUNT_SEAT_OVER_RATE]++;
    return true;
}

/* loop.c */
struct engine *engine_new(bool offload);
void engine_free(struct engine *engine);
void engine_lock(struct engine *engine);
void engine_unlock(struct engine *engine);
bool engine_attach(struct engine *engine, int *slot, int descriptor);
void engine_step(struct engine *engine, double now);
void engine_run(struct engine *engine);

/* peers.c */
bool peer_add(struct engine *engine, unsigned id);
void peer_remove(struct engine *engine, struct peer *peer);
void peer_set_path(struct engine *engine, struct peer *peer, const struct path *path);
void peer_note_sent(struct engine *engine, struct peer *peer, size_t size, bool is_data);
void peer_note_received(struct engine *engine, struct peer *peer, size_t size, bool is_data);
void peer_hold(struct engine *engine, struct peer *peer, const uint8_t *packet, size_t size);
struct held_packet *peer_take_held(struct engine *engine, struct peer *peer);
void peer_drop_held(struct engine *engine, struct peer *peer);

/* keypairs.c */
struct keypair *keypair_find(struct engine *engine, uint32_t index);
bool keypair_install(struct engine *engine, struct peer *peer, const struct session_keys *keys, bool initiator);
void keypair_confirm(struct engine *engine, struct peer *peer);
void keypair_drop_all(struct engine *engine, struct peer *peer);

/* events.c */
void events_wake_python(struct engine *engine);
void events_notify(struct engine *engine, enum notice notice, int error);
void events_raise(struct engine *engine, struct peer *peer, enum peer_event event);
void events_ask_for_handshake(struct engine *engine, struct peer *peer);
void events_forget_peer(struct engine *engine, struct peer *peer);
void events_queue_probe(struct engine *engine, struct peer *peer, const struct path *from, const uint8_t *data);
void events_take(struct engine *engine, struct event_batch *batch);

/* handshakes.c */
EVP_MAC_CTX *handshakes_new_mac(void);
bool handshakes_has_mac1(struct engine *engine, const uint8_t *data, size_t size);
void handshakes_note_move(struct engine *engine, const struct path *from, const struct path *to);
void handshakes_queue(struct engine *engine, const struct path *from, const uint8_t *data, size_t size);
void handshakes_take(struct engine *engine, struct event_batch *batch);

/* outbound.c */
void outbound_read_tun(struct engine *engine);
void outbound_keepalive(struct engine *engine, struct peer *peer);
void outbound_probe(struct engine *engine, struct peer *peer, struct path path, const uint8_t *probe);
void outbound_first_message(struct engine *engine, struct peer *peer);
void outbound_release_held(struct engine *engine, struct peer *peer);

/* inbound.c */
void inbound_message(struct engine *engine, const struct path *from, uint8_t *data, size_t size);
void inbound_datagram(struct engine *engine, const struct path *from, uint8_t *data, size_t size);

/* lanes.c */
struct lane *lane_find(struct engine *engine, const uint8_t *key, enum lane_kind kind);
struct lane *lane_open(struct engine *engine, const uint8_t *key, enum lane_kind kind);
void lane_close(struct engine *engine, const uint8_t *key);
uint8_t *path_reserve(struct engine *engine, const struct path *path, size_t size);
void path_commit(struct engine *engine, struct target *target, size_t size);
void path_send_one(struct engine *engine, struct path *path, const uint8_t *data, size_t size);

/* pipes.c */
bool pipe_put(struct engine *engine, struct pipe *pipe, const uint8_t *message, size_t size);
struct batch *pipe_take(struct engine *engine, struct pipe *pipe);
void pipe_receive(struct engine *engine, const struct path *from, const uint8_t *batch, size_t size);

/* bridges.c */
void bridge_forward(struct engine *engine, struct lane *lane, const struct path *from, const uint8_t *data, size_t size);

/* coalesce.c */
void coalesce_add(struct engine *engine, uint8_t *packet, size_t size);
void coalesce_flush(struct engine *engine);

/* udp_send.c */
uint8_t *udp_reserve(struct engine *engine, size_t size);
void udp_commit(struct engine *engine, struct target *target, size_t size);
void udp_flush(struct engine *engine);
void udp_send_one(struct engine *engine, struct path *path, const uint8_t *data, size_t size);

/* udp_receive.c */
void udp_receive(struct engine *engine, int socket);
