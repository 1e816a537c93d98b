// Normal numbers that depend on (seed, path, round, draw) alone, so that no order of work changes a path.
#pragma once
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

INLINE Real polynomial(Real, double constant) { return splat(constant); }
template <class... Higher>
INLINE Real polynomial(Real x, double constant, Higher... higher) {
    return polynomial(x, higher...) * x + Scalar(constant);
}

// Box and Muller's method. Its polynomials are interpolants at Chebyshev points, right to the last digits of single
// precision, or to 1e-10, which is all that 32 random bits deserve.

// -2 log u, for u an odd multiple of 2^-32. So the radius reaches 6.66 standard deviations.
INLINE Real squared_radius(Word word) {
    Real odd = to_real(low_word(word) | 1);
    fk::Octave near = fk::octave_of(odd, 32);
    Real s = fk::quick_quotient(odd - near.power, odd + near.power), s2 = s * s;
    Real atanh = SINGLE ? polynomial(s2, -4.000000471595, -1.333045334518, -0.825898183615)
                        : polynomial(s2, -4.000000000017, -1.333333304951, -0.8000076932561, -0.5707010307616,
                                     -0.4723270109494);
    return near.exponent * (-2 * fk::LOG_2) + s * atanh;
}

// Thirty bits give an angle within 45 degrees of an axis, and the other two choose the axis.
INLINE void split_radius(Real radius, Word word, Real& first, Real& second) {
    Real angle = small_to_real(word & 0x3fffffffu) * (fk::PI * Scalar(0x1p-31)) - fk::PI / 4, a2 = angle * angle;
    Real cosine = SINGLE ? polynomial(a2, 0.9999999723285, -0.4999985641918, 0.04165501492489, -0.001358577926494)
                         : polynomial(a2, 0.9999999999525, -0.4999999961486, 0.04166661669239, -0.001388661799611,
                                      2.437983096389e-05);
    Real sinc = SINGLE ? polynomial(a2, 0.9999999969177, -0.16666650674, 0.008332035785589, -0.0001950390425006)
                       : polynomial(a2, 0.9999999999957, -0.1666666663159, 0.008333328782299, -0.0001983920217216,
                                    2.717345361628e-06);
    Bits axis = Bits(word) << (8 * sizeof(Scalar) - 32);
    Real along = radius * fk::times_sign_of(cosine, fk::from_bits(axis)), across = radius * (angle * sinc);
    first = by_top_bit(axis + axis, across, along), second = by_top_bit(axis + axis, along, across);
}

struct Stream {
    Word path_low, path_high, round;
};

// Three short loops, each with its constants in registers. As one they spill, and wait for the divider.
template <int DRAWS>
INLINE_ON_GPU void draw_together(const Stream& stream, const Key& key, unsigned first_draw, Real* __restrict__ normals) {
    Word words[DRAWS][4];
    UNROLL for (int n = 0; n < DRAWS; ++n) {
        words[n][0] = stream.round, words[n][1] = splat_word(first_draw + n);
        words[n][2] = stream.path_low, words[n][3] = stream.path_high;
    }
    philox(words, key);
    Real squares[DRAWS][2];
    UNROLL for (int n = 0; n < DRAWS; ++n) {
        UNROLL for (int pair = 0; pair < 2; ++pair) squares[n][pair] = squared_radius(words[n][2 * pair]);
    }
    UNROLL_ON_GPU for (int n = 0; n < DRAWS; ++n) {
        Real* four = normals + 4 * n;
        UNROLL for (int pair = 0; pair < 2; ++pair)
            split_radius(fk::quick_root(squares[n][pair]), words[n][2 * pair + 1], four[2 * pair], four[2 * pair + 1]);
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
