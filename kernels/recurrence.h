// A factored tridiagonal solve along a line, as two recurrences x[j] = scale[j] x[j] + factor[j] x[j - STEP].
// The first has STEP 1 and no scale, the second STEP -1. The factor of each one's first element is not used.
#pragma once
#include "launch.h"

#ifdef __CUDACC__

constexpr int TILE = 2048;  // of a line in shared memory. That is 40 kB, which every card has

// Each element is an affine map of the one before. A thread composes those of a run of neighbours, and the warps scan
// the runs. `carry` is the value before the first, and the last is returned.
template <int STEP>
INLINE double recurrence(int length, const float* factor, const float* scale, double* x, double carry) {
    __shared__ double slopes[MOST_THREADS / WARP], values[MOST_THREADS / WARP];
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    const int run = (length + blockDim.x - 1) / blockDim.x | 1;  // odd, so that no two threads meet in a bank
    const int begin = threadIdx.x * run, end = begin + run < length ? begin + run : length;
    auto place = [&](int n) { return STEP > 0 ? n : length - 1 - n; };
    auto after = [&](int j, double before) { return (STEP > 0 ? x[j] : scale[j] * x[j]) + factor[j] * before; };
    double slope = 1, value = 0;
    for (int n = begin; n < end; ++n) value = after(place(n), value), slope *= factor[place(n)];
    UNROLL for (int distance = 1; distance < WARP; distance *= 2) {
        const double earlier_slope = from_lane_before(slope, distance), earlier = from_lane_before(value, distance);
        if (lane >= distance) value += slope * earlier, slope *= earlier_slope;
    }
    if (lane == WARP - 1) slopes[warp] = slope, values[warp] = value;
    slope = from_lane_before(slope, 1), value = from_lane_before(value, 1);
    barrier();
    for (int other = 0; other < warp; ++other) carry = values[other] + slopes[other] * carry;
    if (lane) carry = value + slope * carry;
    for (int n = begin; n < end; ++n) carry = x[place(n)] = after(place(n), carry);
    barrier();
    return x[place(length - 1)];
}

// The right side is source(j). A line of one tile reads global memory once, and a longer one passes through `line`.
template <class Source>
INLINE void solve_factored(int length, const float* forward, const float* pivot, const float* backward, double* line,
                           Source source) {
    __shared__ double x[TILE];
    __shared__ float forwards[TILE], pivots[TILE], backwards[TILE];
    const int last = (length - 1) / TILE * TILE;
    auto load_for_the_way_back = [&](int first, int n) {
        pivots[n] = pivot[first + n], backwards[n] = first + n < length - 1 ? backward[first + n] : 0;
    };
    double carry = 0;
    for (int first = 0; first <= last; first += TILE) {
        const int count = first < last ? TILE : length - last;
        _Pragma("unroll 4") FOR_THREADS(n, 0, count) {
            x[n] = source(first + n), forwards[n] = first + n > 0 ? forward[first + n] : 0;
            if (first == last) load_for_the_way_back(first, n);
        }
        barrier();
        carry = recurrence<1>(count, forwards, nullptr, x, carry);
        if (first < last) FOR_THREADS(n, 0, count) line[first + n] = x[n];
        if (first < last) barrier();
    }
    carry = 0;
    for (int first = last; first >= 0; first -= TILE) {
        const int count = first < last ? TILE : length - last;
        if (first < last) FOR_THREADS(n, 0, count) x[n] = line[first + n], load_for_the_way_back(first, n);
        if (first < last) barrier();
        carry = recurrence<-1>(count, backwards, pivots, x, carry);
        FOR_THREADS(n, 0, count) line[first + n] = x[n];
        barrier();
    }
}

#else

// A CPU scans a SIMD register at a time.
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

template <class Source>
INLINE void solve_factored(int length, const float* forward, const float* pivot, const float* backward, double* line,
                           Source source) {
    FOR_THREADS(j, 0, length) line[j] = source(j);
    recurrence<1>(length, forward, nullptr, line);
    recurrence<-1>(length, backward, pivot, line);
}

#endif
