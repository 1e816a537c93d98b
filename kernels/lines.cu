// The preconditioners: exact solves of the first-order operator along lines of constant position, and the transfers
// between grids. gpufk/pde/linear/preconditioners.py describes the arrays, and gpufk/backends/reference_lines.py has
// the NumPy references.
#include "drift.h"
#include "recurrence.h"
#include "relay.h"

// Single precision is plenty for a preconditioner, and halves what it reads.
enum Factor { LOWER, PIVOT, UPPER, WEST, EAST, FACTORS };
enum LineTable { SOUTH = 0, NORTH = 4, LIVE = 8, PINNED, SMEARING, LINE_TABLES };

struct Level {
    int lines, length;
    bool transposed;
    const float* factors;  // [Factor][i][j]

    INLINE const float* at(Factor factor, int i) const { return factors + ((long long)factor * lines + i) * length; }
    // The weight of line i + side in the equations of line i.
    INLINE const float* coupling(int i, int side) const {
        return transposed ? at(side < 0 ? EAST : WEST, i + side) : at(side < 0 ? WEST : EAST, i);
    }
};

// What the outward half of an impact wall takes from the inward half, in CSR form: rows [low wall, high wall][j].
struct Ties {
    const long long *starts, *columns;
    const double* values;
};

// LDU factors of each line's tridiagonal matrix, and its couplings to the next lines. Blocks are the lines of all
// levels. Each has three `places`: its number on the finest grid, where its factors begin, and the size of its level.
// All threads work out the rates and write the factors, at consecutive addresses, and one eliminates in between.
KERNEL factor_lines(int first, int last, int lines, int length, double shift, const double* velocity,
                    int velocity_stride, const double* acceleration, int acceleration_stride, const double* spring,
                    double diffusion, const long long* places, const double* inverse_gaps, const double* tables,
                    float* factors) {
    constexpr int AT_ONCE = 256;
    SHARED double lowers[AT_ONCE], pivots[AT_ONCE], uppers[AT_ONCE];
    const Drift drift = {velocity, acceleration, spring, velocity_stride, acceleration_stride, diffusion};
    FOR_BLOCKS(line) {
        const int i = int(places[3 * line]);
        const long long size = places[3 * line + 2];
        const double to_west = inverse_gaps[2 * line], to_east = inverse_gaps[2 * line + 1];
        double pivot = 0, upper = 0;
        for (int begin = 0; begin < length; begin += AT_ONCE) {
            const int count = length - begin < AT_ONCE ? length - begin : AT_ONCE;
            const double* table = tables + line_kind(i, lines) * LINE_TABLES * length + begin;
            float* out = factors + places[3 * line + 1] + begin;
            FOR_THREADS(n, 0, count) {
                const double v = drift.velocity_at(i, begin + n) * table[LIVE * length + n];
                const double a = drift.acceleration_at(i, begin + n);
                // Upwinding smears by |a| dy / 2. The graded scheme does not, so its preconditioner takes that back.
                const double left = diffusion - (a > 0 ? a : -a) * table[SMEARING * length + n];
                const double spreading = left > 0 ? left : 0;
                auto rate = [&](int side) {
                    const double rising = table[side * length + n], falling = table[(side + 1) * length + n];
                    const double others = spreading * table[(side + 2) * length + n] + table[(side + 3) * length + n];
                    return a * (a > 0 ? rising : falling) + others;
                };
                const double west = v < 0 ? -v * to_west : 0, east = v > 0 ? v * to_east : 0;
                const double shifted = shift * table[LIVE * length + n] + table[PINNED * length + n];
                lowers[n] = rate(SOUTH), uppers[n] = rate(NORTH);
                pivots[n] = shifted + west + east + lowers[n] + uppers[n];
                out[WEST * size + n] = west, out[EAST * size + n] = east;
            }
            barrier();
            FOR_FEW_THREADS(only, 0, 1) {
                for (int n = 0; n < count; ++n) {
                    const double south = lowers[n];
                    lowers[n] = south * pivot;
                    pivots[n] = pivot = 1 / (pivots[n] - south * upper);
                    uppers[n] = upper = uppers[n] * pivot;
                }
            }
            barrier();
            FOR_THREADS(n, 0, count) {
                out[LOWER * size + n] = lowers[n], out[PIVOT * size + n] = pivots[n], out[UPPER * size + n] = uppers[n];
            }
        }
    }
}

INLINE void apply_ties(const Level& level, const Ties& ties, int i, double* line) {
    if (line_kind(i, level.lines) == 1) return;
    const long long* starts = ties.starts + (i == 0 ? 0 : level.length);
    FOR_THREADS(j, 0, level.length) {
        for (long long n = starts[j]; n < starts[j + 1]; ++n) line[j] += ties.values[n] * line[ties.columns[n]];
    }
    barrier();
}

// The pull on line i of the lines on either side, or only of those asked for, by the couplings of a line of `weights`.
struct Pull {
    const double *before, *after;
    const float *west, *east;  // null for a side that counts as zero

    INLINE Pull(const Level& level, int i, bool from_west, bool from_east, const double* u, const Level& weights, int k)
        : before(u + (long long)(i - 1) * level.length), after(u + (long long)(i + 1) * level.length),
          west(from_west && i > 0 ? weights.coupling(k, -1) : nullptr),
          east(from_east && i < level.lines - 1 ? weights.coupling(k, 1) : nullptr) {}

    INLINE double operator()(int j) const { return (west ? west[j] * before[j] : 0) + (east ? east[j] * after[j] : 0); }
};

