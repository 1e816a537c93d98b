// States that are set from data at even times, which no step straddles. gpufk/montecarlo/feeds.py lays the data out,
// and gpufk/montecarlo/general/numpy_steps.py is the NumPy twin.
#pragma once

enum TrackColumn { SPACING, INTERVALS, OFFSET, SCALE, TRACK_COLUMNS };
constexpr Scalar SAMPLE_SLACK = SINGLE ? 1e-4 : 1e-9;  // of the spacing: a sample this near is reached
constexpr Scalar NEVER = 1e30;

// A load becomes its sample and its slope to the next, and a bridge its Brownian motion's rise until the next.
INLINE void read_samples(const Data& data, Path& path, int k, Mask due) {
    const double* track = data.tracks + TRACK_COLUMNS * k;
    const Scalar* samples = is_drawn(k) ? data.drawn : data.recorded;
    Cursor& cursor = path.cursor[k];
    Mask has_more = cursor.at < cursor.end;
    Word at = has_more ? cursor.at : splat_word(0);
    Real sample = gather(samples, at), *own = path.s + first_state_of(k);
    own[0] = due ? (has_more ? sample * Scalar(track[SCALE]) : splat(0)) : own[0];
    if (!is_bridge(k)) {
        Real slope = (gather(samples + 1, at) - sample) * Scalar(track[SCALE] / track[SPACING]);
        own[1] = due ? (has_more ? slope : splat(0)) : own[1];
    }
    cursor.left.add(due ? (has_more ? splat(track[SPACING]) : splat(NEVER)) : splat(0));
    cursor.at = due & has_more ? cursor.at + 1 : cursor.at;
}

INLINE void begin_tracks(const Data& data, Path& path, Mask fresh) {
    UNROLL for (int k = 0; k < TRACKS; ++k) {
        const double* track = data.tracks + TRACK_COLUMNS * k;
        Cursor& cursor = path.cursor[k];
        Word first = path.index * (is_drawn(k) ? data.stride : 0) + unsigned(track[OFFSET]);
        cursor.at = fresh ? first : cursor.at, cursor.end = fresh ? first + unsigned(track[INTERVALS]) : cursor.end;
        cursor.left.set(fresh, splat(0));
        read_samples(data, path, k, fresh);
    }
}

INLINE Real until_a_sample(const Path& path, Real remaining) {
    UNROLL for (int k = 0; k < TRACKS; ++k) remaining = smaller(path.cursor[k].left.sum, remaining);
    return remaining;
}

INLINE void pass_samples(const Data& data, Path& path, Real h) {
    UNROLL for (int k = 0; k < TRACKS; ++k) {
        path.cursor[k].left.add(-h);
        Mask due = path.cursor[k].left.sum <= SAMPLE_SLACK * Scalar(data.tracks[TRACK_COLUMNS * k + SPACING]);
        if (any(due)) read_samples(data, path, k, due);
    }
}
