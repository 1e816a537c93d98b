// Solves with the sparse LU factors of many planes at once. Blocks are planes.
#include "launch.h"

struct Complex {
    double real, imaginary;
};
INLINE Complex operator*(Complex a, Complex b) {
    return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}
INLINE Complex operator-(Complex a, Complex b) { return {a.real - b.real, a.imaginary - b.imaginary}; }

// `starts` has the columns of a lower triangle and then those of an upper one, both with ones on the diagonal left out.
template <class Number>
INLINE void solve_plane(int length, const long long* starts, const int* rows, const Number* values, const int* sources,
                        const Number* before, const int* targets, const Number* after, const Number* rhs, Number* x,
                        Number* out) {
    FOR_THREADS(j, 0, length) x[j] = before[j] * rhs[sources[j]];
    barrier();
    for (int step = 0; step < 2 * length; ++step) {
        int j = step < length ? step : 2 * length - 1 - step, column = step < length ? j : length + j;
        const int* own_rows = rows + starts[column];
        const Number* own_values = values + starts[column];
        int count = int(starts[column + 1] - starts[column]);
        Number known = x[j];
        FOR_SCATTERED_THREADS(n, 0, count) x[own_rows[n]] = x[own_rows[n]] - own_values[n] * known;
        barrier();
    }
    FOR_THREADS(j, 0, length) out[targets[j]] = after[j] * x[j];
}

// Plane n has the entries from firsts[n] on of `sources`, `targets` and `work`, and from shared[n] on of `before` and
// `after`, which other planes may have too. It gathers its right side from sources, and scatters its solution to targets.
KERNEL solve_planes(int first, int last, int is_complex, const long long* firsts, const long long* shared,
                    const long long* starts, const int* rows, const double* values, const int* sources,
                    const double* before, const int* targets, const double* after, const double* rhs, double* work,
                    double* out) {
    FOR_BLOCKS(plane) {
        long long own = firsts[plane], factors = shared[plane];
        int length = int(firsts[plane + 1] - own);
        if (is_complex) {
            solve_plane(length, starts + 2 * factors, rows, (const Complex*)values, sources + own,
                        (const Complex*)before + factors, targets + own, (const Complex*)after + factors,
                        (const Complex*)rhs, (Complex*)work + own, (Complex*)out);
        } else {
            solve_plane(length, starts + 2 * factors, rows, values, sources + own, before + factors, targets + own,
                        after + factors, rhs, work + own, out);
        }
    }
}
