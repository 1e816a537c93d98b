// Normal numbers that depend on (seed, path, round, draw) alone, so that no order of work changes a path.
#pragma once
#include "functions.h"

// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), on several counters at once to hide the multiplier's delay.
template <int COUNTERS>
INLINE void philox(Word (&words)[COUNTERS][4], unsigned key0, unsigned key1) {
    UNROLL for (int round = 0; round < 10; ++round) {
        UNROLL for (int n = 0; n < COUNTERS; ++n) {
            Word(&w)[4] = words[n];
            Word high0, low0, high2, low2;
            multiply_wide(w[0], 0xD2511F53u, high0, low0);
            multiply_wide(w[2], 0xCD9E8D57u, high2, low2);
            w[0] = high2 ^ w[1] ^ key0, w[1] = low2, w[2] = high0 ^ w[3] ^ key1, w[3] = low0;
        }
        key0 += 0x9E3779B9u, key1 += 0xBB67AE85u;
    }
}

// Box and Muller's radius. From an odd multiple of 2^-32 it reaches 6.66 standard deviations.
INLINE Real normal_radius(Word word) {
    return fk::quick_root(fk::scaled_log<fk::SHORT>(to_real(low_word(word) | 1), -2, 32));
}

// Thirty bits give an angle within 45 degrees of an axis, and the other two choose the axis.
INLINE void split_radius(Real radius, Word word, Real& first, Real& second) {
    Real angle = to_real(word & 0x3fffffffu) * (fk::PI * Scalar(0x1p-31)) - fk::PI / 4;
    Real along = radius * fk::small_cosine<fk::SHORT>(angle), across = radius * fk::small_sine<fk::SHORT>(angle);
    along = fk::times_sign_of(along, fk::from_bits(Bits(word) << (8 * sizeof(Scalar) - 32)));
    Mask swap = (word & 0x40000000u) != 0;
    first = swap ? across : along, second = swap ? along : across;
}

struct Stream {
    Word path_low, path_high, round;
};

// Fill `normals` from draws first_draw, first_draw + 1, ... of the stream's round, four to a draw.
template <int DRAWS>
INLINE void draw_normals(const Stream& stream, unsigned long long seed, unsigned first_draw, Real* normals) {
    Word words[DRAWS][4];
    UNROLL for (int n = 0; n < DRAWS; ++n) {
        words[n][0] = stream.round, words[n][1] = splat_word(first_draw + n);
        words[n][2] = stream.path_low, words[n][3] = stream.path_high;
    }
    philox(words, unsigned(seed), unsigned(seed >> 32));
    Real radius[2 * DRAWS];
    UNROLL for (int n = 0; n < 2 * DRAWS; ++n) radius[n] = normal_radius(words[n / 2][n % 2 * 2]);
    UNROLL for (int n = 0; n < 2 * DRAWS; ++n)
        split_radius(radius[n], words[n / 2][n % 2 * 2 + 1], normals[2 * n], normals[2 * n + 1]);
}
