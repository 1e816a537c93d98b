// Sums and combinations of long vectors, in an order that no thread count changes. Blocks are chunks of the vectors.
// Complex numbers are pairs of doubles, and `size` counts the doubles. At the end stand products with sparse matrices.
#include "launch.h"

INLINE int chunk_length(long long size, int chunk, int block) {
    long long rest = size - (long long)block * chunk;
    return rest < chunk ? int(rest) : chunk;
}

// partial[k][part][block] = the block's share of the real or the imaginary part of conj(basis[k]) . vector
KERNEL dot_products(int first, int last, long long size, int chunk, int count, const double* basis, int parts,
                    const double* vector, double* partial) {
    const long long blocks = (size + chunk - 1) / chunk;
    FOR_BLOCKS(block) {
        const double* v = vector + (long long)block * chunk;
        const int length = chunk_length(size, chunk, block);
        for (int k = 0; k < count; ++k) {
            const double* row = basis + k * size + (long long)block * chunk;
            const double real = block_sum(length, [&](int j) { return row[j] * v[j]; });
            FOR_FEW_THREADS(only, 0, 1) partial[k * parts * blocks + block] = real;
            if (parts == 1) continue;
            auto turned = [&](int j) { return row[2 * j] * v[2 * j + 1] - row[2 * j + 1] * v[2 * j]; };
            const double imaginary = block_sum(length / 2, turned);
            FOR_FEW_THREADS(only, 0, 1) partial[(2 * k + 1) * blocks + block] = imaginary;
        }
    }
}

// Blocks are rows.
KERNEL sum_rows(int first, int last, int length, const double* rows, double* sums) {
    FOR_BLOCKS(block) {
        const double sum = block_sum(length, [&](int j) { return rows[(long long)block * length + j]; });
        FOR_FEW_THREADS(only, 0, 1) sums[block] = sum;
    }
}

// v = keep v + (real + i imaginary) row. With keep = 0, v is not read.
INLINE void add_row(int length, double keep, double real, double imaginary, const double* row, double* v) {
    if (imaginary != 0) {
        FOR_THREADS(j, 0, length / 2) {
            const double x = row[2 * j], y = row[2 * j + 1];
            v[2 * j] = (keep == 0 ? 0 : keep * v[2 * j]) + real * x - imaginary * y;
            v[2 * j + 1] = (keep == 0 ? 0 : keep * v[2 * j + 1]) + real * y + imaginary * x;
        }
    } else if (keep == 0) {
        FOR_THREADS(j, 0, length) v[j] = real * row[j];
    } else {
        FOR_THREADS(j, 0, length) v[j] = keep * v[j] + real * row[j];
    }
}

// vector = keep vector + the sum over k of weights[k] basis[k]. With `divides`, each weight is first divided by
// -divisors[k], and then multiplied by keep: that takes projections out of a vector, and scales what is left.
KERNEL combine(int first, int last, long long size, int chunk, int count, const double* basis, int parts,
               const double* weights, int divides, const double* divisors, double keep, double* vector) {
    FOR_BLOCKS(block) {
        const long long begin = (long long)block * chunk;
        for (int k = 0; k < count; ++k) {
            auto weight = [&](int part) {
                const double given = part < parts ? weights[parts * k + part] : 0;
                return !divides ? given : divisors[k] == 0 ? 0 : given / -divisors[k] * keep;
            };
            const double* row = basis + k * size + begin;
            add_row(chunk_length(size, chunk, block), k ? 1 : keep, weight(0), weight(1), row, vector + begin);
            if (parts == 2) barrier();  // real and complex weights share the numbers out differently
        }
    }
}

