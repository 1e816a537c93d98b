// What a step adds to the integrals, the peaks and the counts. gpufk/montecarlo/numpy_paths.py is the NumPy twin.
#pragma once

// A peak is of the observable itself, or of its absolute value.
INLINE Real height(int n, Real value) { return is_signed(n) ? value : fk::abs(value); }

// Between its ends, a smooth observable is taken as the cubic that has their values and rates.
INLINE Real smooth_peak(const Run& run, int n, const State& before, const State& after, Real a, Real b, Real h,
                        Real peak, Real so_far) {
    Real first = h * watched_rate(n, before, run.constants), last = h * watched_rate(n, after, run.constants);
    // Noise lifts the true peak above the cubic. gpufk/montecarlo/oscillator/variant.py says where LIFT comes from.
    Real lift = LIFT == 0 ? splat(0) : LIFT * fk::abs(rate_roughness(n, before, run.constants)) * h * square_root(h);
    // The cubic rises above its ends by at most 4/27 of these rates, and the last peak is seldom that near.
    Mask may_turn = (first * last < 0) | ((b - a) * (first + last) * 3 < (first + last) * (first + last));
    if (!RARELY(any(may_turn & (peak + Scalar(0.15) * (fk::abs(first) + fk::abs(last)) + lift > so_far)))) return peak;
    Real cubic = first + last - 2 * (b - a), square = (b - a) - first - cubic;
    Real root = -(square + fk::times_sign_of(square_root(larger(square * square - 3 * cubic * first, splat(0))), square));
    auto height_at = [&](Real at) {
        at = smaller(larger(at, splat(0)), splat(1));
        return height(n, a + at * (first + at * (square + at * cubic)));
    };
    Real turning = larger(height_at(root / (3 * cubic)), height_at(first / root)) + (first * last < 0 ? lift : splat(0));
    return may_turn ? larger(turning, peak) : peak;
}

// Where it feels the noise directly, its peak lies above both ends by this much, drawn from the Brownian bridge.
INLINE Real rough_lift(const Run& run, int n, const State& before, const State& after, Real a, Real b, Real h,
                       const Real* normals) {
    Real spread = h * (normals[0] * normals[0] + normals[1] * normals[1]), range = fk::abs(b - a);
    Real first = roughness(n, before, run.constants), last = roughness(n, after, run.constants);
    Real variance = Scalar(0.5) * (first * first + last * last);
    Real width = square_root(range * range + variance * spread);
    if (UNEVEN_PEAKS) {  // the noise that counts is that half-way up to the peak
        Real slope = variance_slope(n, before, run.constants);
        slope = Scalar(0.25) * (is_signed(n) ? slope : fk::times_sign_of(slope, a + b));
        Real change = smaller(larger(slope * width, Scalar(-0.5) * variance), variance);
        width = square_root(range * range + (variance + change) * spread);
    }
    return Scalar(0.5) * (width - range);
}

INLINE void observe(const Run& run, Path& path, const State& before, Real h, const Real* normals) {
    State after = state_of(run, path);
    // The trapezoidal rule in the state. Time is taken at mid-step, which never falls on one of its jumps.
    State first = before, last = after;
    first.t = last.t = before.t + h * Scalar(0.5);
    UNROLL for (int n = 0; n < INTEGRALS; ++n) {
        path.integral[n].add(h * Scalar(0.5) * (integrand(n, first, run.constants) + integrand(n, last, run.constants)));
        after.integral[n] = path.integral[n].sum;
    }
    UNROLL for (int n = 0; n < PEAKS; ++n) {
        Real a = watched(n, before, run.constants), b = watched(n, after, run.constants);
        Real peak = fk::maximum(height(n, a), height(n, b));
        if (SMOOTH_PEAKS) peak = smooth_peak(run, n, before, after, a, b, h, peak, path.peak[n]);
        if (ROUGH_PEAKS) peak += rough_lift(run, n, first, last, a, b, h, normals + FIRST_PEAK_NORMAL);
        path.peak[n] = fk::maximum(path.peak[n], peak);
    }
    UNROLL for (int n = 0; n < COUNTS; ++n)
        path.rises[n].add(fk::indicator((counted(n, before, run.constants) < 0) & (counted(n, after, run.constants) >= 0)));
}
