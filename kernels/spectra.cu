// Linear oscillators under a record, one in each lane, and their largest displacement and absolute acceleration.
// gpufk/montecarlo/elastic_spectra.py lays out the table, and has the NumPy reference.
using Scalar = double;
#include "pairs.h"

enum Row { POLE = 0, OF_A_SAMPLE = 2, OF_A_SUBSTEP = 8, SUBSTEPS = 14 };

// The largest size so far, given a step with these ends and these slopes per step.
INLINE Real with_cubic(Real peak, Mask counts, Real first, Real last, Real before, Real after) {
    const Real ends = fk::larger(fk::abs(first), fk::abs(last));
    const Mask may_be_highest = counts & (ends + 0.15 * (fk::abs(before) + fk::abs(after)) > peak);
    if (!RARELY(any(may_be_highest))) return peak;
    const Real rise = last - first, cubic = before + after - 2 * rise, square = rise - before - cubic;
    const Real root = -(square + fk::copysign(fk::sqrt(fk::larger(square * square - 3 * cubic * before, splat(0))), square));
    auto height = [&](Real share) {
        share = fk::smaller(fk::larger(share, splat(0)), splat(1));
        return fk::abs(first + share * (before + share * (square + share * cubic)));
    };
    const Real top = fk::larger(fk::larger(height(root / (3 * cubic)), height(before / root)), ends);
    return may_be_highest ? fk::larger(top, peak) : peak;
}

// Each oscillator goes from the sample `begin` to `end`. `states` has rows for w, and for the two peaks.
KERNEL follow_oscillators(int first, int last, int width, int begin, int end, double dt, const double* samples,
                          const double* table, double* states) {
    FOR_ITEMS(item) {
        if (item % LANES) continue;
        const Word index = lane_numbers() + unsigned(item);
        auto pair_in = [&](const double* rows, int row) {
            return Pair{gather(rows + row * width, index), gather(rows + (row + 1) * width, index)};
        };
        const Pair pole = pair_in(table, POLE), peaks = pair_in(states, 2);
        const Pair free = pair_in(table, OF_A_SAMPLE), steady = pair_in(table, OF_A_SAMPLE + 2), rising = pair_in(table, OF_A_SAMPLE + 4);
        const Pair near[] = {pair_in(table, OF_A_SUBSTEP), pair_in(table, OF_A_SUBSTEP + 2), pair_in(table, OF_A_SUBSTEP + 4)};
        const Real substeps = gather(table + SUBSTEPS * width, index), share = 1 / substeps, h = dt * share;
        const Real square = pole.real * pole.real + pole.imaginary * pole.imaginary, per_root = 1 / pole.imaginary;
        const Pair inverse = Pair{pole.real, -pole.imaginary} * (1 / square), lag = inverse * inverse * splat(1 / dt);
        const Pair weights[] = {{splat(0), -per_root}, Pair{splat(0), -per_root} * pole * pole};
        const Real gains[] = {per_root * per_root, per_root * per_root * square * square};
        Real peak[] = {peaks.real, peaks.imaginary};
        Pair w = pair_in(states, 0);
        for (int n = begin; n < end; ++n) {
            const double load = -samples[n], rise = samples[n] - samples[n + 1];
            // Between two samples w is straight, plus a free vibration that only decays. That bounds both peaks.
            const Pair forced = inverse * splat(-load) + lag * splat(-rise), later = forced + inverse * splat(-rise);
            const Pair vibration = w + forced * splat(-1);
            const Real size = vibration.real * vibration.real + vibration.imaginary * vibration.imaginary;
            Mask is_near = splat(1) < splat(0);
            UNROLL for (int k = 0; k < 2; ++k) {
                const Real room = peak[k] - fk::larger(fk::abs((weights[k] * forced).real), fk::abs((weights[k] * later).real));
                is_near = is_near | (room < 0) | (size * gains[k] > room * room);
            }
            Pair at = w, rate = pole * w + load;
            for (int j = 1; any(is_near); ++j) {
                const Real reached = load + rise * share * Scalar(j);
                const Pair next = near[0] * at + near[1] * (reached - rise * share) + near[2] * (rise * share);
                const Pair next_rate = pole * next + Pair{reached, splat(0)};
                UNROLL for (int k = 0; k < 2; ++k) {
                    const Pair& by = weights[k];
                    peak[k] = with_cubic(peak[k], is_near, (by * at).real, (by * next).real, (by * rate).real * h, (by * next_rate).real * h);
                }
                at = next, rate = next_rate;
                is_near = is_near & (substeps > Scalar(j));
            }
            w = free * w + steady * splat(load) + rising * splat(rise);
        }
        const Real ends[] = {w.real, w.imaginary, peak[0], peak[1]};
        UNROLL for (int row = 0; row < 4; ++row) scatter(splat(0) < splat(1), states + row * width, index, ends[row]);
    }
}
