/* Sends datagrams through a relay, one at a time and with no offload, and counts those that arrive. */
#include <endian.h>
#include <poll.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>

enum { IN_FLIGHT = 64, MAX_FLOWS = 64, MAX_SIZE = 1500, PATIENCE_MS = 20 };

/* Each flow has a sender and a datagram; all end at the `receivers`. A datagram's number is written at
 * `number_at`, unless that is 0. Returns how many arrived of `total`. */
long pump(const int *senders, const int *receivers, int flows, uint8_t *datagrams, int size, int number_at, long total)
{
    struct pollfd watched[MAX_FLOWS];
    uint8_t sink[MAX_SIZE];
    long sent = 0, arrived = 0, in_flight = 0;
    for (int i = 0; i < flows; i++)
        watched[i] = (struct pollfd){.fd = receivers[i], .events = POLLIN};
    while (sent < total || in_flight > 0) {
        for (; sent < total && in_flight < IN_FLIGHT; sent++, in_flight++) {
            uint8_t *datagram = datagrams + sent % flows * size;
            uint64_t number = htobe64((uint64_t)(sent / flows));
            if (number_at)
                memcpy(datagram + number_at, &number, sizeof number);
            send(senders[sent % flows], datagram, (size_t)size, 0);
        }
        if (poll(watched, (nfds_t)flows, PATIENCE_MS) <= 0)
            in_flight = 0; /* lost */
        for (int i = 0; i < flows; i++)
            while (watched[i].revents && recv(receivers[i], sink, sizeof sink, MSG_DONTWAIT) > 0)
                arrived++, in_flight--;
    }
    return arrived;
}
