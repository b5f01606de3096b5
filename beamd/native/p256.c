/* Points and scalars of P-256. A secret scalar meets only OpenSSL's constant-time routines. */
#include <openssl/ec.h>
#include <openssl/obj_mac.h>
#include <string.h>

#include "blinding.h"

/* Made once, and only read afterwards. */
static struct {
    EC_GROUP *group;
    const BIGNUM *order;
    BIGNUM *p, *a, *b, *root_power, *order_less_two, *z, *root_of_minus_z; /* the last two and a, b in Montgomery form */
    BN_MONT_CTX *field, *scalars;
} curve;

bool p256_prepare(void)
{
    if (curve.group)
        return true;
    BN_CTX *scratch = BN_CTX_new();
    EC_GROUP *group = EC_GROUP_new_by_curve_name(NID_X9_62_prime256v1);
    BIGNUM **numbers[] = {&curve.p, &curve.a, &curve.b, &curve.root_power, &curve.order_less_two, &curve.z,
                          &curve.root_of_minus_z};
    bool ok = scratch && group && (curve.field = BN_MONT_CTX_new()) && (curve.scalars = BN_MONT_CTX_new());
    for (size_t at = 0; at < sizeof numbers / sizeof *numbers; at++)
        ok = ok && (*numbers[at] = BN_new());
    ok = ok && EC_GROUP_get_curve(group, curve.p, curve.a, curve.b, scratch) &&
         (curve.order = EC_GROUP_get0_order(group)) && BN_MONT_CTX_set(curve.field, curve.p, scratch) &&
         BN_MONT_CTX_set(curve.scalars, curve.order, scratch) && BN_rshift(curve.root_power, curve.p, 2) &&
         BN_copy(curve.order_less_two, curve.order) && BN_sub_word(curve.order_less_two, 2) &&
         BN_set_word(curve.z, 10) && BN_mod_sqrt(curve.root_of_minus_z, curve.z, curve.p, scratch) &&
         BN_sub(curve.z, curve.p, curve.z);
    BIGNUM *constants[] = {curve.a, curve.b, curve.z, curve.root_of_minus_z};
    for (size_t at = 0; at < sizeof constants / sizeof *constants; at++)
        ok = ok && BN_to_montgomery(constants[at], constants[at], curve.field, scratch);
    BN_CTX_free(scratch);
    if (ok)
        curve.group = group;
    return ok;
}

/* OpenSSL refuses a point that is not on the curve. The identity has no encoding of these sizes. */
static EC_POINT *read_point(BN_CTX *scratch, const uint8_t *bytes, size_t size)
{
    EC_POINT *point = EC_POINT_new(curve.group);
    if (point && EC_POINT_oct2point(curve.group, point, bytes, size, scratch))
        return point;
    EC_POINT_free(point);
    return NULL;
}

/* Also frees the point. */
static bool write_point(BN_CTX *scratch, EC_POINT *point, bool ok, uint8_t *out, size_t size)
{
    point_conversion_form_t form = size == COMPRESSED ? POINT_CONVERSION_COMPRESSED : POINT_CONVERSION_UNCOMPRESSED;
    ok = ok && point && EC_POINT_point2oct(curve.group, point, form, out, size, scratch) == size;
    EC_POINT_clear_free(point);
    return ok;
}

/* A bad point gives zeros, so that it does not fail the rest of its batch. */
bool p256_expand(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out)
{
    if (!write_point(scratch, read_point(scratch, in[0], COMPRESSED), true, out, EXPANDED))
        memset(out, 0, EXPANDED);
    return true;
}

#define MULTIPLY(result, one, other) BN_mod_mul_montgomery(result, one, other, curve.field, scratch)
#define ADD(result, one, other) BN_mod_add_quick(result, one, other, curve.p)

/* RFC 9380's simplified SWU map, with one exponentiation. It takes no key, and is not constant-time.
 * The point is (x / divisor, y), since the division costs as much as all the rest. */
static bool swu(BN_CTX *scratch, const uint8_t *seed, BIGNUM *x, BIGNUM *divisor, BIGNUM *y)
{
    BIGNUM *u = number(scratch, seed, FIELD_SEED, false), *zuu = BN_CTX_get(scratch), *top = BN_CTX_get(scratch),
           *bottom = BN_CTX_get(scratch), *t = BN_CTX_get(scratch), *one = BN_CTX_get(scratch);
    if (!u || !one || !BN_nnmod(u, u, curve.p, scratch))
        return false;
    int sign = BN_is_odd(u);
    /* With t = (Z u^2)^2 + Z u^2, the first candidate for x is B (t + 1) / (-A t), or B / (Z A) if t is 0. */
    bool ok = BN_to_montgomery(u, u, curve.field, scratch) && BN_to_montgomery(one, BN_value_one(), curve.field, scratch) &&
              MULTIPLY(zuu, u, u) && MULTIPLY(zuu, zuu, curve.z) && MULTIPLY(t, zuu, zuu) && ADD(t, t, zuu) &&
              ADD(x, t, one) && MULTIPLY(x, x, curve.b) &&
              (BN_is_zero(t) ? BN_copy(t, curve.z) != NULL : BN_sub(t, curve.p, t)) && MULTIPLY(divisor, t, curve.a);
    /* x^3 + A x + B, as top / bottom. */
    ok = ok && MULTIPLY(bottom, divisor, divisor) && MULTIPLY(t, bottom, curve.a) && MULTIPLY(top, x, x) &&
         ADD(top, top, t) && MULTIPLY(top, top, x) && MULTIPLY(bottom, bottom, divisor) && MULTIPLY(t, bottom, curve.b) &&
         ADD(top, top, t);
    /* y = top bottom (top bottom^3)^((p - 3) / 4) is a root of that, or else of its negative. */
    ok = ok && MULTIPLY(t, top, bottom) && MULTIPLY(y, bottom, bottom) && MULTIPLY(y, y, t) &&
         BN_from_montgomery(y, y, curve.field, scratch) &&
         BN_mod_exp_mont(y, y, curve.root_power, curve.p, scratch, curve.field) &&
         BN_to_montgomery(y, y, curve.field, scratch) && MULTIPLY(y, y, t) && MULTIPLY(t, y, y) && MULTIPLY(t, t, bottom);
    if (ok && BN_cmp(t, top))
        ok = MULTIPLY(x, x, zuu) && MULTIPLY(y, y, curve.root_of_minus_z) && MULTIPLY(y, y, zuu) && MULTIPLY(y, y, u);
    ok = ok && BN_from_montgomery(y, y, curve.field, scratch);
    return ok && (BN_is_odd(y) == sign || BN_sub(y, curve.p, y));
}

