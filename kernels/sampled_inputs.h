// States that are set from data at even times, which no step straddles. montecarlo/input_samples.py lays them out.
#pragma once

struct Samples {
    const double* layout;  // the SampleColumns of each input, for each row
    const Scalar *recorded, *drawn;
    unsigned stride;  // from one path's drawn samples to the next one's
    int* progress;    // [input][path]: the samples that each has read. With it, the host refills each path's own row
};

#if SAMPLED_INPUTS

enum SampleColumn { SPACING, INTERVALS, OFFSET, SCALE, WRAP, SAMPLE_COLUMNS };
constexpr Scalar SAMPLE_SLACK = SINGLE ? 1e-4 : 1e-9;  // of the spacing: a sample this near is reached
constexpr Scalar NEVER = 1e30;

INLINE const double* layout_of(const Samples& samples, const Path& path, int k) {
    return samples.layout + SAMPLE_COLUMNS * (SAMPLED_INPUTS * row_of(path) + k);
}

// A load becomes its sample and its slope to the next, and a bridge its Brownian motion's rise until the next.
INLINE void read_sample(const Samples& samples, Path& path, int k, Mask due) {
    const double* row = layout_of(samples, path, k);
    const Scalar* values = is_drawn(k) ? samples.drawn : samples.recorded;
    Cursor& cursor = path.cursors[k];
    Mask has_more = cursor.read < unsigned(row[INTERVALS]);
    auto place = [&](Word read) { return has_more ? cursor.first + (read & unsigned(row[WRAP])) : splat_word(0); };
    Real sample = gather(values, place(cursor.read));
    Real* states = path.variables + first_state_of(k);
    states[0] = due ? (has_more ? sample * Scalar(row[SCALE]) : splat(0)) : states[0];
    if (!is_bridge(k)) {
        Real slope = (gather(values, place(cursor.read + 1)) - sample) * Scalar(row[SCALE] / row[SPACING]);
        states[1] = due ? (has_more ? slope : splat(0)) : states[1];
    }
    cursor.until_next.add(due ? (has_more ? splat(row[SPACING]) : splat(NEVER)) : splat(0));
    cursor.read = due & has_more ? cursor.read + 1 : cursor.read;
}

INLINE void begin_samples(const Samples& samples, Path& path, Mask fresh) {
    UNROLL for (int k = 0; k < SAMPLED_INPUTS; ++k) {
        const double* row = layout_of(samples, path, k);
        Cursor& cursor = path.cursors[k];
        Word own_row = samples.progress ? path.index : index_in_row(path);
        cursor.first = fresh ? own_row * (is_drawn(k) ? samples.stride : 0) + unsigned(row[OFFSET]) : cursor.first;
        cursor.read = fresh ? splat_word(0) : cursor.read;
        cursor.until_next.set(fresh, splat(0));
        read_sample(samples, path, k, fresh);
    }
}

// Bridges come last, and all are pinned at the same times.
INLINE void heed_samples(const Path& path, Clock& clock) {
    UNROLL for (int k = 0; k < SAMPLED_INPUTS; ++k) {
        clock.until_pinned = path.cursors[k].until_next.sum;
        clock.remaining = smaller(clock.until_pinned, clock.remaining);
    }
}

INLINE void pass_samples(const Samples& samples, Path& path, Real h) {
    UNROLL for (int k = 0; k < SAMPLED_INPUTS; ++k) {
        Total& until_next = path.cursors[k].until_next;
        until_next.add(-h);
        Mask due = until_next.sum <= SAMPLE_SLACK * Scalar(layout_of(samples, path, k)[SPACING]);
        if (any(due)) read_sample(samples, path, k, due);
    }
}

INLINE void report_progress(const Samples& samples, const Path& path, Mask unfinished, unsigned paths) {
    if (!samples.progress) return;
    UNROLL for (int k = 0; k < SAMPLED_INPUTS; ++k) {
        for_lanes_in(unfinished, [&](int lane) {
            samples.progress[k * paths + in_lane(path.index, lane)] = in_lane(path.cursors[k].read, lane);
        });
    }
}

#else

INLINE void begin_samples(const Samples&, Path&, Mask) {}
INLINE void heed_samples(const Path&, Clock&) {}
INLINE void pass_samples(const Samples&, Path&, Real) {}
INLINE void report_progress(const Samples&, const Path&, Mask, unsigned) {}

#endif
