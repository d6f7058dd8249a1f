// Haar's wavelet, for blocks that are taken from its bands.
#pragma once
#include "tiling.h"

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
        const auto [plane, y] = divide(row, rows);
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
