// Monte Carlo paths. Each GPU thread or SIMD lane takes one path after another, and records it at every output time.
// A launch runs a limited number of rounds, so that it is always short, and packs the unfinished paths for the next.
// gpufk/montecarlo/source.py prints `begin_path`, `plan_step` and `take_step` before this file, and numpy_paths.py
// does on arrays what this file does.
#include "rows.h"
#include "sampled_inputs.h"

// A step is one long chain of arithmetic. A CPU overlaps those of several Path structures, by taking each stage of the
// step for all of them in turn. A GPU overlaps its warps by itself.
constexpr int WAYS = LANES > 1 ? OVERLAPPED : 1;
#define FOR_BUSY(way) DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) if (WAYS == 1 || busy[way])

constexpr int STEPS_PER_ROUND = 8;
// A CPU draws a whole round's normals ahead, to keep its multipliers busy. A GPU is short of registers, and draws few.
constexpr int STEPS_IN_WHOLE_DRAWS = NORMALS_PER_STEP % 4 == 0 ? 1 : NORMALS_PER_STEP % 2 == 0 ? 2 : 4;
constexpr int STEPS_AT_ONCE = LANES > 1 ? STEPS_PER_ROUND : STEPS_IN_WHOLE_DRAWS;
constexpr int DRAWS_AT_ONCE = STEPS_AT_ONCE * NORMALS_PER_STEP / 4;
constexpr unsigned FIRST_STARTING_DRAW = 0xfffffffeu;
constexpr Scalar SLACK = SINGLE ? 1e-4 : 1e-7;  // an output time this near to the end of a fixed step is on it
enum Channel { ELAPSED, STEPS, FIRST_VARIABLE, CHANNELS = FIRST_VARIABLE + RECORDED };
// Three counts of saved paths take turns: a launch reads the last one's, adds to its own, and clears the next one's.
enum Status { TAKEN, OUT_OF_TIME, OVERFLOWED, SAVED };

struct Schedule {
    const Scalar* intervals;  // an Interval's four numbers for each output. The last never ends: idle lanes run on it
    const Scalar* starts;     // the centre, deviation and half-width of each state. If GIVEN, a row for each path
    unsigned last_output, paths;
    double* records;  // [output][channel][path]
    int* status;
    Samples samples;
    Rows rows;
    int tallies, capacity;  // of each rainflow counter
};

INLINE const Scalar* in_row(const Scalar* table, const Schedule& schedule, const Path& path) {
    return table + (long long)row_of(path) * schedule.rows.stride;
}

INLINE Run run_of(const Run& run, const Schedule& schedule, const Path& path) {
    Run own = {in_row(run.settings, schedule, path), in_row(run.constants, schedule, path),
               in_row(run.coefficients, schedule, path), run.degree};
#if POLES
    own.modes = &path.modes;
#endif
#if RAINFLOWS
    double* after_records = schedule.records + (schedule.last_output + 1LL) * CHANNELS * schedule.paths;
    own.cycles = {after_records, schedule.status + OVERFLOWED, int(schedule.paths), schedule.tallies, schedule.capacity,
                  path.index, path.output < schedule.last_output};
#endif
    return own;
}

INLINE void record(const Schedule& schedule, const Path& path, Mask mask, int steps_in_round) {
    Word index = path.output * (CHANNELS * schedule.paths) + path.index;
    Real steps = to_real(path.stream.round) * Scalar(STEPS_PER_ROUND) + Scalar(steps_in_round);
    for_lanes_in(mask, [&](int lane) {
        double* first = schedule.records + in_lane(index, lane);
        first[ELAPSED * schedule.paths] = in_lane(path.elapsed.sum, lane);
        first[STEPS * schedule.paths] = in_lane(steps, lane);
        UNROLL for (int n = 0; n < RECORDED; ++n)
            first[(FIRST_VARIABLE + n) * schedule.paths] = in_lane(path.variables[n], lane);
    });
}