/* Two seeds of expand_message_xmd to their point. One inversion serves both. */
bool p256_map_to_curve(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out)
{
    BIGNUM *x[2], *divisor[2], *y[2], *inverse = BN_CTX_get(scratch), *power = BN_CTX_get(scratch);
    EC_POINT *points[2] = {EC_POINT_new(curve.group), EC_POINT_new(curve.group)};
    bool ok = points[0] && points[1];
    for (int half = 0; half < 2; half++) {
        x[half] = BN_CTX_get(scratch), divisor[half] = BN_CTX_get(scratch), y[half] = BN_CTX_get(scratch);
        ok = ok && y[half] && swu(scratch, in[0] + half * FIELD_SEED, x[half], divisor[half], y[half]);
    }
    ok = ok && MULTIPLY(inverse, divisor[0], divisor[1]) && BN_from_montgomery(inverse, inverse, curve.field, scratch) &&
         BN_copy(power, curve.p) && BN_sub_word(power, 2) &&
         BN_mod_exp_mont(inverse, inverse, power, curve.p, scratch, curve.field);
    /* `inverse` is not in Montgomery form, so multiplying by it takes x out of that form. */
    for (int half = 0; half < 2; half++)
        ok = ok && MULTIPLY(x[half], x[half], divisor[1 - half]) && MULTIPLY(x[half], x[half], inverse) &&
             EC_POINT_set_affine_coordinates(curve.group, points[half], x[half], y[half], scratch);
    ok = ok && EC_POINT_add(curve.group, points[0], points[0], points[1], scratch);
    EC_POINT_clear_free(points[1]);
    return write_point(scratch, points[0], ok, out, EXPANDED);
}

/* OpenSSL promises constant time for one product, and not for a sum of two. */
static EC_POINT *product(BN_CTX *scratch, const uint8_t *scalar, const uint8_t *expanded)
{
    BIGNUM *factor = number(scratch, scalar, SCALAR, true);
    EC_POINT *point = expanded ? read_point(scratch, expanded, EXPANDED) : NULL, *result = EC_POINT_new(curve.group);
    bool ok = factor && result && (point || !expanded) &&
              EC_POINT_mul(curve.group, result, point ? NULL : factor, point, point ? factor : NULL, scratch);
    EC_POINT_free(point);
    if (ok)
        return result;
    EC_POINT_free(result);
    return NULL;
}

bool p256_multiply(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out)
{
    return write_point(scratch, product(scratch, in[0], in[1]), true, out, COMPRESSED);
}

bool p256_multiply_base(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out)
{
    return write_point(scratch, product(scratch, in[0], NULL), true, out, COMPRESSED);
}

/* s P - c Q */
bool p256_difference(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out)
{
    EC_POINT *first = product(scratch, in[0], in[1]), *second = product(scratch, in[2], in[3]);
    bool ok = first && second && EC_POINT_invert(curve.group, second, scratch) &&
              EC_POINT_add(curve.group, first, first, second, scratch);
    EC_POINT_free(second);
    return write_point(scratch, first, ok, out, COMPRESSED);
}

/* t + c k, of scalars that are each below the order. */
bool p256_respond(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out)
{
    BIGNUM *t = number(scratch, in[0], SCALAR, true), *c = number(scratch, in[1], SCALAR, true),
           *k = number(scratch, in[2], SCALAR, true);
    return t && c && k && BN_to_montgomery(c, c, curve.scalars, scratch) &&
           BN_mod_mul_montgomery(c, c, k, curve.scalars, scratch) && BN_mod_add_quick(c, c, t, curve.order) &&
           BN_bn2binpad(c, out, SCALAR) == SCALAR;
}

bool p256_invert(BN_CTX *scratch, const uint8_t *const *in, uint8_t *out)
{
    BIGNUM *scalar = number(scratch, in[0], SCALAR, true);
    return scalar && BN_mod_exp_mont_consttime(scalar, scalar, curve.order_less_two, curve.order, scratch, curve.scalars) &&
           BN_bn2binpad(scalar, out, SCALAR) == SCALAR;
}
