/* The AEAD from Intel's Multi-Buffer Crypto library, which at a packet's size takes half of OpenSSL's
 * time. It is optional, so it is loaded at run time. Only its AVX-512 code is used: the rest gains
 * little, and in Debian 12's release has reads out of bounds. */
#include "aead.h"

#if __has_include(<intel-ipsec-mb.h>) && !defined(OPENSSL_ONLY)
#include <dlfcn.h>
#include <intel-ipsec-mb.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <stdlib.h>

struct intel {
    struct aead aead;
    bool sealing;
    IMB_MGR *manager;
    typeof(free_mb_mgr) *free_manager;
};

static bool run(struct aead *aead, const uint8_t *key, const uint8_t *nonce, uint8_t *out, const uint8_t *in, size_t size)
{
    struct intel *self = (struct intel *)aead;
    uint8_t expected[TAG_SIZE];
    IMB_JOB *job = IMB_GET_NEXT_JOB(self->manager);
    job->cipher_mode = IMB_CIPHER_CHACHA20_POLY1305;
    job->hash_alg = IMB_AUTH_CHACHA20_POLY1305;
    job->cipher_direction = self->sealing ? IMB_DIR_ENCRYPT : IMB_DIR_DECRYPT;
    job->chain_order = IMB_ORDER_HASH_CIPHER;
    job->enc_keys = job->dec_keys = key;
    job->key_len_in_bytes = KEY_SIZE;
    job->iv = nonce;
    job->iv_len_in_bytes = NONCE_SIZE;
    job->u.CHACHA20_POLY1305.aad = NULL;
    job->u.CHACHA20_POLY1305.aad_len_in_bytes = 0;
    job->src = in;
    job->dst = out;
    job->cipher_start_src_offset_in_bytes = job->hash_start_src_offset_in_bytes = 0;
    job->msg_len_to_cipher_in_bytes = job->msg_len_to_hash_in_bytes = size;
    job->auth_tag_output = self->sealing ? out + size : expected;
    job->auth_tag_output_len_in_bytes = TAG_SIZE;
    if (!(job = IMB_SUBMIT_JOB(self->manager))) /* it may hold a job back for others to join */
        job = IMB_FLUSH_JOB(self->manager);
    return job && job->status == IMB_STATUS_COMPLETED && (self->sealing || !CRYPTO_memcmp(expected, in + size, TAG_SIZE));
}

/* The library reads the key where it is. */
static void forget(struct aead *aead __attribute__((unused)), const uint8_t *key __attribute__((unused))) {}

static void destroy(struct aead *aead)
{
    struct intel *self = (struct intel *)aead;
    self->free_manager(self->manager);
    free(self);
}

#define FIND(function) (typeof(function) *)dlsym(library, #function)

struct aead *aead_new_intel(bool sealing)
{
    char name[32];
    snprintf(name, sizeof name, "libIPSec_MB.so.%d", IMB_VERSION_NUM >> 16);
    void *library = __builtin_cpu_supports("avx512vl") ? dlopen(name, RTLD_NOW | RTLD_LOCAL) : NULL;
    if (!library)
        return NULL;
    typeof(imb_get_version) *version = FIND(imb_get_version);
    typeof(alloc_mb_mgr) *allocate = FIND(alloc_mb_mgr);
    typeof(init_mb_mgr_auto) *prepare = FIND(init_mb_mgr_auto);
    struct intel made = {{"Intel Multi-Buffer Crypto", run, forget, destroy}, sealing, NULL, FIND(free_mb_mgr)}, *self;
    /* The manager's layout changes between minor versions, under one soname. */
    if (!(version && allocate && prepare && made.free_manager) || version() >> 8 != IMB_VERSION_NUM >> 8 ||
        !(made.manager = allocate(0)))
        return NULL;
    IMB_ARCH code = IMB_ARCH_NONE;
    prepare(made.manager, &code);
    if (code >= IMB_ARCH_AVX512 && !made.manager->imb_errno && (self = malloc(sizeof *self))) {
        *self = made;
        return &self->aead;
    }
    made.free_manager(made.manager);
    return NULL;
}
#else
struct aead *aead_new_intel(bool sealing __attribute__((unused))) { return NULL; }
#endif
