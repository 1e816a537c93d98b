// Runs the GPU side of the kernels on the host. Each thread of a block is a fibre that runs until its next barrier,
// or until its warp votes or shuffles. A warp runs up to its next barrier before another begins.
// The order of threads and of blocks is a parameter, so that a missing barrier shows as a wrong answer.
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__ inline
#define __shared__ static

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
static unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }
static float rsqrtf(float x) { return 1 / sqrt(double(x)); }
static int atomicAdd(int* counter, int by) { return std::exchange(*counter, *counter + by); }

// Of the lanes of all warps that voted to go on: those that had work, and all.
long long shim_lanes[2];

namespace shim {

enum Outcome { RAN, WRONG_ARGUMENTS, DIVERGENT_BARRIER };
constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 18, WARP = 32;

struct Fibre {
    ucontext_t context;
    jmp_buf jump;
    bool created, started, finished, is_in_warp_call, votes, vote, outcome;
    double offered, received;
    int distance;
};
static Fibre scheduler, fibres[MOST_THREADS];
static void (*kernel)(void*);
static void* kernel_data;

// swapcontext makes a system call, so only the sanitizer, which needs to see each switch, pays for it.
static void pass(Fibre& from, Fibre& to) {
#ifdef __SANITIZE_ADDRESS__
    swapcontext(&from.context, &to.context);
#else
    from.started = true;
    if (_setjmp(from.jump)) return;
    if (to.started) _longjmp(to.jump, 1);
    setcontext(&to.context);
#endif
}

static void serve() {
    for (;;) {
        kernel(kernel_data);
        fibres[threadIdx.x].finished = true;
        pass(fibres[threadIdx.x], scheduler);
    }
}

static void prepare(Fibre& fibre) {
    fibre.finished = fibre.is_in_warp_call = false;
    if (fibre.created) return;
    getcontext(&fibre.context);
    fibre.context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
    makecontext(&fibre.context, serve, 0);
    fibre.created = true;
}

// Order 0 is ascending, 1 descending, and 2 takes the odd ones first.
static unsigned nth(unsigned n, unsigned count, int order) {
    return order == 0 ? n : order == 1 ? count - 1 - n : n < count / 2 ? 2 * n + 1 : 2 * (n - count / 2);
}

// Answer a vote or a shuffle, in which the whole warp takes part.
static void exchange(Fibre* warp) {
    int ayes = 0;
    for (int n = 0; n < WARP; ++n) ayes += warp[n].votes && warp[n].vote;
    for (int n = 0; n < WARP; ++n) {
        warp[n].is_in_warp_call = false, warp[n].outcome = ayes;
        warp[n].received = warp[n < warp[n].distance ? n : n - warp[n].distance].offered;
    }
    shim_lanes[0] += ayes, shim_lanes[1] += ayes ? WARP : 0;
}

// Run some lanes until each has finished or waits at a barrier. False if only some of a warp call it together.
static bool run_warp(unsigned first, unsigned lanes, int order) {
    for (;;) {
        int calling = 0;
        for (unsigned n = 0; n < lanes; ++n) {
            Fibre& fibre = fibres[threadIdx.x = first + nth(n, lanes, order)];
            if (!fibre.finished) pass(scheduler, fibre);
            calling += fibre.is_in_warp_call;
        }
        if (calling != WARP) return !calling;
        exchange(fibres + first);
    }
}

static Outcome run(unsigned blocks, unsigned threads, int order) {
    gridDim.x = blocks, blockDim.x = threads;
    const unsigned warps = (threads + WARP - 1) / WARP;
    for (unsigned block = 0; block < blocks; ++block) {
        blockIdx.x = nth(block, blocks, order);
        for (unsigned n = 0; n < threads; ++n) prepare(fibres[n]);
        for (unsigned finished = 0; finished < threads;) {
            for (unsigned n = 0; n < warps; ++n) {
                const unsigned first = WARP * nth(n, warps, order);
                if (!run_warp(first, threads - first < WARP ? threads - first : WARP, order)) return DIVERGENT_BARRIER;
            }
            finished = 0;
            for (unsigned n = 0; n < threads; ++n) finished += fibres[n].finished;
            if (finished && finished < threads) return DIVERGENT_BARRIER;
        }
    }
    return RAN;
}

// 100 for a pointer, 200 for a floating-point number and 300 for an integer, plus its size.
template <class T>
constexpr int code_of = (std::is_pointer_v<T> ? 100 : std::is_floating_point_v<T> ? 200 : 300) + sizeof(T);

template <class... Parameters, size_t... N>
void call(void (*function)(Parameters...), void** values, std::index_sequence<N...>) {
    function(*(Parameters*)values[N]...);
}

template <class... Parameters>
int launch(void (*function)(Parameters...), int blocks, int threads, int order, int count, const int* codes,
           void** values) {
    constexpr int expected[] = {code_of<Parameters>...};
    if (count != sizeof...(Parameters) || memcmp(codes, expected, sizeof(expected))) return WRONG_ARGUMENTS;
    auto bound = [&] { call(function, values, std::index_sequence_for<Parameters...>()); };
    kernel = [](void* data) { (*(decltype(bound)*)data)(); }, kernel_data = &bound;
    return run(blocks, threads, order);
}

}  // namespace shim

static void __syncthreads() { shim::pass(shim::fibres[threadIdx.x], shim::scheduler); }

static bool __any_sync(unsigned, bool vote) {
    shim::Fibre& fibre = shim::fibres[threadIdx.x];
    fibre.is_in_warp_call = fibre.votes = true, fibre.vote = vote, fibre.distance = 0;
    __syncthreads();
    return fibre.outcome;
}

static double __shfl_up_sync(unsigned, double value, int distance) {
    shim::Fibre& fibre = shim::fibres[threadIdx.x];
    fibre.is_in_warp_call = true, fibre.votes = false, fibre.offered = value, fibre.distance = distance;
    __syncthreads();
    return fibre.received;
}

#define EXPORT(name)                                                                                        \
    extern "C" int shim_##name(int blocks, int threads, int order, int count, const int* codes, void** values) { \
        return shim::launch(name, blocks, threads, order, count, codes, values);                            \
    }
