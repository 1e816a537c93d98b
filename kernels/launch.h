// How a kernel's work is shared out, on a GPU and on a CPU.
//
// Every kernel takes (int first, int last, ...) and works on blocks first to last - 1. On a GPU the threads of a
// thread block share one block of work. On a CPU one core takes it, and its SIMD lanes stand in for the threads.
#pragma once

#ifdef __CUDACC__

#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__
#define NOT_INLINE __device__ __noinline__
#define INLINE_ON_GPU INLINE
#define UNROLL _Pragma("unroll")
#define UNROLL_ON_GPU UNROLL
#define DO_NOT_UNROLL _Pragma("unroll 1")
#define RARELY(condition) __builtin_expect(condition, 0)
#define SHARED __shared__
#define FOR_BLOCKS(block) for (int block = first + blockIdx.x; block < last; block += gridDim.x)
#define FOR_THREADS(j, begin, end) for (int j = (begin) + threadIdx.x; j < (end); j += blockDim.x)
#define FOR_FEW_THREADS FOR_THREADS
#define FOR_SCATTERED_THREADS FOR_THREADS
// For work that one thread does alone: item numbers take the place of block numbers.
#define FOR_ITEMS(item) \
    for (int item = first + blockIdx.x * blockDim.x + threadIdx.x; item < last; item += gridDim.x * blockDim.x)

constexpr int WARP = 32, MOST_THREADS = 256;  // in a thread block, which has a power of two of whole warps

INLINE void barrier() { __syncthreads(); }
INLINE double from_lane_before(double value, int distance) { return __shfl_up_sync(0xffffffffu, value, distance); }
INLINE int advance(int* counter, int by) { return atomicAdd(counter, by); }  // and return what it held
INLINE int peek(const int* counter) { return *(const volatile int*)counter; }

// The sum of term(j) over 0 <= j < count, in an order that depends on the block's size alone.
template <class Term>
INLINE double block_sum(int count, Term term) {
    __shared__ double of_warps[MOST_THREADS / WARP];
    double sum = 0;
    FOR_THREADS(j, 0, count) sum += term(j);
    UNROLL for (int distance = 1; distance < WARP; distance *= 2) sum += from_lane_before(sum, distance);
    if (threadIdx.x % WARP == WARP - 1) of_warps[threadIdx.x / WARP] = sum;  // the only lane that has heard from all
    barrier();
    sum = 0;
    for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) sum += of_warps[warp];
    barrier();
    return sum;
}

#else

#if defined(__SSE2__)
#include "x86.h"
// Decaying recurrences end in denormal numbers, which cost a hundred cycles each.
struct FlushDenormals {
    unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
};
#else
struct FlushDenormals {};
#endif

#define KERNEL extern "C" void
#define INLINE inline __attribute__((always_inline))
#define NOT_INLINE static __attribute__((noinline))
#define INLINE_ON_GPU NOT_INLINE
#define UNROLL _Pragma("GCC unroll 32")
#define DO_NOT_UNROLL _Pragma("GCC unroll 1")
#define UNROLL_ON_GPU DO_NOT_UNROLL
#define RARELY(condition) __builtin_expect(condition, 0)
#define SHARED
#define FOR_BLOCKS(block)                  \
    [[maybe_unused]] FlushDenormals flush; \
    for (int block = first; block < last; ++block)
#define FOR_THREADS(j, begin, end) _Pragma("omp simd") for (int j = (begin); j < (end); ++j)
#define FOR_FEW_THREADS(j, begin, end) DO_NOT_UNROLL for (int j = (begin); j < (end); ++j)  // too few for SIMD
// For writes to scattered places, which SIMD makes slower.
#define FOR_SCATTERED_THREADS(j, begin, end) _Pragma("GCC unroll 4") for (int j = (begin); j < (end); ++j)
#define FOR_ITEMS(item) FOR_BLOCKS(item)

INLINE void barrier() {}
INLINE int advance(int* counter, int by) { return __atomic_fetch_add(counter, by, __ATOMIC_RELAXED); }
INLINE int peek(const int* counter) { return __atomic_load_n(counter, __ATOMIC_RELAXED); }

// Separate running sums let the compiler use SIMD without choosing an order of its own.
template <class Term>
INLINE double block_sum(int count, Term term) {
    constexpr int WAYS = 32;
    double partial[WAYS] = {}, sum = 0;
    int j = 0;
    for (; j + WAYS <= count; j += WAYS) {
        UNROLL for (int way = 0; way < WAYS; ++way) partial[way] += term(j + way);
    }
    for (; j < count; ++j) sum += term(j);
    for (int way = 0; way < WAYS; ++way) sum += partial[way];
    return sum;
}

#endif
