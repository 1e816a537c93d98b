// A whole register of floats, and of 32-bit words, whatever the Scalar. Each operation here rounds as IEEE 754 says, so
// that every machine gets the same bits. Beside doubles such a register has twice the lanes, and holds two Reals.
#pragma once
#include "lanes.h"

#ifdef __CUDACC__

using Floats = float;
using Words = unsigned;
constexpr bool HOLDS_TWO = false;

INLINE Floats fused(Floats a, Floats b, Floats c) { return fmaf(a, b, c); }
// This is how sqrtf rounds a normal number, without its branch for the others.
INLINE Floats root_of(Floats x) {
    const float inverse = rsqrtf(fmaxf(x, 1e-30f)), guess = x * inverse;
    return fmaf(fmaf(-guess, guess, x), 0.5f * inverse, guess);
}
INLINE Floats from_unsigned(Words words) { return float(words); }
INLINE Floats from_signed(Words words) { return float(int(words)); }
INLINE Floats by_top_bit(Words words, Floats set, Floats clear) { return int(words) < 0 ? set : clear; }
INLINE Words packed(Word first, Word) { return first; }
INLINE Real unpacked(Floats numbers, int) { return numbers; }

#else

typedef unsigned Words __attribute__((vector_size(VECTOR_BYTES)));
typedef int Integers32 __attribute__((vector_size(VECTOR_BYTES)));
constexpr bool HOLDS_TWO = !SINGLE;
constexpr int FLOATS = VECTOR_BYTES / 4;

INLINE Floats fused(Floats a, Floats b, Floats c) {
#if defined(X86) && defined(__FMA__) && VECTOR_BYTES > 16
    return X86(fmadd_ps)(a, b, c);
#elif defined(__aarch64__)
    return (Floats)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b);
#else
    for (int n = 0; n < FLOATS; ++n) c[n] = float(double(a[n]) * b[n] + c[n]);  // the product is exact
    return c;
#endif
}

INLINE Floats root_of(Floats x) {
#ifdef X86
    return X86(sqrt_ps)(x);
#else
    for (int n = 0; n < FLOATS; ++n) x[n] = __builtin_sqrtf(x[n]);
    return x;
#endif
}

INLINE Floats from_signed(Words words) { return __builtin_convertvector((Integers32)words, Floats); }

INLINE Floats from_unsigned(Words words) {
    if (VECTOR_BYTES == 64) return __builtin_convertvector(words, Floats);
    return fused(from_signed(words >> 16), 65536.f - Floats(), from_signed(words & 0xffffu));
}

INLINE Floats by_top_bit(Words words, Floats set, Floats clear) {
#if VECTOR_BYTES == 32  // GCC would compare first
    return _mm256_blendv_ps(clear, set, (Floats)words);
#else
    return (Integers32)words < 0 ? set : clear;
#endif
}

// The words of one Word, or of two side by side.
INLINE Words packed(Word first, Word second) {
    if (SINGLE) return (Words)first;
#if VECTOR_BYTES == 64
    const Words even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    return (Words)_mm512_permutex2var_epi32((__m512i)first, (__m512i)even, (__m512i)second);
#elif VECTOR_BYTES == 32
    return (Words)_mm256_permute4x64_pd((Doubles)_mm256_shuffle_ps((Floats)first, (Floats)second, 0x88), 0xd8);
#else
    return Words{unsigned(first[0]), unsigned(first[1]), unsigned(second[0]), unsigned(second[1])};
#endif
}

// The numbers in the lanes of the first of those, or of the second.
INLINE Real unpacked(Floats numbers, int which) {
    if (SINGLE) return (Real)numbers;
#if VECTOR_BYTES == 64
    return (Real)_mm512_cvtps_pd(which ? _mm512_extractf32x8_ps(numbers, 1) : _mm512_castps512_ps256(numbers));
#elif VECTOR_BYTES == 32
    return (Real)_mm256_cvtps_pd(which ? _mm256_extractf128_ps(numbers, 1) : _mm256_castps256_ps128(numbers));
#else
    return (Real)Doubles{numbers[2 * which], numbers[2 * which + 1]};
#endif
}

#endif
