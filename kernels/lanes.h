// Real is one number on a GPU and a SIMD register of them on a CPU, so that path code is written once.
// Mask is the outcome of a comparison, Bits an integer as wide as a Real, and Word holds 32 bits in each lane.
// The including file defines Scalar as float or double.
#pragma once
#include "launch.h"

constexpr bool SINGLE = sizeof(Scalar) == 4;
template <bool> struct Integers { using Unsigned = unsigned long long; };
template <> struct Integers<true> { using Unsigned = unsigned; };
using Unsigned = Integers<SINGLE>::Unsigned;

#ifdef __CUDACC__

constexpr int LANES = 1;
using Real = Scalar;
using Mask = bool;
using Bits = Unsigned;
using Word = unsigned;

template <class To, class From>
INLINE To reinterpret(From from) {
    To to;
    memcpy(&to, &from, sizeof(to));
    return to;
}

INLINE Real splat(Scalar value) { return value; }
INLINE Word splat_word(unsigned value) { return value; }
INLINE Word lane_numbers() { return 0; }
INLINE bool any(Mask mask) { return mask; }
INLINE bool any_in_warp(bool flag) { return __any_sync(0xffffffffu, flag); }
INLINE Word ranks_in(Mask mask, int& count) { return count = mask, 0; }
INLINE Word take_numbers(Mask mask, int* counter) { return mask ? advance(counter, 1) : 0; }
INLINE Real square_root(Real x) { return sqrt(x); }
INLINE Real to_real(Word word) { return Real(word); }
INLINE Real small_to_real(Word word) { return Real(word); }
INLINE Word low_word(Word word) { return word; }
INLINE void multiply_wide(Word a, unsigned b, Word& high, Word& low) { high = __umulhi(a, b), low = a * b; }
INLINE Real one_of(const Scalar* pair, Mask second) { return second ? pair[1] : pair[0]; }
INLINE Real gather(const Scalar* table, Word index) { return table[index]; }
template <class Number>
INLINE Number in_lane(Number number, int) { return number; }
INLINE void set_lane(Real& numbers, int, Scalar value) { numbers = value; }
template <class Visit>
INLINE void for_lanes_in(Mask mask, Visit visit) {
    if (mask) visit(0);
}

#else

#if defined(__AVX512DQ__)
#define VECTOR_BYTES 64
#define X86(operation) _mm512_##operation
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define X86(operation) _mm256_##operation
#else
#define VECTOR_BYTES 16
#if defined(__SSE2__)
#define X86(operation) _mm_##operation
#elif defined(__ARM_NEON)
#include <arm_neon.h>
#endif
#endif

constexpr int LANES = VECTOR_BYTES / sizeof(Scalar);
typedef Scalar Real __attribute__((vector_size(VECTOR_BYTES)));
typedef Unsigned Bits __attribute__((vector_size(VECTOR_BYTES)));
using Mask = decltype(Real() < Real());
using Word = Bits;

typedef long long Integer64s __attribute__((vector_size(VECTOR_BYTES)));
typedef unsigned long long Unsigned64s __attribute__((vector_size(VECTOR_BYTES)));
typedef float Floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double Doubles __attribute__((vector_size(VECTOR_BYTES)));

template <class To, class From>
INLINE To reinterpret(From from) { return (To)from; }

INLINE Real splat(Scalar value) { return value - Real(); }
INLINE Word splat_word(unsigned value) { return Word() + value; }

INLINE Word lane_numbers() {
    Word numbers = {};
    for (int lane = 0; lane < LANES; ++lane) numbers[lane] = lane;
    return numbers;
}

INLINE bool any(Mask mask) {
#if VECTOR_BYTES == 64
    return SINGLE ? _mm512_movepi32_mask((Integer64s)mask) : _mm512_movepi64_mask((Integer64s)mask);
#elif defined(X86)
    return X86(movemask_ps)((Floats)mask);
#else
    return ((Integer64s)mask)[0] | ((Integer64s)mask)[1];
#endif
}

INLINE bool any_in_warp(bool flag) { return flag; }

// For each lane, how many of the mask come before it. `count` is how many it has in all.
INLINE Word ranks_in(Mask mask, int& count) {
    Word ranks = {};
    count = 0;
    for (int lane = 0; lane < LANES; ++lane) ranks[lane] = count, count += mask[lane] != 0;
    return ranks;
}

// The next numbers of a counter that all threads share, one for each lane of the mask.
INLINE Word take_numbers(Mask mask, int* counter) {
    int count;
    Word ranks = ranks_in(mask, count);
    return ranks + unsigned(advance(counter, count));
}