// Solve line i's equations, holding its neighbours fixed.
INLINE_ON_GPU void solve_line(const Level& level, const Ties& ties, int i, bool west, bool east, const double* rhs,
                              double* u) {
    double* line = u + (long long)i * level.length;
    const double* source = rhs + (long long)i * level.length;
    Pull pull(level, i, west, east, u, level, i);
    if (level.transposed && line_kind(i, level.lines) != 1) {
        FOR_THREADS(j, 0, level.length) line[j] = source[j] + pull(j);
        barrier();
        apply_ties(level, ties, i, line);
        source = line, pull.west = pull.east = nullptr;
    }
    const float *lower = level.at(LOWER, i), *upper = level.at(UPPER, i);
    const float *forward = level.transposed ? upper - 1 : lower, *backward = level.transposed ? lower + 1 : upper;
    solve_factored(level.length, forward, level.at(PIVOT, i), backward, line,
                   [=](int j) { return source[j] + pull(j); });
    if (!level.transposed) apply_ties(level, ties, i, line);
}

// After the even lines were solved from zero and then the odd ones, the residual is the odd lines' pull on the even.
// The coarse grid's couplings scale it to the wider spacing; a transposed cycle scales in add_correction instead.
// With an even number of fine lines, the last is on both grids and has no residual.
INLINE void restrict_residual(const Level& level, const Level& coarse, int n, const double* u, double* coarse_rhs) {
    const bool even = 2 * n < level.lines;
    const Pull pull(level, even ? 2 * n : level.lines - 1, even, even, u, level.transposed ? level : coarse,
                    level.transposed ? 2 * n : n);
    FOR_THREADS(j, 0, level.length) coarse_rhs[(long long)n * level.length + j] = pull(j);
}

// Add line n of the coarse solution to line 2 n.
INLINE void add_correction(const Level& level, const Level& coarse, int n, const double* correction, double* u) {
    const int length = level.length;
    double* line = u + 2LL * n * length;
    const double* change = correction + (long long)n * length;
    const float *west = level.at(WEST, 2 * n), *east = level.at(EAST, 2 * n);
    const float *coarse_west = coarse.at(WEST, n), *coarse_east = coarse.at(EAST, n);
    if (level.transposed) {
        FOR_THREADS(j, 0, length)
            line[j] += change[j] * ((coarse_west[j] + coarse_east[j]) / (west[j] + east[j] + 1e-30f));
    } else {
        FOR_THREADS(j, 0, length) line[j] += change[j];
    }
}

// One stage of a preconditioner on one level, whose lines are those from `first_line` on among the lines of all levels.
struct Stage {
    enum Kind { RESTRICT, CORRECT, RELAX, ALTERNATE, INWARD, MIDDLE, OUTWARD };
    int kind, blocks, turn, first_line, lines, coarse_lines;

    // The lines that a block solves, one after another. In a turn of RELAX, even or odd ones have a block each.
    // ALTERNATE is that many turns of two lines. The last three are an incomplete LU, with a block for each half.
    INLINE int solves(int upper) const {
        return kind == ALTERNATE ? turn : kind == RELAX || kind == MIDDLE ? 1 : upper ? (lines - 1) / 2 : lines / 2;
    }
    INLINE int line(int block, int n) const {
        if (kind == RELAX || kind == ALTERNATE) return kind == RELAX ? 2 * block + turn % 2 : n % 2;
        const int distance = kind == MIDDLE ? 0 : kind == INWARD ? solves(block) - n : n + 1;
        return lines / 2 + (block ? distance : -distance);
    }
    // Whether the neighbour on the lower or the upper side has been solved, and so pulls.
    INLINE bool is_pulled(int block, int n, bool from_upper) const {
        return kind == RELAX ? turn > 0 : kind == ALTERNATE ? n > 0 : kind != INWARD || block == from_upper;
    }
};

// Stages `from` to `to` - 1. All levels but the finest keep their right sides and their solutions in `work`.
KERNEL run_stages(int first, int last, int from, int to, const int* stages, int lines, int length, int transposed,
                  const float* factors, const long long* tie_starts, const long long* tie_columns,
                  const double* tie_values, const double* rhs, double* u, double* work, int* counters) {
    const Ties ties = {tie_starts, tie_columns, tie_values};
    auto level_at = [&](long long first_line, int count) {
        return Level{count, length, transposed != 0, factors + FACTORS * first_line * length};
    };
    auto room_at = [&](long long first_line) { return work + 2 * (first_line - lines) * length; };
    FOR_BLOCKS(launched) {
        Relay relay(counters, launched);
        for (int number = from; number < to; ++number) {
            const Stage stage = ((const Stage*)stages)[number];
            const int next = stage.first_line + stage.lines;
            const Level level = level_at(stage.first_line, stage.lines), coarse = level_at(next, stage.coarse_lines);
            const double* side = stage.first_line ? room_at(stage.first_line) : rhs;
            double* solution = stage.first_line ? room_at(stage.first_line) + (long long)stage.lines * length : u;
            relay.stage(stage.blocks, [&](int block) {
                if (stage.kind == Stage::RESTRICT)
                    return restrict_residual(level, coarse, block, solution, room_at(next));
                if (stage.kind == Stage::CORRECT)
                    return add_correction(level, coarse, block, room_at(next) + (long long)coarse.lines * length,
                                          solution);
                DO_NOT_UNROLL for (int n = 0; n < stage.solves(block); ++n) {
                    const bool west = stage.is_pulled(block, n, false), east = stage.is_pulled(block, n, true);
                    solve_line(level, ties, stage.line(block, n), west, east, side, solution);
                }
            });
        }
    }
}
