// Monte Carlo paths. Each GPU thread or SIMD lane takes one path after another, and records it at every mark.
// A launch runs a limited number of rounds, so that it is always short, and packs the unfinished paths for the next.
// What moves a path comes before this file: oscillator_step.h or general_step.h.

// A step is one long chain of arithmetic. A CPU overlaps those of several Path structures, by taking each stage of the
// step for all of them in turn. A GPU overlaps its warps by itself.
constexpr int WAYS = LANES > 1 ? OVERLAPPED : 1;
#define FOR_BUSY(way) DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) if (busy[way])

constexpr int STEPS_PER_ROUND = 8;
// A CPU draws a whole round's normals ahead, to keep its multipliers busy. A GPU is short of registers, and draws few.
constexpr int STEPS_IN_WHOLE_DRAWS = NORMALS_PER_STEP % 4 == 0 ? 1 : NORMALS_PER_STEP % 2 == 0 ? 2 : 4;
constexpr int STEPS_AT_ONCE = LANES > 1 ? STEPS_PER_ROUND : STEPS_IN_WHOLE_DRAWS;
constexpr int DRAWS_AT_ONCE = STEPS_AT_ONCE * NORMALS_PER_STEP / 4;
constexpr unsigned STARTING_DRAW = 0xffffffffu;
enum Channel { ELAPSED, STEPS, FIRST_STATE, FIRST_INTEGRAL = FIRST_STATE + KEPT, FIRST_JUMP = FIRST_INTEGRAL + INTEGRALS,
               FIRST_COUNT = FIRST_JUMP + JUMPS, FIRST_PEAK = FIRST_COUNT + COUNTS, CHANNELS = FIRST_PEAK + PEAKS };
enum Status { TAKEN, SAVED, OUT_OF_TIME };

struct Schedule {
    const Scalar* legs;  // a Leg's four numbers for each mark; the last leg never ends, and idle lanes run on it
    const Scalar* starts;  // the centre, deviation and half-width of each state. If GIVEN, a row for each path
    unsigned last_mark, paths;
    double* records;  // [mark][channel][path]
    int* status;
};

INLINE void record(const Schedule& schedule, const Path& path, Mask mask, int steps_in_round) {
    Word index = path.mark * (CHANNELS * schedule.paths) + path.index;
    auto put = [&](int channel, Real value) {
        scatter(mask, schedule.records + channel * schedule.paths, index, value);
    };
    put(ELAPSED, path.elapsed.sum);
    put(STEPS, to_real(path.stream.round) * Scalar(STEPS_PER_ROUND) + Scalar(steps_in_round));
    UNROLL for (int n = 0; n < KEPT; ++n) put(FIRST_STATE + n, kept(path, n));
    UNROLL for (int n = 0; n < INTEGRALS; ++n) put(FIRST_INTEGRAL + n, path.integral[n].sum);
    UNROLL for (int n = 0; n < JUMPS; ++n) put(FIRST_JUMP + n, path.jumps[n].sum);
    UNROLL for (int n = 0; n < COUNTS; ++n) put(FIRST_COUNT + n, path.rises[n].sum);
    UNROLL for (int n = 0; n < PEAKS; ++n) put(FIRST_PEAK + n, path.peak[n]);
}

INLINE void load_leg(const Schedule& schedule, Path& path) {
    Word row = path.mark * 4;
    path.leg.start = gather(schedule.legs, row), path.leg.duration = gather(schedule.legs + 1, row);
    path.leg.longest_step = gather(schedule.legs + 2, row);
    if (EXITS) path.leg.level = gather(schedule.legs + 3, row);
}

INLINE void pass_mark(const Schedule& schedule, Path& path, Mask arrived, int steps_in_round) {
    path.mark = arrived ? path.mark + 1 : path.mark;
    record(schedule, path, arrived, steps_in_round);
    path.elapsed.set(arrived, splat(0));
    load_leg(schedule, path);
}

