// Normal numbers by the row, for what is drawn before a path runs. gpufk/montecarlo/normals.py has the NumPy reference.
using Scalar = double;
#include "random.h"

constexpr unsigned OWN_DRAW = 0x80000000u;  // far from those of the steps and of the starts

// Each row of 4 `draws` numbers becomes `keep` times itself plus `fresh` times new ones.
KERNEL mix_normals(int first, int last, unsigned long long seed, unsigned long long first_path, int draws,
                   double keep, double fresh, double* rows) {
    const Key key(seed);
    FOR_BLOCKS(block) {
        const unsigned long long path = first_path + block;
        double* row = rows + 4ll * draws * block;
        FOR_SCATTERED_THREADS(j, 0, (draws + LANES - 1) / LANES) {
            const Word draw = lane_numbers() + unsigned(j * LANES);
            const Mask inside = draw < unsigned(draws);
            Real normals[4];
            draw_normals<1>({splat_word(path), splat_word(path >> 32), draw}, key, OWN_DRAW, normals);
            UNROLL for (int n = 0; n < 4; ++n) {
                Real mixed = fresh * normals[n];
                if (keep != 0) mixed += keep * gather(row + n * draws, inside ? draw : splat_word(0));
                scatter(inside, row + n * draws, draw, mixed);
            }
        }
    }
}
