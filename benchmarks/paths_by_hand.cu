// The peer: the paper's fixed step between walls, with a thread for each path and cuRAND's double normal numbers.
#include <curand_kernel.h>

// `s` is laid out as in scalar_paths.c. Each thread leaves y^2 at the end.
extern "C" __global__ void obstacle(const double* __restrict__ s, int steps, double* squares) {
    const unsigned path = blockIdx.x * blockDim.x + threadIdx.x;
    curandStatePhilox4_32_10_t state;
    curand_init(1, path, 0, &state);
    double x = 0, y = 0;
    for (int n = 0; n < steps; ++n) {
        const double2 normals = curand_normal2_double(&state);
        const double free_x = s[0] * x + s[1] * y + s[6] * normals.x;
        const double free_y = s[3] * x + s[4] * y + s[7] * normals.x + s[8] * normals.y;
        if (fabs(free_x) > 0.25) {
            const double wall = copysign(0.25, free_x), share = x == wall ? 1 : (wall - x) / (free_x - x);
            x = wall, y = -0.5 * (y + share * (free_y - y));
        } else {
            x = free_x, y = free_y;
        }
    }
    squares[path] = y * y;
}
