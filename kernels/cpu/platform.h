// What the shared sources ask of a CPU's compiler, and how threads share out a kernel's work.
// Each of the caller's threads calls the same kernel, and they claim its tasks one by one.
#pragma once
#include <algorithm>
#include <cmath>
#include <vector>

#define INLINE inline __attribute__((always_inline))
#define EXPORT extern "C" __attribute__((visibility("default")))
#define KERNEL EXPORT __attribute__((flatten)) void
#define UNROLL _Pragma("GCC unroll 8")
#define ROLLED
#define SIDE_BY_SIDE _Pragma("omp simd")  // a short loop whose turns fill one vector
#define ALIGNED_COMPLEX false  // NumPy aligns a complex number only as its parts
#define VECTORISED true  // so a loop gains from knowing more at compile time

using std::atan;
using std::exp;
using std::expm1;
using std::log;
using std::log1p;
using std::pow;
using std::sqrt;

#include "numbers.h"

#ifdef __SSE2__
#include <xmmintrin.h>
// Denormals are a hundred times slower, and the GPU flushes them too.
struct FlushDenormals {
    unsigned saved = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(saved | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(saved); }
};
#else
struct FlushDenormals {
    FlushDenormals() {}
};
#endif

// Each thread has a share of the tasks, and helps with the others' once that is done. So it meets the
// same part of an array in one kernel after another, and finds it in its own cache.
struct Shares {
    struct Claimed {
        Index tasks, unused[15];  // the caller cancels a launch by setting `tasks` very high
    }* claimed;                   // of each share, in a line of the cache of its own
    Index count, own;
};
extern thread_local Shares task_shares;
extern Index launches_begun;  // idle helpers watch it

template <class Body>
inline void for_each_task(Index tasks, Body body) {
    const FlushDenormals guard;
    const auto [claimed, count, own] = task_shares;
    for (Index turn = 0; turn < count;) {
        const Index share = (own + turn) % count;
        const Index task = share * tasks / count + __atomic_fetch_add(&claimed[share].tasks, 1, __ATOMIC_RELAXED);
        if (task >= (share + 1) * tasks / count) {
            ++turn;
            continue;
        }
        if (!task) __atomic_fetch_add(&launches_begun, 1, __ATOMIC_RELAXED);
        body(task);
    }
}

// Sums are split into the same parts for any number of threads, so results do not depend on it.
constexpr Index PARTS = 256;
