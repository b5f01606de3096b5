/* Unaligned loads and stores, and the offsets of the IP and TCP fields that we touch. */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
    IP4_HEADER = 20, IP4_LENGTH = 2, IP4_ID = 4, IP4_FRAGMENT = 6, IP4_PROTOCOL = 9,
    IP4_CHECKSUM = 10, IP4_SOURCE = 12, IP4_DESTINATION = 16,
    IP6_HEADER = 40, IP6_LENGTH = 4, IP6_PROTOCOL = 6, IP6_SOURCE = 8, IP6_DESTINATION = 24,
    TCP_HEADER = 20, TCP_SEQUENCE = 4, TCP_ACKNOWLEDGED = 8, TCP_OFFSET = 12, TCP_FLAGS = 13,
    TCP_WINDOW = 14, TCP_CHECKSUM = 16, TCP_URGENT = 18,
    FLAG_FIN = 0x01, FLAG_PSH = 0x08, FLAG_ACK = 0x10, FLAG_CWR = 0x80,
    MAX_PACKET = 65535,
};

#define ACCESSORS(name, type, decode, encode)                     \
    static inline type load_##name(const uint8_t *at)             \
    {                                                             \
        type value;                                               \
        memcpy(&value, at, sizeof value);                         \
        return decode(value);                                     \
    }                                                             \
    static inline void store_##name(uint8_t *at, type value)      \
    {                                                             \
        value = encode(value);                                    \
        memcpy(at, &value, sizeof value);                         \
    }

ACCESSORS(be16, uint16_t, be16toh, htobe16)
ACCESSORS(be32, uint32_t, be32toh, htobe32)
ACCESSORS(be64, uint64_t, be64toh, htobe64)
ACCESSORS(le32, uint32_t, le32toh, htole32)
ACCESSORS(le64, uint64_t, le64toh, htole64)

static inline bool is_ip4(const uint8_t *packet) { return packet[0] >> 4 == 4; }
static inline size_t ip4_header_size(const uint8_t *packet) { return (packet[0] & 15u) * 4u; }
static inline size_t tcp_header_size(const uint8_t *tcp) { return (size_t)(tcp[TCP_OFFSET] >> 4) * 4; }
static inline size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

/* 4 or 16 if `packet` holds a whole fixed IP header, else 0. */
static inline size_t ip_address_size(const uint8_t *packet, size_t size)
{
    if (size >= IP4_HEADER && is_ip4(packet))
        return 4;
    return size >= IP6_HEADER && packet[0] >> 4 == 6 ? 16 : 0;
}
