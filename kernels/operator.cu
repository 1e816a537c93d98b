// The PDE's operator, applied without a matrix. A grid function is stored line by line, a line being one position q.
// gpufk/pde/grids/kernel_operator.py describes the arrays, and gpufk/backends/reference.py has the NumPy references.
#include "drift.h"

constexpr int PAD = 2;  // the weights have this many zeros before and after each axis

struct Stencil {
    int lines, length;
    Drift drift;
    const double* live;       // [kind of line][j]: 0 on constraint rows, else 1
    const double* q_weights;  // [rising, falling][offset][i]
    const double* y_weights;  // [rising, falling, diffusion][offset][j]
};

// What the loop over one line needs of it and of its neighbours, looked up once so that the loop vectorises.
template <int REACH, bool TRANSPOSED>
struct Line {
    static constexpr int WIDTH = 2 * REACH + 1;
    const double *u[WIDTH], *velocity[WIDTH], *live[WIDTH], *acceleration, *y_weights;
    double rising[WIDTH], falling[WIDTH];  // the weights on each neighbour; transposed, each neighbour's on this line
    double rising_total = 0, falling_total = 0, spring, diffusion;
    int length;

    INLINE Line(const Stencil& s, const double* values, int i)
        : acceleration(s.drift.acceleration + (long long)i * s.drift.acceleration_stride), y_weights(s.y_weights),
          spring(s.drift.spring[i]), diffusion(s.drift.diffusion), length(s.length) {
        const int row = s.lines + 2 * PAD;
        UNROLL for (int offset = -REACH; offset <= REACH; ++offset) {
            long long other = clamp(i + offset, s.lines);
            u[REACH + offset] = values + other * length;
            velocity[REACH + offset] = s.drift.velocity + other * s.drift.velocity_stride;
            live[REACH + offset] = s.live + line_kind(other, s.lines) * length;
            const double* outgoing = s.q_weights + (PAD + offset) * row + PAD + i;
            const double* weight = TRANSPOSED ? s.q_weights + (PAD - offset) * row + PAD + i + offset : outgoing;
            rising[REACH + offset] = weight[0], falling[REACH + offset] = weight[5 * row];
            rising_total += outgoing[0], falling_total += outgoing[5 * row];
        }
    }

    // The rate from node j to its neighbour at an offset along the line. `at` is j before clamping.
    INLINE double y_rate(int j, int at, int offset) const {
        const long long row = length + 2 * PAD;
        const double* weight = y_weights + (PAD + offset) * row + PAD;
        double a = acceleration[j] + spring, up = weight[at], down = weight[5 * row + at];
        return a * (a > 0 ? up : down) + diffusion * weight[10 * row + at];
    }

    // Differences, not values, are weighted: rates near a wall reach 1e12, and constants must still map to zero.
    template <bool NEAR_END>
    INLINE double apply(double shift, int j) const {
        double here = u[REACH][j], v = velocity[REACH][j], outflow = shift * here, inflow = 0;
        if (TRANSPOSED) outflow += v * (v > 0 ? rising_total : falling_total) * here;
        UNROLL for (int n = 0; n < 2 * REACH; ++n) {
            const int offset = n < REACH ? n - REACH : n - REACH + 1, k = REACH + offset;
            const int other = NEAR_END ? clamp(j + offset, length) : j + offset;
            double across = u[k][j], along = u[REACH][other], up = rising[k], down = falling[k];
            if (TRANSPOSED) {
                double w = velocity[k][j];
                outflow += y_rate(j, j, offset) * here;
                inflow += live[k][j] * w * (w > 0 ? up : down) * across;
                inflow += live[REACH][other] * y_rate(other, j + offset, -offset) * along;
            } else {
                outflow += v * (v > 0 ? up : down) * (here - across) + y_rate(j, j, offset) * (here - along);
            }
        }
        return live[REACH][j] * outflow - inflow;
    }
};

template <int REACH, bool TRANSPOSED>
INLINE void apply_line(const Stencil& s, double shift, const double* u, double* __restrict__ out, int i) {
    const Line<REACH, TRANSPOSED> line(s, u, i);
    const int length = s.length;
    out += (long long)i * length;
    FOR_THREADS(j, REACH, length - REACH) out[j] = line.template apply<false>(shift, j);
    FOR_FEW_THREADS(n, 0, 2 * REACH) {
        int j = n < REACH ? n : length - 2 * REACH + n;
        out[j] = line.template apply<true>(shift, j);
    }
}

// out = (shift E - L) u or its transpose, without the constraint rows. Blocks are lines.
KERNEL apply_operator(int first, int last, int lines, int length, int reach, int transposed, double shift,
                      const double* velocity, int velocity_stride, const double* acceleration,
                      int acceleration_stride, const double* spring, double diffusion, const double* live,
                      const double* q_weights, const double* y_weights, const double* u, double* out) {
    const Drift drift = {velocity, acceleration, spring, velocity_stride, acceleration_stride, diffusion};
    const Stencil s = {lines, length, drift, live, q_weights, y_weights};
    FOR_BLOCKS(i) {
        if (reach == 1 && transposed) apply_line<1, true>(s, shift, u, out, i);
        else if (reach == 1) apply_line<1, false>(s, shift, u, out, i);
        else if (transposed) apply_line<2, true>(s, shift, u, out, i);
        else apply_line<2, false>(s, shift, u, out, i);
    }
}
