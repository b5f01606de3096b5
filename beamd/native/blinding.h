/* OpenSSL's arithmetic for blind tokens. Nothing in p256.c or rsa.c touches Python. */
#pragma once

#include <openssl/bn.h>
#include <openssl/evp.h>
#include <stdbool.h>
#include <stdint.h>

enum { SCALAR = 32, COMPRESSED = 33, EXPANDED = 65, FIELD_SEED = 48 };

/* Each works on one item of a batch, between BN_CTX_start and BN_CTX_end. False: bad input, or no memory. */
typedef bool operation(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out);

bool p256_prepare(void);
operation p256_expand, p256_map_to_curve, p256_multiply, p256_multiply_base, p256_difference, p256_respond, p256_invert;

/* Numbers are big-endian and `size` bytes long, which is the modulus's length. */
bool rsa_sign(EVP_PKEY *key, const uint8_t *messages, size_t size, size_t count, uint8_t *signatures);
bool rsa_blind(const uint8_t *modulus, unsigned long exponent, const uint8_t *message, const uint8_t *factor,
               size_t size, uint8_t *blinded);
bool rsa_unblind(const uint8_t *modulus, const uint8_t *signature, const uint8_t *factor, size_t size, uint8_t *out);

/* A number from the scratch space. A secret one takes OpenSSL's constant-time paths. */
static inline BIGNUM *number(BN_CTX *scratch, const uint8_t *bytes, size_t size, bool secret)
{
    BIGNUM *made = BN_CTX_get(scratch);
    if (made && secret)
        BN_set_flags(made, BN_FLG_CONSTTIME);
    return made && BN_bin2bn(bytes, (int)size, made) ? made : NULL;
}
