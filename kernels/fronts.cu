// The multifrontal method (Duff and Reid 1983) for many matrices of one pattern. gpufk/pde/linear/dissection.py makes
// the tables, and fronts.py eliminates each front's own unknowns by dense algebra between the launches.
#include "complex.h"

// Fronts of one height in the tree, padded to one size. The first numbers count, and the others lead into tables.
struct Group {
    long long fronts, own, edge, first_front, first_own, first_edge, first_factor;
};

// A front takes the matrix's entries from `first_entry` to the next front's, and its children's Schur complements.
struct Front {
    long long own, first_entry;
    struct {
        long long size, stride, first_schur, first_place;
    } children[2];
};

template <class Number>
INLINE void gather_front(int size, int own, const Front* front, const int* entries, const int* entry_places,
                         const int* child_places, const Number* values, const Number* schur, Number* dense) {
    FOR_THREADS(j, 0, size * size) dense[j] = {};
    barrier();
    FOR_SCATTERED_THREADS(j, int(front->own), own) dense[j * (size + 1)] = {1};
    FOR_SCATTERED_THREADS(e, int(front[0].first_entry), int(front[1].first_entry))
        dense[entry_places[e]] = values[entries[e]];
    for (const auto child : front->children) {
        barrier();
        const int* places = child_places + child.first_place;
        const int count = int(child.size);
        FOR_SCATTERED_THREADS(j, 0, count * count) {
            const int row = j / count, column = j % count;
            Number& entry = dense[places[row] * size + places[column]];
            entry = entry + schur[child.first_schur + row * child.stride + column];
        }
    }
}

// Blocks are the fronts of one group, for each matrix in turn.
KERNEL gather_fronts(int first, int last, int is_complex, const long long* group_row, const long long* front_rows,
                     const int* entries, const int* entry_places, const int* child_places, long long value_stride,
                     const double* values, long long schur_stride, const double* schur, double* dense) {
    const Group group = *(const Group*)group_row;
    const int size = int(group.own + group.edge);
    FOR_BLOCKS(block) {
        const long long matrix = block / group.fronts, place = (long long)block * size * size;
        const Front* front = (const Front*)front_rows + group.first_front + block % group.fronts;
        if (is_complex) {
            gather_front(size, int(group.own), front, entries, entry_places, child_places,
                         (const Complex*)values + matrix * value_stride, (const Complex*)schur + matrix * schur_stride,
                         (Complex*)dense + place);
        } else {
            gather_front(size, int(group.own), front, entries, entry_places, child_places,
                         values + matrix * value_stride, schur + matrix * schur_stride, dense + place);
        }
    }
}

struct Tree {
    const Group* groups;
    int count, unknowns;            // a padded place has the number `unknowns`, at which vectors hold 0
    const int *owns, *edges;        // the unknowns of each front
    const int *starts, *incoming;   // for each unknown, where it stands in `edges`
};

template <class Number, class Term>
INLINE Number sum_of(int count, Term term) {
    Number sum = {};
    for (int n = 0; n < count; ++n) sum = sum + term(n);
    return sum;
}

// Solve in place. A front [F11 F12; F21 F22] keeps M = [inv(F11); -F21 inv(F11)] and then W = inv(F11) F12, by rows.
// What it passes to its edge waits in `updates` until the owner gathers it, so the order of sums is fixed.
template <class Number>
INLINE void solve_by_fronts(const Tree& tree, bool transposed, const Number* factors, Number* x, Number* half,
                            Number* updates) {
    for (int g = 0; g < tree.count; ++g) {
        const Group group = tree.groups[g];
        const int a = int(group.own), b = int(group.edge), fronts = int(group.fronts);
        const int* owns = tree.owns + group.first_own;
        const Number *m = factors + group.first_factor, *w = m + (long long)fronts * (a + b) * a;
        FOR_SCATTERED_THREADS(j, 0, fronts * a) {
            const int node = owns[j];
            if (node == tree.unknowns) continue;
            const int* from = tree.incoming + tree.starts[node];
            x[node] = x[node] + sum_of<Number>(tree.starts[node + 1] - tree.starts[node],
                                               [&](int n) { return updates[from[n]]; });
        }
        barrier();
        FOR_SCATTERED_THREADS(j, 0, fronts * (a + b)) {
            const int front = j / (a + b), row = j % (a + b);
            const int* own = owns + front * a;
            const Number *of_m = m + (long long)j * a, *of_w = w + (long long)front * a * b + (row - a);
            Number value = {};
            if (!transposed) value = sum_of<Number>(a, [&](int n) { return of_m[n] * x[own[n]]; });
            else if (row < a) value = x[own[row]];
            else value = value - sum_of<Number>(a, [&](int n) { return of_w[n * b] * x[own[n]]; });
            (row < a ? half[group.first_own + front * a + row] : updates[group.first_edge + front * b + row - a]) = value;
        }
        barrier();
    }
    for (int g = tree.count - 1; g >= 0; --g) {
        const Group group = tree.groups[g];
        const int a = int(group.own), b = int(group.edge), fronts = int(group.fronts);
        const Number *m = factors + group.first_factor, *w = m + (long long)fronts * (a + b) * a;
        FOR_SCATTERED_THREADS(j, 0, fronts * a) {
            const int front = j / a, node = tree.owns[group.first_own + j];
            if (node == tree.unknowns) continue;
            const int* edge = tree.edges + group.first_edge + front * b;
            const Number* known = half + group.first_own + front * a;
            const Number *of_m = m + (long long)front * (a + b) * a + j % a, *of_w = w + (long long)j * b;
            x[node] = transposed ? sum_of<Number>(a, [&](int n) { return of_m[n * a] * known[n]; }) +
                                       sum_of<Number>(b, [&](int n) { return of_m[(a + n) * a] * x[edge[n]]; })
                                 : known[j % a] - sum_of<Number>(b, [&](int n) { return of_w[n] * x[edge[n]]; });
        }
        barrier();
    }
}

