/* The peer: gpufk's fixed step for a chain of MASSES, as a plain C loop over one path at a time. */
#include "scalar_random.h"

enum { N = MASSES, STATES = 2 * N }; /* the positions, then the velocities */

static void drift(const double* s, double c, double k, double* rate) {
    for (int n = 0; n < N; ++n) {
        rate[n] = s[N + n];
        rate[N + n] = -c * s[N + n] + k * ((n ? s[n - 1] : 0) - 2 * s[n] + s[n < N - 1 ? n + 1 : n]);
    }
}

static void runge_kutta(double* s, double c, double k, double dt) {
    double stage[STATES], rate[STATES], sum[STATES];
    drift(s, c, k, rate);
    for (int n = 0; n < STATES; ++n) sum[n] = rate[n];
    for (int round = 0; round < 3; ++round) {
        for (int n = 0; n < STATES; ++n) stage[n] = s[n] + (round < 2 ? dt / 2 : dt) * rate[n];
        drift(stage, c, k, rate);
        for (int n = 0; n < STATES; ++n) sum[n] += (round < 2 ? 2 : 1) * rate[n];
    }
    for (int n = 0; n < STATES; ++n) s[n] += dt / 6 * sum[n];
}

/* The mean square of the top mass's position at the horizon. */
double chain(double c, double k, double dt, double horizon, long paths) {
    double sum = 0, root = sqrt(dt / 2);
    for (long path = 0; path < paths; ++path) {
        double s[STATES] = {0}, first, second;
        for (long step = lround(horizon / dt); step > 0; --step) {
            two_normals(&first, &second);
            for (int n = N; n < STATES; ++n) s[n] += root * first;
            runge_kutta(s, c, k, dt);
            for (int n = N; n < STATES; ++n) s[n] += root * second;
        }
        sum += s[N - 1] * s[N - 1];
    }
    return sum / paths;
}