INLINE void load_interval(const Schedule& schedule, Path& path) {
    const Scalar* intervals = in_row(schedule.intervals, schedule, path);
    Word at = path.output * 4;
    path.interval.start = gather(intervals, at);
    path.interval.duration = gather(intervals + 1, at);
    path.interval.longest_step = gather(intervals + 2, at);
    if (EXITS || RAINFLOWS) path.interval.level = gather(intervals + 3, at);
}

INLINE void pass_output(const Schedule& schedule, Path& path, Mask arrived, int steps_in_round) {
    path.output = arrived ? path.output + 1 : path.output;
    record(schedule, path, arrived, steps_in_round);
    path.elapsed.set(arrived, splat(0));
    load_interval(schedule, path);
}

// A level is taken to be reached in the middle of the step that shows it, and one step may pass several.
INLINE void pass_levels(const Schedule& schedule, Path& path, Real h, int steps_in_round) {
    auto reached = [&] {
        return (path.output < schedule.last_output) & !(path.variables[FIRST_MAXIMUM] < path.interval.level);
    };
    Mask exited = reached();
    if (!RARELY(any(exited))) return;
    path.elapsed.add(exited ? -h * Scalar(0.5) : splat(0));
    for (Mask arrived = exited; any(arrived); arrived = reached()) pass_output(schedule, path, arrived, steps_in_round);
    path.elapsed.add(exited ? h * Scalar(0.5) : splat(0));
}

INLINE Real time_to_output(const Path& path) { return path.elapsed.short_of(path.interval.duration); }

INLINE Clock clock_of(const Path& path) {
    const Interval& interval = path.interval;
    const Real remaining = time_to_output(path);
    Clock clock = {interval.start + path.elapsed.sum, interval.level, interval.longest_step, remaining, remaining, {}};
    heed_samples(path, clock);
    return clock;
}

// A path is given the start of each state and then, if NUMBERED, the number by which it draws.
INLINE Real given(const Schedule& schedule, const Path& path, int n) {
    return gather(schedule.starts + n, (path.index < schedule.paths ? path.index : splat_word(0)) * (STATES + NUMBERED));
}

// Each state has a draw of its own. Half the squared length of two normal numbers is exponential.
INLINE Real starting_value(const Schedule& schedule, const Path& path, const Key& key, int n) {
    if (GIVEN) return given(schedule, path, n);
    const Scalar* law = in_row(schedule.starts, schedule, path) + 3 * n;
    if (!RANDOM_START || law[1] + law[2] == 0) return splat(law[0]);
    Real normals[4];
    draw_normals<1>(path.stream, key, FIRST_STARTING_DRAW - n, normals);
    Real uniform = fk::exp(Scalar(-0.5) * (normals[0] * normals[0] + normals[1] * normals[1]));
    return law[0] + law[1] * normals[0] + law[2] * (2 * uniform - 1);
}

INLINE void begin_paths(const Run& run, const Schedule& schedule, Path& path, Mask fresh, const Key& key,
                        unsigned long long first_path) {
    Word index = index_in_row(path), low = low_word(index + unsigned(first_path)), high = splat_word(first_path >> 32);
    path.stream = {low, low < index ? high + 1 : high, fresh ? splat_word(0) : path.stream.round};
    if (NUMBERED) {
        path.stream.path_low = low_word(Word(fk::bits_of(given(schedule, path, STATES) + fk::ROUNDER)));
        path.stream.path_high = splat_word(0);
    }
    path.output = fresh ? splat_word(0) : path.output;
    path.elapsed.set(fresh, splat(0));
    load_interval(schedule, path);

    Real starts[STATES];
    if (RANDOM_START) {  // a draw is too long to repeat for each state
        DO_NOT_UNROLL for (int n = 0; n < STATES; ++n) starts[n] = starting_value(schedule, path, key, n);
    }
    UNROLL for (int n = 0; n < STATES; ++n) {
        Real start = RANDOM_START ? starts[n] : starting_value(schedule, path, key, n);
        path.variables[n] = fresh ? start : path.variables[n];
    }
    begin_samples(schedule.samples, path, fresh);
#if POLES
    begin_modes(path.modes, fresh);
#endif
    begin_path(run_of(run, schedule, path), clock_of(path), fk::indicator(fresh), path.variables);
    record(schedule, path, fresh, 0);
    if (EXITS && RANDOM_START) pass_levels(schedule, path, splat(0), 0);
}

