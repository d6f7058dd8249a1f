// What the Python side asks of the library before and after it launches a kernel.
#include <chrono>
#include <thread>

#include "cpu/lanes.h"

thread_local Shares task_shares;
Index launches_begun;

namespace {

// Waking a thread takes about as long as a small kernel runs, so short waits are not slept through.
// Python is free to run meanwhile. Returns whether `is_over` came true in time.
template <class Test>
bool wait_awake(Test is_over) {
    const auto limit = std::chrono::steady_clock::now() + std::chrono::milliseconds(1);
    while (!is_over()) {
        if (std::chrono::steady_clock::now() > limit) return false;
        std::this_thread::yield();
    }
    return true;
}

}  // namespace

EXPORT void join_launch(Shares::Claimed* claimed, int count, int own) { task_shares = {claimed, count, own}; }

// A helper counts itself as `finished`, and then stays awake for the next launch.
EXPORT void leave_launch(Index* finished) {
    const Index own = __atomic_load_n(&launches_begun, __ATOMIC_RELAXED);
    __atomic_fetch_add(finished, 1, __ATOMIC_RELEASE);
    wait_awake([=] { return __atomic_load_n(&launches_begun, __ATOMIC_RELAXED) != own; });
}

EXPORT int have_finished(Index* finished, int helpers) {
    return wait_awake([=] { return __atomic_load_n(finished, __ATOMIC_ACQUIRE) == helpers; });
}

EXPORT int partial_sums() { return PARTS; }
EXPORT int simd_lanes() { return LANES<Real>; }

// 2 if this processor runs the AVX-512 build, 1 if only that for AVX2, and otherwise 0.
EXPORT int instruction_level() {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return wide ? 2 : 1;
#else
    return 0;
#endif
}
