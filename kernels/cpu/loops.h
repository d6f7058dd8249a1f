// The loops that the shared kernels run in on a CPU.
// Each of the caller's threads calls the same kernel, and they take work from one counter.
#pragma once
#include <algorithm>
#include <cmath>
#include <vector>

#define INLINE inline __attribute__((always_inline))
#define EXPORT extern "C" __attribute__((visibility("default")))
#define KERNEL EXPORT __attribute__((flatten)) void
#define ALIGNED_COMPLEX false  // NumPy aligns a complex number only as its parts

using std::atan;
using std::exp;
using std::expm1;
using std::log;
using std::log1p;
using std::pow;
using std::sqrt;

#include "grid.h"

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

// The next unclaimed task. The caller cancels a launch by setting it very high.
extern thread_local Index* task_counter;

template <class Body>
inline void for_each_task(Index tasks, Body body) {
    const FlushDenormals guard;
    for (Index task; (task = __atomic_fetch_add(task_counter, 1, __ATOMIC_RELAXED)) < tasks;)
        body(task);
}

// Sums are split into the same parts for any number of threads, so results do not depend on it.
constexpr Index PARTS = 256;

template <class Body>
inline void for_each_part(Index count, Body body) {
    const Index length = std::max<Index>(1, (count + PARTS - 1) / PARTS);
    for_each_task((count + length - 1) / length, [&](Index part) {
        body(part, part * length, std::min(count, (part + 1) * length));
    });
}

template <class Body>
inline void for_each(Index count, Body body) {
    for_each_part(count, [&](Index, Index begin, Index end) {
#pragma GCC ivdep
        for (Index i = begin; i < end; ++i) body(i);
    });
}

// Short runs are added in vectors, and their totals in double precision.
struct Total {
    static constexpr Index RUN = 256;
    double first = 0, second = 0;

    template <class Body>
    void add(Index begin, Index end, const Body body) {
        Real firsts[RUN], seconds[RUN];
        for (; begin < end; begin += RUN) {
            const Index length = std::min(RUN, end - begin);
#pragma GCC ivdep
            for (Index i = 0; i < length; ++i) {
                const Sums sums = body(begin + i);
                firsts[i] = sums.first;
                seconds[i] = sums.second;
            }
            Real run_first = 0, run_second = 0;
#pragma omp simd reduction(+ : run_first, run_second)
            for (Index i = 0; i < length; ++i) run_first += firsts[i], run_second += seconds[i];
            first += run_first;
            second += run_second;
        }
    }

    void add(Sums sums) { first += sums.first, second += sums.second; }
    Sums rounded() const { return {Real(first), Real(second)}; }
};

template <class Body>
inline void sum_over(Index count, Sums* sums, Body body) {
    for_each_part(count, [&](Index part, Index begin, Index end) {
        Total total;
        total.add(begin, end, body);
        sums[part] = total.rounded();
    });
}

template <class Body>
inline void sum_over_voxels(Grid grid, Sums* sums, Body body) {
    const Index rows = grid.frames * grid.depth * grid.height, last = grid.width - 1;
    for_each_part(rows, [&](Index part, Index begin, Index end) {
        Total total;
        for (Index row = begin; row < end; ++row) {
            const Index start = row * grid.width;
            // Only a row's two ends wrap; between them the offsets are fixed, and vectorise.
            Neighbours near = neighbours_at(grid, row, 0);
            total.add(body(start, near));
            near.x = {-1, 1};
            total.add(start + 1, start + last, [=](Index i) { return body(i, near); });
            near.x = steps_at(last, grid.width, 1, true);
            if (last > 0) total.add(body(start + last, near));
        }
        sums[part] = total.rounded();
    });
}
