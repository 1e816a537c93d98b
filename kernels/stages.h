// An explicit Runge-Kutta step as a loop, for a drift of so many states that writing out its stages would cost the
// compiler many seconds. gpufk/montecarlo/schemes/runge_kutta.py has the NumPy reference.
#pragma once

// `in` has the states, the step's length, the time of each stage, the drift's OTHERS arguments, and then the tableau's
// rows below its diagonal, the weights last. The drift takes the states, the time and those others.
template <int OTHERS, int STAGES, void (*DRIFT)(const Run&, const Real*, Real*)>
INLINE_ON_GPU void runge_kutta(const Run& run, const Real* in, Real* out) {
    const Real h = in[STATES], *times = in + STATES + 1, *row = times + STAGES + OTHERS;
    Real at[STATES + 1 + OTHERS], slopes[STAGES][STATES];
    for (int n = 0; n < STATES; ++n) at[n] = in[n];
    for (int n = 0; n < OTHERS; ++n) at[STATES + 1 + n] = times[STAGES + n];
    DO_NOT_UNROLL for (int stage = 0; stage < STAGES; row += ++stage) {
        at[STATES] = times[stage];
        DRIFT(run, at, slopes[stage]);
        DO_NOT_UNROLL for (int n = 0; n < STATES; ++n) {
            Real rate = splat(0);
            for (int k = 0; k <= stage; ++k) rate += row[k] * slopes[k][n];
            at[n] = in[n] + h * rate;
        }
    }
    for (int n = 0; n < STATES; ++n) out[n] = at[n];
}
