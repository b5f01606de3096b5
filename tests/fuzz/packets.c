/* Feeds the packet loop a script of packets from every side. Built for libFuzzer, or with -DUNGUIDED to run
 * seeded random scripts. It sends to loopback, so run it in a network namespace of its own. */
#include <assert.h>
#include <linux/virtio_net.h>
#include <netinet/udp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "../../beamd/native/checksum.h"
#include "../../beamd/native/engine.h"

enum { STEP = 4, ROOM = 4096 };
enum { RAW, SEALED, SOUND_TCP, FROM_TUN, TCP_FROM_TUN, RELAYED, PIPED, UPKEEP, KINDS };

static struct engine *engine;
static struct aead *sealer;
static int tun[2], doorbell;
static uint64_t counter;
static uint32_t sequence;
static struct session_keys keys = {1, 2, {1}, {2}, NEVER, NEVER, NEVER, UINT64_MAX, UINT64_MAX};
static const struct path near = {.host = {127, 0, 0, 1}, .port = 9, .address_size = 4},
                         far = {.host = {127, 0, 0, 2}, .port = 9, .address_size = 4};
static const uint8_t lane_keys[][LANE_KEY] = {{1, 1}, {2, 2}, {3, 3}, {4, 4}}, zeros[16];

static void prepare(void)
{
    assert((engine = engine_new(true)) && (sealer = aead_new(true)));
    assert(socketpair(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0, tun) == 0);
    assert(engine_attach(engine, &engine->tun, tun[0]));
    assert(engine_attach(engine, &engine->udp4, socket(AF_INET, SOCK_DGRAM, 0)));
    doorbell = eventfd(0, EFD_NONBLOCK);
}

/* Each script starts from the same state, so that a finding repeats. */
static void begin(void)
{
    assert(peer_add(engine, 0));
    assert(allowed_ips_insert(&engine->allowed4, zeros, 1, engine->peers[0]));
    assert(allowed_ips_insert(&engine->allowed6, zeros, 1, engine->peers[0]));
    assert(keypair_install(engine, engine->peers[0], &keys, true));
    peer_set_path(engine, engine->peers[0], &near);
    for (enum lane_kind kind = LANE_LEG; kind <= LANE_CHAIN; kind++) {
        struct lane *lane = lane_open(engine, lane_keys[kind], kind);
        if (kind == LANE_PIPE)
            lane->pipe.doorbell = doorbell;
        else if (kind != LANE_LEG)
            lane->bridge = (struct bridge){NEVER, 0, 1e6, 1e6, 128, .sides = {{.target = {near}}, {.target = {far}}}};
    }
    engine->mtu = 1420, engine->now = 0, engine->peer_rate = 0, engine->coalesce_from = LONG_AGO;
    counter = sequence = 0;
}

static void upkeep(void)
{
    static struct event_batch batch;
    static uint8_t written[MAX_PACKET];
    coalesce_flush(engine);
    udp_flush(engine);
    do
        events_take(engine, &batch);
    while (engine->python_woken);
    while (read(tun[1], written, sizeof written) >= 0)
        continue;
}

static void end(void)
{
    upkeep();
    allowed_ips_remove(&engine->allowed4, zeros, 1, engine->peers[0]);
    allowed_ips_remove(&engine->allowed6, zeros, 1, engine->peers[0]);
    peer_remove(engine, engine->peers[0]);
    for (enum lane_kind kind = LANE_LEG; kind <= LANE_CHAIN; kind++)
        lane_close(engine, lane_keys[kind]);
    assert(!engine->held_bytes && !engine->batch_count && !engine->lane_count);
}

/* The next segment of one flow, with `data` as its payload. Bit 0 of `choice` is IPv6; bits 1 and 2 let
 * `data` alter a byte of its headers. A fuzzer would not find the checksums by itself. */
static size_t make_tcp(uint8_t *packet, unsigned choice, const uint8_t *data, size_t size)
{
    size_t tcp_at = choice & 1 ? IP6_HEADER : IP4_HEADER, headers = tcp_at + TCP_HEADER;
    memset(packet, 0, headers);
    packet[0] = choice & 1 ? 0x60 : 0x45;
    packet[choice & 1 ? IP6_PROTOCOL : IP4_PROTOCOL] = IPPROTO_TCP;
    packet[IP4_FRAGMENT] |= choice & 1 ? 0 : 0x40;
    store_be32(packet + tcp_at + TCP_SEQUENCE, sequence);
    packet[tcp_at + TCP_OFFSET] = 0x50, packet[tcp_at + TCP_FLAGS] = FLAG_ACK;
    memcpy(packet + headers, data, size);
    if ((choice & 6) == 6 && size >= 2)
        packet[1 + data[0] % (headers - 1)] = data[1];
    ip_set_size(packet, headers + size);
    uint64_t sum = checksum_add(checksum_pseudo_header(packet, TCP_HEADER + size), packet + tcp_at, TCP_HEADER + size);
    checksum_store(packet + tcp_at + TCP_CHECKSUM, (uint16_t)~checksum_fold(sum));
    sequence += (uint32_t)size;
    return headers + size;
}

