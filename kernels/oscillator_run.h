// The tables of a run, and what follows from them for a path at one moment.
#pragma once

// The linear motion over a step. gpufk/montecarlo/oscillator/transition.py explains the entries and their order.
constexpr int ENTRIES = 2 + STATES * FILTERS + STATES * (STATES + 1) / 2;
struct Transition {
    Real entry[ENTRIES];
};

struct Run {
    const Settings* settings;
    const Scalar* constants;
    // A row has a pair for each entry: its value in the elastic phase, and in the plastic one.
    const Scalar* fixed;         // one row, for a step of dt
    const Scalar* coefficients;  // a row for each power of the step
    int degree;
};

// A CPU's compiler lifts work out of the loops only if it knows that no record overwrites these, so they are copied.
struct Tables {
    Settings settings;
    Scalar fixed[2 * ENTRIES];

    INLINE Run run(const Scalar* given, const Scalar* constants, const Scalar* transitions, int degree, Data) {
        settings = *(const Settings*)given;
        UNROLL for (int n = 0; n < 2 * ENTRIES; ++n) fixed[n] = transitions[n];
        return {LANES > 1 ? &settings : (const Settings*)given, constants, LANES > 1 ? fixed : transitions,
                transitions + 2 * ENTRIES, degree};
    }
};

INLINE Real entry_of(const Scalar* row, Mask plastic, int n) {
    return YIELDS ? one_of(row + 2 * n, plastic) : splat(row[2 * n]);
}

INLINE Transition transition_of(const Scalar* row, Mask plastic) {
    Transition transition;
    UNROLL for (int n = 0; n < ENTRIES; ++n) transition.entry[n] = entry_of(row, plastic, n);
    return transition;
}

// Polynomials allow a step of any length, and cost less than looking up a table in every lane.
INLINE Transition fitted_transition(const Run& run, Mask plastic, Real h) {
    Real fraction = h * (1 / run.settings->longest_fit), root = square_root(h);
    constexpr int AT_ONCE = LANES > 1 ? 7 : ENTRIES;  // as many as a CPU keeps in registers
    Transition transition;
    UNROLL for (int first = 0; first < ENTRIES; first += AT_ONCE) {
        const int count = ENTRIES - first < AT_ONCE ? ENTRIES - first : AT_ONCE;
        const Scalar* row = run.coefficients + 2 * (ENTRIES * run.degree + first);
        Real sums[AT_ONCE];
        UNROLL for (int n = 0; n < count; ++n) sums[n] = entry_of(row, plastic, n);
        DO_NOT_UNROLL for (int power = run.degree; power > 0; --power) {
            row -= 2 * ENTRIES;
            UNROLL for (int n = 0; n < count; ++n) sums[n] = sums[n] * fraction + entry_of(row, plastic, n);
        }
        UNROLL for (int n = 0; n < count; ++n) transition.entry[first + n] = sums[n];
    }
    UNROLL for (int n = 0; n < ENTRIES; ++n)
        transition.entry[n] *= n == 1 ? h * h : n < 2 + STATES * FILTERS ? h : root;
    return transition;
}

INLINE Mask is_plastic(const Run& run, Real q, Real y) {
    return YIELDS ? fk::times_sign_of(q, y) >= run.settings->high : Mask();
}

INLINE State state_of(const Run& run, const Path& path) {
    State state = {path.q, path.y, path.delta.sum, fk::indicator(is_plastic(run, path.q, path.y) & (path.y != 0)),
                   path.leg.start + path.elapsed.sum, path.leg.level, {}};
    UNROLL for (int n = 0; n < INTEGRALS; ++n) state.integral[n] = path.integral[n].sum;
    return state;
}

INLINE Real spring(const Run& run, const State& state) {
    return -run.settings->stiffness * (YIELDS ? state.q + run.settings->hardening * state.delta : state.q);
}

// What a step adds to the filter, the position and the velocity, walls aside.
struct Move {
    Real filter[room_for(FILTERS)], q, y;
};

// All but the white noise.
INLINE Real acceleration(const Run& run, const State& state, const Real* filter) {
    const Settings& s = *run.settings;
    Real push = spring(run, state) - s.damping * state.y + force(state, run.constants);
    UNROLL for (int n = 0; n < FILTERS; ++n) push += envelope(state, run.constants) * s.filter_output[n] * filter[n];
    return push;
}
