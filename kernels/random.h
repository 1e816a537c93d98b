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
    const Floats exponent = from_signed((above >> 23) - 32), x = reinterpret<Floats>((above & MANTISSA) + ROOT_OF_HALF) - 1;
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

// Three short loops, each with its constants in registers. As one they would spill.
template <int DRAWS>
INLINE_ON_GPU void draw_together(const Stream& stream, const Key& key, unsigned first_draw, Real* __restrict__ normals) {
    Word words[DRAWS][4];
    UNROLL for (int n = 0; n < DRAWS; ++n) {
        words[n][0] = stream.round, words[n][1] = splat_word(first_draw + n);
        words[n][2] = stream.path_low, words[n][3] = stream.path_high;
    }
    philox(words, key);
    constexpr int PAIRS = HOLDS_TWO ? 1 : 2;  // a draw has two, which may share a register
    Floats radii[DRAWS][PAIRS];
    UNROLL for (int n = 0; n < DRAWS; ++n) {
        UNROLL for (int pair = 0; pair < PAIRS; ++pair)
            radii[n][pair] = root_of(squared_radius(packed(words[n][2 * pair], words[n][2])));
    }
    UNROLL for (int n = 0; n < DRAWS; ++n) {
        UNROLL for (int pair = 0; pair < PAIRS; ++pair) {
            Floats first, second;
            split_radius(radii[n][pair], packed(words[n][2 * pair + 1], words[n][3]), first, second);
            UNROLL for (int part = 0; part < 2 / PAIRS; ++part) {
                Real* two = normals + 4 * n + 2 * (pair + part);
                two[0] = unpacked(first, part), two[1] = unpacked(second, part);
            }
        }
    }
}

// Fill `normals` from draws first_draw, first_draw + 1, ... of the stream's round, four to a draw.
template <int DRAWS>
INLINE void draw_normals(const Stream& stream, const Key& key, unsigned first_draw, Real* normals) {
    constexpr int ON_CPU = DRAWS % 4 == 0 ? 4 : DRAWS % 2 == 0 ? 2 : 1, ON_GPU = DRAWS <= 8 ? DRAWS : 1;
    constexpr int TOGETHER = LANES > 1 ? ON_CPU : ON_GPU;
    for (int draw = 0; draw < DRAWS; draw += TOGETHER)
        draw_together<TOGETHER>(stream, key, first_draw + draw, normals + 4 * draw);
}
