/* `LANES` doubles at a time, in the vector types of GCC and Clang, with functions good to a few ulp. */
#ifndef GLM_VECTORS_H
#define GLM_VECTORS_H

#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#ifndef LANES
#define LANES 4
#endif

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8)));

#define AT(pointer) (*(vec *)(pointer))
#define ALL(value) ((double)(value) - (vec){0})
#define PICK(test, yes, no) ((vec)(((mask)(test) & (mask)(yes)) | (~(mask)(test) & (mask)(no))))
#define ZERO ALL(0)
#define ONE ALL(1)
#define INFINITE ALL(__builtin_inf())
#define UNDEFINED ALL(__builtin_nan(""))

#define TINY 1e-300         /* as in tolerances.py */
#define LEAST_EXPONENT -690.0 /* about its logarithm */
#define PI 3.141592653589793
#define LN2_HIGH 0x1.62e42feep-1 /* its last 21 bits are zero, so whole multiples are exact */
#define LN2_LOW 0x1.a39ef35793c76p-33

/* A vector that is used several times. Left alone, GCC loads it again for each use. */
INLINE vec held_at(const double *pointer) {
    vec value = AT(pointer);
#if LANES == 8
    __asm__("" : "+v"(value));
#endif
    return value;
}

/* A NaN in `value` is kept. */
INLINE vec at_least(vec value, double floor) { return PICK(value < floor, ALL(floor), value); }
INLINE vec at_most(vec value, double ceiling) { return PICK(value > ceiling, ALL(ceiling), value); }
INLINE vec vec_abs(vec value) { return (vec)((bits)value & 0x7fffffffffffffffULL); }

INLINE double lane_sum(vec value) {
#if LANES == 8
    typedef double half __attribute__((vector_size(32)));
    half four = (half){value[0], value[1], value[2], value[3]} + (half){value[4], value[5], value[6], value[7]};
#else
    vec four = value;
#endif
    return (four[0] + four[2]) + (four[1] + four[3]);
}

/* Of arrays whose length is a whole number of vectors. */
INLINE double *multiply(const double *one, const double *other, ptrdiff_t length, double *product) {
    for (ptrdiff_t i = 0; i < length; i += LANES) AT(product + i) = AT(one + i) * AT(other + i);
    return product;
}

INLINE vec vec_sqrt(vec x) {
#if LANES == 8
    return _mm512_sqrt_pd(x);
#else
    for (int k = 0; k < LANES; k++) x[k] = __builtin_sqrt(x[k]);
    return x;
#endif
}

/* The sum of c[k] x^k, for a multiple of four terms, in groups that do not wait for each other. */
INLINE vec polynomial(vec x, const double *c, int count) {
    vec x2 = x * x, x4 = x2 * x2, sum = ZERO;
    for (int k = count - 4; k >= 0; k -= 4) {
        vec group = (c[k] + x * c[k + 1]) + x2 * (c[k + 2] + x * c[k + 3]);
        if (k < count - 4) group += x4 * sum;
        sum = group;
    }
    return sum;
}

/* exp(x) = scale (1 + growth), with a power of 2 for the scale, and Taylor's series for the rest. */
typedef struct { vec scale, growth; } exponential;

INLINE exponential split_exp(vec x) {
    static const double series[] = {
        1.0 / 2,     1.0 / 6,      1.0 / 24,      1.0 / 120,      1.0 / 720,       1.0 / 5040,
        1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1.0 / 6227020800};
    const double shifter = 0x1.8p52; /* adding it leaves a rounded integer in the lowest bits */
    vec held = at_most(at_least(x, LEAST_EXPONENT), 709.0);
    vec shifted = held * 0x1.71547652b82fep0 + shifter;
    vec k = shifted - shifter;
    vec r = (held - k * LN2_HIGH) - k * LN2_LOW;
    return (exponential){(vec)(((bits)shifted + 1023) << 52), r + r * r * polynomial(r, series, 12)};
}

/* At least about TINY, and infinite past 709. */
INLINE vec vec_exp(vec x) {
    exponential e = split_exp(x);
    return PICK(x > 709.0, INFINITE, e.scale * (1.0 + e.growth));
}

/* The same, but 0 in place of that floor. */
INLINE vec vec_exp_to_zero(vec x) { return PICK(x < LEAST_EXPONENT, ZERO, vec_exp(x)); }

