// A step at a surface where the force jumps with the velocity, as dry friction does at y = 0.
//
// Ordinary steps would chatter about a surface that holds the body. Here the distance from it, in velocity, moves
// with one constant drift on each side, which has a closed solution. Without white noise the body comes to the
// surface and sticks, or passes through. With it, the solution is taken after a random, exponential time whose mean is
// the step: that keeps the thin layer of a body that is held right for a step of any length.
// gpufk/analysis/sliding.py and gpufk/montecarlo/oscillator/numpy_lengths.py are the NumPy twins.
#pragma once
#include "oscillator_run.h"

// The first SURFACES switches are such surfaces.
struct Surface {
    Real number, offset;  // which one, and the velocity less that on the surface
};

struct Sides {
    Real away, beyond;  // the drift from the surface on the body's side, and on the other
    Real carried;       // the acceleration of a body that moves with the surface
};

INLINE Real side_of(const Surface& surface) { return surface.offset < 0 ? splat(-1) : splat(1); }

INLINE Surface nearest_surface(const Run& run, const State& state) {
    Surface nearest = {splat(0), fk::infinity()};
    UNROLL for (int n = 0; n < SURFACES; ++n) {
        Real offset = switch_value(n, state, run.constants) / switch_slope(n, state, run.constants);
        Mask is_nearer = fk::abs(offset) < fk::abs(nearest.offset);
        nearest = {is_nearer ? splat(n) : nearest.number, is_nearer ? offset : nearest.offset};
    }
    return nearest;
}

// Several switches may be one surface, as in sign(y) and abs(y).
INLINE Mask lies_on(const Run& run, int n, const State& state, const Surface& surface) {
    Real slope = switch_slope(n, state, run.constants);
    Real miss = switch_value(n, state, run.constants) - slope * surface.offset;
    return fk::abs(miss) < fk::abs(slope) * run.settings->velocity_nudge;
}

INLINE Sides sides_of(const Run& run, State state, const Real* filter, const Surface& surface) {
    Real on_surface = splat(0), carried = splat(0);
    UNROLL for (int n = 0; n < SURFACES; ++n) {
        Real per_slope = 1 / switch_slope(n, state, run.constants);
        Mask is_this = surface.number == Scalar(n);
        on_surface = is_this ? state.y - switch_value(n, state, run.constants) * per_slope : on_surface;
        carried = is_this ? -switch_rate(n, state, run.constants) * per_slope : carried;
    }
    auto drift = [&](Real side) {
        state.y = on_surface + side * (fk::abs(surface.offset) + run.settings->velocity_nudge);
        return side * (acceleration(run, state, filter) - carried);
    };
    Real away = drift(side_of(surface));
    return {away, drift(-side_of(surface)), carried};
}

INLINE Real diffusion_at(const Run& run, const State& state) {
    if (!ROUGH_SURFACES) return splat(0);
    Real strength = run.settings->sigma * envelope(state, run.constants);
    return Scalar(0.5) * strength * strength;
}

struct Slide {
    Real end, mean;  // the distance after the step and over it; negative beyond the surface
};

struct Reach {
    Real rise, fall;
};

// In an exponential time, a Brownian motion falls to its lowest point and rises from there by two independent
// exponential distances. These are their means.
INLINE Reach reach_of(Real drift, Real diffusion, Real h) {
    Real along = h * Scalar(0.5) * (square_root(drift * drift + 4 * diffusion / h) + fk::abs(drift));
    Real against = diffusion * h / along;
    return {drift > 0 ? along : against, drift > 0 ? against : along};
}

// `first` and `second` are exponential numbers.
INLINE Slide slide_by_chance(Real gap, Real away, Real beyond, Real diffusion, Real h, Real first, Real second) {
    Reach here = reach_of(away, diffusion, h);
    Real past = reach_of(beyond, diffusion, h).rise, lowest = gap - here.fall * first;
    // A fall that would pass the surface starts afresh on it, and what is left of that fall chooses the side.
    Mask crosses = fk::exp(smaller(lowest / here.fall, splat(0))) * (here.rise + past) > here.rise;
    Real end = lowest > 0 ? lowest + here.rise * second : (crosses ? -past : here.rise) * second;
    Real expected = gap + here.rise - here.fall + fk::exp(-gap / here.fall) * (here.fall - past);
    // Any share of the scatter moves the position rightly on average. This one also gives its variance to second order.
    return {end, expected + Scalar(0.75) * (end - expected)};
}

INLINE Slide slide_surely(Real gap, Real away, Real beyond, Real h) {
    Real free = gap + away * h, before = free < 0 ? gap / -away : h;
    Real end = free < 0 ? -larger(beyond, splat(0)) * (h - before) : free;
    return {end, Scalar(0.5) * (free < 0 ? (gap * before + end * (h - before)) / h : gap + free)};
}

// Put a step at the surface in place of the ordinary move, in the lanes that slide.
INLINE void slide(const Run& run, const Path& path, const State& state, Mask slides, const Surface& surface, Real h,
                  const Real* normals, Move& move) {
    State middle = state;
    Real half = h * Scalar(0.5), filter[room_for(FILTERS)];
    Real travel = half * (state.y + slip(state, run.constants)), is_plastic = YIELDS ? state.plastic : splat(0);
    middle.t += half, middle.q += travel * (1 - is_plastic), middle.delta += travel * is_plastic;
    UNROLL for (int n = 0; n < FILTERS; ++n) filter[n] = path.filter[n] + Scalar(0.5) * move.filter[n];
    Sides sides = sides_of(run, middle, filter, surface);

    Real gap = fk::abs(surface.offset), side = side_of(surface), diffusion = diffusion_at(run, middle);
    Slide slid = slide_surely(gap, sides.away, sides.beyond, h);
    if (ROUGH_SURFACES) {
        const Real* last = normals + NORMALS_PER_STEP - 2;
        Real first = Scalar(0.5) * (normals[0] * normals[0] + normals[1] * normals[1]);
        Real second = Scalar(0.5) * (last[0] * last[0] + last[1] * last[1]);
        Slide drawn = slide_by_chance(gap, sides.away, sides.beyond, diffusion, h, first, second);
        slid = {diffusion > 0 ? drawn.end : slid.end, diffusion > 0 ? drawn.mean : slid.mean};
    }
    middle.y = (state.y - surface.offset) + side * slid.mean + half * sides.carried;
    move.q = slides ? h * (middle.y + slip(middle, run.constants)) : move.q;
    move.y = slides ? side * (slid.end - gap) + h * sides.carried : move.y;
}
