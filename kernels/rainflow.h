// Rainflow counting by the four-point rule, whose cycles and residue give the counts of ASTM E1049.
// gpufk/montecarlo/rainflow.py lays out the memory, and has the reference.
#pragma once
#include "launch.h"

#ifndef __CUDACC__  // <cmath> would take longer to compile than the rest
INLINE double fabs(double x) { return __builtin_fabs(x); }
INLINE double pow(double x, double y) { return __builtin_pow(x, y); }
#endif

constexpr int BINS = 64;
constexpr int WORDS_OF_A_TALLY = 1 + BINS;  // the damage, and the cycles in each bin of amplitude

// Numbers that stand `stride` apart.
struct Column {
    double* first;
    long long stride;

    INLINE double& operator[](int n) const { return first[n * stride]; }
    INLINE Column from(int n) const { return {first + n * stride, stride}; }
};

// The damage of a cycle is (range × per_range)^exponent, and its bin is range × bins_per_range.
struct FatigueCurve {
    double exponent, per_range, bins_per_range;

    INLINE double damage(double range) const {
        if (exponent != int(exponent)) return pow(range * per_range, exponent);
        double power = 1, square = range * per_range;
        for (int bits = int(exponent); bits; bits >>= 1, square *= square) power *= bits & 1 ? square : 1;
        return power;
    }
};

// The residue is a stack of turning points, each with the damage of the range that follows it. Its ranges are counted
// as half cycles when they are pushed, so only that from `top` to `latest` is still missing from the tally.
struct Counter {
    FatigueCurve curve;
    Column stack, tally;
    int depth, capacity;
    double top, latest;  // the last turning point, and the farthest value since
    double weight = 1;   // of all that is counted
    bool has_overflowed = false;

    INLINE double point(int n) const { return stack[2 * n]; }

    // The range at which the open half cycle closes a cycle, or 0 if it cannot.
    INLINE double closing_range() const {
        if (depth < 2) return 0;
        const double inner = fabs(top - point(depth - 1));
        return inner <= fabs(point(depth - 1) - point(depth - 2)) ? inner : 0;
    }

    INLINE void count(double range, double damage, double cycles) {
        const double bin = range * curve.bins_per_range;
        tally[0] += weight * cycles * damage;
        tally[1 + (bin < BINS ? int(bin) : BINS - 1)] += weight * cycles;
    }

    INLINE void count_the_open_range(double cycles) {
        if (latest != top) count(fabs(latest - top), curve.damage(fabs(latest - top)), cycles);
    }

    INLINE void follow(double value) {
        if ((value - latest) * (latest - top) < 0) turn();
        latest = value;
        close_cycles();
    }

    INLINE void close_cycles() {
        for (double inner; (inner = closing_range()) > 0 && fabs(latest - top) >= inner;) {
            count(inner, stack[2 * depth - 1], 0.5);
            count(fabs(point(depth - 1) - point(depth - 2)), stack[2 * depth - 3], -0.5);
            top = point(depth -= 2);
        }
    }

    INLINE void turn() {
        if ((has_overflowed |= depth == capacity)) return;
        const double range = fabs(latest - top), damage = curve.damage(range);
        count(range, damage, 0.5);
        stack[2 * depth] = top, stack[2 * depth + 1] = damage;
        depth += 1, top = latest;
    }
};
