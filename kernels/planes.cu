// Solves with the sparse LU factors of many planes at once. Blocks are pairs of planes that share their factors, as
// mirror images do: reading the factors is most of the work.
#include "complex.h"

template <class Number>
struct Pair {
    Number one, other;
};

// `starts` has the columns of a lower triangle and then those of an upper one, both with ones on the diagonal left out.
template <class Number>
INLINE void solve_pair(int length, const long long* starts, const int* rows, const Number* values,
                       const Pair<int>* sources, const Number* before, const Pair<int>* targets, const Number* after,
                       const Number* rhs, Pair<Number>* x, Number* out) {
    FOR_THREADS(j, 0, length) x[j] = {before[j] * rhs[sources[j].one], before[j] * rhs[sources[j].other]};
    barrier();
    for (int step = 0; step < 2 * length; ++step) {
        int j = step < length ? step : 2 * length - 1 - step, column = step < length ? j : length + j;
        const int* own_rows = rows + starts[column];
        const Number* own_values = values + starts[column];
        int count = int(starts[column + 1] - starts[column]);
        const Pair<Number> known = x[j];
        FOR_SCATTERED_THREADS(n, 0, count) {
            const Number value = own_values[n];
            Pair<Number>& row = x[own_rows[n]];
            row = {row.one - value * known.one, row.other - value * known.other};
        }
        barrier();
    }
    FOR_SCATTERED_THREADS(j, 0, length)
        out[targets[j].one] = after[j] * x[j].one, out[targets[j].other] = after[j] * x[j].other;
}

// Pair n has the entries from firsts[n] on of `sources`, `targets` and `work`, and from shared[n] on of `before` and
// `after`, which other pairs may have too. It gathers its right sides from sources, and scatters its solutions to
// targets. A plane with no like is paired with itself.
KERNEL solve_planes(int first, int last, int is_complex, const long long* firsts, const long long* shared,
                    const long long* starts, const int* rows, const double* values, const int* sources,
                    const double* before, const int* targets, const double* after, const double* rhs, double* work,
                    double* out) {
    FOR_BLOCKS(pair) {
        const long long offset = firsts[pair], factors = shared[pair];
        const int length = int(firsts[pair + 1] - offset);
        const Pair<int>*from = (const Pair<int>*)sources + offset, *to = (const Pair<int>*)targets + offset;
        if (is_complex) {
            solve_pair(length, starts + 2 * factors, rows, (const Complex*)values, from,
                       (const Complex*)before + factors, to, (const Complex*)after + factors, (const Complex*)rhs,
                       (Pair<Complex>*)work + offset, (Complex*)out);
        } else {
            solve_pair(length, starts + 2 * factors, rows, values, from, before + factors, to, after + factors, rhs,
                       (Pair<double>*)work + offset, out);
        }
    }
}