// A level is taken to be reached in the middle of the step that shows it, and one step may pass several.
INLINE void pass_levels(const Schedule& schedule, Path& path, Real h, int steps_in_round) {
    auto reached = [&] { return (path.mark < schedule.last_mark) & !(path.peak[0] < path.leg.level); };
    Mask exited = reached();
    if (!RARELY(any(exited))) return;
    path.elapsed.add(exited ? -h * Scalar(0.5) : splat(0));
    for (Mask arrived = exited; any(arrived); arrived = reached()) pass_mark(schedule, path, arrived, steps_in_round);
    path.elapsed.add(exited ? h * Scalar(0.5) : splat(0));
}

// A path's row has the start of each state, and then the number by which it draws.
INLINE Real given(const Schedule& schedule, const Path& path, int n) {
    return gather(schedule.starts + n, (path.index < schedule.paths ? path.index : splat_word(0)) * (KEPT + 1));
}

// Each state has a draw of its own. Half the squared length of two normal numbers is exponential.
INLINE Real starting_value(const Schedule& schedule, const Path& path, const Key& key, int n) {
    if (GIVEN) return given(schedule, path, n);
    const Scalar* law = schedule.starts + 3 * n;
    if (!RANDOM_START || law[1] + law[2] == 0) return splat(law[0]);
    Real normals[4];
    draw_normals<1>(path.stream, key, STARTING_DRAW - 1 - n, normals);
    Real uniform = fk::exp(Scalar(-0.5) * (normals[0] * normals[0] + normals[1] * normals[1]));
    return law[0] + law[1] * normals[0] + law[2] * (2 * uniform - 1);
}

INLINE void begin_paths(const Run& run, const Schedule& schedule, Path& path, Mask fresh, const Key& key,
                        unsigned long long first_path) {
    Word low = low_word(path.index + unsigned(first_path)), high = splat_word(first_path >> 32);
    path.stream = {low, low < path.index ? high + 1 : high, fresh ? splat_word(0) : path.stream.round};
    if (GIVEN) {
        path.stream.path_low = low_word(Word(fk::bits_of(given(schedule, path, KEPT) + fk::ROUNDER)));
        path.stream.path_high = splat_word(0);
    }
    path.mark = fresh ? splat_word(0) : path.mark;
    path.elapsed.set(fresh, splat(0));
    UNROLL for (int n = 0; n < INTEGRALS; ++n) path.integral[n].set(fresh, splat(0));
    UNROLL for (int n = 0; n < JUMPS; ++n) path.jumps[n].set(fresh, splat(0));
    UNROLL for (int n = 0; n < COUNTS; ++n) path.rises[n].set(fresh, splat(0));
    Real normals[4] = {};
    if (FILTERS > 0) draw_normals<1>(path.stream, key, STARTING_DRAW, normals);
    begin_motion(run, path, fresh, normals, [&](int n) { return starting_value(schedule, path, key, n); });
    load_leg(schedule, path);
    UNROLL for (int n = 0; n < PEAKS; ++n)
        path.peak[n] = fresh ? height(n, watched(n, state_of(run, path), run.constants)) : path.peak[n];
    record(schedule, path, fresh, 0);
    if (EXITS && RANDOM_START) pass_levels(schedule, path, splat(0), 0);
}

INLINE Real time_to_mark(const Path& path) { return path.elapsed.short_of(path.leg.duration); }

INLINE void finish_step(const Run& run, const Schedule& schedule, Path& path, Plan& plan, const Real* normals,
                        int steps_in_round) {
    Real remaining = time_to_mark(path), h;
    if (!take_whole_step(run, path, remaining, normals, h)) {
        if (FIXED) choose_length(run, path, remaining, plan), fit_step(run, path, remaining, plan);
        h = take_planned_step(run, path, remaining, plan, normals);
        // Written so that a step that is not a number arrives too, and shows in the records.
        Mask arrived = !(h * (FIXED ? 1 + 2 * SLACK : 1) < remaining);
        if (RARELY(any(arrived))) {
            arrived = arrived & (path.mark < schedule.last_mark);
            if (EXITS && any(arrived)) schedule.status[OUT_OF_TIME] = 1;
            pass_mark(schedule, path, arrived, steps_in_round);
        }
    }
    if (EXITS) pass_levels(schedule, path, h, steps_in_round);
}

