// Sums and combinations of long vectors, in an order that no thread count changes. Blocks are chunks of the vectors.
// At the end stands the product with a sparse matrix.
#include "launch.h"

INLINE int chunk_length(long long size, int chunk, int block) {
    long long rest = size - (long long)block * chunk;
    return rest < chunk ? int(rest) : chunk;
}

// partial[block][k] = the block's share of basis[k] . vector
KERNEL dot_products(int first, int last, long long size, int chunk, int count, const double* basis,
                    const double* vector, double* partial) {
    FOR_BLOCKS(block) {
        const double* v = vector + (long long)block * chunk;
        for (int k = 0; k < count; ++k) {
            const double* row = basis + k * size + (long long)block * chunk;
            double sum = block_sum(chunk_length(size, chunk, block), [&](int j) { return row[j] * v[j]; });
            FOR_FEW_THREADS(only, 0, 1) partial[block * count + k] = sum;
        }
    }
}

// vector = keep * vector + sum over k of weights[k] * basis[k]. With keep = 0 the vector is not read.
KERNEL combine(int first, int last, long long size, int chunk, int count, const double* basis, const double* weights,
               double keep, double* vector) {
    FOR_BLOCKS(block) {
        double* v = vector + (long long)block * chunk;
        int length = chunk_length(size, chunk, block);
        for (int k = 0; k < count; ++k) {
            const double* row = basis + k * size + (long long)block * chunk;
            double weight = weights[k], kept = k == 0 ? keep : 1;
            if (kept == 0) {
                FOR_THREADS(j, 0, length) v[j] = weight * row[j];
            } else {
                FOR_THREADS(j, 0, length) v[j] = kept * v[j] + weight * row[j];
            }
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
