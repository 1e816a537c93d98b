// The cycles that each path would have closed with a long past, for which the residues of the paths before it stand in.
// gpufk/montecarlo/rainflow.py says why, and has the reference.
#include "rainflow.h"

// Follow a path's residue from its earlier range, and count what that adds.
INLINE void follow_residue(Counter& counter, double weight, Column words, int tallies, Column ends) {
    counter.weight = 0;
    counter.follow(ends[2]), counter.follow(ends[3]);
    counter.weight = weight;
    counter.count_the_open_range(-0.5);
    for (int n = 0; n < int(words[0]); ++n) counter.follow(words[1 + tallies * WORDS_OF_A_TALLY + 2 * n]);
    counter.follow(ends[0]), counter.follow(ends[1]);
    counter.count_the_open_range(0.5);
}

// An item is a block of `size` paths. `memory` is [word][path], and so are `ends` and `gains`, which is a tally.
// `ends` has the top and the latest value at the end, and the highest and the lowest value before the window.
KERNEL join_residues(int first, int last, int size, int paths, int tallies, int capacity, double exponent,
                     double per_range, double bins_per_range, double* memory, double* ends, double* stacks,
                     double* gains) {
    const FatigueCurve curve = {exponent, per_range, bins_per_range};
    FOR_ITEMS(block) {
        const Column stack = {stacks + 4LL * capacity * block, 1};
        const double start = ends[2LL * paths + block * size];
        Counter past = {curve, stack, {}, 0, capacity, start, start};
        for (int n = 0; n < 2 * size; ++n) {  // the first round only builds up a past
            const int path = block * size + n % size;
            const Column words = {memory + path, paths}, own_ends = {ends + path, paths};
            past.tally = {gains + path, paths};
            Counter alone = {curve, stack.from(2 * capacity), past.tally, 0, capacity, own_ends[2], own_ends[2]};
            follow_residue(past, n >= size, words, tallies, own_ends);
            if (n >= size) follow_residue(alone, -1, words, tallies, own_ends);
            if (past.has_overflowed) past.tally[0] = pow(-1.0, 0.5);  // not a number, which the host refuses
        }
    }
}
