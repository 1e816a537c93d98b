// The forces of dampers and of friction in an implicit stage: speeds = free − W forces, where each force is
// coefficient × sign(speed) |speed|^exponent. gpufk/montecarlo/schemes/dampers.py has the NumPy reference.
#pragma once

constexpr int MOST_NEWTON_STEPS = 30;
constexpr Scalar NEWTON_TOLERANCE = 1e-5;  // of the last step, whose square is then the error
constexpr Scalar LEAST_COMPLIANCE = 1e-9, MOST_COMPLIANCE = 1e12;  // over W's own entry

constexpr int NUMBERS_OF_A_DAMPER = 7;  // with some reciprocals, since divisions are slow

struct PointOfLaw {
    Real speed, force, compliance, size;
};

// A point of the law near a guess, with speed + mobility × force about the same. On the law's steep part the force is
// kept, and elsewhere the speed, so that neither slope is large. `corner` is that sum where the two parts meet.
INLINE PointOfLaw point_near(Real speed, Real force, const Real* numbers, Real mobility) {
    const Real coefficient = numbers[0], exponent = numbers[1], corner = numbers[2], share = numbers[3];
    const Real per_coefficient = numbers[4], per_exponent = numbers[5], per_mobility = numbers[6];
    const Real sum = speed + mobility * force, size = fk::abs(sum);
    const Mask is_steep = ((exponent <= 1) & (size <= corner)) | ((exponent > 1) & (size > corner));
    Real f = smaller(larger(fk::times_sign_of(force, sum), size * share * per_mobility), size * per_mobility);
    Real v = smaller(larger(fk::times_sign_of(speed, sum), size * share * exponent), size);
    Real power = splat(0);
    if (any(exponent > 0)) power = fk::exp(fk::log(is_steep ? f * per_coefficient : v) * (is_steep ? per_exponent : exponent));
    power = exponent > 0 ? larger(power, splat(0)) : fk::indicator(!is_steep);
    v = is_steep ? power : v;
    f = is_steep ? f : coefficient * power;
    Real compliance = exponent > 0 ? v / (exponent * f) : is_steep ? splat(0) : fk::infinity();
    compliance = smaller(larger(compliance, mobility * LEAST_COMPLIANCE), mobility * MOST_COMPLIANCE);
    return {fk::times_sign_of(v, sum), fk::times_sign_of(f, sum), compliance, size};
}

// Newton's method on all N together. `in` has their free speeds, their guessed forces, the numbers of each,
// and then the rows of W within BAND of its diagonal. `out` has the forces, and then the speeds.
// A lane keeps its answer once that has settled, so its bits do not depend on the other lanes.
template <int N, int BAND>
INLINE_ON_GPU void damper_forces(const Run&, const Real* in, Real* out) {
    constexpr int WIDTH = 2 * BAND + 1;
    const Real *free = in, *numbers = in + 2 * N, *w = numbers + NUMBERS_OF_A_DAMPER * N;
    Real *forces = out, *speeds = out + N;
    auto place = [](int j, int k) { return j * WIDTH + BAND + k - j; };
    auto begin = [](int j) { return j < BAND ? 0 : j - BAND; };
    auto end = [](int j) { return j + BAND < N ? j + BAND + 1 : N; };
    for (int j = 0; j < N; ++j) {
        forces[j] = in[N + j];
        speeds[j] = free[j];
        for (int k = begin(j); k < end(j); ++k) speeds[j] -= w[place(j, k)] * in[N + k];
    }
    Mask is_open = splat(0) < splat(1);
    DO_NOT_UNROLL for (int step = 0; step < MOST_NEWTON_STEPS && any(is_open); ++step) {
        PointOfLaw points[N];
        Real matrix[N * WIDTH], changes[N], sizes = splat(0);
        DO_NOT_UNROLL for (int j = 0; j < N; ++j) {
            points[j] = point_near(speeds[j], forces[j], numbers + NUMBERS_OF_A_DAMPER * j, w[place(j, j)]);
            sizes += points[j].size;
        }
        for (int j = 0; j < N; ++j) {
            changes[j] = free[j] - points[j].speed;
            for (int k = begin(j); k < end(j); ++k) {
                changes[j] -= w[place(j, k)] * points[k].force;
                matrix[place(j, k)] = w[place(j, k)];
            }
            matrix[place(j, j)] += points[j].compliance;
        }
        for (int j = 0; j < N; ++j) {
            matrix[place(j, j)] = 1 / matrix[place(j, j)];
            for (int i = j + 1; i < end(j); ++i) {
                const Real factor = matrix[place(i, j)] * matrix[place(j, j)];
                changes[i] -= factor * changes[j];
                for (int k = j + 1; k < end(j); ++k) matrix[place(i, k)] -= factor * matrix[place(j, k)];
            }
        }
        Mask has_moved = splat(1) < splat(0);
        for (int j = N - 1; j >= 0; --j) {
            for (int k = j + 1; k < end(j); ++k) changes[j] -= matrix[place(j, k)] * changes[k];
            changes[j] *= matrix[place(j, j)];
            const PointOfLaw& point = points[j];
            const Real move = fk::abs(changes[j]) * (w[place(j, j)] + point.compliance);
            has_moved = has_moved | (move > NEWTON_TOLERANCE * (point.size + Scalar(1e-6) * sizes));
            forces[j] = is_open ? point.force + changes[j] : forces[j];
            speeds[j] = is_open ? point.speed + point.compliance * changes[j] : speeds[j];
        }
        is_open = is_open & has_moved;
    }
}
