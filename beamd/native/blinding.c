/* p256.c and rsa.c as a Python module. _blinding.pyi documents each function. None holds the GIL while it works. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <openssl/err.h>

#include "blinding.h"

enum { MAX_INPUTS = 4 };
static const char KEY_CAPSULE[] = "beamd.native._blinding.RsaKey";

static PyObject *refuse(PyObject *unfinished, const char *reason)
{
    Py_XDECREF(unfinished);
    PyErr_SetString(PyExc_ValueError, reason);
    return NULL;
}

/* Runs `work` without the GIL, with `out` as the bytes to fill. Other users of OpenSSL must not find our errors. */
#define COMPUTE(size, work, failure)                              \
    do {                                                          \
        PyObject *result = PyBytes_FromStringAndSize(NULL, size); \
        if (!result)                                              \
            return NULL;                                          \
        uint8_t *out = (uint8_t *)PyBytes_AsString(result);       \
        PyThreadState *state = PyEval_SaveThread();               \
        bool ok = work;                                           \
        ERR_clear_error();                                        \
        PyEval_RestoreThread(state);                              \
        return ok ? result : refuse(result, failure);             \
    } while (0)

static bool run_batch(operation *work, const uint8_t **in, const Py_ssize_t *sizes, Py_ssize_t count, uint8_t *out,
                      Py_ssize_t out_size)
{
    BN_CTX *scratch = BN_CTX_new(); /* freeing it wipes its numbers */
    bool ok = scratch;
    for (; ok && count; count--, out += out_size) {
        BN_CTX_start(scratch);
        ok = work(scratch, in, out);
        BN_CTX_end(scratch);
        for (int column = 0; column < MAX_INPUTS && sizes[column]; column++)
            in[column] += sizes[column];
    }
    BN_CTX_free(scratch);
    return ok;
}

/* Each argument is a column: as many items as the others, each of its size in `sizes`, joined. */
static PyObject *batch(PyObject *args, operation *work, Py_ssize_t out_size, const Py_ssize_t sizes[MAX_INPUTS])
{
    const uint8_t *in[MAX_INPUTS] = {0};
    Py_ssize_t lengths[MAX_INPUTS] = {0};
    if (!PyArg_ParseTuple(args, "y#|y#y#y#", in, lengths, in + 1, lengths + 1, in + 2, lengths + 2, in + 3, lengths + 3))
        return NULL;
    Py_ssize_t count = lengths[0] / sizes[0];
    for (int column = 0; column < MAX_INPUTS; column++)
        if (lengths[column] != count * sizes[column])
            return refuse(NULL, "the arguments do not hold the same whole number of items");
    COMPUTE(count * out_size, run_batch(work, in, sizes, count, out, out_size), "a point or a scalar is not valid");
}

#define FUNCTION(name) static PyObject *function_##name(PyObject *module __attribute__((unused)), PyObject *args)
#define BATCH(name, out_size, ...) \
    FUNCTION(name) { return batch(args, p256_##name, out_size, (const Py_ssize_t[MAX_INPUTS]){__VA_ARGS__}); }

BATCH(expand, EXPANDED, COMPRESSED)
BATCH(map_to_curve, EXPANDED, 2 * FIELD_SEED)
BATCH(multiply, COMPRESSED, SCALAR, EXPANDED)
BATCH(multiply_base, COMPRESSED, SCALAR)
BATCH(difference, COMPRESSED, SCALAR, EXPANDED, SCALAR, EXPANDED)
BATCH(respond, SCALAR, SCALAR, SCALAR, SCALAR)
BATCH(invert, SCALAR, SCALAR)

static void free_key(PyObject *capsule) { EVP_PKEY_free(PyCapsule_GetPointer(capsule, KEY_CAPSULE)); }

FUNCTION(rsa_key)
{
    const uint8_t *der;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &der, &size))
        return NULL;
    EVP_PKEY *key = d2i_PrivateKey(EVP_PKEY_RSA, NULL, &der, size);
    ERR_clear_error();
    if (!key)
        return refuse(NULL, "that is not an RSA private key in DER");
    PyObject *capsule = PyCapsule_New(key, KEY_CAPSULE, free_key);
    if (!capsule)
        EVP_PKEY_free(key);
    return capsule;
}

FUNCTION(rsa_sign)
{
    PyObject *capsule;
    EVP_PKEY *key;
    const uint8_t *messages;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "Oy#", &capsule, &messages, &length) || !(key = PyCapsule_GetPointer(capsule, KEY_CAPSULE)))
        return NULL;
    Py_ssize_t size = EVP_PKEY_get_size(key);
    if (size <= 0 || length % size)
        return refuse(NULL, "a message is not as long as the modulus");
    COMPUTE(length, rsa_sign(key, messages, (size_t)size, (size_t)(length / size), out),
            "a message is not below the modulus, or its signature did not check");
}

FUNCTION(rsa_blind)
{
    const uint8_t *modulus, *message, *factor;
    Py_ssize_t size, message_size, factor_size;
    unsigned long exponent;
    if (!PyArg_ParseTuple(args, "y#ky#y#", &modulus, &size, &exponent, &message, &message_size, &factor, &factor_size))
        return NULL;
    COMPUTE(size, message_size == size && factor_size == size && rsa_blind(modulus, exponent, message, factor, (size_t)size, out),
            "the message or the factor does not suit the modulus");
}

FUNCTION(rsa_unblind)
{
    const uint8_t *modulus, *signature, *factor;
    Py_ssize_t size, signature_size, factor_size;
    if (!PyArg_ParseTuple(args, "y#y#y#", &modulus, &size, &signature, &signature_size, &factor, &factor_size))
        return NULL;
    COMPUTE(size, signature_size == size && factor_size == size && rsa_unblind(modulus, signature, factor, (size_t)size, out),
            "the signature or the factor does not suit the modulus");
}

#define ENTRY(name) {#name, function_##name, METH_VARARGS, NULL}
static PyMethodDef functions[] = {
    ENTRY(expand), ENTRY(map_to_curve), ENTRY(multiply), ENTRY(multiply_base), ENTRY(difference), ENTRY(respond), ENTRY(invert),
    ENTRY(rsa_key), ENTRY(rsa_sign), ENTRY(rsa_blind), ENTRY(rsa_unblind),
    {NULL, NULL, 0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "beamd.native._blinding", .m_methods = functions};

PyMODINIT_FUNC PyInit__blinding(void) { return p256_prepare() ? PyModuleDef_Init(&definition) : PyErr_NoMemory(); }
