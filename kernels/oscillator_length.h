// How long a step may be. It depends on the state alone, never on the noise to come, so it adds no bias of its own.
// gpufk/montecarlo/oscillator/numpy_lengths.py is the NumPy twin.
#pragma once
#include "oscillator_slide.h"

struct Step {
    Real length;
    Mask slides;  // whether it is taken at `surface`
    Surface surface;
};

INLINE Step plain_step(Real length) {
    Step step = {};
    step.length = length;
    return step;
}

// The longest step in which the path is all but sure to meet no wall and, if it is yielding, not to stop.
INLINE Real clear_step(const Run& run, const Path& path, const State& state) {
    const Settings& s = *run.settings;
    Real push = fk::abs(acceleration(run, state, path.filter)) + s.load_margin;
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

// The same for switch n of the expressions, whose value changes at rate + slope × push.
INLINE Real until_switch(const Run& run, int n, const State& state, Real push) {
    const Settings& s = *run.settings;
    Real value = switch_value(n, state, run.constants), slope = switch_slope(n, state, run.constants);
    Real change = switch_rate(n, state, run.constants) + slope * push;
    Real bend = fk::abs(switch_bend(n, state, run.constants)), steepness = fk::abs(slope);
    // A gap within rounding may lie on either side, and only a step that is longer than rounding can leave it.
    Real rounding = steepness * s.velocity_nudge + bend * s.position_nudge, gap = fk::abs(value) + rounding;
    Real closing = gap > 2 * rounding ? larger(fk::times_sign_of(-change, value), splat(0)) : fk::abs(change);
    Real curving = bend * (fk::abs(push) + s.load_margin) +
                   steepness * (fk::abs(s.stiffness * state.y) + fk::abs(s.damping * push));
    Real jitter = steepness * s.margin;
    // A step that ended right on the switch would take the force beyond it for part of its own.
    Real speed = Scalar(1.1) * closing + steepness * s.load_margin + jitter * jitter / gap +
                 s.margin_root * fk::rough_cube_root(bend * bend * gap) + fk::rough_square_root(curving * gap);
    return fk::abs(change) + steepness + bend > 0 ? gap / speed : fk::infinity();
}

// The step for a body that a surface holds, or 0 if it is not held. With white noise it jitters in a layer, which a
// long step gets right only as far as the drift is the same all across that layer.
INLINE Real held_step(const Run& run, const Path& path, const State& state, const Surface& surface,
                      const Sides& sides) {
    constexpr Scalar WIDTHS = 12, THIN = 0.05;
    const Settings& s = *run.settings;
    Real diffusion = diffusion_at(run, state), hold = -larger(sides.away, sides.beyond);
    Real settling = 2 * diffusion / (hold * hold), turning = local_rate(state, run.constants);
    Real unevenness = drag(state, run.constants) + (s.least_spring + turning * turning) * settling;
    Real flaw = diffusion > 0 ? unevenness * settling : splat(0);
    Mask is_held = (hold > 0) & (flaw < THIN) &
                   (fk::abs(surface.offset) <= WIDTHS * diffusion / -sides.away + s.velocity_nudge);
    Real h = diffusion > 0 ? splat(s.held_step) : path.leg.longest_step;
    if (ROUGH_SURFACES) h = flaw > s.held_tolerance ? smaller(s.held_tolerance / unevenness, h) : h;
    return is_held ? larger(h, splat(s.floor[0])) : splat(0);
}

// Each switch is approached as a wall is, and crossed in a step of its own least length.
INLINE void heed_switches(const Run& run, const Path& path, const State& state, Step& step) {
    const Settings& s = *run.settings;
    Real push = acceleration(run, state, path.filter), held = splat(0), until_surface = fk::infinity();
    if (SURFACES > 0) {
        step.surface = nearest_surface(run, state);
        Sides sides = sides_of(run, state, path.filter, step.surface);
        held = held_step(run, path, state, step.surface, sides);
        push = held > 0 ? sides.carried : push;
    }
    UNROLL for (int n = 0; n < SWITCHES; ++n) {
        Real until = until_switch(run, n, state, push);
        Mask is_surface = SURFACES > 0 ? lies_on(run, n, state, step.surface) : Mask();
        until_surface = is_surface ? smaller(until, until_surface) : until_surface;
        step.length = is_surface ? step.length : smaller(larger(until, splat(s.floor[n])), step.length);
    }
    if (SURFACES > 0) {
        step.slides = (held > 0) | (until_surface < smaller(step.length, splat(s.floor[0])));
        step.length = smaller(held > 0 ? held : larger(until_surface, splat(s.floor[0])), step.length);
    }
}

INLINE Step adaptive_step(const Run& run, const Path& path, const State& state) {
    const Settings& s = *run.settings;
    Real h = path.leg.longest_step;
    if (NONLINEAR) h = smaller(s.turn / local_rate(state, run.constants), h);
    if (BENDS) {
        h = smaller(s.turn / bend_rate(state, run.constants), h);
        h = smaller(larger(s.turn / rough_bend_rate(state, run.constants), splat(s.rough_step)), h);
    }
    if (YIELDS || IMPACTS) h = smaller(clear_step(run, path, state), h);
    Step step = plain_step(larger(h, splat(s.shortest_step)));
    if (SWITCHES > 0) heed_switches(run, path, state, step);
    return step;
}
