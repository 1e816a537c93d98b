// One step of an oscillator: the exact Gaussian move, the force, and the walls.
// gpufk/montecarlo/oscillator/numpy_steps.py is the NumPy twin.
#pragma once
#include "oscillator_length.h"
#include "path_observe.h"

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
        move.q = (FOLLOWS_VELOCITY ? move.q : h * state.y) + h * first_slip;
        Real unconfined = state.q + move.q;
        state.q = YIELDS || IMPACTS ? smaller(splat(s.high), larger(splat(s.low), unconfined)) : unconfined;
        state.delta += unconfined - state.q, state.y += move.y;
        Real change = force(state, run.constants) - first_force;
        // A position that ignores the velocity takes it by the very rule by which the slip takes it away again.
        Real by_velocity = FOLLOWS_VELOCITY ? h * Scalar(1.0 / 6) * change : Scalar(0.5) * move.y;
        move.q += h * (Scalar(0.5) * (slip(state, run.constants) - first_slip) + by_velocity);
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

// Take a step, which is shorter if the fixed scheme meets a wall, and return its length.
INLINE Real take_step(const Run& run, Path& path, const State& state, const Transition& transition, const Step& step,
                      const Real* normals) {
    const Settings& s = *run.settings;
    Real h = step.length;
    Move move = free_move(run, path, state, transition, h, normals);
    if (SURFACES > 0 && any(step.slides)) slide(run, path, state, step.slides, step.surface, h, normals, move);
    Real unconfined = path.q + move.q;
    Real confined = YIELDS || IMPACTS ? smaller(splat(s.high), larger(splat(s.low), unconfined)) : unconfined;
    // Fixed steps seldom hit, so they skip the work; adaptive ones would mispredict the branch.
    bool may_hit = IMPACTS && (!FIXED || RARELY(any(confined != unconfined)));
    if (FIXED && may_hit) shorten_to_wall(s, path, confined != unconfined, confined, move, h);

    path.q = FIXED && IMPACTS && !may_hit ? unconfined : confined, path.y += move.y;
    UNROLL for (int n = 0; n < FILTERS; ++n) path.filter[n] += move.filter[n];
    // Only on a bound: elsewhere this is the position's rounding, which would pass for a tiny drift.
    if (YIELDS) path.delta.add(fk::abs(confined) == s.high ? move.q - (confined - state.q) : splat(0));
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

// The rest is what paths.cu asks of any motion.

INLINE Real kept(const Path& path, int n) { return n == 0 ? path.q : n == 1 ? path.y : path.delta.sum; }

template <class Start>
INLINE void begin_motion(const Run& run, Path& path, Mask fresh, const Real* normals, Start start) {
    const Settings& s = *run.settings;
    path.q = fresh ? (RANDOM_START ? smaller(splat(s.high), larger(splat(s.low), start(0))) : splat(s.start_q)) : path.q;
    path.y = fresh ? (RANDOM_START ? start(1) : splat(s.start_y)) : path.y;
    UNROLL for (int n = 0; n < FILTERS; ++n) path.filter[n] = fresh ? s.filter_spread[n] * normals[n] : path.filter[n];
    path.delta.set(fresh, splat(0));
}

// A fixed step that no mark is near.
INLINE bool take_whole_step(const Run& run, Path& path, Real remaining, const Real* normals, Real& h) {
    const Settings& s = *run.settings;
    if (!FIXED || RARELY(any(remaining < s.dt * (1 + SLACK)))) return false;
    Transition transition = transition_of(run.fixed, is_plastic(run, path.q, path.y));
    h = take_step(run, path, state_of(run, path), transition, plain_step(splat(s.dt)), normals);
    return true;
}

constexpr int OVERLAPPED = 6;

struct Plan {
    Step step;
    Transition transition;
};

INLINE void choose_length(const Run& run, const Path& path, Real remaining, Plan& plan) {
    Step next = FIXED ? plain_step(splat(run.settings->longest_fit)) : adaptive_step(run, path, state_of(run, path));
    plan.step.length = next.length * (1 + SLACK) < remaining ? next.length : remaining;
    if (SURFACES > 0) plan.step.slides = next.slides, plan.step.surface = next.surface;
}

INLINE void fit_step(const Run& run, const Path& path, Real remaining, Plan& plan) {
    const Settings& s = *run.settings;
    Mask plastic = is_plastic(run, path.q, path.y);
    Transition transition = fitted_transition(run, plastic, plan.step.length);
    if (FIXED) {
        Mask whole = remaining > s.dt * (1 - SLACK);
        Transition fixed = transition_of(run.fixed, plastic);
        UNROLL for (int n = 0; n < ENTRIES; ++n) transition.entry[n] = whole ? fixed.entry[n] : transition.entry[n];
        plan.step.length = whole ? splat(s.dt) : plan.step.length;
    }
    UNROLL for (int n = 0; n < ENTRIES; ++n) plan.transition.entry[n] = transition.entry[n];
}

INLINE Real take_planned_step(const Run& run, Path& path, Real, const Plan& plan, const Real* normals) {
    return take_step(run, path, state_of(run, path), plan.transition, plan.step, normals);
}