static size_t seal(uint8_t *message, unsigned choice, const uint8_t *plain, size_t size)
{
    counter += choice >> 5 == 7 ? 0 : choice >> 5 == 6 ? 8000 : 1;
    store_le32(message, DATA_TYPE);
    store_le32(message + DATA_INDEX, keys.local_index);
    store_le64(message + DATA_COUNTER, counter);
    assert(aead_seal(sealer, keys.receive_key, counter, message + DATA_HEADER, plain, size, 0));
    return size + DATA_OVERHEAD;
}

/* Returns what must outlive the next flush. A datagram gets memory of its exact size, so that ASan sees
 * a read past it. */
static uint8_t *step(unsigned kind, unsigned choice, const uint8_t *data, size_t size)
{
    static uint8_t plain[2 * ROOM], made[2 * ROOM];
    struct path from = choice & 8 ? far : near;
    struct virtio_net_hdr offload = {0};
    engine->hearing = HEAR_WIREGUARD | HEAR_PROBES | HEAR_RELAY;
    switch (kind) {
    case RAW:
        engine->hearing = choice >> 3;
        memcpy(made, data, size);
        if (choice & 1 && size >= LANE_KEY)
            memcpy(made, lane_keys[LANE_CHAIN], LANE_KEY);
        break;
    case SEALED:
        size = seal(made, choice, data, size);
        break;
    case SOUND_TCP:
        size = seal(made, choice, plain, make_tcp(plain, choice, data, size));
        break;
    case TCP_FROM_TUN:
        offload = (struct virtio_net_hdr){VIRTIO_NET_HDR_F_NEEDS_CSUM, choice & 1 ? VIRTIO_NET_HDR_GSO_TCPV6 : VIRTIO_NET_HDR_GSO_TCPV4,
                                          0, (uint16_t)(choice >> 3) * 8, choice & 1 ? IP6_HEADER : IP4_HEADER, TCP_CHECKSUM};
        size = sizeof offload + make_tcp(made + sizeof offload, choice, data, size);
        data = memcpy(made, &offload, sizeof offload);
        __attribute__((fallthrough));
    case FROM_TUN:
        if (write(tun[1], data, size) >= 0)
            outbound_read_tun(engine);
        return NULL;
    case RELAYED:
        store_be32(made, RELAY_MAGIC << 16 | FORWARD_TYPE << 8);
        memcpy(made + RELAY_SESSION, lane_keys[choice & 1 ? LANE_BRIDGE : LANE_LEG], LANE_KEY);
        memcpy(made + RELAY_HEADER, data, size);
        size = choice & 2 ? FORWARD_HEADER + seal(made + FORWARD_HEADER, choice, data, size) : RELAY_HEADER + size;
        break;
    case PIPED:
        memcpy(from.lane, lane_keys[LANE_PIPE], LANE_KEY);
        store_be16(made, (uint16_t)seal(made + 2, choice, data, size));
        pipe_receive(engine, &from, choice & 1 ? made : data, choice & 1 ? 2 + size + DATA_OVERHEAD : size);
        return NULL;
    default:
        upkeep();
        engine->now += choice & 1, engine->mtu = choice & 2 ? 1420 : size, engine->peer_rate = choice & 4 ? 1000 : 0;
        engine->peers[0]->steered = choice & 8;
        if (choice & 16) {
            keypair_drop_all(engine, engine->peers[0]);
            if (choice & 32)
                keypair_install(engine, engine->peers[0], &keys, choice & 64);
            outbound_first_message(engine, engine->peers[0]);
        }
        return NULL;
    }
    uint8_t *datagram = memcpy(malloc(size), made, size);
    inbound_datagram(engine, &from, datagram, size);
    return datagram;
}

/* Each step is a kind, a choice, a length of 12 bits, and that much data. */
int LLVMFuzzerTestOneInput(const uint8_t *script, size_t left)
{
    uint8_t *kept[256];
    unsigned steps = 0;
    if (!engine)
        prepare();
    begin();
    for (size_t size; left >= STEP && steps < 256; script += STEP + size, left -= STEP + size) {
        size = smaller(load_be16(script + 2) % ROOM, left - STEP);
        kept[steps++] = step(script[0] % KINDS, script[1], script + STEP, size);
    }
    end();
    while (steps)
        free(kept[--steps]);
    return 0;
}

#ifdef UNGUIDED
int main(int count, char **arguments)
{
#define AS_NAME(symbol, name) name,
    static const char *const names[] = {COUNTERS(AS_NAME)};
    static const uint16_t sizes[] = {0, 1, 16, 16, 19, 20, 40, 60, 64, 92, 148, 148, 1400};
    static uint8_t script[2 * ROOM];
    for (int runs = count > 1 ? atoi(arguments[1]) : 1; runs; runs--) {
        size_t used = 0;
        while (used < ROOM) {
            uint16_t size = sizes[(size_t)rand() % (sizeof sizes / sizeof *sizes)];
            for (size_t at = 0; at < STEP + smaller(size, 64); at++)
                script[used + at] = (uint8_t)(at < 2 || rand() % 4 == 0 ? rand() : rand() % 5);
            store_be16(script + used + 2, size);
            used += STEP + (size_t)size;
        }
        LLVMFuzzerTestOneInput(script, used);
    }
    for (int counter_at = 0; counter_at < COUNTER_COUNT; counter_at++)
        printf("%s %llu\n", names[counter_at], (unsigned long long)engine->counters[counter_at]);
}
#endif
