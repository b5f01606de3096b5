/* Sends datagrams in batches, a train of them per message where the kernel can split it (UDP GSO). */
#include <errno.h>
#include <netinet/udp.h>

#include "engine.h"

struct envelope {
    union {
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } receiver;
    _Alignas(struct cmsghdr) uint8_t control[CMSG_SPACE(sizeof(struct in6_pktinfo)) + CMSG_SPACE(sizeof(uint16_t))];
};

static int socket_for(const struct engine *engine, const struct path *path)
{
    return path->address_size == 4 ? engine->udp4 : path->address_size == 16 ? engine->udp6 : -1;
}

static void add_control(struct msghdr *header, int level, int type, const void *value, size_t size)
{
    struct cmsghdr *item = (void *)((uint8_t *)header->msg_control + header->msg_controllen);
    *item = (struct cmsghdr){.cmsg_len = CMSG_LEN(size), .cmsg_level = level, .cmsg_type = type};
    memcpy(CMSG_DATA(item), value, size);
    header->msg_controllen += CMSG_SPACE(size);
}

static struct msghdr address(struct envelope *envelope, const struct path *path, const struct iovec *runs, size_t count)
{
    memset(envelope, 0, sizeof *envelope);
    struct msghdr header = {
        .msg_name = &envelope->receiver,
        .msg_iov = (struct iovec *)runs,
        .msg_iovlen = count,
        .msg_control = envelope->control,
    };
    if (path->address_size == 4) {
        struct in_pktinfo source = {0};
        envelope->receiver.v4.sin_family = AF_INET;
        envelope->receiver.v4.sin_port = htons(path->port);
        memcpy(&envelope->receiver.v4.sin_addr, path->host, 4);
        memcpy(&source.ipi_spec_dst, path->source, 4);
        header.msg_namelen = sizeof envelope->receiver.v4;
        add_control(&header, IPPROTO_IP, IP_PKTINFO, &source, sizeof source);
    } else {
        struct in6_pktinfo source = {.ipi6_ifindex = path->scope};
        envelope->receiver.v6.sin6_family = AF_INET6;
        envelope->receiver.v6.sin6_port = htons(path->port);
        envelope->receiver.v6.sin6_scope_id = path->scope;
        memcpy(&envelope->receiver.v6.sin6_addr, path->host, 16);
        memcpy(&source.ipi6_addr, path->source, 16);
        header.msg_namelen = sizeof envelope->receiver.v6;
        add_control(&header, IPPROTO_IPV6, IPV6_PKTINFO, &source, sizeof source);
    }
    return header;
}

/* Returns 0 or an errno. */
static int try_send(struct engine *engine, const struct path *path, const uint8_t *data, size_t size)
{
    struct envelope envelope;
    struct iovec run = {(void *)data, size};
    struct msghdr header = address(&envelope, path, &run, 1);
    return sendmsg(socket_for(engine, path), &header, MSG_DONTWAIT) < 0 ? errno : 0;
}

/* If the address that the peer dialled is no longer ours, the path forgets it. */
void udp_send_one(struct engine *engine, struct path *path, const uint8_t *data, size_t size)
{
    int error = try_send(engine, path, data, size);
    if ((error == EINVAL || error == ENETUNREACH || error == EADDRNOTAVAIL) && path_has_source(path)) {
        struct path unpinned = *path;
        memset(unpinned.source, 0, sizeof unpinned.source);
        if (!(error = try_send(engine, &unpinned, data, size)))
            *path = unpinned;
    }
    if (error)
        engine->counters[COUNT_SEND_FAILED]++;
}

/* A driver without checksum offload refuses a train with EIO, and a path whose MTU is too small
 * with EMSGSIZE or EINVAL. Both belong to one path, so only that target goes without for a while. */
static void resend_plainly(struct engine *engine, const struct train *train, int error)
{
    struct target *target = train->target;
    bool had_source = path_has_source(&target->path);
    for (const struct iovec *run = train->runs; run < train->runs + train->run_count; run++)
        for (size_t at = 0; at < run->iov_len; at += train->segment_size)
            udp_send_one(engine, &target->path, (uint8_t *)run->iov_base + at, smaller(train->segment_size, run->iov_len - at));
    if (train->size > train->segment_size && had_source == path_has_source(&target->path) &&
        (error == EIO || error == EMSGSIZE || error == EINVAL)) {
        target->segment_from = engine->now + OFFLOAD_RETRY_SECONDS;
        events_notify(engine, NOTICE_UDP_OFFLOAD_REFUSED, error);
    }
}

void udp_flush(struct engine *engine)
{
    struct mmsghdr messages[SEND_BATCH];
    struct envelope envelopes[SEND_BATCH];
    const struct train *trains = engine->trains;
    unsigned count = engine->train_count;
    for (unsigned i = 0; i < count; i++) {
        messages[i].msg_hdr = address(&envelopes[i], &trains[i].target->path, trains[i].runs, trains[i].run_count);
        if (trains[i].size > trains[i].segment_size) {
            uint16_t segment_size = (uint16_t)trains[i].segment_size;
            add_control(&messages[i].msg_hdr, IPPROTO_UDP, UDP_SEGMENT, &segment_size, sizeof segment_size);
            engine->counters[COUNT_SEGMENTED_SENDS]++;
        }
    }
    for (unsigned first = 0; first < count;) {
        int socket = socket_for(engine, &trains[first].target->path);
        unsigned end = first + 1;
        while (end < count && socket_for(engine, &trains[end].target->path) == socket)
            end++;
        /* sendmmsg reports an error only for the first message; after a short count, the
         * next call finds out why. */
        int sent = sendmmsg(socket, messages + first, end - first, MSG_DONTWAIT);
        if (sent > 0)
            first += (unsigned)sent;
        else
            resend_plainly(engine, &trains[first++], errno);
    }
    engine->train_count = 0;
    engine->send_used = 0;
}

/* Room for one datagram, which udp_commit then queues. */
uint8_t *udp_reserve(struct engine *engine, size_t size)
{
    if (engine->train_count == SEND_BATCH || engine->send_used + size > SEND_BUFFER)
        udp_flush(engine);
    return engine->send_buffer + engine->send_used;
}

static bool may_extend(const struct engine *engine, const struct train *train, size_t size)
{
    return engine->offload && engine->now >= train->target->segment_from && train->run_count < TRAIN_RUNS &&
           size <= train->segment_size && train->size % train->segment_size == 0 &&
           train->size + size <= MAX_DATAGRAM && train->size < train->segment_size * GSO_SEGMENTS;
}

/* It joins the target's latest train, so that flows which take turns still travel in trains, and in order. */
void udp_commit(struct engine *engine, struct target *target, size_t size)
{
    uint8_t *data = engine->send_buffer + engine->send_used;
    unsigned after = engine->train_count;
    while (after && engine->trains[after - 1].target != target)
        after--;
    if (!after || !may_extend(engine, &engine->trains[after - 1], size)) {
        struct train *fresh = &engine->trains[engine->train_count];
        fresh->target = target;
        fresh->size = fresh->run_count = 0;
        fresh->segment_size = size;
        after = ++engine->train_count;
    }
    struct train *train = &engine->trains[after - 1];
    struct iovec *end = train->runs + train->run_count;
    if (train->run_count && (uint8_t *)end[-1].iov_base + end[-1].iov_len == data)
        end[-1].iov_len += size;
    else
        train->runs[train->run_count++] = (struct iovec){data, size};
    train->size += size;
    engine->send_used += size;
}
