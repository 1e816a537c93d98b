// One step of a path: its length, the exact Gaussian move, the force, and the walls.
// gpufk/montecarlo/numpy_paths.py is the NumPy twin.
#pragma once

using fk::larger;
using fk::smaller;

// The linear motion over a step. gpufk/montecarlo/transition.py explains the entries and their order.
constexpr int ENTRIES = 2 + STATES * FILTERS + STATES * (STATES + 1) / 2;
struct Transition {
    Real entry[ENTRIES];
};

struct Run {
    const Settings* settings;
    const Scalar* constants;
    // A row is ENTRIES numbers for the elastic phase, then as many for the plastic one.
    const Scalar* fixed;         // one row, for a step of dt
    const Scalar* coefficients;  // a row for each power of the step
    int degree;
};

INLINE Real entry_of(const Scalar* row, Mask plastic, int n) {
    return YIELDS ? (plastic ? splat(row[ENTRIES + n]) : splat(row[n])) : splat(row[n]);
}

INLINE Transition transition_of(const Scalar* row, Mask plastic) {
    Transition transition;
    UNROLL for (int n = 0; n < ENTRIES; ++n) transition.entry[n] = entry_of(row, plastic, n);
    return transition;
}

// Polynomials allow a step of any length, and cost less than looking up a table in every lane.
INLINE Transition fitted_transition(const Run& run, Mask plastic, Real h) {
    Real fraction = h * (1 / run.settings->longest_fit), root = square_root(h);
    const Scalar* row = run.coefficients + 2 * ENTRIES * run.degree;
    Transition transition = transition_of(row, plastic);
    while (row != run.coefficients) {
        row -= 2 * ENTRIES;
        UNROLL for (int n = 0; n < ENTRIES; ++n)
            transition.entry[n] = transition.entry[n] * fraction + entry_of(row, plastic, n);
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
                   path.leg.start + path.elapsed.sum, {}};
    UNROLL for (int n = 0; n < INTEGRALS; ++n) state.integral[n] = path.integral[n].sum;
    return state;
}

INLINE Real spring(const Run& run, const State& state) {
    return -run.settings->stiffness * (YIELDS ? state.q + run.settings->hardening * state.delta : state.q);
}

// The longest step in which the path is all but sure to meet no wall and, if it is yielding, not to stop.
INLINE Real clear_step(const Run& run, const Path& path, const State& state) {
    const Settings& s = *run.settings;
    Real push = spring(run, state) - s.damping * state.y + force(state, run.constants);
    UNROLL for (int n = 0; n < FILTERS; ++n)
        push += envelope(state, run.constants) * s.filter_output[n] * path.filter[n];
    push = fk::abs(push) + s.load_margin;
    Real speed = fk::abs(state.y);
    Real until_turning = speed * speed / (s.margin * s.margin + 2 * push * speed);

    // A gap is closed by the velocity, the noise and the acceleration; the last two are given as speeds.
    auto creep = [&](Real gap) {
        return s.margin_root * fk::rough_cube_root(gap) + fk::rough_square_root(push * gap);
    };
    Mask rising = state.y > 0;
    Real ahead = rising ? s.high - state.q : state.q - s.low, behind = rising ? state.q - s.low : s.high - state.q;
    Real until_ahead = ahead / (speed + creep(ahead));
    Real until_behind = larger(behind / creep(behind), 2 * until_turning);
    Real elastic = smaller(smaller(until_behind, until_ahead), splat(s.longest_elastic_step));
    return YIELDS ? (is_plastic(run, state.q, state.y) ? until_turning : elastic) : elastic;
}

INLINE Real adaptive_step(const Run& run, const Path& path, const State& state) {
    Real h = path.leg.longest_step;
    if (NONLINEAR) h = smaller(run.settings->turn / local_rate(state, run.constants), h);
    if (YIELDS || IMPACTS) h = smaller(clear_step(run, path, state), h);
    return larger(h, splat(run.settings->shortest_step));
}

// What a step adds to the filter, the position and the velocity, walls aside.
struct Move {
    Real filter[room_for(FILTERS)], q, y;
};

