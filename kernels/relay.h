// Stages of work, each of which waits for the whole of the one before.
#pragma once
#include "launch.h"

#ifdef __CUDACC__

// A GPU gets a launch for each stage, with a thread block for each block of its work.
struct Relay {
    int block;

    INLINE Relay(int*, int block) : block(block) {}

    template <class Work>
    INLINE void stage(int, Work work) { work(block); }
};

#else

#include <sched.h>

// A CPU takes all stages in one launch. Their tasks are numbered through, and a thread takes the next number whenever
// it is free. It then waits only for lower numbers, which running threads hold, so any number of threads will do.
struct Relay {
    int *taken, *done;
    int ticket, earlier = 0;  // the tasks of the stages so far

    // The two counters are 0 at the launch.
    INLINE Relay(int* counters, int) : taken(counters), done(counters + 1), ticket(advance(counters, 1)) {}

    // work(n) for each n below `blocks`
    template <class Work>
    INLINE void stage(int blocks, Work work) {
        const int each = blocks > 2 ? 8 : 1, tasks = (blocks + each - 1) / each;  // neighbours share what they read
        for (; ticket < earlier + tasks; ticket = advance(taken, 1)) {
            while (__atomic_load_n(done, __ATOMIC_ACQUIRE) < earlier) sched_yield();
            const int first = (ticket - earlier) * each;
            for (int n = first; n < first + each && n < blocks; ++n) work(n);
            __atomic_fetch_add(done, 1, __ATOMIC_RELEASE);
        }
        earlier += tasks;
    }
};

#endif
