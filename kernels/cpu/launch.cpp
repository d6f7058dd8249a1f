// What the Python side asks of the library before it launches a kernel.
#include "cpu/lanes.h"

thread_local Index* task_counter;

EXPORT void join_launch(Index* counter) { task_counter = counter; }
EXPORT int partial_sums() { return PARTS; }
EXPORT int simd_lanes() { return LANES<Real>; }

EXPORT int supports_avx2() {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}