INLINE Move free_move(const Run& run, const Path& path, State state, const Transition& transition, Real h,
                      const Real* normals) {
    const Settings& s = *run.settings;
    const Real* entry = transition.entry + 2;
    Real driven[STATES];
    UNROLL for (int row = 0; row < STATES; ++row) {
        const Real* noise = entry + STATES * FILTERS + row * (row + 1) / 2;
        driven[row] = noise[0] * normals[0];
        UNROLL for (int n = 1; n <= row; ++n) driven[row] += noise[n] * normals[n];
        UNROLL for (int n = 0; n < FILTERS; ++n) driven[row] += entry[row * FILTERS + n] * path.filter[n];
    }
    // Loads are frozen at mid-step, which is second order and never falls on one of their jumps.
    state.t += h * Scalar(0.5);
    Real strength = envelope(state, run.constants), first_force = force(state, run.constants);
    Real push = FORCED ? spring(run, state) + first_force : spring(run, state);
    Real stiffness = splat(s.stiffness);
    if (YIELDS) stiffness = is_plastic(run, state.q, state.y) ? splat(s.stiffness * s.hardening) : stiffness;
    Real impulse_response = transition.entry[0], step_response = transition.entry[1];

    Move move;
    UNROLL for (int n = 0; n < FILTERS; ++n) move.filter[n] = driven[n];
    move.q = strength * driven[FILTERS] + impulse_response * state.y + step_response * push;
    move.y = strength * driven[FILTERS + 1] - (s.damping * impulse_response + stiffness * step_response) * state.y +
             impulse_response * push;
    if (NONLINEAR) {  // correct for the change of the force over the step: weak order 2
        Real first_slip = slip(state, run.constants);
        move.q += h * first_slip;
        Real unconfined = state.q + move.q;
        state.q = YIELDS || IMPACTS ? smaller(splat(s.high), larger(splat(s.low), unconfined)) : unconfined;
        state.delta += unconfined - state.q, state.y += move.y;
        Real change = force(state, run.constants) - first_force;
        move.q += h * (Scalar(0.5) * (slip(state, run.constants) - first_slip) + h * Scalar(1.0 / 6) * change);
        move.y += h * Scalar(0.5) * change;
    }
    return move;
}

// The paper's impact step: stop where the straight line between the step's ends meets the wall. A path that starts
// on that wall without moving outward takes the whole step, or chattering would stop the clock.
INLINE void shorten_to_wall(const Settings& s, const Path& path, Mask hit, Real wall, Move& move, Real& h) {
    Mask resting = (path.q == wall) & (path.y * move.q <= 0);
    Real fraction = hit & !resting ? (wall - path.q) / move.q : splat(1);
    h *= fraction, move.y *= fraction;
    UNROLL for (int n = 0; n < FILTERS; ++n) move.filter[n] *= fraction;
}

// Integrals by the trapezoidal rule, and peaks of absolute values. Where an observable feels the noise directly,
// its peak inside the step is drawn from the Brownian bridge between its two ends.
INLINE void observe(const Run& run, Path& path, const State& before, Real h, const Real* normals) {
    State after = state_of(run, path);
    UNROLL for (int n = 0; n < INTEGRALS; ++n) {
        Real both_ends = integrand(n, before, run.constants) + integrand(n, after, run.constants);
        path.integral[n].add(h * Scalar(0.5) * both_ends);
        after.integral[n] = path.integral[n].sum;
    }
    UNROLL for (int n = 0; n < PEAKS; ++n) {
        Real a = watched(n, before, run.constants), b = watched(n, after, run.constants), range = fk::abs(b - a);
        Real peak = fk::maximum(fk::abs(a), fk::abs(b));
        if (ROUGH_PEAKS) {
            Real noise = roughness(n, before, run.constants);
            Real exponential = normals[STATES] * normals[STATES] + normals[STATES + 1] * normals[STATES + 1];
            peak += Scalar(0.5) * (square_root(range * range + noise * noise * h * exponential) - range);
        }
        path.peak[n] = fk::maximum(path.peak[n], peak);
    }
}

// Take a step of length h, or shorter if the fixed scheme meets a wall, and return its length.
INLINE Real take_step(const Run& run, Path& path, const State& state, const Transition& transition, Real h,
                      const Real* normals) {
    const Settings& s = *run.settings;
    Move move = free_move(run, path, state, transition, h, normals);
    Real unconfined = path.q + move.q;
    Real confined = YIELDS || IMPACTS ? smaller(splat(s.high), larger(splat(s.low), unconfined)) : unconfined;
    // Fixed steps seldom hit, so they skip the work; adaptive ones would mispredict the branch.
    bool may_hit = IMPACTS && (!FIXED || RARELY(any(confined != unconfined)));
    if (FIXED && may_hit) shorten_to_wall(s, path, confined != unconfined, confined, move, h);

    path.q = FIXED && IMPACTS && !may_hit ? unconfined : confined, path.y += move.y;
    UNROLL for (int n = 0; n < FILTERS; ++n) path.filter[n] += move.filter[n];
    if (YIELDS) path.delta.add(move.q - (confined - state.q));
    path.elapsed.add(h);
    observe(run, path, state, h, normals);
    if (may_hit) {
        Mask rebounds = path.y > 0 ? confined >= s.high : (confined <= s.low) & (path.y < 0);
        UNROLL for (int n = 0; n < JUMPS; ++n)
            path.jumps[n].add(rebounds ? jump(n, state_of(run, path), run.constants) : splat(0));
        path.y = rebounds ? -s.restitution * path.y : path.y;
    }
    return h;
}
