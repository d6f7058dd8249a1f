// What the Python side asks of the library before it launches a kernel.
#include "cpu/lanes.h"

thread_local Index* task_counter;

EXPORT void join_launch(Index* counter) { task_counter = counter; }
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
