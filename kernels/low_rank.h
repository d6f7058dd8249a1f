// The passes around a library eigensolver in singular-value shrinkage.
#pragma once
#include "shrinkage.h"
#include "tiling.h"

// Copies blocks `first` to `first + count` into a (count, frames, block voxels) stack, or back.
KERNEL copy_blocks(Complex* series, Complex* stack, Index first, Index count, Index frames,
                   TILING_PARAMETERS, Index back) {
    const Tiling tiling = TILING;
    const Index columns = tiling.block_voxels();
    for_each_in_rows(count * frames, columns, [=](Index row) {
        const Division place = divide(row, frames);
        Complex* frame = series + place.remainder * tiling.frame_voxels();
        return [=](Index column) {
            const Index voxel = tiling.voxel(first + place.quotient, column);
            if (!back) stack[row * columns + column] = voxel < 0 ? Complex{0, 0} : frame[voxel];
            else if (voxel >= 0) frame[voxel] = stack[row * columns + column];
        };
    });
}

// Replaces each squared singular value by the gain that p-shrinkage gives it. Sums: the penalty.
KERNEL singular_gains(Sums* sums, Real* values, Index count, Real threshold, Real p) {
    with_shrinkage(threshold, p, [=](auto rule) {
        sum_over(count, sums, [=](Index i) {
            const Real value2 = values[i], removed = rule.removed(value2);
            values[i] = Real(1) - removed;
            return Sums{shrunk_penalty(rule, value2, removed), 0};
        });
    });
}
