/* The engine's life cycle, its lock, and the loop that waits for packets. */
#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#include "engine.h"

enum { WATCHED = 4, GATHER_NANOSECONDS = 100000, BUSY_DATAGRAMS = 8, BUSY_BYTES = 64 << 10 };
#define BUSY_SECONDS 0.0004

struct engine *engine_new(bool offload)
{
    struct engine *engine = calloc(1, sizeof *engine);
    if (!engine)
        return NULL;
    pthread_mutex_init(&engine->lock, NULL);
    pthread_mutex_init(&engine->turnstile, NULL);
    engine->offload = offload;
    engine->hearing = HEAR_WIREGUARD;
    engine->coalesce_from = LONG_AGO;
    engine->tun = engine->udp4 = engine->udp6 = -1;
    engine->poller = epoll_create1(EPOLL_CLOEXEC);
    engine->wake_loop = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    engine->wake_python = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    struct epoll_event watch = {.events = EPOLLIN, .data.fd = engine->wake_loop};
    if (engine->wake_python >= 0 && epoll_ctl(engine->poller, EPOLL_CTL_ADD, engine->wake_loop, &watch) == 0 &&
        getrandom(&engine->source_salt, sizeof engine->source_salt, 0) > 0) {
        if ((engine->sealer = aead_new(true)) && (engine->opener = aead_new(false)) && (engine->mac1 = handshakes_new_mac()))
            return engine;
        errno = ENOTSUP;
    }
    int error = errno;
    engine_free(engine);
    errno = error;
    return NULL;
}

void engine_free(struct engine *engine)
{
    while (engine->first_with_events) /* in list order, each is found at once */
        peer_remove(engine, engine->first_with_events);
    for (unsigned id = 0; id < MAX_PEERS; id++)
        if (engine->peers[id])
            peer_remove(engine, engine->peers[id]);
    for (unsigned bucket = 0; bucket < LANE_BUCKETS; bucket++)
        while (engine->lanes[bucket])
            lane_close(engine, engine->lanes[bucket]->key);
    allowed_ips_free(engine->allowed4);
    allowed_ips_free(engine->allowed6);
    if (engine->sealer)
        engine->sealer->free(engine->sealer);
    if (engine->opener)
        engine->opener->free(engine->opener);
    EVP_MAC_CTX_free(engine->mac1);
    close(engine->poller);
    close(engine->wake_loop);
    close(engine->wake_python);
    free(engine);
}

/* A busy loop would retake a bare mutex before a waiter could wake. A waiter holds the
 * turnstile, so it is always next. */
void engine_lock(struct engine *engine)
{
    pthread_mutex_lock(&engine->turnstile);
    pthread_mutex_lock(&engine->lock);
    pthread_mutex_unlock(&engine->turnstile);
}

void engine_unlock(struct engine *engine) { pthread_mutex_unlock(&engine->lock); }

/* Puts `descriptor`, or -1, in one of the engine's three slots. */
bool engine_attach(struct engine *engine, int *slot, int descriptor)
{
    struct epoll_event watch = {.events = EPOLLIN, .data.fd = descriptor};
    if (descriptor >= 0 && epoll_ctl(engine->poller, EPOLL_CTL_ADD, descriptor, &watch) < 0)
        return false;
    if (*slot >= 0)
        epoll_ctl(engine->poller, EPOLL_CTL_DEL, *slot, NULL);
    *slot = descriptor;
    return true;
}

/* Returns whether to go on. A descriptor may have been detached since it was found ready. */
static bool serve(struct engine *engine, const struct epoll_event *ready, int count, double now)
{
    engine_lock(engine);
    engine->now = now;
    for (int i = 0; i < count; i++) {
        int descriptor = ready[i].data.fd;
        eventfd_t ignored;
        if (descriptor == engine->tun)
            outbound_read_tun(engine);
        else if (descriptor == engine->udp4 || descriptor == engine->udp6)
            udp_receive(engine, descriptor);
        else if (descriptor == engine->wake_loop)
            eventfd_read(descriptor, &ignored);
    }
    udp_flush(engine);
    engine->turns++;
    bool going = !engine->stopping;
    engine_unlock(engine);
    return going;
}

/* One turn, without waiting, at a time that the caller gives. */
void engine_step(struct engine *engine, double now)
{
    struct epoll_event ready[WATCHED];
    serve(engine, ready, epoll_wait(engine->poller, ready, WATCHED, 0), now);
}

/* Waking and sending cost a relay far more than a datagram does. So when single datagrams come thick
 * and fast, it lets them gather for a moment, as a network card does, and sends them as trains. */
static void gather(struct engine *engine, double now)
{
    uint64_t datagrams = engine->counters[COUNT_RELAY_FORWARDED], bytes = engine->counters[COUNT_RELAY_FORWARDED_BYTES];
    struct tally *since = &engine->since_gathering;
    bool is_recent = now - since->at < BUSY_SECONDS;
    if (is_recent && datagrams - since->datagrams < BUSY_DATAGRAMS)
        return;
    if (is_recent && engine->drained && bytes - since->bytes < BUSY_BYTES)
        nanosleep(&(struct timespec){.tv_nsec = GATHER_NANOSECONDS}, NULL);
    *since = (struct tally){now, datagrams, bytes};
}

void engine_run(struct engine *engine)
{
    struct epoll_event ready[WATCHED];
    struct timespec time;
    int count;
    double now = 0;
    do {
        gather(engine, now);
        count = epoll_wait(engine->poller, ready, WATCHED, -1);
        clock_gettime(CLOCK_BOOTTIME, &time); /* keys must age while a laptop sleeps */
        now = (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
    } while (serve(engine, ready, count, now));
}
