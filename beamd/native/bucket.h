/* Token buckets. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { SMALL_DATAGRAM = 192, BUCKET_RESERVE = 4096, LEAST_BURST = 128 << 10 };
#define BURST_SECONDS 0.1

struct bucket {
    double spent, spent_at;
};

static inline bool bucket_take(struct bucket *bucket, double rate, double burst, double now, double cost)
{
    double earned = now > bucket->spent_at ? rate * (now - bucket->spent_at) : 0;
    bucket->spent = bucket->spent > earned ? bucket->spent - earned : 0;
    bucket->spent_at = now;
    if (bucket->spent + cost > burst)
        return false;
    bucket->spent += cost;
    return true;
}

/* The last bytes are kept for small datagrams, so that a sender who is over the rate loses bulk, and
 * not the probes that show the path to be alive. */
static inline bool bucket_take_bytes(struct bucket *bucket, double rate, double now, size_t size)
{
    double burst = rate * BURST_SECONDS > LEAST_BURST ? rate * BURST_SECONDS : LEAST_BURST;
    return bucket_take(bucket, rate, burst - (size > SMALL_DATAGRAM ? BUCKET_RESERVE : 0), now, (double)size);
}