// The same for a few real weights, which need no copy to the device.
KERNEL combine_few(int first, int last, long long size, int chunk, int count, const double* basis, double w0, double w1,
                   double w2, double w3, double w4, double w5, double keep, double* vector) {
    FOR_BLOCKS(block) {
        const long long begin = (long long)block * chunk;
        for (int k = 0; k < count; ++k) {
            const double weight = k == 0 ? w0 : k == 1 ? w1 : k == 2 ? w2 : k == 3 ? w3 : k == 4 ? w4 : w5;
            add_row(chunk_length(size, chunk, block), k ? 1 : keep, weight, 0, basis + k * size + begin,
                    vector + begin);
        }
    }
}

// parts = [the real parts of a complex vector, its imaginary parts]. Here `size` counts the complex numbers.
KERNEL split_parts(int first, int last, long long size, int chunk, const double* vector, double* parts) {
    FOR_BLOCKS(block) {
        FOR_THREADS(n, 0, chunk_length(size, chunk, block)) {
            const long long j = (long long)block * chunk + n;
            parts[j] = vector[2 * j], parts[size + j] = vector[2 * j + 1];
        }
    }
}

// out = those parts as a complex vector + i twist mask vector
KERNEL join_parts(int first, int last, long long size, int chunk, const double* parts, double twist, const double* mask,
                  const double* vector, double* out) {
    FOR_BLOCKS(block) {
        FOR_THREADS(n, 0, chunk_length(size, chunk, block)) {
            const long long j = (long long)block * chunk + n;
            const double turn = twist * mask[j], real = vector[2 * j], imaginary = vector[2 * j + 1];
            out[2 * j] = parts[j] - turn * imaginary, out[2 * j + 1] = parts[size + j] + turn * real;
        }
    }
}

// The next three are Richardson's iteration, which judges itself, so that a GPU can take several with no wait. Once it
// has ended, more of them change nothing. gpufk/pde/linear/richardson.py has the same names.
enum Progress { STATUS, ITERATIONS, LAST_CHANGE };
enum Status { RUNNING, CONVERGED, TOO_SLOW, HAD_CONVERGED };
enum Square { OF_CHANGE, OF_SOLUTION, OF_RESIDUAL };

KERNEL add_change(int first, int last, long long size, int chunk, const double* progress, const double* change,
                  double* solution, double* squares) {
    const long long blocks = (size + chunk - 1) / chunk;
    FOR_BLOCKS(block) {
        if (progress[STATUS] != RUNNING) return;
        const double* z = change + (long long)block * chunk;
        double* x = solution + (long long)block * chunk;
        const int length = chunk_length(size, chunk, block);
        FOR_THREADS(j, 0, length) x[j] += z[j];
        const double of_change = block_sum(length, [&](int j) { return z[j] * z[j]; });
        const double of_solution = block_sum(length, [&](int j) { return x[j] * x[j]; });
        FOR_FEW_THREADS(only, 0, 1) {
            squares[OF_CHANGE * blocks + block] = of_change, squares[OF_SOLUTION * blocks + block] = of_solution;
        }
    }
}

// `residual` holds the matrix times the solution at first.
KERNEL form_residual(int first, int last, long long size, int chunk, const double* rhs, double* residual,
                     double* squares) {
    const long long blocks = (size + chunk - 1) / chunk;
    FOR_BLOCKS(block) {
        const double* b = rhs + (long long)block * chunk;
        double* r = residual + (long long)block * chunk;
        const int length = chunk_length(size, chunk, block);
        FOR_THREADS(j, 0, length) r[j] = b[j] - r[j];
        const double square = block_sum(length, [&](int j) { return r[j] * r[j]; });
        FOR_FEW_THREADS(only, 0, 1) squares[OF_RESIDUAL * blocks + block] = square;
    }
}

