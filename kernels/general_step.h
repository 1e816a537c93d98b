// What paths.cu asks of any motion, from the routines `move` and `confine` of gpufk/montecarlo/general/step.py.
// gpufk/montecarlo/general/numpy_steps.py runs the same routines on arrays.
#pragma once
#include "path_observe.h"

INLINE Real kept(const Path& path, int n) { return path.s[n]; }

INLINE void meet_walls(const Run& run, Path& path) {
    if (!CONFINES) return;
    Real out[KEPT + JUMPS];
    confine(run, path.s, out);
    UNROLL for (int n = 0; n < KEPT; ++n) path.s[n] = out[n];
    UNROLL for (int n = 0; n < JUMPS; ++n) path.jumps[n].add(out[KEPT + n]);
}

template <class Start>
INLINE void begin_motion(const Run& run, Path& path, Mask fresh, const Real*, Start start) {
    Real drawn[KEPT];
    DO_NOT_UNROLL for (int n = 0; n < KEPT; ++n) drawn[n] = start(n);
    UNROLL for (int n = 0; n < KEPT; ++n) path.s[n] = fresh ? drawn[n] : path.s[n];
    if (RANDOM_START) meet_walls(run, path);
}

INLINE bool take_whole_step(const Run&, Path&, Real, const Real*, Real&) { return false; }

INLINE Real take_next_step(const Run& run, Path& path, Real remaining, const Real* normals) {
    constexpr int CLOCK = KEPT, TOTALS = CLOCK + 4, NORMALS = TOTALS + INTEGRALS;
    State before = state_of(run, path);
    Real in[NORMALS + STEP_NORMALS], out[KEPT + 1];
    UNROLL for (int n = 0; n < KEPT; ++n) in[n] = path.s[n];
    in[CLOCK] = before.t, in[CLOCK + 1] = before.level, in[CLOCK + 2] = path.leg.longest_step, in[CLOCK + 3] = remaining;
    UNROLL for (int n = 0; n < INTEGRALS; ++n) in[TOTALS + n] = before.integral[n];
    UNROLL for (int n = 0; n < STEP_NORMALS; ++n) in[NORMALS + n] = normals[n];
    move(run, in, out);

    Real h = out[KEPT];
    UNROLL for (int n = 0; n < KEPT; ++n) path.s[n] = out[n];
    path.elapsed.add(h);
    before.s = in;
    observe(run, path, before, h, normals);
    meet_walls(run, path);
    return h;
}
