/* The AEAD from OpenSSL. It calls the provider's own functions, as the EVP calls around them look
 * parameters up by name for every packet, which adds a quarter to its time. */
#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <stdlib.h>
#include <strings.h>

#include "aead.h"

static const char NAME[] = "ChaCha20-Poly1305";

struct openssl {
    struct aead aead;
    bool sealing;
    EVP_CIPHER *cipher; /* keeps its provider loaded */
    void *context;
    const uint8_t *key; /* the context is rekeyed only when this changes */
    OSSL_FUNC_cipher_newctx_fn *make;
    OSSL_FUNC_cipher_freectx_fn *unmake;
    OSSL_FUNC_cipher_encrypt_init_fn *begin;
    OSSL_FUNC_cipher_update_fn *update;
    OSSL_FUNC_cipher_final_fn *finish;
    OSSL_FUNC_cipher_get_ctx_params_fn *get;
    OSSL_FUNC_cipher_set_ctx_params_fn *set;
};

static bool begin(struct openssl *self, const uint8_t *key, const uint8_t *nonce)
{
    bool is_new = key != self->key;
    bool ok = self->begin(self->context, is_new ? key : NULL, is_new ? KEY_SIZE : 0, nonce, NONCE_SIZE, NULL);
    self->key = ok ? key : NULL;
    return ok;
}

static bool run(struct aead *aead, const uint8_t *key, const uint8_t *nonce, uint8_t *out, const uint8_t *in, size_t size)
{
    struct openssl *self = (struct openssl *)aead;
    OSSL_PARAM tag[] = {
        OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, (self->sealing ? out : (uint8_t *)in) + size, TAG_SIZE),
        OSSL_PARAM_END,
    };
    size_t written;
    return begin(self, key, nonce) && (self->sealing || self->set(self->context, tag)) &&
           (!size || self->update(self->context, out, &written, size, in, size)) &&
           self->finish(self->context, out + size, &written, 0) && (!self->sealing || self->get(self->context, tag));
}

static void forget(struct aead *aead, const uint8_t *key)
{
    static const uint8_t zeros[KEY_SIZE];
    struct openssl *self = (struct openssl *)aead;
    if (self->key == key)
        begin(self, zeros, zeros);
}

static void destroy(struct aead *aead)
{
    struct openssl *self = (struct openssl *)aead;
    if (self->context)
        self->unmake(self->context);
    EVP_CIPHER_free(self->cipher);
    free(self);
}

static void take_function(struct openssl *self, const OSSL_DISPATCH *entry)
{
    int id = entry->function_id;
    if (id == OSSL_FUNC_CIPHER_NEWCTX)
        self->make = OSSL_FUNC_cipher_newctx(entry);
    else if (id == OSSL_FUNC_CIPHER_FREECTX)
        self->unmake = OSSL_FUNC_cipher_freectx(entry);
    else if (id == OSSL_FUNC_CIPHER_ENCRYPT_INIT && self->sealing)
        self->begin = OSSL_FUNC_cipher_encrypt_init(entry);
    else if (id == OSSL_FUNC_CIPHER_DECRYPT_INIT && !self->sealing)
        self->begin = OSSL_FUNC_cipher_decrypt_init(entry);
    else if (id == OSSL_FUNC_CIPHER_UPDATE)
        self->update = OSSL_FUNC_cipher_update(entry);
    else if (id == OSSL_FUNC_CIPHER_FINAL)
        self->finish = OSSL_FUNC_cipher_final(entry);
    else if (id == OSSL_FUNC_CIPHER_GET_CTX_PARAMS)
        self->get = OSSL_FUNC_cipher_get_ctx_params(entry);
    else if (id == OSSL_FUNC_CIPHER_SET_CTX_PARAMS)
        self->set = OSSL_FUNC_cipher_set_ctx_params(entry);
}

struct aead *aead_new_openssl(bool sealing)
{
    struct openssl *self = malloc(sizeof *self);
    if (!self)
        return NULL;
    *self = (struct openssl){{"OpenSSL", run, forget, destroy}, sealing, .cipher = EVP_CIPHER_fetch(NULL, NAME, NULL)};
    const OSSL_PROVIDER *provider = self->cipher ? EVP_CIPHER_get0_provider(self->cipher) : NULL;
    int uncached;
    const OSSL_ALGORITHM *all = provider ? OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &uncached) : NULL;
    for (const OSSL_ALGORITHM *each = all; each && each->algorithm_names; each++)
        if (strncasecmp(each->algorithm_names, NAME, sizeof NAME - 1) == 0)
            for (const OSSL_DISPATCH *entry = each->implementation; entry->function_id; entry++)
                take_function(self, entry);
    if (all)
        OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, all);
    if (self->make && self->unmake && self->begin && self->update && self->finish && self->get && self->set &&
        (self->context = self->make(OSSL_PROVIDER_get0_provider_ctx(provider))))
        return &self->aead;
    destroy(&self->aead);
    return NULL;
}