// One block. The three bounds are on squares: the change's and the residual's over the solution's, and the change's
// over the last one's.
KERNEL judge_iteration(int first, int last, int chunks, const double* squares, double most_change, double most_residual,
                       double most_ratio, double* progress) {
    FOR_BLOCKS(block) {
        auto total = [&](Square which) {
            return block_sum(chunks, [&](int n) { return squares[which * chunks + n]; });
        };
        const double change = total(OF_CHANGE), solution = total(OF_SOLUTION), residual = total(OF_RESIDUAL);
        FOR_FEW_THREADS(only, 0, 1) {
            if (progress[STATUS] != RUNNING) break;
            const bool gains = progress[ITERATIONS] == 0 || change < most_ratio * progress[LAST_CHANGE];
            progress[STATUS] = solution - solution != 0               ? TOO_SLOW  // it is not finite
                               : change <= most_change * solution     ? HAD_CONVERGED
                               : residual <= most_residual * solution ? CONVERGED
                               : gains                                ? RUNNING
                                                                      : TOO_SLOW;
            progress[ITERATIONS] += 1, progress[LAST_CHANGE] = change;
        }
    }
}

// The mean of each row of scores, and the sums of the second and the fourth powers about it. Blocks are rows.
KERNEL moments(int first, int last, int length, const double* scores, double* means, double* squares,
               double* fourths) {
    FOR_BLOCKS(block) {
        const double* row = scores + (long long)block * length;
        double origin = row[0];  // so that equal scores have no scatter, not even from rounding
        double offset = block_sum(length, [&](int j) { return row[j] - origin; }) / length;
        auto deviation = [&](int j) { return row[j] - origin - offset; };
        auto squared = [&](int j) { return deviation(j) * deviation(j); };
        double square = block_sum(length, squared);
        double fourth = block_sum(length, [&](int j) { return squared(j) * squared(j); });
        FOR_FEW_THREADS(only, 0, 1) means[block] = origin + offset, squares[block] = square, fourths[block] = fourth;
    }
}

// counts[row][k] = how many of a row's rising values lie below its kth height. Items are the counts.
KERNEL count_below(int first, int last, int length, int heights_a_row, const double* rising, const double* heights,
                   double* counts) {
    FOR_ITEMS(item) {
        const double* row = rising + (long long)(item / heights_a_row) * length;
        int low = 0, high = length;
        while (low < high) {
            const int middle = (low + high) / 2;
            const bool is_below = row[middle] < heights[item];
            low = is_below ? middle + 1 : low, high = is_below ? high : middle;
        }
        counts[item] = low;
    }
}

// out += C u, for a matrix with few rows, given in CSR form. Items are its rows.
KERNEL add_sparse_rows(int first, int last, const long long* rows, const long long* starts, const long long* columns,
                       const double* values, const double* u, double* out) {
    FOR_ITEMS(row) {
        double sum = 0;
        for (long long n = starts[row]; n < starts[row + 1]; ++n) sum += values[n] * u[columns[n]];
        out[rows[row]] += sum;
    }
}

// The entries of many matrices of one pattern: each is the sum over the terms of its weight times the coefficient of its
// row. Each row is then scaled so that its largest entry has size 1. Items are the rows of each matrix in turn.
KERNEL assemble_rows(int first, int last, int rows, int terms, const int* starts, const double* weights,
                     const double* coefficients, double* values, double* scales) {
    FOR_ITEMS(item) {
        const int row = item % rows, matrix = item / rows;
        const double* of_row = coefficients + (long long)matrix * terms * rows + row;
        double *own = values + (long long)matrix * starts[rows], largest = 0;
        for (int entry = starts[row]; entry < starts[row + 1]; ++entry) {
            double sum = 0;
            for (int term = 0; term < terms; ++term) sum += weights[(long long)entry * terms + term] * of_row[term * rows];
            own[entry] = sum;
            largest = sum > largest ? sum : -sum > largest ? -sum : largest;
        }
        scales[item] = 1 / largest;
        for (int entry = starts[row]; entry < starts[row + 1]; ++entry) own[entry] *= 1 / largest;
    }
}

// Items are the places.
KERNEL clear_places(int first, int last, const long long* places, int parts, double* vector) {
    FOR_ITEMS(item) {
        for (int part = 0; part < parts; ++part) vector[parts * places[item] + part] = 0;
    }
}
