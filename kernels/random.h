// Normal numbers that depend on (seed, path, round, draw) alone, so that no order of work changes a path.
#pragma once
#include "floats.h"
#include "functions.h"

// The keys of Philox's ten rounds. A CPU reads them as whole registers, which it would else fill anew for each draw.
struct Key {
    Word words[10][2];

    INLINE Key(unsigned long long seed) {
        UNROLL for (int round = 0; round < 10; ++round) {
            words[round][0] = splat_word(unsigned(seed) + round * 0x9E3779B9u);
            words[round][1] = splat_word(unsigned(seed >> 32) + round * 0xBB67AE85u);
        }
    }
};

// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), on several counters at once to hide the multiplier's delay.
template <int COUNTERS>
INLINE void philox(Word (&words)[COUNTERS][4], const Key& key) {
    UNROLL for (int round = 0; round < 10; ++round) {
        UNROLL for (int n = 0; n < COUNTERS; ++n) {
            Word(&w)[4] = words[n];
            Word high0, low0, high2, low2;
            multiply_wide(w[0], 0xD2511F53u, high0, low0);
            multiply_wide(w[2], 0xCD9E8D57u, high2, low2);
            w[0] = high2 ^ w[1] ^ key.words[round][0], w[1] = low2;
            w[2] = high0 ^ w[3] ^ key.words[round][1], w[3] = low0;
        }
    }
}

INLINE Floats polynomial(Floats, float constant) { return constant - Floats(); }
template <class... Higher>
INLINE Floats polynomial(Floats x, float constant, Higher... higher) {
    return fused(polynomial(x, higher...), x, constant - Floats());
}

// Box and Muller's method, in floats: to see their error of 1e-7 would take 1e14 paths. The polynomials are
// interpolants at Chebyshev points. gpufk/montecarlo/numpy_random.py has the same operations.

// -2 log u, for u an odd multiple of 2^-32. So the radius reaches 6.66 standard deviations.
INLINE Floats squared_radius(Words words) {
    constexpr unsigned ROOT_OF_HALF = 0x3f3504f3u, MANTISSA = 0x7fffffu;
    const Words above = reinterpret<Words>(from_unsigned(words | 1)) - ROOT_OF_HALF;
    const Floats exponent = from_signed((above >> 23) - 32);
    const Floats x = reinterpret<Floats>((above & MANTISSA) + ROOT_OF_HALF) - 1;
    const Floats series = polynomial(x, -1.99999988f, 1.00000751f, -0.666692138f, 0.499378145f, -0.398266971f,
                                     0.345564127f, -0.322524965f, 0.197907016f);
    return fused(exponent, -1.38629436f - Floats(), x * series);
}

// Thirty bits give an angle within 45 degrees of an axis, and the other two choose the axis.
INLINE void split_radius(Floats radius, Words words, Floats& first, Floats& second) {
    const Floats angle = from_signed((words & 0x3fffffffu) - 0x20000000u) * 1.46291808e-9f, a2 = angle * angle;
    const Floats cosine = polynomial(a2, 1.f, -0.499998927f, 0.0416562557f, -0.00135971094f);
    const Floats sinc = polynomial(a2, 1.f, -0.166666508f, 0.00833203579f, -0.000195039043f);
    const Floats along = reinterpret<Floats>(reinterpret<Words>(radius * cosine) ^ (words & 0x80000000u));
    const Floats across = radius * (angle * sinc);
    first = by_top_bit(words + words, across, along), second = by_top_bit(words + words, along, across);
}

struct Stream {
    Word path_low, path_high, round;
};

constexpr int PAIRS = HOLDS_TWO ? 1 : 2;  // a draw has two, which may share a register

// The words of one draw, on their way to four normal numbers.
struct Draw {
    Floats radii[PAIRS];  // at first the bits of their words
    Words angles[PAIRS];
};

// Draws first_draw, first_draw + 1, ... of the stream's round.
template <int DRAWS>
INLINE_ON_GPU void draw_words(const Stream& stream, const Key& key, unsigned first_draw, Draw* __restrict__ draws) {
    constexpr int TOGETHER = DRAWS % 4 == 0 ? 4 : DRAWS % 2 == 0 ? 2 : 1;
    UNROLL_ON_GPU for (int first = 0; first < DRAWS; first += TOGETHER) {
        Word words[TOGETHER][4];
        UNROLL for (int n = 0; n < TOGETHER; ++n) {
            words[n][0] = stream.round, words[n][1] = splat_word(first_draw + first + n);
            words[n][2] = stream.path_low, words[n][3] = stream.path_high;
        }
        philox(words, key);
        UNROLL for (int n = 0; n < TOGETHER * PAIRS; ++n) {
            const Word* own = words[n / PAIRS];
            draws[first + n / PAIRS].radii[n % PAIRS] = reinterpret<Floats>(packed(own[n % PAIRS * 2], own[2]));
            draws[first + n / PAIRS].angles[n % PAIRS] = packed(own[n % PAIRS * 2 + 1], own[3]);
        }
    }
}

// Each loop is a long chain with few constants, and a CPU overlaps its turns. As one they would wait and spill.
INLINE_ON_GPU void to_normals(int count, Draw* __restrict__ draws, Real* __restrict__ normals) {
    UNROLL_ON_GPU for (int n = 0; n < count; ++n) {
        UNROLL for (Floats& radius : draws[n].radii) radius = root_of(squared_radius(reinterpret<Words>(radius)));
    }
    UNROLL_ON_GPU for (int n = 0; n < count; ++n) {
        UNROLL for (int pair = 0; pair < PAIRS; ++pair) {
            Floats first, second;
            split_radius(draws[n].radii[pair], draws[n].angles[pair], first, second);
            UNROLL for (int part = 0; part < 2 / PAIRS; ++part) {
                Real* two = normals + 4 * n + 2 * (pair + part);
                two[0] = unpacked(first, part), two[1] = unpacked(second, part);
            }
        }
    }
}

// Four normal numbers for each draw. A GPU is short of registers, and takes many draws one by one.
template <int DRAWS>
INLINE void draw_normals(const Stream& stream, const Key& key, unsigned first_draw, Real* normals) {
    constexpr int TOGETHER = LANES > 1 || DRAWS <= 8 ? DRAWS : 1;
    for (int first = 0; first < DRAWS; first += TOGETHER) {
        Draw draws[TOGETHER];
        draw_words<TOGETHER>(stream, key, first_draw + first, draws);
        to_normals(TOGETHER, draws, normals + 4 * first);
    }
}
