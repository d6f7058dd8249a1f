// Gridding of many small 2-D frames at once. backend/spreading.py has the formula.
//
// A sample's place is its angle over 2 pi, from -1/2 to 1/2. A frame's samples are sorted into
// bins x bins squares of that range, so a cell of the fine grid can find those that reach it. No two
// threads then write to one cell, and every sum is in a fixed order.
#include "cuda/loops.h"

constexpr int TAPS = 8;
constexpr int IMAGES_AT_ONCE = 4;  // which share a sample's weight

// At an offset in cells.
INLINE Real spreading_weight(Real offset, Real sharpness) {
    const Real height2 = 1 - offset * offset * Real(4.0 / (TAPS * TAPS));
    return height2 > 0 ? exp(sharpness * (sqrt(height2) - 1)) : Real(0);
}

// One axis of the fine grid, as a `cell` sees it.
struct Reach {
    int cell, length, bins;

    // Not yet wrapped, and never negative.
    INLINE int bin_at(int offset) const {
        return divide((2 * (cell + offset) + 3 * length) * bins, 2 * length).quotient;
    }

    INLINE Real weight(Real place, Real sharpness) const {
        const int centred = 2 * cell < length ? cell : cell - length;
        const Real offset = place * Real(length) - Real(centred), half = Real(0.5) * Real(length);
        const Real wrap = offset > half ? -2 * half : offset < -half ? 2 * half : Real(0);
        return spreading_weight(offset + wrap, sharpness);
    }
};

// fine (frames, images, height, width) from samples (frames, images, count). The tables are for
// `patterns` trajectories, which the frames take in turn from the `first`: `places` (count, 2), the
// samples in `order` of their bins, and where in that each bin `starts` (bins^2 + 1).
KERNEL spread_samples(Complex* fine, const Complex* samples, const Real* places, const Index* order,
                      const Index* starts, Index first, Index patterns, Index count, Index frames,
                      Index images, Index height, Index width, Real sharpness, Index bins) {
    const Index groups = divide(images + IMAGES_AT_ONCE - 1, IMAGES_AT_ONCE).quotient;
    for_each_in_rows(frames * groups * height, width, [=](Index row) {
        const Division plane = divide(row, height), task = divide(plane.quotient, groups);
        const Index pattern = divide(first + task.quotient, patterns).remainder;
        const Index image = task.quotient * images + task.remainder * IMAGES_AT_ONCE;
        const int held = images - task.remainder * IMAGES_AT_ONCE, y = plane.remainder;
        return [=](Index x) {
            const Reach down{y, int(height), int(bins)}, across{int(x), int(width), int(bins)};
            const int left = across.bin_at(-TAPS / 2), right = across.bin_at(TAPS / 2);
            Complex sums[IMAGES_AT_ONCE] = {};
            ROLLED
            for (int bin_y = down.bin_at(-TAPS / 2), end = down.bin_at(TAPS / 2); bin_y <= end; ++bin_y) {
                const Index* of_row = starts + pattern * (bins * bins + 1) + divide(bin_y, bins).remainder * bins;
                ROLLED
                for (int bin_x = left; bin_x <= right; ++bin_x) {
                    const Index* bin = of_row + divide(bin_x, bins).remainder;
                    ROLLED
                    for (Index k = bin[0]; k < bin[1]; ++k) {
                        const Index sample = order[pattern * count + k];
                        const Real* place = places + 2 * (pattern * count + sample);
                        Real weight = down.weight(place[0], sharpness);
                        if (weight == 0 || (weight *= across.weight(place[1], sharpness)) == 0) continue;
                        UNROLL
                        for (int n = 0; n < IMAGES_AT_ONCE; ++n)
                            if (n < held) sums[n] = sums[n] + weight * samples[(image + n) * count + sample];
                    }
                }
            }
            UNROLL
            for (int n = 0; n < IMAGES_AT_ONCE; ++n)
                if (n < held) fine[((image + n) * height + y) * width + x] = sums[n];
        };
    });
}

// Its adjoint.
KERNEL interpolate_samples(Complex* samples, const Complex* fine, const Real* places, Index first,
                           Index patterns, Index count, Index frames, Index images, Index height,
                           Index width, Real sharpness) {
    for_each_in_rows(frames * images, count, [=](Index image) {
        const Index pattern = divide(first + divide(image, images).quotient, patterns).remainder;
        return [=](Index sample) {
            const Real* place = places + 2 * (pattern * count + sample);
            const Real y = place[0] * Real(int(height)), x = place[1] * Real(int(width));
            // One length is added, so that the first cells are positive.
            const int top = int(y + Real(int(height))) - TAPS / 2 + 1;
            const int left = int(x + Real(int(width))) - TAPS / 2 + 1;
            Real across[TAPS];
            UNROLL
            for (int tap = 0; tap < TAPS; ++tap)
                across[tap] = spreading_weight(x - Real(left + tap - int(width)), sharpness);
            Complex sum{0, 0};
            ROLLED
            for (int row = top; row < top + TAPS; ++row) {
                const Complex* cells = fine + (image * height + (row < height ? row : row - height)) * width;
                Complex of_row{0, 0};
                UNROLL
                for (int tap = 0; tap < TAPS; ++tap)
                    of_row = of_row + across[tap] * cells[left + tap < width ? left + tap : left + tap - width];
                sum = sum + spreading_weight(y - Real(row - int(height)), sharpness) * of_row;
            }
            samples[image * count + sample] = sum;
        };
    });
}

// image[i, j] = gains_y[i] * gains_x[j] * fine[cells_y[i], cells_x[j]]; or going `back`, its adjoint,
// which leaves the other cells as they are.
KERNEL crop_fine_grid(Complex* image, Complex* fine, const Index* cells_y, const Real* gains_y,
                      const Index* cells_x, const Real* gains_x, Index images, Index rows, Index columns,
                      Index height, Index width, Index back) {
    for_each_in_rows(images * rows, columns, [=](Index row) {
        const Division own = divide(row, rows);
        Complex* cells = fine + (own.quotient * height + cells_y[own.remainder]) * width;
        const Real gain = gains_y[own.remainder];
        return [=](Index j) {
            Complex &pixel = image[row * columns + j], &cell = cells[cells_x[j]];
            (back ? cell : pixel) = gain * gains_x[j] * (back ? pixel : cell);
        };
    });
}
