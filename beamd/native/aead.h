/* ChaCha20-Poly1305 with WireGuard's counter nonce: thin calls into a library. */
#pragma once

#include "bytes.h"

enum { KEY_SIZE = 32, TAG_SIZE = 16, NONCE_SIZE = 12 };

/* One per direction serves every peer. */
struct aead {
    const char *library;
    /* Turns `size` bytes at `in` into as many at `out`, which may be the same place. When sealing, it
     * writes the tag after those at `out`. When opening, it checks the one after those at `in`. */
    bool (*run)(struct aead *aead, const uint8_t *key, const uint8_t *nonce, uint8_t *out, const uint8_t *in, size_t size);
    /* Wipes any copy of `key`. Call before the key's memory is freed. */
    void (*forget)(struct aead *aead, const uint8_t *key);
    void (*free)(struct aead *aead);
};

/* NULL where that library cannot serve. */
struct aead *aead_new_intel(bool sealing);
struct aead *aead_new_openssl(bool sealing);

static inline struct aead *aead_new(bool sealing)
{
    struct aead *aead = aead_new_intel(sealing);
    return aead ? aead : aead_new_openssl(sealing);
}

/* Writes size + padding + TAG_SIZE bytes to `out`. */
static inline bool aead_seal(struct aead *aead, const uint8_t *key, uint64_t counter, uint8_t *out, const uint8_t *plain,
                             size_t size, size_t padding)
{
    uint8_t nonce[NONCE_SIZE] = {0};
    store_le64(nonce + 4, counter);
    if (padding) { /* a copy costs less than a second call */
        memset(out + size, 0, padding);
        plain = memcpy(out, plain, size);
    }
    return aead->run(aead, key, nonce, out, size ? plain : out, size + padding);
}

/* Decrypts `size` bytes in place; the tag follows them. */
static inline bool aead_open(struct aead *aead, const uint8_t *key, uint64_t counter, uint8_t *data, size_t size)
{
    uint8_t nonce[NONCE_SIZE] = {0};
    store_le64(nonce + 4, counter);
    return aead->run(aead, key, nonce, data, data, size);
}
