// What a path carries, and what its generated step may read.
// gpufk/montecarlo/source.py defines Scalar and the upper-case options before this file, and the step after it.
#pragma once
#include "random.h"

using fk::larger;
using fk::smaller;

#if RAINFLOWS
#include "cycles.h"
#endif

// The numbers that all paths of a launch share or, with ROWS, all paths of one point of a sweep.
struct Run {
    const Scalar *settings, *constants;
    const Scalar* coefficients;  // of `polynomials`, or of a structure's modes
    int degree;
#if POLES
    struct Modes* modes;  // the path's own
#endif
#if RAINFLOWS
    Cycles cycles;
#endif
};

#if POLES
#include "modes.h"
#endif

// Kahan's compensated sum. It is needed in single precision only, where a step can be a millionth of the total.
struct Total {
    Real sum, dropped;

    INLINE void add(Real term) {
        if (SINGLE) term += dropped;
        Real next = sum + term;
        if (SINGLE) dropped = term - (next - sum);
        sum = next;
    }
    INLINE void set(Mask mask, Real value) {
        sum = mask ? value : sum;
        if (SINGLE) dropped = mask ? splat(0) : dropped;
    }
    INLINE Real short_of(Real goal) const { return SINGLE ? (goal - sum) - dropped : goal - sum; }
};

// The time from one output to the next. It ends after `duration` or, where levels are watched, as soon as the first
// running maximum reaches `level`. Where cycles are counted, it is the number of their tally from 1 instead,
// and negative if that ends with the interval.
struct Interval {
    Real start, duration, longest_step, level;
};

// A path's place in one sampled input.
struct Cursor {
    Total until_next;
    Word first, read;  // where its samples begin, and how many it has read
};

struct Path {
    Real variables[VARIABLES];  // the states and the accumulators
    Total elapsed;              // since the last output
    Interval interval;
    Stream stream;
    Word index, output;  // its column in the records, and the last output that it passed
#if SAMPLED_INPUTS
    Cursor cursors[SAMPLED_INPUTS];
#endif
#if POLES
    mutable Modes modes;  // which a step changes through its Run
#endif
#if ROWS
    unsigned row, first_of_row;  // all lanes are in one row of the tables, whose paths begin at that index
    unsigned next, claimed;      // the indices that it has taken from the common counter, and not yet begun
#endif
};

#if ROWS
INLINE unsigned row_of(const Path& path) { return path.row; }
INLINE Word index_in_row(const Path& path) { return path.index - path.first_of_row; }
#else
INLINE unsigned row_of(const Path&) { return 0; }
INLINE Word index_in_row(const Path& path) { return path.index; }
#endif

// The inputs of a step besides the path's variables. gpufk/montecarlo/step.py explains them.
struct Clock {
    Real t, level, longest, remaining, until_output, until_pinned;
};

// COUNT polynomials in in[0], by Horner's rule. Each power has a row with a pair of coefficients for each polynomial.
// With PAIRED, lanes where in[1] is not 0 take the second of each pair. This costs less than a table in every lane.
template <int COUNT, bool PAIRED>
INLINE void polynomials(const Run& run, const Real* in, Real* out) {
    constexpr int AT_ONCE = LANES > 1 ? 7 : COUNT;  // as many as a CPU keeps in registers
    const Mask second = in[1] != 0;
    auto coefficient = [&](const Scalar* pair) { return PAIRED ? one_of(pair, second) : splat(*pair); };
    UNROLL for (int first = 0; first < COUNT; first += AT_ONCE) {
        const int count = COUNT - first < AT_ONCE ? COUNT - first : AT_ONCE;
        const Scalar* row = run.coefficients + 2 * (COUNT * run.degree + first);
        Real sums[AT_ONCE];
        UNROLL for (int n = 0; n < count; ++n) sums[n] = coefficient(row + 2 * n);
        DO_NOT_UNROLL for (int power = run.degree; power > 0; --power) {
            row -= 2 * COUNT;
            UNROLL for (int n = 0; n < count; ++n) sums[n] = sums[n] * in[0] + coefficient(row + 2 * n);
        }
        UNROLL for (int n = 0; n < count; ++n) out[first + n] = sums[n];
    }
}