// Written so that a step that is not a number arrives too, and shows in the records.
INLINE Mask arrives(Real h, Real remaining) { return !(h * (FIXED ? 1 + 2 * SLACK : 1) < remaining); }

INLINE void finish_step(const Run& run, const Schedule& schedule, Path& path, const Plan& plan, const Real* normals,
                        int steps_in_round) {
    Real remaining = time_to_output(path), h;
    take_step(run_of(run, schedule, path), clock_of(path), plan, normals, path.variables, h);
    path.elapsed.add(h);
    pass_samples(schedule.samples, path, h);
    Mask arrived = arrives(h, remaining);
    if (RARELY(any(arrived))) {
        arrived = arrived & (path.output < schedule.last_output);
        if (EXITS && any(arrived)) schedule.status[OUT_OF_TIME] = 1;
        pass_output(schedule, path, arrived, steps_in_round);
    }
    if (EXITS) pass_levels(schedule, path, h, steps_in_round);
}

// A path that has overflowed would take the shortest steps for ever. With a clock that is not a number, it arrives.
INLINE void end_if_lost(const Schedule& schedule, Path& path) {
    Real zero = path.variables[0] * Scalar(0);
    UNROLL for (int n = 1; n < STATES; ++n) zero += path.variables[n] * Scalar(0);
    Mask lost = !(zero < Scalar(1)) & (path.output < schedule.last_output);
    if (RARELY(any(lost))) path.elapsed.set(lost, zero);
}

#if HAS_A_COMMON_STEP

// Whole fixed steps that meet no wall and no output time need no branch, so some are first tried so. Lanes that did
// meet one take them again in full. The others keep their trial, so that no lane's rounding depends on its neighbours.
INLINE void take_steps(const Run& run, const Schedule& schedule, Path& path, const Real* normals, int done) {
    constexpr int TRIED = LANES > 1 ? STEPS_AT_ONCE : 1;
    UNROLL for (int first = 0; first < STEPS_AT_ONCE; first += TRIED) {
        Path trial = path;
        Mask is_rare = {};
        UNROLL for (int n = first; n < first + TRIED; ++n) {
            Real h;
            const Clock clock = clock_of(trial);
            take_common_step(run_of(run, schedule, path), clock, normals + n * NORMALS_PER_STEP, trial.variables, h,
                             is_rare);
            is_rare = is_rare | arrives(h, clock.until_output);
            trial.elapsed.add(h);
        }
        if (RARELY(any(is_rare))) {
            DO_NOT_UNROLL for (int n = first; n < first + TRIED; ++n)
                finish_step(run, schedule, path, {}, normals + n * NORMALS_PER_STEP, done + n + 1);
        }
        UNROLL for (int n = 0; n < VARIABLES; ++n) path.variables[n] = is_rare ? path.variables[n] : trial.variables[n];
        path.elapsed.sum = is_rare ? path.elapsed.sum : trial.elapsed.sum;
        if (SINGLE) path.elapsed.dropped = is_rare ? path.elapsed.dropped : trial.elapsed.dropped;
    }
}

#endif

INLINE void draw_for_all(const Key& key, const Path* paths, const bool* busy, unsigned first_draw, Real* normals) {
    if (WAYS == 1) return draw_normals<DRAWS_AT_ONCE>(paths->stream, key, first_draw, normals);
    Draw draws[WAYS][DRAWS_AT_ONCE];
    int ways = 0;  // up to the last that is busy
    FOR_BUSY(way) ways = way + 1;
    for (int way = 0; way < ways; ++way) draw_words<DRAWS_AT_ONCE>(paths[way].stream, key, first_draw, draws[way]);
    to_normals(ways * DRAWS_AT_ONCE, (Draw*)draws, normals);
}

