// How a path's step reaches its rainflow counters, which live after the records, since they are seldom touched.
#pragma once
#include "rainflow.h"

// Word w of counter c is at memory[(w * RAINFLOWS + c) * paths + index]: the depth, the tallies, and then the stack.
struct Cycles {
    double* memory;
    int* overflowed;
    int paths, tallies, capacity;
    Word index;
    Mask is_running;
};

constexpr int POINTS_OF_A_STEP = 5;
constexpr double LEAST_REVERSAL = SINGLE ? 1e-6 : 1e-12;  // of the values. Less is rounding

// `state` holds the top and the latest value, and is followed by the step's points.
NOT_INLINE bool follow_points(FatigueCurve curve, Column words, int tally, int tallies, int capacity, double* state) {
    Counter counter = {curve, words.from(1 + tallies * WORDS_OF_A_TALLY), words.from(1 + tally * WORDS_OF_A_TALLY),
                       int(words[0]), capacity, state[0], state[1]};
    DO_NOT_UNROLL for (int n = 0; n < POINTS_OF_A_STEP; ++n) {
        const double move = state[2 + n] - counter.latest;
        const bool is_real = fabs(move) > LEAST_REVERSAL * (fabs(counter.latest) + fabs(counter.top));
        if (is_real & (move * (counter.latest - counter.top) < 0)) counter.close_cycles(), counter.turn();
        counter.latest = is_real ? state[2 + n] : counter.latest;
    }
    counter.close_cycles();
    words[0] = counter.depth, state[0] = counter.top, state[1] = counter.latest;
    return counter.has_overflowed;
}

// `in` has whether a lane takes part, its tally, the curve, and the `state` above. `out` has the first two of that.
template <int COUNTER, class Run>
INLINE void count_cycles(const Run& run, const Real* in, Real* out) {
    const Cycles& cycles = run.cycles;
    out[0] = in[5], out[1] = in[6];
    for_lanes_in(cycles.is_running & (in[0] != 0), [&](int lane) {
        double state[2 + POINTS_OF_A_STEP];
        UNROLL for (int n = 0; n < 2 + POINTS_OF_A_STEP; ++n) state[n] = in_lane(in[5 + n], lane);
        const FatigueCurve curve = {in_lane(in[2], lane), in_lane(in[3], lane), in_lane(in[4], lane)};
        double* first = cycles.memory + COUNTER * cycles.paths + in_lane(cycles.index, lane);
        const Column words = {first, RAINFLOWS * cycles.paths};
        const int tally = int(in_lane(in[1], lane));
        if (follow_points(curve, words, tally, cycles.tallies, cycles.capacity, state)) *cycles.overflowed = 1;
        set_lane(out[0], lane, state[0]), set_lane(out[1], lane, state[1]);
    });
}
