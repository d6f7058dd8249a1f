// The passes around a library eigensolver in singular-value shrinkage.
#pragma once
#include "shrinkage.h"
#include "tiling.h"

// Copies blocks `first` to `first + count` into a (count, frames, block voxels) stack, or back.
KERNEL copy_blocks(Complex* series, Complex* stack, Index first, Index count, Index frames,
                   TILING_PARAMETERS, Index back) {
    const Tiling tiling = TILING;
    const Index columns = tiling.block_voxels();
    for_each(count * frames * columns, [=](Index i) {
        const Index row = i / columns, voxel = tiling.voxel(first + row / frames, i % columns);
        const Index at = row % frames * tiling.frame_voxels() + voxel;
        if (!back) stack[i] = voxel < 0 ? Complex{0, 0} : series[at];
        else if (voxel >= 0) series[at] = stack[i];
    });
}

// Replaces each squared singular value by the gain that p-shrinkage gives it. Sums: the penalty.
KERNEL singular_gains(Sums* sums, Real* values, Index count, Real threshold, Real p) {
    with_shrinkage(threshold, p, [=](auto rule) {
        sum_over(count, sums, [=](Index i) {
            const Real value2 = values[i], removed = rule.removed(value2);
            values[i] = Real(1) - removed;
            return Sums{rule.penalty(value2, removed), 0};
        });
    });
}
