// The PDE's coefficients at node (i, j), where i counts positions and j velocities.
#pragma once
#include "launch.h"

struct Drift {
    // A stride of 0 says that all lines share one row, which spares linear models two arrays as large as the grid.
    const double *velocity, *acceleration, *spring;
    int velocity_stride, acceleration_stride;
    double diffusion;

    INLINE double velocity_at(int i, int j) const { return velocity[(long long)i * velocity_stride + j]; }
    INLINE double acceleration_at(int i, int j) const {
        return acceleration[(long long)i * acceleration_stride + j] + spring[i];
    }
};

// Tables that differ on the walls have three rows: the first line, the inner lines, and the last.
INLINE int line_kind(int i, int lines) { return i == 0 ? 0 : i == lines - 1 ? 2 : 1; }
INLINE int clamp(int index, int count) { return index < 0 ? 0 : index >= count ? count - 1 : index; }
