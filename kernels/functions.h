// Elementary functions on a Real, without branches or library calls, and the operations of users' expressions.
// Those carry NumPy's names and treat NaN as NumPy does.
#pragma once
#include "lanes.h"

namespace fk {

constexpr int MANTISSA = SINGLE ? 23 : 52;
constexpr int EXPONENT_BIAS = SINGLE ? 127 : 1023;
constexpr Unsigned SIGN_BIT = Unsigned(1) << (8 * sizeof(Scalar) - 1);
constexpr Unsigned ONE_BITS = Unsigned(EXPONENT_BIAS) << MANTISSA;
constexpr Scalar PI = 3.14159265358979323846, LOG_2 = 0.69314718055994530942;
// Adding this rounds a number to an integer, which then stands in the lowest bits of the sum.
constexpr Scalar ROUNDER = SINGLE ? 0x1.8p23 : 0x1.8p52;

INLINE Bits bits_of(Real x) { return reinterpret<Bits>(x); }
INLINE Real from_bits(Bits bits) { return reinterpret<Real>(bits); }
INLINE Real infinity() { return from_bits(Bits() + (Unsigned(2 * EXPONENT_BIAS + 1) << MANTISSA)); }
INLINE Real not_a_number() { return from_bits(~Bits()); }
INLINE Real indicator(Mask mask) { return mask ? splat(1) : splat(0); }
INLINE Real abs(Real x) { return from_bits(bits_of(x) & ~SIGN_BIT); }
INLINE Real times_sign_of(Real x, Real other) { return from_bits(bits_of(x) ^ (bits_of(other) & SIGN_BIT)); }
// One instruction each. If either operand is NaN they give the second.
INLINE Real smaller(Real a, Real b) { return a < b ? a : b; }
INLINE Real larger(Real a, Real b) { return a > b ? a : b; }

// Within 6%, by halving or thirding the exponent. Good enough to choose a step.
INLINE Real rough_square_root(Real x) { return from_bits((bits_of(x) >> 1) + ONE_BITS / 2); }
INLINE Real rough_cube_root(Real x) {
    constexpr int SPARE = 8 * sizeof(Scalar) - 32;
    Word third, unused;
    multiply_wide(Word(bits_of(x) >> SPARE), 0x55555556u, third, unused);
    return from_bits((Bits(third) << SPARE) + ONE_BITS / 3 * 2);
}

// The sum of (SIGN x)^k / (FIRST + STRIDE k)! over k < TERMS.
template <int TERMS, int FIRST, int STRIDE, int SIGN = 1>
INLINE Real factorial_series(Real x) {
    double coefficient = TERMS % 2 == 0 ? SIGN : 1;
    UNROLL for (int n = 2; n <= FIRST + STRIDE * (TERMS - 1); ++n) coefficient /= n;
    Real sum = splat(coefficient);
    UNROLL for (int k = TERMS - 1; k > 0; --k) {
        UNROLL for (int n = 0; n < STRIDE; ++n) coefficient *= FIRST + STRIDE * k - n;
        sum = sum * x + Scalar(coefficient *= SIGN);
    }
    return sum;
}

// For |x| <= pi / 4.
INLINE Real small_sine(Real x) { return x * factorial_series<SINGLE ? 5 : 8, 1, 2, -1>(x * x); }
INLINE Real small_cosine(Real x) { return factorial_series<SINGLE ? 5 : 9, 0, 2, -1>(x * x); }
// For |x| <= log(2) / 2.
INLINE Real small_expm1(Real x) { return x * factorial_series<SINGLE ? 7 : 13, 1, 1>(x); }

// The power of two that is within a factor of root 2 from a positive x, and its exponent less `scale`.
struct Octave {
    Real power, exponent;
};
INLINE Octave octave_of(Real x, int scale) {
    Bits shifted = bits_of(x) + (ONE_BITS - bits_of(splat(0.70710678118654752440)));
    return {from_bits(shifted & bits_of(infinity())),
            small_to_real(Word(shifted >> MANTISSA)) - Scalar(EXPONENT_BIAS + scale)};
}

// log(x / p) = 2 atanh((x - p) / (x + p))
INLINE Real log(Real x) {
    constexpr int TERMS = SINGLE ? 4 : 10;
    Octave near = octave_of(x, 0);
    Real mantissa = from_bits(bits_of(x) - bits_of(near.power) + ONE_BITS);  // x / p, so that no sum leaves the range
    Real s = (mantissa - 1) / (mantissa + 1), sum = splat(2.0 / (2 * TERMS - 1));
    UNROLL for (int k = TERMS - 2; k >= 0; --k) sum = sum * (s * s) + Scalar(2.0 / (2 * k + 1));
    Real special = x == 0 ? -infinity() : x < 0 ? not_a_number() : x;
    return (x > 0) & (x < infinity()) ? near.exponent * LOG_2 + s * sum : special;
}

INLINE Real two_to_the(Real integer) { return from_bits((bits_of(integer + ROUNDER) << MANTISSA) + ONE_BITS); }
INLINE Real nearest_integer(Real x) { return (x + ROUNDER) - ROUNDER; }

INLINE Real exp(Real x) {
    constexpr Scalar LIMIT = SINGLE ? 110 : 760, LOG_2_HEAD = SINGLE ? 0.693359375 : 6.93147180369123816490e-01;
    constexpr Scalar LOG_2_TAIL = SINGLE ? -2.12194440e-4 : 1.90821492927058770002e-10;
    x = smaller(splat(LIMIT), larger(splat(-LIMIT), x));
    Real k = nearest_integer(x * (1 / LOG_2)), half = nearest_integer(k * Scalar(0.5));
    return (1 + small_expm1(x - k * LOG_2_HEAD - k * LOG_2_TAIL)) * two_to_the(half) * two_to_the(k - half);
}

// sin(x + quarter_turns pi / 2)
INLINE Real turned_sine(Real x, unsigned quarter_turns) {
    // pi / 2 in three parts, the first two so short that their products with k are exact.
    constexpr Scalar HEAD = SINGLE ? 1.5703125 : 1.57079632673412561417;
    constexpr Scalar BODY = SINGLE ? 4.837512969970703125e-4 : 6.07710050630396597660e-11;
    constexpr Scalar TAIL = SINGLE ? 7.54978995489188216e-8 : 2.02226624879595063154e-21;
    Real k = nearest_integer(x * (2 / PI)), rest = x - k * HEAD - k * BODY - k * TAIL;
    Bits quadrant = bits_of(k + ROUNDER) + quarter_turns;
    Real value = (quadrant & 1) != 0 ? small_cosine(rest) : small_sine(rest);
    return (quadrant & 2) != 0 ? -value : value;
}

INLINE Real sin(Real x) { return turned_sine(x, 0); }
INLINE Real cos(Real x) { return turned_sine(x, 1); }
INLINE Real sqrt(Real x) { return square_root(x); }

INLINE Real tanh(Real x) {
    Real twice = -2 * abs(x), e = twice > -LOG_2 / 2 ? small_expm1(twice) : exp(twice) - 1;
    return times_sign_of(-e / (e + 2), x);
}

INLINE Real power(Real base, Real exponent) {
    Real size = (exponent == 0) | (abs(base) == 1) ? splat(1) : exp(exponent * log(abs(base)));
    Real half = exponent * Scalar(0.5);
    Real of_negative = nearest_integer(half) == half ? size : -size;
    return base < 0 ? (nearest_integer(exponent) == exponent ? of_negative : not_a_number()) : size;
}

template <int N>
INLINE Real integer_power(Real x) {
    if constexpr (N < 0) return 1 / integer_power<-N>(x);
    else if constexpr (N == 0) return splat(1);
    else if constexpr (N == 1) return x;
    else if constexpr (N % 2 == 1) return x * integer_power<N - 1>(x);
    else return integer_power<N / 2>(x * x);
}

INLINE Real copysign(Real x, Real other) { return times_sign_of(abs(x), other); }
INLINE Real sign(Real x) { return x > 0 ? splat(1) : x < 0 ? splat(-1) : x; }
INLINE Real minimum(Real a, Real b) { return a != a ? a : smaller(a, b); }
INLINE Real maximum(Real a, Real b) { return a != a ? a : larger(a, b); }
// A table has three numbers for each axis (its low end, its points per unit and their count), and then its values.
// Bit n of SLOPES takes the derivative along axis n. gpufk/problem/expressions/table.py is the NumPy reference.
template <int SLOPES>
INLINE Real lookup(const Scalar* values, Real index) {
    return gather(values, Word(bits_of(index + ROUNDER)) & 0x3fffffu);
}
template <int SLOPES, class... Others>
INLINE Real lookup(const Scalar* table, Real index, Real x, Others... others) {
    Real place = (x - table[0]) * table[1], inside = smaller(larger(place, splat(0)), splat(table[2] - 1));
    Real cell = smaller(larger(nearest_integer(inside - Scalar(0.5)), splat(0)), splat(table[2] - 2));
    index = index * table[2] + cell;
    Real low = lookup<SLOPES / 2>(table + 3, index, others...);
    Real rise = lookup<SLOPES / 2>(table + 3, index + 1, others...) - low;
    return SLOPES % 2 ? indicator(inside == place) * rise * table[1] : low + (inside - cell) * rise;
}

}  // namespace fk
