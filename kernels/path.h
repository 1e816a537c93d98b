// What every path carries, whatever moves it.
// gpufk/montecarlo/source.py defines Scalar and the upper-case options before this file, and the expressions after it.
#pragma once
#include "random.h"

using fk::larger;
using fk::smaller;

constexpr int room_for(int count) { return count > 0 ? count : 1; }
constexpr Scalar SLACK = SINGLE ? 1e-4 : 1e-7;  // a mark this near to the end of a step is on it

// A running total. In single precision it keeps what rounding drops, since steps can be a millionth of it.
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

// A path goes from mark to mark, and at each its state is recorded. A leg is the stretch to the next mark,
// which comes after `duration`, or, where levels are watched, as soon as the first peak reaches `level`.
struct Leg {
    Real start, duration, longest_step, level;
};

struct Account {
    Total elapsed;  // since the last mark
    Total integral[room_for(INTEGRALS)], jumps[room_for(JUMPS)], rises[room_for(COUNTS)];
    Real peak[room_for(PEAKS)];
    Leg leg;
    Stream stream;
    Word index, mark;  // its column in the records, and the last mark that it passed
};

// What the paths of a launch read as they go. Only general_tracks.h has any use for it.
struct Data {
    const double* tracks;
    const Scalar *recorded, *drawn;
    unsigned stride;  // from one path's drawn samples to the next one's
};
