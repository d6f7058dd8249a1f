// A still image as a series, whose frames are the pixels of its small patches.
#pragma once
#include "tiling.h"

// Copies (planes, height, width) into a stack (side^2, planes, height / side, width / side), or back.
// Patches start at the shift and wrap around; a strip that fills no patch is left out.
KERNEL patch_planes(Complex* image, Complex* stack, Index planes, Index height, Index width,
                    Index side, Index shift_y, Index shift_x, Index back) {
    const Index rows = divide(height, side).quotient, columns = divide(width, side).quotient;
    const TiledAxis down{height, side, shift_y}, across{width, side, shift_x};
    for_each_in_rows(side * side * planes * rows, columns, [=](Index row) {
        const auto [frame_plane, y] = divide(row, rows);
        const auto [frame, plane] = divide(frame_plane, planes);
        const Division within = divide(frame, side);
        Complex* line = image + (plane * height + down.coordinate(y, within.quotient)) * width;
        return [=](Index x) {
            const Index at = across.coordinate(x, within.remainder);
            if (back) store(line, at, load(stack, row * columns + x));
            else store(stack, row * columns + x, load(line, at));
        };
    });
}
