/* Reads a batch of datagrams, splitting those that the kernel joined (UDP GRO). */
#include <netinet/udp.h>

#include "engine.h"

struct envelope {
    union {
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } sender;
    _Alignas(struct cmsghdr) uint8_t control[CMSG_SPACE(sizeof(struct in6_pktinfo)) + CMSG_SPACE(sizeof(int))];
    struct iovec buffer;
};

/* Fills in `path`, and returns the size of each joined datagram, or 0 for a single one. */
static size_t read_envelope(struct msghdr *header, const struct envelope *envelope, struct path *path)
{
    *path = (struct path){.address_size = envelope->sender.v4.sin_family == AF_INET ? 4 : 16};
    if (path->address_size == 4) {
        memcpy(path->host, &envelope->sender.v4.sin_addr, 4);
        path->port = ntohs(envelope->sender.v4.sin_port);
    } else {
        memcpy(path->host, &envelope->sender.v6.sin6_addr, 16);
        path->port = ntohs(envelope->sender.v6.sin6_port);
        path->scope = envelope->sender.v6.sin6_scope_id;
    }
    int segment_size = 0;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(header); item; item = CMSG_NXTHDR(header, item)) {
        if (item->cmsg_level == IPPROTO_IP && item->cmsg_type == IP_PKTINFO)
            memcpy(path->source, CMSG_DATA(item) + offsetof(struct in_pktinfo, ipi_spec_dst), 4);
        else if (item->cmsg_level == IPPROTO_IPV6 && item->cmsg_type == IPV6_PKTINFO)
            memcpy(path->source, CMSG_DATA(item) + offsetof(struct in6_pktinfo, ipi6_addr), 16);
        else if (item->cmsg_level == IPPROTO_UDP && item->cmsg_type == UDP_GRO)
            memcpy(&segment_size, CMSG_DATA(item), sizeof segment_size);
    }
    return segment_size > 0 ? (size_t)segment_size : 0;
}

/* Returns whether more may be waiting. */
static bool receive_batch(struct engine *engine, int socket)
{
    struct mmsghdr messages[RECEIVE_BATCH];
    struct envelope envelopes[RECEIVE_BATCH];
    for (unsigned i = 0; i < RECEIVE_BATCH; i++) {
        envelopes[i].buffer = (struct iovec){engine->receive_buffers[i], sizeof engine->receive_buffers[i]};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &envelopes[i].sender,
            .msg_namelen = sizeof envelopes[i].sender,
            .msg_iov = &envelopes[i].buffer,
            .msg_iovlen = 1,
            .msg_control = envelopes[i].control,
            .msg_controllen = sizeof envelopes[i].control,
        };
    }
    int count = recvmmsg(socket, messages, RECEIVE_BATCH, MSG_DONTWAIT, NULL);
    for (int i = 0; i < count; i++) {
        struct path from;
        size_t size = messages[i].msg_len, step = read_envelope(&messages[i].msg_hdr, &envelopes[i], &from);
        if (!step)
            step = size;
        for (size_t at = 0; at < size; at += step)
            inbound_datagram(engine, &from, engine->receive_buffers[i] + at, smaller(step, size - at));
    }
    coalesce_flush(engine);
    return count == RECEIVE_BATCH;
}

/* A relay has no TUN device to starve, and the more that it reads before sending, the longer its trains. */
void udp_receive(struct engine *engine, int socket)
{
    unsigned batches = engine->hearing == HEAR_RELAY || engine->hearing == HEAR_FRAMES ? SEND_BATCH / RECEIVE_BATCH : 1;
    do
        engine->drained = !receive_batch(engine, socket);
    while (!engine->drained && --batches);
}
