// The preconditioners: exact solves of the first-order operator along lines of constant position, and the transfers
// between grids. gpufk/pde/linear/preconditioners.py describes the arrays, and gpufk/backends/reference.py has the NumPy references.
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

// LDU factors of each line's tridiagonal matrix, and its couplings to the next lines. Items are lines.
KERNEL factor_lines(int first, int last, int lines, int length, double shift, const double* velocity,
                    int velocity_stride, const double* acceleration, int acceleration_stride, const double* spring,
                    double diffusion, const long long* fine_lines, const double* inverse_gaps, const double* tables,
                    float* factors) {
    const Drift drift = {velocity, acceleration, spring, velocity_stride, acceleration_stride, diffusion};
    const long long size = (long long)lines * length;
    FOR_ITEMS(i) {
        const double* table = tables + line_kind(i, lines) * LINE_TABLES * length;
        float* out = factors + (long long)i * length;
        double pivot = 0, upper = 0;
        for (int j = 0; j < length; ++j) {
            double v = drift.velocity_at(fine_lines[i], j) * table[LIVE * length + j];
            double a = drift.acceleration_at(fine_lines[i], j);
            // Upwinding smears by |a| dy / 2. The graded scheme does not, so its preconditioner takes that back.
            double spreading = diffusion - (a > 0 ? a : -a) * table[SMEARING * length + j];
            if (spreading < 0) spreading = 0;
            auto rate = [&](LineTable side) {
                const double* weight = table + side * length + j;
                return a * weight[a > 0 ? 0 : length] + spreading * weight[2 * length] + weight[3 * length];
            };
            double west = v < 0 ? -v * inverse_gaps[i] : 0, east = v > 0 ? v * inverse_gaps[i + 1] : 0;
            double south = rate(SOUTH), north = rate(NORTH);
            double shifted = shift * table[LIVE * length + j] + table[PINNED * length + j];
            double diagonal = shifted + west + east + south + north;
            out[LOWER * size + j] = south * pivot;
            pivot = 1 / (diagonal - south * upper), upper = north * pivot;
            out[PIVOT * size + j] = pivot, out[UPPER * size + j] = upper;
            out[WEST * size + j] = west, out[EAST * size + j] = east;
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

// out = source (or 0) + the pull of the lines on either side (or only those asked for).
INLINE void gather_neighbours(const Level& level, int i, bool west, bool east, const double* source, const double* u,
                              const Level& weights, int weights_i, double* out) {
    const int length = level.length;
    const double *before = u + (long long)(i - 1) * length, *after = u + (long long)(i + 1) * length;
    west = west && i > 0, east = east && i < level.lines - 1;
    const float* w = west ? weights.coupling(weights_i, -1) : nullptr;
    const float* e = east ? weights.coupling(weights_i, 1) : nullptr;
    if (source && west && east) {
        FOR_THREADS(j, 0, length) out[j] = source[j] + w[j] * before[j] + e[j] * after[j];
    } else {
        if (source) FOR_THREADS(j, 0, length) out[j] = source[j];
        if (!source) FOR_THREADS(j, 0, length) out[j] = 0;
        if (west) FOR_THREADS(j, 0, length) out[j] += w[j] * before[j];
        if (east) FOR_THREADS(j, 0, length) out[j] += e[j] * after[j];
    }
    barrier();
}

// Solve line i's equations, holding its neighbours fixed; one that is not asked for counts as zero.
INLINE_ON_GPU void solve_line(const Level& level, const Ties& ties, int i, bool west, bool east, const double* rhs,
                       double* u) {
    double* line = u + (long long)i * level.length;
    gather_neighbours(level, i, west, east, rhs + (long long)i * level.length, u, level, i, line);
    if (level.transposed) apply_ties(level, ties, i, line);
    const float *lower = level.at(LOWER, i), *upper = level.at(UPPER, i);
    recurrence<1>(level.length, level.transposed ? upper - 1 : lower, nullptr, line);
    recurrence<-1>(level.length, level.transposed ? lower + 1 : upper, level.at(PIVOT, i), line);
    if (!level.transposed) apply_ties(level, ties, i, line);
}

// A block incomplete LU in three stages: the lines are solved in turn from the walls inward, then the middle one,
// then in turn back out. Blocks are the two halves of the grid, except in the middle stage, which has one.
KERNEL sweep_lines(int first, int last, int lines, int length, int transposed, const float* factors,
                   const long long* tie_starts, const long long* tie_columns, const double* tie_values, int stage,
                   const double* rhs, double* u) {
    enum Stage { INWARD, MIDDLE, OUTWARD };
    const Level level = {lines, length, transposed != 0, factors};
    const Ties ties = {tie_starts, tie_columns, tie_values};
    const int middle = lines / 2;
    FOR_BLOCKS(upper) {
        const int count = stage == MIDDLE ? 1 : upper ? lines - 1 - middle : middle;
        for (int n = 0; n < count; ++n) {
            int distance = stage == MIDDLE ? 0 : stage == INWARD ? count - n : n + 1;
            int i = upper ? middle + distance : middle - distance;
            solve_line(level, ties, i, stage != INWARD || !upper, stage != INWARD || upper, rhs, u);
        }
    }
}

// After the even lines were solved from zero and then the odd ones, the residual is the odd lines' pull on the even.
// The coarse grid's couplings scale it to the wider spacing; a transposed cycle scales in add_correction instead.
// With an even number of fine lines, the last is on both grids and has no residual.
INLINE void restrict_residual(const Level& level, const Level& coarse, int n, const double* u, double* coarse_rhs) {
    const bool even = 2 * n < level.lines;
    gather_neighbours(level, even ? 2 * n : level.lines - 1, even, even, nullptr, u, level.transposed ? level : coarse,
                      level.transposed ? 2 * n : n, coarse_rhs + (long long)n * level.length);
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

// A multigrid cycle, down to the two outer lines and back. Level d has the lines from firsts[d] on of all levels'
// factors, and all but the finest keep their right sides and solutions in `work`. Any number of blocks will do.
KERNEL v_cycle(int first, int last, int levels, const long long* firsts, int length, int transposed,
               const float* factors, const long long* tie_starts, const long long* tie_columns,
               const double* tie_values, int last_sweeps, const double* rhs, double* u, double* work, int* counters) {
    const Ties ties = {tie_starts, tie_columns, tie_values};
    auto level_at = [&](int d) {
        return Level{int(firsts[d + 1] - firsts[d]), length, transposed != 0, factors + FACTORS * firsts[d] * length};
    };
    auto coarse_rhs = [&](int d) { return work + 2 * (firsts[d] - firsts[1]) * length; };
    auto solution = [&](int d) { return d == 0 ? u : coarse_rhs(d) + (firsts[d + 1] - firsts[d]) * length; };
    FOR_BLOCKS(block) {
        Relay relay(counters);
        // Even and odd lines take turns. The first turn of all starts from zero.
        auto relax = [&](int d, int first_turn, int turns) {
            const Level level = level_at(d);
            DO_NOT_UNROLL for (int turn = first_turn; turn < first_turn + turns; ++turn) {
                relay.stage((level.lines + 1 - turn % 2) / 2, [&](int n) {
                    solve_line(level, ties, 2 * n + turn % 2, turn > 0, turn > 0, d ? coarse_rhs(d) : rhs, solution(d));
                });
            }
        };
        for (int d = 0; d < levels; ++d) {
            relax(d, 0, d + 1 < levels ? 2 : last_sweeps);
            if (d + 1 == levels) break;
            const Level level = level_at(d), coarse = level_at(d + 1);
            relay.stage(coarse.lines, [&](int n) {
                restrict_residual(level, coarse, n, solution(d), coarse_rhs(d + 1));
            });
        }
        for (int d = levels - 2; d >= 0; --d) {
            const Level level = level_at(d), coarse = level_at(d + 1);
            relay.stage((level.lines + 1) / 2, [&](int n) {
                add_correction(level, coarse, n, solution(d + 1), solution(d));
            });
            relax(d, 1, 3);
        }
    }
}
