#include "checksum.h"

#include <netinet/in.h>

/* The compiler vectorises the first loop; the clones let it use the widest registers present. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) /* clang 14 cannot link to them */
__attribute__((target_clones("avx512f", "avx2", "default")))
#endif
uint64_t checksum_add(uint64_t sum, const uint8_t *data, size_t size)
{
    size_t words = size / 8;
    uint64_t low = 0, high = 0;
    for (size_t i = 0; i < words; i++) {
        uint64_t word;
        memcpy(&word, data + i * 8, 8);
        low += word & 0xffffffff;
        high += word >> 32;
    }
    sum += low + high;
    size_t at = words * 8;
    for (; at + 2 <= size; at += 2)
        sum += htobe16(load_be16(data + at));
    return at < size ? sum + htobe16((uint16_t)(data[at] << 8)) : sum;
}

uint16_t checksum_fold(uint64_t sum)
{
    sum = (sum & 0xffffffff) + (sum >> 32);
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    return (uint16_t)((sum & 0xffff) + (sum >> 16));
}

uint64_t checksum_pseudo_header(const uint8_t *packet, size_t tcp_size)
{
    uint64_t sum = (uint64_t)htobe16(IPPROTO_TCP) + htobe16((uint16_t)tcp_size);
    return is_ip4(packet) ? checksum_add(sum, packet + IP4_SOURCE, 8)
                          : checksum_add(sum, packet + IP6_SOURCE, 32);
}

void ip_set_size(uint8_t *packet, size_t size)
{
    if (!is_ip4(packet)) {
        store_be16(packet + IP6_LENGTH, (uint16_t)(size - IP6_HEADER));
        return;
    }
    store_be16(packet + IP4_LENGTH, (uint16_t)size);
    checksum_store(packet + IP4_CHECKSUM, 0);
    uint64_t sum = checksum_add(0, packet, ip4_header_size(packet));
    checksum_store(packet + IP4_CHECKSUM, (uint16_t)~checksum_fold(sum));
}
