// CPU only: sharing a kernel's blocks between threads. gpufk/backends/cpu.py starts the helpers.
// They keep watch for a moment after each kernel, because waking a thread takes longer than most kernels do.
#pragma once
#include <pthread.h>
#include <sched.h>

struct Team {
    int unclaimed = 0, unfinished = 0, in_use = 0;
    int count = 0, shares = 0;
    void (*work)(const void* kernel, int first, int last) = nullptr;
    const void* kernel = nullptr;
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t wake = PTHREAD_COND_INITIALIZER;

    static int read(const int& counter) { return __atomic_load_n(&counter, __ATOMIC_ACQUIRE); }

    // A claimed share keeps the launch alive, so its description can be read safely after the claim.
    bool do_a_share() {
        int left = read(unclaimed);
        if (left == 0) return false;
        if (__atomic_compare_exchange_n(&unclaimed, &left, left - 1, false, __ATOMIC_ACQ_REL, __ATOMIC_RELAXED)) {
            long long share = shares - left;
            work(kernel, count * share / shares, count * (share + 1) / shares);
            __atomic_fetch_sub(&unfinished, 1, __ATOMIC_ACQ_REL);
        }
        return true;
    }

    // The caller works too, and takes every share that a late helper has not.
    template <class Kernel>
    void run(int blocks, int parts, const Kernel& call) {
        if (parts <= 1 || __atomic_exchange_n(&in_use, 1, __ATOMIC_ACQUIRE)) return call(0, blocks);
        work = [](const void* kernel, int first, int last) { (*(const Kernel*)kernel)(first, last); };
        kernel = &call, count = blocks, shares = unfinished = parts;
        pthread_mutex_lock(&mutex);
        __atomic_store_n(&unclaimed, parts, __ATOMIC_RELEASE);
        pthread_cond_broadcast(&wake);
        pthread_mutex_unlock(&mutex);
        while (do_a_share()) {}
        while (read(unfinished) > 0) sched_yield();
        __atomic_store_n(&in_use, 0, __ATOMIC_RELEASE);
    }
};

extern "C" Team* new_team() { return new Team; }

// Never returns.
extern "C" void help_team(Team* team) {
    constexpr int LOOKS_BEFORE_SLEEP = 2000;  // about a millisecond
    for (;;) {
        for (int looks = 0; looks < LOOKS_BEFORE_SLEEP; ++looks) {
            if (team->do_a_share()) looks = 0;
            else sched_yield();
        }
        pthread_mutex_lock(&team->mutex);
        while (Team::read(team->unclaimed) == 0) pthread_cond_wait(&team->wake, &team->mutex);
        pthread_mutex_unlock(&team->mutex);
    }
}