INLINE void run_round(const Run& run, const Schedule& schedule, const Key& key, Path* paths, const bool* busy) {
    DO_NOT_UNROLL for (int done = 0; done < STEPS_PER_ROUND; done += STEPS_AT_ONCE) {
        Real normals[WAYS][4 * DRAWS_AT_ONCE];
        draw_for_all(key, paths, busy, done * NORMALS_PER_STEP / 4, (Real*)normals);
#if HAS_A_COMMON_STEP
        FOR_BUSY(way) take_steps(run, schedule, paths[way], normals[way], done);
#else
        UNROLL_ON_GPU for (int n = 0; n < STEPS_AT_ONCE; ++n) {
            Plan plans[WAYS];
            UNROLL for (int stage = 0; stage < PLANNING_STAGES; ++stage) {
                FOR_BUSY(way) {
                    const Path& path = paths[way];
                    plan_step(run_of(run, schedule, path), stage, clock_of(path), path.variables, plans[way]);
                }
            }
            FOR_BUSY(way)
                finish_step(run, schedule, paths[way], plans[way], normals[way] + n * NORMALS_PER_STEP, done + n + 1);
        }
#endif
    }
    FOR_BUSY(way) paths[way].stream.round += 1, end_if_lost(schedule, paths[way]);
}

// An item is WAYS Path structures of LANES paths each, and on a GPU the items fill whole warps. The launch before left
// its unfinished structures in `before`, and its counts in `status`, so the host need not wait for it.
KERNEL run_paths(int first, int last, int launch, int rounds, unsigned long long seed, unsigned long long first_path,
                 int count, const Scalar* __restrict__ settings, const Scalar* __restrict__ constants,
                 const Scalar* __restrict__ coefficients, int degree, const Scalar* intervals, const Scalar* starts,
                 int last_output, const double* layout, const Scalar* recorded, const Scalar* drawn, int stride,
                 int reports, int* progress, const int* firsts, int row_count, int row_stride, int claim, int tallies,
                 int capacity, const void* before, void* after, double* records, int* status) {
    const Run run = {settings, constants, coefficients, degree};
    const Samples samples = {layout, recorded, drawn, unsigned(stride), reports ? progress : nullptr};
    const Rows rows = {firsts, row_count, row_stride, claim};
    const Schedule schedule = {intervals, starts, unsigned(last_output), unsigned(count), records, status, samples,
                               rows, tallies, capacity};
    const Key key(seed);
    FOR_ITEMS(item) {
        if (item == 0) status[SAVED + (launch + 1) % 3] = 0;
        const int resumed = status[SAVED + (launch + 2) % 3];
        Path paths[WAYS];
        bool busy[WAYS], some_wait = peek(status + TAKEN) < count;
        DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) {
            Path& path = paths[way];
            if (item * WAYS + way < resumed) {
                path = ((const Path*)before)[item * WAYS + way];
            } else {
                path = Path();
                path.output = splat_word(last_output);
                load_interval(schedule, path);
            }
        }
        for (int round = 0; round < rounds; ++round) {
            bool some_run = false;
            DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) {
                Path& path = paths[way];
                Mask idle = path.output == schedule.last_output;
                // A loop, since paths may begin beyond their last level, or be wanted at time 0 alone.
                for (; RARELY((some_wait || has_claim(path)) && any(idle)); idle = path.output == schedule.last_output) {
                    Mask fresh = take_paths(rows, path, idle, status + TAKEN, count, some_wait);
                    if (!any(fresh)) break;
                    begin_paths(run, schedule, path, fresh, key, first_path);
                }
                some_run |= busy[way] = any(!idle);
            }
            if (RARELY(!any_in_warp(some_run))) break;
            if (some_run) run_round(run, schedule, key, paths, busy);
        }
        DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) {
            const Mask unfinished = paths[way].output != schedule.last_output;
            report_progress(samples, paths[way], unfinished, count);
            if (any(unfinished) || has_claim(paths[way]))
                ((Path*)after)[advance(status + SAVED + launch % 3, 1)] = paths[way];
        }
    }
}

KERNEL size_of_item(int first, int last, int* sizes) {
    FOR_ITEMS(item) {
        sizes[0] = WAYS;
        sizes[1] = sizeof(Path);
    }
}
