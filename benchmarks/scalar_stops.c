/* The peer: x'' + 0.1 x' + x + 100 sign(x) max(|x| - 0.8, 0) = 0.3 W' by the BAOAB splitting, in a scalar C loop. */
#include "scalar_random.h"

static double force(double x) { return -x - 100 * copysign(fmax(fabs(x) - 0.8, 0), x); }

/* One long path, or only its turning points. It returns how many points it has kept. */
long follow(double dt, long steps, long is_thinned, double* points) {
    const double decay = exp(-0.1 * dt), kick = 0.3 * sqrt((1 - decay * decay) / 0.2);
    double x = 0, y = 0, rise = 0, normals[2];
    long count = 0;
    for (long n = 0; n < steps; ++n) {
        if (n % 2 == 0) two_normals(normals, normals + 1);
        const double before = x;
        y += dt / 2 * force(x), x += dt / 2 * y;
        y = decay * y + kick * normals[n % 2];
        x += dt / 2 * y, y += dt / 2 * force(x);
        if (!is_thinned || (x - before) * rise < 0) points[count++] = before;
        rise = x - before;
    }
    return count;
}
