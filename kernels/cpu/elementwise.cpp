// The kernels that are shared with the GPU, and one that only a CPU gains from.
#include "cpu/loops.h"

#include "coils.h"
#include "concave.h"
#include "coupling.h"
#include "haar.h"
#include "low_rank.h"
#include "momentum.h"
#include "patch_planes.h"
#include "patches.h"
#include "splitting.h"

// out = x, in one pass with its sum of squares. Sums: that.
KERNEL copy_and_energy(Sums* sums, const Real* x, Real* out, Index count) {
    for_each_part(count, [=](Index part, Index begin, Index end) {
        Real energy = 0;
#pragma omp simd reduction(+ : energy)
        for (Index i = begin; i < end; ++i) energy += (out[i] = x[i]) * x[i];
        sums[part] = {energy, 0};
    });
}