// The matrix that is solved for, by rows: where each row starts, and each entry's column and place among the values.
struct Pattern {
    const int *starts, *columns, *entries;
};

// The factors are those of the matrix with its rows times `scales`. Pivots stay within a front, so digits may be lost,
// and each refinement solves again for the residual.
template <class Number>
INLINE void solve_refined(const Tree& tree, const Pattern& pattern, bool transposed, int refinements,
                          const Number* factors, const Number* values, const double* scales, const int* places,
                          const Number* rhs, Number* work, int owned, Number* out) {
    const int count = tree.unknowns;
    Number *x = work, *solution = x + count + 1, *half = solution + count, *updates = half + owned;
    for (int pass = 0; pass <= refinements; ++pass) {
        FOR_SCATTERED_THREADS(j, 0, count + 1) {
            x[j] = {};
            if (j == count) continue;
            const int start = pattern.starts[j], length = pass ? pattern.starts[j + 1] - start : 0;
            x[j] = (transposed ? 1 : scales[j]) * rhs[places ? places[j] : j] - sum_of<Number>(length, [&](int n) {
                       return values[pattern.entries[start + n]] * solution[pattern.columns[start + n]];
                   });
        }
        barrier();
        solve_by_fronts(tree, transposed, factors, x, half, updates);
        FOR_SCATTERED_THREADS(j, 0, count) solution[j] = pass ? solution[j] + x[j] : x[j];
        barrier();
    }
    FOR_SCATTERED_THREADS(j, 0, count) out[places ? places[j] : j] = (transposed ? scales[j] : 1) * solution[j];
}

// Blocks are systems. With `has_places`, system n has the matrix which[n] and its unknowns at places[n] of the vectors.
// Without, it has the nth matrix and the nth row of the vectors.
KERNEL solve_fronts(int first, int last, int is_complex, int transposed, int refinements, int group_count, int unknowns,
                    const long long* groups, const int* owns, const int* edges, const int* starts, const int* incoming,
                    const int* row_starts, const int* columns, const int* entries, int owned, long long work_stride,
                    long long factor_stride, const double* factors, long long value_stride, const double* values,
                    const double* scales, int has_places, const int* which, const int* places, const double* rhs,
                    double* work, double* out) {
    const Tree tree = {(const Group*)groups, group_count, unknowns, owns, edges, starts, incoming};
    const Pattern pattern = {row_starts, columns, entries};
    FOR_BLOCKS(system) {
        const long long matrix = has_places ? which[system] : system, row = (long long)system * unknowns;
        const long long offset = has_places ? 0 : row;
        const int* own_places = has_places ? places + row : nullptr;
        if (is_complex) {
            solve_refined(tree, pattern, transposed, refinements, (const Complex*)factors + matrix * factor_stride,
                          (const Complex*)values + matrix * value_stride, scales + matrix * unknowns, own_places,
                          (const Complex*)rhs + offset, (Complex*)work + system * work_stride, owned,
                          (Complex*)out + offset);
        } else {
            solve_refined(tree, pattern, transposed, refinements, factors + matrix * factor_stride,
                          values + matrix * value_stride, scales + matrix * unknowns, own_places, rhs + offset,
                          work + system * work_stride, owned, out + offset);
        }
    }
}
