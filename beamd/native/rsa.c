/* The three RSA operations of RFC 9474 that take a secret. */
#include <openssl/crypto.h>
#include <openssl/rsa.h>

#include "blinding.h"

/* A signature with a fault in it gives the key away, so each is checked against its message. */
bool rsa_sign(EVP_PKEY *key, const uint8_t *messages, size_t size, size_t count, uint8_t *signatures)
{
    EVP_PKEY_CTX *signer = EVP_PKEY_CTX_new(key, NULL), *checker = EVP_PKEY_CTX_new(key, NULL);
    uint8_t *recovered = OPENSSL_malloc(size);
    bool ok = signer && checker && recovered && EVP_PKEY_sign_init(signer) > 0 &&
              EVP_PKEY_CTX_set_rsa_padding(signer, RSA_NO_PADDING) > 0 && EVP_PKEY_verify_recover_init(checker) > 0 &&
              EVP_PKEY_CTX_set_rsa_padding(checker, RSA_NO_PADDING) > 0;
    for (size_t at = 0; ok && at < count * size; at += size) {
        size_t signed_size = size, recovered_size = size;
        ok = EVP_PKEY_sign(signer, signatures + at, &signed_size, messages + at, size) > 0 && signed_size == size &&
             EVP_PKEY_verify_recover(checker, recovered, &recovered_size, signatures + at, size) > 0 &&
             recovered_size == size && !CRYPTO_memcmp(recovered, messages + at, size);
    }
    if (!ok)
        OPENSSL_cleanse(signatures, count * size);
    OPENSSL_free(recovered);
    EVP_PKEY_CTX_free(signer);
    EVP_PKEY_CTX_free(checker);
    return ok;
}

/* value * factor^exponent, or with no exponent value / factor. Both must be prime to the modulus: a message
 * that is not would show through its blinding. */
static bool scale(const uint8_t *modulus, unsigned long exponent, const uint8_t *value, const uint8_t *factor, size_t size,
                  uint8_t *out)
{
    BN_CTX *scratch = BN_CTX_new();
    if (!scratch)
        return false;
    BN_CTX_start(scratch);
    BIGNUM *n = number(scratch, modulus, size, false), *m = number(scratch, value, size, true),
           *r = number(scratch, factor, size, true), *e = BN_CTX_get(scratch), *result = number(scratch, factor, 0, true);
    bool ok = n && m && r && result && BN_cmp(r, n) < 0 && BN_cmp(m, n) < 0;
    if (exponent)
        ok = ok && BN_set_word(e, exponent) && BN_mod_exp_mont_consttime(r, r, e, n, scratch, NULL) &&
             BN_mod_mul(result, m, r, n, scratch) && BN_mod_inverse(e, result, n, scratch);
    else
        ok = ok && BN_mod_inverse(result, r, n, scratch) && BN_mod_mul(result, m, result, n, scratch);
    ok = ok && BN_bn2binpad(result, out, (int)size) > 0;
    BN_CTX_end(scratch);
    BN_CTX_free(scratch);
    return ok;
}

bool rsa_blind(const uint8_t *modulus, unsigned long exponent, const uint8_t *message, const uint8_t *factor,
               size_t size, uint8_t *blinded)
{
    return exponent && scale(modulus, exponent, message, factor, size, blinded);
}

bool rsa_unblind(const uint8_t *modulus, const uint8_t *signature, const uint8_t *factor, size_t size, uint8_t *out)
{
    return scale(modulus, 0, signature, factor, size, out);
}
