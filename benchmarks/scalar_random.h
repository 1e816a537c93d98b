/* A fast generator (xoshiro256+), and Box-Muller. */
#include <math.h>
#include <stdint.h>

static uint64_t state[4] = {0x9E3779B97F4A7C15u, 0xBF58476D1CE4E5B9u, 0x94D049BB133111EBu, 0x2545F4914F6CDD1Du};

static double uniform(void) {
    uint64_t result = state[0] + state[3], shifted = state[1] << 17;
    state[2] ^= state[0], state[3] ^= state[1], state[1] ^= state[2], state[0] ^= state[3];
    state[2] ^= shifted, state[3] = state[3] << 45 | state[3] >> 19;
    return ((result >> 11) + 0.5) * 0x1p-53;
}

static void two_normals(double* first, double* second) {
    double radius = sqrt(-2 * log(uniform())), angle = 2 * M_PI * uniform();
    *first = radius * cos(angle), *second = radius * sin(angle);
}
