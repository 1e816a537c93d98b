/* The peer: the paper's fixed step as a plain scalar C loop. */
#include "scalar_random.h"

/* step = the 2 x 3 map from (x, y, constant acceleration) to (x, y), then the noise's lower-triangular factor. */
static void advance(const double* step, double push, double* x, double* y) {
    double first, second, x0 = *x, y0 = *y;
    two_normals(&first, &second);
    *x = step[0] * x0 + step[1] * y0 + step[2] * push + step[6] * first;
    *y = step[3] * x0 + step[4] * y0 + step[5] * push + step[7] * first + step[8] * second;
}

/* E y^2 at the horizon. */
double obstacle(const double* step, double dt, double horizon, double bound, double restitution, long paths) {
    double sum = 0;
    for (long path = 0; path < paths; ++path) {
        double x = 0, y = 0;
        for (double t = 0; t < horizon - dt / 2; t += dt) {
            double x0 = x, y0 = y;
            advance(step, 0, &x, &y);
            if (fabs(x) > bound) {
                double wall = copysign(bound, x), fraction = x0 == wall ? 1 : (wall - x0) / (x - x0);
                x = wall, y = -restitution * (y0 + fraction * (y - y0)), t -= (1 - fraction) * dt;
            }
        }
        sum += y * y;
    }
    return sum / paths;
}

/* P(plastic) at the horizon, for unit stiffness. */
double yielding(const double* elastic, const double* plastic, double dt, double horizon, double bound, long paths) {
    double sum = 0;
    for (long path = 0; path < paths; ++path) {
        double z = 0, y = 0;
        for (long n = lround(horizon / dt); n > 0; --n) {
            if (fabs(z) >= bound && z * y > 0) advance(plastic, -z, &z, &y);
            else advance(elastic, 0, &z, &y);
            z = z > bound ? bound : z < -bound ? -bound : z;
        }
        sum += fabs(z) >= bound && z * y > 0;
    }
    return sum / paths;
}
