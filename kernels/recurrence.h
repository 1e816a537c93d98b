// x[j] = scale[j] x[j] + factor[j] x[j - STEP], in place along a line: one half of a factored tridiagonal solve.
// STEP is 1 or -1, `scale` may be null, and the factor of the first element is not used.
#pragma once
#include "launch.h"

#ifdef __CUDACC__

// Each element is an affine map of the one before. The block composes a tile of them in a parallel scan,
// reading and writing consecutive addresses, and carries the tile's last value to the next.
template <int STEP>
INLINE void recurrence(int length, const float* factor, const float* scale, double* x) {
    __shared__ double slopes[2][MOST_THREADS], values[2][MOST_THREADS];
    const int thread = threadIdx.x, threads = blockDim.x;
    double carry = 0;
    for (int tile = 0; tile < length; tile += threads) {
        int n = tile + thread, j = STEP > 0 ? n : length - 1 - n, side = 0;
        double slope = 0, value = 0;
        if (n < length) slope = n > 0 ? factor[j] : 0, value = scale ? scale[j] * x[j] : x[j];
        if (thread == 0) value += slope * carry;
        for (int distance = 1;; distance *= 2, side ^= 1) {
            slopes[side][thread] = slope, values[side][thread] = value;
            barrier();
            if (distance == threads) break;
            if (thread >= distance) {
                value += slope * values[side][thread - distance];
                slope *= slopes[side][thread - distance];
            }
        }
        if (n < length) x[j] = value;
        carry = values[side][threads - 1];
        barrier();
    }
}

#else

// The same scan, with a SIMD register for a tile.
#if defined(__AVX512F__)
constexpr int TILE = 8;
#elif defined(__AVX2__)
constexpr int TILE = 4;
#else
constexpr int TILE = 2;
#endif
typedef double Tile __attribute__((vector_size(8 * TILE)));
typedef float FloatTile __attribute__((vector_size(4 * TILE), aligned(4), may_alias));
typedef double UnalignedTile __attribute__((vector_size(8 * TILE), aligned(8), may_alias));

// Lane k takes lane k - DISTANCE, or `fill` if there is none.
template <int DISTANCE>
INLINE Tile shifted(Tile tile, double fill) {
#ifdef __clang__
    Tile moved = fill - Tile();
    UNROLL for (int k = 0; k < TILE; ++k)
        if (k - DISTANCE >= 0 && k - DISTANCE < TILE) moved[k] = tile[k - DISTANCE];
    return moved;
#else
    decltype(tile < tile) from = {};
    UNROLL for (int k = 0; k < TILE; ++k) from[k] = k - DISTANCE >= 0 && k - DISTANCE < TILE ? k - DISTANCE : TILE;
    return __builtin_shuffle(tile, fill - Tile(), from);
#endif
}

template <int DISTANCE>
INLINE void compose(Tile& slope, Tile& value) {
    if constexpr (-TILE < DISTANCE && DISTANCE < TILE) {
        value += slope * shifted<DISTANCE>(value, 0);
        slope *= shifted<DISTANCE>(slope, 1);
        compose<2 * DISTANCE>(slope, value);
    }
}

INLINE Tile widened(const float* values) {
#if defined(__AVX512F__)
    return _mm512_cvtps_pd(*(const FloatTile*)values);  // GCC 12 would convert it in halves
#else
    return __builtin_convertvector(*(const FloatTile*)values, Tile);
#endif
}

template <int STEP>
INLINE void recurrence(int length, const float* __restrict__ factor, const float* __restrict__ scale,
                       double* __restrict__ x) {
    int j = STEP > 0 ? 0 : length - 1, left = length - 1;
    double carry = x[j] *= scale ? scale[j] : 1;
    for (; left >= TILE; left -= TILE, j += STEP * TILE) {
        int lowest = STEP > 0 ? j + 1 : j - TILE;
        Tile slope = widened(factor + lowest), value = *(UnalignedTile*)(x + lowest);
        if (scale) value *= widened(scale + lowest);
        compose<STEP>(slope, value);
        value += slope * carry;
        *(UnalignedTile*)(x + lowest) = value;
        carry = value[STEP > 0 ? TILE - 1 : 0];
    }
    for (; left > 0; --left) {
        j += STEP;
        carry = x[j] = x[j] * (scale ? scale[j] : 1) + factor[j] * carry;
    }
}

#endif