INLINE vec vec_expm1(vec x) {
    exponential e = split_exp(x);
    return PICK(x > 709.0, INFINITE, e.scale * e.growth + (e.scale - 1.0));
}

/* log(x) = k ln(2) + 2 atanh((m - 1)/(m + 1)) with m within a factor sqrt(2) of 1.
   x must be positive and normal; infinity and NaN give NaN. */
INLINE vec vec_log(vec x) {
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    bits moved = (bits)x + (one - root_half);
    vec k = (vec)((moved >> 52) | 0x4330000000000000ULL) - (0x1p52 + 1023);
    vec f = (vec)((moved & 0x000fffffffffffffULL) + root_half) - 1.0;
    vec s = f / (2.0 + f);
    vec z = s * s, z2 = z * z, z4 = z2 * z2;
    vec low = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9));
    vec middle = (2.0 / 11 + z * (2.0 / 13)) + z2 * (2.0 / 15 + z * (2.0 / 17));
    vec tail = z * (low + z4 * (middle + z4 * (2.0 / 19 + z * (2.0 / 21))));
    return k * LN2_HIGH + ((f - s * (f - tail)) + k * LN2_LOW) + (x - x);
}

/* The same for 0, subnormal and negative numbers too. */
INLINE vec vec_any_log(vec x) {
    vec scaled = vec_log(PICK(x < TINY, x * 0x1p64, x)) - PICK(x < TINY, ALL(64 * (LN2_HIGH + LN2_LOW)), ZERO);
    return PICK(x > 0.0, scaled, PICK(x == 0.0, -INFINITE, UNDEFINED));
}

/* log(ratio), given also as `shift` = ratio - 1, which has the digits that a ratio near 1 lacks. */
INLINE vec vec_log_near_one(vec ratio, vec shift) {
    vec sum = 1.0 + shift, size = vec_abs(shift);
    return vec_log(PICK(size < 0.5, sum, at_least(ratio, TINY))) + PICK(size < 0.5, shift - (sum - 1.0), ZERO);
}

/* The normal upper tail over the density, for s >= 0. The polynomial interpolates (s + 5) times that
   ratio at the Chebyshev nodes of t = (s - 5)/(s + 5); in 50 digits its error is 5e-17. */
INLINE vec mills_ratio(vec s) {
    static const double fitted[] = {
        1.9280810471531575,      -1.66786659518896,       1.2415470615738775,      -0.7859110755465564,
        0.4136447157321585,      -0.17325473408686237,    0.05212550242204108,     -0.007503282824110726,
        -0.001999962068763271,   0.0013658591836822514,   -0.00014883252059344195, -0.00012473575030704642,
        4.1812674011026156e-05,  9.975019887056722e-06,   -6.940506858753588e-06,  -8.364769829555506e-07,
        1.0865133209531299e-06,  9.714014063729512e-08,   -1.6895078588786814e-07, -1.7716963082651302e-08,
        2.3233082810126316e-08,  3.314020668482012e-09,   -1.9658975117262993e-09, -3.5573872689803867e-10};
    vec inverse = 1.0 / (s + 5.0);
    return polynomial((s - 5.0) * inverse, fitted, 24) * inverse;
}

/* atan(1/s), for s >= 0, as a multiple of pi/4 plus atan(t) with |t| <= tan(pi/8). The polynomial
   interpolates atan(t)/t at the Chebyshev nodes of t^2; in 50 digits its error is 2e-18. */
INLINE vec arc_cotangent(vec s) {
    static const double fitted[] = {
        1.0,                 -0.3333333333333312,  0.19999999999940893, -0.14285714279250245,
        0.11111110744919658, -0.09090896809064027, 0.07692045330902225, -0.06662951813629191,
        0.05846878297330872, -0.05035102456601552, 0.03796525745386593, -0.017805397205419446};
    const double edge = 0.41421356237309503;
    vec t = PICK(s < edge, -s, PICK(s > 1 / edge, ONE, 1.0 - s)) / PICK(s < edge, ONE, PICK(s > 1 / edge, s, 1.0 + s));
    return PICK(s < edge, ALL(PI / 2), PICK(s > 1 / edge, ZERO, ALL(PI / 4))) + t * polynomial(t * t, fitted, 12);
}

#endif
