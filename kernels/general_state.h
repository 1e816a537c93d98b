// What the path of any system carries. gpufk/montecarlo/general/step.py writes its step, which follows this file.
#pragma once
#include "path.h"

constexpr int FIRST_PEAK_NORMAL = STEP_NORMALS;
constexpr int NORMALS_PER_STEP = room_for(STEP_NORMALS + (ROUGH_PEAKS ? 2 : 0));
constexpr int FILTERS = 0;  // they are states like any other

// What an expression may read.
struct State {
    const Real* s;
    Real t, level, integral[room_for(INTEGRALS)];
};

// A path's place on one track of samples.
struct Cursor {
    Total left;  // until the next
    Word at, end;
};

struct Path : Account {
    Real s[KEPT];
    Cursor cursor[room_for(TRACKS)];
};

struct Run {
    const Scalar *settings, *constants;
    Data data;
};

struct Tables {
    INLINE Run run(const Scalar* settings, const Scalar* constants, const Scalar*, int, Data data) {
        return {settings, constants, data};
    }
};

INLINE State state_of(const Run&, const Path& path) {
    State state = {path.s, path.leg.start + path.elapsed.sum, path.leg.level, {}};
    UNROLL for (int n = 0; n < INTEGRALS; ++n) state.integral[n] = path.integral[n].sum;
    return state;
}
