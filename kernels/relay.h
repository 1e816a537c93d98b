// Stages of work in one launch, each of which waits for the whole of the one before.
//
// Tasks are numbered through all stages, and a block takes the next number whenever it is free. It then waits only for
// lower numbers, which running blocks hold, so it does not matter how many blocks run at once or in what order.
#pragma once
#include "launch.h"

#ifdef __CUDACC__

constexpr int BLOCKS_A_TASK = 1;

INLINE int take_ticket(int* taken) {
    __shared__ int ticket;
    barrier();
    if (threadIdx.x == 0) ticket = advance(taken, 1);
    barrier();
    return ticket;
}

INLINE void wait_for(const int* done, int count) {
    if (threadIdx.x == 0) {
        while (*(const volatile int*)done < count) {}
        __threadfence();
    }
    barrier();
}

INLINE void announce(int* done) {
    barrier();
    if (threadIdx.x == 0) __threadfence(), advance(done, 1);
}

#else

#include <sched.h>

constexpr int BLOCKS_A_TASK = 8;  // neighbours share what they read

INLINE int take_ticket(int* taken) { return advance(taken, 1); }
INLINE void wait_for(const int* done, int count) {
    while (__atomic_load_n(done, __ATOMIC_ACQUIRE) < count) sched_yield();
}
INLINE void announce(int* done) { __atomic_fetch_add(done, 1, __ATOMIC_RELEASE); }

#endif

struct Relay {
    int *taken, *done;
    int ticket, earlier = 0;  // the tasks of the stages so far

    // The two counters are 0 at the launch.
    INLINE Relay(int* counters) : taken(counters), done(counters + 1), ticket(take_ticket(counters)) {}

    // work(n) for each n below `blocks`
    template <class Work>
    INLINE void stage(int blocks, Work work) {
        const int tasks = (blocks + BLOCKS_A_TASK - 1) / BLOCKS_A_TASK;
        for (; ticket < earlier + tasks; ticket = take_ticket(taken)) {
            wait_for(done, earlier);
            const int first = (ticket - earlier) * BLOCKS_A_TASK;
            for (int n = first; n < first + BLOCKS_A_TASK && n < blocks; ++n) work(n);
            announce(done);
        }
        earlier += tasks;
    }
};
