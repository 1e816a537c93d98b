// What paths.cu asks of any motion, from the routines `move` and `confine` of gpufk/montecarlo/general/step.py.
// gpufk/montecarlo/general/numpy_steps.py runs the same routines on arrays.
#pragma once
#include "general_tracks.h"
#include "path_observe.h"

INLINE Real kept(const Path& path, int n) { return path.s[n]; }

INLINE void meet_walls(const Run& run, Path& path) {
    if (!CONFINES) return;
    Real jumps[room_for(JUMPS)];
    confine(run, path.s, nullptr, jumps);
    UNROLL for (int n = 0; n < JUMPS; ++n) path.jumps[n].add(jumps[n]);
}

template <class Start>
INLINE void begin_motion(const Run& run, Path& path, Mask fresh, const Real*, Start start) {
    Real drawn[KEPT];
    DO_NOT_UNROLL for (int n = 0; n < KEPT; ++n) drawn[n] = start(n);
    UNROLL for (int n = 0; n < KEPT; ++n) path.s[n] = fresh ? drawn[n] : path.s[n];
    begin_tracks(run.data, path, fresh);
    if (RANDOM_START) meet_walls(run, path);
}

// `move` chooses its own length, so there is nothing to plan.
constexpr int OVERLAPPED = 1;
struct Plan {};
INLINE void choose_length(const Run&, const Path&, Real, Plan&) {}
INLINE void fit_step(const Run&, const Path&, Real, Plan&) {}
INLINE bool take_whole_step(const Run&, Path&, Real, const Real*, Real&) { return false; }

INLINE Real take_planned_step(const Run& run, Path& path, Real remaining, const Plan&, const Real* normals) {
    constexpr int TOTALS = 5, HEIGHTS = TOTALS + INTEGRALS, NORMALS = HEIGHTS + PEAKS;
    State before = state_of(run, path);
    Real start[KEPT], h;
    Real in[NORMALS + STEP_NORMALS] = {before.t, before.level, path.leg.longest_step, until_a_sample(path, remaining),
                                       path.cursor[room_for(TRACKS) - 1].left.sum};
    UNROLL for (int n = 0; n < KEPT; ++n) start[n] = path.s[n];  // the compiler drops what no observable reads
    UNROLL for (int n = 0; n < INTEGRALS; ++n) in[TOTALS + n] = before.integral[n];
    UNROLL for (int n = 0; n < PEAKS; ++n) in[HEIGHTS + n] = path.peak[n];
    UNROLL for (int n = 0; n < STEP_NORMALS; ++n) in[NORMALS + n] = normals[n];
    move(run, path.s, in, &h);
    path.elapsed.add(h);
    before.s = start;
    observe(run, path, before, h, normals);
    meet_walls(run, path);
    pass_samples(run.data, path, h);
    return h;
}
