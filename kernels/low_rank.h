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

// One level of Haar's wavelet over the last two axes of (planes, height, width), into four bands of
// (planes, height / 2, width / 2), or back. Pairs start at the shift and wrap around; on an axis of
// odd length one line is left out. The butterfly is its own inverse.
KERNEL haar_bands(Complex* series, Complex* bands, Index planes, Index height, Index width,
                  Index shift_y, Index shift_x, Index back) {
    const Index rows = height / 2, columns = width / 2, count = planes * rows * columns;
    const TiledAxis down{height, 2, shift_y}, across{width, 2, shift_x};
    const auto butterfly = [](Complex a, Complex b, Complex c, Complex d, Complex& w, Complex& x,
                              Complex& y, Complex& z) {
        w = Real(0.5) * ((a + b) + (c + d)), x = Real(0.5) * ((a - b) + (c - d));
        y = Real(0.5) * ((a + b) - (c + d)), z = Real(0.5) * ((a - b) - (c - d));
    };
    for_each_in_rows(planes * rows, columns, [=](Index row) {
        const Index plane = row / rows, y = row - plane * rows;
        Complex* upper = series + (plane * height + down.coordinate(y, 0)) * width;
        Complex* lower = series + (plane * height + down.coordinate(y, 1)) * width;
        return [=](Index x) {
            const Index left = across.coordinate(x, 0), right = across.coordinate(x, 1);
            Complex* band = bands + row * columns + x;
            if (back)
                butterfly(band[0], band[count], band[2 * count], band[3 * count], upper[left],
                          upper[right], lower[left], lower[right]);
            else
                butterfly(upper[left], upper[right], lower[left], lower[right], band[0], band[count],
                          band[2 * count], band[3 * count]);
        };
    });
}
