/* The peer: a yielding shear frame of three storeys under white noise, by leapfrog, one path at a time. */
#include "scalar_random.h"

enum { N = 3 };

/* Over all paths, the sums of each drift's square at the horizon and of its peak, in `sums`. */
void frame(const double* m, const double* k, const double* c, const double* bound, double sigma, double dt,
           double horizon, long paths, double* sums) {
    double kick = sigma * sqrt(dt), gain[N], normals[2];
    for (int n = 0; n < N; ++n) gain[n] = dt / m[n];
    for (long path = 0; path < paths; ++path) {
        double d[N] = {0}, z[N] = {0}, v[N + 1] = {0}, peak[N] = {0}; /* v[0] is the ground's */
        for (long step = 0, steps = lround(horizon / dt); step < steps; ++step) {
            if (step % 2 == 0) two_normals(normals, normals + 1);
            double spring[N + 1] = {0}, shear[N + 1] = {0}, half[N + 1] = {0}, push = kick * normals[step % 2];
            for (int n = 0; n < N; ++n) {
                double move = (step ? dt : dt / 2) * (v[n + 1] - v[n]), free = z[n] + move;
                d[n] += move, z[n] = free > bound[n] ? bound[n] : free < -bound[n] ? -bound[n] : free;
                peak[n] = fabs(d[n]) > peak[n] ? fabs(d[n]) : peak[n];
                spring[n] = k[n] * z[n], shear[n] = spring[n] + c[n] * (v[n + 1] - v[n]);
            }
            /* The dashpots take the velocities of mid-kick, which keeps the second order. */
            for (int n = 0; n < N; ++n) half[n + 1] = v[n + 1] + (gain[n] * (shear[n + 1] - shear[n]) + push) / 2;
            for (int n = 0; n < N; ++n) shear[n] = spring[n] + c[n] * (half[n + 1] - half[n]);
            for (int n = 0; n < N; ++n) v[n + 1] += gain[n] * (shear[n + 1] - shear[n]) + push;
        }
        for (int n = 0; n < N; ++n) {
            double end = d[n] + dt / 2 * (v[n + 1] - v[n]);
            sums[n] += end * end, sums[N + n] += fabs(end) > peak[n] ? fabs(end) : peak[n];
        }
    }
}