INLINE void run_round(const Run& run, const Schedule& schedule, const Key& key, Path* paths, const bool* busy) {
    DO_NOT_UNROLL for (int done = 0; done < STEPS_PER_ROUND; done += STEPS_AT_ONCE) {
        Real normals[WAYS][4 * DRAWS_AT_ONCE];
        FOR_BUSY(way) draw_normals<DRAWS_AT_ONCE>(paths[way].stream, key, done * NORMALS_PER_STEP / 4, normals[way]);
        UNROLL_ON_GPU for (int n = 0; n < STEPS_AT_ONCE; ++n) {
            Plan plans[WAYS];
            if (!FIXED) {
                FOR_BUSY(way) choose_length(run, paths[way], time_to_mark(paths[way]), plans[way]);
                FOR_BUSY(way) fit_step(run, paths[way], time_to_mark(paths[way]), plans[way]);
            }
            FOR_BUSY(way)
                finish_step(run, schedule, paths[way], plans[way], normals[way] + n * NORMALS_PER_STEP, done + n + 1);
        }
    }
    FOR_BUSY(way) paths[way].stream.round += 1;
}

// An item is WAYS Path structures of LANES paths each, and on a GPU the items fill whole warps.
// Earlier launches began the first `begun` paths, and left `resumed` structures in `before`.
KERNEL run_paths(int first, int last, int rounds, int begun, int resumed, unsigned long long seed,
                 unsigned long long first_path, int count, const Scalar* settings, const Scalar* constants,
                 const Scalar* transitions, int degree, const Scalar* legs, const Scalar* starts, int last_mark,
                 const double* tracks, const Scalar* recorded, const Scalar* drawn, int stride, const void* before,
                 void* after, double* records, int* status) {
    Tables tables;
    const Run run = tables.run(settings, constants, transitions, degree, {tracks, recorded, drawn, unsigned(stride)});
    const Schedule schedule = {legs, starts, unsigned(last_mark), unsigned(count), records, status};
    const Key key(seed);
    FOR_ITEMS(item) {
        Path paths[WAYS];
        bool busy[WAYS], some_wait = begun < count;
        DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) {
            Path& path = paths[way];
            if (item * WAYS + way < resumed) path = ((const Path*)before)[item * WAYS + way];
            else path = Path(), path.mark = splat_word(last_mark), load_leg(schedule, path);
        }
        for (int round = 0; round < rounds; ++round) {
            bool some_run = false;
            DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) {
                Path& path = paths[way];
                Mask idle = path.mark == schedule.last_mark;
                // A loop, since paths may begin beyond their last level, or be wanted at time 0 alone.
                for (; RARELY(some_wait && any(idle)); idle = path.mark == schedule.last_mark) {
                    Word next = take_numbers(idle, status + TAKEN) + unsigned(begun);
                    Mask fresh = idle & (next < schedule.paths);
                    some_wait = !any(idle & !fresh);
                    path.index = fresh ? next : path.index;
                    begin_paths(run, schedule, path, fresh, key, first_path);
                }
                some_run |= busy[way] = any(!idle);
            }
            if (RARELY(!any_in_warp(some_run))) break;
            run_round(run, schedule, key, paths, busy);
        }
        DO_NOT_UNROLL for (int way = 0; way < WAYS; ++way) {
            if (any(paths[way].mark != schedule.last_mark)) ((Path*)after)[advance(status + SAVED, 1)] = paths[way];
        }
    }
}

KERNEL size_of_item(int first, int last, int* sizes) {
    FOR_ITEMS(item) sizes[0] = WAYS, sizes[1] = sizeof(Path);
}
