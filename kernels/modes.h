// The exact step of a structure's modes, w′ = pole w + inputs · (load, forces of the links), for inputs that are straight
// within it. gpufk/montecarlo/schemes/modal.py lays out the table, and has the NumPy reference.
#pragma once
#include "pairs.h"

INLINE Pair chosen(Mask mask, Pair a, Pair b) { return {mask ? a.real : b.real, mask ? a.imaginary : b.imaginary}; }
INLINE Pair pair_at(const Scalar* table, int n) { return {splat(table[2 * n]), splat(table[2 * n + 1])}; }

// What a step makes of w, of a steady input, and of one that rises from 0 to 1.
struct Propagators {
    Pair free, steady, rising;
};

// e^z, h φ₁(z) and h φ₂(z) for z = h × pole, by a series and by doubling, which lose no digits where z is small.
INLINE Propagators propagators_of(Pair pole, Real h) {
    Real share = splat(1);
    const Real size = h * (fk::abs(pole.real) + fk::abs(pole.imaginary));
    for (int n = 0; n < 100 && any(size * share > Scalar(0.5)); ++n) share = size * share > Scalar(0.5) ? share / 2 : share;
    Pair z = pole * (h * share), second = {};
    UNROLL for (int k = 14; k > 1; --k) second = (second * z + 1) * splat(Scalar(1) / k);
    Pair first = z * second + 1, free = z * first + 1;
    for (Mask is_short = share < 1; any(is_short); share += share, is_short = share < 1) {
        second = chosen(is_short, (first * first + second + second) * splat(0.25), second);
        first = chosen(is_short, first * (free + 1) * splat(0.5), first);
        free = chosen(is_short, free * free, free);
    }
    return {free, first * h, second * h};
}

// A path's modes. Most steps are as long as the one before, so their propagators are kept.
struct Modes {
    Real length;
    Pair w[POLES];
    Propagators propagators[POLES];
    Real mobilities[MOBILITIES + 1];  // [j][k]: the speed of link j after a force in link k that rises from 0 to 1
};

// Each pole has a row in the table: the pole, its inputs, its weights in the links' displacements and speeds, and
// those in the outputs.
constexpr int FIRST_INPUT = 1, FIRST_OF_LINKS = 2 + LINKS, FIRST_OUTPUT = FIRST_OF_LINKS + 2 * LINKS;
INLINE const Scalar* row_of_pole(const Run& run, int n) { return run.coefficients + 2 * n * (FIRST_OUTPUT + OUTPUTS); }

INLINE void begin_modes(Modes& modes, Mask fresh) {
    modes.length = fresh ? splat(0) : modes.length;
    DO_NOT_UNROLL for (int n = 0; n < POLES; ++n) modes.w[n] = chosen(fresh, Pair(), modes.w[n]);
}

NOT_INLINE void set_length(const Run& run, Modes& modes, Real h, Mask is_new) {
    modes.length = is_new ? h : modes.length;
    for (int j = 0; j < MOBILITIES; ++j) modes.mobilities[j] = splat(0);
    DO_NOT_UNROLL for (int n = 0; n < POLES; ++n) {
        const Scalar* row = row_of_pole(run, n);
        modes.propagators[n] = propagators_of(pair_at(row, 0), modes.length);
        for (int j = 0; j < LINKS * (MOBILITIES > 0); ++j) {
            const Pair speed = pair_at(row, FIRST_OF_LINKS + LINKS + j) * modes.propagators[n].rising;
            for (int k = 0; k < LINKS; ++k) modes.mobilities[j * LINKS + k] += (speed * pair_at(row, FIRST_INPUT + 1 + k)).real;
        }
    }
}

// The step with the links' forces held. `in` has its length, the impulse, the load at both ends, and those forces.
// `out` has the length again, the links' displacements and speeds, and the mobilities.
INLINE_ON_GPU void advance_modes(const Run& run, const Real* in, Real* out) {
    Modes& modes = *run.modes;
    const Mask is_new = !(fk::abs(in[0] - modes.length) <= in[0] * Scalar(1e-10));
    if (any(is_new)) set_length(run, modes, in[0], is_new);
    Real sums[2 * LINKS + 1] = {};
    DO_NOT_UNROLL for (int n = 0; n < POLES; ++n) {
        const Scalar* row = row_of_pole(run, n);
        const Propagators& by = modes.propagators[n];
        const Pair of_load = pair_at(row, FIRST_INPUT);
        Pair steady = of_load * in[2];
        for (int k = 0; k < LINKS; ++k) steady = steady + pair_at(row, FIRST_INPUT + 1 + k) * in[4 + k];
        const Pair w = by.free * (modes.w[n] + of_load * in[1]) + by.steady * steady + by.rising * (of_load * (in[3] - in[2]));
        modes.w[n] = w;
        for (int j = 0; j < 2 * LINKS; ++j) sums[j] += (pair_at(row, FIRST_OF_LINKS + j) * w).real;
    }
    out[0] = in[0];
    for (int j = 0; j < 2 * LINKS; ++j) out[1 + j] = sums[j];
    for (int j = 0; j < MOBILITIES; ++j) out[1 + 2 * LINKS + j] = modes.mobilities[j];
}

// Add what the links' forces have risen by within the step, which is `in` after its length, and give the outputs.
INLINE_ON_GPU void correct_modes(const Run& run, const Real* in, Real* out) {
    Modes& modes = *run.modes;
    Real sums[OUTPUTS] = {};
    DO_NOT_UNROLL for (int n = 0; n < POLES; ++n) {
        const Scalar* row = row_of_pole(run, n);
        Pair w = modes.w[n], rising = {};
        for (int k = 0; k < LINKS; ++k) rising = rising + pair_at(row, FIRST_INPUT + 1 + k) * in[1 + k];
        if (LINKS) modes.w[n] = w = w + modes.propagators[n].rising * rising;
        for (int j = 0; j < OUTPUTS; ++j) sums[j] += (pair_at(row, FIRST_OUTPUT + j) * w).real;
    }
    for (int j = 0; j < OUTPUTS; ++j) out[j] = sums[j];
}