INLINE Real square_root(Real x) {
#ifdef X86
    return SINGLE ? (Real)X86(sqrt_ps)((Floats)x) : (Real)X86(sqrt_pd)((Doubles)x);
#else
    for (int lane = 0; lane < LANES; ++lane) x[lane] = __builtin_sqrt(x[lane]);
    return x;
#endif
}

// In double precision a Word's lanes are 64 bits wide, and multiply_wide leaves junk in their upper halves.
INLINE Word low_word(Word word) { return word & 0xffffffffu; }

INLINE Real to_real(Word word) {
    if (SINGLE || VECTOR_BYTES == 64) return __builtin_convertvector(word, Real);
    Real two_to_52 = splat(0x1p52);  // older CPUs cannot convert 64-bit integers
    return (Real)(word | (Bits)two_to_52) - two_to_52;
}

// Below 2^31 a word may be taken as signed, which AVX2 converts in one instruction and not in five.
INLINE Real small_to_real(Word word) { return SINGLE ? __builtin_convertvector((Mask)word, Real) : to_real(word); }

INLINE Unsigned64s multiply_low_halves(Unsigned64s a, unsigned b) {
#ifdef X86
    return (Unsigned64s)X86(mul_epu32)((Integer64s)a, Integer64s() + b);
#elif defined(__ARM_NEON)
    return (Unsigned64s)vmull_n_u32(vmovn_u64((uint64x2_t)a), b);
#else
    return (a & 0xffffffffu) * b;
#endif
}

INLINE void multiply_wide(Word a, unsigned b, Word& high, Word& low) {
    Unsigned64s even = multiply_low_halves((Unsigned64s)a, b);
    if (!SINGLE) {
#if VECTOR_BYTES == 64
        high = (Word)_mm512_shuffle_epi32((__m512i)even, _MM_PERM_CDAB);  // a shift would queue behind the multiplier
#else
        high = (Word)(even >> 32);
#endif
        low = (Word)even;
        return;
    }
#if VECTOR_BYTES == 64
    __m512i odd = (__m512i)multiply_low_halves((Unsigned64s)a >> 32, b);
    high = (Word)_mm512_mask_shuffle_epi32(odd, 0x5555, (__m512i)even, _MM_PERM_CDAB);
    low = (Word)_mm512_mask_shuffle_epi32((__m512i)even, 0xaaaa, odd, _MM_PERM_CDAB);
#elif VECTOR_BYTES == 32
    __m256i odd = (__m256i)multiply_low_halves((Unsigned64s)a >> 32, b);
    high = (Word)_mm256_blend_epi32(_mm256_shuffle_epi32((__m256i)even, 0xf5), odd, 0xaa);
    low = a * b;
#else
    Unsigned64s odd = multiply_low_halves((Unsigned64s)a >> 32, b);
    high = (Word)(even >> 32 | (odd & 0xffffffff00000000ull));
    low = (Word)((even & 0xffffffffull) | odd << 32);
#endif
}

INLINE Real one_of(const Scalar* pair, Mask second) {
#if VECTOR_BYTES == 32  // a blend would take turns with the multiplications
    if (!SINGLE) return (Real)_mm256_permutevar_pd(_mm256_broadcast_pd((const __m128d*)pair), (__m256i)second);
    double both;
    __builtin_memcpy(&both, pair, sizeof(both));
    return (Real)_mm256_permutevar_ps((Floats)_mm256_set1_pd(both), (__m256i)second);
#else
    return second ? splat(pair[1]) : splat(pair[0]);
#endif
}

INLINE Real gather(const Scalar* table, Word index) {
    Real values = {};
    for (int lane = 0; lane < LANES; ++lane) values[lane] = table[index[lane]];
    return values;
}

INLINE Scalar in_lane(const Real& numbers, int lane) { return numbers[lane]; }
INLINE void set_lane(Real& numbers, int lane, Scalar value) { numbers[lane] = value; }
INLINE Unsigned in_lane(const Word& numbers, int lane) { return numbers[lane]; }

template <class Visit>
INLINE void for_lanes_in(Mask mask, Visit visit) {
#if VECTOR_BYTES == 64
    unsigned chosen = SINGLE ? _mm512_movepi32_mask((Integer64s)mask) : _mm512_movepi64_mask((Integer64s)mask);
#elif defined(X86)
    unsigned chosen = SINGLE ? X86(movemask_ps)((Floats)mask) : X86(movemask_pd)((Doubles)mask);
#else
    unsigned chosen = 0;
    for (int lane = 0; lane < LANES; ++lane) chosen |= unsigned(mask[lane] != 0) << lane;
#endif
    for (; chosen; chosen &= chosen - 1) visit(__builtin_ctz(chosen));
}

#endif

INLINE void scatter(Mask mask, double* table, Word index, Real value) {
    for_lanes_in(mask, [&](int lane) { table[in_lane(index, lane)] = in_lane(value, lane); });
}
